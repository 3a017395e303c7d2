"""A likelihood with process noise: the Kalman filter on the linear noise approximation.

After each observation the approximation restarts from the filtered mean, so it follows an outbreak
that chance has made early or late. An observation's law enters by its mean and variance.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi._base.errors import InputError
from jaxepi._calibration.data import Data
from jaxepi._calibration.likelihood import Evaluation, Likelihood
from jaxepi._calibration.series import Series
from jaxepi._calibration.weighing import mixes_times
from jaxepi._declaration import AbstractModel
from jaxepi._engines.course import Course, Steering
from jaxepi._engines.failure import Failure, cause
from jaxepi._engines.linear_noise import LinearNoise, Moments
from jaxepi._engines.method import observe, require_flows
from jaxepi._engines.ode_checks import floor
from jaxepi._engines.request import recorded_shapes
from jaxepi._engines.timeline import Interval, check_times, walk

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

    def evaluate(
        self, model: AbstractModel, data: Data, key: PRNGKeyArray, reverse: bool
    ) -> Evaluation:
        model, gauges, size = require_flows(self.engine, model), [], model.size
        for index, series in enumerate(data.series):
            gauges.append(_Gauge(model, series, index, size))
            size = gauges[-1].end

        # A stop for each observation, and after those of one time a stop at which windows open.
        lengths = [*(len(series.times) for series in data.series), len(data.grid)]
        rows = jnp.concatenate([*(series.last for series in data.series), np.arange(lengths[-1])])
        order = jnp.argsort(rows, stable=True)
        kind = jnp.asarray(np.repeat(np.arange(len(lengths)), lengths))[order]
        number = jnp.asarray(np.concatenate([np.arange(each) for each in lengths]))[order]
        times, moved = jnp.asarray(data.grid)[rows[order]], jnp.diff(rows[order], prepend=-1) > 0
        self.engine.require_room(size, len(times))

        def count(rates: Mapping[str, Array]) -> Array:
            return jnp.concatenate([gauge.count(rates) for gauge in gauges])

        steering = Steering(model, self.engine.ode.integrator(model, times, reverse))
        moments = Moments(steering, count)
        blank = tuple((jnp.zeros(g.series.values.shape[1:]), jnp.zeros(g.shape)) for g in gauges)

        def advance(carry: tuple[Course, Array], interval: Interval) -> Any:
            course, slot = carry
            live = interval.live & moved[jnp.minimum(slot, len(times) - 1)]
            return moments.advance(course, dataclasses.replace(interval, live=live)), slot

        def jump(carry: tuple[Course, Array], index: int, interval: Interval) -> Any:
            return moments.jump(carry[0], index, interval), carry[1]

        def save(carry: tuple[Course, Array], slot: Array, interval: Interval) -> Any:
            def observing(gauge: _Gauge) -> Callable[[Array, Array], Any]:
                def branch(mean: Array, covariance: Array) -> Any:
                    *law, found, failure = gauge.update(number[slot], interval, mean, covariance)
                    return *law, (*blank[: gauge.index], found, *blank[gauge.index + 1 :]), failure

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
        stops = jnp.split(jnp.argsort(order), np.cumsum(lengths[:-1]))
        terms, expected = (
            tuple(f[k][s] for f, s in zip(found, stops, strict=False)) for k in (0, 1)
        )
        before = check_times(model, data.grid)
        for gauge, means in zip(gauges, expected, strict=True):
            mixed = mixes_times(*jax.lax.stop_gradient((model, gauge.series, means)))
            before = before.then(Failure.when(mixed, MIXED_TIMES, index=gauge.index))
        failed = ~before.ok | ~course.failure.ok
        return Evaluation(terms, failed, before.then(steering.failure(course)), expected)


class _Gauge:
    """One series as the filter sees it.

    An observed flow has a counter for each window that can be open at once, which lie in the
    filter's state from `first` to `end`.
    """

    def __init__(self, model: AbstractModel, series: Series, index: int, first: int) -> None:
        self.model, self.series, self.index = model, series, index
        shapes = recorded_shapes(model, series.names)
        self.shape = jax.eval_shape(
            series.reduce, {n: jnp.zeros(s) for n, s in shapes.items()}
        ).shape
        count = len(series.times)
        self.slots = min(series.width, count) if series.names[0] in model.flows else 0
        self.slot = jnp.arange(count) if self.slots == count else series.last % series.width
        self.first, self.end = first, first + self.slots * math.prod(self.shape)
        self.alone = self._stands_alone()

    def _stands_alone(self) -> bool:
        """Whether one observation's law can be built without the others'."""

        def moments(series: Series) -> Any:
            law = series.distribution(self.model, jnp.ones((len(series.times), *self.shape)))
            try:
                if not law.event_shape:
                    return law.mean, law.variance
            except NotImplementedError:
                pass
            raise InputError(
                f"LinearNoise() needs a mean and a variance for each value of series "
                f"{series.label!r} on its own, which {type(law).__name__} does not give. Choose "
                "another distribution, or use a ParticleFilter."
            )

        jax.eval_shape(lambda: moments(self.series))
        try:
            jax.eval_shape(lambda: moments(self._row(0)))
        except InputError:  # The law holds an array over all times, such as the numbers tested.
            return False
        return True

    def _row(self, number: Any) -> Series:
        times, values = (
            jnp.asarray(a)[number][None] for a in (self.series.times, self.series.values)
        )
        return dataclasses.replace(self.series, times=times, values=values)

    def count(self, rates: Mapping[str, Array]) -> Array:
        """How fast the counters fill."""
        return (
            jnp.tile(self.series.reduce(rates).ravel(), self.slots) if self.slots else jnp.zeros(0)
        )

    def kept(self, row: Array) -> Array:
        """Which counters go on past this row of the grid, where no window of theirs opens."""
        opens = (self.series.first == row + 1) & (self.slot == jnp.arange(self.slots)[:, None])
        return jnp.repeat(1.0 - opens.any(1), math.prod(self.shape))

    def _value(self, number: Array, interval: Interval, z: Array) -> Array:
        model, series, t = self.model, self.series, interval.end
        if self.slots:
            return z[self.first : self.end].reshape(-1, *self.shape)[jnp.asarray(self.slot)[number]]
        state, p = model.unpack(z[: model.size]), interval.parameters(model, t)
        return series.reduce(observe(model, series.names, t, state, {}, p))

    def update(self, number: Array, interval: Interval, mean: Array, covariance: Array) -> Any:
        """The law given one more observation; its log-density and filtered value; any failure."""
        series, row = (self._row(number), 0) if self.alone else (self.series, number)

        def law(z: Array) -> Any:
            value = self._value(number, interval, z)
            value += (value == 0) * float(jnp.finfo(float).tiny) ** 0.125
            return series.distribution(self.model, jnp.broadcast_to(value, everywhere))

        def pick(array: Any) -> Array:
            return jnp.broadcast_to(array, series.values.shape)[row].ravel()

        everywhere, prior = (len(series.times), *self.shape), mean
        predicted = law(prior)
        seen, centre, error = pick(series.values), pick(predicted.mean), pick(predicted.variance)
        slopes = jax.jacrev(lambda z: pick(law(z).mean))(prior)
        value = jnp.broadcast_to(self._value(number, interval, prior), everywhere)
        plain = pick(series.log_density(self.model, value))
        # A density of counts stands for a probability, which cannot pass 1.
        least = (
            1 / (2 * np.pi) if predicted.is_discrete and type(predicted).__name__ != "Delta" else 0
        )

        def one(law: tuple[Array, Array], entry: Any) -> Any:
            (mean, covariance), (seen, centre, error, slope, plain) = law, entry
            shared = covariance @ slope
            process = slope @ shared
            # With nothing to learn of the state, the observation's own law is exact.
            used = ~jnp.isnan(seen) & (process > 0)
            variance = jnp.where(used, process + error, 1.0)
            gap = jnp.where(used, seen - centre - slope @ (mean - prior), 0.0)
            wide = jnp.maximum(variance, least)
            term = jnp.where(used, -(gap**2 / wide + jnp.log(2 * np.pi * wide)) / 2, plain)
            gain = used * shared / variance
            return (mean + gain * gap, covariance - jnp.outer(gain, shared)), term

        missing = jnp.isnan(seen)
        centre, error = (jnp.where(missing, 0.0, each) for each in (centre, error))
        slopes = jnp.where(missing[:, None], 0.0, slopes)
        entries = (seen, centre, error, slopes, plain)
        (mean, covariance), terms = jax.lax.scan(one, (mean, covariance), entries)
        undefined = ~jnp.isfinite(centre + error).all()
        failure = Failure.when(undefined, NO_MOMENTS, time=interval.end, index=self.index)
        found = (terms.reshape(series.values.shape[1:]), self._value(number, interval, floor(mean)))
        return floor(mean), covariance, found, failure
