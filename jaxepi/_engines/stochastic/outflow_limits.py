"""Cutting back a step's events when together they would take more people than there are.

All flows out of a compartment are cut in the same proportion, so their order does not matter.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._declaration import Migration, Model
from jaxepi._declaration.system import State
from jaxepi._numerics.singularities import floor
from jaxepi._random import Stream, uniform


def _claims(model: Model, compartment: str) -> dict[str, int]:
    """The flows that take from a compartment, and how many people each event takes."""
    sizes = {
        name: 1 if flow.source == compartment else -flow.jumps.get(compartment, 0)
        for name, flow in model.flows.items()
    }
    return {name: size for name, size in sizes.items() if size > 0}


def taken(model: Model, counts: State) -> State:
    """How many people these counts of events take from each compartment."""
    found = dict.fromkeys(model.compartments, jnp.zeros(model.shape))
    for compartment in model.compartments:
        for name, size in _claims(model, compartment).items():
            moves = isinstance(model.flows[name], Migration)
            found[compartment] += counts[name].sum(-1) if moves else size * counts[name]
    return found


def short(model: Model, state: State, counts: State) -> Array:
    """Whether any compartment has too few people."""
    flags = ((each > state[name]).any() for name, each in taken(model, counts).items())
    return functools.reduce(jnp.logical_or, flags)


def whole(model: Model, state: State, counts: State, stream: Stream) -> State:
    """Whole counts that fit. A compartment's people are shared out by systematic sampling."""
    kept = dict(counts)
    offsets = uniform(stream.site("rationing"), (len(model.compartments), *model.shape))
    for (compartment, wanted), offset in zip(taken(model, counts).items(), offsets, strict=True):
        people, claimed = state[compartment], jnp.zeros(model.shape)

        def served(claimed: Array, of: tuple[Array, ...] = (people, wanted, offset)) -> Array:
            people, wanted, offset = (e[..., None] if e.ndim < claimed.ndim else e for e in of)
            part = jnp.minimum(jnp.floor(claimed * (people / wanted) + offset), people)
            return jnp.where(wanted > people, jnp.where(claimed < wanted, part, people), claimed)

        for name, size in _claims(model, compartment).items():
            count = counts[name]
            if isinstance(model.flows[name], Migration):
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
    for name, flow in model.flows.items():
        if isinstance(flow, Migration):
            share, position = shares[flow.source], flow.position(model.axes)
            goals = jnp.expand_dims(jnp.moveaxis(share, position, -1), position)
            forward, backward = [share[..., None]], [goals]
        else:
            forward = [shares[n] for n, size in flow.jumps.items() if size < 0]
            backward = [shares[n] for n, size in flow.jumps.items() if size > 0]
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
    found = dict.fromkeys(model.compartments, jnp.zeros(model.shape))
    for name, flow in model.flows.items():
        forward = floor(counts[name])
        along, against = (forward, forward - counts[name])[::sign]
        for compartment, size in flow.jumps.items():
            found[compartment] += -size * along if size < 0 else size * against
        if isinstance(flow, Migration):
            position = flow.position(model.axes)
            found[flow.source] += along.sum(-1) + jnp.moveaxis(against.sum(position), -1, position)
    return found
