"""Seeded paths and unfinished jobs of the first release. The files are never written again."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._execution import checkpoint

HERE = Path(__file__).parent
TOWNS = je.Model(
    ["S", "I", "R"],
    {"beta": je.Piecewise([0, 2.5], [0.9, 0.4]), "gamma": [0.2, 0.3]},
    {"S": [300, 200], "I": [20, 5]},
    {
        "infection": je.Infection("S", "I", lambda t, x, p: p.beta * x.I / (x.S + x.I + x.R)),
        "recovery": je.Flow("I", "R", lambda t, x, p: p.gamma),
        "birth": je.Inflow("S", lambda t, x, p: 2 + jnp.sin(t)),
        "travel": je.Migration("I", "town", [[0, 0.1], [0.05, 0]]),
    },
    axes={"town": ["north", "south"]},
    impulses=[je.Impulse(3.2, lambda t, x, p: {"S": -0.3 * x.S, "R": 0.3 * x.S})],
)
# By name: the model, the engine, and the relative error allowed. The solver's steps are no promise.
ENGINES = {
    "ODE": (lambda: TOWNS, je.ODE(), 1e-5),
    "LinearNoise": (lambda: TOWNS, je.LinearNoise(), 1e-5),
    "Gillespie": (lambda: TOWNS, je.Gillespie(), 0),
    "TauLeap": (lambda: TOWNS, je.TauLeap(0.5), 0),
    "ChainBinomial": (lambda: TOWNS, je.ChainBinomial(0.5), 0),
    "Diffusion": (lambda: TOWNS, je.Diffusion(0.5), 1e-9),
    "MeanField": (je.models.hiv_risk_groups, je.MeanField(), 1e-12),
    "StepModel": (je.models.hiv_risk_groups, je.ChainBinomial(), 1e-12),
}
DECAY = je.Model(["I"], {"g": 0.1}, {"I": 100}, {"out": je.Flow("I", None, lambda t, x, p: p.g)})
LEFT = je.Observed("I", [5, 10], [58, 39], lambda mean, p: dist.Normal(mean, 2.0))
FITS = {
    "linear-noise": {
        "method": je.NUTS(chains=2, warmup=100, draws=200, starts=1),
        "likelihood": je.LinearNoise(),
    },
    "pmmh": {
        "method": je.PMMH(
            je.ParticleFilter(je.ChainBinomial(1.0), 200), chains=2, warmup=100, draws=400
        )
    },
}


def paths(name):
    model, method, _ = ENGINES[name]
    model = model()
    runs = {} if name in ("ODE", "LinearNoise", "MeanField") else {"runs": 3, "seed": 7}
    times = np.arange(0, 7, 2) * getattr(model, "dt", 1)
    out = je.simulate(model, times, method, record=model.recordable, **runs)
    return {**out, **({"covariance": out.covariance} if name == "LinearNoise" else {})}


def scenario(**more):
    faster = {"faster": {"params": {"g": lambda p: 2 * p.g}, "since": 2}}
    job = {"runs": 50_000, "seed": 1, "quantiles": (), "scenarios": faster, "progress": False}
    return je.ensemble(DECAY, [0, 5], je.ChainBinomial(1.0), **job, **more)


def fit(name, **more):
    priors = {"g": dist.LogNormal(-2, 0.5)}
    return je.fit(DECAY, LEFT, priors, seed=1, progress=False, **FITS[name], **more)


@pytest.mark.parametrize("name", ENGINES)
def test_seeded_paths_are_those_of_the_first_release(name):
    with np.load(HERE / "paths-1.npz") as stored:
        for label, values in paths(name).items():
            np.testing.assert_allclose(values, stored[f"{name}/{label}"], ENGINES[name][2], 1e-9)


@pytest.fixture
def unfinished(tmp_path, monkeypatch):
    """Put a checkpoint in a folder, as if from other versions of the packages, and read it."""
    monkeypatch.setattr(checkpoint, "version", lambda name: "later")

    def place(name, kind):
        shutil.copy(HERE / f"{name}-checkpoint-1.npz", tmp_path / f"{kind}.npz")
        with np.load(tmp_path / f"{kind}.npz") as saved:
            return dict(saved)

    return place


def test_a_timed_scenario_resumes(unfinished, tmp_path):
    assert 0 < unfinished("scenario", "ensemble")["state/done"] < 50_000
    resumed, whole = scenario(checkpoint=tmp_path), scenario()
    found = resumed.scenarios["faster"].mean["I"]
    np.testing.assert_allclose(found, whole.scenarios["faster"].mean["I"], rtol=1e-12)
    error = resumed.scenarios["faster"].sd["I"][-1] / np.sqrt(50_000)
    assert abs(found[-1] - 100 * np.exp(-0.8)) < 4 * error


def resume(name, unfinished, folder):
    saved = unfinished(name, "fit")
    done, kept = int(saved["state/0/done"]), saved["state/0/positions"]
    assert 100 < done < len(kept)
    resumed = fit(name, checkpoint=folder)
    np.testing.assert_allclose(resumed.posterior["g"][0, : done - 100], np.exp(kept[100:done, 0]))
    return resumed


def test_pmmh_resumes_to_the_draws_that_the_first_release_goes_on_to(unfinished, tmp_path):
    found = resume("pmmh", unfinished, tmp_path).posterior["g"]
    with np.load(HERE / "pmmh-resumed-1.npz") as stored:
        np.testing.assert_allclose(found, stored["g"], rtol=1e-9)


def test_a_fit_by_linear_noise_resumes(unfinished, tmp_path):
    resumed = resume("linear-noise", unfinished, tmp_path)
    # The exact posterior, by the forward algorithm over the number left.
    rates, n = np.geomspace(0.04, 0.25, 200), np.arange(101)
    weights = stats.norm.pdf(np.log(rates), -2, 0.5)
    for i, rate in enumerate(rates):
        move = stats.binom.pmf(n, n[:, None], np.exp(-5 * rate))
        weights[i] *= (move[100] * stats.norm.pdf(58, n, 2)) @ move @ stats.norm.pdf(39, n, 2)
    row = resumed.summary().loc["g"]
    error = row["sd"] / np.sqrt(row["ess_bulk"])
    assert abs(row["mean"] - np.average(rates, weights=weights)) < 4 * error
