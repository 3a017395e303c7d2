"""Judging a printed figure against a computed one, by rules that are the same for every paper."""

import math
from typing import Any

from jaxepi._reproduce.results import Row

Z95 = 1.96
# Among the hundred or so sampled figures, a gap of 2 standard errors would often arise by chance.
_STANDARD_ERRORS = 3.5


def _differs(printed: float, value: float) -> str:
    if not (value and printed / value > 0):
        return "differs"
    gap = printed / value - 1
    size = f"{abs(gap):.1%}" if abs(gap) >= 0.001 else f"{100 * abs(gap):.1g}%"
    return f"differs: printed is {size} {'high' if gap > 0 else 'low'}"


def exact(quantity: str, printed: str, value: Any, decimals: int) -> Row:
    """They agree if they differ by less than one unit in the last printed place."""
    value, unit = float(value), 10.0 ** -len(printed.partition(".")[2])
    verdict = "agrees" if abs(float(printed) - value) < unit else _differs(float(printed), value)
    return Row(quantity, printed, f"{value:.{decimals}f}", verdict, value)


def sampled(
    quantity: str, printed: float, printed_error: float, value: Any, error: Any, decimals: int
) -> Row:
    """Two estimates with their standard errors, which are shown as 95% intervals."""
    value, error = float(value), float(error)
    near = abs(printed - value) <= _STANDARD_ERRORS * math.hypot(printed_error, error)
    return Row(
        quantity,
        f"{printed:.10g} ± {Z95 * printed_error:.{decimals}f}",
        f"{value:.{decimals}f} ± {Z95 * error:.{decimals}f}",
        "agrees within sampling error" if near else _differs(printed, value),
        value,
        error,
    )


def claim(quantity: str, printed: str, computed: str, holds: Any) -> Row:
    """A statement in words."""
    return Row(quantity, printed, computed, "holds" if holds else "does not hold")


def unprinted(quantity: str, value: Any, decimals: int) -> Row:
    """A number that the paper defines but does not give."""
    return Row(quantity, "", f"{float(value):.{decimals}f}", "not printed", float(value))
