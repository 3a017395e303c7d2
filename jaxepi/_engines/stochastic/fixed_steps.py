"""The loop of the engines that take fixed steps through a flow model."""

from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.checks import positive
from jaxepi._declaration import AbstractModel, Model
from jaxepi._declaration.system import State
from jaxepi._engines.core import events
from jaxepi._engines.core.failure import Failure, cause, check_state
from jaxepi._engines.core.time_grid import check_span, steps_by
from jaxepi._engines.core.timeline import Interval
from jaxepi._engines.stochastic import outflow_limits
from jaxepi._engines.stochastic.stepper import Path, Stepper, check_flows
from jaxepi._numerics.batching import runs_last
from jaxepi._numerics.intervals import depends_on_time
from jaxepi._random import Stream, gamma, poisson

OVERFLOW = cause(
    "{compartment}{stratum} grew past what can be counted, in the step around t = {time}. Look for "
    "growth without bound; and in float32, which counts up to 2^24, unset JAX_ENABLE_X64."
)

Draw = Callable[[Model, State, State, Array, Stream], State]
"""Each flow's count in a step, from the state, the flows' intensities and the step's length."""


def block(model: AbstractModel) -> int:
    """How many runs to step together."""
    count = events.count(model)
    return int(np.clip(2**16 // count, 1, 528 if count > 16 else 2064))


class FixedStepper(Stepper):
    """An engine that takes steps of length `dt` through a flow model."""

    dt: float = eqx.field(static=True)

    def __init__(self, dt: float) -> None:
        self.dt = positive(dt, "dt")

    def check(self, model: AbstractModel, times: np.ndarray | None) -> None:
        check_flows(self, model)
        check_span(times, self.dt)

    def block(self, model: AbstractModel) -> int:
        return block(model)


class Grid(eqx.Module):
    """The steps within an interval. They lie `dt` apart from the run's start, and stops cut them.

    Attributes:
        first: The number of the first step.
        last: That of the one after the last.
        aligned: Whether the interval begins on the grid.
    """

    start: Array
    dt: float = eqx.field(static=True)
    interval: Interval
    first: Array
    last: Array
    aligned: Array

    @staticmethod
    def over(start: Array, dt: float, interval: Interval) -> "Grid":
        """The grid of a run that began at `start`."""
        first, last = steps_by(start, interval.start, dt), -steps_by(-start, -interval.end, dt)
        aligned = first == -steps_by(-start, -interval.start, dt)
        return Grid(start, dt, interval, first, last, aligned)

    def intensities(self, model: Model, step: Array, state: State) -> tuple[Array, State]:
        """The middle of a step, and the flows' intensities at that time."""
        t = jnp.add(*self.span(step)) / 2
        return t, model.intensities(t, state, self.interval.parameters(model, t))

    def noise_sds(self, model: Model, step: Array, state: State) -> State:
        """The sds of the noise on hazards, in the middle of a step."""
        if not model.noises:
            return {}
        t = jnp.add(*self.span(step)) / 2
        return model.noise_sds(t, state, self.interval.parameters(model, t))

    def time_dependent(self, model: Model, state: State) -> bool:
        """Whether any intensity depends on time within the interval."""
        return depends_on_time(
            lambda t: model.intensities(t, state, self.interval.parameters(model, t))
        )

    def span(self, step: Array) -> tuple[Array, Array]:
        """When a step begins and ends."""
        begins, ends = self.start + step * self.dt, self.start + (step + 1) * self.dt
        return (
            jnp.where(step == self.first, self.interval.start, begins),
            jnp.where(step >= self.last - 1, self.interval.end, ends),
        )

    def triggered(self, model: Model, step: Array, path: Path, stream: Stream, whole: bool) -> Path:
        """The path after the switches and triggers that are due at the end of a step."""
        t = self.span(step)[1]
        p = self.interval.parameters(model, t)
        return path.triggered(model, t, p, self.stream(stream, step), whole)

    def stream(self, stream: Stream, step: Array) -> Stream:
        """A step's own stream. Stops that fall on the grid leave the draws as they were."""
        resumed = (step == self.first) & ~self.aligned
        number = self.interval.number.astype(np.uint32) + np.uint32(2**31)
        return stream.site("step").at(jnp.where(resumed, number, step.astype(np.uint32)))


def in_one_draw(sampler: Callable[[Array], Array], means: State) -> State:
    """Sample for all the arrays, laid end to end, since each call is slow to compile."""
    if not means:
        return {}
    drawn = sampler(jnp.concatenate([each.ravel() for each in means.values()]))
    parts = jax.lax.split(drawn, [each.size for each in means.values()])
    return {n: part.reshape(means[n].shape) for n, part in zip(means, parts, strict=True)}


def poisson_counts(means: State, stream: Stream) -> State:
    """A Poisson count for every mean."""
    return in_one_draw(lambda mean: poisson(stream, mean), means)


def with_noise(model: Model, hazards: State, sds: State, length: Array, stream: Stream) -> State:
    """The hazards of a step, each multiplied by the mean of its gamma white noise over the step."""

    def mean_noise(shape: Array) -> Array:
        varies = (shape > 0) & (shape < 1e30)  # Beyond, its sd is lost in rounding.
        shape = jnp.where(varies, shape, 1)
        return jnp.where(varies, gamma(stream.site("noise"), shape) / shape, 1)

    factors = in_one_draw(mean_noise, {name: length / sd**2 for name, sd in sds.items()})
    return hazards | {
        name: hazards[name] * model.noises[name].by_event(each, hazards[name].shape)
        for name, each in factors.items()
    }


def leap(
    draw: Draw, model: Model, grid: Grid, path: Path, stream: Stream, *, overdraws: bool
) -> Path:
    """Cross an interval in whole people. `overdraws` says if `draw` may take too many."""
    if not model.flows:
        return path
    largest = 2.0 ** (jnp.finfo(float).nmant + 1)
    time_dependent = grid.time_dependent(model, path.state)

    def one_step(carry: tuple[Array, Path]) -> tuple[Array, Path]:
        step, path = carry
        before, own = path.state, grid.stream(stream, step)

        def apply(drawn: State) -> tuple[State, State]:
            state = {name: before[name] + each for name, each in model.change(drawn).items()}
            added = model.recorded(drawn, path.counts)
            return before | state, {
                name: total + added[name] for name, total in path.counts.items()
            }

        def take() -> tuple[State, tuple[State, State], Array, Array, Array]:
            (begins, ends), (_, found) = grid.span(step), grid.intensities(model, step, before)
            noisy = with_noise(
                model, found, grid.noise_sds(model, step, before), ends - begins, own
            )
            drawn = draw(model, before, noisy, ends - begins, own)
            after, failed = apply(drawn), events.is_invalid(model, before, found)
            for name in model.compartments:
                failed |= ~(after[0][name] < largest).all()
            absorbed = events.is_absorbed(model, before, found, time_dependent)
            return drawn, after, failed, outflow_limits.short(model, before, drawn), absorbed

        def limited() -> tuple[State, State]:
            return runs_last(lambda: apply(outflow_limits.whole(model, before, drawn, own)))

        def diagnose() -> Failure:
            t, found = grid.intensities(model, step, before)
            capped = {name: jnp.where(v < largest, v, jnp.inf) for name, v in after[0].items()}
            return events.diagnose(model, t, before, found).then(
                check_state(model, t, jax.tree.map(jnp.abs, capped), OVERFLOW)
            )

        drawn, after, failed, short, absorbed = runs_last(take)
        kept = jax.lax.cond(eqxi.unvmap_any(short), limited, lambda: after) if overdraws else after
        path = Path(kept[0], kept[1], path.failure).failing(failed, diagnose)
        path = grid.triggered(model, step, path, stream, whole=True)
        return jnp.where(eqxi.unvmap_any(path.failure.ok & ~absorbed), step + 1, last), path

    last = jnp.where(grid.interval.end > grid.interval.start, grid.last, grid.first)
    path = jax.lax.while_loop(lambda carry: carry[0] < last, one_step, (grid.first, path))[1]
    return path.past_break(model, grid.interval, stream)
