"""Process-wide settings: precision, compiler options, cores and the compilation cache."""

import copy
import os
import platform
import re
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

from jaxepi._base import cache

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_WIDTH_FLAG = "--xla_cpu_prefer_vector_width"
_EXTRA_OPTIONS = "--xla_backend_extra_options="


def version(package: str) -> str:
    """The installed version of a package, found without importing it."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def configure() -> None:
    """Turn on float64, the CPU compiler's options and the cache as soon as JAX is imported.

    The environment is left as it is, since child processes inherit it.
    """
    if "jax" in sys.modules:
        _configure(sys.modules["jax"])
    elif not any(isinstance(finder, _AfterImport) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AfterImport())


class _AfterImport:
    """An import hook that finds JAX as usual, and configures it once it has loaded."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "jax":
            return None
        others = (each for each in sys.meta_path if not isinstance(each, _AfterImport))
        specs = (
            each.find_spec(name, path, target) for each in others if hasattr(each, "find_spec")
        )
        spec = next(filter(None, specs), None)
        if spec is not None and spec.loader is not None:
            spec.loader = loader = copy.copy(spec.loader)
            load = loader.exec_module

            def exec_module(module: Any) -> None:
                del loader.exec_module
                load(module)
                _configure(module)

            loader.exec_module = exec_module  # type: ignore[method-assign]
        return spec


def _configure(jax: Any) -> None:
    cache.install(jax)
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    # XLA reads its flags once, when the first backend starts; until then the user may still set
    # some, such as the number of devices. JAX has no public hook for that moment.
    bridge: Any = sys.modules.get("jax._src.xla_bridge")
    start = getattr(bridge, "_init_backend", None)
    if start is None:
        os.environ["XLA_FLAGS"] = with_options(os.environ.get("XLA_FLAGS", ""))
        return

    def start_with_options(*args: Any, **named: Any) -> Any:
        given = os.environ.get("XLA_FLAGS")
        os.environ["XLA_FLAGS"] = with_options(given or "")
        try:
            return start(*args, **named)
        finally:
            if given is None:
                del os.environ["XLA_FLAGS"]
            else:
                os.environ["XLA_FLAGS"] = given

    bridge._init_backend = start_with_options


def with_options(flags: str) -> str:
    """XLA's flags, or those in the file that they name, with ours where the user has set none."""
    if flags.strip() and not flags.lstrip().startswith("-"):
        try:
            flags = Path(flags).read_text().strip()
        except (OSError, ValueError):
            return flags  # XLA says what is wrong with it.
    if version("jaxlib").startswith(("0.10.", "0.11.")):
        flags = with_loop_option(flags)
    if platform.machine().lower() in ("x86_64", "amd64") and _WIDTH_FLAG not in flags:
        # A preference only, which lets the samplers use AVX-512 where there is any.
        flags = f"{flags} {_WIDTH_FLAG}=512".strip()
    return flags


def with_loop_option(flags: str) -> str:
    """Add the option that compiles a small loop as one CPU kernel, as JAX 0.12 does unasked.

    Without it each operation of an ODE step is dispatched on its own, ten times more slowly.
    Only the CPU compiler reads it, and only when the backend starts.
    """
    if _LOOP_OPTION in flags:
        return flags
    option = f"{_LOOP_OPTION}=1000000"
    if _EXTRA_OPTIONS in flags:
        return re.sub(f"{_EXTRA_OPTIONS}['\"]?", rf"\g<0>{option},", flags, count=1)
    return f"{flags} {_EXTRA_OPTIONS}{option}".strip()
