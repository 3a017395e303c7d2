"""The rounded normal distribution of a count."""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpy.polynomial import chebyshev
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample
from scipy.special import erfcx

from jaxepi._numerics.elementary import log, long_polynomial

_WIDE = 4  # From this sd on, the moments are those of the normal, corrected for the rounding.
_KNEE = 5.0


class RoundedNormal(Distribution):
    """A normal draw, rounded to the nearest count; all below one half count as 0.

    It is the observation model of He, Ionides and King, "Plug-and-play inference for disease
    dynamics". Its log-probability is accurate far into the tails, and the sd may be 0.

    Args:
        loc: The mean before rounding.
        scale: The sd before rounding.

    Example:
        >>> def reports(cases, p):
        ...     mean = p.rho * cases
        ...     return je.RoundedNormal(mean, (mean * (1 - p.rho + p.psi**2 * mean)) ** 0.5)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real,
        "scale": constraints.nonnegative,
    }
    support = constraints.nonnegative_integer

    def __init__(
        self, loc: ArrayLike, scale: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.loc, self.scale = promote_shapes(jnp.asarray(loc, float), jnp.asarray(scale, float))
        shape = jnp.broadcast_shapes(self.loc.shape, self.scale.shape)
        super().__init__(shape, validate_args=validate_args)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, (*sample_shape, *self.batch_shape))
        return jnp.maximum(jnp.floor(self.loc + self.scale * noise + 0.5), 0)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        value, certain = jnp.asarray(value, float), self.scale == 0
        scale = jnp.where(certain, 1, self.scale)
        centre, half = (value - self.loc) / scale, 0.5 / scale
        # By symmetry the interval lies on the left, where the distribution function is accurate.
        high = jnp.where(value == 0, centre, -abs(centre)) + half
        low, bounded = high - 2 * half, value != 0
        a, b = jnp.where(high > 0, high, -high), jnp.where(bounded, -low, 0)
        # The tails beyond the two ends, divided by exp(-a² / 2).
        near = _mills(a)
        far = bounded * jnp.exp(jnp.where(bounded, half * (high + low), 0)) * _mills(b)
        inside = jnp.where(high > 0, 1 - jnp.exp(-a * a / 2) * (near + far), near - far)
        found = _log(inside) - jnp.where(high > 0, 0, a * a / 2)
        hit = value == jnp.maximum(jnp.floor(self.loc + 0.5), 0)
        found = jnp.where(certain, jnp.where(hit, 0, -jnp.inf), found)
        return jnp.where(self.scale >= 0, found, jnp.nan)

    def cdf(self, value: ArrayLike) -> Array:
        edge = jnp.floor(jnp.asarray(value, float)) + 0.5
        return jnp.where(edge > 0, 1 - self._above(edge), 0)

    def _above(self, edge: Array, extra: int = 0) -> Array:
        loc, scale = (each.reshape(each.shape + (1,) * extra) for each in (self.loc, self.scale))
        return jnp.where(
            scale > 0, ndtr((loc - edge) / jnp.where(scale > 0, scale, 1)), loc >= edge
        )

    def _moments(self) -> tuple[Array, Array]:
        """The mean and variance, from the chances of passing each count."""
        base = jax.lax.stop_gradient(jnp.maximum(jnp.round(self.loc) - 8 * _WIDE, 0))
        steps = jnp.arange(16 * _WIDE) + 0.5
        passed = self._above(base[..., None] + steps, 1)
        first = passed.sum(-1)
        narrow = base + first, (2 * steps * passed).sum(-1) - first**2
        sd = jnp.maximum(self.scale, _WIDE)
        z = self.loc / sd
        above, below, density = ndtr(z), ndtr(-z), jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        mean, shift = sd * (z * above + density), density / (24 * sd)
        variance = sd**2 * (
            z * z * above * below + z * density * (below - above) + above - density**2
        )
        wide = mean - shift, variance + above / 12 + 2 * mean * shift
        return tuple(jnp.where(self.scale < _WIDE, a, b) for a, b in zip(narrow, wide, strict=True))  # type: ignore[return-value]

    @property
    def mean(self) -> Array:
        return self._moments()[0]

    @property
    def variance(self) -> Array:
        return self._moments()[1]


@functools.cache
def _mills_series() -> list[float]:
    """A polynomial for (1 + z) `_mills(z)`, which is smooth once z is mapped onto [-1, 1]."""

    def smooth(t: Any) -> Any:
        z = _KNEE * (1 + t) / (1 - t)
        return (1 + z) * erfcx(z / math.sqrt(2)) / 2

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, 22)).tolist()  # type: ignore[type-var, arg-type]


def _mills(z: Array) -> Array:
    """The normal tail beyond z ≥ 0, divided by exp(-z² / 2). Unlike `ndtr`, it vectorises."""
    return long_polynomial(1 - 2 * _KNEE / (z + _KNEE), _mills_series()) / (1 + z)


@jax.custom_jvp
def _log(x: Array) -> Array:
    return jnp.where(x > 0, log(x), jnp.where(x <= 0, -jnp.inf, jnp.nan))


_log.defjvps(lambda change, _, x: change / x)
