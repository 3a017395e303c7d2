"""Fit methods on a model whose posterior is known: Poisson counts with gamma priors."""

import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import signal, stats

import jaxepi as je
from benchmarks import calibration
from jaxepi._calibration.methods.method import Options
from jaxepi._calibration.posterior import Posterior
from jaxepi._fitting.arviz_bridge import _arviz
from jaxepi._fitting.convergence import mixing

# X never changes, and cases arrive at a rate that jumps at t = 4.
MODEL = je.Model(
    ["X", "C"],
    {"rate": je.Piecewise([0, 4], [1, 1])},
    {"X": 1},
    {"case": je.Inflow("C", lambda t, x, p: p.rate)},
)
CASES = np.array([3, 5, 4, 2, 12, 9, 14, 11])


def poisson(mean, p):
    return dist.Poisson(mean)


SEEN = [
    je.Observed("case", np.arange(1, 9), CASES, poisson),
    je.Observed("X", [0.5, 2.5, 7], [21, np.nan, 25], poisson),
]
PRIORS = {"rate": dist.Gamma(2, 0.5), "X": dist.Gamma(3, 0.1)}
SHAPE, RATE = np.array([2 + 14, 2 + 46, 3 + 46]), np.array([4.5, 4.5, 2.1])
EXACT = stats.gamma(SHAPE, scale=1 / RATE)


@pytest.fixture(scope="module")
def fit():
    return je.fit(MODEL, SEEN, PRIORS, seed=1)


def test_nuts_finds_the_conjugate_posterior(fit):
    table = fit.summary()
    assert list(table.index) == ["rate[0]", "rate[4]", "X"]
    assert fit.diagnostics.passed
    assert (abs(table["mean"] - EXACT.mean()) < 4 * table["mcse_mean"]).all()
    error = 4 * np.sqrt(0.025 * 0.975 / table["ess_tail"])
    assert (abs(EXACT.cdf(table["2.5%"]) - 0.025) < error).all()
    assert (abs(EXACT.cdf(table["97.5%"]) - 0.975) < error).all()


def test_map_finds_the_conjugate_mode():
    found = je.fit(MODEL, SEEN, PRIORS, method=je.MAP())
    np.testing.assert_allclose(found.summary()["mean"], (SHAPE - 1) / RATE, rtol=1e-4)
    assert found.diagnostics.passed


def test_svi_finds_the_closest_lognormal():
    # The lognormal nearest to a gamma has the same mean, and a log-variance of 1 / shape.
    found = je.fit(MODEL, SEEN, PRIORS, method=je.SVI(), seed=1)
    table, sd = found.summary(), EXACT.mean() * np.sqrt(np.expm1(1 / SHAPE))
    assert (abs(table["mean"] - EXACT.mean()) < 4 * sd / np.sqrt(2000)).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=4 / np.sqrt(2000))


def test_the_seed_decides_the_draws_and_a_second_fit_compiles_nothing(fit, compilations):
    again, other = (je.fit(MODEL, SEEN, PRIORS, seed=seed) for seed in (1, 2))
    assert again.posterior.equals(fit.posterior)
    assert not np.isin(other.posterior["X"], fit.posterior["X"]).any()
    assert not compilations


def test_a_refit_compiles_nothing_for_new_rows_priors_or_a_lambda_written_again(fit, compilations):
    for rows in (6, 8):
        flows = {"case": je.Inflow("C", lambda t, x, p: p.rate)}
        model = je.Model(["X", "C"], {"rate": je.Piecewise([0, 4], [1, 1])}, {"X": 1}, flows)
        counts = CASES[:rows] + 1
        seen = je.Observed("case", range(1, rows + 1), counts, lambda mean, p: dist.Poisson(mean))
        priors = {"rate": dist.Gamma(rows, 2), "X": dist.Gamma(3, 0.1)}
        found = je.fit(model, [seen, SEEN[1]], priors, method=je.MAP()).summary()["mean"]
        mode = (rows + counts[4:].sum() - 1) / (rows - 2)
        assert found["rate[4]"] == pytest.approx(mode, rel=1e-4)
    assert not compilations


@pytest.mark.parametrize("shape", [(4, 500), (1, 301), (2, 9)])
@pytest.mark.parametrize("memory", [-0.5, 0, 0.99])
def test_r_hat_and_effective_sizes_are_those_of_arviz(shape, memory):
    noise = np.random.default_rng(0).standard_normal(shape)
    draws = signal.lfilter([1], [1, -memory], noise).round(1)  # Rounding makes ties.
    pair = draws if len(draws) > 1 else np.stack([draws[0, :150], draws[0, -150:]])
    with _arviz() as arviz:
        expected = {
            "mcse_mean": np.squeeze(arviz.mcse(draws, method="mean")),
            "ess_bulk": arviz.ess(draws, method="bulk"),
            "ess_tail": arviz.ess(draws, method="tail", prob=(0.05, 0.95)),
            "r_hat": arviz.rhat(pair),
        }
    assert mixing(draws) == pytest.approx({name: float(v) for name, v in expected.items()})


def test_arviz_groups(fit):
    data, rates = fit.to_arviz(), np.repeat(fit.posterior["rate"].values, 4, -1)
    np.testing.assert_allclose(data["log_likelihood"]["case"], stats.poisson.logpmf(CASES, rates))
    assert list(data["observed_data"]["X"].values) == [21, 25]
    residuals = (data["posterior_predictive"]["case"].values - rates) / np.sqrt(rates)
    assert abs(residuals.mean()) < 4 / np.sqrt(residuals.size)
    assert residuals.var() == pytest.approx(1, abs=4 * np.sqrt(2.5 / residuals.size))
    assert stats.kstest(data["prior"]["X"].values[0], stats.gamma(3, scale=10).cdf).pvalue > 1e-4
    replicas = data["prior_predictive"]["X"].values[0, :, 0]
    assert replicas.mean() == pytest.approx(30, abs=4 * np.sqrt(330 / replicas.size))


def test_forecasts_and_scenarios_use_each_draw(fit):
    early, late = np.moveaxis(fit.posterior["rate"].values, -1, 0)
    plain = fit.predict([8, 12])
    halved = fit.predict([8, 12], {"rate": lambda p: p.rate / 2}, since=10, record=["C", "case"])
    np.testing.assert_allclose(plain["C"].sel(time=12), 4 * early + 8 * late)
    np.testing.assert_allclose(halved["C"].sel(time=12), 4 * early + 7 * late)
    np.testing.assert_allclose(halved["case"], np.stack([0 * late, 3 * late], -1))
    np.testing.assert_allclose(fit.apply(lambda model: model.at(5.0).rate), late)


def test_the_numpyro_model_has_the_same_density():
    values = {"rate": np.array([3.0, 10.0]), "X": 20.0}
    found, _ = log_density(je.numpyro_model(MODEL, SEEN, PRIORS), (), {}, values)
    expected = stats.gamma.logpdf([3, 10, 20], [2, 2, 3], scale=[2, 2, 10]).sum()
    expected += stats.poisson.logpmf([*CASES, 21, 25], [3] * 4 + [10] * 4 + [20] * 2).sum()
    assert found == pytest.approx(expected)


def test_loo_matches_exact_leave_one_out(fit):
    rigid = je.fit(MODEL, SEEN, {"rate": dist.Gamma(700, 100), "X": PRIORS["X"]}, seed=1)
    table = je.compare({"rigid": rigid, "free": fit})
    counts, group = np.array([*CASES, 21, 25]), np.repeat([0, 1, 2], [4, 4, 2])
    exact = stats.nbinom.logpmf(counts, SHAPE[group] - counts, 1 - 1 / RATE[group]).sum()
    assert list(table.index) == ["free", "rigid"]
    assert table.loc["free", "elpd"] == pytest.approx(exact, abs=0.2)


def test_short_chains_fail_their_diagnostics_aloud(caplog):
    short = je.fit(MODEL, SEEN, PRIORS, method=je.NUTS(warmup=20, draws=20))
    assert not short.diagnostics.passed
    assert "Take more draws" in caplog.text


def test_a_saved_fit_opens_whole_and_is_not_overwritten(fit, tmp_path):
    fit.save(tmp_path)
    with pytest.raises(je.InputError, match="overwrite"):
        fit.save(tmp_path)
    opened = je.load(tmp_path, MODEL)
    assert opened.groups.keys() == fit.groups.keys()
    assert all(opened.groups[name].identical(group) for name, group in fit.groups.items())
    assert opened.settings == fit.settings
    assert str(opened.diagnostics) == str(fit.diagnostics)
    np.testing.assert_allclose(opened.predict([8, 12])["C"], fit.predict([8, 12])["C"])
    with pytest.raises(je.InputError, match="model="):
        je.load(tmp_path).predict([8, 12])
    with pytest.raises(je.InputError, match="not the model that was fitted"):
        je.load(tmp_path, je.models.sir())


def test_a_missing_or_damaged_file_is_named(tmp_path):
    with pytest.raises(je.InputError, match="no saved result"):
        je.load(tmp_path)
    (tmp_path / "fit.nc").write_text("cut short")
    with pytest.raises(je.InputError, match="damaged"):
        je.load(tmp_path)


@pytest.mark.edge("A solve fails inside the sampler")
def test_a_failed_solve_is_rejected_and_counted():
    # The data say only that the decay is fast, so the chain pushes against the step limit.
    model = je.Model(
        ["X"], {"k": 1.0}, {"X": 100}, {"loss": je.Flow("X", None, lambda t, x, p: p.k)}
    )
    seen = je.Observed("X", [10], [0.0], lambda mean, p: dist.Normal(mean, 1))
    method, limited = je.NUTS(warmup=100, draws=200), je.ODE(max_steps=150)
    found = je.fit(model, seen, {"k": dist.LogNormal(0, 5)}, method=method, likelihood=limited)
    assert found.groups["sample_stats"]["solver_failed"].sum() > 0
    assert np.isfinite(found.groups["sample_stats"]["lp"]).all()
    assert (found.posterior["k"].std("draw") > 0).all()
    assert "could not be solved" in str(found.diagnostics)


def test_the_ranks_of_the_truth_are_uniform():
    """A short simulation-based calibration, which would show a posterior far too narrow or off."""
    found = np.array([calibration.ranks(trial) for trial in range(20)])
    for column in (found.T + 0.5) / (calibration.KEPT + 1):
        assert stats.kstest(column, "uniform").pvalue > 0.001


def test_hundreds_of_ranks_are_uniform_and_those_of_narrowed_draws_are_not():
    """The three quantities have independent posteriors, so each fit is three trials."""
    random, ranks, narrowed = np.random.default_rng(0), [], []
    method = je.NUTS(chains=1, warmup=50, draws=98, starts=1)
    for trial in range(70):
        truth = random.gamma([2, 2, 3], [2, 2, 10])
        counts = random.poisson(np.repeat(truth, [4, 4, 3])) * np.r_[np.ones(9), np.nan, 1]
        seen = [
            je.Observed("case", np.arange(1, 9), counts[:8], poisson),
            je.Observed("X", [0.5, 2.5, 7], counts[8:], poisson),
        ]
        posterior = Posterior.of(MODEL, seen, PRIORS, 0, None)
        logs = method.run(posterior, jax.random.key(trial), Options()).positions[0, ::2]
        ranks += [*(logs < np.log(truth)).sum(0)]
        narrowed += [*((logs + logs.mean(0)) / 2 < np.log(truth)).sum(0)]

    def p_value(found):
        return stats.chisquare(np.bincount(np.array(found) // 5, minlength=10)).pvalue

    assert p_value(ranks) > 0.001 > 1e-9 > p_value(narrowed)


def test_another_process_would_find_the_same_compiled_program():
    code = """
import numpyro.distributions as dist, jaxepi as je
from jaxepi._calibration.posterior import Posterior
from jaxepi._execution.programs import flatten
seen = je.Observed("I", [1], [3], lambda mean, p: dist.Poisson(mean))
priors = {"beta": dist.TruncatedNormal(2.0, 3.0, low=0.5), "gamma": dist.Gamma(5.0, 7.0)}
print(flatten(Posterior.of(je.models.sir(), seen, priors, 0, None))[1])
"""
    run = partial(subprocess.check_output, [sys.executable, "-c", code])
    first, second = (run(env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12")
    assert first == second
