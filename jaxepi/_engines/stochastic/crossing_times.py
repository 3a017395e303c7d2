"""When a condition that depends on time next crosses zero, between two events of an exact run.

The search passes over spans in which interval arithmetic rules a crossing out, and narrows the
others. So it cannot step over a brief excursion, as a search by signs alone would.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._engines.core.failure import Failure, cause
from jaxepi._numerics.intervals import as_range, enclose

UNLOCATED = cause(
    "Gillespie cannot tell whether the {condition} crosses zero near t = {time}: it stays too "
    "close to zero. Move its threshold a little, or use TauLeap(dt)."
)
_MOST_SPANS = 10**5


class _Search(NamedTuple):
    spans: Array
    reached: Array  # No crossing lies before this.
    width: Array
    found: Array
    doubtful: Array  # The position of a condition that could cross in the last span.


def next_crossing(
    levels: Callable[[Array], list[Array]],
    above: list[Array],
    origin: Array,
    start: Array,
    end: Array,
) -> tuple[Array, Array, Failure]:
    """Whether any level changes sides from `start` to `end`, and a time just after the first does.

    Args:
        levels: The conditions' values at a time.
        above: Where each of them is above zero at the start.
        origin: The time from which `start`, `end` and the result are counted.
        start: Where the search begins.
        end: Where it ends.
    """
    resolution = jnp.finfo(float).eps ** 0.75 * (jnp.abs(origin) + end)

    def may_cross(values: list[Array]) -> Array:
        sides = zip(above, map(as_range, values), strict=True)
        return jnp.stack([~jnp.where(up, v.low > 0, v.high <= 0).all() for up, v in sides])

    def one_span(search: _Search) -> _Search:
        far = jnp.minimum(search.reached + search.width, end)
        doubtful = may_cross(enclose(levels, origin + search.reached, origin + far))
        narrowest = search.width <= resolution
        passed = narrowest | ~doubtful.any()
        return _Search(
            search.spans + 1,
            jnp.where(passed, far, search.reached),
            jnp.where(passed, 2 * search.width, jnp.maximum(search.width / 4, resolution)),
            narrowest & may_cross(levels(origin + far)).any(),
            jnp.where(doubtful.any(), doubtful.argmax(), search.doubtful),
        )

    def unfinished(search: _Search) -> Array:
        return ~search.found & (search.reached < end)

    zero = jnp.zeros((), int)
    search = jax.lax.while_loop(
        lambda search: unfinished(search) & (search.spans < _MOST_SPANS),
        one_span,
        _Search(zero, start, end - start, jnp.asarray(False), zero),
    )
    t = origin + search.reached
    failure = Failure.when(unfinished(search), UNLOCATED, time=t, index=search.doubtful)
    # The margin keeps rounding in a later time from carrying the level back across zero.
    return search.found, jnp.minimum(search.reached + resolution, end), failure
