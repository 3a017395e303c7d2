"""The chemical Langevin equation: every flow's count is a drift and a noise of its own."""

import functools
from typing import ClassVar

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi._declaration import AbstractModel, Model, triggers
from jaxepi._declaration.system import State
from jaxepi._engines.core import events
from jaxepi._engines.core.failure import Failure, check_rates, check_state, count_limit
from jaxepi._engines.core.fluctuations import safe_sqrt
from jaxepi._engines.core.method import require_flows
from jaxepi._engines.core.timeline import Interval
from jaxepi._engines.stochastic import outflow_limits
from jaxepi._engines.stochastic.fixed_steps import OVERFLOW, FixedStepper, Grid, in_one_draw
from jaxepi._engines.stochastic.stepper import Path
from jaxepi._numerics.autodiff import no_gradient
from jaxepi._numerics.batching import runs_last
from jaxepi._numerics.jaxpr import Traced
from jaxepi._numerics.singularities import with_finite_slopes
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.while_loop import loop
from jaxepi._random import Stream, normal
from jaxepi._random.rectified_normal import rectified_normal

_NO_GRADIENT = (
    "A Diffusion path with a Switch or a Trigger has no gradient: these act at the ends of steps, "
    "so it would miss the change in their times. Differentiate ODE() instead."
)


class Diffusion(FixedStepper):
    """Sample the diffusion approximation by diffrax's Euler-Maruyama steps. People are fractional.

    A flow of rate a moves `a dt + sqrt(a) dW` people. Steps that would overdraw a compartment are
    cut back, so none goes negative and totals are conserved; but counts near 0 are not to be
    trusted, and a recorded flow may be negative over a short time. For a given seed, paths can be
    differentiated in forward and reverse mode, unless the model has a `Switch` or a `Trigger`.

    Args:
        dt: The length of a step. Saved times, impulses and break points cut the step short.

    Example:
        >>> out = je.simulate(je.models.hiv_two_sex(), range(50), je.Diffusion(0.1), runs=100)
    """

    differentiable: ClassVar[bool] = True

    def advance(
        self, model: AbstractModel, start: Array, path: Path, interval: Interval, stream: Stream
    ) -> Path:
        if not model.flows:
            return path
        grid = Grid.over(start, self.dt, interval)
        inputs = jax.tree.map(jnp.asarray, (require_flows(self, model), grid, path, stream))
        if triggers.conditions(model):
            after = _cross(no_gradient(inputs, _NO_GRADIENT), differentiated=False)
            return no_gradient(after.past_break(model, interval, stream, whole=False), _NO_GRADIENT)
        quickly = Traced.of(functools.partial(_cross, differentiated=False), inputs)
        if any(map(is_traced, quickly.consts)):
            return _cross(inputs)  # A derivative in these would go unnoticed by the rule below.
        cross = jax.custom_jvp(lambda inputs: quickly(inputs))
        cross.defjvp(functools.partial(jax.jvp, _cross))
        return cross(inputs)


class _Increments(diffrax.AbstractTerm):
    """The noise of one step, for which Brownian increments are drawn from the run's own stream."""

    sd: Array
    stream: Stream

    def vf(self, t: ArrayLike, y: Array, args: None) -> Array:
        return self.sd

    def contr(self, t0: ArrayLike, t1: ArrayLike, **kwargs: object) -> Array:
        return safe_sqrt(jnp.subtract(t1, t0)) * normal(self.stream, self.sd.shape)

    def prod(self, vf: Array, control: Array) -> Array:
        return vf * control


def _intensities(model: Model, grid: Grid, step: Array, state: State) -> tuple[Array, State]:
    t, found = grid.intensities(model, step, state)
    # A rate such as P (P - 1) is negative between 0 and 1, where whole people never are.
    for name, compartment, size in events.needs(model):
        found[name] = jnp.where((state[compartment] < size) & (found[name] < 0), 0, found[name])
    return t, found


def _cross(inputs: tuple[Model, Grid, Path, Stream], differentiated: bool = True) -> Path:
    """Cross an interval. Derivatives cannot follow `runs_last`, nor a stop at absorption."""
    model, grid, path, stream = inputs
    time_dependent = grid.time_dependent(model, path.state)
    # An empty interval's step moves nobody, but carries the derivative in a break point's time.
    instant = grid.interval.end == grid.interval.start
    last = jnp.where(instant, grid.first + differentiated, jnp.maximum(grid.last, grid.first + 1))

    def one_step(carry: tuple[Array, Path]) -> tuple[Array, Path]:
        step, path = carry
        before = path.state

        def euler_maruyama(drift: Array) -> Array:
            terms: diffrax.MultiTerm = diffrax.MultiTerm(
                diffrax.ODETerm(lambda t, y, args: drift),
                _Increments(safe_sqrt(drift), grid.stream(stream, step)),
            )
            none = jnp.zeros_like(drift)
            return diffrax.Euler().step(terms, *grid.span(step), none, None, None, False)[0]

        def shocks(sds: Array) -> Array:
            """Increments with the gamma noise's variance, less their mean.

            Normal ones could run a flow backwards, and cutting that at an empty target is biased.
            """
            begin, end = grid.span(step)
            z = normal(grid.stream(stream, step).site("noise"), sds.shape)
            length = jnp.where(end > begin, end - begin, 1)
            return (end > begin) * length * (rectified_normal(z, sds / jnp.sqrt(length)) - 1)

        def examine() -> tuple[Array, State, dict[tuple[str, str], Array]]:
            t, found = jax.lax.stop_gradient(_intensities(model, grid, step, before))
            needs = events.needs(model)
            return t, found, {(n, c): (found[n] > 0) & (before[c] == 0) for n, c, _ in needs}

        def take() -> tuple[State, State, Array, Array]:
            found = with_finite_slopes(lambda: _intensities(model, grid, step, before)[1])
            drawn = in_one_draw(euler_maruyama, rates := model.rates_from(found, before))
            for name, shock in in_one_draw(shocks, grid.noise_sds(model, step, before)).items():
                drawn[name] += rates[name] * model.noises[name].by_event(shock, rates[name].shape)
            people = {name: before[name] for name in model.compartments}
            state, drawn = outflow_limits.fractional(model, people, drawn)
            added = model.recorded(drawn, path.counts)
            counts = {name: total + added[name] for name, total in path.counts.items()}
            _, found, empty = examine()
            largest = count_limit()
            flags = [*empty.values(), *(~(each < largest) for each in state.values())]
            flags += [~((each >= 0) & (each < jnp.inf)) for each in found.values()]
            failed = functools.reduce(jnp.logical_or, [each.any() for each in flags])
            return state, counts, failed, events.is_absorbed(model, before, found, time_dependent)

        def diagnose() -> Failure:
            t, found, empty = examine()
            failure = check_rates(model, t, found)
            for (name, compartment), short in empty.items():
                failure = failure.then(events.drained(model, t, name, compartment, short))
            return failure.then(check_state(model, t, jax.lax.stop_gradient(state), OVERFLOW))

        state, counts, failed, absorbed = take() if differentiated else runs_last(take)
        path = Path(before | state, counts, path.failure).failing(failed, diagnose)
        path = grid.triggered(model, step, path, stream, whole=False)
        going = path.failure.ok & (differentiated | ~absorbed)
        return jnp.where(eqxi.unvmap_any(going), step + 1, last), path

    repeat = loop if differentiated else jax.lax.while_loop
    return repeat(lambda carry: carry[0] < last, one_step, (grid.first, path))[1]
