"""Posteriors with two modes of known mass, and the checks that must raise no false alarm."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxepi as je
from jaxepi._calibration.methods.mode_mixture import StudentT, widen
from jaxepi._calibration.posterior import Posterior, generator, prior_positions
from jaxepi._execution.devices import on_this_device
from jaxepi._fitting.convergence import mixing
from jaxepi._fitting.diagnostics import diagnose

STILL = je.Model(["X"], {}, {"X": 1}, {"out": je.Flow("X", None, 0.0)})
SEEN = je.Observed("X", [1], [2.5], lambda mean, p: dist.Normal(mean + p.bias.mean(), 1.5))
CENTRES, SDS = np.array([0.0, 2.0]), np.array([0.02, 0.2])


def two_modes(broad, method):
    """A fit whose prior gives a low, broad mode this weight, and that mode's posterior mass."""
    weights = np.array([1 - broad, broad])
    parts = dist.Normal(CENTRES[:, None] * np.ones(3), SDS[:, None]).to_event(1)
    prior = dist.MixtureSameFamily(dist.Categorical(jnp.array(weights)), parts)
    masses = weights * stats.norm.pdf(1.5, CENTRES, np.sqrt(1.5**2 + SDS**2 / 3))
    fit = je.fit(STILL, SEEN, {"bias": prior}, method=method, progress=False)
    return fit, masses[1] / masses.sum()


@pytest.mark.parametrize("method", [je.NUTS(warmup=100, draws=200), je.SVI(steps=50), je.MAP()])
def test_a_low_broad_mode_is_named_with_its_mass(method):
    fit, mass = two_modes(0.7, method)
    heaviest = fit.settings["notes"]["modes"][0]
    assert heaviest["mass"] == pytest.approx(mass, abs=0.02)
    np.testing.assert_allclose([*heaviest["at"].values()], 2, atol=0.1)
    assert not fit.diagnostics.passed and "Fit each in turn" in str(fit.diagnostics)
    # The highest mode is the narrow one, but most of the mass is where the draws should be.
    in_broad = (fit.draws()["bias"][:, 0] > 1).mean()
    assert in_broad == {je.NUTS: 0.75, je.SVI: 1, je.MAP: 0}[type(method)]


def test_a_mode_with_next_to_no_mass_raises_no_alarm():
    fit, mass = two_modes(0.995, je.NUTS(warmup=100, draws=500))
    assert mass > 0.99 and fit.diagnostics.passed


def test_a_curved_ridge_is_one_mode():
    seen = je.Observed("X", [1], [1.0], lambda mean, p: dist.Normal(mean * p.a * p.b, 0.01))
    priors = dict.fromkeys("ab", dist.Uniform(0, 5))
    assert je.fit(STILL, seen, priors, method=je.MAP()).diagnostics.passed


@pytest.mark.parametrize("broad", [0.05, 0.7])
def test_pmmh_draws_from_a_narrow_and_a_broad_mode_in_proportion(broad):
    method = je.PMMH(je.ParticleFilter(je.ChainBinomial(1.0), 2), chains=2, warmup=100, draws=800)
    fit, mass = two_modes(broad, method)
    in_broad = fit.posterior["bias"].values[..., 0] > 1
    assert abs(in_broad.mean() - mass) < 4 * mixing(in_broad.astype(float))["mcse_mean"] < 0.15
    assert not fit.settings["notes"]["rival_peaks"]


def test_a_t_distribution_is_widened_to_its_mode_and_never_narrowed():
    sds = np.array([0.5, 30, 1e-4])
    wide = widen(StudentT(np.zeros(3), 0.01 * np.eye(3)), lambda x: -((x / sds) ** 2).sum(1) / 2)
    np.testing.assert_allclose(np.linalg.norm(wide.factor, axis=1), np.maximum(sds, 0.01), 0.05)


def test_pmmh_finds_that_a_survey_came_before_or_after_the_peak():
    sir = je.models.sir().replace(initial={"S": 998_000, "I": 2000})
    seen = je.Observed("I", [12], [20_000], lambda mean, p: dist.LogNormal(jnp.log(mean), 0.03))
    method = je.PMMH(je.ParticleFilter(je.Diffusion(0.1), 5), chains=2, warmup=100, draws=1000)
    fit = je.fit(sir, seen, {"beta": dist.LogNormal(0.15, 0.7)}, method=method, progress=False)
    before = (fit.posterior["beta"].values < 1.1).astype(float)
    # By quadrature over SciPy's solutions of the ODE, which so large an outbreak follows.
    assert abs(before.mean() - 0.317) < 4 * mixing(before)["mcse_mean"] < 0.15
    assert fit.diagnostics.passed


@pytest.mark.parametrize("r_hat", [1.0, 2.0])
def test_cut_trajectories_are_harmless_only_if_the_chains_mixed(r_hat):
    summary = pd.DataFrame({"r_hat": [r_hat], "ess_bulk": [1000]})
    depths = xr.Dataset({"tree_depth": ("draw", np.full(10, 3))})
    finding = diagnose(summary, depths, {"max_depth": 3}).findings[-1]
    assert "max_depth" in finding.text and finding.passed == (r_hat == 1)


@pytest.mark.parametrize(("scale", "passes"), [(0, True), (1e-4, True), (1, False)])
def test_a_heavy_tail_of_weights_matters_only_if_they_differ(scale, passes):
    weights = 1 + scale * stats.pareto(1).ppf((np.arange(2000) + 0.5) / 2000)
    ratios = xr.Dataset({"log_ratio": ("draw", np.log(weights))})
    assert diagnose(pd.DataFrame(), ratios, {}).passed == passes


def test_the_device_reaches_other_threads():
    last = jax.devices()[-1]
    with jax.default_device(last), ThreadPoolExecutor(1) as pool:
        seen = pool.submit(on_this_device(lambda: jax.config.jax_default_device)).result()
    assert seen == last


def test_derived_streams_differ():
    key = jax.random.key(0)
    paths = [(), (0,), (1,), (1, 0), (1, 0, 0), (2,)]
    assert len({generator(key, *path).random() for path in paths}) == len(paths)
    posterior = Posterior.of(STILL, SEEN, {"bias": dist.Normal(0, 1)}, 0, None)
    numbered = jax.vmap(lambda i: posterior.priors.sample(jax.random.fold_in(key, i)))
    assert not np.isin(prior_positions(posterior, key)[0], numbered(np.arange(1000))).any()
