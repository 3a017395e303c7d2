"""The shipped studies, against published figures and their stored results."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi._cli import main
from jaxepi._cli.subject import read_study
from jaxepi._studies.fitting import fit_options
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.priors import build_priors
from jaxepi._studies.scenarios import build_scenarios
from jaxepi._studies.validation import validate
from tests.notebooks import assert_runs_and_draws

ROOT = Path(__file__).resolve().parents[2]
STUDIES = ROOT / "inference"


def test_the_boarding_school_posterior_is_the_published_one(tmp_path):
    assert main(["fit", str(STUDIES / "boarding-school"), "--out", str(tmp_path)]) == 0
    fit, report = je.load(tmp_path), (tmp_path / "report.html").read_text("utf-8")
    assert "could not be worked out" not in report
    draws, size = fit.draws(), fit.summary()["ess_bulk"].min()
    draws["R0"] = draws["beta"] / draws["gamma"]
    published = {"beta": (1.73, 0.05), "gamma": (0.54, 0.04), "R0": (3.22, 0.26)}
    for name, (mean, sd) in published.items():
        # Rounding to two decimals, and the Monte Carlo error of both samples.
        slack = 0.005 + 4 * sd * np.sqrt(2 / size)
        assert draws[name].mean() == pytest.approx(mean, abs=slack)
        assert draws[name].std() == pytest.approx(sd, abs=slack)
    assert "R0 is 3." in report


def with_laplace(name, folder):
    """A copy of a study that takes seconds to fit. Its stored summary is that of NUTS."""
    shutil.copytree(STUDIES / name, folder)
    quick = 'method = { name = "Laplace", draws = 200, proposals = 200, starts = 1 }'
    text = (folder / "study.toml").read_text("utf-8")
    (folder / "study.toml").write_text(re.sub(r"(?m)^method = .*$", quick, text), "utf-8")
    return folder / "study.toml"


def assert_near_the_stored_fit(name, fit):
    stored = pd.read_csv(ROOT / "fits" / name / "summary.csv", index_col=0)
    assert stored["r_hat"].max() <= 1.01
    assert stored["ess_bulk"].min() >= 400
    medians = fit.summary()["50%"]
    assert list(medians.index) == list(stored.index)
    # A mode may lie far below the posterior of a scale.
    inside = medians.between(stored["2.5%"], stored["97.5%"]) | medians.index.str.match("error_")
    assert inside.all(), medians[~inside]


def test_south_africa_follows_its_data_and_forecasts_them(tmp_path, capsys):
    out = tmp_path / "fits" / "south-africa"
    main(
        ["fit", str(with_laplace("south-africa", tmp_path / "study")), "--out", str(out), "--json"]
    )
    printed = json.loads(capsys.readouterr().out)
    # None is of the residuals, the forecast or a missing section. Laplace is only near enough.
    assert all("failed its own diagnostics" in each for each in printed["warnings"])
    assert max(row["error"] for row in printed["errors"]) < 0.03
    for row in printed["holdout"][:2]:
        assert row["points"] == 5
        assert row["error"] < min(0.1, row["baseline_error"])
        assert row["coverage_95"] >= 0.8
    assert_near_the_stored_fit("south-africa", je.load(out))
    assert_runs_and_draws("2-south-africa", tmp_path)


def test_the_surveys_give_unaids_incidence_and_an_effect_of_treatment(tmp_path):
    study = read_study(with_laplace("south-africa-surveys", tmp_path / "study"), {}).open()
    seen, others = (
        [each.observed() for each in read_measurements(study, key)]
        for key in ("observed", "validation")
    )
    fit = je.fit(study.model, seen, build_priors(study), progress=False, **fit_options(study))
    assert_near_the_stored_fit("south-africa-surveys", fit)
    label, points, error, *_ = validate(fit, others)[0].rows[0]
    assert (label, points) == ("UNAIDS' incidence, 2000–24", 25)
    assert error < 0.2

    rising, falling = (
        fit.predict([2031], each.params, since=each.since, draws=20).median()
        for each in build_scenarios(study).values()
    )
    assert rising["on_treatment"].item() == pytest.approx(0.95, abs=0.02)
    assert falling["on_treatment"].item() == pytest.approx(0.6, abs=0.02)
    for name in ("new_infections", "hiv_deaths"):
        assert falling[name] > 1.5 * rising[name]


def test_the_south_africa_study_of_the_first_release_still_opens():
    study = read_study(ROOT / "benchmarks" / "south-africa" / "study.toml", {}).open()
    assert [len(each.times) for each in read_measurements(study)] == [35, 35, 7]
    assert len(build_priors(study)) == 14
    assert len(build_scenarios(study)) == 3


def test_the_south_african_figures_are_the_compiled_ones(shared):
    ours = pd.read_csv(STUDIES / "south-africa" / "figures.csv")
    theirs = pd.read_csv(shared / "data" / "south_africa_hiv.csv")
    pd.testing.assert_frame_equal(ours, theirs[ours.columns], check_dtype=False)


def test_the_figures_of_the_surveys_are_the_compiled_ones(shared):
    ours = pd.read_csv(STUDIES / "south-africa-surveys" / "figures.csv", index_col="year")
    surveys = pd.read_csv(shared / "data" / "hiv" / "south_africa_surveys.csv")
    panel = pd.read_csv(shared / "data" / "hiv" / "hiv_panel.csv").query("country == 'ZAF'")
    theirs = pd.concat([surveys, panel]).pivot(index="year", columns="series").loc[ours.index]
    series = {
        "antenatal_pct": "antenatal_prevalence_pct",
        "household_pct": "household_prevalence_15_49_pct",
        "incidence_pct": "household_incidence_15_49_pct",
        "coverage_pct": "household_art_coverage_pct",
        "population": "population_15_49",
        "unaids_prevalence_pct": "prevalence_15_49_pct",
        "unaids_incidence_per_1000": "incidence_15_49_per_1000",
    }
    for column in ours:
        name, part = re.fullmatch(r"(.*?)(?:_(lower|upper))?", column).groups()
        np.testing.assert_array_equal(ours[column], theirs[part or "value", series.get(name, name)])
