"""Uniform and normal draws, in JAX's default float type."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.elementary import log, polynomial

from .fast_inversion import normal_quantile
from .primitive import draw
from .streams import Stream, positions, threefry

_SINE = [(-1) ** j / math.factorial(2 * j + 1) for j in range(11)]  # sin(x) / x, up to pi / 2


def uniform(stream: Stream, shape: tuple[int, ...] = ()) -> Array:
    """Uniform draws strictly between 0 and 1, of 52 random bits (23 in float32)."""
    return unit(*threefry(*stream, positions(shape)))


def unit(high: Array, low: Array | np.uint32) -> Array:
    """The uniform draw that two random words make."""
    if jnp.result_type(float) == np.float32:
        return ((high >> 9).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23
    fraction = (high.astype(np.uint64) << 20) | (low >> 12).astype(np.uint64)
    one_to_two = lax.bitcast_convert_type(fraction | np.uint64(0x3FF << 52), np.float64)
    return one_to_two - (1 - 2.0**-53)


def normal(stream: Stream, shape: tuple[int, ...] = ()) -> Array:
    """Finite standard normal draws, by the method of Box and Muller."""
    return draw(_normal, stream, shape, jnp.zeros(()))


def _normal(serial: bool, stream: Stream, position: Array, mean: Array) -> Array:
    radial, angular = (unit(*threefry(*stream.site(site), position)) for site in range(2))
    return mean + box_muller(radial, angular)


def rough_normal(stream: Stream, sds: Array, count: int) -> Array:
    """`count` quick draws for each sd: normal in float32, but for the farthest tails."""
    word, _ = threefry(*stream, positions((count * sds.size,)))
    # The branch keeps the hash in a kernel of its own, and float64 out of the quantile's.
    blank = jnp.zeros(word.shape, np.float32)
    drawn = lax.cond(sds.any(), lambda: normal_quantile(word)[0], lambda: blank)
    return sds * drawn.reshape(count, *sds.shape)


def box_muller(radial: Array, angular: Array, variance: Array | None = None) -> Array:
    """The normal draw of mean 0, and by default of variance 1, that two uniform ones make."""
    angle = math.pi * (angular - 0.5)
    square = -2 * log(radial) if variance is None else -2 * log(radial) * variance
    return jnp.sqrt(square) * angle * polynomial(angle * angle, _SINE)
