"""Binomial, multinomial and Poisson draws from the exact distributions, held as floats.

Each count is the quantile of its own uniform draw, so it cannot depend on the rest of the batch.
An invalid argument gives NaN, as does a count too large for the float type to hold exactly.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._base.errors import InputError
from .inversion import Lanes, invert
from .primitive import draw, with_rank
from .streams import Stream

_SLACK = 1e-6  # Chances that should sum to 1 may pass it by rounding; they are then scaled down.


def binomial(stream: Stream, n: ArrayLike, p: ArrayLike) -> Array:
    """The successes in `n` trials of probability `p`, which broadcast."""
    n, p = jnp.asarray(n, float), jnp.asarray(p, float)
    return draw(_binomial, stream, jnp.broadcast_shapes(n.shape, p.shape), n, p)


def poisson(stream: Stream, mean: ArrayLike) -> Array:
    """A Poisson count for each mean."""
    mean = jnp.asarray(mean, float)
    return draw(_poisson, stream, mean.shape, mean)


def multinomial(
    stream: Stream, n: ArrayLike, p: Float[ArrayLike, "... category"]
) -> Float[Array, "... category"]:
    """Share `n` over the last axis of `p`.

    The probabilities sum to at most 1, and those in no category are left out of the result.
    `n` broadcasts with the other axes of `p`. One invalid probability makes its whole row NaN.
    """
    n, p = jnp.asarray(n, float), jnp.asarray(p, float)
    if p.ndim == 0:
        raise InputError(
            "A multinomial draw needs an array of probabilities, with categories last."
        )
    shape = jnp.broadcast_shapes(n.shape, p.shape[:-1])
    p = jnp.moveaxis(with_rank(p, len(shape) + 1), -1, 0)
    return jnp.moveaxis(draw(_multinomial, stream, shape, n, p), 0, -1)


def _rarer(success: Array, failure: Array) -> Array:
    """The smaller of two probabilities, with its sign bit set if it is the second."""
    return jnp.where(success > failure, -jnp.abs(failure), jnp.abs(success))


def _binomial(serial: bool, stream: Stream, position: Array, n: Array, p: Array) -> Array:
    chance = jnp.where((p >= 0) & (p <= 1), _rarer(p, 1 - p), jnp.nan)
    return invert(Lanes(stream, position, n, chance), serial)


def _poisson(serial: bool, stream: Stream, position: Array, mean: Array) -> Array:
    return invert(Lanes(stream, position, mean, None), serial)


def _multinomial(serial: bool, stream: Stream, position: Array, n: Array, p: Array) -> Array:
    """One binomial draw for each category in turn, from those whom earlier ones left."""
    categories = len(p)
    rounding = categories * jnp.finfo(p.dtype).eps
    remainder = 1 - p.sum(0)
    valid = (p >= 0).all(0) & (remainder >= -max(_SLACK, 4 * rounding))
    # Summing from the end keeps the chance of missing a nearly certain category accurate.
    remainder = jnp.where(remainder > rounding, remainder, 0)
    _, later = lax.scan(
        lambda total, each: (total + each, total), remainder, p, reverse=True, unroll=categories < 3
    )
    chances = jnp.where(p > 0, _rarer(p, later) / (p + later), 0)

    def one(left: Array, each: tuple[Array, Array]) -> tuple[Array, Array]:
        category, chance = each
        lanes = Lanes(stream, position * categories + category, left, chance)
        taken = lax.cond(
            (chance != 0).any(),
            lambda: invert(lanes, serial),
            lambda: lanes.successes(jnp.zeros_like(left)),
        )
        return left - taken, taken

    shape = jnp.broadcast_shapes(*(each.shape for each in (*stream, position, n, remainder)))
    each = np.arange(categories, dtype=np.uint32), jnp.where(valid, chances, jnp.nan)
    return lax.scan(one, jnp.broadcast_to(n, shape), each)[1]  # type: ignore[arg-type]
