"""Inverse-CDF sampling of an array of counts: a fast pass, then an exact one for the doubtful few.

A lane is one element of the array. `serial` is true on a CPU, which gains from skipping work and
from visiting lanes one by one. The counts are the same either way.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .exact_inversion import exact_quantile
from .expansion import SMALLEST_MEAN
from .fast_inversion import RARE, chance_of_none, expand, search
from .streams import Stream, threefry

_WORD = 32


class Lanes(NamedTuple):
    """The counts to draw. The arrays have one rank, and each axis is of full length or of length 1.

    Attributes:
        stream: With `position`, the key and counter of each lane's uniform draw.
        size: The number of trials, or the mean if `chance` is None.
        chance: The chance of the rarer outcome. Its sign bit is set if that outcome is failure.
            It is NaN where the chance given was invalid.
    """

    stream: Stream
    position: Array
    size: Array
    chance: Array | None

    def parameters(self) -> tuple[Array, Array, Array]:
        """The number of trials, the mean, and the probability of the rarer outcome."""
        if self.chance is None:
            return jnp.full_like(self.size, jnp.inf), self.size, jnp.zeros_like(self.size)
        return self.size, self.size * jnp.abs(self.chance), jnp.abs(self.chance)

    def valid(self) -> Array:
        """Whether the arguments are possible, and the float type can hold the count exactly."""
        limit = 2.0 ** (jnp.finfo(self.size.dtype).nmant + 1)
        if self.chance is None:  # No draw lies ten standard deviations above a large mean.
            return (self.size >= 0) & (self.size <= limit - 10 * math.sqrt(limit))
        fits = (self.size >= 0) & (self.size <= limit)
        return fits & (self.size == jnp.floor(self.size)) & ~jnp.isnan(self.chance)

    def successes(self, count: Array) -> Array:
        """The result, given the count of the rarer outcome."""
        if self.chance is not None:
            count = jnp.where(jnp.signbit(self.chance), self.size - count, count)
        return jnp.where(self.valid(), count, jnp.nan)

    @jax.jit
    def exact_draw(self) -> Array:
        """The result for a single lane, however doubtful."""
        n, mean, p = self.parameters()
        mean = jnp.where(self.valid(), mean, 0)
        words = threefry(*self.stream, self.position, rolled=True)
        high, low = (_mirrored(word, self.chance) for word in words)
        return self.successes(exact_quantile(high, low, n, mean, p))


def _mirrored(word: Array, chance: Array | None) -> Array:
    """A word of the uniform draw, mirrored if failures are counted, so that counts rise with p."""
    return word if chance is None else jnp.where(jnp.signbit(chance), ~word, word)


def invert(lanes: Lanes, serial: bool) -> Array:
    """The exact quantile of each lane's uniform draw."""
    _, wide, _ = lanes.parameters()
    whole = jnp.floor(wide)
    mean, fraction, chance = jax.tree.map(
        lambda each: each.astype(np.float32), (wide, wide - whole, lanes.chance)
    )
    word, _ = threefry(*lanes.stream, lanes.position)
    # An invalid lane is NaN for certain. Were it in doubt, failed runs would be the slowest of all.
    beyond = _fast_pass(word, jnp.where(lanes.valid(), mean, 0), fraction, chance, serial)
    return resolved(lanes, lanes.successes(whole + beyond), jnp.isnan(beyond), serial)


def resolved(lanes: Any, draws: Array, doubtful: Array, serial: bool) -> Array:
    """The draws, with each doubtful one replaced by its lane's `exact_draw`."""
    return (_one_by_one if serial else _all_at_once)(lanes, draws, doubtful)


@functools.partial(jax.jit, static_argnames="serial")
def _fast_pass(
    word: Array, mean: Array, fraction: Array, chance: Array | None, serial: bool
) -> Array:
    """Each count less the whole part of its mean, or NaN where float32 cannot tell."""

    def p() -> Array:
        return jnp.zeros((), np.float32) if chance is None else jnp.abs(chance)

    regimes = jnp.where(mean < RARE, (mean > 0).astype(np.uint32), np.uint32(2))
    regimes = jnp.where(mean < SMALLEST_MEAN, regimes, np.uint32(4))
    present = lax.reduce_or(regimes, tuple(range(mean.ndim)))

    def large() -> Array:
        found = expand(_mirrored(word, chance), mean, p(), fraction)
        return jnp.where(mean < SMALLEST_MEAN, 0, found)

    def small(most: float, none: Array) -> Array:
        count = search(_mirrored(word, chance), mean, p(), none, most)
        beyond = jnp.where(mean > 0, count - jnp.floor(mean - fraction + 0.5), 0)
        return jnp.where(mean < SMALLEST_MEAN, beyond, expanded)

    if not serial:
        expanded = large()
        return small(SMALLEST_MEAN, chance_of_none(mean, p()))
    # A branch also ends a kernel. That keeps float64 work out of these, so that they fill whole
    # vectors, and keeps each chain of dependent operations short enough to overlap with the next.
    shape = jnp.broadcast_shapes(word.shape, mean.shape)
    expanded = lax.cond(present & 4 != 0, large, lambda: jnp.zeros(shape, np.float32))
    none = lax.cond(present & 3 != 0, lambda: chance_of_none(mean, p()), lambda: mean)
    searches = (functools.partial(small, most, none) for most in (RARE, SMALLEST_MEAN))
    return lax.switch((present & 3).astype(np.int32), [lambda: expanded, *searches])


def unravel(flat: Array, shape: Sequence[int]) -> list[Array]:
    """The index of an element. Slices clamp it, which is what an axis of length 1 needs."""
    index: list[Array] = []
    flat = flat.astype(np.uint32)
    for length in shape[::-1]:
        flat, within = lax.div(flat, np.uint32(length)), lax.rem(flat, np.uint32(length))
        index.insert(0, within)
    return index


def _one_by_one(lanes: Lanes, counts: Array, doubtful: Array) -> Array:
    """Visit the doubtful lanes in turn, finding them from a mask of bits for each column."""
    # Padding would keep the masks from being vectorised, and blocks of runs come in sixteens.
    rows = math.gcd(_WORD, counts.size) if counts.size % 16 == 0 else min(_WORD, counts.size)
    columns = -(-counts.size // rows)
    padded = jnp.pad(doubtful.ravel(), (0, rows * columns - counts.size)).reshape(rows, columns)
    flags = (jnp.where(row, np.uint32(1 << j), 0) for j, row in enumerate(padded))
    masks = functools.reduce(lax.bitwise_or, flags)
    one = (1,) * counts.ndim

    def mask(column: Array) -> Array:
        return lax.dynamic_index_in_dim(masks, column, keepdims=False)

    def seek(column: Array) -> Array:
        return lax.while_loop(
            lambda at: (mask(at) == 0) & (at < columns), lambda at: at + 1, column
        )

    def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        column, seen, counts = state
        row = _WORD - 1 - lax.clz(mask(column) ^ seen)
        index = unravel(row * columns + column, counts.shape)
        lane = jax.tree.map(lambda each: lax.dynamic_slice(each, index, one).reshape(()), lanes)
        counts = lax.dynamic_update_slice(counts, lane.exact_draw().reshape(one), index)
        seen |= np.uint32(1) << row
        done = seen == mask(column)
        return seek(jnp.where(done, column + 1, column)), jnp.where(done, 0, seen), counts

    zero = jnp.zeros((), np.uint32)
    return lax.while_loop(lambda state: state[0] < columns, visit, (seek(zero), zero, counts))[2]


def _all_at_once(lanes: Lanes, counts: Array, doubtful: Array) -> Array:
    """The exact pass in all lanes. Decided ones are emptied, so that their loops end at once."""

    def exact_pass() -> Array:
        emptied = lanes._replace(size=jnp.where(doubtful, lanes.size, 0))
        flat = jax.tree.map(lambda each: jnp.broadcast_to(each, counts.shape).ravel(), emptied)
        return jnp.where(
            doubtful, jax.vmap(type(lanes).exact_draw)(flat).reshape(counts.shape), counts
        )

    return lax.cond(doubtful.any(), exact_pass, lambda: counts)
