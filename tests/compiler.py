"""How much the compiler optimises. Most tests compile for seconds, then run for milliseconds."""

import functools
import os

import jax
from jax._src import compiler  # JAX has no public way to set a default for these options.

# Splitting a program among threads only adds work when every core runs tests.
AS_RELEASED = {"xla_cpu_parallel_codegen_split_count": 1}
QUICKEST = AS_RELEASED | {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
}
_USUAL = compiler.get_compile_options
_FLAGS = os.environ.get("XLA_FLAGS", "")


@functools.cache
def _is_known(name, value):
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def use(options):
    """Compile with these options from now on, in this process and in those that it starts."""
    known = {name: value for name, value in options.items() if _is_known(name, value)}

    def with_options(*given, env_options_overrides=None, **named):
        overrides = known | dict(env_options_overrides or {})
        return _USUAL(*given, env_options_overrides=overrides, **named)

    compiler.get_compile_options = with_options
    flags = (f"--{name}={str(value).lower()}" for name, value in known.items())
    os.environ["XLA_FLAGS"] = " ".join([_FLAGS, *flags]).strip()
