"""The stops that every engine makes, in order: at break points, impulses and saved times."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._declaration import AbstractModel
from jaxepi._declaration.names import Names
from jaxepi._declaration.schedules import Piece
from jaxepi._declaration.triggers import Trigger
from jaxepi._engines.core.failure import BAD_TIMES, Failure

Carry = TypeVar("Carry")


class Interval(eqx.Module):
    """The span between two stops, over which every parameter is smooth. It may be empty.

    Attributes:
        start: When it begins.
        end: When it ends.
        number: Its position in the run, from 0.
        live: False for the intervals of stops that lie outside the saved times.
        final: Whether it ends at the last saved time, after every other stop there.
    """

    start: Array
    end: Array
    number: Array
    live: Array
    final: Array
    pieces: dict[str, Piece]

    def parameters(self, model: AbstractModel, t: ArrayLike) -> Names:
        """The `p` of this interval: at its end, the values from before any break there."""
        return model.along(self.pieces, t)


def stops(model: AbstractModel, times: Array) -> int:
    """How many intervals a run has."""
    breaks = sum(len(schedule.times) for schedule in model.schedules().values())
    return breaks + sum(len(each) for each in model.impulse_times()) + len(times)


def check_times(model: AbstractModel, times: Array) -> Failure:
    """The check of times that could not be seen before the run, because they were traced."""
    ordered = [times, *(jnp.asarray(each.times) for each in model.schedules().values())]
    good = [jnp.isfinite(each).all() & (jnp.diff(each) >= 0).all() for each in ordered]
    good += [~jnp.isnan(each).any() for each in model.impulse_times()]
    return Failure.when(~jnp.stack(good).all(), BAD_TIMES, time=-jnp.inf)


def _order(when: Array) -> Array:
    """A stable argsort. A few stops are ranked in pairs: a sort would split a CPU kernel."""
    if len(when) > 150:
        return jnp.argsort(when, stable=True)
    index = jnp.arange(len(when))
    before = (when < when[:, None]) | ((when == when[:, None]) & (index < index[:, None]))
    return jnp.where(before.sum(1) == index[:, None], index, 0).sum(1)


def intervals_of(
    model: AbstractModel, times: Array, breaks: bool = True
) -> tuple[Interval, Array, Array]:
    """The intervals in order, the kind of stop that ends each, and the saved times before it.

    Kinds count the schedules, then the impulses, and last the saved times. Without `breaks` the
    schedules make no stops, and an interval has the parameters that hold at its end.
    """
    schedules = model.schedules()
    changes = [jnp.asarray(each.times) for each in schedules.values()]
    groups = [*(each if breaks else each[:0] for each in changes), *model.impulse_times(), times]
    saving = len(groups) - 1
    when = jnp.concatenate(groups)
    kind = jnp.asarray(np.repeat(np.arange(len(groups)), [len(each) for each in groups]))
    if len(when) > len(times):
        order = _order(jax.lax.stop_gradient(when))
        when, kind = when[order], kind[order]
    # Counting the stops passed, where a search by time could not tell tied stops apart, keeps
    # the derivative in a break point's time right when it falls on another stop.
    hits = kind[:, None] == jnp.arange(len(groups))
    passed = jnp.cumsum(hits, axis=0) - hits
    live = (when >= times[0]) & (passed[:, saving] < len(times))
    ends = jnp.where(live, when, jnp.where(when < times[0], times[0], times[-1]))
    starts = jnp.concatenate([times[:1], ends[:-1]])
    counts = passed.T if breaks else [(each <= ends[:, None]).sum(1) for each in changes]
    pieces = {
        name: jax.vmap(schedule.piece)(counts[index])
        for index, (name, schedule) in enumerate(schedules.items())
    }
    final = (kind == saving) & (passed[:, saving] == len(times) - 1)
    intervals = Interval(starts, ends, jnp.arange(len(when)), live, final, pieces)
    return intervals, kind, jnp.minimum(passed[:, saving], len(times) - 1)


def apply_impulses(
    model: AbstractModel,
    carry: Carry,
    interval: Interval,
    kind: Array,
    jump: Callable[[Carry, int, Interval], Carry],
) -> Carry:
    """The carry after the impulse that ends the interval, if one does."""
    first = len(model.schedules()) if model.impulses else 0
    for index, impulse in enumerate(model.impulses):
        if isinstance(impulse, Trigger):
            continue
        due = interval.live & (kind == first + index)
        carry = jax.lax.cond(due, lambda c, i=index: jump(c, i, interval), lambda c: c, carry)
    return carry


def walk(
    model: AbstractModel,
    times: Float[Array, " time"],
    carry: Carry,
    advance: Callable[[Carry, Interval], Carry],
    jump: Callable[[Carry, int, Interval], Carry],
    save: Callable[[Carry, Array, Interval], tuple[Carry, Any]],
    *,
    breaks: bool = True,
) -> tuple[Carry, Any]:
    """Scan from `times[0]` to `times[-1]`, and stack what is saved along a new first axis.

    At one time, parameters change first, then impulses act in the order declared, then the state
    is saved. Memory follows the saved times alone.

    Args:
        model: Gives the break points and impulses.
        times: When to save.
        carry: The engine's state.
        advance: Moves the carry across an interval.
        jump: Applies the impulse with the given index at the end of the interval.
        save: Given the index of the saved time at the end of the interval, returns the carry to
            go on with and the values to keep.
        breaks: Whether to stop at break points. An engine that looks up each step's parameters
            need not.
    """
    intervals, kinds, slots = intervals_of(model, times, breaks)
    saving = len(model.schedules()) + len(model.impulses)
    if len(kinds) == len(times):

        def only_saves(carry: Carry, interval: Interval) -> tuple[Carry, Any]:
            return save(advance(carry, interval), interval.number, interval)

        return jax.lax.scan(only_saves, carry, intervals)

    first = jax.tree.map(lambda leaf: leaf[0], intervals)
    shapes = jax.eval_shape(lambda: save(carry, slots[0], first)[1])

    def blank(*leading: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)

    def visit(carried: tuple[Carry, Any], stop: tuple[Interval, Array, Array]) -> tuple[Any, None]:
        (carry, kept), (interval, kind, slot) = carried, stop
        carry = apply_impulses(model, advance(carry, interval), interval, kind, jump)
        carry, values = jax.lax.cond(
            kind == saving, lambda c: save(c, slot, interval), lambda c: (c, blank()), carry
        )

        # Other stops add zeros, which lets the buffer be updated in place, outside the branch.
        def keep(buffer: Array, value: Array) -> Array:
            row = jax.lax.dynamic_index_in_dim(buffer, slot, keepdims=False)
            return jax.lax.dynamic_update_index_in_dim(buffer, row + value, slot, 0)

        return (carry, jax.tree.map(keep, kept, values)), None

    return jax.lax.scan(visit, (carry, blank(len(times))), (intervals, kinds, slots))[0]
