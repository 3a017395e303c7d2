"""The operators of MathML, as functions of a namespace (`numpy` or `jax.numpy`) and operands."""

import functools
from collections.abc import Callable
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special

Operator = Callable[..., Any]


def _named(name: str) -> Operator:
    return lambda xp, *operands: getattr(xp, name)(*operands)


def _chained(name: str) -> Operator:
    return lambda xp, *operands: functools.reduce(getattr(xp, name), operands)


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    # A whole exponent has a derivative at a base of 0 or less.
    whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100
    return xp.power(base, int(exponent) if whole else exponent)


def _root(xp: Any, degree: Any, x: Any) -> Any:
    if isinstance(degree, float) and degree == 2:
        return xp.sqrt(x)
    sign = xp.where((x < 0) & (xp.remainder(degree, 2) == 1), -1.0, 1.0)
    return sign * xp.power(sign * x, xp.divide(1.0, degree))


def _factorial(xp: Any, x: Any) -> Any:
    value = (scipy.special if xp is np else jax.scipy.special).gamma(x + 1.0)
    return xp.where(x == xp.floor(x), xp.round(value), value)


COMPARISONS = {
    "lt": "less",
    "leq": "less_equal",
    "gt": "greater",
    "geq": "greater_equal",
    "eq": "equal",
    "neq": "not_equal",
}
LOGICAL = {"and", "or", "not", *COMPARISONS}
TRIGONOMETRIC = [
    f"{a}{f}{h}" for a in ("", "arc") for f in ("sin", "cos", "tan") for h in ("", "h")
]

OPERATORS: dict[str, Operator] = {
    **{name: _named(name) for name in (*TRIGONOMETRIC, "abs", "exp", "floor", "divide", "trunc")},
    **{name: _named(own) for name, own in COMPARISONS.items()},
    "plus": _chained("add"),
    "times": _chained("multiply"),
    "max": _chained("maximum"),
    "min": _chained("minimum"),
    "and": _chained("logical_and"),
    "or": _chained("logical_or"),
    "not": _named("logical_not"),
    "negative": _named("negative"),
    "ceiling": _named("ceil"),
    "ln": _named("log"),
    "log10": _named("log10"),
    "rem": _named("fmod"),
    "if": _named("where"),
    "power": _power,
    "root": _root,
    "factorial": _factorial,
}
