"""Carrying an ODE's state along the walk: for the path itself, and for systems that extend it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._declaration import Model
from jaxepi._declaration.system import State
from jaxepi._engines.failure import BAD_IMPULSE, BAD_INITIAL, Failure, cause, check_state
from jaxepi._engines.integrator import Integrator, Progress
from jaxepi._engines.ode_checks import Watch, floor
from jaxepi._engines.timeline import Interval

STEP_LIMIT = cause(
    "The ODE solver reached its limit of steps at t = {time}. If the model has very fast and very "
    "slow flows, use ODE('stiff'); otherwise raise max_steps."
)
STALLED = cause(
    "The ODE solver's step shrank to nothing at t = {time}. The solution may grow without bound "
    "there, or the model may need ODE('stiff')."
)


def _choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


class Course(eqx.Module):
    """The carry of a walk. After a failure it stands still, so the cause can be found at the end.

    Attributes:
        y: A tuple of what is integrated, whose first entry is the packed state.
        interval: The last interval entered.
    """

    y: tuple[Any, ...]
    progress: Progress
    failure: Failure
    interval: Interval

    def moved(self, y: tuple[Any, ...], failure: Failure | None = None) -> "Course":
        """The course with `y` changed by a jump or a save, unless it has failed already."""
        first = self.failure if failure is None else self.failure.then(failure)
        return Course(_choose(self.failure.ok, y, self.y), self.progress, first, self.interval)

    def blank(self, values: Any) -> Any:
        """The values, or NaN after a failure."""
        return jax.tree.map(lambda leaf: jnp.where(self.failure.ok, leaf, jnp.nan), values)


class Steering(eqx.Module):
    """The moves of a `Course`, with the model's checks."""

    model: Model
    integrator: Integrator

    def _watch(self, interval: Interval) -> Watch:
        watch = Watch(self.model, interval, self.integrator.rtol, self.integrator.atol)
        return jax.lax.stop_gradient(watch)

    def start(self, times: Array, y: tuple[Any, ...]) -> Course:
        """The course before its first interval."""
        t, zero = jax.lax.stop_gradient(times[0]), jnp.zeros((), int)
        pieces = {name: each.piece(zero) for name, each in self.model.schedules().items()}
        interval = Interval(t, t, zero, jnp.asarray(True), jax.lax.stop_gradient(pieces))
        failure = check_state(self.model, t, self.model.unpack(y[0]), BAD_INITIAL)
        return Course(y, Progress.start(), failure, interval)

    def rates(self, t: Array, x: Array, interval: Interval) -> State:
        """The flows' rates at a packed state that the solver may have taken just below 0.

        Users' functions never see a negative count, while a hazard still pulls one back to 0.
        """
        model, p = self.model, interval.parameters(self.model, t)
        state, intensities = model.unpack(x), model.intensities(t, model.unpack(floor(x)), p)
        return {name: model.flows[name].rate(each, state) for name, each in intensities.items()}

    def advance(self, course: Course, interval: Interval, field: Callable[..., Any]) -> Course:
        """Integrate `field(t, y)` across the interval."""
        watch, go = self._watch(interval), course.failure.ok
        crossing = self.integrator.cross(
            field, course.y, interval, course.progress, go=go, halt=lambda t, y: watch.halt(t, y[0])
        )
        stopped = crossing.stalled | crossing.exhausted
        code = jnp.where(crossing.exhausted, STEP_LIMIT, STALLED)
        failure = course.failure.then(Failure.when(stopped, code, time=crossing.time))
        entered = _choose(go, watch.interval, course.interval)
        return Course(crossing.y, crossing.progress, failure, entered)

    def jump(self, x: Array, index: int, interval: Interval) -> tuple[Array, Failure]:
        """The packed state after an impulse at the end of the interval."""
        model, t = self.model, interval.end
        before = model.unpack(floor(x))
        amounts = model.jump(index, t, before, interval.parameters(model, t))
        after = {name: value + amounts.get(name, 0.0) for name, value in before.items()}
        # Taking all that is there may overdraw by the solver's error.
        slack = 10 * self.integrator.rtol * model.pack(before) + self.integrator.atol
        failure = check_state(model, t, after, BAD_IMPULSE, index=index, slack=slack)
        return floor(model.pack(after)), failure

    def failure(self, course: Course) -> Failure:
        """The failure at the end of the walk, traced to a flow where one is at fault."""
        failure, x = course.failure, jax.lax.stop_gradient(course.y[0])
        return jax.lax.cond(
            (failure.code == STALLED) | (failure.code == STEP_LIMIT),
            lambda: self._watch(course.interval).diagnose(failure.time, x, failure),
            lambda: failure,
        )
