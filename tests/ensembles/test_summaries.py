"""The statistics of an ensemble, against NumPy on all the paths, and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import Mesh
from scipy import stats

import jaxepi as je
from jaxepi._ensembles import accumulators, kernels
from tests.ensembles import jobs

LEVELS = (0.0, 1e-4, 0.025, 0.3, 0.5, 0.975, 1.0)


@pytest.fixture(scope="module")
def result(model):
    return jobs.run(model, quantiles=LEVELS)


@pytest.mark.parametrize("name", ["S", "I"])
def test_streamed_statistics_are_those_of_the_paths(result, simulated, name):
    paths = simulated[name]
    np.testing.assert_allclose(result.mean[name], paths.mean(0), rtol=1e-14)
    np.testing.assert_allclose(result.sd[name], paths.std(0, ddof=1), rtol=1e-12)
    np.testing.assert_array_equal(result.minimum[name], paths.min(0))
    np.testing.assert_array_equal(result.maximum[name], paths.max(0))
    miss = np.abs(result.quantiles[name] - np.quantile(paths, LEVELS, axis=0))
    assert (miss <= result.quantile_error[name] + 1e-9).all()
    # The bound is within one bin, which holds about this share of the runs.
    q = np.array(LEVELS)
    share = np.pi * np.sqrt(q * (1 - q)) / (accumulators.EDGES - 1) + 4 / 16_384
    low, high = (np.quantile(paths, np.clip(q + s * share, 0, 1), axis=0) for s in (-2, 2))
    assert (result.quantile_error[name] <= high - low).all()


def test_intervals_are_students_and_wilsons(result, simulated):
    last, extinct = simulated["S"][:, -1], (simulated["I"] == 0).sum(0)
    expected = stats.ttest_1samp(last, 0).confidence_interval(0.9)
    np.testing.assert_allclose(result.interval(0.9)["S"][:, -1], expected)
    np.testing.assert_allclose(result.extinction, extinct / jobs.MANY)
    wilson = [stats.binomtest(int(k), jobs.MANY).proportion_ci(0.9, "wilson") for k in extinct]
    np.testing.assert_allclose(result.extinction_interval(0.9).T, wilson, atol=1e-15)
    at_once = 0.998 ** (2 * 998)
    assert abs(result.extinction[1] - at_once) < 4 * np.sqrt(at_once / jobs.MANY)
    with pytest.raises(je.InputError, match="between 0 and 1"):
        result.interval(95)


def test_without_quantiles_the_moments_are_the_same(model, result):
    plain = jobs.run(model, quantiles=())
    assert plain.quantiles["I"].shape == (0, len(jobs.TIMES))
    np.testing.assert_array_equal(plain.mean["I"], result.mean["I"])
    np.testing.assert_allclose(plain.sd["I"], result.sd["I"], rtol=1e-12)


def test_a_small_ensemble_has_exact_quantiles(model, simulated):
    small = jobs.run(model, runs=7, quantiles=LEVELS)
    np.testing.assert_allclose(
        small.quantiles["S"], np.quantile(simulated["S"][:7], LEVELS, axis=0)
    )
    assert not small.quantile_error["S"].any()


def test_new_values_compile_nothing(model, result, compilations):
    other = jobs.run(model, quantiles=LEVELS, params={"risk": 0.003}, seed=4)
    assert not compilations
    assert other.mean["S"][-1] < result.mean["S"][-1]


def streamed(values, sound, pilot=256):
    """The summary of (cell, run) values, with all but the pilot seen only through bins."""
    total = accumulators.binning(accumulators.keep(0, values, sound), pilot, True)
    mesh, frame = Mesh(np.array(jax.devices()[:1]), (kernels.AXIS,)), list(total.values())
    for some, ok in zip(np.split(values, 4, 1), np.split(sound, 4), strict=True):
        part = kernels.compiled_count(mesh, jnp.asarray(some), None, ok, *frame)
        accumulators.add(
            total, {n: np.asarray(v[0]) for n, v in part.items()} | {"count": ok.sum()}
        )
    return accumulators.summarise(total, pilot, LEVELS)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.sampled_from([0, 0.3, 0.999]), st.booleans())
def test_the_quantile_bound_holds_for_any_distribution(seed, failing, ordered):
    rng, runs = np.random.default_rng(seed), 4000
    values = np.array(
        [
            rng.lognormal(0, 6, runs),
            rng.standard_cauchy(runs),
            rng.poisson(3, runs),
            rng.poisson(1e5, runs) - 1e5,
            np.where(rng.random(runs) < 0.6, 0, rng.poisson(1e6, runs)),
            rng.poisson(3, runs) / 7,
            6e9 + rng.normal(size=runs),
            np.full(runs, 0.1),
        ]
    )
    values = np.sort(values) if ordered else values  # Then the pilot is no guide at all.
    sound = rng.random(runs) >= failing
    sound[-2:] = True
    found, kept = streamed(values, sound), values[:, sound]
    exact = np.quantile(kept, LEVELS, axis=1)
    assert (
        np.abs(found["quantiles"] - exact) <= found["quantile_error"] + 1e-12 * abs(exact)
    ).all()
    np.testing.assert_allclose(found["mean"], kept.mean(1), rtol=1e-9)
    np.testing.assert_allclose(found["sd"], kept.std(1, ddof=1), rtol=1e-6, atol=1e-14)
    if not (failing or ordered):
        assert found["quantiles"][4, 4] == found["quantile_error"][4, 4] == 0
        assert abs(found["quantiles"][4, 0] - exact[4, 0]) < 0.1 * exact[4, 0]


def test_undefined_values_are_not_hidden():
    values = np.random.default_rng(0).normal(size=(8, 4000))
    values[0, 3], values[1, 3000], values[2, 3000], values[3] = np.nan, np.nan, np.inf, np.inf
    sound = np.ones(4000, bool)
    for found in (
        streamed(values, sound),
        accumulators.summarise(accumulators.keep(0, values, sound), 4000, LEVELS),
    ):
        assert np.isnan(found["mean"][:2]).all() and np.isnan(found["quantiles"][:, :2]).all()
        assert (found["mean"][2:4] == np.inf).all()
        assert abs(found["quantiles"][4, 2]) < 0.1 and found["quantiles"][4, 3] == np.inf
