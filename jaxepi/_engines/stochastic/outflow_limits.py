"""Cutting back a step's events when together they would take more people than there are.

All flows out of a compartment are cut in the same proportion, so their order does not matter.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._declaration import Model
from jaxepi._declaration.system import State
from jaxepi._numerics.elementary import floor
from jaxepi._random import Stream, uniform


def taken(model: Model, counts: State) -> State:
    """How many people these counts of events take from each compartment."""
    found = model.layout.zeros()
    for name, flow in model.events.items():
        for compartment, size in flow.takes.items():
            found[compartment] += size * flow.by_origin(counts[name])
    return found


def short(model: Model, state: State, counts: State) -> Array:
    """Whether any compartment has too few people."""
    flags = ((each > state[name]).any() for name, each in taken(model, counts).items())
    return functools.reduce(jnp.logical_or, flags)


def whole(model: Model, state: State, counts: State, stream: Stream) -> State:
    """Whole counts that fit. A compartment's people are shared out by systematic sampling."""
    kept = dict(counts)
    offsets = model.unpack(uniform(stream.site("rationing"), (model.size,)))
    for compartment, wanted in taken(model, counts).items():
        people, offset, claimed = state[compartment], offsets[compartment], jnp.zeros_like(wanted)

        def served(claimed: Array, of: tuple[Array, ...] = (people, wanted, offset)) -> Array:
            people, wanted, offset = (e[..., None] if e.ndim < claimed.ndim else e for e in of)
            part = jnp.minimum(jnp.floor(claimed * (people / wanted) + offset), people)
            return jnp.where(wanted > people, jnp.where(claimed < wanted, part, people), claimed)

        for name, flow in model.events.items():
            if compartment not in flow.takes:
                continue
            count, size = counts[name], flow.takes[compartment]
            if flow.destination:
                ends = claimed[..., None] + jnp.cumsum(count, -1)
                claimed += count.sum(-1)
            else:
                ends = claimed = claimed + size * count
            allowed = served(ends) - served(ends - size * count)
            kept[name] = jnp.minimum(kept[name], jnp.floor(allowed / size))
    return kept


def fractional(model: Model, state: State, counts: State) -> tuple[State, State]:
    """The next state, and counts that fit. A count may be negative: its event then runs backwards.

    A compartment that is drained is left at exactly 0, as the square root in a diffusion's noise
    would soon revive a remainder of rounding.
    """
    wanted = _signed(model, counts)
    shares = {}
    for name, people in state.items():
        lacking = wanted[name] > people
        shares[name] = jnp.where(lacking, people / jnp.where(lacking, wanted[name], 1), 1)
    kept = {}
    for name, flow in model.events.items():
        forward = [flow.at_origin(shares[each]) for each in flow.takes]
        backward = [flow.at_destination(shares[each], each, outside=1) for each in flow.gives]
        ahead, back = (functools.reduce(_lesser, e, jnp.ones(())) for e in (forward, backward))
        kept[name] = counts[name] * jnp.where(counts[name] >= 0, ahead, back)
    following, lost = {}, _signed(model, kept)
    gained = _signed(model, kept, sign=-1)
    for name, people in state.items():
        drained = (shares[name] < 1) & (people - lost[name] <= 16 * jnp.finfo(float).eps * people)
        following[name] = floor(jnp.where(drained, 0, people - lost[name]) + gained[name])
    return following, kept


def _lesser(a: Array, b: Array) -> Array:
    # Unlike `minimum`, a tie keeps a whole derivative.
    return jnp.where(b < a, b, a)


def _signed(model: Model, counts: State, sign: int = 1) -> State:
    """What events, some of them backwards, take from each compartment; or give, with sign -1."""
    found = model.layout.zeros()
    for name, flow in model.events.items():
        forward = floor(counts[name])
        along, against = (forward, forward - counts[name])[::sign]
        for compartment, size in flow.takes.items():
            found[compartment] += size * flow.by_origin(along)
        for compartment, size in flow.gives.items():
            found[compartment] += size * flow.by_destination(against, compartment)
    return found
