"""Paths given all the data, from a particle filter: the ancestors of one last particle.

A particle's moves depend on the filter's key and on the particle's place alone. So those places
are all that need be kept, and running them again gives the same path at any times.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from jaxepi import _random
from jaxepi._declaration import AbstractModel, Model
from jaxepi._declaration.system import State
from jaxepi._engines.core.time_grid import steps_by
from jaxepi._engines.core.timeline import Interval, walk
from jaxepi._engines.stochastic.gillespie import Gillespie
from jaxepi._engines.stochastic.stepper import Path, Stepper
from jaxepi._numerics.types import PyTree
from jaxepi._random import Stream


class Lineage(NamedTuple):
    """One path through a filter.

    Attributes:
        key: The data of the filter's key.
        particle: For each time of the filter's grid, the particle that the path arrived in.
    """

    key: UInt32[Array, " word"]
    particle: Int[Array, " time"]


def trace_back(ancestors: Int[Array, "time particle"], last: Array) -> Int[Array, " time"]:
    """The particles that led to the one in place `last` after the final resampling."""
    last = last.astype(ancestors.dtype)
    return jax.lax.scan(lambda place, row: (row[place],) * 2, last, ancestors, reverse=True)[1]


class Position(NamedTuple):
    """Where a replay stands.

    Attributes:
        time: The latest time at which the run could be stopped without changing its path.
        path: The run at that time.
        shown: The run at the latest stop, which may be later.
        jumped: The filter's number for the latest impulse.
    """

    time: Array
    path: Path
    shown: Path
    jumped: Array


class Replay:
    """Runs a model on the random numbers that a lineage had in the filter of the fitted model."""

    def __init__(
        self, engine: Stepper, fitted: AbstractModel, grid: Array, lineage: Lineage
    ) -> None:
        self.engine, self.grid, self.lineage = engine, grid, lineage
        self.breaks, self.impulses = _breaks(fitted), fitted.impulse_times()
        # The filter's stops, whose places in this order numbered its intervals.
        self.stops = jnp.sort(jnp.concatenate([self.breaks, *self.impulses, grid]))

    def _stream(self, row: ArrayLike) -> Stream:
        row = jnp.minimum(row, len(self.grid) - 1)
        return _random.stream(self.lineage.key, self.lineage.particle[row])

    def begin(self, model: AbstractModel, record: tuple[str, ...]) -> Position:
        """The position at the start."""
        path = self.engine.begin(model, self.grid[0], record, self._stream(0))
        return Position(self.grid[0], path, path, jnp.array(-1))

    def run(
        self,
        model: AbstractModel,
        position: Position,
        times: Float[Array, " time"],
        record: tuple[str, ...],
        before: ArrayLike = np.inf,
    ) -> tuple[State, Position]:
        """Go on from `times[0]`, with the impulses `before` a time. Flows are running totals."""
        own = jnp.concatenate([_breaks(model), *model.impulse_times(), self.stops])
        # The path changes particles at the filter's stops, whether or not they are wanted.
        every = jnp.sort(jnp.concatenate([times, jnp.clip(self.stops, times[0], times[-1])]))

        def advance(position: Position, interval: Interval) -> Position:
            since, path, end = position.time, position.path, interval.end
            number = jnp.searchsorted(self.stops, since, "right")
            stream = self._stream(jnp.searchsorted(self.grid, since, "right")).fold(number)
            fresh = (self.stops == since).any()
            memory = _choose(fresh, self.engine.memory(), path.memory)
            path = Path(path.state, path.counts, path.failure, memory)
            interval = dataclasses.replace(interval, start=since, number=number)
            horizon = jnp.maximum(jnp.where(own > since, own, self.grid[-1]).min(), end)
            time, path, shown = self._cross(model, path, interval, horizon, stream)
            settled = (end == horizon) | (end == times[-1])
            time, path = _choose(settled, (end, shown), (time, path))
            return Position(time, path, shown, position.jumped)

        def jump(position: Position, index: int, interval: Interval) -> Position:
            t, earlier = interval.end, jnp.concatenate([self.breaks, *self.impulses[:index]])
            number = jnp.maximum((self.stops < t).sum() + (earlier == t).sum(), position.jumped + 1)
            stream = self._stream(jnp.searchsorted(self.grid, t)).fold(number)
            interval = dataclasses.replace(interval, number=number)
            path = self.engine.jump(model, position.shown, index, interval, stream)
            return _choose(t < before, Position(t, path, path, number), position)

        def save(position: Position, _: Array, interval: Interval) -> tuple[Position, State]:
            values = position.shown.read(model, record, interval)
            ok = position.shown.failure.ok
            return position, jax.tree.map(lambda each: jnp.where(ok, each, jnp.nan), values)

        position, values = walk(model, every, position, advance, jump, save)
        return jax.tree.map(lambda each: each[jnp.searchsorted(every, times)], values), position

    def _cross(
        self, model: AbstractModel, path: Path, interval: Interval, horizon: Array, stream: Stream
    ) -> tuple[Array, Path, Path]:
        """The time and the run to go on from, and the run at the end of the interval."""
        engine, start = self.engine, self.grid[0]

        def move(path: Path, span: tuple[Array, Array]) -> Path:
            part = dataclasses.replace(interval, start=span[0], end=span[1])
            return engine.advance(model, start, path, part, stream)

        whole = (interval.start, interval.end)
        if dt := getattr(engine, "dt", None):
            # A stop would cut a step short, so a copy takes the part of a step.
            steps = steps_by(start, interval.end, dt)
            aligned = steps == -steps_by(-start, -interval.end, dt)
            edge = jnp.where(aligned, interval.end, jnp.clip(start + dt * steps, *whole))
            spans = jnp.stack([whole[0], edge]), jnp.stack([edge, whole[1]])
            shown, both = jax.lax.scan(lambda path, span: (move(path, span),) * 2, path, spans)
            return edge, jax.tree.map(lambda leaf: leaf[0], both), shown
        if isinstance(engine, Gillespie) and isinstance(model, Model):
            return engine.part_way(model, path, interval, horizon, stream)
        shown = move(path, whole)
        return interval.end, shown, shown


def _breaks(model: AbstractModel) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(each.times for each in model.schedules().values())])


def _choose(condition: Array, yes: PyTree, no: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
