"""One step of the stochastic simulation algorithm (SSA), with constant or time-dependent rates.

An event comes when the total rate, integrated over time, uses up an exponential draw. What is left
of the draw is kept across stops, so with constant rates a path does not depend on the saved times.

A step fires the event that the one before it chose, and draws for the one after. What passes
through a loop's carry is computed once, where XLA would otherwise repeat it for every compartment.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi import _random
from jaxepi._declaration import Model
from jaxepi._declaration.system import State
from jaxepi._engines.core import events
from jaxepi._numerics.elementary import log
from jaxepi._numerics.intervals import Range, as_range, enclose

# In place of a flow's position, a run may have one of these. The last four are failures.
IDLE, FINISHED, INVALID, UNBOUNDED, STALLED, OVER_LIMIT = range(-1, -7, -1)

Intensities = Callable[[Array, State], State]


class Ahead(NamedTuple):
    """The SSA steps taken, and the draws for the next event.

    `exposure` is the cumulative hazard left until that event, or 0 if it is not drawn yet.
    """

    number: Array
    exposure: Array
    pick: Array

    def then(self, used: Array, spent: Array, stream: _random.Stream) -> "Ahead":
        """New draws if these were used, and otherwise less exposure."""
        number = self.number + used
        wait, pick = _uniforms(stream, number)
        left = jnp.maximum(self.exposure - spent, jnp.finfo(float).eps * self.exposure)
        return Ahead(number, jnp.where(used, -log(wait), left), pick)


def _uniforms(stream: _random.Stream, number: Array) -> list[Array]:
    """Two uniform draws, strictly between 0 and 1, for the step with this number.

    They are SplitMix64's (Steele, Lea and Flood, "Fast splittable pseudorandom number generators"),
    seeded by the run's stream, because the stream's own would take most of an event's time.
    """
    stream = stream.site("events").at(number)
    if jnp.result_type(float) == np.float32:  # There are no 64-bit integers then.
        return [_random.uniform(stream.site(index)) for index in range(2)]
    wide = np.uint64
    seed, found = stream.key0.astype(wide) << 32 | stream.key1.astype(wide), []
    for index in range(2):
        z = seed + (2 * number.astype(wide) + index) * wide(0x9E3779B97F4A7C15)
        z = (z ^ z >> 30) * wide(0xBF58476D1CE4E5B9)
        z = (z ^ z >> 27) * wide(0x94D049BB133111EB)
        one_to_two = jax.lax.bitcast_convert_type((z ^ z >> 31) >> 12 | wide(0x3FF << 52), float)
        found.append(one_to_two - (1 - 2.0**-53))
    return found


class SSAState(NamedTuple):
    """An exact run between two SSA steps.

    Attributes:
        event: Chosen, but not yet fired.
        elapsed: Time since the origin.
        window: How far ahead to bound time-dependent rates.
    """

    state: State
    counts: State
    event: events.Event
    ahead: Ahead
    elapsed: Array
    window: Array

    @property
    def going(self) -> Array:
        """Whether another step is due."""
        return self.event.flow >= IDLE


def direct(
    model: Model,
    at: Intensities,
    origin: Array,
    span: Array,
    stream: _random.Stream,
    run: SSAState,
) -> SSAState:
    """Gillespie's direct method ("Exact stochastic simulation of coupled chemical reactions")."""
    state, counts = events.fire(model, run.event, run.state, run.counts)
    intensities = at(origin, state)
    rates = model.rates_from(intensities, state)
    total, ahead = events.total(model, rates), run.ahead
    event = events.choose(model, rates, ahead.pick * total)
    reached = run.elapsed + ahead.exposure / total
    flow = jnp.where(ahead.exposure == 0, IDLE, jnp.where(reached < span, event.flow, FINISHED))
    flow = jnp.where(events.is_invalid(model, state, intensities), INVALID, flow)
    elapsed = jnp.where(flow >= 0, reached, jnp.where(flow == FINISHED, span, run.elapsed))
    ahead = ahead.then(flow >= IDLE, total * (span - run.elapsed), stream)
    return SSAState(state, counts, event._replace(flow=flow), ahead, elapsed, run.window)


def thinned(
    model: Model,
    at: Intensities,
    origin: Array,
    span: Array,
    stream: _random.Stream,
    run: SSAState,
) -> SSAState:
    """Propose events at a bound on the total rate, and keep each with the chance rate / bound.

    Lewis and Shedler, "Simulation of nonhomogeneous Poisson processes by thinning". The bound holds
    over a window, which shrinks where the bound is wasteful and grows where it is not.
    """
    state, counts = events.fire(model, run.event, run.state, run.counts)
    eps, ahead = jnp.finfo(float).eps, run.ahead
    least = 4 * eps * (jnp.abs(origin) + run.elapsed) + eps**2 * span
    far = jnp.minimum(run.elapsed + jnp.maximum(run.window, least), span)
    width, narrowest = far - run.elapsed, run.window <= least
    low, high = _bounds(model, lambda t: at(t, state), state, origin + run.elapsed, origin + far)
    wasteful = ~((high - low) * width <= 2) & ~((high < jnp.inf) & (high <= 2 * low))
    # Even the narrowest window may span a jump that has no bound. It is too brief to matter.
    blind = wasteful & narrowest
    retry = (ahead.exposure == 0) | (wasteful & ~narrowest)
    bound = jnp.where(retry | blind, 0, high * (1 + 64 * eps))
    reached = run.elapsed + ahead.exposure / bound
    proposed = reached < far
    elapsed = jnp.where(retry, run.elapsed, jnp.where(proposed, reached, far))

    intensities = at(origin + elapsed, state)
    rates = model.rates_from(intensities, state)
    total, target = events.total(model, rates), ahead.pick * bound
    event = events.choose(model, rates, target)
    flow = jnp.where(proposed & (target < total), event.flow, IDLE)
    flow = jnp.where(~proposed & (elapsed >= span), FINISHED, flow)
    excess = total - high * (1 + np.sqrt(eps))
    flow = jnp.where(excess * width > np.sqrt(eps), UNBOUNDED, flow)
    flow = jnp.where(events.is_invalid(model, state, intensities), INVALID, flow)

    # Runs that have stopped stand still while the others of their batch go on.
    flow = jnp.where(run.going, flow, run.event.flow)
    elapsed = jnp.where(run.going, elapsed, run.elapsed)
    used = proposed | (ahead.exposure == 0)
    following = ahead._replace(number=ahead.number + ~used).then(used, bound * width, stream)
    ahead = jax.tree.map(functools.partial(jnp.where, run.going), following, ahead)
    window = jnp.where(proposed, run.window, 2 * jnp.maximum(width, least))
    window = jnp.where(wasteful & ~narrowest, width / 4, window)
    return SSAState(state, counts, event._replace(flow=flow), ahead, elapsed, window)


def _bounds(
    model: Model, intensities: Callable[[Array], State], state: State, start: Array, end: Array
) -> Range:
    """The least and the greatest that the total rate can be between two times."""
    ranges = {name: as_range(each) for name, each in enclose(intensities, start, end).items()}

    def total(side: int) -> Array:
        clipped = {name: jnp.maximum(each[side], 0) for name, each in ranges.items()}
        people = model.rates_from(jax.tree.map(jnp.ones_like, clipped), state)
        rates = {n: jnp.where(people[n] == 0, 0, people[n] * each) for n, each in clipped.items()}
        return events.total(model, rates)

    return Range(total(0), total(1))
