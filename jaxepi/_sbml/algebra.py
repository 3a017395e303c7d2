"""What the form of a formula shows: its sign, its factors, and when it crosses a given time."""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

from jaxepi._sbml.expressions import ONE, TIME, ZERO, Expression, apply, number
from jaxepi._sbml.operators import COMPARISONS

Parts = tuple[Expression, Expression]
_NEVER_NEGATIVE = {"time", "exp", "abs", "cosh", "factorial", "arccos", "arccosh"}
_KEEP_SIGN = {"floor", "ceiling", "trunc", "min", "tanh", "sinh", "arctan", "root", "rem"}
_MIRRORED = {"lt": "gt", "leq": "geq", "gt": "lt", "geq": "leq", "eq": "eq", "neq": "neq"}


class Signs:
    """Splits formulas into terms that are not negative.

    Args:
        value: Gives a constant formula's value in the file. If other parameters turn its sign, an
            engine reports the negative rate.
        signed: The variables that may be negative.
    """

    def __init__(self, value: Callable[[Expression], float], signed: Collection[str]) -> None:
        self._value, self._signed = value, signed
        self.parts = functools.cache(self._parts)

    def non_negative(self, x: Expression) -> bool:
        """Whether the formula is known never to be negative."""
        return (parts := self.parts(x)) is not None and parts[1] is ZERO

    def _parts(self, x: Expression) -> Parts | None:
        """(a, b), neither negative, with x = a - b; or None if none are found."""
        if x.is_constant:
            return (ZERO, -x) if self._value(x) < 0 else (x, ZERO)
        if x.kind not in ("plus", "negative", "times", "divide"):
            return (x, ZERO) if self._is_non_negative(x) else None
        found = [parts for each in x.operands if (parts := self.parts(each)) is not None]
        if len(found) < len(x.operands):
            return None
        if x.kind == "negative":
            return found[0][1], found[0][0]
        if all(b is ZERO for _, b in found):
            return x, ZERO
        if x.kind == "plus":
            return apply("plus", *(a for a, _ in found)), apply("plus", *(b for _, b in found))
        if x.kind == "times":
            return functools.reduce(_product, found)
        return _product(found[0], (ONE / found[1][0], ZERO)) if found[1][1] is ZERO else None

    def _is_non_negative(self, x: Expression) -> bool:
        if x.kind == "variable":
            return x.value not in self._signed
        if x.kind == "power":
            base, exponent = x.operands
            return (not exponent.uses and exponent.value % 2 == 0) or self.non_negative(base)
        if x.kind == "max":
            return any(map(self.non_negative, x.operands))
        if x.kind == "if":
            return all(map(self.non_negative, x.operands[1:]))
        keeps = x.kind in _KEEP_SIGN and all(map(self.non_negative, x.operands))
        return keeps or x.kind in _NEVER_NEGATIVE


def _times(a: Expression, b: Expression) -> Expression:
    return ZERO if ZERO in (a, b) else a * b


def _product(x: Parts, y: Parts) -> Parts:
    return _times(x[0], y[0]) + _times(x[1], y[1]), _times(x[0], y[1]) + _times(x[1], y[0])


def divided(x: Expression, factor: Expression) -> Expression | None:
    """x / factor with the variable cancelled, so that it is defined at 0; None if it is none."""

    @functools.cache
    def cancel(x: Expression) -> Expression | None:
        if x in (factor, ZERO):
            return ONE if x is factor else ZERO
        if factor not in x.uses:
            return None
        operands = list(x.operands)
        if x.kind in ("times", "divide"):
            for i, each in enumerate(operands if x.kind == "times" else operands[:1]):
                if (found := cancel(each)) is not None:
                    return apply(x.kind, *operands[:i], found, *operands[i + 1 :])
        if x.kind in ("plus", "negative", "if"):
            first = int(x.kind == "if")
            terms = [found for each in operands[first:] if (found := cancel(each)) is not None]
            whole = first + len(terms) == len(operands)
            return apply(x.kind, *operands[:first], *terms) if whole else None
        if x.kind == "power" and not operands[1].uses and operands[1].value >= 1:
            base, rest = cancel(operands[0]), number(operands[1].value - 1)
            return None if base is None else base * apply("power", operands[0], rest)
        return None

    return cancel(x)


class Threshold(NamedTuple):
    """A condition of the form `time <comparison> at`, where `at` is constant."""

    comparison: str
    at: Expression


def threshold(x: Expression) -> Threshold | None:
    """A comparison that is linear in time and otherwise constant, solved for the time."""
    if x.kind not in COMPARISONS or x.variables or TIME not in x.uses:
        return None

    @functools.cache
    def line(x: Expression) -> tuple[float, Expression] | None:
        if TIME not in x.uses or x is TIME:
            return (1.0, ZERO) if x is TIME else (0.0, x)
        lines = [found for each in x.operands if (found := line(each)) is not None]
        if len(lines) < len(x.operands) or x.kind not in ("plus", "negative", "times", "divide"):
            return None
        slope, intercept = sum(a for a, _ in lines), apply(x.kind, *(b for _, b in lines))
        if x.kind in ("plus", "negative"):
            return slope if x.kind == "plus" else -slope, intercept
        timed = [each for each in x.operands if each.uses]
        if len(timed) > 1 or (x.kind == "divide" and x.operands[1].uses):
            return None
        scaled = apply(x.kind, *(number(slope) if each.uses else each for each in x.operands))
        return scaled.value, intercept

    slope, intercept = line(x.operands[0] - x.operands[1]) or (0.0, ZERO)
    if not slope:
        return None
    at = -intercept / number(slope) if slope > 0 else intercept / number(-slope)
    return Threshold(x.kind if slope > 0 else _MIRRORED[x.kind], at)
