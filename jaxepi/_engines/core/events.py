"""The events of a flow model: whether their rates are valid, and choosing and firing one."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi._declaration import AbstractModel, Model, triggers
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import BAD_STATE, DRAINED, Failure, check_rates, check_state
from jaxepi._numerics.while_loop import take

_ROW = 16  # A search of so many entries is written out. Longer arrays are searched by rows.


def count(model: AbstractModel) -> int:
    """About how many numbers one run touches in a step: its events and its states."""
    shapes = [a.shape for a in model.events.values()] if isinstance(model, Model) else None
    return model.size + sum(map(math.prod, shapes or model.flow_shapes().values()))


def needs(model: Model) -> Iterator[tuple[str, str, int]]:
    """Each flow without a hazard that takes people: its name, from where, and how many at once."""
    for name, flow in model.events.items():
        if flow.source is None:
            yield from ((name, taken, size) for taken, size in flow.takes.items())


def is_invalid(model: Model, state: State, intensities: State) -> Array:
    """Whether `diagnose` would find a failure, at less cost."""
    flags = []
    for name, flow in model.events.items():
        # One axis at a time, the reductions are short enough to be written out.
        least = intensities[name].min(-1) if flow.destination else intensities[name]
        flags.append(~((least >= 0) & (flow.by_origin(intensities[name]) < jnp.inf)).all())
    flags += [((intensities[n] > 0) & (state[c] < size)).any() for n, c, size in needs(model)]
    if jnp.result_type(float) == np.float32:
        flags += [(each >= 2**24).any() for each in state.values()]
    return functools.reduce(jnp.logical_or, flags, jnp.asarray(False))


def is_absorbed(model: Model, state: State, intensities: State, time_dependent: bool) -> Array:
    """Whether nothing can happen before the next stop. A time-dependent rate may rise from 0."""
    flags = [jnp.asarray(not triggers.conditions(model))]
    for name, flow in model.events.items():
        if not time_dependent:
            flags.append((flow.rate(intensities[name], state) == 0).all())
        else:
            flags.append(jnp.asarray(flow.source is not None and (state[flow.source] == 0).all()))
    return functools.reduce(jnp.logical_and, flags)


def diagnose(model: Model, t: ArrayLike, state: State, intensities: State) -> Failure:
    """A rate that is NaN, infinite or negative, or else one that takes people who are not there."""
    failure = check_state(model, t, state, BAD_STATE).then(check_rates(model, t, intensities))
    for name, compartment, size in needs(model):
        short = (intensities[name] > 0) & (state[compartment] < size)
        failure = failure.then(drained(model, t, name, compartment, short))
    return failure


def drained(model: Model, t: ArrayLike, name: str, compartment: str, short: Array) -> Failure:
    """The failure of a flow that goes on taking from a compartment, in the strata marked short."""
    return Failure.when(
        short.any(),
        DRAINED,
        time=t,
        index=list(model.events).index(name),
        compartment=model.compartments.index(compartment),
        place=jnp.argmax(short),
    )


def leaving(model: Model, intensities: State, state: State) -> State:
    """Each flow's rate at each origin. Hazards are summed first, once if flows share them."""
    found = {name: flow.by_origin(intensities[name]) for name, flow in model.events.items()}
    for name, flow in model.events.items():
        if flow.source is not None:
            found[name] *= state[flow.source]
    return found


def _by_block(model: Model, rates: Mapping[str, Array]) -> list[dict[int, Array]]:
    """The rates at the origins, by the flow's position, in groups of one shape."""
    blocks: dict[tuple[int, ...], dict[int, Array]] = {}
    for index, name in enumerate(model.events):
        leaving = rates[name]
        blocks.setdefault(leaving.shape, {})[index] = leaving
    return list(blocks.values())


def total(model: Model, rates: Mapping[str, Array]) -> Array:
    """The rate of events of any kind."""
    sums = [functools.reduce(jnp.add, each.values()).sum() for each in _by_block(model, rates)]
    return functools.reduce(jnp.add, sums)


class Event(NamedTuple):
    """A flow's position (negative for none), and the flat indices of origin and destination."""

    flow: Array
    place: Array
    goal: Array


def choose(model: Model, rates: State, intensities: State, target: Array) -> Event:
    """The event at `target`, when all rates are laid end to end. One of rate 0 is never chosen.

    The order is by origin, then by flow, then by destination. `rates` are those of `leaving`.
    """
    blocks = [{i: each.ravel() for i, each in own.items()} for own in _by_block(model, rates)]
    sums = [functools.reduce(jnp.add, block.values()) for block in blocks]
    overall, target, _ = _pick(jnp.concatenate(sums), target)
    place, first, there = overall, 0, {}
    for block, size in zip(blocks, map(len, sums), strict=True):
        own, inside = overall - first, (first <= overall) & (overall < first + size)
        for index, each in block.items():
            rate = _entry(each, own) if size > 1 else each[0]
            there[index] = jnp.where(inside, rate, 0) if len(blocks) > 1 else rate
        place, first = jnp.where(inside, own, place) if first else place, first + size
    flow, beyond, rate = _search(there, target)
    goal = jnp.zeros((), np.int32)
    for index, (name, kind) in enumerate(model.events.items()):
        if kind.destination:
            row = _entry(intensities[name].reshape(-1, kind.destinations), place)
            goal = jnp.where(flow == index, _pick(row, beyond / rate * row.sum())[0], goal)
    return Event(flow, place, goal)


def fire(model: Model, event: Event, state: State, counts: State) -> tuple[State, State]:
    """The state and the counts after an event."""
    state, counts = dict(state), dict(counts)
    for index, flow in enumerate(model.events.values()):
        which = event.place, event.goal, event.flow == index
        for compartment, amount in flow.fire(*which).items():
            state[compartment] += amount
        if flow.flow in counts:
            counts[flow.flow] += flow.recorded(flow.one(*which))
    return state, counts


def _entry(array: Array, index: Array) -> Array:
    if max(array.shape) <= _ROW:  # Unlike a look-up, this vectorises over runs.
        return jnp.where(lax.broadcasted_iota(np.int32, array.shape, 0) == index, array, 0).sum(0)
    return take(array, index)


def _pick(weights: Float[Array, " entry"], target: Array) -> tuple[Array, Array, Array]:
    """The entry in which `target` falls, how far into it, and its weight."""
    if len(weights) <= _ROW:
        return _search(dict(enumerate(weights)), target)
    width = min(math.isqrt(len(weights) - 1) + 1, _ROW)
    rows = jnp.pad(weights, (0, -len(weights) % width)).reshape(-1, width)
    row, target, _ = _pick(rows.sum(-1), target)
    column, target, weight = _pick(take(rows, row), target)
    return row * width + column, target, weight


def _search(weights: Mapping[int, Array], target: Array) -> tuple[Array, Array, Array]:
    """The same for single weights under their indices, by a running sum that is written out."""
    (first, weight), *others = weights.items()
    found, before = (jnp.asarray(first, np.int32), target, weight), weight
    for index, weight in others:
        reached = (before <= target) & (weight > 0)
        found = jax.tree.map(
            functools.partial(jnp.where, reached), (index, target - before, weight), found
        )
        before += weight
    return found
