"""One observed series, tied to the times at which a model is run: its mean and its density."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from numpyro.distributions import Distribution, Independent

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation import correlation as ar1
from jaxepi._calibration.observation import missing as gaps
from jaxepi._calibration.observation.correlation import Ahead, NormalErrors
from jaxepi._calibration.observation.delay import FittedDelay
from jaxepi._calibration.observation.densities import accurate
from jaxepi._calibration.observation.log_density import (
    log_prob_of_seen,
    safe_at_zero,
    tiny,
    valid_where_seen,
)
from jaxepi._calibration.observation.nowcast import completed
from jaxepi._calibration.observation.operator import ObservationOperator
from jaxepi._calibration.observation.options import by_stratum, value_of
from jaxepi._calibration.observation.reporting import OwnWeekdays, reported_so_far, weekday_effect
from jaxepi._calibration.observation.strata import Strata
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.names import error_context
from jaxepi._declaration.values import Function
from jaxepi._engines.request import recorded_shapes
from jaxepi._numerics.tracing import is_traced

_BY_ROW = ("times", "values", "first", "last", "band", "ages")


class Series(eqx.Module):
    """An `Observed`, checked against a model.

    Attributes:
        times: Each observation's time, in the order given.
        values: The observations, NaN where missing.
        last: The row of the grid at each time.
        first: The first row that counts: after the window opens for a flow, or else `last`.
        width: No observation spans more rows. It is 0 where a masked sum over all is quicker.
        counters: No more windows are open at once.
        strata: Which are summed, and which kept.
        band: With a delay or an average, arrays by observation and by row back from `last`: the
            "weights"; or the "lags" and perhaps "spans" from which a fitted `delay` gives them.
        ages: With `completeness`, each row's place among the latest.
        size: How many rows are real, if the others are padding.
    """

    label: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, " time"]
    values: Float[Array, "time ..."]
    first: Int[Array | np.ndarray, " time"]
    last: Int[Array, " time"]
    width: int = eqx.field(static=True)
    counters: int = eqx.field(static=True)
    strata: Strata = eqx.field(static=True)
    observation_model: Function
    takes_times: bool = eqx.field(static=True, default=False)
    band: dict[str, Array] = eqx.field(default_factory=dict)
    delay: FittedDelay | None = None
    weekday: Any = None
    completeness: Any = None
    ages: Int[Array | np.ndarray, " time"] | None = None
    correlation: Any = None
    size: Int[Array | np.ndarray, ""] | None = None

    @property
    def real(self) -> Bool[Array, " time"]:
        """False for the rows that are padding."""
        return jnp.arange(len(self.times)) < (len(self.times) if self.size is None else self.size)

    def take(self, rows: np.ndarray) -> "Series":
        """The series with these rows, which may repeat."""
        by_row = {name: getattr(self, name) for name in _BY_ROW}
        return replace(self, **jax.tree.map(lambda leaf: leaf[rows], by_row))

    def reduce(self, recorded: Mapping[str, Array]) -> Array:
        """This series' quantity from what is recorded at one time. It is linear."""
        return self.strata.reduce(recorded)

    def option(self, model: AbstractModel, name: str) -> Any:
        """The value of the fitted "delay", "weekday", "completeness" or "correlation"."""
        option = getattr(self, name).option if name == "delay" else getattr(self, name)
        if isinstance(option, OwnWeekdays) and option.name not in model.parameters:
            return jnp.ones(7)
        return value_of(option, model, self.strata.parameters(model, {}), name)

    def value_shape(self, model: AbstractModel) -> tuple[int, ...]:
        """The shape of the model's value for one observation."""
        shapes = recorded_shapes(model, self.names)
        return jax.eval_shape(lambda: self.reduce({n: jnp.zeros(shapes[n]) for n in shapes})).shape

    def expected(self, path: Mapping[str, Array], model: AbstractModel) -> Array:
        """The model's value for each observation, from a path recorded on the grid."""
        reduced = jax.vmap(self.reduce)({name: path[name] for name in self.names})
        return ObservationOperator(self, model).apply(jnp.asarray(reduced))

    def inputs(self, model: AbstractModel, mean: Array) -> tuple[Array, dict[str, Array], Array]:
        """The arguments of `observe`, by row: the expected report, varying parameters and time."""
        shape = mean.shape[1:]
        if self.weekday is not None:
            factors = self.option(model, "weekday")
            mean = mean * weekday_effect(factors, model.calendar, self.times, shape)
        if self.completeness is not None:
            mean = mean * reported_so_far(self.option(model, "completeness"), self.ages, shape)
        varying = {}
        for name, schedule in model.schedules().items():
            value = jax.vmap(schedule.at)(self.times)
            padding = [1] * max(mean.ndim - value.ndim, 0)
            varying[name] = value.reshape(len(value), *padding, *value.shape[1:])
        return mean, varying, jnp.reshape(self.times, (-1, *[1] * (mean.ndim - 1)))

    def observe(self, model: AbstractModel, mean: Array, varying: Mapping, t: Array) -> Any:
        """Call the user's observation model."""
        p = self.strata.parameters(model, varying, t)
        return self.observation_model(mean, p, *[t] * self.takes_times)

    def _built(self, model: AbstractModel, given: tuple) -> Any:
        try:
            return self.observe(model, *given)
        except (TypeError, ValueError) as error:
            if "incompatible shapes" in str(error).lower():
                raise InputError(
                    f"{str(error).splitlines()[0].rstrip('.')}. The model's values have shape "
                    f"{given[0].shape}. An array with an entry for each row cannot follow a series "
                    "into a forecast: write a function of (mean, p, t), and look the entry up by t."
                ) from error
            # numpyro refuses a NaN number tested, even in a missing row.
            built = gaps.unvalidated(lambda: self.observe(model, *given))
            if not valid_where_seen(built, self.values):
                raise
            return built

    def distribution(self, model: AbstractModel, mean: Array) -> Distribution:
        """The distribution of all the observations, from the model's value at every time."""
        with error_context(f"series {self.label!r}"):
            given = self.inputs(model, mean)
            built = self._built(model, given)
            if not isinstance(built, Distribution):
                raise InputError(
                    f"the function must return a numpyro distribution, not {built!r:.60}."
                )
            if built.shape() != self.values.shape:
                raise InputError(
                    f"the values have shape {self.values.shape}, but the model gives "
                    f"{mean.shape} and the distribution {built.shape()}. To observe one stratum or "
                    "a sum of strata, use stratum= or total=True."
                )
            if self.correlation is not None:
                NormalErrors.of(built)
                self.correlations(model)
            whole = not built.batch_shape and not gaps.has_marginals(built)
            if whole and not is_traced(self.values) and np.isnan(self.values).any():
                raise InputError(
                    f"one {type(built).__name__} covers all the times, so a missing value cannot "
                    "be skipped. Leave its time out."
                )
        return built

    def distribution_at(self, model: AbstractModel, index: Array, value: Array) -> Distribution:
        """The distribution of all the observations, for a filter that scores the one at `index`.

        A filter knows the model's value at one time only, so every row is given that value.
        """
        rows = jnp.arange(len(self.times)).reshape(-1, *[1] * (self.values.ndim - 1))
        mean = jnp.broadcast_to(value, (len(self.times), *value.shape))
        return self._masked(model, mean, jnp.isnan(self.values) | (rows != index))

    def _masked(self, model: AbstractModel, mean: Array, missing: Array) -> Distribution:
        built = gaps.with_finite_derivatives(lambda: self.distribution(model, mean), missing)
        while isinstance(built, Independent):
            built = built.base_dist
        return gaps.detached(built, missing)

    def log_density(self, model: AbstractModel, mean: Array) -> Float[Array, "time ..."]:
        """The log-density of each observation: 0 where it is missing, -inf where impossible.

        With correlated errors it is given the earlier observations.
        """
        missing = jnp.isnan(self.values)

        def density(model: AbstractModel, mean: Array, for_grad: bool) -> Array:
            own = self._masked(model, mean, missing) if for_grad else self.distribution(model, mean)
            return log_prob_of_seen(own, self.values)

        terms = safe_at_zero(density, model, mean, self.values)
        if self.correlation is None:
            return terms
        built = self._masked(model, jnp.where(mean == 0, tiny(), mean), missing)
        errors = NormalErrors.of(built).standardised(self.values)
        rows, phi = self.last_errors(model)
        earlier = jnp.take_along_axis(errors, rows, 0)
        return ar1.conditioned(terms, errors, earlier, jnp.where(missing, 0.0, phi))

    def correlations(self, model: AbstractModel) -> Array:
        """The correlation of each stratum's errors, one unit of time apart."""
        with error_context(f"series {self.label!r}"):
            value = self.option(model, "correlation")
            return by_stratum(value, 0, self.values.shape[1:], "correlation")

    def last_errors(self, model: AbstractModel) -> tuple[Array, Array]:
        """For each entry, the row of the last one seen before it, and their errors' correlation."""
        rows, gap = ar1.last_seen(self.times, ~jnp.isnan(self.values))
        return rows, ar1.decay(self.correlations(model), gap)

    def log_density_at(
        self, model: AbstractModel, index: Array, value: Array, for_grad: bool = True
    ) -> Array:
        """As `log_density`, for one observation on its own and the model's value at its time."""

        def density(model: AbstractModel, mean: Array, for_grad: bool) -> Array:
            return self.log_prob_at(model, index, mean[0], for_grad)

        return safe_at_zero(density, model, value[None], _row(self.values, index), for_grad)[0]

    def log_prob_at(
        self, model: AbstractModel, index: Array, value: Array, for_grad: bool = False
    ) -> Float[Array, "1 ..."]:
        """As `log_density_at`, for a value that is not 0."""
        count = len(self.times)
        if for_grad:
            built = self.distribution_at(model, index, value)
        else:
            built = self.distribution(model, jnp.broadcast_to(value, (count, *value.shape)))

        def own(leaf: Array) -> Array:
            by_time = jnp.ndim(leaf) == self.values.ndim and len(leaf) == count
            return _row(leaf, index) if by_time else leaf

        if gaps.is_entrywise(built):  # The other rows' densities need not be worked out.
            return log_prob_of_seen(jax.tree.map(own, built), _row(self.values, index))[:1]
        found = log_prob_of_seen(built, self.values)
        if not found.ndim and count > 1:
            raise InputError(
                f"Series {self.label!r} has one {type(built).__name__} for all its times, which a "
                "filter cannot score time by time. Give each time a distribution of its own, or "
                "use a likelihood without process noise."
            )
        return _row(jnp.atleast_1d(found), index)

    def replicate(self, model: AbstractModel, mean: Array | Ahead, key: PRNGKeyArray) -> Array:
        """New observations like these; NaN where the model's run failed."""
        if not isinstance(mean, Ahead):
            return self.forecast(model, mean, key, given_data=False)
        errors = mean.error + mean.sd * jax.random.normal(key, self.values.shape)
        return self._summarise(model, mean.value, lambda a: NormalErrors.of(a).observation(errors))

    def forecast(
        self, model: AbstractModel, mean: Array, key: PRNGKeyArray, given_data: bool = True
    ) -> Array:
        """A report for every row. It goes on from a correlated error, or from a partial count."""

        def draw(built: Distribution) -> Array:
            if self.correlation is None:
                reports = accurate(built).sample(key)
                if self.ages is None or not given_data:
                    return reports
                count = len(jnp.atleast_1d(jnp.asarray(self.option(model, "completeness"))))
                rows = (self.times, self.values, self.ages)
                return completed(reports, built, *rows, count, jax.random.fold_in(key, 2**31))
            normal, noise = NormalErrors.of(built), jax.random.normal(key, self.values.shape)
            seen = given_data & ~jnp.isnan(self.values)
            known = jnp.where(seen, normal.standardised(self.values), jnp.nan)
            errors = ar1.draw_errors(self.correlations(model), self.times, noise, known)
            return normal.observation(errors)

        return self._summarise(model, mean, draw)

    def fitted(self, model: AbstractModel, mean: Array) -> Array:
        """The mean of each observation, such as the reported share of cases; NaN if none."""

        def average(built: Distribution) -> Array:
            try:
                return jnp.broadcast_to(accurate(built).mean, built.shape())
            except NotImplementedError:
                return jnp.full(built.shape(), jnp.nan)

        return self._summarise(model, mean, average)

    def _summarise(self, model: AbstractModel, mean: Array, function: Callable) -> Array:
        failed = ~jnp.isfinite(mean)
        built = self.distribution(model, jnp.where(failed, 1.0, jnp.where(mean == 0, tiny(), mean)))
        failed = failed if failed.shape == built.shape() else failed.any()
        for leaf in jax.tree.leaves(built) if gaps.is_entrywise(built) else ():
            failed |= jnp.isnan(leaf)
        # A sampler's loop might never end on a NaN argument.
        built = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 1, leaf), built)
        return jnp.where(failed, jnp.nan, jnp.asarray(function(built), float))


def _row(array: ArrayLike, index: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(jnp.asarray(array), index, 1)
