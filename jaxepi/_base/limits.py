"""Limits on what a request may ask for, checked before any work starts."""

import os
from pathlib import Path

from jaxepi._base.errors import InputError

MAX_STATES = 10**7  # compartments times strata
MAX_STEPS = 10**9  # fixed steps in one run


def size_text(count: float) -> str:
    """A number of bytes, as people read it."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024 or unit == "TiB":
            break
        count /= 1024
    return f"{count:,.1f} {unit}"


def memory() -> float:
    """Bytes of memory that this process may use: the machine's, or its container's if less."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = float("inf")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            total = min(total, float(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return total


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a request that cannot fit, giving its size and the way out."""
    if needed > 2**26 and needed > (available := memory()):
        raise InputError(
            f"{what} would need {size_text(needed)} of memory, and there is "
            f"{size_text(available)}. {remedy}"
        )


def require_steps(span: float, dt: float) -> None:
    """Refuse a run of more fixed steps than could end in reasonable time."""
    if span / dt > MAX_STEPS:
        raise InputError(
            f"A span of {span:g} in steps of {dt:g} is {span / dt:.3g} steps, and the limit is "
            f"{MAX_STEPS:.0e}. Use a longer step or a shorter span."
        )
