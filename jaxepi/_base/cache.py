"""Compiled programs kept on disk between processes. If anything is amiss, they compile again."""

import contextlib
import functools
import hashlib
import os
import platform
import secrets
import sys
import threading
from pathlib import Path
from typing import Any

LIMIT = 2**29  # Bytes. Beyond it, the programs that have gone unused the longest are removed.
_OFF = ("0", "off", "false", "no", "none")
_SUFFIX = ".program"
_WORTH_KEEPING = 0.1  # Seconds of compiling.
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_thread = threading.local()


class Cache:
    """A folder of files that each begin with a checksum of their key and their content."""

    def __init__(self, folder: Path) -> None:
        self._path = folder

    def _file(self, key: str) -> Path:
        # Machines that share a home folder may not be able to run each other's code.
        return (
            self._path / f"{hashlib.sha256(f'{key}{_processor()}'.encode()).hexdigest()}{_SUFFIX}"
        )

    def get(self, key: str) -> bytes | None:
        """What was stored under a key, if it is there and whole."""
        stored = b""
        with contextlib.suppress(OSError):
            stored = (file := self._file(key)).read_bytes()
            os.utime(file)
        if stored[:32] == _checksum(key, stored[32:]):
            return stored[32:]
        _thread.misses = misses() + 1
        return None

    def put(self, key: str, content: bytes) -> None:
        """Store a program, all at once or not at all."""
        draft = self._path / f"partial-{secrets.token_hex(8)}{_SUFFIX}"
        with contextlib.suppress(OSError):
            try:
                if len(content) < LIMIT / 2:
                    self._path.mkdir(0o700, parents=True, exist_ok=True)
                    draft.write_bytes(_checksum(key, content) + content)
                    draft.replace(self._file(key))
                    self._prune()
            finally:
                draft.unlink()

    def _prune(self) -> None:
        files = [(file.stat(), file) for file in self._path.glob(f"*{_SUFFIX}")]
        total = 0
        for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime_ns):
            if (total := total + status.st_size) > LIMIT:
                file.unlink(missing_ok=True)


def misses() -> int:
    """How often this thread has looked for a program and found none."""
    return getattr(_thread, "misses", 0)


def current() -> Cache | None:
    """The cache; or None if it is turned off, unsafe, or the user has given JAX another."""
    config, chosen = sys.modules["jax"].config, os.environ.get("JAXEPI_CACHE", "")
    if chosen.lower() in _OFF or config.jax_compilation_cache_dir is not None:
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        folder = Path(chosen or Path(home, "jaxepi")).expanduser()
        usable = config.jax_enable_compilation_cache and _is_private(folder)
    except (OSError, RuntimeError):
        return None
    return Cache(folder) if usable else None


def install(jax: Any) -> None:
    """Let JAX use this cache whenever it has none of its own.

    JAX's own is unbounded, and warns for good once a file is cut short. There is no public hook.
    """
    module: Any = sys.modules.get("jax._src.compilation_cache")
    if (own := getattr(module, "_get_cache", None)) is None:
        return
    module._get_cache = lambda backend: own(backend) or current()
    # JAX keeps only what took a second to compile, unless the user says otherwise.
    if current() and _THRESHOLD.upper() not in os.environ and jax.config.values[_THRESHOLD] == 1:
        jax.config.update(_THRESHOLD, _WORTH_KEEPING)


def _is_private(folder: Path) -> bool:
    """Whoever can write a program in the folder can run it as this user."""
    if not hasattr(os, "getuid") or not folder.exists():
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o002


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.node()}"
