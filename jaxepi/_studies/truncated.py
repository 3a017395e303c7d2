"""Truncation of any family, also far in a tail; numpyro's needs a symmetric one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array
from numpyro.distributions import constraints
from scipy import special, stats

from jaxepi._base.errors import InputError

# Quantiles are tabulated at these normal scores, which span all that a uniform draw can reach.
_SCORES, _STEP = np.linspace(-8.2, 8.2, 4097, retstep=True)

# SciPy's form of each family. Unlike numpyro, it has both tails and their inverses.
_SCIPY: dict[Any, Any] = {
    dist.Normal: lambda d: stats.norm(d.loc, d.scale),
    dist.LogNormal: lambda d: stats.lognorm(d.scale, scale=np.exp(d.loc)),
    dist.HalfNormal: lambda d: stats.halfnorm(scale=d.scale),
    dist.Beta: lambda d: stats.beta(d.concentration1, d.concentration0),
    dist.BetaProportion: lambda d: stats.beta(d.concentration1, d.concentration0),
    dist.Gamma: lambda d: stats.gamma(d.concentration, scale=1 / d.rate),
    dist.InverseGamma: lambda d: stats.invgamma(d.concentration, scale=d.rate),
    dist.Exponential: lambda d: stats.expon(scale=1 / d.rate),
    dist.Weibull: lambda d: stats.weibull_min(d.concentration, scale=d.scale),
    dist.Pareto: lambda d: stats.pareto(d.alpha, scale=d.scale),
    dist.StudentT: lambda d: stats.t(d.df, d.loc, d.scale),
    dist.Cauchy: lambda d: stats.cauchy(d.loc, d.scale),
    dist.HalfCauchy: lambda d: stats.halfcauchy(scale=d.scale),
    dist.Laplace: lambda d: stats.laplace(d.loc, d.scale),
    dist.Logistic: lambda d: stats.logistic(d.loc, d.scale),
}


def median(prior: Any) -> np.ndarray:
    """The median of each entry; or the mean, where the entries are drawn together."""
    if type(prior) in _SCIPY:
        return np.asarray(_SCIPY[type(prior)](jax.tree.map(np.asarray, prior)).median())
    return np.asarray(prior.mean if prior.event_shape else prior.icdf(0.5))


def truncate(base: Any, limits: dict[str, np.ndarray]) -> dist.Distribution:
    """`base` between the limits "low" and "high", of which one may be absent."""
    name = type(base).__name__
    if type(base) not in _SCIPY:
        raise InputError(f"{name} cannot be truncated.")
    whole = _SCIPY[type(base)](jax.tree.map(np.asarray, base))
    low = np.maximum(limits.get("low", -np.inf), getattr(base.support, "lower_bound", -np.inf))
    high = np.minimum(limits.get("high", np.inf), getattr(base.support, "upper_bound", np.inf))
    with np.errstate(all="ignore"):
        below, above = whole.cdf(low), whole.sf(high)
        mass = np.where(below > 0.5, whole.sf(low) - above, whole.cdf(high) - below)
        if not np.all(mass > 1e-280):
            raise InputError(
                f"This {name} has next to no probability between low and high. Move the limits, "
                "or the distribution."
            )
        if isinstance(base, dist.Normal) and np.all(mass > 1e-6):  # Here numpyro's is accurate.
            return dist.TruncatedNormal(base.loc, base.scale, **limits)
        scores = _SCORES.reshape(-1, *[1] * mass.ndim)
        left, right = below + special.ndtr(scores) * mass, above + special.ndtr(-scores) * mass
        quantiles = np.where(left < right, whole.ppf(left), whole.isf(right))
    inside = np.clip(quantiles, np.nextafter(low, np.inf), np.nextafter(high, -np.inf))
    return Truncated(base, low, high, mass, np.moveaxis(np.maximum.accumulate(inside), 0, -1))


class Truncated(dist.Distribution):
    """`base` between `low` and `high`, where it has this mass. Draws interpolate the quantiles."""

    pytree_data_fields = ("base", "mass", "quantiles", "_support")

    def __init__(self, base: Any, low: Any, high: Any, mass: Any, quantiles: Any) -> None:
        self.base, self.mass, self.quantiles = base, jnp.asarray(mass), jnp.asarray(quantiles)
        self._support: Any = constraints.interval(low, high)
        if np.isinf(high).all():
            self._support = constraints.greater_than_eq(low)
        elif np.isinf(low).all():
            self._support = constraints.less_than_eq(high)
        super().__init__(self.mass.shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return self._support

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        inside = self._support(value)
        safe = jnp.where(inside, value, self.quantiles[..., len(_SCORES) // 2])
        return jnp.where(inside, self.base.log_prob(safe) - jnp.log(self.mass), -jnp.inf)

    def _cell(self, index: Array) -> tuple[Array, Array]:
        """Each entry's quantile at this index, and the distance to the next."""
        flat = jnp.ravel(self.quantiles)
        index += len(_SCORES) * jnp.arange(self.mass.size).reshape(self.mass.shape)
        return flat[index], flat[index + 1] - flat[index]

    def cdf(self, value: Any) -> Array:
        index = (self.quantiles[..., 1:-1] <= jnp.asarray(value)[..., None]).sum(-1)
        start, width = self._cell(index)
        part = jnp.clip((value - start) / jnp.where(width > 0, width, 1), 0, 1)
        return ndtr(_SCORES[0] + (index + part) * _STEP)

    def icdf(self, q: Any) -> Array:
        place = jnp.clip((ndtri(q) - _SCORES[0]) / _STEP, 0, len(_SCORES) - 1)
        index = jnp.minimum(place.astype(int), len(_SCORES) - 2)
        start, width = self._cell(index)
        return start + (place - index) * width

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.icdf(jax.random.uniform(key, sample_shape + self.batch_shape))
