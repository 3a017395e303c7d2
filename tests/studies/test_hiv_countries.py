"""The backtest of HIV in twelve countries, cut down to one country and two origins."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from jaxepi._cli import main

STUDY = Path(__file__).resolve().parents[2] / "inference" / "hiv-countries"


def backtest(figures, folder):
    folder.mkdir()
    shutil.copy(STUDY / "study.toml", folder)
    figures.to_csv(folder / "figures.csv", index=False)
    options = ["--unit", "ZAF", "--origins", "2018,2019", "--out", str(folder / "out")]
    assert main(["backtest", str(folder), *options]) == 0
    return pd.read_csv(folder / "out" / "forecasts.csv").set_index(["origin", "series", "time"])


def test_south_africa_is_forecast_closely_from_nothing_after_the_origin(tmp_path):
    figures = pd.read_csv(STUDY / "figures.csv")
    found = backtest(figures, tmp_path / "true")
    published = figures.set_index(["country", "year"]).loc["ZAF"]
    series = {
        "incidence": (published["incidence_15_49_per_1000"] / 1000, 0.125),
        "prevalence": (published["prevalence_15_49_pct"] / 100, 0.022),
    }
    for name, (truth, target) in series.items():
        own = found.xs(name, level="series").droplevel("origin")
        true = truth[own.index].to_numpy()
        assert len(own) == 10 and np.abs(own["50%"] / true - 1).mean() < target
        assert ((own["2.5%"] < true) & (true < own["97.5%"])).mean() >= 0.8

    numbers = figures.columns[2:]
    figures[numbers] = figures[numbers].mul(np.where(figures["year"] > 2018, 0.99, 1), axis=0)
    changed = backtest(figures, tmp_path / "changed")
    pd.testing.assert_frame_equal(changed.loc[2018], found.loc[2018], check_exact=True)
    assert not changed.loc[2019].equals(found.loc[2019])


def test_the_figures_are_the_compiled_ones(shared):
    keys, own = ["country", "year", "series"], pd.read_csv(STUDY / "figures.csv")
    own = own.melt(keys[:2], var_name="series").dropna().set_index(keys)["value"]
    compiled = pd.read_csv(shared / "data" / "hiv" / "hiv_panel.csv").set_index(keys)["value"]
    assert len(own) > 2000 and own.equals(compiled[own.index])
