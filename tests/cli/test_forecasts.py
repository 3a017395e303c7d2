"""`forecast` and `backtest` on Poisson counts at a steady rate, whose forecasts are known."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._cli import main
from jaxepi._cli.subject import read_study
from jaxepi._studies.backtesting import _seen
from jaxepi._studies.observations import read_measurements

STUDY = """
[model]
compartments = ["C"]
flows.case = { kind = "Inflow", target = "C", rate = "rate" }
time_unit = "day"
start = 2024-01-06

[priors]
rate = { family = "Gamma", concentration = 1, rate = 1 }

[[observed]]
name = "case"
table = "counts.csv"
time = "date"
value = "n"
as_of = "published"
window = 7
family = "Poisson"

[fit]
method = "MAP"

[forecast]
until = 2024-02-20
hubverse = { target = "wk inc", location = "06" }

[[scenarios]]
name = "double"
from = 2024-02-03
scale.rate = 2

[backtest]
origins = { from = 2024-01-20, until = 2024-01-30, every = 7 }
horizon = 7
"""
# Only new and revised rows are listed. The second week was first given as 400.
COUNTS = """published,date,n
2024-01-13,2024-01-13,800
2024-01-20,2024-01-20,400
2024-01-27,2024-01-20,790
2024-01-27,2024-01-27,810
2024-02-03,2024-02-03,800
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "flu.toml").write_text(STUDY)
    (tmp_path / "counts.csv").write_text(COUNTS)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_poisson(quantile, level, count, days):
    """Of a week's count, at the mode of the rate after `count` cases in `days`."""
    week = stats.poisson(7 * count / (days + 1))
    error = np.sqrt(level * (1 - level) / 1000) / stats.norm.pdf(stats.norm.ppf(level))
    assert quantile == pytest.approx(week.ppf(level), abs=1 + 4 * error * week.std())


def test_a_forecast_goes_on_weekly_under_each_scenario(folder):
    assert main(["fit", "flu.toml"]) == 0
    assert main(["forecast", "flu.toml", "--out", "ahead"]) == 0
    table = pd.read_csv("ahead/forecast.csv").set_index(["scenario", "date"])
    assert list(table.loc["Baseline"].index) == ["2024-02-10", "2024-02-17"]
    assert_poisson(table.loc[("Baseline", "2024-02-17"), "97.5%"], 0.975, 3200, 28)
    assert_poisson(table.loc[("double", "2024-02-10"), "50%"], 0.5, 6400, 28)
    hub = pd.read_csv("ahead/hubverse.csv", dtype={"location": str})
    assert len(hub) == 2 * 23 and set(hub["location"]) == {"06"}


def test_a_backtest_sees_the_counts_as_they_were_then(folder, capsys):
    assert main(["backtest", "flu.toml", "--out", "scored", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["backtest"]) == 3
    page = (folder / "scored/backtest.html").read_text("utf-8")
    assert "Relative WIS" in page and "could not be" not in page
    scores = pd.read_csv("scored/scores.csv").set_index(["forecaster", "origin"]).loc["model"]
    assert list(scores["time"]) == ["2024-01-27", "2024-02-03"]
    assert list(scores["observed"]) == [810, 800]
    assert_poisson(scores.loc["2024-01-20", "median"], 0.5, 800 + 400, 14)
    assert_poisson(scores.loc["2024-01-27", "median"], 0.5, 800 + 790 + 810, 21)
    assert main(["backtest", "flu.toml", "--out", "scored"]) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_a_profile_gives_the_poisson_interval(folder, capsys):
    values = np.arange(106, 124, 2).tolist()
    (folder / "flu.toml").write_text(f'{STUDY}[profile]\nname = "rate"\nvalues = {values}')
    assert main(["analyse", "flu.toml", "--only", "profile", "--json"]) == 0
    ends = np.array(json.loads(capsys.readouterr().out)["profile_interval"])
    drop = stats.poisson.logpmf(3200, 3200) - stats.poisson.logpmf(3200, 28 * ends)
    np.testing.assert_allclose(2 * drop, stats.chi2(1).ppf(0.95), rtol=0.01)


def test_a_line_list_holds_the_cases_listed_by_then(folder):
    text = STUDY.replace('value = "n"', 'duplicates = "count"').replace("window = 7", "")
    (folder / "flu.toml").write_text(text)
    rows = ["2024-01-08,2024-01-07", "2024-01-10,2024-01-07", "2024-01-09,2024-01-08"]
    (folder / "counts.csv").write_text("\n".join(["published,date", *rows]))
    study = read_study(folder / "flu.toml", {}).open()
    assert read_measurements(study)[0].values.tolist() == [2, 1]
    assert read_measurements(replace(study, as_of=3.0))[0].values.tolist() == [1, 1]
    with pytest.raises(je.InputError, match="Nothing had been published yet"):
        read_measurements(replace(study, as_of=1.0))


def seen_at(folder, origin, rows, keys):
    """The series that a backtest fits at an origin."""
    (folder / "flu.toml").write_text(STUDY.replace('as_of = "published"', keys))
    (folder / "counts.csv").write_text("\n".join(["published,date,n", *rows]))
    study = read_study(folder / "flu.toml", {}).open()
    return _seen(study, read_measurements(study), pd.Timestamp(origin))[0]


def test_a_correction_after_the_origin_is_not_taken_from_earlier_counts(folder):
    rows = [f",2024-01-{day},{n}" for day, n in [("06", 0), (13, 50), (20, 45), (27, 30)]]
    keys = 'cumulative = true\ncorrections = "earlier"'
    assert seen_at(folder, "2024-01-20", rows, keys).values.tolist() == [45, 0]
    assert seen_at(folder, "2024-01-27", rows, keys).values.tolist() == [30, 0, 0]


def test_only_the_latest_rows_of_the_table_are_incomplete(folder):
    rows = [",2024-01-13,800", ",2024-01-20,790", ",2024-01-27,810", ",2024-02-03,400"]
    assert seen_at(folder, "2024-01-20", rows, "completeness = [0.5]").ages.tolist() == [3, 2]
    assert main(["backtest", "flu.toml", "--out", "scored"]) == 0
    scores = pd.read_csv("scored/scores.csv").set_index("forecaster").loc[["model"]]
    assert list(scores["observed"]) == [810]
    assert_poisson(scores["median"].item(), 0.5, 800 + 790, 14)


def test_times_of_publication_are_read_as_other_dates_are(folder):
    rows = ["20/01/2024 14:00,2024-01-13,7", "03/02/2024 09:00,2024-01-13,8"]
    assert seen_at(folder, "2024-01-20", rows, 'as_of = "published"').values.tolist() == [7]
    assert seen_at(folder, "2024-02-03", rows, 'as_of = "published"').values.tolist() == [8]
    with pytest.raises(je.InputError, match="Give day_first"):
        seen_at(folder, "2024-02-03", rows[1:], 'as_of = "published"')


def test_running_totals_that_are_published_in_part_are_refused(folder):
    rows = ["2024-01-20,2024-01-13,5", "2024-01-20,2024-01-20,9", "2024-01-27,2024-01-27,12"]
    with pytest.raises(je.InputError, match="must list all the running totals"):
        seen_at(folder, "2024-01-27", rows, 'as_of = "published"\ncumulative = true')
