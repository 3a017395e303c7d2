"""Stored fits with process noise. The files are never written again.

Of 100 people who recover at a rate near 0.1, 50 were seen left at t = 5 and 25 at t = 10, each
with an error of 0.5. So those left at t = 11 are about Binomial(25, exp(-0.1)).
"""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._fitting.projections import project
from jaxepi._reports.brief import Brief
from jaxepi._reports.evidence import fit_section

HERE = Path(__file__).parent
MODEL = je.Model(
    ["I", "R"], {"g": 0.1}, {"I": 100}, {"out": je.Flow("I", "R", lambda t, x, p: p.g)}
)
LEFT = stats.binom(25, np.exp(-0.1))


@pytest.mark.parametrize("name", ["linear-noise", "pmmh"])
def test_a_fit_of_the_second_format_forecasts_from_its_data(name):
    fit = je.load(HERE / f"{name}-fit-2.nc", MODEL)
    seen, ahead = fit.predict([10, 11])["I"].values.reshape(-1, 2).T
    # The prior pulls the path up by 0.1, and the draws are worth 100 independent ones or more.
    assert (seen.mean(), seen.std()) == pytest.approx((25.1, 0.5), abs=4 * 0.5 / 10)
    sd = np.hypot(LEFT.std(), 0.5 * np.exp(-0.1))
    assert ahead.mean() == pytest.approx(LEFT.mean() + 0.1, abs=4 * sd / np.sqrt(len(ahead)))
    assert ahead.std() == pytest.approx(sd, rel=4 / np.sqrt(2 * len(ahead)))


def test_the_report_of_a_stored_fit_follows_its_data():
    (projection,) = project(je.load(HERE / "pmmh-fit-2.nc", MODEL), 11, [], {})
    last = projection.draws["Baseline"][:, -1]
    assert last.mean() == pytest.approx(LEFT.mean() + 0.1, abs=4 * 1.54 / np.sqrt(len(last)))
    assert (np.diff(projection.draws["Baseline"]) <= 0).all()


def test_an_ensemble_over_a_stored_fit_follows_its_data():
    stopped = {"stopped": {"params": {"g": 0.0}, "since": 10}}
    fit = je.load(HERE / "pmmh-fit-2.nc")
    found = je.ensemble(MODEL, [0, 10, 11], draws=fit, runs=5, scenarios=stopped, progress=False)
    seen = np.mean(100 - fit.groups["conditioning"]["state"][..., 1].values)
    assert found.mean["I"][1] == pytest.approx(seen)
    assert found.mean["I"][2] == pytest.approx(seen * np.exp(-0.1), abs=4 * LEFT.std() / 2000**0.5)
    np.testing.assert_allclose(found.scenarios["stopped"].mean["I"], [100, seen, seen])


def test_a_fit_of_the_first_format_says_what_its_forecast_lacks():
    fit = je.load(HERE / "linear-noise-fit-1.nc", MODEL)
    with pytest.warns(UserWarning, match="not conditioned on the data"):
        paths = fit.predict([11])
    assert "not conditioned" in paths.attrs["warning"]
    np.testing.assert_allclose(paths["I"][..., 0], 100 * np.exp(-11 * fit.posterior["g"]), 1e-5)
    with pytest.raises(je.InputError, match="not conditioned on the data"):
        project(fit, 11, [], {})
    assert "without its filtered states" in str(fit_section(fit, Brief()).blocks[-1])
