"""The shipped studies, through the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi._cli import main
from tests.notebooks import assert_runs_and_draws

STUDIES = Path(__file__).resolve().parents[2] / "inference"


def run(study, folder, capsys):
    assert main(["fit", str(STUDIES / study), "--out", str(folder), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert "could not be worked out" not in (folder / "report.html").read_text("utf-8")
    return printed, je.load(folder)


def test_the_boarding_school_posterior_is_the_published_one(tmp_path, capsys):
    _, fit = run("boarding-school", tmp_path, capsys)
    draws, size = fit.draws(), fit.summary()["ess_bulk"].min()
    draws["R0"] = draws["beta"] / draws["gamma"]
    published = {"beta": (1.73, 0.05), "gamma": (0.54, 0.04), "R0": (3.22, 0.26)}
    for name, (mean, sd) in published.items():
        # Rounding to two decimals, and the Monte Carlo error of both samples.
        slack = 0.005 + 4 * sd * np.sqrt(2 / size)
        assert draws[name].mean() == pytest.approx(mean, abs=slack)
        assert draws[name].std() == pytest.approx(sd, abs=slack)
    assert "R0 is 3." in (tmp_path / "report.html").read_text("utf-8")


def test_south_africa_converges_and_follows_its_data(tmp_path, capsys):
    printed, fit = run("south-africa", tmp_path / "fits" / "south-africa", capsys)
    summary = fit.summary()
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 400
    assert fit.groups["sample_stats"]["diverging"].mean() < 0.005
    for name, observed in fit.groups["observed_data"].items():
        ratio = fit.groups["expected"][name].median(["chain", "draw"]) / observed
        assert np.sqrt(((ratio - 1) ** 2).mean()) < 0.1
    assert [row["points"] for row in printed["holdout"]][:2] == [5, 5]
    assert_runs_and_draws("2-south-africa", tmp_path)


def test_the_south_african_figures_are_the_compiled_ones(shared):
    ours = pd.read_csv(STUDIES / "south-africa" / "figures.csv")
    theirs = pd.read_csv(shared / "data" / "south_africa_hiv.csv")
    pd.testing.assert_frame_equal(ours, theirs[ours.columns], check_dtype=False)
