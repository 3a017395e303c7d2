"""A likelihood with process noise: the Kalman filter on the linear noise approximation.

After each observation the approximation restarts from the filtered mean, so it follows an outbreak
that chance has made early or late. An observation model enters by its mean and variance.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxepi._calibration.likelihoods.likelihood import Evaluation, Likelihood
from jaxepi._calibration.likelihoods.linear_observations import LinearSeries, Stops, linear_series
from jaxepi._calibration.observation.data import Data
from jaxepi._calibration.observation.mixed_times import check_own_times
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.failure import Failure, cause
from jaxepi._engines.core.method import require_flows
from jaxepi._engines.core.timeline import Interval, check_times, walk
from jaxepi._engines.deterministic.linear_noise import LinearNoise, Moments
from jaxepi._engines.deterministic.ode_driver import ODEDriver, ODEState
from jaxepi._numerics.elementary import floor
from jaxepi._numerics.types import PyTree

NO_MOMENTS = cause(
    "The distribution of series {index} (counting from 1) has no finite mean and variance at "
    "t = {time}, and LinearNoise() needs both. Choose another, or use a ParticleFilter."
)


class KalmanFilter(Likelihood):
    """The extended Kalman filter, which `LinearNoise()` stands for as a likelihood."""

    engine: LinearNoise
    noisy: ClassVar[bool] = False

    def check(self, model: AbstractModel, data: Data) -> None:
        self.engine.check(model, data.grid)  # type: ignore[arg-type]

    def evaluate(self, model: AbstractModel, data: Data, key: PRNGKeyArray) -> Evaluation:
        model = require_flows(self.engine, model)
        listed, (times, kind, number, moved, places) = linear_series(model, data), Stops.of(data)
        size = listed[-1].end
        self.engine.require_room(size, len(times))

        def count(rates: Mapping[str, Array]) -> Array:
            return jnp.concatenate([each.count(rates) for each in listed])

        driver = ODEDriver(model, self.engine.ode.integrator(model, times))
        moments = Moments(driver, count)
        blank = tuple((jnp.zeros(g.series.values.shape[1:]), jnp.zeros(g.shape)) for g in listed)

        def advance(carry: tuple[ODEState, Array], interval: Interval) -> PyTree:
            solver, stop = carry
            live = interval.live & moved[jnp.minimum(stop, len(times) - 1)]
            return moments.advance(solver, dataclasses.replace(interval, live=live)), stop

        def jump(carry: tuple[ODEState, Array], index: int, interval: Interval) -> PyTree:
            return moments.jump(carry[0], index, interval), carry[1]

        def save(carry: tuple[ODEState, Array], stop: Array, interval: Interval) -> PyTree:
            def observing(each: LinearSeries) -> Callable[[Array, Array], PyTree]:
                def branch(mean: Array, covariance: Array) -> PyTree:
                    own, t = number[stop], interval.end
                    value = each.value(own, t, mean)
                    seen = each.linearise(own, value)
                    mean, covariance, update = each.update(own, t, seen, mean, covariance)
                    found = each.log_density(own, value, update), each.value(own, t, floor(mean))
                    undefined = ~jnp.isfinite(seen.variance).all()
                    failure = Failure.when(undefined, NO_MOMENTS, time=t, index=each.index + 1)
                    placed = (*blank[: each.index], found, *blank[each.index + 1 :])
                    return floor(mean), covariance, placed, failure

                return branch

            def opening(mean: Array, covariance: Array) -> PyTree:
                kept = [jnp.ones(model.size), *(each.kept(number[stop]) for each in listed)]
                mask = jnp.concatenate(kept)
                return mask * mean, mask * covariance * mask[:, None], blank, Failure.none()

            branches = [*map(observing, listed), opening]
            mean, covariance, found, failure = jax.lax.switch(
                kind[stop], branches, *moments.read(carry[0])
            )
            solver = moments.write(carry[0], mean, covariance, failure)
            return (solver, stop + 1), solver.blank(found)

        start = (moments.start(times, size - model.size), jnp.zeros((), int))
        (solver, _), found = walk(model, times, start, advance, jump, save)
        terms, expected = (
            tuple(f[k][s] for f, s in zip(found, places, strict=False)) for k in (0, 1)
        )
        before = check_times(model, data.grid).then(check_own_times(model, data.series, expected))
        failed = ~before.ok | ~solver.failure.ok
        return Evaluation(terms, failed, before.then(driver.failure(solver)), expected)
