"""Censored observations, with tail probabilities that hold far out and at huge concentrations.

numpyro takes both tails from `cdf` and clips them, so a censored value far from the model costs
the same wherever the model is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import log1mexp, logsumexp, sigmoid
from jax.scipy.special import log_ndtr
from jaxtyping import Array, ArrayLike

from jaxepi._calibration.observation import saddle_point

# The exp-sinh rule for an integral from 0 to infinity (Takahasi and Mori).
_STEPS, _STEP = np.linspace(-3.5, 2.5, 97, retstep=True)
_NODES = np.exp(np.pi / 2 * np.sinh(_STEPS))
_LOG_WEIGHTS = np.log(_STEP * np.pi / 2 * np.cosh(_STEPS) * _NODES)
_LOGIT_LIMIT = 600.0  # Beyond it a chance is close to underflow.

Tails = tuple[Array, Array]


def log_tails(distribution: Any, value: ArrayLike) -> Tails:
    """The logs of the chances of at most `value`, and of more."""
    value = jnp.asarray(value, float)
    if isinstance(distribution, dist.ExpandedDistribution):
        return log_tails(distribution.base_dist, value)
    if isinstance(distribution, dist.Poisson | dist.GammaPoisson):
        count = jnp.floor(jnp.maximum(value, 0))
        if isinstance(distribution, dist.Poisson):
            below, above = _gamma_tails(count + 1, distribution.rate)[::-1]
        else:
            rate = jnp.where(distribution.rate < 0, jnp.inf, distribution.rate)
            below, above = _beta_tails(distribution.concentration, count + 1, jnp.log(rate))
        return jnp.where(value < 0, -jnp.inf, below), jnp.where(value < 0, 0.0, above)
    if isinstance(distribution, dist.Gamma):
        return _gamma_tails(distribution.concentration, distribution.rate * value)
    if isinstance(distribution, dist.Normal | dist.LogNormal):
        value = jnp.log(value) if isinstance(distribution, dist.LogNormal) else value
        z = (value - distribution.loc) / distribution.scale
        return log_ndtr(z, series_order=8), log_ndtr(-z, series_order=8)
    limits = jnp.finfo(value.dtype)
    below = jnp.clip(distribution.cdf(value), limits.tiny, 1 - limits.eps)
    return jnp.log(below), jnp.log1p(-below)


def _gamma_tails(shape: ArrayLike, x: ArrayLike) -> Tails:
    shape, x = jnp.broadcast_arrays(jnp.asarray(shape, float), jnp.asarray(x, float))
    empty, x = x <= 0, jnp.where(x <= 0, 1.0, x)

    def density(shape: Array, shift: Array) -> Array:  # of log x
        return saddle_point.poisson(shape, x * jnp.exp(jnp.minimum(shift, 100))) + jnp.log(shape)

    below, above = _integrate(density, shape, shape + 1 - x, x)
    return jnp.where(empty, -jnp.inf, below), jnp.where(empty, 0.0, above)


def _beta_tails(a: ArrayLike, b: ArrayLike, logit: ArrayLike) -> Tails:
    a, b, logit = jnp.broadcast_arrays(jnp.asarray(a, float), b, logit)
    full, logit = logit == jnp.inf, jnp.where(logit == jnp.inf, 0.0, logit)

    def density(a: Array, shift: Array) -> Array:  # of the logit
        constant = jnp.log(a) + jnp.log(saddle_point.ratio(b, a + b))
        return with_logits(saddle_point.binomial, a, b, logit + shift) + constant

    p, q = sigmoid(logit), sigmoid(-logit)
    below, above = _integrate(density, a, (a + 1) * q - b * p, (a + 1 + b) * p * q)
    return jnp.where(full, 0.0, below), jnp.where(full, -jnp.inf, above)


def with_logits(
    density: Callable[..., Array], hits: Array, misses: Array, logits: ArrayLike
) -> Array:
    """`density(hits, misses, p, q)` from the logits of `p`, in which it ends up linear."""
    held = jnp.clip(jnp.asarray(logits, float), -_LOGIT_LIMIT, _LOGIT_LIMIT)
    unlikely = jnp.where(held < 0, hits, -misses)
    beyond = unlikely * jnp.where(unlikely == 0, 0.0, logits - held)
    return density(hits, misses, sigmoid(held), sigmoid(-held)) + beyond


def _integrate(
    log_density: Callable[[Array, Array], Array], shape: Array, slope: Array, curvature: Array
) -> Tails:
    """Both tails of a log-concave density, from the one that leads away from its mode.

    A small shape makes the lower tail long. So it is taken at the shape plus 1, which differs by
    the density over the shape (DLMF 8.8.5 and 8.17.20).
    """
    lower = slope > 0
    width = jax.lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt(curvature)))
    shifts = _NODES.reshape(-1, *[1] * width.ndim) * jnp.where(lower, -width, width)
    terms = jnp.moveaxis(log_density(shape + lower, jnp.asarray(shifts)), 0, -1) + _LOG_WEIGHTS
    first = log_density(shape, jnp.zeros(())) - jnp.log(shape)
    tail = jnp.logaddexp(logsumexp(terms, -1) + jnp.log(width), jnp.where(lower, first, -jnp.inf))
    complement = log1mexp(jnp.maximum(-tail, 1e-300))
    return jnp.where(lower, tail, complement), jnp.where(lower, complement, tail)


def _inside(base: Any, wanted: Array, value: ArrayLike) -> Array:
    """A harmless value where it is not wanted, since 0 times a NaN gradient is still NaN."""
    return jnp.where(wanted, value, base.support.feasible_like(jnp.asarray(value, float)))


def one_sided(side: int, censored: Any, value: ArrayLike) -> Array:
    """The log density when censored values stand for the lower tail (0) or the upper one (1)."""
    base, hidden = censored.base_dist, censored.censored
    tail = log_tails(base, _inside(base, hidden, value))[side]
    return jnp.where(hidden, tail, base.log_prob(_inside(base, ~hidden, value)))


def interval(censored: Any, value: Array) -> Array:
    """The log density of an `IntervalCensoredDistribution`, at pairs of bounds."""
    base, low, high = censored.base_dist, value[..., 0], value[..., 1]
    left, right, between, outside, point = censored._get_censoring_masks(value)
    below_low, above_low = log_tails(base, _inside(base, ~left, low))
    below_high, above_high = log_tails(base, _inside(base, ~right, high))
    upper = below_low > above_low
    larger = jnp.where(upper, above_low, below_high)
    gap = jnp.where(between, larger - jnp.where(upper, above_high, below_low), 1.0)
    exact = base.log_prob(_inside(base, point, low))
    return jnp.select(
        [left, right, outside, point],
        [below_high, above_low, jnp.logaddexp(below_low, above_high), exact],
        jnp.where(larger == -jnp.inf, larger, larger + log1mexp(gap)),
    )
