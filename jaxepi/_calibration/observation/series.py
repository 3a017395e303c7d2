"""One observed series, tied to the times at which a model is run: its mean and its density."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from numpyro.distributions import Distribution, Independent, MultivariateNormal, constraints

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation import missing as gaps
from jaxepi._calibration.observation.densities import accurate, log_prob
from jaxepi._calibration.observation.operator import ObservationOperator
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.names import error_context
from jaxepi._declaration.values import Function
from jaxepi._engines.request import recorded_shapes
from jaxepi._numerics.tracing import is_traced


class Series(eqx.Module):
    """An `Observed`, checked against a model.

    Attributes:
        times: Each observation's time, in the order given.
        values: The observations, NaN where missing.
        last: The row of the grid at each time.
        first: The first row that counts: after the window opens for a flow, or else `last`.
        width: No observation spans more rows. It is 0 where a masked sum over all is quicker.
        counters: No more windows are open at once.
        picks: For each of the model's axes, the strata to sum, or None to keep the axis.
        total: Whether the axes left are summed too.
        observation_model: The observation model.
        size: How many rows are real, if the others are padding.
    """

    label: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, " time"]
    values: Float[Array, "time ..."]
    first: Int[Array, " time"]
    last: Int[Array, " time"]
    width: int = eqx.field(static=True)
    counters: int = eqx.field(static=True)
    picks: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)
    total: bool = eqx.field(static=True)
    observation_model: Function
    size: Int[ArrayLike, ""] | None = None

    @property
    def real(self) -> Bool[Array, " time"]:
        """False for the rows that are padding."""
        return jnp.arange(len(self.times)) < (len(self.times) if self.size is None else self.size)

    def take(self, rows: np.ndarray) -> "Series":
        """The series with these rows, which may repeat."""
        names = ("times", "values", "first", "last")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def reduce(self, recorded: Mapping[str, Array]) -> Array:
        """This series' quantity from what is recorded at one time. It is linear."""
        value = jnp.asarray(sum(recorded[name] for name in self.names))
        for axis, chosen in reversed(list(enumerate(self.picks))):
            if chosen is not None:
                value = jnp.take(value, np.array(chosen), axis).sum(axis)
        return value.sum() if self.total else value

    def value_shape(self, model: AbstractModel) -> tuple[int, ...]:
        """The shape of the model's value for one observation."""
        shapes = recorded_shapes(model, self.names)
        return jax.eval_shape(lambda: self.reduce({n: jnp.zeros(shapes[n]) for n in shapes})).shape

    def expected(self, path: Mapping[str, Array], model: AbstractModel | None = None) -> Array:
        """The model's value for each observation, from a path recorded on the grid."""
        reduced = jax.vmap(self.reduce)({name: path[name] for name in self.names})
        return ObservationOperator(self).apply(reduced)

    def inputs(self, model: AbstractModel, mean: Array) -> tuple[Array, dict[str, Array]]:
        """The arguments of `observe`, by row: the mean, and the time-varying parameters."""
        varying = {}
        for name, schedule in model.schedules().items():
            value = jax.vmap(schedule.at)(self.times)
            padding = [1] * max(mean.ndim - value.ndim, 0)
            varying[name] = value.reshape(len(value), *padding, *value.shape[1:])
        return mean, varying

    def observe(self, model: AbstractModel, mean: Array, varying: Mapping[str, Array]) -> Any:
        """Call the user's observation model."""
        return self.observation_model(mean, model.given(varying))

    def distribution(self, model: AbstractModel, mean: Array) -> Distribution:
        """The distribution of all the observations, from the model's value at every time."""
        with error_context(f"series {self.label!r}"):
            given = self.inputs(model, mean)
            try:
                built = self.observe(model, *given)
            except ValueError:  # numpyro refuses a NaN number tested, even in a missing row.
                built = gaps.unvalidated(lambda: self.observe(model, *given))
                if not self._valid_where_seen(built):
                    raise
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
            whole = not built.batch_shape and not gaps.has_marginals(built)
            if whole and not is_traced(self.values) and np.isnan(self.values).any():
                raise InputError(
                    f"one {type(built).__name__} covers all the times, so a missing value cannot "
                    "be skipped. Leave its time out."
                )
        return built

    def _valid_where_seen(self, built: Any) -> bool:
        """False if some known argument of a distribution is invalid where there is a value."""
        if not isinstance(built, Distribution) or built.shape() != self.values.shape:
            return False
        if is_traced(self.values):  # The density is then -inf, and `log_likelihood` looks again.
            return True
        seen = ~np.isnan(self.values).reshape(*built.batch_shape, -1).any(-1)
        with jax.ensure_compile_time_eval():
            valid = [
                built.arg_constraints[name](value)
                for name, value in built.get_args().items()
                if not is_traced(value)
                and not constraints.is_dependent(built.arg_constraints[name])
            ]
        inner = [each for each in vars(built).values() if isinstance(each, Distribution)]
        return all(np.all(np.asarray(each) | ~seen) for each in valid) and all(
            self._valid_where_seen(each) for each in inner if each.shape() == built.shape()
        )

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
        """The log-density of each observation: 0 where it is missing, -inf where impossible."""
        missing = jnp.isnan(self.values)

        def density(model: AbstractModel, mean: Array, for_grad: bool) -> Array:
            own = self._masked(model, mean, missing) if for_grad else self.distribution(model, mean)
            return _log_prob(own, self.values)

        return _safe_at_zero(density, model, mean, self.values)

    def log_density_at(
        self, model: AbstractModel, index: Array, value: Array, for_grad: bool = True
    ) -> Array:
        """As `log_density`, for one observation and the model's value at its time."""

        def density(model: AbstractModel, mean: Array, for_grad: bool) -> Array:
            return self.log_prob_at(model, index, mean[0], for_grad)

        return _safe_at_zero(density, model, value[None], _row(self.values, index), for_grad)[0]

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
            return _log_prob(jax.tree.map(own, built), _row(self.values, index))[:1]
        found = _log_prob(built, self.values)
        if not found.ndim and count > 1:
            raise InputError(
                f"Series {self.label!r} has one {type(built).__name__} for all its times, which a "
                "filter cannot score time by time. Give each time a distribution of its own, or "
                "use a likelihood without process noise."
            )
        return _row(jnp.atleast_1d(found), index)

    def replicate(self, model: AbstractModel, mean: Array, key: PRNGKeyArray) -> Array:
        """New observations like these; NaN where the model's run failed."""
        return self._summarise(model, mean, lambda built: built.sample(key))

    def fitted(self, model: AbstractModel, mean: Array) -> Array:
        """The mean of each observation, such as the reported share of cases; NaN if none."""

        def average(built: Distribution) -> Array:
            try:
                return jnp.broadcast_to(built.mean, built.shape())
            except NotImplementedError:
                return jnp.full(built.shape(), jnp.nan)

        return self._summarise(model, mean, average)

    def _summarise(self, model: AbstractModel, mean: Array, function: Callable) -> Array:
        failed = ~jnp.isfinite(mean)
        built = self.distribution(
            model, jnp.where(failed, 1.0, jnp.where(mean == 0, _tiny(), mean))
        )
        failed = failed if failed.shape == built.shape() else failed.any()
        for leaf in jax.tree.leaves(built) if gaps.is_entrywise(built) else ():
            failed |= jnp.isnan(leaf)
        # A sampler's loop might never end on a NaN argument.
        built = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 1, leaf), built)
        return jnp.where(failed, jnp.nan, jnp.asarray(function(accurate(built)), float))


def _log_prob(built: Distribution, values: Array) -> Array:
    """The log-density of each value, or of each vector of them; 0 where there is none."""
    missing, built = jnp.isnan(values), gaps.checking_support(built)
    while isinstance(built, Independent):
        built = built.base_dist
    if isinstance(built, MultivariateNormal):
        return log_prob(gaps.marginal(built, missing), jnp.where(missing, 0, values))
    # A missing entry borrows a value that is in the distribution's support.
    sound = jnp.nan_to_num(jnp.ravel(values)[jnp.argmin(missing)], nan=1.0)
    found = log_prob(built, jnp.where(missing, sound, values))
    skipped = missing.any(tuple(range(found.ndim, missing.ndim)))
    return jnp.where(skipped, 0.0 if found.ndim else jnp.nan, found)


def _safe_at_zero(
    density: Callable[[AbstractModel, Array, bool], Array],
    model: AbstractModel,
    mean: Array,
    values: Array,
    for_grad: bool = True,
) -> Array:
    """The density, also at a mean of exactly 0, where many are NaN or have a NaN gradient."""
    exact = density(*jax.lax.stop_gradient((model, mean)), False)
    empty, slight = mean == 0, (mean > 0) & (mean < _tiny())
    if empty.shape != exact.shape:
        return density(model, jnp.where(empty, _tiny(), mean), for_grad)
    # In a deep trough 1 / mean² overflows, so the slope in log(mean) is taken higher up.
    ratio = mean / jax.lax.stop_gradient(jnp.where(slight, mean, 1))
    soft = density(
        model, jnp.where(empty, _tiny(), jnp.where(slight, _tiny(), 1) * ratio), for_grad
    )
    soft += jnp.where(slight & jnp.isfinite(soft), exact - jax.lax.stop_gradient(soft), 0)
    limit = jnp.where(jnp.isnan(exact) & (values != 0), -jnp.inf, exact)
    agree = jnp.isnan(limit) | (jnp.isfinite(limit) & jnp.isfinite(soft))
    return jnp.where(empty & ~agree, limit, soft)


def _row(array: ArrayLike, index: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(jnp.asarray(array), index, 1)


def _tiny() -> float:
    return float(jnp.finfo(float).tiny) ** (1 / 3)
