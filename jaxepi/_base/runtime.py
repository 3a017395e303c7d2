"""Process-wide settings: precision, compiler options, cores and the compilation cache."""

import os
import platform
import sys
from importlib import metadata
from pathlib import Path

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
    """Turn on float64 and the CPU compiler's options, leaving alone whatever the user has set."""
    if "JAX_ENABLE_X64" not in os.environ:
        if "jax" in sys.modules:
            sys.modules["jax"].config.update("jax_enable_x64", True)
        else:
            os.environ["JAX_ENABLE_X64"] = "1"
    if version("jaxlib").startswith(("0.10.", "0.11.")):
        os.environ["XLA_FLAGS"] = with_loop_option(os.environ.get("XLA_FLAGS", ""))
    flags = os.environ.get("XLA_FLAGS", "")
    if platform.machine().lower() in ("x86_64", "amd64") and _WIDTH_FLAG not in flags:
        # A preference only, which lets the samplers use AVX-512 where there is any.
        os.environ["XLA_FLAGS"] = f"{flags} {_WIDTH_FLAG}=512".strip()


def with_loop_option(flags: str) -> str:
    """Add the option that compiles a small loop as one CPU kernel, as JAX 0.12 does unasked.

    Without it each operation of an ODE step is dispatched on its own, ten times more slowly.
    Only the CPU compiler reads it, and only when the backend starts.
    """
    if _LOOP_OPTION in flags:
        return flags
    option = f"{_LOOP_OPTION}=1000000"
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{option},", 1)
    return f"{flags} {_EXTRA_OPTIONS}{option}".strip()


def use_compilation_cache() -> None:
    """Keep compiled programs on disk between processes, unless the user chose a place already."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxepi"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # No home to write in: compile each time.
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
