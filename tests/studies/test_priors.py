import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._studies.families import FAMILIES
from jaxepi._studies.priors import build_priors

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


TRUNCATED = [name for name in FAMILIES if "low" not in LAWS[name][0] and "[" not in LAWS[name][0]]


@pytest.mark.parametrize("name", TRUNCATED)
def test_truncation_keeps_the_shape_and_a_mass_of_one(study, name):
    arguments, whole = LAWS[name]
    # Each case is the tail that the limits are counted from, and the mass of it beyond each.
    lower, upper = (whole.cdf, whole.ppf), (whole.sf, whole.isf)
    cases = [(lower, 0, 0.4), (upper, 0, 0.7), (lower, 0.1, 0.8), (lower, 0, 1e-7)]
    cases += [(upper, 0, 1e-20), (upper, 1e-22, 1e-20)]
    levels = np.array([0.001, 0.1, 0.5, 0.9, 0.999])
    for (tail, quantile), near, far in cases:
        keys = ("low", "high") if tail is lower[0] else ("high", "low")
        limits = [f"{k} = {quantile(p):.17e}" for k, p in zip(keys, (near, far), strict=True) if p]
        line = f'x = {{ family = "{name}", {arguments}, {", ".join(limits)} }}'
        law, at = priors(study, line)["x"], quantile(near + levels * (far - near))
        np.testing.assert_allclose(law.log_prob(at), whole.logpdf(at) - np.log(far - near), 1e-6)
        assert law.support(at).all() and not law.support(quantile(1.1 * far))
        shares = (tail(law.icdf(levels)) - near) / (far - near)
        np.testing.assert_allclose(np.sort(shares), levels, atol=1e-5)
        np.testing.assert_allclose(np.sort(law.cdf(at)), levels, atol=1e-5)


def test_truncated_draws_of_an_array_follow_each_entry(study):
    line = 'x = { family = "Laplace", loc = [-0.5, 40], scale = 0.3, high = 0, shape = [3, 2] }'
    draws = jax.jit(lambda law: law.sample(jax.random.key(0), (500,)))(priors(study, line)["x"])
    whole = stats.laplace([-0.5, 40], 0.3)
    for column in (whole.cdf(draws) / whole.cdf(0)).reshape(500, -1).T:
        assert stats.kstest(column, "uniform").pvalue > 0.001


def test_limits_that_leave_no_mass_are_refused(study):
    with pytest.raises(je.InputError, match="next to no probability"):
        priors(study, 'x = { family = "Exponential", rate = 1, high = -1 }')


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
