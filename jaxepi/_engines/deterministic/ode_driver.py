"""Driving the ODE solver from stop to stop: for the path, and for systems that extend it."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxepi._declaration import Model
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import BAD_IMPULSE, BAD_INITIAL, Failure, cause, check_state
from jaxepi._engines.core.timeline import Interval
from jaxepi._engines.deterministic.ode_checks import StateChecks
from jaxepi._numerics.elementary import floor
from jaxepi._numerics.jaxpr import Program, Traced
from jaxepi._numerics.ode.error_control import Tolerance
from jaxepi._numerics.ode.integrator import integrate
from jaxepi._numerics.ode.segments import Problem, Progress, Saves
from jaxepi._numerics.ode.solvers import Solver
from jaxepi._numerics.singularities import with_finite_slopes
from jaxepi._numerics.types import PyTree
from jaxepi._numerics.while_loop import choose

STEP_LIMIT = cause(
    "The ODE solver reached its limit of steps at t = {time}. If the model has very fast and very "
    "slow flows, use ODE('stiff'). If a rate jumps back and forth at a threshold, smooth the jump. "
    "Otherwise raise max_steps."
)
STALLED = cause(
    "The ODE solver's step shrank to nothing at t = {time}. The solution may grow without bound "
    "there, a rate may jump back and forth at a threshold and need smoothing, or the model may "
    "need ODE('stiff')."
)
JUMP = cause(
    "A rate jumps as the state passes a threshold at t = {time}, and the linear noise "
    "approximation needs rates without jumps. Smooth the jump, for example with a sigmoid, or use "
    "a stochastic engine."
)
CHATTER = cause(
    "A rate jumps again and again with the state near t = {time}, as when it holds the state at a "
    "threshold, and derivatives cannot be followed there. Smooth the jump, for example with a "
    "sigmoid."
)
UNDERFLOW = cause(
    "{compartment}{stratum} fell too low for floating point to follow, and had grown back by "
    "t = {time}. The time of that wave would be set by rounding. Add a small inflow of imported "
    "cases, or end the run sooner."
)


class Integrator(eqx.Module):
    """A solver with its tolerances and limits, for a run with these stops and this span."""

    solver: Solver = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    max_step: float = eqx.field(static=True)
    stops: int = eqx.field(static=True)
    span: Array


class ODEState(eqx.Module):
    """The solver's state. After a failure it stands still, so that the cause can be found.

    Attributes:
        y: A tuple of what is integrated, whose first entry is the packed state.
        interval: The last interval entered.
    """

    y: tuple[PyTree, ...]
    progress: Progress
    failure: Failure
    interval: Interval

    def moved(self, y: tuple[PyTree, ...], failure: Failure | None = None) -> "ODEState":
        """The solver's state with `y` changed by a jump or a save, unless it has failed already."""
        first = self.failure if failure is None else self.failure.then(failure)
        return ODEState(choose(self.failure.ok, y, self.y), self.progress, first, self.interval)

    def blank(self, values: PyTree) -> PyTree:
        """The values, or NaN after a failure."""
        return jax.tree.map(lambda leaf: jnp.where(self.failure.ok, leaf, jnp.nan), values)


class ODEDriver(eqx.Module):
    """The operations that advance an `ODEState`, with the model's checks."""

    model: Model
    integrator: Integrator

    def _checks(self, interval: Interval) -> StateChecks:
        checks = StateChecks(self.model, interval, self.integrator.rtol, self.integrator.atol)
        return jax.lax.stop_gradient(checks)

    def start(self, times: Array, y: tuple[PyTree, ...]) -> ODEState:
        """The solver's state before its first interval."""
        t, zero = jax.lax.stop_gradient(times[0]), jnp.zeros((), int)
        pieces = {name: each.piece(zero) for name, each in self.model.schedules().items()}
        live = jnp.asarray(True)
        interval = Interval(t, t, zero, live, ~live, jax.lax.stop_gradient(pieces))
        failure = check_state(self.model, t, self.model.unpack(y[0]), BAD_INITIAL)
        tolerance = Tolerance.start(self.integrator.rtol, self.integrator.atol, self.model.size)
        return ODEState(y, Progress(jnp.zeros(()), zero, zero, tolerance), failure, interval)

    def rates(self, t: Array, x: Array, interval: Interval) -> State:
        """The flows' rates at a packed state that the solver may have taken just below 0.

        Users' functions never see a negative count, while a hazard still pulls one back to 0.
        """
        model, p = self.model, interval.parameters(self.model, t)
        found = with_finite_slopes(lambda: model.intensities(t, model.unpack(floor(x)), p))
        return model.rates_from(found, model.unpack(x))

    def _reads_time(self, x: Array, interval: Interval) -> bool:
        """Whether a rate reads `t` itself, and not only through parameters that vary with it."""
        model, p = self.model, interval.parameters(self.model, interval.start)
        program = Program(
            Traced.of(lambda t: model.intensities(t, model.unpack(x), p), interval.start)
        )
        return program.inputs[0] in program.upstream(program.outputs)

    def advance(
        self, carry: ODEState, interval: Interval, field: Callable[..., PyTree]
    ) -> ODEState:
        """Integrate `field(t, y)`, of the state and of what is linearised about it."""
        return self.advance_saving(carry, interval, field, None)[0]

    def advance_saving(
        self, carry: ODEState, interval: Interval, field: Callable[..., PyTree], saves: Saves | None
    ) -> tuple[ODEState, Array | None]:
        """The solver's state at the interval's end, and the table with its rows filled in."""
        checks, ok, settings = self._checks(interval), carry.failure.ok, self.integrator
        (y, unravel), n = ravel_pytree(carry.y), self.model.size
        forced = self._reads_time(carry.y[0], interval)
        problem = Problem(
            field=Traced.of(lambda t, y: ravel_pytree(field(t, unravel(y)))[0], interval.start, y),
            halt=Traced.of(lambda t, y: checks.halt(t, y[:n]), interval.start, y),
            y=y,
            start=interval.start,
            end=interval.end,
            go=ok & interval.live,
            # From a steady state, steps would grow long enough to miss a season or a campaign.
            longest=jnp.minimum(settings.max_step, settings.span / 50 if forced else jnp.inf),
            progress=carry.progress,
            saves=saves,
            solver=settings.solver,
            max_steps=settings.max_steps,
            intervals=settings.stops - (0 if saves is None else len(saves.times) - 2),
            forced=forced,
            linearised=saves is None,
        )
        y, table, outcome = integrate(problem)
        code = jnp.where(outcome.exhausted, STEP_LIMIT, STALLED)
        code = jnp.where(outcome.jumped, JUMP if problem.linearised else CHATTER, code)
        stopped = Failure.when(outcome.stalled | outcome.exhausted, code, time=outcome.time)
        entered = choose(ok, checks.interval, carry.interval)
        return ODEState(unravel(y), outcome.progress, carry.failure.then(stopped), entered), table

    def jump(self, x: Array, index: int, interval: Interval) -> tuple[Array, Failure]:
        """The packed state after an impulse at the end of the interval."""
        model, t = self.model, interval.end
        before = model.unpack(floor(x))
        p = interval.parameters(model, t)
        amounts = with_finite_slopes(lambda: model.jump(index, t, before, p))
        after = {name: value + amounts.get(name, 0.0) for name, value in before.items()}
        # Taking all that is there may overdraw by the solver's error.
        slack = 10 * self.integrator.rtol * model.pack(before) + self.integrator.atol
        failure = check_state(model, t, after, BAD_IMPULSE, index=index, slack=slack)
        return floor(model.pack(after)), failure

    def failure(self, carry: ODEState) -> Failure:
        """The failure at the end of the run, traced to a flow where one is at fault."""
        failure, x = carry.failure, jax.lax.stop_gradient(carry.y[0])

        def diagnose() -> Failure:
            regrown, interval = carry.progress.tolerance.underflow.regrown, carry.interval
            compartment, place = self.model.layout.locate(jnp.argmax(regrown))
            underflow = Failure.when(
                regrown.any(), UNDERFLOW, time=failure.time, compartment=compartment, place=place
            )
            found = self._checks(interval).diagnose(failure.time, x, underflow.then(failure))
            # A fault that is there from the start is found just after it.
            at_once = found.time - interval.start < 1e-9 * (interval.end - interval.start)
            return dataclasses.replace(found, time=jnp.where(at_once, interval.start, found.time))

        stopped = (failure.code == STALLED) | (failure.code == STEP_LIMIT)
        return jax.lax.cond(stopped, diagnose, lambda: failure)
