"""A study of several units, in which counts are a rate times a covariate that rises steadily."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi._cli import main
from jaxepi._cli.subject import read_study
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.opening import open_units
from jaxepi._studies.priors import build_priors

STUDY = """
[model]
compartments = ["C"]
flows.case = { kind = "Inflow", target = "C", rate = "rate" }

[panel]
by = "place"
exclude = "far"
groups = { near = ["a", "gone"], far = ["c"] }

[parameters]
rate = { product = ["each", "size"] }
size = { kind = "interpolated", table = "t.csv", time = "year", value = "size", extrapolate = { scale = 0, pooling = 0.5 } }

[priors]
each = { family = "LogNormal", loc = 0, scale = 2 }

[[observed]]
name = "case"
table = "t.csv"
time = "year"
value = "n"
cumulative = false
family = "LogNormal"
spread = 1e-4

[backtest]
origins = [3, 4]
horizon = 2
method = { name = "Laplace", draws = 200, starts = 1 }
"""  # noqa: E501
RISES, RATES = {"a": 1.0, "b": 2.0, "c": 6.0}, {"a": 3.0, "b": 0.5, "c": 1.0}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """After the last origin the sizes jump, which no forecast may know."""
    rows = [
        (place, year, 10 + rise * year + 50 * (year > 4), RATES[place] * (10 + rise * (year - 0.5)))
        for place, rise in RISES.items()
        for year in range(6)
    ]
    table = pd.DataFrame(rows, columns=["place", "year", "size", "n"])
    table.assign(n=table["n"].where(table["year"] > 0)).to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_each_unit_is_forecast_from_its_own_rows_and_the_pooled_trend(folder):
    assert main(["backtest", ".", "--out", "out"]) == 0
    table = pd.read_csv("out/forecasts.csv")
    assert len(table) == 2 * 2 * 2 and set(table["unit"]) == {"a", "b"}
    rise, rate = table["unit"].map(RISES), table["unit"].map(RATES)
    pooled = (rise + np.mean([*RISES.values()])) / 2
    exact = rate * (10 + rise * table["origin"] + pooled * (table["time"] - table["origin"] - 0.5))
    np.testing.assert_allclose(table["50%"], exact, rtol=1e-4)

    truth = rate * (10 + rise * (table["time"] - 0.5))
    errors = (exact / truth - 1).abs()[table["time"] <= 5].groupby(table["unit"]).mean()
    by_unit, by_group = (
        pd.read_csv(f"out/by_{name}.csv").query("forecaster == 'model'").set_index(name)["mape"]
        for name in ("unit", "group")
    )
    assert dict(by_unit) == pytest.approx(dict(errors), abs=1e-4)
    assert dict(by_group) == pytest.approx({"near": errors["a"]}, abs=1e-4)


def test_one_unit_is_fitted_and_forecast_along_its_trend(folder):
    (folder / "study.toml").write_text(STUDY.replace(", pooling = 0.5", ""))
    pd.read_csv("t.csv").query("year < 5").to_csv("t.csv", index=False)
    study = read_study(folder / "study.toml", {}, ["b"]).open()
    seen, priors = read_measurements(study)[0].observed(), build_priors(study)
    fit = je.fit(study.model, seen, priors, method=je.MAP(starts=1), progress=False)
    median = fit.forecast([5, 6])["case"].median(["chain", "draw"])
    np.testing.assert_allclose(median, 0.5 * (10 + 2 * np.array([4.5, 5.5])), rtol=1e-4)


def test_units_are_chosen_by_name_or_by_group(folder):
    def chosen(*names):
        return list(open_units(read_study(folder / "study.toml", {}, [*names]).document, folder))

    assert chosen() == ["a", "b"] and chosen("far,near") == ["c", "a"]
    with pytest.raises(je.InputError, match="Unknown unit or group 'd'"):
        chosen("d")
    with pytest.raises(je.InputError, match="Choose one with --unit"):
        read_study(folder / "study.toml", {}).open()
