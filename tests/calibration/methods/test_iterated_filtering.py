"""IF2 and profiles, on a model whose likelihood SciPy computes exactly."""

import functools
import runpy
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import linalg, optimize, stats

import jaxepi as je
from jaxepi._calibration.methods.perturbed_model import perturbed_pass, step_sds
from jaxepi._calibration.methods.search_results import entries
from jaxepi._calibration.posterior import Posterior
from jaxepi._fitting.profile_intervals import smoothed

TIMES, SIZES = np.arange(1, 41), np.arange(150)
PRIORS = {"arrivals": dist.LogNormal(1.5, 0.5), "stay": dist.Uniform(0, 1)}


def step(t, x, p, draw):
    return {"X": draw.binomial(x.X, p.stay) + draw.poisson(p.arrivals)}


MODEL = je.StepModel(["X"], {"arrivals": 6.0, "stay": 0.7}, {"X": 100}, step)


def data():
    rng, size, found = np.random.default_rng(1), 100, []
    for _ in TIMES:
        size = rng.binomial(size, 0.7) + rng.poisson(6)
        found.append(size + rng.normal(0, 3))
    return np.array(found)


def measured(mean, p):
    return dist.Normal(mean, 3.0)


SEEN = je.Observed("X", TIMES, data(), measured)
DENSITIES = stats.norm.pdf(data()[:, None], SIZES, 3)
FILTER = je.ParticleFilter(je.ChainBinomial(), 500)


@functools.lru_cache(1)
def survivors(stay):
    return stats.binom.pmf(SIZES, SIZES[:, None], stay)


def transitions(arrivals, stay):
    return survivors(stay) @ np.triu(linalg.toeplitz(stats.poisson.pmf(SIZES, arrivals)))


def exact(arrivals, stay):
    """The forward algorithm over every size of the population."""
    moves, chances, total = transitions(arrivals, stay), 1.0 * (SIZES == 100), 0.0
    for densities in DENSITIES:
        chances = chances @ moves * densities
        total, chances = total + np.log(chances.sum()), chances / chances.sum()
    return total


def size_given_data(time, **values):
    """Its mean and variance, by the forward and backward algorithms."""
    moves, forward, backward = transitions(**values), 1.0 * (SIZES == 100), np.ones(len(SIZES))
    for row in range(time):
        forward = forward @ moves * (DENSITIES[row] if row < len(TIMES) else 1)
    for densities in DENSITIES[time:][::-1]:
        backward = moves @ (densities * backward)
    chances = forward * backward / (forward @ backward)
    return (mean := chances @ SIZES), chances @ (SIZES - mean) ** 2


def exact_profile(stay):
    return -optimize.minimize_scalar(lambda a: -exact(a, stay), bounds=(1, 15)).fun


@pytest.fixture(scope="module")
def best():
    return -optimize.minimize(lambda x: -exact(*x), [6, 0.7], method="Nelder-Mead").fun


def fitted(checkpoint=None, **settings):
    method = je.IF2(FILTER, **{"iterations": 60, "scale": 0.05, "cooling": 0.1} | settings)
    return je.fit(MODEL, SEEN, PRIORS, method=method, seed=1, checkpoint=checkpoint, progress=False)


def test_the_searches_find_the_maximum(best, tmp_path):
    fit = fitted(tmp_path / "searches")
    height = exact(*(fit.posterior[name].item() for name in PRIORS))
    assert height > best - 0.5  # A quarter of the fall that bounds a 95% interval.
    assert fit.diagnostics.passed, fit.diagnostics
    notes = fit.settings["notes"]
    assert abs(notes["log_likelihood"] - height) < 5 * notes["log_likelihood_se"]
    assert fitted(tmp_path / "searches").searches.identical(fit.searches)
    fit.save(tmp_path / "fit")
    again = je.load(tmp_path / "fit", model=MODEL)
    assert again.searches.identical(fit.searches)
    assert again.searches["stay"].shape == (4, 61)
    assert [len(ax.lines) for ax in again.plot_searches().axes] == [4, 4, 4]


def test_every_forecast_has_the_uncertainty_of_the_hidden_state(tmp_path):
    fitted(iterations=10, starts=1).save(tmp_path)
    fit = je.load(tmp_path, model=MODEL, observed=SEEN)
    values = {name: fit.posterior[name].item() for name in PRIORS}
    means, variances = np.array([size_given_data(t, **values) for t in (20, 40, 41)]).T

    def check(mean, variance, which=slice(None), error=0):
        # Midway, as few as 200 of the paths may differ.
        np.testing.assert_array_less(abs(mean - means[which]), 4 * np.sqrt(variance / 200))
        np.testing.assert_allclose(variance, variances[which] + error, rtol=0.3)

    paths = fit.predict([20, 40, 41])["X"].values[0]
    check(paths.mean(0), paths.var(0))
    check(fit.groups["expected"]["X"].values[0, 0, [19, 39]], variances[:2], slice(2))
    reports = fit.forecast([41])["X"].values
    check(reports.mean(), reports.var(), 2, error=9)
    runs = je.ensemble(MODEL, [0, 20, 40, 41], draws=fit, runs=500)
    check(runs.mean["X"][1:], runs.sd["X"][1:] ** 2)


def test_searches_that_end_apart_fail_a_check():
    starts = [
        {"arrivals": 6, "stay": 0.7},
        {"arrivals": 1, "stay": 0.9},
        {"arrivals": 20, "stay": 0.2},
    ]
    fit = fitted(iterations=1, scale=1e-4, starts=starts)
    assert "searches disagree" in str(fit.diagnostics) and not fit.diagnostics.passed
    np.testing.assert_allclose(fit.searches["stay"][:, 0], [0.7, 0.9, 0.2])


def test_searches_that_stall_together_fail_a_check(best):
    start = {"arrivals": 3, "stay": 0.7}
    assert exact(**start) < best - 10
    fit = fitted(iterations=2, scale=1e-4, starts=[start] * 3)
    assert "stopped short of the maximum" in str(fit.diagnostics) and not fit.diagnostics.passed


def test_a_noisy_profile_gives_the_exact_interval(best):
    method = je.IF2(FILTER, iterations=20, starts=1, scale=0.03, cooling=0.01, filters=4)
    values = np.linspace(0.59, 0.87, 8)
    found = je.profile(MODEL, SEEN, PRIORS, "stay", values, method=method, progress=False)
    ends = [
        optimize.brentq(
            lambda stay: exact_profile(stay) - best + 1.92, found.estimate, far, xtol=1e-3
        )
        for far in (0.4, 0.9)
    ]
    np.testing.assert_allclose(found.interval(), ends, atol=0.1 * np.ptp(ends))
    assert len(found.plot().axes) == 1
    assert found.diagnostics.passed, found.diagnostics


def test_a_profile_whose_searches_stop_short_fails_a_check():
    method = je.IF2(FILTER, iterations=1, starts=2, scale=1e-4, filters=2)
    values = np.linspace(0.59, 0.87, 8)
    found = je.profile(MODEL, SEEN, PRIORS, "stay", values, method=method, progress=False)
    assert not found.diagnostics.passed


def test_searches_that_all_fail_say_why():
    model = MODEL.bind(initial={"X": 2.0**60})
    with pytest.raises(je.SimulationError, match=r"Every search.*binomial with impossible"):
        je.fit(model, SEEN, PRIORS, method=je.IF2(FILTER, iterations=1), progress=False)


def test_memory_does_not_grow_with_the_series():
    rows, particles = 1000, 10_000
    seen = je.Observed("X", 1 + np.arange(rows), np.ones(rows), measured)
    posterior = Posterior.of(MODEL, seen, PRIORS, 0, je.ParticleFilter(FILTER.engine, particles))
    given = np.zeros((particles, 2)), step_sds(posterior, 0.02, 0.5), jax.random.key(0), [0]
    program = eqx.filter_jit(perturbed_pass).lower(posterior, *given).compile().compiled
    assert program.memory_analysis().temp_size_in_bytes < rows * particles / 2


def test_the_interval_covers_despite_monte_carlo_error():
    rng, values, covered = np.random.default_rng(0), np.linspace(-6, 6, 13), []
    for _ in range(150):
        estimate = rng.normal()  # of 0, with a standard error of 1
        heights = -((values - estimate) ** 2) / 2 + rng.normal(0, 2, len(values))
        low, high = smoothed(values, heights).interval(0.95)
        covered.append(not (low > 0 or high < 0))
    assert stats.binomtest(sum(covered), len(covered), 0.95).pvalue > 0.01


def test_a_deterministic_profile_ignores_the_priors_densities():
    model = je.Model(
        ["X"], {"rate": 0.2, "size": 50.0}, {"X": 1}, {"out": je.Flow("X", None, "rate")}
    )
    times, counts = np.arange(1.0, 7), np.array([44, 30, 31, 19, 20, 11])
    seen = je.Observed("X", times, counts, lambda mean, p: dist.Poisson(p.size * mean))

    def by_hand(rate):
        left = np.exp(-rate * times)
        return stats.poisson.logpmf(counts, counts.sum() * left / left.sum()).sum()

    values = np.linspace(0.05, 0.45, 7)
    found = je.profile(model, seen, {"size": dist.LogNormal(3, 0.3)}, "rate", values)
    np.testing.assert_allclose(found.log_likelihood, list(map(by_hand, values)), atol=1e-4)
    top = optimize.minimize_scalar(lambda rate: -by_hand(rate), bounds=(0, 1))
    ends = [optimize.brentq(lambda r: by_hand(r) + top.fun + 1.92073, top.x, far) for far in (0, 1)]
    np.testing.assert_allclose([found.estimate, *found.interval()], [top.x, *ends], atol=5e-4)
    coarse = je.profile(model, seen, {"size": dist.LogNormal(3, 0.3)}, "rate", [0.01, 0.3, 2])
    np.testing.assert_allclose([coarse.estimate, *coarse.interval()], [top.x, *ends], atol=2e-3)
    with pytest.warns(UserWarning, match="wider range"):
        assert np.isnan(found.interval(1 - 1e-9)).all()

    # The best of these values is no maximum, unless the prior allows nothing lower.
    priors, high = {"size": dist.LogNormal(3, 0.3)}, [0.3, 0.35, 0.4]
    found = je.profile(model, seen, priors, "rate", high)
    with pytest.warns(UserWarning, match="Add values below"):
        assert np.isnan([found.estimate, *found.interval()]).all()
    assert not found.diagnostics.passed
    found = je.profile(model, seen, priors | {"rate": dist.Uniform(0.3, 1)}, "rate", high)
    end = optimize.brentq(lambda rate: by_hand(rate) - by_hand(0.3) + 1.92073, 0.3, 1)
    np.testing.assert_allclose([found.estimate, *found.interval()], [0.3, 0.3, end], atol=2e-3)
    with pytest.raises(je.InputError, match=r"method=IF2\(filter\)"):
        je.profile(model, seen, priors, "rate", high, likelihood=FILTER)
    with pytest.raises(je.InputError, match=r"not NUTS\(\.\.\.\)\.$"):
        je.profile(model, seen, priors, "rate", high, method=je.NUTS())


def test_steps_and_labels_follow_what_a_parameter_sets():
    def drift(t, x, p, draw):
        return {"z": x.z + draw.normal(p.trend, 1), "X": x.z}

    parameters = {"first": 1.0, "trend": je.Piecewise([0, 15], [0.0, 1.0])}
    model = je.StepModel(["X"], parameters, {}, drift, history={"z": lambda p: p.first})
    priors = dict.fromkeys(parameters, dist.Normal())
    posterior = Posterior.of(model, SEEN, priors, 0, FILTER)
    assert (step_sds(posterior, 0.02, 0.5) > 0).sum(0).tolist() == [1, 40, 40]
    assert list(entries(posterior, np.zeros((1, 1, 3)))) == ["first", "trend[0]", "trend[15]"]


def test_a_filter_shows_the_observation_that_it_cannot_explain():
    values = data() + 40 * (TIMES == 25)
    found = FILTER.run(MODEL, je.Observed("X", TIMES, values, measured))
    terms = found.conditional_log_likelihood["X"]
    assert terms.sum() == pytest.approx(found.log_likelihood) and TIMES[np.argmin(terms)] == 25
    assert found.plot().axes[0].lines[1].get_xdata() == [25]


@pytest.mark.optimised
def test_measles_in_halesworth_has_the_published_likelihood(shared):
    study = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "measles_model.py"))
    model, seen = study["town"](shared / "data" / "published" / "measles", "Halesworth")
    method = je.ParticleFilter(je.ChainBinomial(study["DAY"]), 2000)
    found = je.log_likelihood(model, seen, method=method, start=study["START"], seed=1)
    assert abs(found + 319.6) < 4 * 0.9  # The mean and sd of a plain NumPy filter.
