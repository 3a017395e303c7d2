"""One observed series, tied to the times at which a model is run: its mean and its density."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.distributions import Distribution

from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.names import blame
from jaxepi._declaration.values import Function

# Up to this size a masked sum beats indexing, whose gradient splits a sampler's one CPU kernel.
_SMALL = 20_000


class Series(eqx.Module):
    """An `Observed`, checked against a model.

    Attributes:
        times: Each observation's time, in the order given.
        values: The observations, NaN where missing.
        last: The row of the grid at each time.
        first: The first row that counts: after the window opens for a flow, or else `last`.
        width: The most rows that one observation spans.
        picks: For each of the model's axes, the strata to sum, or None to keep the axis.
        total: Whether the axes left are summed too.
    """

    label: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, " time"]
    values: Float[Array, "time ..."]
    first: Int[Array, " time"]
    last: Int[Array, " time"]
    width: int = eqx.field(static=True)
    picks: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)
    total: bool = eqx.field(static=True)
    law: Function

    def reduce(self, recorded: Mapping[str, Array]) -> Array:
        """This series' quantity from what is recorded at one time. It is linear."""
        value = jnp.asarray(sum(recorded[name] for name in self.names))
        for axis, chosen in reversed(list(enumerate(self.picks))):
            if chosen is not None:
                value = jnp.take(value, np.array(chosen), axis).sum(axis)
        return value.sum() if self.total else value

    def expected(self, path: Mapping[str, Array]) -> Float[Array, "time ..."]:
        """The model's value for each observation, from a path recorded on the grid."""
        reduced = jax.vmap(self.reduce)({name: path[name] for name in self.names})
        if len(self.last) * reduced.size <= _SMALL:
            rows = jnp.arange(len(reduced))
            counts = (self.first[:, None] <= rows) & (rows <= self.last[:, None])
            return jnp.where(
                counts.reshape(*counts.shape, *[1] * (reduced.ndim - 1)), reduced, 0
            ).sum(1)
        if self.width == 1:
            return reduced[self.last]
        # Summed directly: a difference of running totals would lose the tail of an epidemic.
        rows = self.last[:, None] - jnp.arange(self.width)
        counts = (rows >= self.first[:, None]).reshape(*rows.shape, *[1] * (reduced.ndim - 1))
        return jnp.where(counts, reduced[jnp.maximum(rows, 0)], 0.0).sum(1)

    def distribution(self, model: AbstractModel, mean: Array) -> Distribution:
        """The law of all the observations. A time-varying parameter has a row for each time."""
        varying = {}
        for name, schedule in model.schedules().items():
            value = jax.vmap(schedule.at)(self.times)
            padding = [1] * max(mean.ndim - value.ndim, 0)
            varying[name] = value.reshape(len(value), *padding, *value.shape[1:])
        with blame(f"series {self.label!r}"):
            law = self.law(mean, model.given(varying))
            if not isinstance(law, Distribution):
                raise InputError(
                    f"the function must return a numpyro distribution, not {law!r:.60}."
                )
            if law.shape() != self.values.shape:
                raise InputError(
                    f"the values have shape {self.values.shape}, but the model gives "
                    f"{mean.shape} and the distribution {law.shape()}. To observe one stratum or "
                    "a sum of strata, use stratum= or total=True."
                )
        return law

    def log_density(self, model: AbstractModel, mean: Array) -> Float[Array, "time ..."]:
        """The log-density of each observation: 0 where it is missing, -inf where impossible."""
        missing = jnp.isnan(self.values)
        # A missing entry borrows a sound one, since 0 times a NaN gradient is still NaN.
        sound = jnp.unravel_index(jnp.argmin(missing), missing.shape)
        values = jnp.where(missing, self.values[sound], self.values)
        if mean.shape == values.shape:
            mean = jnp.where(missing, jax.lax.stop_gradient(mean[sound]), mean)
        empty = mean == 0
        soft = self.distribution(model, jnp.where(empty, _tiny(), mean)).log_prob(values)
        # At a mean of exactly 0 many densities are NaN, or have a NaN gradient.
        exact = self.distribution(*jax.lax.stop_gradient((model, mean))).log_prob(values)
        if empty.shape == soft.shape:
            settled = jnp.where(jnp.isnan(exact) & (values != 0), -jnp.inf, exact)
            agree = jnp.isnan(settled) | (jnp.isfinite(settled) & jnp.isfinite(soft))
            soft = jnp.where(empty & ~agree, settled, soft)
        skipped = missing.any(tuple(range(soft.ndim, missing.ndim)))
        return jnp.where(skipped, 0.0, soft)

    def replicate(self, model: AbstractModel, mean: Array, key: PRNGKeyArray) -> Array:
        """New observations like these; NaN where the model's run failed."""
        return self._of_law(model, mean, lambda law: law.sample(key))

    def centre(self, model: AbstractModel, mean: Array) -> Array:
        """The mean of each observation's law, such as the reported share of cases; NaN if none."""

        def average(law: Distribution) -> Any:
            try:
                return jnp.broadcast_to(law.mean, law.shape())
            except NotImplementedError:
                return jnp.full(law.shape(), jnp.nan)

        return self._of_law(model, mean, average)

    def _of_law(self, model: AbstractModel, mean: Array, function: Any) -> Array:
        failed = ~jnp.isfinite(mean)
        safe = jnp.where(failed, 1.0, jnp.where(mean == 0, _tiny(), mean))
        found = jnp.asarray(function(self.distribution(model, safe)), float)
        return jnp.where(failed if failed.shape == found.shape else failed.any(), jnp.nan, found)


def _tiny() -> Any:
    return float(jnp.finfo(float).tiny) ** (1 / 3)
