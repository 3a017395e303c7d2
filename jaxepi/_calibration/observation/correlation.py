"""AR(1) errors of observation, for series that are normal on some scale.

Each stratum's standardised error is φ times its last one, plus independent noise of variance
1 - φ². Here φ is the correlation raised to the time between the two.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import Distribution, Independent

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation.link_normal import LINKS, Link
from jaxepi._calibration.observation.options import as_option, is_fitted
from jaxepi._numerics.tracing import is_traced


class Ahead(NamedTuple):
    """A filter's draw of a series with correlated errors, given the data of earlier times.

    Attributes:
        value: The model's value.
        error: The mean of the standardised error.
        sd: Its sd.
    """

    value: Array
    error: Array
    sd: Array


class NormalErrors(NamedTuple):
    """A normal distribution of observations, or of their link, such as the logarithm."""

    loc: Array
    scale: Array
    link: Link

    @staticmethod
    def of(built: Distribution) -> "NormalErrors":
        """From the result of an observation model."""
        while isinstance(built, Independent):
            built = built.base_dist
        if type(built) not in LINKS:
            raise InputError(
                "correlation= needs a Normal or LogNormal observation model (for a share, also "
                f"ProbitNormal or LogitNormal), not {type(built).__name__}. For counts, let a "
                "parameter drift with RandomWalk."
            )
        loc, scale = (jnp.broadcast_to(a, built.shape()) for a in (built.loc, built.scale))  # type: ignore[attr-defined]
        return NormalErrors(loc, scale, LINKS[type(built)])

    def at(self, index: Array) -> "NormalErrors":
        """That of one row."""
        return NormalErrors(self.loc[index], self.scale[index], self.link)

    def transformed(self, values: Any) -> Array:
        """Observations on the scale where they are normal; NaN where they have none."""
        return self.link.of_observed(values)

    def standardised(self, values: Any) -> Array:
        """The standardised errors of observations; 0 where there is none."""
        values = self.transformed(values)
        seen = ~jnp.isnan(values)
        gap = jnp.where(seen, jnp.nan_to_num(values) - self.loc, 0.0)
        return gap / jnp.where(seen, self.scale, 1.0)

    def observation(self, errors: Array) -> Array:
        """Undo `standardised`."""
        return self.link.inverse(self.loc + self.scale * errors)


def as_correlation(correlation: Any, what: str) -> Any:
    """Check the `correlation` of an `Observed`."""
    value = as_option(correlation, what)
    known = value is not None and not is_fitted(value) and not is_traced(value)
    if known and not (np.abs(value) < 1).all():
        raise InputError(f"{what} must lie between -1 and 1, not {correlation!r:.60}.")
    return value


def check_spacing(correlation: Any, times: np.ndarray, values: Any) -> None:
    """Refuse times between which errors cannot have this correlation."""
    seen = ~np.isnan(values).reshape(len(times), -1) if not is_traced(values) else None
    for column in [np.ones(len(times), bool)] if seen is None else seen.T:
        if (np.diff(np.sort(times[column])) == 0).any():
            raise InputError(
                "correlation= gives one error to each time, but a time is repeated. Give the "
                "repeats as another series."
            )
    negative = not is_fitted(correlation) and not is_traced(correlation) and np.any(correlation < 0)
    if negative and not np.allclose(gaps := np.diff(np.sort(times)), np.round(gaps), 0, 1e-4):
        raise InputError("A negative correlation needs times that are whole units apart.")


def decay(correlation: Array, gap: Array) -> Array:
    """φ across a gap, which is infinite before the first error. NaN where it has no meaning."""
    first, size = jnp.isinf(gap), jnp.abs(correlation)
    gap = jnp.where(first, 1.0, gap)
    whole = jnp.round(gap)
    sign = jnp.where(jnp.abs(gap - whole) < 1e-4, 1 - 2 * (whole % 2), jnp.nan)
    power = jnp.where(size > 0, size, 1.0) ** gap
    # The derivative at a correlation of 0 is that of the first power, and 0 for the higher ones.
    power = jnp.where(size > 0, power, jnp.where(gap == 1, correlation, gap == 0))
    found = jnp.where(correlation < 0, jax.lax.stop_gradient(sign), 1.0)
    found = jnp.where(jnp.isnan(found) | (size >= 1), jnp.nan, jnp.nan_to_num(found) * power)
    return jnp.where(first, 0.0, found)


def last_seen(
    times: Float[Array, " time"], seen: Bool[Array, "time ..."]
) -> tuple[Int[Array, "time ..."], Float[Array, "time ..."]]:
    """For each entry, the row of the last one seen before it, and the time since then."""
    times, trailing = jnp.asarray(times), [1] * (seen.ndim - 1)
    order = jnp.argsort(times, stable=True)
    places = jnp.where(seen[order], jnp.arange(len(times)).reshape(-1, *trailing), -1)
    before = jnp.concatenate([jnp.full_like(places[:1], -1), jax.lax.cummax(places)[:-1]])
    before = jnp.zeros_like(before).at[order].set(before)
    rows = order[jnp.maximum(before, 0)]
    return rows, jnp.where(before < 0, jnp.inf, times.reshape(-1, *trailing) - times[rows])


def conditioned(terms: Array, errors: Array, earlier: Array, phi: Array) -> Array:
    """Log-densities of independent errors, as those given the earlier error of each."""
    variance = 1 - phi**2
    change = (errors**2 - (errors - phi * earlier) ** 2 / variance - jnp.log(variance)) / 2
    return jnp.where(jnp.isneginf(terms) | jnp.isnan(change), -jnp.inf, terms + change)


def draw_errors(
    correlation: Array, times: Float[Array, " time"], noise: Array, known: Array
) -> Array:
    """Standardised errors through time. Each follows the last, or the `known` one if not NaN."""
    order = jnp.argsort(times, stable=True)
    gaps = jnp.diff(jnp.asarray(times)[order], prepend=-jnp.inf)

    def step(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        gap, noise, known = row
        phi = decay(correlation, gap)
        error = phi * last + jnp.sqrt(1 - phi**2) * noise
        return jnp.where(jnp.isnan(known), error, known), error

    errors = jax.lax.scan(step, jnp.zeros_like(noise[0]), (gaps, noise[order], known[order]))[1]
    return jnp.zeros_like(errors).at[order].set(errors)
