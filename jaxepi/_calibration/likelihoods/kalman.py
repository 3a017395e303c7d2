"""A likelihood with process noise: the Kalman filter on the linear noise approximation.

After each observation the approximation restarts from the filtered mean, so it follows an outbreak
that chance has made early or late. An observation's law enters by its mean and variance.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxepi._calibration.likelihoods.likelihood import Evaluation, Likelihood
from jaxepi._calibration.likelihoods.linear_observations import Gauge, Stops, gauges_of
from jaxepi._calibration.likelihoods.resampling import mixes_times
from jaxepi._calibration.observation.data import Data
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.failure import Failure, cause
from jaxepi._engines.core.method import require_flows
from jaxepi._engines.core.timeline import Interval, check_times, walk
from jaxepi._engines.deterministic.linear_noise import LinearNoise, Moments
from jaxepi._engines.deterministic.ode_driver import ODEDriver, ODEState
from jaxepi._numerics.singularities import floor

NO_MOMENTS = cause(
    "The distribution of series {index} (counted from 0) has no finite mean and variance at "
    "t = {time}, and LinearNoise() needs both. Choose another, or use a ParticleFilter."
)
MIXED_TIMES = cause(
    "The distribution of series {index} (counted from 0) reads the model's value at other times "
    "than its own, which LinearNoise() cannot filter. Declare a delay as a compartment."
)


class KalmanFilter(Likelihood):
    """What `LinearNoise()` stands for as a likelihood."""

    engine: LinearNoise
    noisy: ClassVar[bool] = False

    def check(self, model: AbstractModel, data: Data) -> None:
        self.engine.check(model, data.grid)  # type: ignore[arg-type]

    def evaluate(self, model: AbstractModel, data: Data, key: PRNGKeyArray) -> Evaluation:
        model = require_flows(self.engine, model)
        gauges, (times, kind, number, moved, places) = gauges_of(model, data), Stops.of(data)
        size = gauges[-1].end
        self.engine.require_room(size, len(times))

        def count(rates: Mapping[str, Array]) -> Array:
            return jnp.concatenate([gauge.count(rates) for gauge in gauges])

        steering = ODEDriver(model, self.engine.ode.integrator(model, times))
        moments = Moments(steering, count)
        blank = tuple((jnp.zeros(g.series.values.shape[1:]), jnp.zeros(g.shape)) for g in gauges)

        def advance(carry: tuple[ODEState, Array], interval: Interval) -> Any:
            course, slot = carry
            live = interval.live & moved[jnp.minimum(slot, len(times) - 1)]
            return moments.advance(course, dataclasses.replace(interval, live=live)), slot

        def jump(carry: tuple[ODEState, Array], index: int, interval: Interval) -> Any:
            return moments.jump(carry[0], index, interval), carry[1]

        def save(carry: tuple[ODEState, Array], slot: Array, interval: Interval) -> Any:
            def observing(gauge: Gauge) -> Callable[[Array, Array], Any]:
                def branch(mean: Array, covariance: Array) -> Any:
                    own, t = number[slot], interval.end
                    value = gauge.value(own, t, mean)
                    seen = gauge.linearise(own, value)
                    mean, covariance, update = gauge.update(own, t, seen, mean, covariance)
                    found = gauge.log_density(own, value, update), gauge.value(own, t, floor(mean))
                    undefined = ~jnp.isfinite(seen.variance).all()
                    failure = Failure.when(undefined, NO_MOMENTS, time=t, index=gauge.index)
                    placed = (*blank[: gauge.index], found, *blank[gauge.index + 1 :])
                    return floor(mean), covariance, placed, failure

                return branch

            def opening(mean: Array, covariance: Array) -> Any:
                kept = [jnp.ones(model.size), *(gauge.kept(number[slot]) for gauge in gauges)]
                mask = jnp.concatenate(kept)
                return mask * mean, mask * covariance * mask[:, None], blank, Failure.none()

            branches = [*map(observing, gauges), opening]
            *law, found, failure = jax.lax.switch(kind[slot], branches, *moments.read(carry[0]))
            course = moments.write(carry[0], law[0], law[1], failure)
            return (course, slot + 1), course.blank(found)

        start = (moments.start(times, size - model.size), jnp.zeros((), int))
        (course, _), found = walk(model, times, start, advance, jump, save)
        terms, expected = (
            tuple(f[k][s] for f, s in zip(found, places, strict=False)) for k in (0, 1)
        )
        before = check_times(model, data.grid)
        for gauge, means in zip(gauges, expected, strict=True):
            mixed = mixes_times(*jax.lax.stop_gradient((model, gauge.series, means)))
            before = before.then(Failure.when(mixed, MIXED_TIMES, index=gauge.index))
        failed = ~before.ok | ~course.failure.ok
        return Evaluation(terms, failed, before.then(steering.failure(course)), expected)
