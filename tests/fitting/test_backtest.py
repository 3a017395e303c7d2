"""Forecasts of reports and their scores, on a local level model whose forecasts are known."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxepi as je
from jaxepi._fitting import rolling_origin
from jaxepi._fitting.baselines import baseline_draws, carry_forward, trend
from jaxepi._fitting.origins import Cut
from jaxepi._fitting.scores import HUB_LEVELS, proper_scores

STEP, ERROR, PLACES = 2.0, 3.0, ["06", "25", "36", "48"]
START = pd.Timestamp("2023-09-02")
DATES = START + pd.to_timedelta(np.arange(1, 21), "W")


def step(t, x, p, draw):
    return {"X": x.X, "case": p.level + p.known + x.X}


def declared(later=0.0):
    parameters = {
        "level": je.By("state", np.full(4, 100.0)),
        "known": je.Piecewise([0, 8.5], [0, later]),
    }
    return je.StepModel(
        ["X"],
        parameters,
        {"X": 0},
        step,
        flows=["case"],
        axes={"state": PLACES},
        impulses=[je.Impulse([8.5], added)],
        time_unit="week",
        origin=START,
    )


def added(t, x, p):
    return {"X": p.known}


def normal(mean, p):
    return dist.Normal(mean, ERROR)


def series(values, function=normal):
    return je.Observed(
        "case", DATES[: len(values)], values, function, label="flu", cumulative=False
    )


MODEL, LAPLACE = declared(), je.Laplace(draws=2000, starts=1)
PRIORS = {"level": je.RandomWalk(1, dist.Normal(100, STEP), STEP, link="identity")}
RANDOM = np.random.default_rng(0)
VALUES = 100 + STEP * RANDOM.normal(size=(20, 4)).cumsum(0) + ERROR * RANDOM.normal(size=(20, 4))


def exact(values, ahead):
    """The mean and sd of a report so many weeks after these, by a Kalman filter."""
    mean, variance = 100.0, 0.0
    for value in values:
        gain = (variance := variance + STEP**2) / (variance + ERROR**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return mean, np.sqrt(variance + np.array(ahead)[:, None] * STEP**2 + ERROR**2)


def assert_exact(draws, values, ahead):
    mean, sd = exact(values, ahead)
    standard = (draws.values[0] - mean) / sd
    np.testing.assert_allclose(standard.mean(0), 0, atol=4.5 / len(standard) ** 0.5)
    np.testing.assert_allclose(standard.std(0), 1, atol=4.5 / (2 * len(standard)) ** 0.5)


@pytest.fixture(scope="module")
def fit():
    return je.fit(MODEL, series(VALUES[:16]), PRIORS, method=LAPLACE, progress=False)


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(DATES[16:])


def test_a_forecast_has_the_kalman_filters_mean_and_variance(fit, forecast):
    assert forecast["case"].dims == ("chain", "draw", "time", "state")
    assert_exact(forecast["flu"], VALUES[:16], [1, 2, 3, 4])
    own = fit.predict([19, 20], record="case")["case"].values[0, :, 1]
    sd = np.sqrt(exact(VALUES[:16], [4])[1] ** 2 - ERROR**2)
    np.testing.assert_allclose(own.std(0), sd.item(), rtol=4.5 / 4000**0.5)
    assert len(forecast.plot().axes) == 4


def test_intervals_hold_a_later_report_as_often_as_they_say(forecast):
    ends = forecast.quantiles([0.025, 0.975])["flu"].values
    held = np.diff(stats.norm.cdf(ends, *exact(VALUES[:16], [1, 2, 3, 4])), axis=0)
    np.testing.assert_allclose(held, 0.95, atol=4.5 * np.sqrt(0.95 * 0.05 / 2000))


def test_a_scenario_shares_the_baselines_random_numbers(fit, forecast):
    raised = fit.forecast(DATES[16:], {"level": lambda p: p.level + 10}, DATES[17])
    change = (raised["flu"] - forecast["flu"]).values
    np.testing.assert_allclose(change - np.array([0, 0, 10, 10])[:, None], 0, atol=1e-9)


def test_a_saved_fit_forecasts_as_it_did(fit, forecast, tmp_path):
    fit.save(tmp_path)
    for given in ({}, {"observed": series(VALUES[:16])}):
        again = je.load(tmp_path, MODEL, **given).forecast(DATES[16:])
        xr.testing.assert_allclose(again["flu"], forecast["flu"])
    with pytest.raises(je.InputError, match="does not hold the data"):
        je.load(tmp_path, MODEL, observed=series(VALUES[:16] + 1))


def test_the_truth_is_matched_by_its_labels(forecast):
    table = pd.DataFrame(VALUES, DATES, PLACES).iloc[::-1, ::-1]
    scores = forecast.score(series(VALUES))
    for truth in (table, {"case": table}, VALUES[16:]):
        pd.testing.assert_frame_equal(forecast.score(truth), scores)
    assert (scores["time"] == DATES[16:].repeat(4)).all()
    np.testing.assert_array_equal(scores["observed"], VALUES[16:].ravel())
    with pytest.raises(je.InputError, match="no value at any"):
        forecast.score(series(VALUES[:16]))
    growing = je.Observed("case", DATES, VALUES, normal, label="flu", completeness=[0.5, 1])
    pd.testing.assert_frame_equal(forecast.score(growing), scores[:12])
    with pytest.raises(je.InputError, match="window of 2, and the forecast one of 1"):
        forecast.score(je.Observed("case", DATES, VALUES, normal, 2, label="flu"))
    with pytest.raises(je.InputError, match="Did you mean 'flu'"):
        forecast["flue"]


def test_the_scores_are_their_closed_forms():
    draws = np.tile(stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None], 2)
    scores = proper_scores(draws, truth := np.array([0.0, 1.0]), np.asarray)
    np.testing.assert_allclose(scores["crps"], [0.233695, 0.602441], atol=2e-6)
    alphas = 2 * np.array(HUB_LEVELS[:11])[:, None]
    reach = stats.norm.isf(alphas / 2)
    intervals = 2 * reach + 2 / alphas * np.maximum(truth - reach, 0)
    expected = (truth / 2 + (alphas / 2 * intervals).sum(0)) / 11.5
    np.testing.assert_allclose(scores["wis"], expected, rtol=1e-3)
    assert (list(scores["in_50"]), list(scores["in_95"])) == ([True, False], [True, True])


def test_the_weighted_interval_score_is_the_hubs(shared):
    hub = pd.read_csv(shared / "data/published/flusight/2023-12-02-FluSight-ensemble.csv")
    cuts = hub.query("location == 6 and horizon == 1")["value"]
    draws = np.interp(np.linspace(0, 1, 201), HUB_LEVELS, cuts)[:, None]
    assert proper_scores(draws, np.array([868.0]), np.asarray)["wis"] == pytest.approx(164.383138)


def test_a_hubverse_file_has_the_hubs_columns_and_codes(forecast, tmp_path):
    forecast.to_hubverse(tmp_path / "hub.csv", target="wk inc flu hosp")
    header, *lines = (tmp_path / "hub.csv").read_text().splitlines()
    columns = "reference_date,target,horizon,target_end_date,location,output_type,output_type_id"
    assert (header, len(lines)) == (f"{columns},value", 4 * 4 * 23)
    start, value = lines[23 + 4].rsplit(",", 1)
    assert start == "2023-12-30,wk inc flu hosp,1,2024-01-06,06,quantile,0.15"
    assert float(value) == pytest.approx(np.quantile(forecast["flu"][0, :, 1, 0], 0.15))
    with pytest.raises(je.InputError, match="no code for '25'"):
        forecast.to_hubverse(location={"06": "CA"})
    with pytest.raises(je.InputError, match="not whole weeks"):
        forecast.to_hubverse(reference_date="2023-12-29", unit="week")


def test_a_hubverse_file_has_the_rows_of_the_hubs_example(fit, shared, tmp_path):
    fit.forecast(DATES[12:16]).to_hubverse(tmp_path / "own.csv", target="wk inc flu hosp")
    example = shared / "data/published/flusight/2023-12-02-FluSight-ensemble.csv"
    own, hub = (pd.read_csv(path, dtype=str) for path in (tmp_path / "own.csv", example))
    hub = hub[hub["location"].isin(PLACES)].reset_index(drop=True)
    pd.testing.assert_frame_equal(own.assign(value=0), hub.assign(value=0))


def test_the_baselines_carry_on_a_level_and_a_trend():
    times, later = np.arange(10.0), np.array([10.0, 13.0])
    np.testing.assert_allclose(trend(times, 3 * 2**times, later) / (3 * 2**later), 1)
    draws = carry_forward(times, 50 + times, later)
    np.testing.assert_array_equal(np.median(draws, 0), [59, 59])
    np.testing.assert_allclose(draws.std(0), [1, 2], rtol=0.1)


def backtest(model=MODEL, seen=None, origins=DATES[[7, 15]], **options):
    seen = series(VALUES) if seen is None else seen
    options = {"horizon": 4, "method": LAPLACE, "progress": False} | options
    return je.backtest(model, seen, PRIORS, origins=origins, **options)


@pytest.fixture(scope="module")
def first():
    return backtest()


def test_a_backtest_forecasts_from_each_origin(first):
    for origin, count in zip(first.forecasts, [8, 16], strict=True):
        assert_exact(first.forecasts[origin]["flu"], VALUES[:count], [1, 2, 3, 4])
    scores = first.scores
    assert list(scores)[:5] == ["forecaster", "origin", "time", "series", "stratum"]
    carried = scores.query("forecaster == 'carry_forward'")
    np.testing.assert_allclose(carried["median"], VALUES[[7, 15]].repeat(4, 0).ravel())
    summary = first.summary().loc["flu"]
    assert list(summary.index) == ["model", "carry_forward", "trend"]
    assert summary["relative_wis"]["model"] == pytest.approx(
        scores["wis"][:32].mean() / carried["wis"].mean()
    )
    assert len(first.summary(by=["stratum", "horizon"])) == 48
    assert first.passed
    assert len(first.plot().axes) == 4


def test_nothing_after_an_origin_changes_its_forecast_or_compiles(first, compilations):
    changed = np.concatenate([VALUES[:8], VALUES[8:] + 50])
    other = backtest(declared(later=30.0), series(changed))
    assert not compilations
    xr.testing.assert_equal(other.forecasts[DATES[7]]["flu"], first.forecasts[DATES[7]]["flu"])
    assert not other.forecasts[DATES[15]]["flu"].equals(first.forecasts[DATES[15]]["flu"])
    told = backtest(declared(later=30.0), known=["known", "impulses"]).forecasts[DATES[7]]
    np.testing.assert_allclose(
        told["flu"][0, :, -1], first.forecasts[DATES[7]]["flu"][0, :, -1] + 60
    )


def test_a_fit_that_fails_is_made_again_by_the_fallback(first):
    rough = je.Laplace(draws=4, starts=1)  # Too few draws to be checked.
    found = backtest(method=rough, fallback=[LAPLACE, je.NUTS()])
    assert found.passed
    for origin, count in zip(found.forecasts, [8, 16], strict=True):
        assert_exact(found.forecasts[origin]["flu"], VALUES[:count], [1, 2, 3, 4])
        said = str(found.diagnostics[origin])
        assert "by the fallback Laplace" in said and "fallback NUTS" not in said


def test_a_walks_later_settings_are_cut():
    walk = je.RandomWalk(1, 100, je.Piecewise([0, 9], [1, 31]), drift=je.Piecewise([0, 7], [0, 3]))
    cut = Cut(8, 1e6, (), MODEL.calendar).priors({"level": walk})["level"]
    assert cut.scale.values.tolist() == [1, 1] and cut.drift.values.tolist() == [0, 3]
    assert walk.scale.values.tolist() == [1, 31]


def test_the_baselines_carry_on_the_rate_of_uneven_windows():
    lengths = np.array([7.0, 3, 7, 3, 14, 3, 7])
    times, counts = lengths.cumsum(), 100 * lengths
    rows = je.Observed("case", times, counts, normal, lengths, cumulative=False)
    history = xr.DataArray(counts[:5], {"time": times[:5]})
    like = xr.DataArray(np.zeros((1, 1, 2)), {"chain": [0], "draw": [0], "time": times[5:]})
    for baseline in (carry_forward, trend):
        found = baseline_draws(baseline, history, like, rows, MODEL.calendar)
        np.testing.assert_allclose(found.median(["chain", "draw"]), [300, 700])


def test_data_may_be_given_as_they_were_known(first):
    found = backtest(seen=lambda origin: series(VALUES[origin >= DATES]), truth=series(VALUES))
    pd.testing.assert_frame_equal(found.scores, first.scores)


def test_a_backtest_resumes(first, tmp_path, monkeypatch):
    work, done = rolling_origin.RollingOrigin.forecast, []

    def interrupted(self, index):
        done.append(index)
        if len(done) > 1 and stopping:
            raise KeyboardInterrupt
        return work(self, index)

    monkeypatch.setattr(rolling_origin.RollingOrigin, "forecast", interrupted)
    stopping = True
    with pytest.raises(KeyboardInterrupt):
        backtest(checkpoint=tmp_path)
    stopping = False
    pd.testing.assert_frame_equal(backtest(checkpoint=tmp_path).scores, first.scores)
    assert done.count(0) == 1
    with pytest.raises(je.InputError, match="different backtest: the data"):
        backtest(seen=series(VALUES + 1), checkpoint=tmp_path)


def test_an_observation_model_with_an_array_by_row_forecasts_its_own_rows():
    sds = jnp.full((20, 1), ERROR)
    seen = series(VALUES, lambda mean, p: dist.Normal(mean, sds))
    (found,) = backtest(seen=seen, origins=[12], horizon=2).forecasts.values()
    assert_exact(found["flu"], VALUES[:12], [1, 2])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"origins": [0.5]}, "no data yet"),
        ({"truth": je.Observed("case", DATES, VALUES, normal, 2, label="flu")}, "window of 2"),
        ({"origins": [20]}, "nothing to score"),
        ({"origins": [5, 5]}, "must all differ"),
        ({"known": "knwon"}, "Did you mean 'known'"),
        ({"seen": lambda origin: None}, "give truth="),
        ({"truth": je.Observed("case", [1], [1], normal)}, "Unknown series 'case' in truth"),
    ],
)
def test_a_faulty_backtest_is_refused_before_any_fit(options, words):
    with pytest.raises(je.InputError, match=words):
        backtest(**options)
