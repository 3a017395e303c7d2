"""Paths after a fit with process noise, against distributions that are known exactly."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._fitting.projections import project

DRAWS = 400
PINNED = {"scale": dist.LogNormal(0, 1e-4)}


def assert_moments(draws, mean, sd):
    """Within 4.5 Monte Carlo errors, and what the pinned parameter adds."""
    draws = np.reshape(np.asarray(draws), (-1, *np.shape(mean)))
    np.testing.assert_array_less(abs(draws.mean(0) - mean), 4.5 * sd / len(draws) ** 0.5 + 0.1)
    np.testing.assert_array_less(abs(draws.std(0) - sd), 4.5 * sd / (2 * len(draws)) ** 0.5 + 0.1)


# Arrivals in two towns, half of whom leave at t = 2: every value is a sum of independent normals.
TOWNS = je.Model(
    ["X"],
    {"scale": 1.0, "rate": je.Piecewise([0, 1.5], [[100, 200], [300, 200]]), "leaving": 0.5},
    {"X": 1000},
    {"case": je.Inflow("X", lambda t, x, p: p.scale * p.rate)},
    axes={"town": ["a", "b"]},
    impulses=[je.Impulse(2, lambda t, x, p: {"X": -p.leaving * x.X})],
)
SIZES, CASES = np.array([[1130, np.nan], [640, 730], [975, 900]]), np.array([330, 470])
EDGES = np.arange(0, 5.5, 0.5)
RATES = np.where(EDGES[:-1, None] < 1.5, [50, 100], [150, 100]).ravel()
TIMES = [0.5, 2, 2.5, 4, 5]


def counted(opens, closes):
    return np.kron((EDGES[:-1] >= opens) & (EDGES[1:] <= closes), np.eye(2))


def size(t):
    return counted(0, t) - (t >= 2) * counted(0, 2) / 2


def given_the_data(weights, until=3):
    """The mean and sd of sums of the arrivals, given the data up to a time."""
    rows = np.vstack([*map(size, [1, 2, 3]), counted(0, 2).sum(0) / 2, counted(1, 3).sum(0) / 2])
    values = np.r_[(SIZES - [[1000], [500], [500]]).ravel(), CASES]
    used = ~np.isnan(values) & (np.array([1, 1, 2, 2, 3, 3, 2, 3]) <= until)
    rows, values = rows[used], values[used]
    gain = (RATES * rows).T @ np.linalg.inv(RATES * rows @ rows.T + 25 * np.eye(len(rows)))
    mean, covariance = (
        RATES + gain @ (values - rows @ RATES),
        np.diag(RATES) - gain @ (RATES * rows),
    )
    return weights @ mean, np.sqrt((weights @ covariance * weights).sum(-1))


@pytest.fixture(scope="module")
def kalman():
    seen = [
        je.Observed("X", [3, 1, 2], SIZES[[2, 0, 1]], lambda m, p: dist.Normal(m, 5)),
        je.Observed("case", [2, 3], CASES, lambda m, p: dist.Normal(m / 2, 5), 2, total=True),
    ]
    method = je.SVI(steps=1, draws=DRAWS, starts=1)
    return je.fit(TOWNS, seen, PINNED, likelihood=je.LinearNoise(), method=method, progress=False)


def test_kalman_paths_are_given_all_the_data_and_go_on_with_noise(kalman):
    paths = kalman.predict(TIMES, record=["X", "case"])
    mean, sd = given_the_data(np.array([size(t) for t in TIMES]))
    assert_moments(paths["X"], mean + np.where(np.array(TIMES) < 2, 1000, 500)[:, None], sd)
    windows = np.array([counted(*span) for span in pairwise(TIMES)])
    assert_moments(paths["case"][:, :, 1:], *given_the_data(windows))
    np.testing.assert_allclose(paths["X"].diff("time")[:, :, 1:], paths["case"][:, :, 2:])


def test_kalman_predictive_draws_have_not_seen_their_own_observation(kalman):
    for row, t in enumerate([1, 2, 3]):
        mean, sd = given_the_data(size(t), until=t - 1)
        draws = kalman.groups["posterior_predictive"]["X"][:, :, row]
        assert_moments(draws, mean + (1000 if t < 2 else 500), np.hypot(sd, 5))
    mean, sd = given_the_data(size(3), until=0)
    assert_moments(kalman.groups["prior_predictive"]["X"][:, :, 2], mean + 500, np.hypot(sd, 5))


def test_a_kalman_scenario_meets_the_noise_that_the_data_imply(kalman):
    def run(leaving, since):
        changed = {"params": {"leaving": leaving}, "since": since}
        return kalman.predict(TIMES, record=["X", "case"], **changed)["X"].values

    plain = kalman.predict(TIMES, record=["X", "case"])["X"].values
    np.testing.assert_allclose(run(0.5, 1), plain, rtol=1e-6)
    stayed = run(0.0, 2)
    np.testing.assert_allclose(stayed[:, :, 0], plain[:, :, 0])
    np.testing.assert_allclose(stayed[:, :, 1], 2 * plain[:, :, 1], rtol=1e-3)
    np.testing.assert_allclose(run(0.0, 4), plain)


def test_a_holdout_forecasts_with_process_noise(kalman):
    series = kalman.holdout(2, progress=False)._series[0]
    mean, sd = given_the_data(size(3)[0], until=2)
    assert_moments(series.replicated[:, -1], mean + 500, np.hypot(sd, 5))


def test_a_saved_kalman_fit_forecasts_as_before(kalman, tmp_path):
    kalman.save(tmp_path)
    again = je.load(tmp_path, TOWNS).predict(TIMES, record=["X", "case"])
    assert again.equals(kalman.predict(TIMES, record=["X", "case"]))


def exactly(mean, p):
    return dist.Delta(mean)


def pmmh(model, seen, engine):
    method = je.PMMH(je.ParticleFilter(engine, 200), chains=1, warmup=25, draws=DRAWS)
    return je.fit(model, seen, PINNED, method=method, progress=False)


@pytest.mark.parametrize(
    ("engine", "hazard", "exposure"),
    [
        (je.Gillespie(), lambda t, x, p: 0.02 * t * p.scale, lambda t: 0.01 * t**2),
        (je.ChainBinomial(0.4), lambda t, x, p: 0.1 * p.scale, lambda t: 0.1 * t),
    ],
    ids=["thinned", "steps"],
)
def test_particle_paths_are_binomial_bridges(engine, hazard, exposure, tmp_path):
    model = je.Model(["I"], {"scale": 1.0}, {"I": 40}, {"out": je.Flow("I", None, hazard)})
    pmmh(model, je.Observed("I", [5, 10], [27, 13], exactly), engine).save(tmp_path)
    fit, times = je.load(tmp_path, model), np.array([5, 7.2, 8.1, 10, 12])
    paths = fit.predict(times, record=["I", "out"])
    left, alive = paths["I"].values[0], np.exp(-exposure(times))
    assert (left[:, [0, 3]] == [27, 13]).all()
    np.testing.assert_array_equal(-np.diff(left), paths["out"][0, :, 1:])
    between, later = (alive[1] - alive[3]) / (alive[0] - alive[3]), alive[4] / alive[3]
    assert_moments(left[:, 1] - 13, *np.sqrt(stats.binom.stats(14, between)) ** [2, 1])
    assert_moments(left[:, 4], *np.sqrt(stats.binom.stats(13, later)) ** [2, 1])
    ahead = fit.groups["posterior_predictive"]["I"][0, :, 1]
    assert_moments(ahead, *np.sqrt(stats.binom.stats(27, alive[3] / alive[0])) ** [2, 1])

    stopped = fit.predict(times, {"scale": 0.0}, since=7.2, record=["I", "out"])["I"].values[0]
    np.testing.assert_array_equal(stopped, left[:, [0, 1, 1, 1, 1]])


def test_a_step_model_goes_on_from_its_history_and_its_impulses_act_once():
    def step(t, x, p, draw):
        due = draw.poisson(p.scale * p.rate + x.X / 2)
        return {"X": x.queue[0], "queue": jnp.append(x.queue[1:], due), "due": due}

    model = je.StepModel(
        ["X"],
        {"scale": 1.0, "rate": je.Piecewise([0, 2], [3, 4]), "added": 2.0},
        {"X": 4},
        step,
        history={"queue": np.zeros(2)},
        flows=["due"],
        impulses=[je.Impulse([1, 3], lambda t, x, p: {"X": p.added})],
    )
    fit = pmmh(model, je.Observed("due", [1, 2, 3], [6, 4, 5], exactly), je.ChainBinomial())
    paths = fit.predict(range(1, 7))["X"].values[0]
    assert (paths[:, :5] == [2, 0, 6 + 2, 4, 5]).all()
    assert_moments(paths[:, 5], 4 + 8 / 2, np.sqrt(4 + 8 / 2))
    mean = fit.predict(range(1, 7), {"added": 4.0}, since=3, method=je.MeanField())["X"].values[0]
    np.testing.assert_allclose(
        mean, np.tile([2, 0, 6 + 4, 4, 5, 4 + 10 / 2], (DRAWS, 1)), rtol=1e-3
    )


def test_labelled_data_are_carried_into_the_report():
    values = pd.DataFrame({"b": [1200, 1300], "a": [1100, 1150]}, index=[1, 1.5])
    seen = je.Observed("X", [1, 1.5], values, lambda m, p: dist.Normal(m, 5))
    fit = je.fit(TOWNS, seen, PINNED, method=je.MAP(starts=1), progress=False)
    last = [each.draws["Baseline"][0, -1] for each in project(fit, 1.5, [], {})]
    np.testing.assert_allclose(last, [1150, 1300], rtol=1e-4)


def biased(mean, p):
    return dist.Normal(mean + p.bias, 1)


@pytest.fixture(scope="module")
def constant():
    seen = [je.Observed("X", [1, 2], [10, 10], biased)]
    seen += [je.Observed("X", [3], [20], biased, label="late")]
    model = je.Model(["X"], {}, {"X": 10})
    return je.fit(model, seen, {"bias": dist.Normal(0, 1)}, method=je.MAP(starts=1))


def test_a_series_may_be_held_out_whole(constant):
    assert constant.holdout(2).table()["error"]["late"] == pytest.approx(0.5, abs=1e-4)


def test_the_noise_of_the_prior_predictive_is_independent_of_the_prior(constant):
    bias = constant.groups["prior"]["bias"].values[0]
    noise = constant.groups["prior_predictive"]["X"].values[0].T - 10 - bias
    correlations = np.corrcoef([bias, *noise])[np.triu_indices(3, 1)]
    assert (abs(correlations) < 4 / np.sqrt(len(bias))).all()
