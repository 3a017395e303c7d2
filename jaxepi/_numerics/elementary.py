"""Elementary functions as plain arithmetic, which vectorises where a library call does not."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.jaxpr import guard

LONG = 256  # From this length, the CPU compiler is slow at what it does not vectorise.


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


def sum_last(values: Array) -> Array:
    """The sum over a last axis. A short one is written out: the CPU compiler reduces it slowly."""
    if not 0 < values.shape[-1] <= 4:
        return values.sum(-1)
    return functools.reduce(operator.add, (values[..., i] for i in range(values.shape[-1])))


def largest(values: Array) -> Array:
    """The largest entry of a vector. A long one is folded first, which vectorises."""
    while values.size > LONG:
        part = -(-values.size // 8)
        starts = (min(start, values.size - part) for start in range(0, values.size, part))
        values = functools.reduce(jnp.maximum, (values[each : each + part] for each in starts))
    return values.max()


def joined(arrays: Sequence[Array]) -> Array:
    """The arrays, flattened, as one vector.

    The CPU compiler would concatenate with a branch for each entry. That works out again whatever
    a few numbers share, so they are selected into place; and it keeps long arrays from being
    vectorised, so they are written into place.
    """
    starts = np.cumsum([0, *(each.size for each in arrays)]).tolist()
    if starts[-1] > LONG * len(arrays):
        vector = jnp.zeros(starts[-1], jnp.result_type(*arrays))
        for start, each in zip(starts, arrays, strict=False):
            vector = lax.dynamic_update_slice(vector, each.ravel().astype(vector.dtype), (start,))
        return vector
    if not 1 < len(arrays) <= 16 or any(each.size != 1 for each in arrays):
        return jnp.concatenate([each.ravel() for each in arrays])
    places = np.arange(len(arrays))
    vector, *others = (jnp.broadcast_to(each.ravel(), places.shape) for each in arrays)
    for place, each in enumerate(others, 1):
        vector = lax.select(places == place, each, vector)
    return vector


def polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """Horner's rule; the constant term comes first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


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
    series = polynomial(x, [1 / math.factorial(j + 2) for j in range(terms)])
    return jnp.where(jnp.abs(x) < 0.7, x + x * x * series, jnp.exp(x) - 1)
