"""The exact pass of inverse-CDF sampling: one count, from all 64 bits of its uniform draw."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array

from .expansion import SMALLEST_MEAN, is_clear, offset

_Sum = tuple[Array, Array, Array]  # A count, its relative probability, and the sum of those so far.


def exact_quantile(high: Array, low: Array, n: Array, mean: Array, p: Array) -> Array:
    """The least count at which the distribution function reaches a uniform draw.

    All arguments are scalars. Work is done in the nearer tail, so rare counts keep their chance.

    Args:
        high: The leading word of the draw.
        low: Its trailing word.
        n: The number of trials; infinity for a Poisson count.
        mean: The count's mean.
        p: The chance of a success, at most a half; 0 for a Poisson count.
    """
    upper = high >= np.uint32(2**31)
    high, low = (jnp.where(upper, ~word, word).astype(mean.dtype) for word in (high, low))
    tail = (high + (low + 0.5) * 2.0**-32) * 2.0**-32
    count = lax.cond(
        mean < SMALLEST_MEAN, lambda: mean * jnp.nan, lambda: _expand(tail, upper, mean, p)
    )
    summed = _add_up(tail, upper, n, jnp.where(jnp.isnan(count), mean, 0), p)
    return jnp.where(jnp.isnan(count), summed, count)


def _expand(tail: Array, upper: Array, mean: Array, p: Array) -> Array:
    """The count by the series, or NaN if the terms left out of it could matter."""
    whole, variance = jnp.floor(mean), mean * (1 - p)
    beyond, bound = offset(jnp.where(upper, -1, 1) * ndtri(tail), variance, p)
    x = (mean - whole) + beyond
    clear = is_clear(x, bound) | (bound < jnp.finfo(x.dtype).eps)
    return jnp.where(clear, whole + jnp.floor(x), jnp.nan)


def _add_up(tail: Array, upper: Array, n: Array, mean: Array, p: Array) -> Array:
    """Add probabilities from the far end of one tail until they pass `tail`.

    Each comes from its neighbour, starting with 1 beside the mode, and their sum normalises them.
    """
    negligible = jnp.finfo(mean.dtype).eps / 16

    def ratio(k: Array, up: Array) -> Array:
        lower = jnp.where(up, k, k - 1)
        gain, loss = jnp.where(lower < n, mean - lower * p, 0), (lower + 1) * (1 - p)
        return jnp.where(up, gain, loss) / jnp.where(up, loss, gain)

    def move(partial_sum: _Sum, up: Array) -> _Sum:
        k, weight, total = partial_sum
        weight = weight * ratio(k, up)
        return jnp.where(up, k + 1, k - 1), weight, total + weight

    def outwards(total: Array, up: Array, least: Array) -> _Sum:
        start = (jnp.floor(mean), jnp.ones_like(mean), total)
        return lax.while_loop(
            lambda w: w[1] * ratio(w[0], up) > least, lambda w: move(w, up), start
        )

    _, _, total = outwards(jnp.ones_like(mean), ~upper, negligible)
    k, weight, total = outwards(total, upper, negligible * tail)
    return lax.while_loop(
        lambda w: (w[2] < tail * total) & (w[1] > 0), lambda w: move(w, ~upper), (k, weight, weight)
    )[0]
