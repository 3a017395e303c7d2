"""Grids, draws, scenarios and failed runs."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import jaxepi as je
from tests.ensembles import jobs

TIMES = np.arange(5.0)


@pytest.fixture(scope="module")
def decay():
    """Under `MeanField()`, X is X0 times the product of 1 - k."""

    def step(t, x, p, draw):
        lost = draw.binomial(x.X, p.k)
        return {"X": x.X - lost, "lost/day": lost}

    axes = {"town": ["$north", "south"]}
    more = {"axes": axes, "flows": ["lost/day"], "time_unit": "day", "origin": "2020-02-27"}
    return je.StepModel(["X"], {"k": 0.1}, {"X": [100, 200]}, step, **more)


def exact(k, start=(100, 200)):
    return (1 - np.asarray(k)[..., None, None]) ** TIMES[:, None] * np.array(start)


def test_a_grid_is_every_combination(decay, tmp_path):
    grid = {"k": [0.1, 0.2, 0.5], "X": [[1, 2], [30, 40]]}
    record, file = ["X", "lost/day"], tmp_path / "paths.nc"
    result = je.ensemble(decay, TIMES, grid=grid, record=record, paths=file)
    expected = np.stack([exact(grid["k"], start) for start in grid["X"]], 1)
    np.testing.assert_allclose(result.mean["X"], expected)
    assert result.quantiles["X"].shape == (5, 3, 2, 5, 2) and result.extinction is None
    one = {"k": 0.5, "grid.X": 1, "town": "south", "time": 2}
    assert result.to_xarray()["X"].sel(statistic="mean", **one) == 10
    paths = xr.load_dataset(file)
    np.testing.assert_allclose(paths["X"].isel(run=0), expected)
    assert paths["lost∕day"].sel(one).item() == 10
    assert paths["date"][2] == np.datetime64("2020-02-29")
    result.save(tmp_path)
    xr.testing.assert_identical(je.load(tmp_path).to_xarray(), result.to_xarray())
    figure = result.plot()
    figure.canvas.draw()
    assert [len(ax.lines) for ax in figure.axes] == [6] * 4
    plt.close(figure)


def test_sorted_draws_are_pooled_with_tight_quantiles(decay, tmp_path):
    k = np.linspace(0, 0.5, 20_000)
    result = je.ensemble(decay, TIMES, draws={"k": k}, paths=tmp_path / "paths.nc")
    expected = exact(k)
    np.testing.assert_allclose(result.mean["X"], expected.mean(0))
    miss = np.abs(result.quantiles["X"] - np.quantile(expected, result.levels, axis=0))
    assert (miss <= result.quantile_error["X"] + 1e-10).all()
    assert (result.quantile_error["X"] <= 0.05 * result.sd["X"]).all()
    paths = xr.load_dataset(tmp_path / "paths.nc")
    np.testing.assert_allclose(paths["X"], expected)
    np.testing.assert_array_equal(paths["draw"], np.arange(len(k)))


def test_scenarios_see_each_draw_and_may_start_late(decay):
    k = np.array([0.1, 0.3])
    cull = je.Impulse(0.0, lambda t, x, p: {"X": -x.X / 2})
    scenarios = {
        "halved": {"k": lambda p: p.k / 2},
        "stopped": {"params": {"k": 0}, "since": "2020-02-29"},
        "empty": {"initial": {"X": 0}},
        "culled": decay.replace(impulses=[cull]),
    }
    result = je.ensemble(decay, TIMES, draws={"k": k}, scenarios=scenarios)
    base = exact(k)
    expected = [exact(k / 2), base[:, [0, 1, 2, 2, 2]], 0 * base, base / 2]
    for name, paths in zip(scenarios, expected, strict=True):
        np.testing.assert_allclose(result.scenarios[name].mean["X"], paths.mean(0))
        spread = (paths - base).std(0, ddof=1)
        np.testing.assert_allclose(result.differences[name].sd["X"], spread, atol=1e-12)


def test_draws_fill_a_schedule(decay):
    model = decay.replace(parameters={"k": je.Piecewise([0, 2], [0.1, 0.1])})
    result = je.ensemble(model, TIMES, draws={"k": [[0.5, 0.0], [0.0, 0.5]]})
    np.testing.assert_allclose(result.mean["X"][:, 0], [100, 75, 62.5, 37.5, 25])


def test_run_i_has_its_own_random_numbers_and_draw_i(model, simulated, tmp_path):
    result = jobs.run(model, runs=20, draws={"risk": [0.002, 0.0]}, paths=tmp_path / "paths.nc")
    paths = xr.load_dataset(tmp_path / "paths.nc")["S"]
    assert result.runs == 40
    np.testing.assert_array_equal(paths[::2], simulated["S"][:40:2])
    assert (paths[1::2] == 998).all()


def test_scenarios_share_random_numbers(model, simulated):
    scenarios = {"same": {"risk": 0.002}, "masks": {"risk": 0.0019}}
    result = jobs.run(model, scenarios=scenarios)
    same, masks = result.differences.values()
    assert not same.minimum["S"].any() and not same.maximum["S"].any()
    settings = {"runs": jobs.MANY, "seed": 3, "params": scenarios["masks"]}
    gain = je.simulate(model, jobs.TIMES, je.ChainBinomial(), **settings)["S"] - simulated["S"]
    np.testing.assert_allclose(masks.mean["S"], np.mean(gain, 0))
    np.testing.assert_allclose(masks.sd["S"], np.std(gain, 0, ddof=1))
    np.testing.assert_allclose(
        masks.extinction, result.scenarios["masks"].extinction - result.extinction, atol=1e-15
    )
    assert masks.sd["S"][-1] < 0.5 * result.sd["S"][-1]  # Independent runs would give about 1.4.


def test_a_grid_of_large_ensembles_equals_each_alone(model, simulated):
    result = jobs.run(model, grid={"risk": [0.0, 0.002]})
    assert (result.mean["S"][0] == 998).all()
    np.testing.assert_array_equal(result.quantiles["S"][:, 1], jobs.run(model).quantiles["S"])
    np.testing.assert_allclose(result.sd["I"][1], simulated["I"].std(0, ddof=1))


def test_failed_runs_are_raised_or_counted(decay, caplog):
    draws = {"k": [0.1, 2.0]}
    with pytest.raises(je.SimulationError, match=r"Run 1 \(draw 1\) failed.*'X'.*throw=False"):
        je.ensemble(decay, TIMES, draws=draws)
    result = je.ensemble(decay, TIMES, draws=draws, throw=False)
    assert result.failed == 1 and "1 of 2 runs failed" in caplog.text
    np.testing.assert_allclose(result.mean["X"], exact(0.1))
    none = je.ensemble(decay, TIMES, draws={"k": [2.0, 2.0]}, throw=False)
    assert none.failed == 2 and np.isnan(none.quantiles["X"]).all()


@pytest.mark.parametrize("quantiles", [(), (0.5,)])
def test_the_pilot_waits_for_sound_runs(decay, quantiles):
    k = np.append(np.full(100, 2.0), np.linspace(0, 1e-9, 19_900))
    scenarios = {"broken": {"k": 2.0}}
    settings = {"draws": {"k": k}, "scenarios": scenarios, "quantiles": quantiles, "throw": False}
    result = je.ensemble(decay, TIMES, **settings)
    assert (result.failed, result.differences["broken"].failed) == (100, 20_000)
    # A spread of 1e-9 of the mean would be lost in sums that were not centred.
    np.testing.assert_allclose(result.sd["X"], exact(k[100:]).std(0, ddof=1), rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"runs": 0}, "runs must be a whole number"),
        ({"runs": 2**32}, "limit for one seed"),
        ({"quantiles": [2.5, 97.5]}, "from 0 to 1"),
        ({"record": ["case"]}, "Did you mean 'cases'"),
        ({"grid": {"rsk": [1]}}, "Did you mean 'risk'"),
        ({"grid": {"risk": 0.1}}, "must list one or more"),
        ({"grid": {"I": [-1]}}, "not negative"),
        ({"grid": {"risk": [[0.1, 0.2]]}}, "shape"),
        ({"grid": {"risk": [0.1]}, "params": {"risk": 0.2}}, "set twice"),
        ({"draws": {"risk": [0.1], "I": [1, 2]}}, "as many draws"),
        ({"draws": {"risk": [0.1, np.nan]}}, "NaN, at entry 1"),
        ({"scenarios": {"a": {"rsk": 1}}}, "scenario 'a'.*Did you mean 'risk'"),
        ({"scenarios": {"a": {"risk": 1, "since": 2}}}, "'risk' has no meaning"),
        ({"scenarios": {"a": jobs.survival()}}, "scenario 'a'.*Unknown"),
        ({"device": "gpu:9999"}, "no GPU|Unknown device"),
        ({"device": "cpus"}, "Did you mean 'cpu'"),
        ({"grid": {"risk": range(10**5), "I": range(10**5)}}, r"need [\d,.]+ TiB.*smaller grid"),
    ],
)
def test_mistakes_are_named(model, settings, words):
    with pytest.raises(je.InputError, match=words):
        jobs.run(model, **settings)


def test_a_deterministic_method_needs_something_to_vary(model):
    with pytest.raises(je.InputError, match="same path every time"):
        je.ensemble(model, TIMES, runs=10)
    with pytest.raises(je.InputError, match="no paths to pool"):
        je.ensemble(je.models.sir(), TIMES, je.LinearNoise(), grid={"beta": [1.0]})
