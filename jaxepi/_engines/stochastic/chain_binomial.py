"""Fixed steps in which each person leaves by one of competing hazards, or stays."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.checks import positive
from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel, Model, StepModel
from jaxepi._declaration.real_valued import warn_of_rounding
from jaxepi._declaration.system import State
from jaxepi._engines.core import events, time_grid
from jaxepi._engines.core.method import require_flows
from jaxepi._engines.core.timeline import Interval
from jaxepi._engines.stochastic import fixed_steps, step_sampling
from jaxepi._engines.stochastic.stepper import Path, Stepper, check_flows
from jaxepi._numerics.vectors import joined
from jaxepi._random import Stream, multinomial


class ChainBinomial(Stepper):
    """Take fixed steps, in each of which a person moves at most once; or sample a `StepModel`.

    A person under hazards that sum to H leaves with chance `1 - exp(-H dt)`, by a flow chosen in
    proportion to its hazard. Inflows and reactions have no hazard, and leap as in `TauLeap`. The
    error is of first order in `dt`. Saved times, impulses and break points cut the step short.

    Args:
        dt: The length of a step. Leave it out for a `StepModel`, which has its own.

    Example:
        >>> out = je.simulate(je.models.sir(), range(15), je.ChainBinomial(0.05), runs=1000, seed=1)
    """

    differentiable: ClassVar[bool] = False
    dt: float | None = eqx.field(static=True)

    def __init__(self, dt: float | None = None) -> None:
        self.dt = None if dt is None else positive(dt, "dt")

    def check(self, model: AbstractModel, times: np.ndarray | None) -> None:
        if isinstance(model, StepModel):
            if self.dt is not None:
                raise InputError(
                    f"A StepModel has its own step, {model.dt:g}: use ChainBinomial() without dt."
                )
            time_grid.check_span(times, model.dt)
            if times is not None:
                warn_of_rounding(model, times[0])
        elif self.dt is None:
            raise InputError("A Model declared by flows needs a step, as in ChainBinomial(dt=0.1).")
        else:
            check_flows(self, model)
            time_grid.check_span(times, self.dt)

    def block(self, model: AbstractModel) -> int:
        if isinstance(model, StepModel):
            return step_sampling.block(model)
        return fixed_steps.block(model)

    def advance(
        self, model: AbstractModel, start: Array, path: Path, interval: Interval, stream: Stream
    ) -> Path:
        if isinstance(model, StepModel):
            return step_sampling.advance(model, start, path, interval, stream)
        assert self.dt is not None
        model, grid = require_flows(self, model), fixed_steps.Grid.over(start, self.dt, interval)
        return fixed_steps.leap(
            _draw, model, grid, path, stream, overdraws=any(events.needs(model))
        )


def _draw(model: Model, state: State, intensities: State, length: Array, stream: Stream) -> State:
    exposures = {name: length * each for name, each in intensities.items()}
    exits: dict[str | None, list[str]] = {}
    for name, flow in model.events.items():
        exits.setdefault(flow.source, []).append(name)
    unhazarded = {name: exposures[name] for name in exits.pop(None, [])}
    counts = fixed_steps.poisson_counts(unhazarded, stream.site("totals"))
    # Compartments are drawn together, but those that migrate have far more exits than the rest.
    migrants = {flow.source for flow in model.events.values() if flow.destination}
    for number, block in enumerate(model.layout.blocks()):
        for moving in (False, True):
            group = {c: own for c, own in exits.items() if c in block and (c in migrants) == moving}
            site = stream.site(f"{moving} {number}" if number else str(moving))
            counts |= _compete(group, state, exposures, site) if group else {}
    return counts


def _compete(exits: dict[str, list[str]], state: State, exposures: State, stream: Stream) -> State:
    """One multinomial draw, with a row for each compartment and stratum."""
    held = [state[name] for name in exits]
    people = jnp.stack(held) if held[0].ndim else joined(held)
    shape = people.shape[1:]
    columns = {n: exposures[n].reshape(*shape, -1) for names in exits.values() for n in names}
    sizes = [[columns[name].shape[-1] for name in names] for names in exits.values()]
    width = max(map(sum, sizes))
    rows = []
    for names, own in zip(exits.values(), sizes, strict=True):
        total = sum(columns[name].sum(-1, keepdims=True) for name in names)
        scale = -jnp.expm1(-total) / jnp.where(total > 0, total, 1)
        chances = [columns[name] * scale for name in names]
        rows.append(jnp.concatenate([*chances, jnp.zeros((*shape, width - sum(own)))], -1))
    drawn = multinomial(stream, people, jnp.minimum(jnp.stack(rows), 1))
    counts: State = {}
    for names, own, row in zip(exits.values(), sizes, jnp.unstack(drawn), strict=True):
        parts = jax.lax.split(row, [*own, width - sum(own)], row.ndim - 1)
        counts |= {
            n: part.reshape(exposures[n].shape) for n, part in zip(names, parts, strict=False)
        }
    return counts
