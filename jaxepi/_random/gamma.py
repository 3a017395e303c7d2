"""Gamma draws of any shape, by rejection.

Marsaglia and Tsang, "A simple method for generating gamma variables". A shape below 1 is raised by
1, and the draw then multiplied by a power of a uniform one. Over 95% of first proposals are
accepted, so all lanes make one together, and only the others are visited again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.elementary import log, polynomial

from .continuous import box_muller, unit
from .inversion import resolved
from .primitive import draw
from .streams import Stream, threefry

_DOUBT = 0.01  # A hundred times the relative error of the test in float32.
_SERIES = [-1 / 4, 1 / 5, -1 / 6, 1 / 7, -1 / 8, 1 / 9, -1 / 10]


def gamma(stream: Stream, shape: ArrayLike) -> Array:
    """Gamma draws of scale 1. A shape of 0 gives 0, and a negative or infinite one gives NaN."""
    shape = jnp.asarray(shape, float)
    return draw(_gamma, stream, shape.shape, shape)


class _Lanes(NamedTuple):
    """The draws to make, all of shapes of at least 1."""

    stream: Stream
    position: Array
    size: Array

    def proposal(self, attempt: ArrayLike) -> tuple[Array, Array]:
        """One try's normal draw, over the root of 9 d; and the uniform draw that tests it."""
        stream = self.stream._replace(key1=self.stream.key1 + attempt)
        words = [threefry(*stream.site(site), self.position) for site in range(2)]
        radial, (angular, test) = lax.optimization_barrier(words)
        return box_muller(unit(*radial), _coarse(angular)) / jnp.sqrt(9 * self.size - 3), test

    def judged(self, y: Array, test: Array, doubt: float = 0) -> Array:
        """The draw from a proposal, or NaN if it is rejected, or within `doubt` of being so."""
        d, kind = self.size - 1 / 3, np.float32 if doubt else y.dtype
        z, chance = y.astype(kind), _coarse(test).astype(kind)
        # The log of the chance of acceptance is 3 d times this, whose first terms cancel.
        direct = log(jnp.where(z > -1, 1 + z, 1)) - z * polynomial(z, [1, -1 / 2, 1 / 3])
        excess = jnp.where(abs(z) < (0.2 if doubt else 0.02), z**4 * polynomial(z, _SERIES), direct)
        accepted = log(chance) < 3 * d.astype(kind) * excess * (1 + doubt) - doubt / 100
        return jnp.where(accepted & (z > doubt * 10 - 1), d * (1 + y) ** 3, jnp.nan)

    @jax.jit
    def exact_draw(self) -> Array:
        """The result for a single lane however doubtful."""

        def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return carry[0] + 1, self.judged(*self.proposal(carry[0]))

        start = jnp.zeros((), np.uint32), jnp.full((), jnp.nan, self.size.dtype)
        return lax.while_loop(lambda carry: jnp.isnan(carry[1]) & (self.size > 0), again, start)[1]


def _coarse(word: Array) -> Array:
    """A uniform draw of 32 bits, which is enough away from the tails."""
    if jnp.result_type(float) == np.float32:
        return unit(word, word)
    return (word.astype(float) + 0.5) * 2.0**-32


def _gamma(serial: bool, stream: Stream, position: Array, shape: Array) -> Array:
    valid, small = (shape >= 0) & (shape < jnp.inf), shape < 1
    lanes = _Lanes(stream, position, jnp.where(valid, shape + small, 1))
    first = lanes.judged(*lax.optimization_barrier(lanes.proposal(np.uint32(0))), _DOUBT)
    drawn = resolved(lanes, first, jnp.isnan(first), serial)

    def lowered() -> Array:
        words = lax.optimization_barrier(threefry(*stream.site(2), position))
        power = lax.optimization_barrier(log(unit(*words)) / shape)
        return jnp.where(small, drawn * jnp.exp(power), drawn)

    return jnp.where(valid, lax.cond(small.any(), lowered, lambda: drawn), jnp.nan)
