"""The stochastic simulation algorithm (SSA): exact paths, one event at a time."""

import functools
from typing import ClassVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.system import State
from jaxepi._engines.core import events
from jaxepi._engines.core.failure import Failure, cause
from jaxepi._engines.core.method import require_flows
from jaxepi._engines.core.timeline import Interval
from jaxepi._engines.stochastic import ssa
from jaxepi._engines.stochastic.ssa import Ahead, SSAState
from jaxepi._engines.stochastic.stepper import Path, Stepper
from jaxepi._numerics.batching import runs_last
from jaxepi._numerics.intervals import depends_on_time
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

_CHUNK = (
    2**16
)  # SSA steps between checks on progress. Each chunk counts time from 0, for precision.
_STALLED = 1e-7  # A chunk that adds this share to the time passed is getting nowhere.
_MOST_EVENTS = 4 * 10**9  # The random streams' counter has 32 bits.


class Gillespie(Stepper):
    """Sample the model's Markov chain exactly, event by event.

    Rates may change between events, through `t` or an `Interpolated` parameter: the paths are still
    exact, at a few times the cost. Time grows with the number of events, and memory does not.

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
        require_flows(self, model)

    def memory(self) -> Ahead:
        return Ahead(jnp.zeros((), np.uint32), jnp.zeros(()), jnp.zeros(()))

    def block(self, model: AbstractModel) -> int:
        # Every run waits for the busiest of its block, so blocks are no larger than vectors need.
        return int(np.clip(2**17 // events.count(model), 1, 80))

    def advance(
        self, model: AbstractModel, start: Array, path: Path, interval: Interval, stream: Stream
    ) -> Path:
        model, length = require_flows(self, model), interval.end - interval.start
        if not model.flows:
            return path

        def at(t: Array, state: State) -> State:
            return model.intensities(t, state, interval.parameters(model, t))

        time_dependent = depends_on_time(lambda t: at(t, path.state))
        ssa_step = functools.partial(ssa.thinned if time_dependent else ssa.direct, model, at)
        steps = min(_CHUNK, self.max_events)

        def chunk(carry: tuple[SSAState, Array]) -> tuple[SSAState, Array]:
            run, passed = carry
            passed += run.elapsed
            span = jnp.where(run.going, length - passed, 0)

            def one_step(carry: tuple[int, SSAState]) -> tuple[int, SSAState]:
                count, run = carry
                origin = interval.start + passed
                return count + 1, runs_last(lambda: ssa_step(origin, span, stream, run))

            _, after = jax.lax.while_loop(
                lambda carry: (carry[0] < steps) & eqxi.unvmap_any(carry[1].going),
                one_step,
                (0, run._replace(elapsed=jnp.zeros(()))),
            )
            event_rate = steps / after.elapsed
            stalled = (after.elapsed < _STALLED * passed) & (
                event_rate * span > float(self.max_events)
            )
            status = jnp.where(after.going & stalled, ssa.STALLED, after.event.flow)
            status = jnp.where(
                after.ahead.number > np.uint32(self.max_events + 1), ssa.OVER_LIMIT, status
            )
            after = after._replace(event=after.event._replace(flow=status))
            return after, passed

        none = jnp.zeros((), np.int32)
        status = jnp.where(path.failure.ok & (length > 0), none + ssa.IDLE, ssa.FINISHED)
        event = events.Event(status, none, none)
        run = SSAState(path.state, path.counts, event, path.memory, jnp.zeros(()), length)
        # Under `vmap` a run that has stopped keeps its carry from the end of that chunk.
        run, passed = jax.lax.while_loop(lambda c: c[0].going, chunk, (run, jnp.zeros(())))

        def diagnose() -> Failure:
            t, status = interval.start + passed + run.elapsed, run.event.flow
            found = events.diagnose(model, t, run.state, at(t, run.state))
            event_rate = jnp.round(steps / run.elapsed)
            found = found.then(
                Failure.when(status == ssa.STALLED, EXPLOSION, time=t, value=event_rate)
            )
            spent = Failure.when(
                status == ssa.OVER_LIMIT, EVENT_LIMIT, time=t, value=float(self.max_events)
            )
            return found.then(spent).then(Failure.when(True, UNBOUNDED, time=t))

        path = Path(run.state, run.counts, path.failure, run.ahead)
        return path.failing(run.event.flow < ssa.FINISHED, diagnose)
