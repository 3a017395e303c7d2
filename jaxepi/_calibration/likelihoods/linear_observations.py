"""Observed series as the Kalman filter and smoother see them: linear, with normal errors."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation.data import Data
from jaxepi._calibration.observation.densities import accurate
from jaxepi._calibration.observation.operator import Counters
from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.method import observe
from jaxepi._numerics.types import Times


class Linearised(NamedTuple):
    """An observation, as `slope` times the model's value plus an error of this variance.

    Attributes:
        value: Its entries, less the intercept; NaN where missing.
        slope: A row for each entry; or a number, if each entry reads its own stratum alone.
    """

    value: Float[Array, " entry"]
    slope: Array
    variance: Float[Array, " entry"]


class Update(NamedTuple):
    """What each entry of an observation did to the filter, in turn. An unused one has no gain.

    Attributes:
        slope: Of the entry, in the filter's state.
        innovation: The entry less its prediction.
        variance: Of the innovation.
    """

    used: Array
    slope: Float[Array, "entry z"]
    gain: Float[Array, "entry z"]
    innovation: Array
    variance: Array


class Stops(NamedTuple):
    """A stop for each observation; after those of one time, one at which windows open; then extras.

    Attributes:
        kind: The index of the series, or one more for an opening, or two more for an extra time.
            Padding comes last, as openings at the end, where no window opens.
        number: The place of each stop among those of its kind.
        moved: Whether it is the first at its time.
        places: For each kind, where its stops are.
    """

    times: Array
    kind: Array
    number: Array
    moved: Array
    places: list[Array]

    @staticmethod
    def of(data: Data, extra: Times = ()) -> "Stops":
        """The stops for these data, and for any extra times."""
        grid = jnp.asarray(data.grid)
        groups = [*(grid[series.last] for series in data.series), grid, jnp.asarray(extra, float)]
        times, lengths = jnp.concatenate(groups), [len(each) for each in groups]
        real = [*(series.real for series in data.series), data.real, jnp.ones(lengths[-1], bool)]
        kept = jnp.concatenate(real)
        order = jnp.argsort(jnp.where(kept, jax.lax.stop_gradient(times), jnp.inf), stable=True)
        kind = jnp.where(kept, np.repeat(np.arange(len(lengths)), lengths), len(data.series))[order]
        number = jnp.where(kept, np.concatenate([np.arange(n) for n in lengths]), len(grid))[order]
        times = jnp.where(kept, times, times.max())[order]
        moved = jnp.diff(times, prepend=-jnp.inf) > 0
        places = jnp.split(jnp.argsort(order), np.cumsum(lengths[:-1]))
        return Stops(times, kind, number, moved, places)


class LinearSeries:
    """One series in the Kalman filter.

    The counters of an observed flow lie in the filter's state from `first` to `end`.
    """

    def __init__(self, model: AbstractModel, series: Series, index: int, first: int) -> None:
        self.model, self.series, self.index = model, series, index
        self.operator, self.shape = Counters(series), series.value_shape(model)
        self.counters = series.counters if series.names[0] in model.flows else 0
        self.first, self.end = first, first + self.counters * math.prod(self.shape)

    def count(self, rates: Mapping[str, Array]) -> Array:
        """How fast the counters fill."""
        if not self.counters:
            return jnp.zeros(0)
        return jnp.tile(self.series.reduce(rates).ravel(), self.counters)

    def kept(self, row: Array) -> Array:
        """For each entry of the counters, whether it goes on past this row of the grid."""
        return jnp.repeat(self.operator.kept(row)[: self.counters], math.prod(self.shape))

    def value(self, number: Array, t: Array, z: Array) -> Array:
        """The model's value for an observation at time `t`, from the filter's state."""
        model, series = self.model, self.series
        if self.counters:
            return z[self.first : self.end].reshape(-1, *self.shape)[self.operator.counter[number]]
        state = model.unpack(z[: model.size])
        return series.reduce(observe(model, series.names, t, state, {}, model.at(t)))

    def moments(self, number: Array, value: Array) -> tuple[Array, Array]:
        """The mean and variance of each entry of an observation; 0 where it is missing."""
        series = self.series
        value += (value == 0) * float(jnp.finfo(float).tiny) ** 0.125
        distribution = accurate(series.distribution_at(self.model, number, value))
        try:
            found = None if distribution.event_shape else (distribution.mean, distribution.variance)
        except NotImplementedError:
            found = None
        if found is None:
            raise InputError(
                f"LinearNoise() needs a mean and a variance for each value of series "
                f"{series.label!r} on its own, which {type(distribution).__name__} does not give. "
                "Choose another distribution, or use a ParticleFilter."
            )
        missing = jnp.isnan(jnp.asarray(series.values)[number])
        mean, variance = (jnp.broadcast_to(each, series.values.shape)[number] for each in found)
        return jnp.where(missing, 0.0, mean).ravel(), jnp.where(missing, 0.0, variance).ravel()

    def linearise(self, number: Array, value: Array) -> Linearised:
        """An observation, about this value of the model."""
        centre, variance = self.moments(number, value)
        slope = jax.jacfwd(lambda v: self.moments(number, v.reshape(self.shape))[0])(value.ravel())
        seen = jnp.asarray(self.series.values)[number].ravel()
        # A mean that is not finite is passed on as a variance that is not.
        variance = jnp.where(jnp.isfinite(centre), variance, jnp.nan)
        return Linearised(seen - centre + slope @ value.ravel(), slope, variance)

    def update(
        self, number: Array, t: Array, seen: Linearised, prior: Array, covariance: Array
    ) -> tuple[Array, Array, Update]:
        """The mean and covariance given one more observation, and how they were reached."""
        slope = jnp.diag(seen.slope) if seen.slope.ndim == 1 else seen.slope
        innovations = seen.value - slope @ self.value(number, t, prior).ravel()
        slopes = slope @ jax.jacrev(lambda z: self.value(number, t, z).ravel())(prior)
        slopes = jnp.where(jnp.isnan(seen.value)[:, None], 0.0, slopes)

        def one(carry: tuple[Array, Array], entry: Any) -> Any:
            (mean, covariance), (innovation, error, slope) = carry, entry
            shared = covariance @ slope
            process = slope @ shared
            used = ~jnp.isnan(innovation) & (process > 0)
            variance = jnp.where(used, process + error, 1.0)
            innovation = jnp.where(used, innovation - slope @ (mean - prior), 0.0)
            gain = used * shared / variance
            after = (mean + gain * innovation, covariance - jnp.outer(gain, shared))
            return after, Update(used, slope, gain, innovation, variance)

        after, update = jax.lax.scan(one, (prior, covariance), (innovations, seen.variance, slopes))
        return *after, update

    def log_density(self, number: Array, value: Array, update: Update) -> Array:
        """Of each entry of an observation, given all before it. `value` is the predicted one."""
        series, mean = self.series, jnp.ones((len(self.series.times), *self.shape))
        distribution = jax.eval_shape(lambda: series.distribution(self.model, mean))
        # A density of counts stands for a probability, which cannot pass 1.
        counts = distribution.is_discrete and type(distribution).__name__ != "Delta"
        wide = jnp.maximum(update.variance, counts / (2 * np.pi))
        normal = -(update.innovation**2 / wide + jnp.log(2 * np.pi * wide)) / 2
        # With nothing to learn of the state, the observation's own distribution is exact.
        plain = series.log_density_at(self.model, number, value)
        return jnp.where(update.used.reshape(plain.shape), normal.reshape(plain.shape), plain)


def linear_series(model: AbstractModel, data: Data) -> list[LinearSeries]:
    """Each series as the filter sees it, with the counters laid after the model's state."""
    found: list[LinearSeries] = []
    for index, series in enumerate(data.series):
        found.append(LinearSeries(model, series, index, found[-1].end if found else model.size))
    return found
