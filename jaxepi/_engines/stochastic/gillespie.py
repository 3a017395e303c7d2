"""The stochastic simulation algorithm (SSA): exact paths, one event at a time."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError, listing
from jaxepi._declaration import AbstractModel, Model
from jaxepi._engines.core import events
from jaxepi._engines.core.failure import Failure, cause
from jaxepi._engines.core.method import require_flows
from jaxepi._engines.core.timeline import Interval
from jaxepi._engines.stochastic import ssa
from jaxepi._engines.stochastic.ssa import Ahead, SSAState, Step
from jaxepi._engines.stochastic.stepper import Path, Stepper, check_flows
from jaxepi._numerics.batching import repeat_runs_last
from jaxepi._random import Stream

EVENT_LIMIT = cause(
    "Gillespie passed its limit of {value} events at t = {time}. If the population is meant to be "
    "this large, use TauLeap(dt) or raise max_events; if not, look for growth without bound."
)
EXPLOSION = cause(
    "The process explodes near t = {time}: events come ever faster, {value} in a unit of time by "
    "then, and would pass max_events. Look for a rate that grows without bound."
)
UNBOUNDED = cause(
    "A rate passed the bound that Gillespie derived for it, at t = {time}: it depends on time "
    "through a function that Gillespie cannot bound. Tabulate that with Interpolated, or use "
    "TauLeap(dt)."
)

_CHUNK = 2**16  # SSA steps between checks on progress. Each counts time from 0, for precision.
_STALLED = 1e-7  # A chunk that adds this share to the time passed is getting nowhere.
_MOST_EVENTS = 4 * 10**9  # The random streams' counter has 32 bits.


class Gillespie(Stepper):
    """Sample the model's Markov chain exactly, event by event.

    Rates may change between events, through `t` or an `Interpolated` parameter: the paths are still
    exact, at a few times the cost, and with a `Switch` or a `Trigger`. Time grows with the
    number of events, and memory does not.

    Args:
        max_events: A run fails beyond so many events, rejected proposals included.

    Example:
        >>> out = je.simulate(je.models.sir(), range(15), je.Gillespie(), runs=1000, seed=1)
    """

    differentiable: ClassVar[bool] = False
    max_events: int = eqx.field(static=True)

    def __init__(self, *, max_events: int = 10**8) -> None:
        self.max_events = whole(max_events, "max_events")
        if self.max_events > _MOST_EVENTS:
            raise InputError(f"max_events is at most {_MOST_EVENTS:,}. Use TauLeap(dt) for more.")

    def check(self, model: AbstractModel, times: np.ndarray | None) -> None:
        check_flows(self, model)
        if noisy := list(require_flows(self, model).noises):
            raise InputError(
                f"Gillespie fires one event at a time, and the noise on {listing(noisy)} moves "
                "many people at once. Use ChainBinomial(dt) or TauLeap(dt)."
            )

    def memory(self) -> Ahead:
        return Ahead(jnp.zeros((), np.uint32), jnp.zeros(()), jnp.zeros(()))

    def block(self, model: AbstractModel) -> int:
        # Every run waits for the busiest of its block, so blocks are no larger than vectors need.
        return int(np.clip(2**17 // events.count(model), 1, 80))

    def advance(
        self, model: AbstractModel, start: Array, path: Path, interval: Interval, stream: Stream
    ) -> Path:
        model = require_flows(self, model)
        return self._cross(Step(model, interval, stream, path.state), path, interval.end)

    def part_way(
        self, model: Model, path: Path, interval: Interval, stop: Array, stream: Stream
    ) -> tuple[Array, Path, Path]:
        """Cross the first part of an interval that ends at `stop`, with the draws of the whole.

        Returns:
            The time and the run to go on from, and the run at `interval.end`.
        """
        step = Step(model, interval, stream, path.state)
        if not step.time_dependent:
            path = self._cross(step, path, interval.end)
            return interval.end, path, path
        # Thinning's proposals depend on where the stop is, so only a copy can pause before it.
        shown = self._cross(step, path, stop, pauses=True)
        exposure = jnp.where(interval.end < stop, 0, shown.memory.exposure)
        memory = shown.memory._replace(exposure=exposure)
        return interval.start, path, dataclasses.replace(shown, memory=memory)

    def _cross(self, step: Step, path: Path, stop: Array, pauses: bool = False) -> Path:
        """The run at the end of the step's interval, which is `stop` unless it `pauses` sooner."""
        model, interval = step.model, step.interval
        if not model.flows:
            return path
        length, steps = stop - interval.start, min(_CHUNK, self.max_events)

        def chunk(carry: tuple[SSAState, Array]) -> tuple[SSAState, Array]:
            run, passed = carry
            passed += run.elapsed
            span = jnp.where(run.going, length - passed, 0)

            def one_step(run: SSAState) -> SSAState:
                run = step(interval.start + passed, span, run)
                if not pauses:
                    return run
                paused = run.going & (run.elapsed > interval.end - interval.start - passed)
                return run.with_status(paused, ssa.FINISHED)

            run = run._replace(elapsed=jnp.zeros(()))
            run = repeat_runs_last(one_step, lambda run: run.going, run, steps)
            hopeless = steps / run.elapsed * span > float(self.max_events)
            stalled = run.going & hopeless & (run.elapsed < _STALLED * passed)
            over = run.ahead.number > np.uint32(self.max_events + 1)
            return run.with_status(stalled, ssa.STALLED).with_status(over, ssa.OVER_LIMIT), passed

        none, zero = jnp.zeros((), np.int32), jnp.zeros(())
        event = events.Event(none + ssa.FINISHED, none, none)
        failure = path.failure if step.conditions else None
        run = SSAState(path.state, path.counts, event, path.memory, zero, length, failure)
        run = run.with_status(path.failure.ok & (interval.end > interval.start), ssa.IDLE)
        # Under `vmap` a run that has stopped keeps its carry from the end of that chunk.
        run, passed = jax.lax.while_loop(lambda carry: carry[0].going, chunk, (run, zero))

        def diagnose() -> Failure:
            t, status = interval.start + passed + run.elapsed, run.event.flow
            pace, limit = jnp.round(steps / run.elapsed), float(self.max_events)
            return (
                events.diagnose(model, t, run.state, step.intensities(t, run.state))
                .then(Failure.when(status == ssa.STALLED, EXPLOSION, time=t, value=pace))
                .then(Failure.when(status == ssa.OVER_LIMIT, EVENT_LIMIT, time=t, value=limit))
                .then(Failure.when(True, UNBOUNDED, time=t))
            )

        path = Path(run.state, run.counts, run.failure or path.failure, run.ahead)
        path = path.failing(run.event.flow < ssa.FINISHED, diagnose)
        return path.past_break(model, interval, step.stream)
