"""One step of the stochastic simulation algorithm (SSA), with constant or time-dependent rates.

An event comes when the total rate, integrated over time, uses up an exponential draw. What is left
of the draw is kept across stops, so with constant rates a path does not depend on the saved times.

A step fires the event that the one before it chose, and draws for the one after. What passes
through a loop's carry is computed once, where XLA would otherwise repeat it for every compartment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi import _random
from jaxepi._declaration import Model, triggers
from jaxepi._declaration.system import State
from jaxepi._engines.core import events
from jaxepi._engines.core.failure import Failure
from jaxepi._engines.core.timeline import Interval
from jaxepi._engines.stochastic import jumps
from jaxepi._engines.stochastic.crossing_times import next_crossing
from jaxepi._numerics.elementary import log
from jaxepi._numerics.intervals import Range, as_range, depends_on_time, enclose
from jaxepi._numerics.while_loop import choose

# In place of a flow's position, a run may have one of these. The last four are failures.
IDLE, FINISHED, INVALID, UNBOUNDED, STALLED, OVER_LIMIT = range(-1, -7, -1)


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
        failure: That of a switch or trigger; None for a model that has neither.
    """

    state: State
    counts: State
    event: events.Event
    ahead: Ahead
    elapsed: Array
    window: Array
    failure: Failure | None

    @property
    def going(self) -> Array:
        """Whether another step is due."""
        return self.event.flow >= IDLE

    def with_status(self, condition: Array, status: int) -> "SSAState":
        """The run with this status in place of its event, if the condition holds."""
        flow = jnp.where(condition, status, self.event.flow)
        return self._replace(event=self.event._replace(flow=flow))


class Step:
    """The SSA step of one run within an interval. Its times are counted from an `origin`.

    Attributes:
        time_dependent: Whether any rate changes between events.
    """

    def __init__(
        self, model: Model, interval: Interval, stream: _random.Stream, state: State
    ) -> None:
        self.model, self.interval, self.stream = model, interval, stream
        self.conditions = triggers.conditions(model)
        self.time_dependent = depends_on_time(lambda t: self.intensities(t, state))
        self._timed_conditions = depends_on_time(lambda t: self._levels(t, state))

    def intensities(self, t: Array, state: State) -> State:
        """The flows' hazards and total rates."""
        return self.model.intensities(t, state, self.interval.parameters(self.model, t))

    def _levels(self, t: Array, state: State) -> list[Array]:
        return triggers.levels(self.model, t, state, self.interval.parameters(self.model, t))

    def __call__(self, origin: Array, span: Array, run: SSAState) -> SSAState:
        """Fire the pending event and all that it triggers, and choose the next within the span."""
        state, counts = events.fire(self.model, run.event, run.state, run.counts)
        run = run._replace(state=state, counts=counts)
        next_event = self._thinned if self.time_dependent else self._direct
        if run.failure is None:
            return next_event(origin, span, run)
        t, stream = origin + run.elapsed, self.stream.site("events").at(run.ahead.number)
        p = self.interval.parameters(self.model, t)
        fired = jumps.fire_due(self.model, t, state, run.failure, p, stream, whole=True)
        state, failure = choose(run.going, fired, (state, run.failure))
        run = run._replace(state=state, failure=failure).with_status(~failure.ok, FINISHED)
        after = choose(run.going, next_event(origin, span, run), run)
        return self._until_crossing(origin, run, after) if self._timed_conditions else after

    def _until_crossing(self, origin: Array, run: SSAState, after: SSAState) -> SSAState:
        """Cut a step short where a condition crosses zero. Having no memory, the wait restarts."""
        above = [run.state[each.flag] > 0 for each in self.conditions]
        found, elapsed, unlocated = next_crossing(
            lambda t: self._levels(t, run.state), above, origin, run.elapsed, after.elapsed
        )
        redrawn = run.ahead.then(jnp.asarray(True), jnp.zeros(()), self.stream)
        after = choose(found, after._replace(elapsed=elapsed, ahead=redrawn), after)
        assert after.failure is not None
        after = after._replace(failure=after.failure.then(unlocated))
        return after.with_status(found, IDLE).with_status(~unlocated.ok, FINISHED)

    def _direct(self, origin: Array, span: Array, run: SSAState) -> SSAState:
        """Gillespie, "Exact stochastic simulation of coupled chemical reactions"."""
        model, state, ahead = self.model, run.state, run.ahead
        intensities = self.intensities(origin, state)
        rates = events.leaving(model, intensities, state)
        total = events.total(model, rates)
        event = events.choose(model, rates, intensities, ahead.pick * total)
        reached = run.elapsed + ahead.exposure / total
        flow = jnp.where(ahead.exposure == 0, IDLE, jnp.where(reached < span, event.flow, FINISHED))
        flow = jnp.where(events.is_invalid(model, state, intensities), INVALID, flow)
        elapsed = jnp.where(flow >= 0, reached, jnp.where(flow == FINISHED, span, run.elapsed))
        ahead = ahead.then(flow >= IDLE, total * (span - run.elapsed), self.stream)
        return run._replace(event=event._replace(flow=flow), ahead=ahead, elapsed=elapsed)

    def _thinned(self, origin: Array, span: Array, run: SSAState) -> SSAState:
        """Propose events at a bound on the total rate, and keep each with the chance rate / bound.

        Lewis and Shedler, "Simulation of nonhomogeneous Poisson processes by thinning". The bound
        holds over a window, which shrinks where the bound is wasteful and grows where it is not.
        """
        model, state, ahead, eps = self.model, run.state, run.ahead, jnp.finfo(float).eps
        least = 4 * eps * (jnp.abs(origin) + run.elapsed) + eps**2 * span
        far = jnp.minimum(run.elapsed + jnp.maximum(run.window, least), span)
        width, narrowest = far - run.elapsed, run.window <= least
        low, high = self._bounds(state, origin + run.elapsed, origin + far)
        wasteful = ~((high - low) * width <= 2) & ~((high < jnp.inf) & (high <= 2 * low))
        # Even the narrowest window may span a jump that has no bound. It is too brief to matter.
        blind = wasteful & narrowest
        retry = (ahead.exposure == 0) | (wasteful & ~narrowest)
        bound = jnp.where(retry | blind, 0, high * (1 + 64 * eps))
        reached = run.elapsed + ahead.exposure / bound
        proposed = reached < far
        elapsed = jnp.where(retry, run.elapsed, jnp.where(proposed, reached, far))

        intensities = self.intensities(origin + elapsed, state)
        rates = events.leaving(model, intensities, state)
        total, target = events.total(model, rates), ahead.pick * bound
        event = events.choose(model, rates, intensities, target)
        flow = jnp.where(proposed & (target < total), event.flow, IDLE)
        flow = jnp.where(~proposed & (elapsed >= span), FINISHED, flow)
        excess = total - high * (1 + np.sqrt(eps))
        flow = jnp.where(excess * width > np.sqrt(eps), UNBOUNDED, flow)
        flow = jnp.where(events.is_invalid(model, state, intensities), INVALID, flow)

        used = proposed | (ahead.exposure == 0)
        drawn = ahead._replace(number=ahead.number + ~used).then(used, bound * width, self.stream)
        window = jnp.where(proposed, run.window, 2 * jnp.maximum(width, least))
        window = jnp.where(wasteful & ~narrowest, width / 4, window)
        after = run._replace(event=event._replace(flow=flow), ahead=drawn, elapsed=elapsed)
        # Runs that have stopped stand still while the others of their batch go on.
        return choose(run.going, after._replace(window=window), run)

    def _bounds(self, state: State, start: Array, end: Array) -> Range:
        """The least and the greatest that the total rate can be between two times."""
        ranges = enclose(lambda t: self.intensities(t, state), start, end)

        def total(side: int) -> Array:
            clipped = {name: jnp.maximum(as_range(each)[side], 0) for name, each in ranges.items()}
            rates = events.leaving(self.model, clipped, state)
            for name, flow in self.model.events.items():
                if flow.source is not None:  # An unknown hazard moves nobody who is not there.
                    rates[name] = jnp.where(state[flow.source] == 0, 0, rates[name])
            return events.total(self.model, rates)

        return Range(total(0), total(1))
