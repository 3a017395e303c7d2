"""Log densities that keep their accuracy at huge counts and concentrations.

The textbook formulas subtract log-gamma functions that can be far larger than their difference.
Here each density is a sum of small terms, Stirling remainders and deviances (Loader, "Fast and
accurate computation of binomial probabilities"). A chance `p` comes with its complement `q`,
since either may be too small to be recovered from the other.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

_LOG_2PI = math.log(2 * math.pi)
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)  # good to 2e-14 from 10 on


@jax.custom_jvp
def ratio(top: Array, bottom: Array) -> Array:
    """A quotient whose derivative does not square `bottom`, which could overflow."""
    return top / bottom


@ratio.defjvp
def _ratio_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value = ratio(*primals)
    return value, (tangents[0] - value * tangents[1]) / primals[1]


def _nonzero(x: Array) -> Array:
    return jnp.where(x == 0, 1.0, x)


@jax.jit
def _remainder(x: Array) -> Array:
    """log x! - x log x + x."""
    small = x < 10
    low, inverse = jnp.where(small, x, 1.0), 1 / jnp.where(small, 10.0, x)
    log = jnp.log(_nonzero(x))
    series: Any = _STIRLING[0]
    for coefficient in _STIRLING[1:]:
        series = series * inverse**2 + coefficient
    direct = gammaln(low + 1) - low * (log - (low > 0))
    return jnp.where(small, direct, (_LOG_2PI + log) / 2 + series * inverse)


def _log_ratio(x: Array, mean: Array, excess: Array) -> Array:
    near = jnp.abs(excess) < x / 2
    close = jnp.log1p(ratio(jnp.where(near, excess, 0.0), _nonzero(x)))
    return jnp.where(near, close, jnp.log(jnp.where(mean <= 0, 1.0, mean)) - jnp.log(_nonzero(x)))


@jax.custom_jvp
def _deviance(x: Array, mean: Array, excess: Array) -> Array:
    """x log(x / mean) + mean - x. The caller works out `excess`, mean - x, without cancellation."""
    u = excess / _nonzero(x)
    series = excess * u * (1 / 2 - u * (1 / 3 - u * (1 / 4 - u * (1 / 5 - u / 6))))
    value = jnp.where(jnp.abs(excess) < 1e-3 * x, series, excess - x * _log_ratio(x, mean, excess))
    # A solver's error can take a mean just below zero, where it counts as zero.
    return jnp.where(mean <= 0, jnp.where(x == 0, 0.0, jnp.inf), value)


@_deviance.defjvp
def _deviance_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, mean, excess = primals
    slope = jnp.where(x == 0, mean >= 0, ratio(excess, jnp.where(x == 0, 1.0, _nonzero(mean))))
    return _deviance(*primals), slope * tangents[1] - _log_ratio(*primals) * tangents[0]


@jax.jit
def poisson(count: Array, mean: Array) -> Array:
    """The count need not be whole, here or below."""
    value = -_deviance(count, mean, mean - count) - _remainder(count)
    return jnp.where(count < 0, -jnp.inf, value)


@jax.jit
def binomial(hits: Array, misses: Array, p: Array, q: Array) -> Array:
    """`hits` of chance `p` and `misses` of chance `q`, in any order."""
    impossible = (hits < 0) | (misses < 0)
    hits, misses = jnp.where(hits < 0, 0.0, hits), jnp.where(misses < 0, 0.0, misses)
    total, excess = hits + misses, misses * p - hits * q
    deviance = _deviance(hits, total * p, excess) + _deviance(misses, total * q, -excess)
    value = _remainder(total) - _remainder(misses) - _remainder(hits) - deviance
    return jnp.where(impossible, -jnp.inf, value)


def negative_binomial(count: Array, concentration: Array, p: Array, q: Array) -> Array:
    """The mean is `concentration * p / q`."""
    last_is_miss = -jnp.log1p(ratio(count, jnp.where(count > 0, concentration, jnp.inf)))
    value = binomial(count, concentration, p, q) + last_is_miss
    return jnp.where(concentration < 0, jnp.nan, value)


def multinomial(counts: Array, chances: Array) -> Array:
    """Categories lie along the last axis, here and below."""
    total = counts.sum(-1)
    return poisson(counts, total[..., None] * chances).sum(-1) + _remainder(total)


def dirichlet_multinomial(counts: Array, concentration: Array) -> Array:
    """Independent negative binomial counts of one chance, given their sum."""
    counts, concentration = (
        jnp.concatenate([each, each.sum(-1, keepdims=True)], -1)
        for each in jnp.broadcast_arrays(counts, concentration)
    )
    # Any chance gives the same result. This one keeps every term small.
    n, total = jax.lax.stop_gradient((_nonzero(counts[..., -1:]), concentration[..., -1:]))
    terms = negative_binomial(counts, concentration, n / (n + total), total / (n + total))
    return terms[..., :-1].sum(-1) - terms[..., -1]


def gamma(x: Array, concentration: Array, rate: Array) -> Array:
    """For positive `x`."""
    return poisson(concentration, rate * x) + jnp.log(concentration) - jnp.log(x)


def beta(p: Array, q: Array, a: Array, b: Array) -> Array:
    """For `p` strictly between 0 and 1."""
    return binomial(a, b, p, q) + jnp.log(a) + jnp.log(ratio(b, a + b)) - jnp.log(p * q)


def dirichlet(x: Array, concentration: Array) -> Array:
    """For positive shares `x`."""
    logs = (jnp.log(concentration) - jnp.log(x)).sum(-1) - jnp.log(concentration.sum(-1))
    return multinomial(concentration, x) + logs


def student_t(z: Array, df: Array) -> Array:
    """With location 0 and scale 1."""
    half = jnp.minimum(df, 1e100) / 2
    constant = _remainder(half + 0.5) - _remainder(half) + (half - 0.5) * jnp.log1p(0.5 / half)
    return constant - (1 + _LOG_2PI) / 2 - (half + 0.5) * jnp.log1p(z**2 / (2 * half))
