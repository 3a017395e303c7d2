"""The report, on a model whose forecast is known: cases arrive at a constant rate."""

import html
import re
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import jaxepi as je
from jaxepi._declaration.scenarios import Scenario
from jaxepi._fitting.projections import project
from jaxepi._fitting.summary import scalars
from jaxepi._reports import page
from jaxepi._reports.brief import Brief
from jaxepi._reports.estimates import estimates_section
from jaxepi._reports.page import render
from jaxepi._reports.parts import dated, estimate, number
from jaxepi._reports.skill import holdout_section

LABEL = "<b>cases</b> at $5_$"
CASES = np.array([[9, 22], [12, 18], [8, 25], [11, 19], [14, 21], [10, 16]])
HALVED = {"Halved": Scenario({"rate": lambda p: p.rate / 2}, 14.0, None, "From day <i>14</i>.")}


@pytest.fixture(scope="module")
def fit():
    flows = {"case": je.Inflow("C", "rate")}
    model = je.Model(["C"], {"rate": [1, 1]}, {}, flows, axes={"town": ["=a", "<u>b"]})
    seen = je.Observed(
        "case", np.arange(2, 13, 2), CASES, lambda m, p: dist.Poisson(m / 4), window=2, label=LABEL
    )
    return je.fit(model, seen, {"rate": dist.Gamma(2, 0.1)}, seed=1)


@pytest.fixture(scope="module")
def held(fit):
    return fit.holdout(8)


def test_a_refit_sees_only_the_earlier_data(fit, held):
    (row,) = held.table().itertuples()
    exact = stats.gamma(2 + CASES[:4].sum(0), scale=1 / 2.1)
    error = np.sqrt(np.mean((exact.median() / 2 / CASES[4:] - 1) ** 2))
    # A median of 1000 independent draws has this error, relative to its size.
    assert row.error == pytest.approx(error, abs=4 * 1.25 * max(exact.std() / exact.mean()) / 31)
    assert row.baseline_error == pytest.approx(np.sqrt(np.mean((CASES[3] / CASES[4:] - 1) ** 2)))
    assert (row.points, row.coverage_95) == (4, 1)
    with pytest.raises(je.InputError, match="both sides"):
        fit.holdout(12)


def test_projections_count_whole_windows_under_each_scenario(fit):
    first, second, *totals = project(fit, 19, ["C"], HALVED)
    np.testing.assert_array_equal(first.times, np.arange(2, 19, 2))
    rate = totals[1].draws["Baseline"][:, -1] / 19
    np.testing.assert_allclose(second.draws["Halved"], np.outer(rate, [2] * 7 + [1] * 2))
    assert np.median(rate) == pytest.approx(np.median(fit.draws()["rate"][:, 1]), rel=0.02)
    # A quarter are reported, so the data are on another scale.
    assert (first.observed, first.title) == (None, "case [=a]")


def test_the_page_stands_alone_and_keeps_text_as_text(fit):
    brief = Brief(title="<script>x</script>", limits=["a < b"], until=20, scenarios=HALVED)
    text, faults = render(fit, brief)
    assert faults == []
    assert not re.search(r"<(script|b|i|u|link)\b", text)
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.+?)"', text)
    )
    words = html.unescape(text)
    assert all(each in words for each in ("<script>x</script>", "<b>cases<", "a < b", "<u>b"))
    assert "The fit passed its diagnostics" in words
    assert words.index(">The model</h2>") < words.index(">Fit to the data</h2>")
    assert "case, counted over 2 units of time" in words and ">Poisson<" in words
    assert "Rate of case, per unit of time" in words
    assert 'class="summary"' in text
    assert "−37.50% (−37.50% to −37.50%)" in words  # Six of the eight days from day 12 are halved.
    # A quarter of cases are reported, and the reports of two days are negative binomial.
    reported = re.search(r"\[14, =a\]</span>.*?<span>(\d+) \((\d+) to (\d+)\)", words)
    exact = stats.nbinom(2 + CASES[:, 0].sum(), 3.1 / 3.6).ppf([0.5, 0.025, 0.975])
    np.testing.assert_allclose([*map(int, reported.groups())], exact, atol=1)


@pytest.mark.parametrize("later", [(11, 19), (0, 0)])
def test_the_banner_warns_of_a_forecast_that_loses_to_the_last_value(fit, held, later, monkeypatch):
    monkeypatch.setattr(page, "_SECTIONS", {"Test": holdout_section})
    level = [
        replace(each, observed=np.full(6, float(value)))
        for each, value in zip(held._series, later, strict=True)
    ]
    text, warnings = render(fit, Brief(holdout=replace(held, _series=level)))
    assert 'class="summary warned"' in text
    assert "worse than carrying the last value forward" in warnings[0]


def test_a_forecast_that_beats_the_last_value_earns_no_warning(fit, held):
    # The last value seen is twice the rest, which lie at the model's own level.
    spiked = [
        replace(each, observed=value * np.array([1.0, 1, 1, 2, 1, 1]))
        for each, value in zip(held._series, (10, 20), strict=True)
    ]
    assert holdout_section(fit, Brief(holdout=replace(held, _series=spiked))).warnings == []


def test_a_saved_fit_reports_without_its_model_and_never_overwrites(fit, tmp_path):
    fit.save(tmp_path)
    opened, path = je.load(tmp_path), tmp_path / "report.html"
    opened.report(path)
    assert estimate(fit.draws()["rate"][:, 0]) in path.read_text("utf-8")
    with pytest.raises(je.InputError, match="overwrite"):
        opened.report(path)


def test_an_estimate_by_iterated_filtering_ends_where_its_best_searches_part(fit):
    searches = {
        "log_likelihood": [-80.0, -80.5, -99.0],
        "log_likelihood_se": [0.1] * 3,
        "traces": {
            "rate[=a]": [[1, 21.2], [1, 21.4], [1, 50]],
            "rate[<u>b]": [[1, 38], [1, 40], [1, 9]],
        },
    }
    one = fit.posterior.isel(chain=[0], draw=[0]).copy(data={"rate": [[[21.2345, 38.7654]]]})
    settings = {**fit.settings, "chains": False, "notes": {"searches": searches}}
    found = replace(fit, groups={"posterior": one}, settings=settings)
    assert str(found).split()[-4:] == ["rate[=a]", "21.2", "rate[<u>b]", "39"]
    table = estimates_section(found, Brief()).blocks[0]
    assert table.header[1] == "Maximum likelihood estimate"
    assert [row[1] for row in table.rows] == ["21.2", "39"]


def test_times_are_written_as_dates():
    draws = xr.Dataset({"R": (("chain", "draw", "R_time"), np.ones((1, 1, 2)))}, {"R_time": [0, 7]})
    calendar = je.models.sir().replace(origin="2024-02-27").calendar
    names = [name for name, _ in scalars(dated(draws, calendar))]
    assert names == ["R[2024-02-27]", "R[2024-03-05]"]


@pytest.mark.parametrize(
    ("value", "text"),
    [(1234567, "1,230,000"), (0.099996, "0.100"), (-2.5, "−2.50"), (0, "0"), (np.nan, "–")],
)
def test_numbers_have_three_figures(value, text):
    assert number(value) == text
