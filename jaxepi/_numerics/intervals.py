"""Bounds on a function of time over a span, by interval arithmetic on its traced program.

Moore, "Interval analysis". The bounds may be loose, but they tighten as the span shrinks.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxepi._base.errors import InputError
from jaxepi._numerics.jaxpr import bind_all, called, interpret, scan_inputs
from jaxepi._numerics.types import PyTree


class Range(NamedTuple):
    """The least and greatest values of each element of an array that changes with time."""

    low: Array
    high: Array


# A `Range`, or an array that does not change with time.
Bounded: TypeAlias = Any
Primitive: TypeAlias = Callable[..., Array]


def enclose(function: Callable[[Array], PyTree], start: Array, end: Array) -> PyTree:
    """`function(t)` for t from `start` to `end`: a `Range` for each array that depends on t."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(start)
    found = interpret(traced, [Range(start, end)], _apply)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def depends_on_time(function: Callable[[Array], PyTree]) -> bool:
    """Whether any result of `function(t)` is computed from t."""
    traced = jax.make_jaxpr(function)(jnp.zeros(()))
    return any(interpret(traced, [True], lambda e, a: [any(a)] * len(e.outvars), lambda *_: False))


def as_range(value: Bounded) -> Range:
    """A range, of no width for a value that does not change."""
    return value if isinstance(value, Range) else Range(value, value)


def _apply(equation: JaxprEqn, operands: list[Bounded]) -> Sequence[Bounded]:
    name, params = equation.primitive.name, equation.params
    bind = functools.partial(bind_all, equation)
    if not any(isinstance(each, Range) for each in operands):
        return bind(*operands)
    searching = "searchsorted" in str(params.get("name") or params.get("_prim")).lower()
    if not searching and (inner := called(equation)):
        return interpret(inner, operands, _apply)
    if name == "cond":
        branches = [interpret(branch, operands[1:], _apply) for branch in params["branches"]]
        return [_select(None, operands[0], *each) for each in zip(*branches, strict=True)]
    if name == "scan":
        return _scan(params, operands)
    if name == "convert_element_type" and params["new_dtype"] == bool:  # noqa: E721
        name, operands = "ne", [operands[0], jnp.zeros_like(operands[0].low)]
    if name in _RULES:
        return [_RULES[name](lambda *values: bind(*values)[0], *operands)]
    lows, highs = zip(*map(as_range, operands), strict=True)
    pairs = zip(bind(*lows), bind(*highs), strict=True)
    fractional = [not _whole(each.low) for each in operands if isinstance(each, Range)]
    if searching or name in _RISING or (name in _LOOKUPS and all(fractional)):
        return [Range(*pair) for pair in pairs]
    if any(fractional) and name not in _MONOTONIC | _LOOKUPS:
        raise InputError(
            f"A rate depends on time through JAX's {name!r}, which Gillespie cannot bound between "
            "events. Tabulate that function with Interpolated, or use TauLeap(dt)."
        )
    # A look-up, or any other function of whole numbers, is unknown until they stop changing.
    moving = [(a != b).any() for a, b in zip(lows, highs, strict=True) if a is not b and _whole(a)]
    unknown = functools.reduce(jnp.logical_or, moving, jnp.asarray(False))
    return [_unless(unknown, _hull(*pair)) for pair in pairs]


def _scan(params: dict[str, Any], operands: list[Any]) -> list[Range]:
    """The same loop, with a range for everything that it carries."""
    fixed, carried = scan_inputs(params)

    def body(carry: list[Range], rows: list[Any]) -> tuple[list[Range], list[Range]]:
        given = [*operands[:fixed], *carry, *rows]
        found = [as_range(each) for each in interpret(params["jaxpr"], given, _apply)]
        return found[:carried], found[carried:]

    first, rows = [*map(as_range, operands[fixed:][:carried])], operands[fixed + carried :]
    last, stacked = jax.lax.scan(body, first, rows, params["length"], params["reverse"])
    return [*last, *stacked]


def _whole(value: Bounded) -> bool:
    return not jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _hull(*values: Array) -> Range:
    return Range(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _unless(unknown: Array, found: Range) -> Range:
    """The range, or else every value of its type."""
    dtype = found.low.dtype
    if dtype == bool:  # noqa: E721
        return Range(found.low & ~unknown, found.high | unknown)
    # Whole numbers stay far from overflow.
    most = math.isqrt(jnp.iinfo(dtype).max) if _whole(found.low) else math.inf
    least = 0 if jnp.issubdtype(dtype, jnp.unsignedinteger) else -most
    return Range(jnp.where(unknown, least, found.low), jnp.where(unknown, most, found.high))


def _ends(value: Bounded) -> Sequence[Any]:
    return value if isinstance(value, Range) else [value]


def _has_zero(value: Bounded) -> Array:
    low, high = as_range(value)
    return jnp.asarray((low <= 0) & (high >= 0))


def _corners(f: Primitive, *operands: Bounded) -> Range:
    """For a function that is monotonic in each operand, whichever way."""
    return _hull(*itertools.starmap(f, itertools.product(*map(_ends, operands))))


def _product(f: Primitive, a: Bounded, b: Bounded) -> Range:
    # An unknown value times 0 is 0.
    return _corners(lambda x, y: jnp.where((x == 0) | (y == 0), 0, f(x, y)), a, b)


def _quotient(f: Primitive, a: Bounded, b: Bounded) -> Range:
    found = _corners(f, a, b)
    return _unless(_has_zero(b), found) if isinstance(b, Range) else found


def _of_positive(f: Primitive, base: Bounded, *rest: Bounded) -> Range:
    """Loose bounds may pass below 0 where the values do not."""
    if isinstance(base, Range):
        base = Range(jnp.minimum(jnp.maximum(base.low, 0), base.high), base.high)
    return _corners(f, base, *rest)


def _turning_at_zero(f: Primitive, x: Range, *rest: Bounded) -> Range:
    # The zeros on both sides tell the two halves of a pole apart; `fmin` passes over NaN.
    zero = jnp.zeros_like(x.low)
    points = [*x, jnp.clip(zero, *x), jnp.where(_has_zero(x), -zero, x.low)]
    values = [f(*each) for each in itertools.product(points, *map(_ends, rest))]
    return Range(functools.reduce(jnp.fmin, values), functools.reduce(jnp.fmax, values))


def _wave(crest: float) -> Callable[..., Range]:
    def rule(f: Primitive, x: Range) -> Range:
        def reaches(phase: float) -> Array:
            low, high = ((each - phase) / (2 * math.pi) for each in x)
            return jnp.ceil(low) <= high

        low, high = _corners(f, x)
        return Range(
            jnp.where(reaches(crest + math.pi), -1, low), jnp.where(reaches(crest), 1, high)
        )

    return rule


def _remainder(f: Primitive, a: Bounded, b: Bounded) -> Range:
    (low, high), found = as_range(a), _corners(f, a, b)
    size = _turning_at_zero(jnp.abs, as_range(b)).high
    turns = _quotient(lambda x, y: jnp.trunc(x / y), a, b)
    wraps = turns.low != turns.high
    least, most = jnp.where(low < 0, -size, 0), jnp.where(high > 0, size, 0)
    return Range(jnp.where(wraps, least, found.low), jnp.where(wraps, most, found.high))


def _equal(f: Primitive, a: Bounded, b: Bounded) -> Range:
    a, b = as_range(a), as_range(b)
    may_match = (a.low <= b.high) & (b.low <= a.high)
    return _unless(may_match & ((a.low != a.high) | (b.low != b.high)), as_range(f(a.low, b.low)))


def _select(_: Primitive | None, which: Bounded, *cases: Bounded) -> Range:
    first, last = (jnp.asarray(each, int) for each in as_range(which))
    low, high = as_range(cases[0])
    for index, (least, most) in enumerate(map(as_range, cases[1:]), 1):
        low = jnp.where(
            first >= index, least, jnp.where(last >= index, jnp.minimum(low, least), low)
        )
        high = jnp.where(
            first >= index, most, jnp.where(last >= index, jnp.maximum(high, most), high)
        )
    return Range(low, high)


def _polynomial(_: Primitive, x: Bounded, *coefficients: Bounded) -> Range:
    """By Horner's rule; the constant term comes first."""
    total = as_range(coefficients[-1])
    for low, high in map(as_range, coefficients[-2::-1]):
        scaled = _product(jnp.multiply, total, x)
        total = Range(scaled.low + low, scaled.high + high)
    return total


def _log_gamma(f: Primitive, x: Range) -> Range:
    return _unless(x.low < 0, _hull(f(x.low), f(x.high), f(jnp.clip(1.4616321449683623, *x))))


def _contraction(f: Primitive, a: Bounded, b: Bounded) -> Range:
    """By midpoints and radii."""
    (m, r), (n, s) = (((x + y) / 2, (y - x) / 2) for x, y in map(as_range, (a, b)))
    centre, radius = f(m, n), f(jnp.abs(m) + r, s) + f(r, jnp.abs(n))
    return Range(centre - radius, centre + radius)


# These rise with their data, but do anything with their indices.
_LOOKUPS = {"dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add"}
# These move one way only, in each stretch where they are finite.
_MONOTONIC = {"erfc", "acos", "acosh", "tan", "digamma", "is_finite"}
# These never fall when an operand rises.
_RISING = {
    *("add", "add_any", "max", "min", "clamp", "and", "or", "convert_element_type", "copy"),
    *("exp", "exp2", "expm1", "tanh", "logistic", "erf", "floor", "ceil", "round", "sign"),
    *("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "cumsum"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "pad"),
    *("concatenate", "stack", "unstack", "tile", "stop_gradient"),
    *("sinh", "asinh", "asin", "atan", "atanh", "cbrt", "erf_inv", "cummax", "cummin"),
}
_RULES: dict[str, Callable[..., Range]] = {
    **dict.fromkeys(("sub", "neg", "not", "lt", "le", "gt", "ge"), _corners),
    **dict.fromkeys(("sqrt", "rsqrt", "log", "log2"), _of_positive),
    **dict.fromkeys(("log1p", "igamma", "igammac"), _corners),
    **dict.fromkeys(("abs", "square", "cosh", "integer_pow", "pow"), _turning_at_zero),
    "one_minus_square": _turning_at_zero,
    "polynomial": _polynomial,
    "lgamma": _log_gamma,
    "mul": _product,
    "div": _quotient,
    "rem": _remainder,
    "sin": _wave(math.pi / 2),
    "cos": _wave(0.0),
    "eq": _equal,
    "ne": _equal,
    "select_n": _select,
    "dot_general": _contraction,
}
