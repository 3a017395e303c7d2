import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._studies.priors import FAMILIES, build_priors

# Each family's arguments, and SciPy's form of the same law.
LAWS = {
    "Normal": ("loc = 1, scale = 2", stats.norm(1, 2)),
    "LogNormal": ("loc = -1, scale = 2", stats.lognorm(2, scale=np.exp(-1))),
    "HalfNormal": ("scale = 2", stats.halfnorm(scale=2)),
    "TruncatedNormal": ("loc = 1, scale = 2, low = 0", stats.truncnorm(-0.5, np.inf, 1, 2)),
    "Uniform": ("low = 0.1, high = 2", stats.uniform(0.1, 1.9)),
    "LogUniform": ("low = 0.1, high = 2", stats.loguniform(0.1, 2)),
    "Beta": ("concentration1 = 2, concentration0 = 5", stats.beta(2, 5)),
    "BetaProportion": ("mean = 0.2, concentration = 10", stats.beta(2, 8)),
    "Gamma": ("concentration = 2, rate = 4", stats.gamma(2, scale=0.25)),
    "InverseGamma": ("concentration = 2, rate = 4", stats.invgamma(2, scale=4)),
    "Exponential": ("rate = 4", stats.expon(scale=0.25)),
    "Weibull": ("scale = 2, concentration = 3", stats.weibull_min(3, scale=2)),
    "Pareto": ("scale = 0.1, alpha = 3", stats.pareto(3, scale=0.1)),
    "StudentT": ("df = 3, loc = 1, scale = 2", stats.t(3, 1, 2)),
    "Cauchy": ("loc = 1, scale = 2", stats.cauchy(1, 2)),
    "HalfCauchy": ("scale = 2", stats.halfcauchy(scale=2)),
    "Laplace": ("loc = 1, scale = 2", stats.laplace(1, 2)),
    "Logistic": ("loc = 1, scale = 2", stats.logistic(1, 2)),
    "Dirichlet": ("concentration = [2, 3]", stats.dirichlet([2, 3])),
    "MultivariateNormal": (
        "loc = [0, 1], covariance_matrix = [[2, 1], [1, 2]]",
        stats.multivariate_normal([0, 1], [[2, 1], [1, 2]]),
    ),
}


def priors(study, *lines):
    return build_priors(study("\n".join(['model = "sir"', "[priors]", *lines])))


def test_every_family_has_scipys_density(study):
    found = priors(study, *(f'{n} = {{ family = "{n}", {LAWS[n][0]} }}' for n in FAMILIES))
    for name, law in found.items():
        at = np.array([0.3, 0.7]) if law.event_shape else 0.3
        density = jax.jit(law.log_prob)(at)
        assert float(density) == pytest.approx(LAWS[name][1].logpdf(at)), name


@pytest.mark.parametrize(
    ("name", "low", "high"), [("Gamma", 0.2, 1.0), ("LogNormal", 0, 1.0), ("Cauchy", 0, np.inf)]
)
def test_truncation_keeps_the_shape_and_a_mass_of_one(study, name, low, high):
    arguments, whole = LAWS[name]
    limits = f"low = {low}" + f", high = {high}" * (high < np.inf)
    law = priors(study, f'beta = {{ family = "{name}", {arguments}, {limits} }}')["beta"]
    mass = whole.cdf(high) - whole.cdf(low)
    density = jax.jit(law.log_prob)(np.array([0.3, -1.0]))
    np.testing.assert_allclose(density, [whole.logpdf(0.3) - np.log(mass), -np.inf])
    draws = jax.jit(lambda key: law.sample(key, (500,)))(jax.random.key(0))
    assert stats.kstest((whole.cdf(draws) - whole.cdf(low)) / mass, "uniform").pvalue > 0.001


def test_priors_on_initial_values_arrays_and_schedules(study):
    found = priors(
        study,
        'initial.I = { family = "Exponential", rate = 1 }',
        'weights = { family = "Exponential", rate = 1, shape = [2, 3] }',
        'beta = { family = "Exponential", rate = [1, 2], kind = "piecewise", times = [0, 4] }',
    )
    assert set(found) == {"initial.I", "weights", "beta"}
    assert found["weights"].shape() == (2, 3)
    assert isinstance(found["beta"], je.Piecewise) and list(found["beta"].times) == [0, 4]
