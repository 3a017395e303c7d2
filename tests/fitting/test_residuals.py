"""Residuals against closed forms, and their checks against their stated rate of false alarms."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal, stats

import jaxepi as je
from jaxepi._fitting import residuals
from jaxepi._fitting.residuals import ResidualSeries, quantile_residuals, wave_p_value


def failures(values):
    listed = [ResidualSeries("y", str(i), str(i), None, each) for i, each in enumerate(values)]
    found = [*residuals.find_waves(listed, set()), *residuals.find_misses(listed, {"y"})]
    return [finding.text for finding, _ in found if not finding.passed]


def test_residuals_of_small_counts_are_standard_normal():
    random = np.random.default_rng(1)
    means = random.uniform(0.05, 3, 2000)
    counts = random.poisson(means)
    found = quantile_residuals(counts, random.poisson(means, (400, 2000)), random)
    assert stats.kstest(found, "norm").pvalue > 1e-3
    levels, slack = stats.norm.cdf(found), 5 * 0.5 / np.sqrt(400)
    assert (stats.poisson.cdf(counts - 1, means) - slack < levels).all()
    assert (levels < stats.poisson.cdf(counts, means) + slack).all()


def test_the_p_value_of_waves_is_the_share_of_all_signs():
    values = np.array([0.3, 1.2, 0.8, -0.4, -1.7, -0.9, 0.2, 1.1, 0.6, 1.9])
    flipped = values * np.array(list(itertools.product([1, -1], repeat=10)))
    sums = (flipped[:, 1:] * flipped[:, :-1]).sum(1)
    assert wave_p_value(values) == pytest.approx(np.mean(sums >= sums[0] - 1e-12), abs=1 / 512)


@pytest.mark.parametrize("shape", [(1, 12), (3, 25), (1, 300)])
def test_a_right_model_is_seldom_warned_of(shape):
    noise = np.random.default_rng(2).normal(size=(300, *shape))
    alarms = sum(bool(failures(each)) for each in noise)
    assert stats.binom.sf(alarms - 1, 300, residuals.FALSE_ALARMS) > 1e-3


def test_large_residuals_are_told_from_waves():
    noise = np.random.default_rng(3).normal(size=(1, 80))
    assert ["miss too often" in text for text in failures(2 * noise)] == [True]
    assert ["run in waves" in text for text in failures(np.sin([np.arange(80) / 4]))] == [True]


def test_residuals_follow_the_declared_correlation_and_censoring(tmp_path):
    times, random = np.arange(1, 41), np.random.default_rng(4)
    errors = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], random.normal(size=90))[50:]
    values, capped = 20 + errors, np.maximum(20 + random.normal(size=40), 20.5)
    values[[5, 6]] = np.nan
    model = je.Model(["C"], {"rate": 20.0}, {}, {"case": je.Inflow("C", "rate")})

    def normal(mean, p):
        return dist.Normal(mean, 1.0)

    def censored(mean, p):
        return dist.LeftCensoredDistribution(normal(mean, p), jnp.asarray(capped == 20.5))

    seen = [
        je.Observed("case", times[::-1], values[::-1], normal, correlation=0.9, label="declared"),
        je.Observed("case", times, values, normal, label="ignored"),
        je.Observed("case", times, capped, censored, label="censored"),
    ]
    fit = je.fit(model, seen, {"rate": dist.Normal(20, 0.01)}, method=je.MAP())
    found = fit.residuals()
    by_series = {name: rows.residual.values for name, rows in found.table().groupby("series")}

    kept = ~np.isnan(values)
    errors = values[kept] - fit.posterior["rate"].item()
    phi = np.append(0, 0.9 ** np.diff(times[kept]))
    innovations = (errors - phi * np.append(0, errors[:-1])) / np.sqrt(1 - phi**2)
    slack = 4 * 0.5 / np.sqrt(1000)  # The sd of a rank among 1000 draws is at most a quarter of it.
    for name, exact in (("declared", innovations), ("ignored", errors)):
        np.testing.assert_allclose(*stats.norm.cdf([by_series[name], exact]), atol=slack)
    assert stats.kstest(by_series["censored"], "norm").pvalue > 1e-3
    assert not found.passed
    assert "The residuals of 'ignored' run in waves" in str(found)

    fit.save(tmp_path)
    unknown = je.load(tmp_path).residuals()
    assert not unknown.passed
    assert "je.load(folder, model)" in unknown.unchecked["declared"]
