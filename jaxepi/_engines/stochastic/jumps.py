"""Sudden changes in a sampled run: impulses, and the switches and triggers that are due.

Throughout, `whole` says whether the engine counts in whole people.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._declaration import AbstractModel, triggers
from jaxepi._declaration.names import Names
from jaxepi._declaration.real_valued import real_valued
from jaxepi._declaration.reshaping import rearranged
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import (
    BAD_IMPULSE,
    ENDLESS,
    Failure,
    check_conditions,
    check_state,
)
from jaxepi._numerics.elementary import floor
from jaxepi._random import Stream, round_together

_CASCADE = 8  # Rounds of firing at one time, beyond one for each condition, that count as endless.


def rounded(model: AbstractModel, stream: Stream, amounts: State) -> State:
    """The same amounts, with those of compartments of people rounded at random to whole ones."""
    counted = set(model.compartments).difference(real_valued(model))
    own = {n: list(model.layout.dimensions(n)) for n in amounts if n in counted}
    shared = [axis for axis in model.axes if all(axis in each for each in own.values())]
    order = {name: [*shared, *(a for a in own[name] if a not in shared)] for name in own}
    turned = {name: rearranged(amounts[name], own[name], order[name]) for name in own}
    people = round_together(stream, turned, len(shared))
    return amounts | {name: rearranged(people[name], order[name], own[name]) for name in own}


def added(
    model: AbstractModel,
    t: Array,
    before: State,
    amounts: State,
    index: int,
    stream: Stream,
    whole: bool,
) -> tuple[State, Failure]:
    """The state plus the amounts of the impulse with this index, and whether they overdraw it."""
    # Checked before rounding, so that an overdraft is an error whichever way it would round.
    after = before | {name: before[name] + each for name, each in amounts.items()}
    slack = 16 * jnp.finfo(float).eps * model.pack(before)
    failure = check_state(model, t, after, BAD_IMPULSE, index=index, slack=slack)
    amounts = {name: jnp.where(after[name] < 0, -before[name], v) for name, v in amounts.items()}
    amounts = rounded(model, stream, amounts) if whole else amounts
    return after | {name: floor(before[name] + each) for name, each in amounts.items()}, failure


class _Cascade(NamedTuple):
    """A run between two rounds of firing at one time. `risen` has an array for each condition."""

    rounds: Array
    state: State
    risen: list[Array]
    failure: Failure

    @property
    def due(self) -> Array:
        return jnp.stack([each.any() for each in self.risen]) & self.failure.ok


def fire_due(
    model: AbstractModel,
    t: Array,
    state: State,
    failure: Failure,
    p: Names,
    stream: Stream,
    whole: bool,
) -> tuple[State, Failure]:
    """The run after the switches and triggers that have risen, and those that they set off."""
    if not (listed := triggers.conditions(model)):
        return state, failure

    def look(rounds: Array, state: State, failure: Failure) -> _Cascade:
        failure = failure.then(check_conditions(t, triggers.levels(model, t, state, p)))
        return _Cascade(rounds, *triggers.look(model, t, state, p), failure)

    def fire(cascade: _Cascade) -> _Cascade:
        state, failure = cascade.state, cascade.failure
        for each, risen in zip(listed, cascade.risen, strict=True):
            state, amounts = triggers.fire(model, each, t, state, p, risen)
            if amounts:
                own = stream.site("trigger").fold(cascade.rounds).site(each.impulse)
                state, overdrawn = added(model, t, state, amounts, each.impulse, own, whole)
                failure = failure.then(overdrawn)
        return look(cascade.rounds + 1, state, failure)

    last = jax.lax.while_loop(
        lambda cascade: cascade.due.any() & (cascade.rounds < len(listed) + _CASCADE),
        fire,
        look(jnp.zeros((), jnp.int32), state, failure),
    )
    endless = Failure.when(last.due.any(), ENDLESS, time=t, index=last.due.argmax())
    return last.state, last.failure.then(endless)
