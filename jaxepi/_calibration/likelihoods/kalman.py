"""A likelihood with process noise: the Kalman filter on the linear noise approximation.

After each observation the approximation restarts from the filtered mean, so it follows an outbreak
that chance has made early or late. An observation model enters by its mean and variance.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxepi._calibration.likelihoods.likelihood import Evaluation, Likelihood
from jaxepi._calibration.likelihoods.linear_observations import LinearSeries
from jaxepi._calibration.likelihoods.state_space import StateSpace
from jaxepi._calibration.observation.data import Data
from jaxepi._calibration.observation.mixed_times import check_own_times
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.failure import Failure, cause
from jaxepi._engines.core.method import require_flows
from jaxepi._engines.core.timeline import Interval, check_times, walk
from jaxepi._engines.deterministic.linear_noise import LinearNoise, Moments
from jaxepi._engines.deterministic.ode_driver import ODEDriver, ODEState
from jaxepi._numerics.types import PyTree

NO_MOMENTS = cause(
    "The distribution of series {index} (counting from 1) has no finite mean and variance at "
    "t = {time}, and LinearNoise() needs both. Choose another, or use a ParticleFilter."
)

_Carry = tuple[ODEState, Array, Array]
"""The solver's state, the next stop, and the means of the signed entries."""


class KalmanFilter(Likelihood):
    """The extended Kalman filter, which `LinearNoise()` stands for as a likelihood."""

    engine: LinearNoise
    noisy: ClassVar[bool] = False

    def check(self, model: AbstractModel, data: Data) -> None:
        self.engine.check(model, data.grid)  # type: ignore[arg-type]

    def evaluate(self, model: AbstractModel, data: Data, key: PRNGKeyArray) -> Evaluation:
        model = require_flows(self.engine, model)
        space = StateSpace(model, data)
        listed, stops, times = space.series, space.stops, space.stops.times
        self.engine.require_room(space.size, len(times))
        driver = ODEDriver(model, self.engine.ode.integrator(model, times))

        def moments(stop: Array) -> Moments:
            return Moments(driver, partial(space.count, stop))

        blank = tuple((jnp.zeros(g.series.values.shape[1:]), jnp.zeros(g.shape)) for g in listed)

        def advance(carry: _Carry, interval: Interval) -> _Carry:
            solver, stop, signed = carry
            live = interval.live & stops.moved[jnp.minimum(stop, len(times) - 1)]
            interval = dataclasses.replace(interval, live=live)
            return moments(stop).advance(solver, interval), stop, signed

        def jump(carry: _Carry, index: int, interval: Interval) -> _Carry:
            return moments(carry[1]).jump(carry[0], index, interval), *carry[1:]

        def save(carry: _Carry, stop: Array, interval: Interval) -> tuple[_Carry, PyTree]:
            def observing(each: LinearSeries) -> Callable[[Array, Array], PyTree]:
                def branch(mean: Array, covariance: Array) -> PyTree:
                    own, t = stops.number[stop], interval.end
                    value = each.value(own, t, mean)
                    seen = each.linearise(own, value)
                    mean, covariance, update = each.update(own, t, seen, mean, covariance)
                    mean = space.floor(mean)
                    found = each.log_density(own, value, update), each.value(own, t, mean)
                    undefined = ~jnp.isfinite(seen.variance).all()
                    failure = Failure.when(undefined, NO_MOMENTS, time=t, index=each.index + 1)
                    placed = (*blank[: each.index], found, *blank[each.index + 1 :])
                    return mean, covariance, placed, failure

                return branch

            def opening(mean: Array, covariance: Array) -> PyTree:
                mask = space.kept(stop)
                return mask * mean, mask * covariance * mask[:, None], blank, Failure.none()

            mean, covariance = moments(stop).read(carry[0])
            mean, covariance, found, failure = jax.lax.switch(
                stops.kind[stop],
                [*map(observing, listed), opening],
                *space.arrive(stop, space.joined(mean, carry[2]), covariance),
            )
            mean, signed = space.split(mean)
            solver = moments(stop).write(carry[0], mean, covariance, failure)
            return (solver, stop + 1, signed), solver.blank(found)

        first = jnp.zeros((), int)
        solver = moments(first).start(times, space.size - model.size)
        start = (solver, first, jnp.zeros(space.signed.sum()))
        end, found = walk(model, times, start, advance, jump, save)
        solver = end[0]
        terms, expected = (
            tuple(f[k][s] for f, s in zip(found, stops.places, strict=False)) for k in (0, 1)
        )
        before = check_times(model, data.grid).then(check_own_times(model, data.series, expected))
        failed = ~before.ok | ~solver.failure.ok
        return Evaluation(terms, failed, before.then(driver.failure(solver)), expected)
