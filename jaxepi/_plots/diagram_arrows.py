"""The arrows of a model's flow diagram."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._declaration import AbstractModel, Model, StepModel
from jaxepi._declaration.expectation import Expectation


class Arrow(NamedTuple):
    """From source to target, where None is outside. Moves between strata end where they begin."""

    source: str | None
    target: str | None
    name: str = ""
    infection: bool = False


def arrows(model: AbstractModel) -> list[Arrow]:
    """One for each declared flow, or for each move that a step is seen to make."""
    if isinstance(model, StepModel):
        return _observed(model.dated())
    assert isinstance(model, Model)
    found = []
    for flow in model.events.values():
        targets: list[Any] = [each for each in flow.gives if each != flow.source] or [*flow.gives]
        staged = flow.source in targets and model.flows[flow.flow].stages > 1  # and then they leave
        sources: list[Any] = [*flow.takes] or [None]
        ends = itertools.product(sources, [None] if staged else targets or [None])
        name = f"{flow.flow} (noisy)" if flow.noise else flow.flow
        found += [Arrow(source, target, name, flow.infection) for source, target in ends]
    return found


def _observed(model: StepModel) -> list[Arrow]:
    """A step is opaque, so put people in one place at a time and see where its mean sends them."""
    names, size = model.compartments, math.prod(model.shape)
    tried = np.unique(np.linspace(0, size - 1, 8).astype(int))
    people = 1000.0
    least = people * max(1e-10, 10 * float(jnp.finfo(float).eps))

    @jax.jit
    @jax.vmap
    def step(placed: Any) -> Any:
        p = model.at(0.0)
        # A trace of everybody keeps shares from being 0/0.
        state = model.initial_state(p) | model.unpack(placed.ravel() + 1e-30)
        after, counts = model.advance(0.0, state, p, Expectation())
        cases = jnp.array([counts[name].sum() for name in model.infections])
        return model.pack(after).reshape(len(names), size), cases

    # For each compartment: all of it, all of it among the infected, and each tried stratum alone.
    infected = np.outer(np.isin(names, model.infected), np.ones(size))
    own = np.eye(len(names))[:, None, :, None]
    strata = np.r_[np.ones((2, size)), np.arange(size) == tried[:, None]]
    trials = own * strata[:, None]
    trials[:, 1] = np.maximum(trials[:, 1], infected)
    placed = np.r_[[0 * infected, infected], trials.reshape(-1, *infected.shape)]
    after, cases = (np.asarray(each) for each in step(people * placed))
    gains = (after[2:] - after[0]).reshape(trials.shape)
    extra = (cases[2:] - cases[1]).reshape(*trials.shape[:2], -1)[:, 1]

    found = [
        Arrow(None, name) for name, row in zip(names, after[0], strict=True) if row.sum() > least
    ]
    for i, source in enumerate(names):
        totals = gains[i, 0].mean(1)
        found += [Arrow(source, names[j]) for j in np.flatnonzero(totals > least) if j != i]
        if people - totals.sum() > least:
            found.append(Arrow(source, None))
        if (np.where(strata[2:], 0, gains[i, 2:, i]) > least).any():
            found.append(Arrow(source, source, "between strata"))
    for k, (name, target) in enumerate(model.infections.items()):
        sources: list[Any] = [names[i] for i in np.flatnonzero(extra[:, k] > 1e-20)] or [None]
        found += [Arrow(source, target, name, True) for source in sources]
    return found
