"""Elementary functions as plain arithmetic, which vectorises where a library call does not."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.jaxpr import guard


def _floor_at_zero(values: Array) -> Array:
    """Negative values as 0. Unlike `maximum`, it keeps the whole derivative at exactly 0."""
    return jnp.where(values < 0, 0.0, values)


floor = guard(_floor_at_zero)


def _share_of_group(part: ArrayLike, whole: ArrayLike) -> Array:
    """`part / whole`, or 0 with a finite gradient where the group is empty."""
    present = jnp.asarray(whole) > 0
    return jnp.where(present, part / jnp.where(present, whole, 1.0), 0.0)


# The name above is part of a model's fingerprint.
share = guard(_share_of_group)


def polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """Horner's rule; the constant term comes first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def long_polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """The same as four interleaved ones in x⁴, which the processor works on side by side."""
    square = x * x
    a, b, c, d = (polynomial(square * square, coefficients[first::4]) for first in range(4))
    return (a + x * b) + square * (c + x * d)


def log(x: Array) -> Array:
    """The logarithm of a positive, normal, finite number, to about two units in the last place."""
    info = jnp.finfo(x.dtype)
    whole = np.dtype(f"int{info.bits}").type
    bits = lax.bitcast_convert_type(x, whole)
    power = (bits - np.array(math.sqrt(0.5), x.dtype).view(whole)) >> whole(info.nmant)
    near_one = lax.bitcast_convert_type(bits - (power << whole(info.nmant)), x.dtype)
    s = (near_one - 1) / (near_one + 1)
    terms = 10 if info.bits == 64 else 5
    series = polynomial(s * s, [2 / (2 * j + 1) for j in range(terms)])  # 2 artanh(s) / s
    return power.astype(np.int32).astype(x.dtype) * math.log(2) + s * series


def expm1(x: Array) -> Array:
    """exp(x) - 1, to about two units in the last place."""
    terms = 16 if x.dtype == np.float64 else 9
    rule = long_polynomial if x.dtype == np.float64 else polynomial
    series = rule(x, [1 / math.factorial(j + 2) for j in range(terms)])
    return jnp.where(jnp.abs(x) < 0.7, x + x * x * series, jnp.exp(x) - 1)


def power(x: Array, y: Array) -> Array:
    """x^y in float64, to about two units in the last place for each unit of its logarithm.

    An exponent that is a multiple of 1/4 is left to the library, since the result may be exact.
    """
    awkward = (4 * y == jnp.floor(4 * y)) | jnp.isnan(y)

    def quick() -> Array:
        edge = jnp.where(x == 0, -jnp.inf, jnp.where(abs(x) == jnp.inf, jnp.inf, jnp.nan))
        return jnp.exp(y * jnp.where((x > 0) & (x < jnp.inf), log(x), edge))

    def mixed() -> Array:
        return jnp.where(awkward, x**y, found)

    found = lax.cond(awkward.all(), lambda: jnp.zeros_like(x * y), quick)
    return lax.cond(awkward.any(), mixed, lambda: found)
