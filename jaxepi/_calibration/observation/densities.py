"""numpyro's distributions, with the methods replaced that fail at the limits of their parameters.

A search for the mode finds any hole in a density. numpyro's negative binomial, for one, loses its
mean as the concentration grows, and then gives counts a probability above 1.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions.discrete import ZeroInflatedProbs
from numpyro.distributions.util import validate_sample

from jaxepi._calibration.observation import censoring, saddle_point
from jaxepi._calibration.observation.censoring import with_logits
from jaxepi._numerics.tracing import is_traced

# JAX draws Poisson counts in single precision, which distorts them above this mean.
_LARGE_MEAN = 1e4


def log_prob(distribution: dist.Distribution, values: ArrayLike) -> Array:
    """`distribution.log_prob(values)`, accurate in value and in gradient."""
    return accurate(distribution).log_prob(values)


def accurate(distribution: Any) -> Any:
    """A copy whose `log_prob`, `cdf`, `variance` and `sample` hold at the limits.

    The distributions inside it are replaced too, so any wrapper or mixture is covered. A method
    that a user's subclass overrides is left alone.
    """
    if type(distribution) in (list, tuple):
        return type(distribution)(map(accurate, distribution))
    if not isinstance(distribution, dist.Distribution):
        return distribution
    copy: Any = object.__new__(_subclass(type(distribution)))  # type: ignore[arg-type]
    vars(copy).update({name: accurate(value) for name, value in vars(distribution).items()})
    return copy


@cache
def _subclass(family: Any) -> Any:
    methods = {
        name: replacement
        for (owner, name), replacement in _REPLACEMENTS.items()
        if issubclass(family, owner) and getattr(family, name) is getattr(owner, name)
    }
    return type(family)(family.__name__, (family,), methods) if methods else family


def _floats(*values: ArrayLike) -> list[Array]:
    return [jnp.asarray(value, float) for value in values]


def _poisson(d: Any, value: Array) -> Array:
    return saddle_point.poisson(value, *_floats(d.rate))


def _gamma_poisson(d: Any, value: Array) -> Array:
    return saddle_point.gamma_poisson(value, *_floats(d.concentration, d.rate))


def _negative_binomial_logits(d: Any, value: Array) -> Array:
    return with_logits(saddle_point.negative_binomial, value, *_floats(d.total_count, d.logits))


def _binomial(d: Any, value: Array) -> Array:
    p = jnp.where(d.probs < 0, 0.0, jnp.where(d.probs > 1, 1.0, d.probs))
    return saddle_point.binomial(value, d.total_count - value, p, 1 - p)


def _binomial_logits(d: Any, value: Array) -> Array:
    return with_logits(saddle_point.binomial, value, d.total_count - value, d.logits)


def _beta_counts(hits: ArrayLike, misses: ArrayLike, a: ArrayLike, b: ArrayLike) -> Array:
    counts, concentration = (
        jnp.stack(jnp.broadcast_arrays(*_floats(*pair)), -1) for pair in ((hits, misses), (a, b))
    )
    return saddle_point.dirichlet_multinomial(counts, concentration)


def _beta_binomial(d: Any, value: Array) -> Array:
    return _beta_counts(value, d.total_count - value, d.concentration1, d.concentration0)


def _beta_negative_binomial(d: Any, value: Array) -> Array:
    # It is symmetric in these two, and the gradient is better with the smaller as the count.
    swap = d.n > d.concentration1
    n, a = jnp.where(swap, d.concentration1, d.n), jnp.where(swap, d.n, d.concentration1)
    return _beta_counts(value, n, a, d.concentration0) - jnp.log1p(value / n)


def _dirichlet_multinomial(d: Any, value: Array) -> Array:
    return saddle_point.dirichlet_multinomial(value, *_floats(d.concentration))


def _multinomial(d: Any, value: Array) -> Array:
    return saddle_point.multinomial(value, d.probs)


def _zero_inflated(d: Any, value: Array) -> Array:
    base = d.base_dist.log_prob(value)
    zero = d.gate + (1 - d.gate) * jnp.exp(base)
    inflated = (value == 0) & (zero > jnp.finfo(zero.dtype).tiny)
    plain = jnp.log1p(-jnp.where(inflated, 0.0, d.gate)) + base
    return jnp.where(inflated, jnp.log(jnp.where(inflated, zero, 1.0)), plain)


def _gamma(d: Any, value: Array) -> Array:
    return saddle_point.gamma(value, *_floats(d.concentration, d.rate))


def _beta(d: Any, value: Array) -> Array:
    a, b = _floats(d.concentration1, d.concentration0)
    edge, near = (value == 0) | (value == 1), jnp.where(value == 0, a, b)
    limit = jnp.where(near == 1, jnp.log(a + b - 1), jnp.where(near < 1, jnp.inf, -jnp.inf))
    p = jnp.where(edge, 0.5, value)
    return jnp.where(edge, jax.lax.stop_gradient(limit), saddle_point.beta(p, 1 - p, a, b))


def _dirichlet(d: Any, value: Array) -> Array:
    return saddle_point.dirichlet(value, *_floats(d.concentration))


def _student_t(d: Any, value: Array) -> Array:
    return saddle_point.student_t((value - d.loc) / d.scale, *_floats(d.df)) - jnp.log(d.scale)


def _cdf(d: Any, value: ArrayLike) -> Array:
    return jnp.exp(censoring.log_tails(d, value)[0])


def _beta_variance(d: Any) -> Array:
    total = d.concentration1 + d.concentration0
    return d.concentration1 / total * (d.concentration0 / total) / (total + 1)


def _poisson_counts(key: PRNGKeyArray, mean: Array, shape: tuple[int, ...]) -> Array:
    large = mean > _LARGE_MEAN
    # The Cornish-Fisher expansion of the quantile, whose error falls as 1 / mean.
    z, root = jax.random.normal(key, shape), jnp.sqrt(mean)
    expanded = jnp.round(mean + root * z + (z**2 - 1) / 6 - z * (z**2 + 2) / (72 * root))
    small = jax.random.poisson(key, jnp.where(large, 0.0, mean), shape)
    return jnp.where(large, expanded, small)


def _sample_poisson(d: Any, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
    return _poisson_counts(key, d.rate, d.shape(sample_shape))


def _sample_gamma_poisson(d: Any, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
    gamma_key, poisson_key = jax.random.split(key)
    mean = d._gamma.sample(gamma_key, sample_shape)
    return _poisson_counts(poisson_key, mean, mean.shape)


def _with_integer_trials(family: Any) -> Any:
    """A `sample` for numbers of trials that are floats, as in a column with gaps; NaN in those."""

    def sample(d: Any, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        if not jnp.issubdtype(jnp.result_type(d.total_count), jnp.floating):
            return family.sample(d, key, sample_shape)
        whole = object.__new__(type(d))
        xp = jnp if is_traced(d.total_count) else np  # A multinomial must know the largest.
        missing = ~xp.isfinite(d.total_count)
        trials = xp.round(xp.where(missing, 0, d.total_count)).astype(int)
        vars(whole).update(vars(d), total_count=trials)
        counts = family.sample(whole, key, sample_shape)
        return jnp.where(missing[..., None] if d.event_shape else missing, jnp.nan, counts)

    return sample


def _as_method(density: Callable[[Any, Array], Array]) -> Any:
    return validate_sample(lambda d, value: density(d, jnp.asarray(value, float)))


_DENSITIES: dict[Any, Callable[[Any, Array], Array]] = {
    dist.Poisson: _poisson,
    dist.GammaPoisson: _gamma_poisson,
    dist.NegativeBinomialLogits: _negative_binomial_logits,
    dist.BinomialProbs: _binomial,
    dist.BinomialLogits: _binomial_logits,
    dist.BetaBinomial: _beta_binomial,
    dist.BetaNegativeBinomial: _beta_negative_binomial,
    dist.DirichletMultinomial: _dirichlet_multinomial,
    dist.MultinomialProbs: _multinomial,
    ZeroInflatedProbs: _zero_inflated,
    dist.Gamma: _gamma,
    dist.Beta: _beta,
    dist.Dirichlet: _dirichlet,
    dist.StudentT: _student_t,
    dist.LeftCensoredDistribution: partial(censoring.one_sided, 0),
    dist.RightCensoredDistribution: partial(censoring.one_sided, 1),
    dist.IntervalCensoredDistribution: censoring.interval,
}
_WITH_TRIALS = (
    dist.BinomialProbs,
    dist.BinomialLogits,
    dist.BetaBinomial,
    dist.MultinomialProbs,
    dist.MultinomialLogits,
    dist.DirichletMultinomial,
)
_REPLACEMENTS: dict[tuple[Any, str], Any] = {
    **{(family, "log_prob"): _as_method(density) for family, density in _DENSITIES.items()},
    **{(family, "sample"): _with_integer_trials(family) for family in _WITH_TRIALS},
    (dist.GammaPoisson, "cdf"): _cdf,
    (dist.Beta, "variance"): property(_beta_variance),
    (dist.Poisson, "sample"): _sample_poisson,
    (dist.GammaPoisson, "sample"): _sample_gamma_poisson,
}
