"""The renewal equation against closed forms, a NumPy loop and EpiNow2's discretisation."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi as je

SHARES = np.array([0.3, 0.5, 0.2])
MODEL = je.models.renewal(SHARES)


def test_infections_and_their_delayed_reports():
    params = {"R": je.Piecewise([0, 7], [1.5, 0.8]), "initial_growth": 0}
    out = je.simulate(MODEL, range(15), params=params, record="infection")
    np.testing.assert_allclose(out["infection"][np.array([7, 14])], [52.777244, 19.668601], 1e-7)
    seen = je.Observed(
        "infection",
        [7, 9, 14],
        [31.946830, 46.039262, 25.947802],
        lambda mean, p: dist.Normal(mean, 1e-5),
        delay=[0.01, 0.1, 0.5, 0.3, 0.09],
    )
    exact = 3 * stats.norm.logpdf(0, 0, 1e-5)
    assert je.log_likelihood(MODEL, seen, params) == pytest.approx(exact, abs=0.01)


def rate(number):
    return optimize.brentq(
        lambda r: number * SHARES @ np.exp(-r * np.arange(1, 4)) - 1, -9, 9, xtol=1e-14
    )


def test_each_region_grows_at_the_rate_of_euler_and_lotka_from_the_start():
    numbers = np.array([0.05, 1, 1.5, 18])
    model, rates = je.models.renewal(SHARES, axes={"region": 4}), np.array([*map(rate, numbers)])

    def run(numbers):
        return dict(je.simulate(model, [0, 5], params={"R": numbers}, record=["I", "growth_rate"]))

    out, slope = jax.jvp(run, (numbers,), (np.ones(4),))
    np.testing.assert_allclose(out["I"][1], 10 * np.exp(5 * rates))
    np.testing.assert_allclose(out["growth_rate"][1], rates, atol=1e-12)
    by_hand = [(rate(each + 1e-6) - rate(each - 1e-6)) / 2e-6 for each in numbers]
    np.testing.assert_allclose(slope["growth_rate"][1], by_hand, 1e-5)


def test_susceptibles_run_out():
    recent, left = [10.0] * 3, 500.0
    for _ in range(10):
        new = left * -np.expm1(-1.5 * (SHARES @ recent) / left)
        recent, left = [new, *recent[:2]], left - new
    model = je.models.renewal(SHARES, population=500)
    assert je.simulate(model, [0, 10], params={"initial_growth": 0})["S"][1] == pytest.approx(left)


def test_shares_follow_their_index():
    model = je.models.renewal(pd.Series([0.5, 0.2, 0.3], [2, 3, 1]))
    np.testing.assert_array_equal(model.at(0.0).generation_time, SHARES)


def test_a_distribution_is_put_on_days_from_day_one():
    published = np.array([0.332132, 0.397101, 0.168255, 0.055171, 0.017633, 0.005842, 0.002039])
    for given in (dist.LogNormal(0.581575, 0.472381), lambda p: dist.LogNormal(p.m, 0.472381)):
        model = je.models.renewal(given, longest=7, parameters={"m": 0.581575})
        found = model.at(0.0).generation_time
        np.testing.assert_allclose(found, published / published.sum(), atol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.Series([0.5, 0.5], [1, 0]), "each lag from 1"),
        ([3, 5, 2], "a sum of 1"),
        (dist.Normal(5, 1), "can be negative"),
        (dist.Poisson(5), "continuous"),
        (lambda p: dist.Gamma(2, 1), "needs longest="),
    ],
)
def test_a_faulty_generation_time_is_refused(given, message):
    with pytest.raises(je.InputError, match=message):
        je.models.renewal(given)
