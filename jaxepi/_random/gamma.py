"""Gamma draws of any shape, by rejection.

Marsaglia and Tsang, "A simple method for generating gamma variables". A shape below 1 is raised by
1, and the draw then multiplied by a power of a uniform one. Over 95% of first proposals are
accepted, so all lanes make one together. The others are visited again.
"""

from collections.abc import Callable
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

_MIDDLE = np.uint32(2**31)
_SERIES = [-1 / 4, 1 / 5, -1 / 6, 1 / 7, -1 / 8, 1 / 9, -1 / 10]

_Words = tuple[Array, ...]


def gamma(stream: Stream, shape: ArrayLike) -> Array:
    """Gamma draws of scale 1. A shape of 0 gives 0, and a negative or infinite one gives NaN."""
    shape = jnp.asarray(shape, float)
    return draw(_gamma, stream, shape.shape, shape)


class _Lanes(NamedTuple):
    """The draws to make; `size` is the shape."""

    stream: Stream
    position: Array
    size: Array

    @property
    def d(self) -> Array:
        """The shape, raised if it is below 1, less 1/3."""
        return self.size + (self.size < 1) - 1 / 3

    def words(self, attempt: ArrayLike) -> _Words:
        """The radius's, the angle's and the test's random words, and one that lengthens two."""
        stream = self.stream._replace(key1=self.stream.key1 + attempt)
        return tuple(w for site in range(2) for w in threefry(*stream.site(site), self.position))

    def proposal(self, words: _Words) -> Array:
        """A normal draw, over the root of 9 d."""
        radial = unit(words[0], words[3] << 20 | 1 << 19)
        return box_muller(radial, unit(words[1], _MIDDLE), 1 / (9 * self.d))

    def margin(self, words: _Words, y: Array) -> Array:
        """By how much a proposal passes its test; negative if it fails."""
        # The log of the chance of acceptance is 3 d times this, whose first terms cancel.
        direct = log(jnp.where(y > -1, 1 + y, 1)) - y * polynomial(y, [1, -1 / 2, 1 / 3])
        near = abs(y) < (0.2 if y.dtype == np.float32 else 0.02)
        excess = jnp.where(near, y**4 * polynomial(y, _SERIES), direct)
        return jnp.where(y > -1, 3 * (self.d * excess) - log(unit(words[2], words[3])), -1)

    def value(self, y: Array, margin: Array) -> Array:
        """The draw that a proposal gives, or NaN if it is rejected."""
        # The test is of an exponential draw, so the margin of a pass is a fresh one: no further
        # random number is needed to lower the shape.
        lowered = jnp.where(self.size < 1, jnp.exp(-margin / self.size), 1)
        return jnp.where(margin > 0, self.d * (1 + y) ** 3 * lowered, jnp.nan)

    @jax.jit
    def exact_draw(self) -> Array:
        """The result for a single lane whose first proposal was rejected."""

        def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            y = self.proposal(words := self.words(carry[0]))
            return carry[0] + 1, self.value(y, self.margin(words, y))

        start = jnp.ones((), np.uint32), jnp.where(self.size > 0, jnp.nan, self.size)
        return lax.while_loop(lambda carry: jnp.isnan(carry[1]), again, start)[1]


def _gamma(serial: bool, stream: Stream, position: Array, shape: Array) -> Array:
    valid = (shape >= 0) & (shape < jnp.inf)
    lanes = _Lanes(stream, position, jnp.where(valid, shape, 1))
    words = lanes.words(np.uint32(0))
    blank = jnp.zeros(jnp.broadcast_shapes(words[0].shape, shape.shape), shape.dtype)

    def kernel(work: Callable[[], Array]) -> Array:
        """A branch ends a kernel, so each fills whole vectors and none is repeated."""
        return lax.cond(valid.any(), work, lambda: blank) if serial else work()

    y = kernel(lambda: lanes.proposal(words))
    margin = kernel(lambda: lanes.margin(words, y))
    drawn = kernel(lambda: lanes.value(y, margin))
    return jnp.where(valid, resolved(lanes, drawn, ~(margin > 0), serial), jnp.nan)
