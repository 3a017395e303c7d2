"""Driving the ODE solver from stop to stop: for the path, and for systems that extend it."""

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jaxepi._declaration import Model
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import BAD_INITIAL, Failure, cause, check_state
from jaxepi._engines.core.timeline import Interval
from jaxepi._engines.deterministic.ode_checks import StateChecks
from jaxepi._engines.deterministic.ode_triggers import PackedState
from jaxepi._numerics.deferred import deferred
from jaxepi._numerics.jaxpr import Traced
from jaxepi._numerics.ode.error_control import Tolerance
from jaxepi._numerics.ode.integrator import integrate
from jaxepi._numerics.ode.segments import Problem, Progress, Saves
from jaxepi._numerics.ode.solvers import Solver
from jaxepi._numerics.singularities import with_finite_slopes
from jaxepi._numerics.small_products import with_small_products
from jaxepi._numerics.types import PyTree
from jaxepi._numerics.vectors import joined
from jaxepi._numerics.while_loop import choose


@dataclasses.dataclass(frozen=True)
class Rates:
    """The flows at one time, as functions of the packed state."""

    at: Callable[[Array], State]
    noise_sds: Callable[[Array], State]

    def __call__(self, x: Array) -> State:
        return self.at(x)


Field = Callable[[Rates, PyTree], PyTree]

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
    """A solver with its tolerances and limits, for a run with these stops and this span.

    Attributes:
        spare: What `with_sensitivities` gave, or 0.
    """

    solver: Solver = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    max_step: float = eqx.field(static=True)
    stops: int = eqx.field(static=True)
    span: Array
    spare: ArrayLike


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
    packing: PackedState

    def __init__(self, model: Model, integrator: Integrator) -> None:
        self.model, self.integrator, self.packing = model, integrator, PackedState.of(model)

    def _intensities(self, interval: Interval, x: Array) -> Traced:
        """The intensities as a function of the time, the parameters' time and the packed state.

        Users' functions never see a negative count, though the solver may take one just below 0.
        """

        def intensities(t: Array, own: Array, x: Array) -> State:
            p = interval.parameters(self.model, own)
            return self.model.intensities(t, self.packing.unpack(x), p)

        example = (interval.start, interval.start, x)
        traced = Traced.of(partial(with_finite_slopes, intensities), *example)
        return with_small_products(traced, *example)

    def _checks(self, interval: Interval, intensities: Traced, x: Array) -> StateChecks:
        def at(t: Array, counts: Array) -> State:
            return intensities(t, t, jnp.concatenate([counts, x[self.model.size :]]))

        return StateChecks(self.model, interval, at, self.integrator.rtol, self.integrator.atol)

    def start(self, times: Array, y: tuple[PyTree, ...]) -> ODEState:
        """The solver's state before its first interval."""
        t, zero = jax.lax.stop_gradient(times[0]), jnp.zeros((), int)
        pieces = {name: each.piece(zero) for name, each in self.model.schedules().items()}
        live = jnp.asarray(True)
        interval = Interval(t, t, zero, live, ~live, jax.lax.stop_gradient(pieces))
        failure = check_state(
            self.model, t, self.model.unpack(y[0][: self.model.size]), BAD_INITIAL
        )
        tolerance = Tolerance.start(self.integrator.rtol, self.integrator.atol, y[0].size)
        progress = Progress(jnp.zeros(()), zero, zero, tolerance, self.packing.above(t, y[0]))
        return ODEState(y, progress, failure, interval)

    def advance(self, carry: ODEState, interval: Interval, field: Field) -> ODEState:
        """Integrate `field(rates, y)`, of the state and of what is linearised about it."""
        return self.advance_saving(carry, interval, field, None)[0]

    def advance_saving(
        self, carry: ODEState, interval: Interval, field: Field, saves: Saves | None
    ) -> tuple[ODEState, Array | None]:
        """The solver's state at the interval's end, and the table with its rows filled in."""
        model, ok, settings, t = self.model, carry.failure.ok, self.integrator, interval.start
        (y, unravel), size = ravel_pytree(carry.y), carry.y[0].size
        intensities = self._intensities(interval, carry.y[0])
        events = self.packing.events(interval, y, size, settings.rtol, settings.atol)
        forced = _reads_time(intensities) or (events is not None and _reads_time(events.above))

        def slopes(t: Array, y: Array) -> Array:
            def rates(x: Array) -> State:
                # A hazard pulls a count that is just below 0 back.
                return model.rates_from(intensities(t, t, x), model.unpack(x[: model.size]))

            def noise_sds(x: Array) -> State:
                if not model.noises:
                    return {}
                return model.noise_sds(t, self.packing.unpack(x), interval.parameters(model, t))

            return joined(jax.tree.leaves(field(Rates(rates, noise_sds), unravel(y))))

        def halt(t: Array, y: Array) -> Array:
            return self._checks(interval, intensities, y[:size]).halt(t, y[: model.size])

        problem = Problem(
            field=Traced.of(slopes, t, y),
            halt=jax.lax.stop_gradient(Traced.of(halt, t, y)),
            y=y,
            start=interval.start,
            end=interval.end,
            go=ok & interval.live,
            # From a steady state, steps would grow long enough to miss a season or a campaign.
            longest=jnp.minimum(settings.max_step, settings.span / 50 if forced else jnp.inf),
            progress=carry.progress,
            saves=saves,
            events=events,
            solver=settings.solver,
            max_steps=settings.max_steps,
            intervals=settings.stops - (0 if saves is None else len(saves.times) - 2),
            forced=forced,
            linearised=saves is None,
        )
        y, table, outcome = integrate(problem, settings.spare)
        code = jnp.where(outcome.exhausted, STEP_LIMIT, STALLED)
        code = jnp.where(outcome.jumped, JUMP if problem.linearised else CHATTER, code)
        stopped = Failure.when(outcome.stalled | outcome.exhausted, code, time=outcome.time)
        if outcome.firing:
            stopped = self.packing.failure(outcome.time, y, outcome.firing).then(stopped)
        entered = choose(ok, jax.lax.stop_gradient(interval), carry.interval)
        return ODEState(unravel(y), outcome.progress, carry.failure.then(stopped), entered), table

    def jump(self, x: Array, index: int, interval: Interval) -> tuple[Array, Failure]:
        """The packed state after an impulse at the end of the interval."""
        model, t = self.model, interval.end
        before, p = self.packing.unpack(x), interval.parameters(model, t)
        amounts = with_finite_slopes(lambda: model.jump(index, t, before, p))
        tolerances = (self.integrator.rtol, self.integrator.atol)
        after, failure = self.packing.added(t, before, amounts, index, *tolerances)
        return self.packing.pack(after), failure

    def failure(self, carry: ODEState) -> Failure:
        """The failure at the end of the run, traced to a flow where one is at fault."""
        x, interval = jax.lax.stop_gradient(carry.y[0]), carry.interval
        regrown = carry.progress.tolerance.underflow.regrown
        given = jax.lax.stop_gradient((self, self._intensities(interval, x)))
        # A sampler never asks for the cause, and then spends no time on this code.
        return deferred(_diagnose, carry.failure, (*given, interval, x, regrown, carry.failure))


def _diagnose(given: tuple[ODEDriver, Traced, Interval, Array, Array, Failure]) -> Failure:
    driver, intensities, interval, x, regrown, failure = given

    def diagnose() -> Failure:
        compartment, place = driver.model.layout.locate(jnp.argmax(regrown))
        underflow = Failure.when(
            regrown.any(), UNDERFLOW, time=failure.time, compartment=compartment, place=place
        )
        checks = driver._checks(interval, intensities, x)
        found = checks.diagnose(failure.time, x[: driver.model.size], underflow.then(failure))
        # A fault that is there from the start is found just after it.
        at_once = found.time - interval.start < 1e-9 * (interval.end - interval.start)
        return dataclasses.replace(found, time=jnp.where(at_once, interval.start, found.time))

    stopped = (failure.code == STALLED) | (failure.code == STEP_LIMIT)
    return jax.lax.cond(stopped, diagnose, lambda: failure)


def _reads_time(function: Traced) -> bool:
    """Whether a function's results depend on its first argument."""
    program = function.program()
    return program.inputs[0] in program.upstream(program.outputs)
