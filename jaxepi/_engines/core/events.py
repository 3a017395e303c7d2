"""The events of a flow model: whether their rates are sound, and choosing and firing one."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi._declaration import AbstractModel, Migration, Model
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import BAD_STATE, DRAINED, Failure, check_rates, check_state

_ROW = 16  # Running sums cost the square of their length, so longer arrays are searched by rows.


def count(model: AbstractModel) -> int:
    """About how many numbers one run touches in a step: its events and its states."""
    return model.size + sum(math.prod(shape) for shape in model.flow_shapes().values())


def needs(model: Model) -> Iterator[tuple[str, str, int]]:
    """Each flow without a hazard that takes people: its name, from where, and how many at once."""
    for name, flow in model.flows.items():
        if flow.source is None:
            yield from ((name, taken, -size) for taken, size in flow.jumps.items() if size < 0)


def unsound(model: Model, state: State, intensities: State) -> Array:
    """Whether `diagnose` would find a failure, at less cost."""
    flags = [~((each >= 0) & (each < jnp.inf)).all() for each in intensities.values()]
    flags += [((intensities[n] > 0) & (state[c] < size)).any() for n, c, size in needs(model)]
    if jnp.result_type(float) == np.float32:
        flags += [(each >= 2**24).any() for each in state.values()]
    return functools.reduce(jnp.logical_or, flags, jnp.asarray(False))


def at_rest(model: Model, state: State, intensities: State, moving: bool) -> Array:
    """Whether nothing can happen before the next stop. `moving` intensities may leave 0 unaided."""
    flags = []
    for name, flow in model.flows.items():
        if not moving:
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
        index=list(model.flows).index(name),
        compartment=model.compartments.index(compartment),
        place=jnp.argmax(short),
    )


def loads(model: Model, rates: Mapping[str, Array]) -> list[Array]:
    """Each flow's rate in each stratum, whatever the destination."""
    return [
        rates[n].sum(-1) if isinstance(f, Migration) else rates[n] for n, f in model.flows.items()
    ]


def total(model: Model, rates: Mapping[str, Array]) -> Array:
    """The rate of events of any kind."""
    return functools.reduce(jnp.add, loads(model, rates)).sum()


class Event(NamedTuple):
    """A flow's position (negative for none), its stratum's flat index, and a migrant's goal."""

    flow: Array
    place: Array
    goal: Array


def choose(model: Model, rates: Mapping[str, Array], target: Array) -> Event:
    """The event at `target`, when all rates are laid end to end. One of rate 0 is never chosen."""
    by_flow = [each.ravel() for each in loads(model, rates)]
    place = flow = goal = jnp.zeros((), np.int32)
    if model.axes:
        place, target = _pick(functools.reduce(jnp.add, by_flow), target)
    before, beyond = jnp.zeros(()), target
    for index, each in enumerate(by_flow):
        rate = _entry(each, place) if model.axes else each[0]
        reached = (before <= target) & (rate > 0)
        flow, beyond = jnp.where(reached, index, flow), jnp.where(reached, target - before, beyond)
        before += rate
    for axis in dict.fromkeys(f.axis for f in model.flows.values() if isinstance(f, Migration)):
        row, moving = jnp.zeros(len(model.axes[axis])), jnp.asarray(False)
        for index, (name, kind) in enumerate(model.flows.items()):
            if isinstance(kind, Migration) and kind.axis == axis:
                row = jnp.where(
                    flow == index, _entry(rates[name].reshape(-1, len(row)), place), row
                )
                moving |= flow == index
        goal = jnp.where(moving, _pick(row, beyond)[0], goal)
    return Event(flow, place, goal)


def fire(model: Model, event: Event, state: State, counts: State) -> tuple[State, State]:
    """The state and the counts after an event."""
    places = lax.iota(np.int32, math.prod(model.shape)).reshape(model.shape)
    here = places == event.place if model.axes else True
    state, counts = dict(state), dict(counts)
    for index, (name, flow) in enumerate(model.flows.items()):
        happens = here & (event.flow == index)
        for compartment, size in flow.jumps.items():
            state[compartment] += jnp.where(happens, float(size), 0.0)
        if isinstance(flow, Migration):
            position = flow.position(model.axes)
            length, stride = model.shape[position], math.prod(model.shape[position + 1 :])
            origin = lax.rem(lax.div(event.place, np.int32(stride)), np.int32(length))
            there = (places == event.place + (event.goal - origin) * stride) & (event.flow == index)
            state[flow.source] += jnp.where(there, 1.0, 0.0) - jnp.where(happens, 1.0, 0.0)
            happens = happens[..., None] & (lax.iota(np.int32, length) == event.goal)
        if name in counts:
            counts[name] += jnp.where(happens, 1.0, 0.0)
    return state, counts


def _entry(array: Array, index: Array) -> Array:
    if array.ndim == 1 and len(array) <= _ROW:  # Unlike a look-up, this vectorises over runs.
        return jnp.where(lax.iota(np.int32, len(array)) == index, array, 0).sum()
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _pick(weights: Float[Array, " entry"], target: Array) -> tuple[Array, Array]:
    """The entry in which `target` falls, and how far into it."""
    if len(weights) <= _ROW:
        return _pick_directly(weights, target)
    width = math.isqrt(len(weights) - 1) + 1
    rows = jnp.pad(weights, (0, -len(weights) % width)).reshape(-1, width)
    row, target = _pick_directly(rows.sum(-1), target)
    column, target = _pick_directly(_entry(rows, row), target)
    return row * width + column, target


def _pick_directly(weights: Float[Array, " entry"], target: Array) -> tuple[Array, Array]:
    entries = lax.iota(np.int32, len(weights))
    before = weights @ (entries[:, None] < entries).astype(weights.dtype)
    index = jnp.where((before <= target) & (weights > 0), entries, 0).max()
    return index, jnp.maximum(target - _entry(before, index), 0)
