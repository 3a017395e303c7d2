"""The fast pass of inverse-CDF sampling: branch-free float32 arithmetic with a bounded error.

It decides all but a few draws in ten thousand, and gives NaN for those. Its margins are at least
twice the largest error seen, so it never returns a count that could be wrong. Throughout, `word` is
the leading 32 bits of the uniform draw, and `p` is at most a half (0 for a Poisson count).
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.elementary import log, polynomial

from .expansion import SMALLEST_MEAN, is_clear, offset

RARE = 0.5
# By the bound on the mean, a count that is reached less than once in 20,000 draws.
_SEARCHED = {RARE: 6, SMALLEST_MEAN: 20}
_FAR_TAIL = 2.0**-17

# A near-minimax fit of sqrt(2) erfinv(x) / x in -log(1 - x^2), to 2.5e-8 outside the far tails.
_ABOVE = (1.253314168, 0.4345186967, 0.08126077184, 9.942574286e-3, 7.222700737e-4, 1.084548882e-5)
_BELOW = (1.0, 0.08489712173, 0.02957503607, 1.725359650e-3, 1.015306534e-4)


def chance_of_none(mean: Array, p: Array) -> Array:
    """(1 - p)^n, from -log(1 - p) = 2 artanh(p / (2 - p))."""
    inverse = 1 / (2 - p)
    s = p * inverse
    return jnp.exp(-mean * inverse * polynomial(s * s, [2 / (2 * j + 1) for j in range(8)]))


def search(word: Array, mean: Array, p: Array, mass: Array, most: float = SMALLEST_MEAN) -> Array:
    """The count for a mean below `most`, from the chance of none: the steps below the draw."""
    margin, searched = 6e-7 + 7e-7 * mean, _SEARCHED[most]
    per_failure = 1 / (1 - p)
    rise, odds = (mean + p) * per_failure, p * per_failure
    left = (word >> 1).astype(np.int32).astype(np.float32) * 2.0**-31 + margin
    # As unsigned integers, negative floats exceed positive ones and have the top bit set.
    nearest = jnp.full(left.shape, 2**32 - 1, np.uint32)
    above = jnp.zeros_like(nearest)
    for k in range(1, searched + 1):
        left = left - mass
        bits = lax.bitcast_convert_type(left, np.uint32)
        nearest = lax.min(nearest, bits)
        above = lax.add(above, lax.shift_right_logical(bits, np.uint32(31)))
        mass = mass * (rise * (1 / k) - odds)
    clear = (nearest > lax.bitcast_convert_type(2 * margin, np.uint32)) & (left < 0)
    return jnp.where(clear, searched - above.astype(np.int32).astype(np.float32), np.nan)


def normal_quantile(word: Array) -> tuple[Array, Array]:
    """The standard normal quantile of the draw, and the chance of its nearer tail."""
    upper = word >= np.uint32(2**31)
    tail = (jnp.where(upper, ~word, word).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-32
    w = -log(4 * tail * (1 - tail))
    size = (1 - 2 * tail) * polynomial(w, _ABOVE) / polynomial(w, _BELOW)
    return jnp.where(upper, size, -size), tail


def expand(word: Array, mean: Array, p: Array, fraction: Array) -> Array:
    """The count less the whole part of a large mean, whose fractional part is given apart."""
    (z, tail), variance = normal_quantile(word), mean * (1 - p)
    beyond, bound = offset(z, variance, p)
    x = fraction + beyond
    rounding = (1 + jnp.sqrt(variance)) * (6e-7 + 6e-7 * z * z)
    return jnp.where(is_clear(x, bound + rounding) & (tail > _FAR_TAIL), jnp.floor(x), np.nan)
