"""Observations that are normal after a link: shares on the probit or the logit scale."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtr
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import Distribution, LogNormal, Normal, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
# The trapezoidal rule for a normal's expectations. It holds to 1e-8 for a scale of up to 5.
_NODES = np.linspace(-10, 10, 161)
_WEIGHTS = np.exp(-(_NODES**2) / 2 - _LOG_ROOT_2PI) * (_NODES[1] - _NODES[0])


class Link(NamedTuple):
    """A map from the values between `low` and `high` to the real line.

    Attributes:
        log_slope: The logarithm of the inverse's derivative.
    """

    forward: Callable[[Any], Array]
    inverse: Callable[[Any], Array]
    log_slope: Callable[[Any], Array]
    low: float
    high: float

    def of_observed(self, values: Any) -> Array:
        """The link of observations; NaN where they have none."""
        return self.forward(jnp.where((self.low < values) & (values < self.high), values, jnp.nan))


def _probit(share: Any) -> Array:
    """JAX's `ndtri` takes long to compile, and a saved fit cannot hold it. So refine a guess."""
    tail = jnp.where(share < 0.5, share, 1 - share)
    root = jnp.sqrt(-2 * jnp.log(tail))
    z = (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root)) - root  # to 0.003
    z = jax.lax.stop_gradient(z)
    for _ in range(2):  # Halley's method, which triples the digits.
        step = (jax.lax.erfc(-z / math.sqrt(2)) / 2 - tail) * jnp.exp(z * z / 2 + _LOG_ROOT_2PI)
        z -= step / (1 + z * step / 2)
    z = jnp.where(tail == 0, -jnp.inf, z)
    return jnp.where(share < 0.5, z, -z)


IDENTITY = Link(jnp.asarray, jnp.asarray, jnp.zeros_like, -np.inf, np.inf)
LOG = Link(jnp.log, jnp.exp, jnp.asarray, 0, np.inf)
PROBIT = Link(_probit, ndtr, lambda z: -z * z / 2 - _LOG_ROOT_2PI, 0, 1)
LOGIT = Link(logit, jax.nn.sigmoid, lambda z: -abs(z) - 2 * jnp.log1p(jnp.exp(-abs(z))), 0, 1)


class _ShareNormal(Distribution):
    """A share whose `link` is normal."""

    link: ClassVar[Link]
    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real,
        "scale": constraints.positive,
    }
    support = constraints.unit_interval

    def __init__(
        self, loc: ArrayLike, scale: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.loc, self.scale = promote_shapes(jnp.asarray(loc, float), jnp.asarray(scale, float))
        shape = jnp.broadcast_shapes(self.loc.shape, self.scale.shape)
        super().__init__(shape, validate_args=validate_args)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, (*sample_shape, *self.batch_shape))
        return self.link.inverse(self.loc + self.scale * noise)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value, float)
        outside = (value <= 0) | (value >= 1)
        z = self.link.forward(jnp.where(outside, 0.5, value))
        normal = -(((z - self.loc) / self.scale) ** 2) / 2 - jnp.log(self.scale) - _LOG_ROOT_2PI
        return jnp.where(outside, -jnp.inf, normal - self.link.log_slope(z))

    def cdf(self, value: ArrayLike) -> Array:
        return ndtr((self.link.forward(jnp.clip(value, 0.0, 1.0)) - self.loc) / self.scale)

    def icdf(self, q: ArrayLike) -> Array:
        return self.link.inverse(self.loc + self.scale * _probit(jnp.asarray(q, float)))

    def _at_nodes(self) -> Array:
        return self.link.inverse(self.loc[..., None] + self.scale[..., None] * _NODES)

    @property
    def mean(self) -> Array:
        return (self._at_nodes() * _WEIGHTS).sum(-1)

    @property
    def variance(self) -> Array:
        return ((self._at_nodes() - self.mean[..., None]) ** 2 * _WEIGHTS).sum(-1)


class ProbitNormal(_ShareNormal):
    """A share whose probit is normal, as UNAIDS' EPP takes a survey's prevalence to be.

    Args:
        loc: The mean of the probit.
        scale: Its sd.

    Example:
        >>> def survey(prevalence, p):
        ...     return je.ProbitNormal(jax.scipy.special.ndtri(prevalence) + p.bias, 0.03)
    """

    link = PROBIT

    @property
    def mean(self) -> Array:
        return ndtr(self.loc / jnp.sqrt(1 + self.scale**2))


class LogitNormal(_ShareNormal):
    """A share whose logit is normal.

    Args:
        loc: The mean of the logit.
        scale: Its sd.

    Example:
        >>> def survey(prevalence, p):
        ...     return je.LogitNormal(jax.scipy.special.logit(prevalence), 0.05)
    """

    link = LOGIT


# The families that are normal on some scale, each with a `loc` and a `scale` there.
LINKS: dict[type, Link] = {
    Normal: IDENTITY,
    LogNormal: LOG,
    ProbitNormal: PROBIT,
    LogitNormal: LOGIT,
}
