"""Log densities that keep their accuracy at huge counts and concentrations.

The textbook formulas subtract log-gamma functions that can be far larger than their difference.
Here each density is a sum of small terms, Stirling remainders and deviances (Loader, "Fast and
accurate computation of binomial probabilities"). A chance `p` comes with its complement `q`,
since either may be too small to be recovered from the other.
"""

import math
from collections.abc import Iterable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import digamma
from jaxtyping import Array

_LOG_2PI = math.log(2 * math.pi)
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)  # good to 2e-14 from 10 on
_STIRLING_SLOPE = [-power * each for power, each in zip((9, 7, 5, 3, 1), _STIRLING, strict=True)]
_TEN_FACTORS = np.poly(-np.arange(1.0, 11)).tolist()  # (x + 1) ... (x + 10)
_TEN_FACTORS_SLOPE = np.polyder(_TEN_FACTORS).tolist()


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


def _polynomial(coefficients: Iterable[float], x: Array) -> Array:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients)  # type: ignore[arg-type, return-value]


@jax.custom_jvp
def _stirling_remainder(x: Array) -> Array:
    """log x! - x log x + x. Below 10, x! is (x + 10)! divided by ten factors."""
    small = x < 10
    low, high = jnp.where(small & (x > 0), x, 1.0), jnp.where(small, jnp.maximum(x, 0) + 10, x)
    inverse, log = 1 / high, jnp.log(high)
    value = (_LOG_2PI + log) / 2 + _polynomial(_STIRLING, inverse**2) * inverse
    shift = high * log - 10 - low * jnp.log(low) - jnp.log(_polynomial(_TEN_FACTORS, low))
    return jnp.where(x <= 0, 0.0, jnp.where(small, value + shift, value))


def _remainder_slope(x: Array) -> Array:
    """digamma(x + 1) - log x; and at 0, digamma(1)."""
    small = x < 10
    low = jnp.where(small, jnp.maximum(x, 0), 1.0)
    high = jnp.where(small, low + 10, x)
    inverse = 1 / high
    slope = inverse / 2 + _polynomial(_STIRLING_SLOPE, inverse**2) * inverse**2
    harmonic = _polynomial(_TEN_FACTORS_SLOPE, low) / _polynomial(_TEN_FACTORS, low)
    return jnp.where(small, slope + jnp.log(high) - jnp.log(_nonzero(low)) - harmonic, slope)


_stirling_remainder.defjvps(lambda tangent, _, x: tangent * _remainder_slope(x))
_remainder = jax.jit(_stirling_remainder)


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


@jax.custom_jvp
def gamma_poisson(count: Array, concentration: Array, rate: Array) -> Array:
    """The negative binomial of mean `concentration / rate`, with its slopes in closed form."""
    return _gamma_poisson(count, concentration, rate)


def _chance(rate: Array) -> tuple[Array, Array]:
    empty = (rate < 0) | (rate == jnp.inf)  # The mean is zero, or just below by a solver's error.
    rate = jnp.where(empty, 1.0, rate)
    return jnp.where(empty, 0.0, ratio(jnp.ones_like(rate), 1 + rate)), rate


@jax.jit
def _gamma_poisson(count: Array, concentration: Array, rate: Array) -> Array:
    p, rate = _chance(rate)
    return negative_binomial(count, concentration, p, jnp.where(p < 0.5, 1 - p, rate * p))


@partial(gamma_poisson.defjvp, symbolic_zeros=True)
def _gamma_poisson_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    count, k, (p, rate) = jnp.maximum(primals[0], 0), primals[1], _chance(primals[2])
    mean, total = jnp.where(p > 0, ratio(k, rate), 0.0), count + k

    def in_count() -> Array:
        return digamma(total) - digamma(count + 1) + jnp.log(_nonzero(p))

    def in_concentration() -> Array:  # digamma(total) - digamma(k) + log(1 - p)
        remainders = (
            _remainder_slope(total)
            - _remainder_slope(k)
            + ratio(ratio(count, _nonzero(total)), _nonzero(k))
        )
        return remainders + _log_ratio(k + mean, total, count - mean)

    value, slopes = (
        gamma_poisson(*primals),
        (in_count, in_concentration, lambda: (mean - count) * p),
    )
    pairs = zip(slopes, tangents, strict=True)
    changes = (slope() * each for slope, each in pairs if not isinstance(each, SymbolicZero))
    return value, sum(changes, jnp.zeros_like(value))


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
