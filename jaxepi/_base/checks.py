"""Checks of the numbers that callers give as settings."""

import math

from jaxepi._base.errors import InputError


def positive(value: float, what: str) -> float:
    """A setting that must be a positive, finite number."""
    try:
        if not isinstance(value, bool | str) and 0 < float(value) < math.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be a positive number, not {value!r}.")


def whole(value: int, what: str, least: int = 1) -> int:
    """A setting that must be a whole number."""
    try:
        if not isinstance(value, bool | str) and int(value) == value >= least:
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{what} must be a whole number, at least {least}, not {value!r}.")
