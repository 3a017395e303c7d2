"""Densities at the limits of their parameters, against SciPy and exact products."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxepi as je
from jaxepi._calibration.observation import saddle_point
from jaxepi._calibration.observation.densities import accurate, log_prob
from jaxepi._calibration.observation.missing import detached

COUNTS = np.array([0.0, 1, 7, 40])
CONCENTRATIONS = np.array([1e-6, 0.6, 11, 1e5, 1e12, 1e18, 1e90])


def rising(a, count):
    """log of a (a + 1) ... (a + count - 1) / a^count."""
    return math.fsum(math.log1p(k / a) for k in range(int(count)))


@np.vectorize
def negative_binomial(y, mean, c):
    return rising(c, y) - math.lgamma(y + 1) + y * math.log(mean) - (c + y) * math.log1p(mean / c)


@np.vectorize
def beta_binomial(y, mean, c):
    p = mean / 40
    spread = rising(p * c, y) + rising((1 - p) * c, 40 - y) - rising(c, 40)
    return stats.binom.logpmf(y, 40, p) + spread


def censored(y, mean, c):
    every = negative_binomial(np.arange(41.0)[:, None, None], mean, c)
    return np.logaddexp.accumulate(every)[y.astype(int).ravel(), 0]


def mixture(mean, c):
    parts = dist.NegativeBinomial2(mean * jnp.array([1, 2]), c[..., None])
    return dist.MixtureSameFamily(dist.Categorical(jnp.array([0.5, 0.5])), parts)


FAMILIES = {
    "mean": (dist.NegativeBinomial2, negative_binomial),
    "probs": (lambda m, c: dist.NegativeBinomialProbs(c, m / (m + c)), negative_binomial),
    "logits": (lambda m, c: dist.NegativeBinomialLogits(c, jnp.log(m / c)), negative_binomial),
    "wrapped": (
        lambda m, c: dist.GammaPoisson(c, c / m).expand((4, 7)).mask(np.ones(7, bool)),
        negative_binomial,
    ),
    "beta-binomial": (
        lambda m, c: dist.BetaBinomial(m / 40 * c, (1 - m / 40) * c, 40),
        beta_binomial,
    ),
    "zero-inflated": (
        lambda m, c: dist.ZeroInflatedNegativeBinomial2(m, c, gate=0.2),
        lambda y, m, c: np.log(0.2 * (y == 0) + 0.8 * np.exp(negative_binomial(y, m, c))),
    ),
    "mixture": (
        mixture,
        lambda y, m, c: np.logaddexp(*(negative_binomial(y, k * m, c) for k in (1, 2))) - np.log(2),
    ),
    "censored": (
        lambda m, c: dist.LeftCensoredDistribution(dist.NegativeBinomial2(m, c), True),
        censored,
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_counts_are_right_in_value_and_gradient_at_any_concentration(name):
    family, exact = FAMILIES[name]
    y, c, step = COUNTS[:, None], CONCENTRATIONS, 1e-5

    def density(logs):
        found = log_prob(family(9 * jnp.exp(logs[0]), c * jnp.exp(logs[1])), y)
        return found, found

    slopes, found = jax.jit(jax.jacrev(density, has_aux=True))(np.zeros(2))
    np.testing.assert_allclose(found, exact(y, 9, c), atol=1e-8)
    for axis, (a, b) in enumerate(np.exp(step * np.eye(2))):
        slope = (exact(y, 9 * a, c * b) - exact(y, 9 / a, c / b)) / (2 * step)
        np.testing.assert_allclose(slopes[..., axis], slope, atol=1e-6)


def test_a_fit_to_counts_with_no_overdispersion_ends_at_the_poisson():
    still = je.Model(["X"], {}, {"X": 50}, {"out": je.Flow("X", None, 0.0)})
    counts = np.array([48, 53, 50, 47, 52])
    seen = je.Observed(
        "X", range(1, 6), counts, lambda mean, p: dist.NegativeBinomial2(mean, 1 / p.spread)
    )
    fit = je.fit(still, seen, {"spread": dist.Exponential(5)}, method=je.MAP(), progress=False)
    found = fit.groups["log_likelihood"]["X"].values.ravel()
    np.testing.assert_allclose(found, stats.poisson.logpmf(counts, 50), atol=1e-6)


def test_the_other_limits_are_the_limiting_distributions():
    x, huge, shares = np.array([3.0, 10, 7]), 1e20, np.array([0.2, 0.5, 0.3])
    top = -0.5 * np.log(2 * np.pi * huge)
    cases = [
        (dist.DirichletMultinomial(huge * shares, 20), x, stats.multinomial.logpmf(x, 20, shares)),
        (dist.Multinomial(20, shares), x, stats.multinomial.logpmf(x, 20, shares)),
        (dist.Dirichlet(x), shares, stats.dirichlet.logpdf(shares, x)),
        (dist.BetaNegativeBinomial(huge, 3 * huge, 2.5), x, stats.nbinom.logpmf(x, 2.5, 0.75)),
        (dist.Poisson(1e16).expand([1]).to_event(1), np.array([1e16]), top + np.log(100)),
        (dist.Binomial(1e15, 5e-15), x, stats.poisson.logpmf(x, 5)),
        (dist.Binomial(10, np.array([0.0, 1, 1])), x, [-np.inf, 0, -np.inf]),
        (dist.Binomial(10, logits=-900.0), x, np.log(special.comb(10, x)) - 900 * x),
        (dist.ZeroInflatedPoisson(0.0, 2000.0), 0.0, -2000),
        (dist.StudentT(huge, 1, 2), x, stats.norm.logpdf(x, 1, 2)),
        (dist.StudentT(2.5, 1, 2), x, stats.t.logpdf(x, 2.5, 1, 2)),
        (dist.Gamma(huge, huge), 1.0, top + np.log(huge)),
        (dist.Gamma(0.3, 2), x, stats.gamma.logpdf(x, 0.3, scale=0.5)),
        (dist.Beta(huge, huge), 0.5, stats.norm.logpdf(0, 0, (8 * huge) ** -0.5)),
        (dist.Beta(1, 4), np.array([0, 0.3, 1]), stats.beta.logpdf([0, 0.3, 1], 1, 4)),
        (dist.RightCensoredDistribution(dist.Normal(), True), 5 * x, stats.norm.logsf(5 * x)),
        (dist.RightCensoredDistribution(dist.Poisson(0.1), True), x, stats.poisson.logsf(x, 0.1)),
        (
            dist.IntervalCensoredDistribution(dist.Poisson(0.1), False, False),
            np.array([30.0, 31]),
            stats.poisson.logpmf(31, 0.1),
        ),
    ]
    found = jax.jit(lambda: [log_prob(each, value) for each, value, _ in cases])()
    for value, (each, _, exact) in zip(found, cases, strict=True):
        np.testing.assert_allclose(value, exact, atol=1e-9, err_msg=type(each).__name__)


@pytest.mark.parametrize("family", [dist.Poisson, lambda mean: dist.NegativeBinomial2(mean, 3.0)])
def test_a_mean_of_zero_or_just_below_allows_only_zero(family):
    density = jax.jit(lambda mean: log_prob(family(mean), np.array([[0], [2]])))
    np.testing.assert_allclose(density(np.array([0, -1e-9])), [[0, 0], [-np.inf] * 2], atol=1e-12)


def test_the_curvature_is_right():
    def density(mean):
        return log_prob(dist.NegativeBinomial2(mean, 1e30), COUNTS).sum()

    assert jax.jit(jax.hessian(density))(9.0) == pytest.approx(-COUNTS.sum() / 81)


def test_a_subclass_keeps_its_own_density():
    class Halved(dist.Poisson):
        def log_prob(self, value):
            return super().log_prob(value) / 2

    assert log_prob(Halved(3.0), 2) == pytest.approx(stats.poisson.logpmf(2, 3) / 2)


def test_draws_and_variances_hold_at_the_limits():
    mean, count = np.array([5, 2e4, 1e8, 1e13]), 20_000
    for each in (dist.Poisson(mean), dist.NegativeBinomial2(mean, 1e30)):
        z = (accurate(each).sample(jax.random.key(0), (count,)) - mean) / np.sqrt(mean)
        assert np.abs(z.mean(0)).max() < 4 / np.sqrt(count)
        assert np.abs(z.std(0) - 1).max() < 4 / np.sqrt(2 * count)
    assert accurate(dist.BetaBinomial(1e150, 3e150, 16)).variance == pytest.approx(3)


@pytest.mark.parametrize(
    "law",
    [
        lambda n: dist.Binomial(n, 1.0, validate_args=False),
        lambda n: dist.BetaBinomial(1e12, 1e-3, n, validate_args=False),
        lambda n: dist.Multinomial(n, np.array([1.0, 0.0]), validate_args=False),
    ],
)
def test_draws_where_the_number_tested_is_a_float_or_missing(law):
    tested = np.array([50, np.nan, 4])
    drawn = jax.jit(lambda key: accurate(law(tested)).sample(key))(jax.random.key(0))
    np.testing.assert_array_equal(drawn.reshape(3, -1)[:, 0], tested)


@pytest.mark.parametrize("mixed", [False, True])
def test_the_gradient_of_a_beta_binomial_skips_a_missing_number_tested(mixed):
    def slope(tested, positive):
        def density(mean):
            law = dist.BetaBinomial(30 * mean, 30 * (1 - mean), tested, validate_args=False)
            if mixed:
                law = dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), [law, law])
            missing = np.isnan(positive)
            found = accurate(detached(law, missing)).log_prob(np.nan_to_num(positive))
            return jnp.where(missing, 0, found).sum()

        return jax.jit(jax.grad(density))(0.3)

    def right(mean):
        return stats.betabinom.logpmf([20, 11], [50, 40], 30 * mean, 30 * (1 - mean)).sum()

    found = slope(np.array([50, np.nan, 40]), np.array([20, np.nan, 11]))
    assert found == pytest.approx((right(0.3 + 1e-6) - right(0.3 - 1e-6)) / 2e-6, rel=1e-6)


def test_the_negative_binomial_has_the_textbook_slopes_in_all_its_arguments():
    y, k, rate = np.meshgrid([0, 0.4, 3, 9.9, 10, 250], [1e-3, 1, 9.99, 80], [1e-9, 0.3, 1e9])
    total = jax.grad(lambda *given: saddle_point.gamma_poisson(*given).sum(), (0, 1, 2))
    exact = [
        special.digamma(y + k) - special.digamma(y + 1) - np.log1p(rate),
        special.digamma(y + k) - special.digamma(k) - np.log1p(1 / rate),
        (k / rate - y) / (1 + rate),
    ]
    np.testing.assert_allclose(jax.jit(total)(y, k, rate), exact, rtol=1e-11, atol=1e-12)
