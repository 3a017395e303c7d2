"""Observed series as the Kalman filter and smoother see them: linear, with normal errors."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, Independent, Normal

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation.correlation import NormalErrors, decay
from jaxepi._calibration.observation.densities import accurate
from jaxepi._calibration.observation.link_normal import LINKS
from jaxepi._calibration.observation.operator import Counters
from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.method import observe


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


class LinearSeries:
    """One series in the Kalman filter.

    In the filter's state, the counters of a flow or an average lie from `first` to `errors`, and
    the standardised errors, if they are correlated, from there to `end`.
    """

    def __init__(self, model: AbstractModel, series: Series, index: int, first: int) -> None:
        self.model, self.series, self.index = model, series, index
        self.operator, self.shape = Counters(series, model), series.value_shape(model)
        self.counted = series.names[0] in model.flows
        self.averaged = bool(series.band) and not self.counted
        self.correlated = series.correlation is not None
        self.counters = series.counters if self.counted or self.averaged else 0
        self.first, self.errors = first, first + self.counters * math.prod(self.shape)
        self.end = self.errors + self.correlated * math.prod(series.values.shape[1:])

    def count(self, row: Array, rates: Mapping[str, Array]) -> Array:
        """How fast its entries grow on the way to this row of the grid."""
        if not self.counted:
            return jnp.zeros(self.end - self.first)
        filling = self.operator.weighted(row, self.series.reduce(rates))
        return jnp.pad(filling.ravel(), (0, self.end - self.errors))

    def kept(self, row: Array) -> Array:
        """For each of its entries, whether it goes on past this row of the grid."""
        counters = jnp.repeat(self.operator.kept(row)[: self.counters], math.prod(self.shape))
        return jnp.append(counters, jnp.ones(self.end - self.errors, bool))

    def arrive(self, row: Array, t: Array, z: Array) -> tuple[Array, Array]:
        """Its entries as a row of the grid is reached, and the variance that each gains.

        An average takes in the model's value, and correlated errors move on if they are observed.
        """
        counters, errors = z[self.first : self.errors], z[self.errors : self.end]
        series, phi = self.series, jnp.ones(len(errors))
        if self.averaged:
            counters += self.operator.weighted(row, self._read(t, z)).ravel()
        if self.correlated:
            last, times = self.operator.last, jnp.asarray(series.times)
            gap = t - jnp.where(last < row, times, -jnp.inf).max()
            due = (last == row).any()
            own = decay(series.correlations(self.model), jnp.where(due, gap, jnp.inf))
            phi = jnp.broadcast_to(jnp.where(due, own, 1.0), series.values.shape[1:]).ravel()
        return jnp.append(counters, phi * errors), jnp.append(0 * counters, 1 - phi**2)

    def _read(self, t: Array, z: Array) -> Array:
        model, series = self.model, self.series
        state = model.unpack(z[: model.size])
        return series.reduce(observe(model, series.names, t, state, {}, model.at(t)))

    def value(self, number: Array, t: Array, z: Array) -> Array:
        """The model's value for an observation at time `t`, from the filter's state."""
        if not self.counters:
            return self._read(t, z)
        return z[self.first : self.errors].reshape(-1, *self.shape)[self.operator.counter[number]]

    def _seen(self, number: Array) -> Array:
        """An observation's entries, on the scale where its errors are taken to be normal."""
        seen = jnp.asarray(self.series.values)[number].ravel()
        return LINKS[type(self._outline)].of_observed(seen) if self.correlated else seen

    @cached_property
    def _outline(self) -> Distribution:
        series, model = self.series, self.model
        shape = (len(series.times), *self.shape)
        found = jax.eval_shape(lambda: series.distribution(model, jnp.ones(shape)))
        while isinstance(found, Independent):
            found = found.base_dist
        return found

    def moments(self, number: Array, value: Array) -> tuple[Array, Array]:
        """The mean and variance of each entry of an observation; 0 where it is missing."""
        series = self.series
        value += (value == 0) * float(jnp.finfo(float).tiny) ** 0.125
        distribution = series.distribution_at(self.model, number, value)
        if self.correlated:  # The errors of a log-normal series are AR(1) on the log scale.
            distribution = Normal(*NormalErrors.of(distribution)[:2], validate_args=False)
        distribution = accurate(distribution)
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
        # A mean that is not finite is passed on as a variance that is not.
        variance = jnp.where(jnp.isfinite(centre), variance, jnp.nan)
        return Linearised(self._seen(number) - centre + slope @ value.ravel(), slope, variance)

    def error_variance(self, seen: Linearised) -> Array:
        """The variance of the errors that are independent of the filter's state."""
        return jnp.zeros_like(seen.variance) if self.correlated else seen.variance

    def update(
        self, number: Array, t: Array, seen: Linearised, prior: Array, covariance: Array
    ) -> tuple[Array, Array, Update]:
        """The mean and covariance given one more observation, and how they were reached."""
        slope = jnp.diag(seen.slope) if seen.slope.ndim == 1 else seen.slope
        innovations = seen.value - slope @ self.value(number, t, prior).ravel()
        slopes = slope @ jax.jacrev(lambda z: self.value(number, t, z).ravel())(prior)
        if self.correlated:  # The error is in the state, so none is left outside it.
            sd = jnp.sqrt(jnp.where(jnp.isnan(seen.value), 1.0, seen.variance))
            innovations -= sd * prior[self.errors : self.end]
            slopes = slopes.at[:, self.errors : self.end].add(jnp.diag(sd))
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

        after, update = jax.lax.scan(
            one, (prior, covariance), (innovations, self.error_variance(seen), slopes)
        )
        return *after, update

    def log_density(self, number: Array, value: Array, update: Update) -> Array:
        """Of each entry of an observation, given all before it. `value` is the predicted one."""
        series, distribution = self.series, self._outline
        # A density of counts stands for a probability, which cannot pass 1.
        counts = distribution.is_discrete and type(distribution).__name__ != "Delta"
        wide = jnp.maximum(update.variance, counts / (2 * np.pi))
        normal = -(update.innovation**2 / wide + jnp.log(2 * np.pi * wide)) / 2
        if self.correlated:
            normal -= LINKS[type(distribution)].log_slope(jnp.nan_to_num(self._seen(number)))
        # With nothing to learn of the state, the observation's own distribution is exact.
        plain = series.log_density_at(self.model, number, value)
        return jnp.where(update.used.reshape(plain.shape), normal.reshape(plain.shape), plain)
