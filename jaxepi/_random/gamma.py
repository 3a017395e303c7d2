"""Gamma draws of any shape, by rejection.

Marsaglia and Tsang, "A simple method for generating gamma variables". A shape below 1 is raised by
1, and the draw then multiplied by a power of a uniform one. Over 95% of first proposals are
accepted, so all lanes make one together and test it in float32. The others are visited again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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

_DOUBT = 0.01  # Many times the relative error of the test in float32.
_MIDDLE = np.uint32(2**31)
_SERIES = [-1 / 4, 1 / 5, -1 / 6, 1 / 7, -1 / 8, 1 / 9, -1 / 10]


def gamma(stream: Stream, shape: ArrayLike) -> Array:
    """Gamma draws of scale 1. A shape of 0 gives 0, and a negative or infinite one gives NaN."""
    shape = jnp.asarray(shape, float)
    return draw(_gamma, stream, shape.shape, shape)


class _Lanes(NamedTuple):
    """The draws to make, of shapes (`size`) of at least 1."""

    stream: Stream
    position: Array
    size: Array

    def words(self, attempt: ArrayLike, site: int) -> tuple[Array, Array]:
        """Two random words. Those of site 1 give the angle and the test, 32 bits each."""
        stream = self.stream._replace(key1=self.stream.key1 + attempt)
        return threefry(*stream.site(site), self.position)

    def proposal(self, radial: tuple[Array, Array], angular: Array) -> Array:
        """A normal draw, over the root of 9 d, where d is the shape less 1/3."""
        return box_muller(unit(*radial), unit(angular, _MIDDLE)) / jnp.sqrt(9 * self.size - 3)

    def accepts(self, y: Array, chance: Array, doubt: float = 0) -> Array:
        """Whether a proposal passes its test by more than `doubt`, in the precision given."""
        d = self.size - 1 / 3
        # The log of the chance of acceptance is 3 d times this, whose first terms cancel.
        direct = log(jnp.where(y > -1, 1 + y, 1)) - y * polynomial(y, [1, -1 / 2, 1 / 3])
        near = abs(y) < (0.2 if chance.dtype == np.float32 else 0.02)
        excess = jnp.where(near, y**4 * polynomial(y, _SERIES), direct)
        return (y > 10 * doubt - 1) & (log(chance) < 3 * d * excess * (1 + doubt) - doubt / 100)

    def value(self, y: Array) -> Array:
        """The draw that an accepted proposal gives."""
        return (self.size - 1 / 3) * (1 + y) ** 3

    @jax.jit
    def exact_draw(self) -> Array:
        """The result for a single lane, however doubtful."""

        def again(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            radial, (angular, test) = (self.words(carry[0], site) for site in range(2))
            return carry[0] + 1, self.proposal(radial, angular), unit(test, _MIDDLE)

        def rejected(carry: tuple[Array, ...]) -> Array:
            return ~self.accepts(carry[1], carry[2]) & (self.size > 0)

        start = jnp.zeros((), np.uint32), *jnp.array([-2, 1], self.size.dtype)
        return self.value(lax.while_loop(rejected, again, start)[1])


def _gamma(serial: bool, stream: Stream, position: Array, shape: Array) -> Array:
    valid, small, first = (shape >= 0) & (shape < jnp.inf), shape < 1, np.uint32(0)
    lanes = _Lanes(stream, position, jnp.where(valid, shape + small, 1))

    def if_any(wanted: Array, work: Callable[[], Any]) -> Any:
        """A branch also ends a kernel, so each fills whole vectors and none is repeated."""
        blank = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(work))
        return lax.cond(wanted.any(), work, lambda: blank) if serial else work()

    radial, (angular, test) = if_any(valid, lambda: [lanes.words(first, site) for site in range(2)])
    y = if_any(valid, lambda: lanes.proposal(radial, angular))
    # Rounded up, the chance errs on the side of doubt.
    chance = ((test >> 8).astype(np.int32) + 1).astype(np.float32) * 2.0**-24
    narrow = if_any(valid, lambda: (y.astype(np.float32), lanes.size.astype(np.float32)))
    doubtful = if_any(
        valid, lambda: ~lanes._replace(size=narrow[1]).accepts(narrow[0], chance, _DOUBT)
    )
    drawn = resolved(lanes, lanes.value(y), doubtful, serial)
    lowering = if_any(small, lambda: lanes.words(first, 2))
    factor = if_any(small, lambda: jnp.exp(log(unit(*lowering)) / shape))
    return jnp.where(valid, jnp.where(small, drawn * factor, drawn), jnp.nan)
