"""What ArviZ and `compare` are given, on fits whose draws are written by hand."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxepi as je
from jaxepi._fitting.fit import Fit

COUNTS = np.array([[9, 8], [7, np.nan], [5, np.nan], [4, 13]])
SEEN = COUNTS[~np.isnan(COUNTS)]
# The rate's posterior under a Gamma(2, 0.1) prior.
RATES = np.random.default_rng(0).gamma(2 + SEEN.sum(), 1 / 6.1, (4, 1000))


def fit(counts=COUNTS, rates=RATES, ages=("a", "b"), likelihood="PathLikelihood()", joint=False):
    leading = {"chain": range(4), "draw": range(1000)}
    cells = {"I_time": [1.0, 3, 6, 9], "age": list(ages)}
    means = np.broadcast_to(rates[..., None, None], (4, 1000, 4, 2))
    terms = xr.DataArray(stats.poisson.logpmf(counts, means), leading | cells)
    replicas = xr.DataArray(np.random.default_rng(1).poisson(means), leading | cells)
    groups = {
        "posterior": {"rate": xr.DataArray(rates, leading)},
        "sample_stats": {},
        "observed_data": {"I": xr.DataArray(counts, cells)},
        "log_likelihood": {"I": (terms.sum("age", skipna=False) if joint else terms).fillna(0)},
        "posterior_predictive": {"I": replicas},
    }
    settings = {"chains": True, "notes": {}, "likelihood": likelihood}
    return Fit({name: xr.Dataset(group) for name, group in groups.items()}, settings)


def test_missing_cells_are_not_data_points(caplog):
    data = fit().to_arviz()
    np.testing.assert_array_equal(data["observed_data"]["I"], SEEN)
    assert data["observed_data"]["I_age"].values.tolist() == list("abaaab")
    assert data["posterior_predictive"]["I"].shape == (4, 1000, 6)
    exact = stats.nbinom.logpmf(SEEN, 2 + SEEN.sum() - SEEN, 5.1 / 6.1)
    with warnings.catch_warnings(action="ignore"):
        import arviz

        assert arviz.loo(data).n_data_points == 6
    table = je.compare({"one": fit(), "reordered": fit(COUNTS[:, ::-1], ages="ba")})
    np.testing.assert_allclose(table["elpd"], exact.sum(), atol=0.1)
    np.testing.assert_allclose(table["se"], np.sqrt(6) * exact.std(), atol=0.1)
    assert not caplog.records


def test_a_multivariate_observation_counts_only_if_it_is_whole():
    data = fit(joint=True).to_arviz()
    assert data["log_likelihood"]["I"].shape == (4, 1000, 2)
    np.testing.assert_array_equal(data["observed_data"]["I"], COUNTS[[0, 3]])
    whole = fit(np.where(np.isnan(COUNTS[:, 1:]), np.nan, COUNTS), joint=True)
    assert je.compare({"part": fit(joint=True), "whole": whole})["difference"].min() == 0


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        ({}, {"counts": COUNTS + 1}, "different data"),
        ({}, {"counts": COUNTS[:, ::-1]}, "different data"),
        ({}, {"joint": True}, "different observations"),
        ({"joint": True}, {"joint": True, "counts": COUNTS * [1, 2]}, "different data"),
    ],
)
def test_fits_of_other_data_are_refused(ours, theirs, words):
    with pytest.raises(je.InputError, match=words):
        je.compare({"ours": fit(**ours), "theirs": fit(**theirs)})


def test_unlike_likelihoods_are_ranked_with_a_warning(caplog):
    je.compare({"path": fit(), "noisy": fit(likelihood="KalmanFilter()")})
    assert "'noisy' and 'path' have different kinds of likelihood" in caplog.text


def test_an_unconverged_fit_is_ranked_with_a_warning(caplog):
    je.compare({"good": fit(), "bad": fit(rates=RATES + np.arange(4)[:, None])})
    assert "'bad' failed its diagnostics" in caplog.text and "'good'" not in caplog.text
