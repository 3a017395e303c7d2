"""Paths given all the data, under the linear noise approximation.

Durbin and Koopman, "A simple and efficient simulation smoother for state space time series
analysis". It inverts no covariance, which conserved totals make singular.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxepi._calibration.likelihoods.linear_observations import (
    Linearised,
    LinearSeries,
    Update,
)
from jaxepi._calibration.likelihoods.state_space import StateSpace
from jaxepi._calibration.observation.correlation import Ahead
from jaxepi._calibration.observation.data import Data
from jaxepi._declaration import Model
from jaxepi._engines.core.failure import Failure
from jaxepi._engines.core.method import observe, zero_counts
from jaxepi._engines.core.timeline import Interval, walk
from jaxepi._engines.deterministic.linear_noise import LinearNoise
from jaxepi._engines.deterministic.ode_driver import ODEDriver
from jaxepi._engines.deterministic.transition import Transition, not_negative, square_root
from jaxepi._numerics.types import PyTree, Times


class Smoothed(NamedTuple):
    """One path given the data, with a row for each stop.

    Attributes:
        path: The filter's state. It may be a little below 0 where counts are small.
        noise: The covariance added on the way to the stop's time.
        shocks: The standardised process noise that gives this path.
        about: The state about which the filter went on from the stop.
        ahead: An independent draw of the state, given only the data of earlier times.
        seen: For each series, its linearised observations and their log-densities, by observation.
    """

    path: Float[Array, "stop z"]
    noise: Float[Array, "stop z z"]
    shocks: Float[Array, "stop z"]
    about: Float[Array, "stop z"]
    ahead: Float[Array, "stop z"]
    seen: tuple[tuple[Linearised, Array], ...]
    failure: Failure


class Smoother:
    """The simulation smoother.

    Its state is the model's, the entries of the series, and a running total of some flows.
    """

    def __init__(
        self, engine: LinearNoise, model: Model, data: Data, times: Times = (), record: tuple = ()
    ) -> None:
        self.engine, self.model, self.record = engine, model, record
        totals, self.unravel = ravel_pytree(zero_counts(model, self.record))
        self.space = space = StateSpace(model, data, times, totals.size)
        self.listed, self.stops, self.size = space.series, space.stops, space.size
        engine.require_room(self.size, 3 * len(self.stops.times))

    def _count(self, stop: Array, rates: Mapping[str, Array]) -> Array:
        totals = ravel_pytree({name: rates[name] for name in self.record if name in rates})[0]
        return jnp.concatenate([self.space.count(stop, rates), totals])

    def _walk(self, model: Model, carry: PyTree, visit: Callable) -> tuple[PyTree, Failure]:
        """`visit(carry, stop, mean, noise, matrix)` gives a carry, a state to go on from, a row."""
        times, moved = self.stops.times, self.stops.moved
        driver = ODEDriver(model, self.engine.ode.integrator(model, times))

        def moves(stop: Array) -> Transition:
            return Transition(driver, partial(self._count, stop), slopes=True)

        def advance(carried: PyTree, interval: Interval) -> PyTree:
            solver, stop, *others = carried
            live = interval.live & moved[jnp.minimum(stop, len(times) - 1)]
            interval = dataclasses.replace(interval, live=live)
            return moves(stop).advance(solver, interval), stop, *others

        def jump(carried: PyTree, index: int, interval: Interval) -> PyTree:
            return moves(carried[1]).jump(carried[0], index, interval), *carried[1:]

        def save(carried: PyTree, stop: Array, interval: Interval) -> PyTree:
            solver, _, signed, carry = carried
            mean, noise, matrix = moves(stop).read(solver)
            reached = self.space.arrive(stop, self.space.joined(mean, signed), noise, matrix)
            carry, about, found = visit(carry, stop, *solver.blank(reached))
            about, signed = self.space.split(about)
            return (moves(stop).restart(solver, about), stop + 1, signed, carry), found

        first = jnp.zeros((), int)
        solver = moves(first).start(times, self.size - model.size)
        start = (solver, first, jnp.zeros(self.space.signed.sum()), carry)
        end, found = walk(model, times, start, advance, jump, save)
        return found, driver.failure(end[0])

    def sample(
        self, key: PRNGKeyArray, scale: ArrayLike, given: Sequence[Linearised] | None = None
    ) -> Smoothed:
        """A path; or with a `scale` of 0, their mean. `given` stands in for the series' data."""
        stops, size, floor = self.stops, self.size, self.space.floor
        widths = [g.series.values[0].size for g in self.listed]
        widths = widths if given is None else [each.value.shape[1] for each in given]
        width, process_key, error_key = max(widths), *jax.random.split(key)
        # Two draws are carried: the one that is smoothed, and the one that is only filtered.
        scales = jnp.array([scale, 1.0])[:, None]
        shocks = scales * jax.random.normal(process_key, (len(stops.times), 2, size))
        errors = scales * jax.random.normal(error_key, (len(stops.times), 2, width))

        def blank(each: LinearSeries, entries: int) -> PyTree:
            slope = jnp.zeros((entries, math.prod(each.shape)))
            zeros = jnp.zeros(entries)
            return Linearised(zeros, slope, zeros), jnp.zeros(each.series.values.shape[1:])

        blanks = tuple(map(blank, self.listed, widths)) if given is None else ()
        zeros, rows = jnp.zeros(width), jnp.zeros((width, size))
        idle = Update(zeros > 0, rows, rows, zeros, zeros + 1), zeros

        def observing(each: LinearSeries) -> Callable[..., PyTree]:
            def branch(stop: Array, mean: Array, covariance: Array) -> PyTree:
                number, t = stops.number[stop], stops.times[stop]
                value, placed = each.value(number, t, mean), list(blanks)
                if given is None:
                    seen = each.linearise(number, value)
                else:
                    seen = jax.tree.map(lambda leaf: leaf[number], given[each.index])
                mean, covariance, update = each.update(number, t, seen, mean, covariance)
                if given is None:
                    placed[each.index] = seen, each.log_density(number, value, update)
                sd = jnp.sqrt(jnp.where(update.used, each.error_variance(seen), 0.0))
                padded = jax.tree.map(lambda a, b: a.at[: len(b)].set(b), idle, (update, sd))
                return mean, covariance, padded, tuple(placed)

            return branch

        branches = [*map(observing, self.listed), lambda _, *moments: (*moments, idle, blanks)]

        def forward(carry: PyTree, stop: Array, mean: Array, noise: Array, matrix: Array) -> PyTree:
            offsets, covariance, ahead, added = carry
            factor, prior = square_root(noise), floor(mean)
            offsets = offsets @ matrix.T + shocks[stop] @ factor.T + (mean - prior)
            covariance, drawn = matrix @ covariance @ matrix.T + noise, prior + offsets
            ahead, added = jax.tree.map(
                lambda new, old: jnp.where(stops.moved[stop], new, old),
                (drawn[1], noise),
                (ahead, added),
            )
            mean, after, (update, sd), seen = jax.lax.switch(
                stops.kind[stop], branches, stop, prior, covariance
            )

            def correct(offsets: Array, entry: PyTree) -> tuple[Array, Array]:
                update, error = entry
                residual = update.used * (offsets @ update.slope + error)
                return offsets - residual[:, None] * update.gain, update.innovation - residual[0]

            offsets, innovations = jax.lax.scan(correct, offsets, (update, (sd * errors[stop]).T))
            kept = self.space.kept(stop)
            about, offsets = kept * floor(mean), kept * (offsets + mean - floor(mean))
            back = (
                drawn[0],
                covariance,
                matrix,
                factor,
                kept,
                update._replace(innovation=innovations),
            )
            carry = (offsets, kept * after * kept[:, None], ahead, added)
            return carry, about, (back, added, about, ahead, seen)

        def backward(adjoint: Array, saved: PyTree) -> tuple[Array, tuple[Array, Array]]:
            drawn, covariance, matrix, factor, kept, update = saved

            def undo(adjoint: Array, entry: Update) -> tuple[Array, None]:
                weight = entry.innovation / entry.variance - entry.gain @ adjoint
                return adjoint + jnp.where(entry.used, entry.slope * weight, 0.0), None

            adjoint = jax.lax.scan(undo, kept * adjoint, update, reverse=True)[0]
            return adjoint @ matrix, (drawn + covariance @ adjoint, adjoint @ factor)

        square = jnp.zeros((size, size))
        start = (jnp.zeros((2, size)), square, jnp.zeros(size), square)
        (back, noise, about, ahead, seen), failure = self._walk(self.model, start, forward)
        # A run that fails after the last observation keeps its path until then.
        known = jax.tree.map(lambda a: jnp.nan_to_num(a) if a.dtype != bool else a, back[1:])
        path, corrections = jax.lax.scan(
            backward, jnp.zeros(size), (back[0], *known), reverse=True
        )[1]
        seen = tuple(
            jax.tree.map(lambda leaf, at=at: leaf[at], own)
            for own, at in zip(seen, stops.places, strict=False)
        )
        return Smoothed(path, noise, shocks[:, 0] + corrections, about, ahead, seen, failure)

    def counterfactual(self, found: Smoothed, scenario: Model, since: Array) -> Smoothed:
        """The path until `since`, and then the scenario's under the same standardised noise."""
        floor = self.space.floor

        def visit(carry: PyTree, stop: Array, mean: Array, noise: Array, matrix: Array) -> PyTree:
            offset, added = carry
            actual, kept = found.path[stop], self.space.kept(stop)
            z = mean + matrix @ offset + square_root(noise) @ found.shocks[stop]
            z = jnp.where(self.stops.times[stop] < since, actual, z)
            # Linearised as far from this path as the filter was from the actual one, or less where
            # there are fewer people. So a scenario that changes nothing gives the actual path.
            own, theirs = floor(kept * z), floor(kept * actual)
            share = jnp.where((own < theirs) & ~self.space.signed, own / theirs, 1.0)
            about = floor(own + share * (found.about[stop] - theirs))
            added = jnp.where(self.stops.moved[stop], noise, added)
            return (kept * z - about, added), about, (z, added)

        start = (jnp.zeros(self.size), jnp.zeros((self.size, self.size)))
        (path, noise), failure = self._walk(scenario, start, visit)
        return found._replace(path=path, noise=noise, failure=found.failure.then(failure))

    def _states(self, path: Array, noise: Array, at: Array) -> Array:
        return jax.vmap(lambda z, q: not_negative(z, q, self.model.size))(path[at], noise[at])

    def expected(self, path: Array, noise: Array) -> tuple[Array, ...]:
        """For each series, the model's value at each observation."""
        found = []
        for each, at in zip(self.listed, self.stops.places, strict=False):
            states = self.space.floor(self._states(path, noise, at))
            found.append(jax.vmap(each.value)(jnp.arange(len(at)), self.stops.times[at], states))
        return tuple(found)

    def ahead(self, found: Smoothed) -> tuple[Array | Ahead, ...]:
        """For each series, what a replicate needs that is drawn given the earlier data alone."""
        values: list[Array | Ahead] = list(self.expected(found.ahead, found.noise))
        for each, at in zip(self.listed, self.stops.places, strict=False):
            if each.correlated:
                errors = found.ahead[at, each.errors : each.end].reshape(each.series.values.shape)
                values[each.index] = Ahead(values[each.index], errors, jnp.zeros(()))  # type: ignore[arg-type]
        return tuple(values)

    def recorded(self, found: Smoothed, model: Model) -> tuple[dict[str, Array], dict[str, Array]]:
        """The values at the extra times, with flows as running totals; and the last state."""
        at, n, first = self.stops.places[-1], model.size, self.listed[-1].end

        def read(t: Array, z: Array) -> dict[str, Array]:
            state, totals = model.unpack(z[:n]), self.unravel(z[first:])
            return observe(model, self.record, t, state, totals, model.at(t))

        states = self._states(found.path, found.noise, at)
        return jax.vmap(read)(self.stops.times[at], states), model.unpack(states[-1, :n])
