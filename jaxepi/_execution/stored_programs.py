"""Finding a compiled program on disk without tracing it, which takes as long as a small fit.

JAX knows a program by its traced code. Here it is known by all that tracing would read: the code
and values that its functions reach, the shapes of its arrays, the packages and their settings.
Where any of that cannot be named across processes, only JAX's way is used.
"""

import contextlib
import hashlib
import importlib.util
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
from jax.experimental import serialize_executable
from numpyro.distributions import Distribution

from jaxepi._base import cache
from jaxepi._declaration.reach import Reach
from jaxepi._numerics.types import PyTree

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "equinox", "diffrax", "optimistix")


def settings() -> str:
    """All of this process's state that may change a traced program."""
    options = {n: v for n, v in jax.config.values.items() if "cache" not in n}
    return repr((sorted(options.items()), Distribution._validate_args, os.environ.get("XLA_FLAGS")))


def name_of(function: Callable[..., PyTree], tree: PyTree) -> str | None:
    """A name for `function(tree, ...)` that holds in another process, if there is one."""
    if cache.current() is None:
        return None
    outline = jax.tree.map(lambda a: f"{a.dtype}{a.shape}" if eqx.is_array(a) else a, tree)
    reach = Reach([function, outline], portable=True)
    if reach.opaque or not reach.self_contained:
        return None
    text = repr((reach.canonical(), settings(), _INSTALLATION, jax.devices()))
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def load(name: str) -> jax.stages.Compiled | None:
    """The program that was saved under a name."""
    if (store := cache.current()) and (content := store.get(name)):
        with contextlib.suppress(Exception):
            devices = jax.local_devices()[:1]
            code, inputs, outputs = pickle.loads(content)
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=devices
            )
    return None


def compile_and_save(name: str | None, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile a program, and keep it under its name if it would run in another process.

    One that calls a library or Python would not, as only lowering makes those ready. Nor would one
    that JAX itself found on disk: XLA writes that out again without its machine code.
    """
    before, program = cache.misses(), lowered.compile()
    if name and cache.misses() > before and (store := cache.current()):
        with contextlib.suppress(Exception):
            if "custom-call" not in str(program.as_text()):
                store.put(name, pickle.dumps(serialize_executable.serialize(program)))
    return program


def _installation() -> object:
    """The size and date of each package's first file, and of every one of jaxepi's."""
    found = filter(None, map(importlib.util.find_spec, _PACKAGES))
    files = [Path(str(each.origin)) for each in found]
    files += sorted(Path(__file__).parents[1].rglob("*.py"))
    return sys.version, [(str(f), (s := f.stat()).st_size, s.st_mtime_ns) for f in files]


_INSTALLATION = _installation()  # At import, since a file that changes later is not what runs.
