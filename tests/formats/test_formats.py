"""Files that a release wrote. They are never written again: a new format adds a new file."""

import shutil
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._execution import checkpoint

HERE = Path(__file__).parent
COUNTS = np.array([[9, 22], [12, 18], [8, 25]])
EXACT = stats.gamma(2 + COUNTS.sum(0), scale=1 / 3.1)


def arrivals(factor=1):
    flows = {"case": je.Inflow("C", lambda t, x, p: factor * p.rate)}
    return je.Model(["C"], {"rate": [1, 1]}, {}, flows, axes={"town": ["north", "south"]})


def fit(model, **more):
    seen = je.Observed("case", [1, 2, 3], COUNTS, lambda mean, p: dist.Poisson(mean))
    method = je.NUTS(chains=2, warmup=100, draws=100, starts=1)
    return je.fit(model, seen, {"rate": dist.Gamma(2, 0.1)}, method=method, seed=1, **more)


def ensemble(model, **more):
    return je.ensemble(model, [0, 5], je.TauLeap(1), runs=50_000, seed=1, quantiles=(), **more)


def assert_exact(found):
    error = EXACT.std() / np.sqrt(found.summary()["ess_bulk"].values)
    assert (abs(found.posterior["rate"].mean(["chain", "draw"]) - EXACT.mean()) < 4 * error).all()


def test_a_fit_of_the_first_format_opens_whole():
    old = je.load(HERE / "fit-1.nc", arrivals())
    assert_exact(old)
    assert (old.settings["seed"], old.settings["method"]) == (1, "NUTS")
    assert old.posterior["town"].values.tolist() == ["north", "south"]
    np.testing.assert_array_equal(old.groups["observed_data"]["case"], COUNTS)
    rate = old.posterior["rate"].values
    density = stats.poisson.logpmf(COUNTS, rate[:, :, None])
    np.testing.assert_allclose(old.groups["log_likelihood"]["case"], density)
    np.testing.assert_allclose(old.predict([10])["C"][:, :, 0], 10 * rate)
    assert old.groups.keys() >= {"prior", "prior_predictive", "posterior_predictive"}


@pytest.fixture
def upgraded(tmp_path, monkeypatch):
    """A folder with an unfinished fit and ensemble, from other versions of the packages."""
    monkeypatch.setattr(checkpoint, "version", lambda name: "later")
    for kind in ("fit", "ensemble"):
        shutil.copy(HERE / f"{kind}-checkpoint-1.npz", tmp_path / f"{kind}.npz")
    return tmp_path


def test_a_fit_resumes_after_an_upgrade(upgraded):
    with np.load(upgraded / "fit.npz") as saved:
        done, kept = int(saved["state/0/done"]), saved["state/0/positions"]
    assert 100 < done < 200
    with pytest.raises(je.InputError, match="the model changed"):
        fit(arrivals(1.01), checkpoint=upgraded)
    resumed = fit(arrivals(), checkpoint=upgraded)
    np.testing.assert_allclose(resumed.posterior["rate"][0, : done - 100], np.exp(kept[100:done]))
    assert_exact(resumed)


def test_an_ensemble_resumes_after_an_upgrade(upgraded):
    with np.load(upgraded / "ensemble.npz") as saved:
        assert 0 < saved["state/done"] < 50_000
    with pytest.raises(je.InputError, match="the model changed"):
        ensemble(arrivals(1.01), checkpoint=upgraded)
    resumed, whole = ensemble(arrivals(), checkpoint=upgraded), ensemble(arrivals())
    np.testing.assert_allclose(resumed.mean["C"], whole.mean["C"], rtol=1e-12)
    np.testing.assert_allclose(resumed.sd["C"], whole.sd["C"], rtol=1e-12)


def test_a_checkpoint_of_a_later_format_is_left_alone(upgraded, monkeypatch):
    monkeypatch.setattr(checkpoint, "_FORMAT", 0)
    with pytest.raises(je.InputError, match="later release"):
        ensemble(arrivals(), checkpoint=upgraded)
