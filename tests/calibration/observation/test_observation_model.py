"""What the observation model is given, under each likelihood, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxepi as je

ARRIVALS = je.Model(["X"], {"rate": 10.0}, flows={"case": je.Inflow("X", lambda t, x, p: p.rate)})
FILTERS = [je.LinearNoise(), je.ParticleFilter(je.TauLeap(1.0), 4000)]


def test_the_values_at_missing_times_reach_a_cumulative_count():
    seen = je.Observed("X", [1, 2, 3], [np.nan, np.nan, 40], lambda m, p: dist.Poisson(m.cumsum()))
    value, slope = jax.value_and_grad(lambda r: je.log_likelihood(ARRIVALS, seen, {"rate": r}))(7.0)
    assert value == pytest.approx(stats.poisson.logpmf(40, 7 + 14 + 21))
    assert slope == pytest.approx(40 / 7 - 6)


@pytest.mark.parametrize("method", [None, je.LinearNoise()], ids=["ODE", "Kalman"])
def test_rows_with_no_number_tested_are_as_if_removed(method):
    def score(values, rows):
        tested, positive = np.array([[50, np.nan, 0, 80], [6, np.nan, np.nan, 30]])[:, rows]
        times = np.arange(1, 5)[rows]

        def share(mean, p):
            chance = p.found * mean / 100
            return dist.Normal(tested * chance, jnp.sqrt(chance * (1 - chance) / tested) * tested)

        laws = [lambda mean, p: dist.Binomial(tested, p.found * mean / 100), share]
        seen = [je.Observed("X", times, positive, law) for law in laws]
        return je.log_likelihood(ARRIVALS, seen, values, method=method)

    at = {"rate": 10.0, "found": 0.9}
    whole, short = (jax.value_and_grad(score)(at, rows) for rows in ([0, 1, 2, 3], [0, 3]))
    np.testing.assert_allclose(jax.tree.leaves(whole), jax.tree.leaves(short), equal_nan=False)


def test_no_number_tested_is_refused_where_there_is_a_value():
    tested = np.array([50, np.nan])
    seen = je.Observed("X", [1, 2], [6, 7], lambda mean, p: dist.Binomial(tested, mean / 100))
    with pytest.raises(je.InputError, match=r"series 'X'.*total_count"):
        je.log_likelihood(ARRIVALS, seen)


def test_a_missing_value_is_left_out_of_a_multivariate_normal():
    covariance = 0.5 ** abs(np.arange(3) - np.arange(3)[:, None])
    seen = je.Observed(
        "X", [1, 2, 3], [11, np.nan, 28], lambda m, p: dist.MultivariateNormal(m, covariance)
    )
    exact = stats.multivariate_normal([10, 30], covariance[::2, ::2]).logpdf([11, 28])
    assert je.log_likelihood(ARRIVALS, seen) == pytest.approx(exact)
    with pytest.raises(je.InputError, match="time by time"):
        je.log_likelihood(ARRIVALS, seen, method=FILTERS[1])


@pytest.mark.parametrize("method", FILTERS, ids=["Kalman", "particles"])
def test_a_filter_scores_a_weekday_effect_by_position(method):
    week = np.array([1, 1, 1, 1, 1, 0.5, 0.5])
    share = np.tile(week, 2)
    seen = je.Observed(
        "case", range(1, 15), 900 * share, lambda m, p: dist.Normal(jnp.resize(week, 14) * m, 40)
    )
    exact = stats.norm.logpdf(0, 0, np.sqrt(40**2 + share**2 * 900)).sum()
    # Each day's weights have a squared coefficient of variation under 0.1: an sd of 0.02 in all.
    found = je.log_likelihood(ARRIVALS, seen, {"rate": 900}, method=method)
    assert found == pytest.approx(exact, abs=0.08 if method is FILTERS[1] else 1e-6)


@pytest.mark.parametrize("method", FILTERS, ids=["Kalman", "particles"])
def test_a_filter_refuses_a_distribution_that_reads_other_times(method):
    def smoothed(mean, p):
        return dist.Poisson(jnp.repeat(mean.reshape(2, 2).mean(1), 2))

    with pytest.raises(je.SimulationError, match="at other times"):
        je.log_likelihood(
            ARRIVALS, je.Observed("case", [1, 2, 3, 4], [9] * 4, smoothed), method=method
        )


def test_a_value_outside_the_support_is_impossible():
    seen = je.Observed("X", [1, 2], [np.nan, 50], lambda m, p: dist.Uniform(m - 5, m + 5))
    assert je.log_likelihood(ARRIVALS, seen) == -np.inf
