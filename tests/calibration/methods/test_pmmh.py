"""PMMH on the plague in Eyam, whose data leave nearly every particle impossible."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxepi as je
from benchmarks.eyam import MODEL, PRIORS, PUBLISHED, SEEN
from jaxepi._calibration.methods import pmmh, population_monte_carlo
from jaxepi._calibration.methods.method import Options
from jaxepi._calibration.posterior import Posterior
from jaxepi._fitting.convergence import mixing

METHOD = je.PMMH(je.ParticleFilter(je.Gillespie(), 5000), chains=2, warmup=100, draws=600)


def test_the_intervals_agree_with_the_published_ones(monkeypatch):
    # The search for further modes would cost three times the chains, and has tests of its own.
    monkeypatch.setattr(population_monte_carlo, "_CANDIDATES", 0)
    posterior = Posterior.of(MODEL, SEEN, PRIORS, 0, METHOD.filter)
    positions = METHOD.run(posterior, jax.random.key(1), Options()).positions
    draws = jax.vmap(jax.vmap(posterior.priors.constrain))(positions)[0]
    for name, published in PUBLISHED.items():
        logs = np.log(draws[name])
        mixed = mixing(logs)
        assert mixed["r_hat"] < 1.05 and mixed["ess_tail"] > 100
        # The error of a normal's 2.5% quantile, from our effective draws and their 1000.
        spread = logs.std() * np.sqrt(0.025 * 0.975) / stats.norm.pdf(1.96)
        error = spread * np.sqrt(1 / mixed["ess_tail"] + 1 / 1000)
        found = np.quantile(logs, [0.025, 0.975])
        np.testing.assert_allclose(found, np.log(published), atol=3.5 * error)


@pytest.mark.edge("Impossible data")
def test_data_that_no_parameters_can_give_are_named(monkeypatch):
    monkeypatch.setattr(population_monte_carlo, "_ROUNDS", 3)
    with pytest.raises(je.SimulationError, match=r"value 235.* of series 'S' at t = 0\.5"):
        je.fit(MODEL.replace(initial={"I": 0}), SEEN, PRIORS, method=METHOD, progress=False)


def test_a_stopped_run_resumes_to_the_draws_of_an_unbroken_one(tmp_path, monkeypatch):
    model = je.Model(["I"], {"g": 0.1}, {"I": 30}, {"out": je.Flow("I", None, lambda t, x, p: p.g)})
    seen = je.Observed("I", [5], [18], lambda mean, p: dist.Normal(mean, 2.0))
    method = je.PMMH(je.ParticleFilter(je.ChainBinomial(1.0), 20), chains=2, warmup=100, draws=100)
    posterior = Posterior.of(model, seen, {"g": dist.LogNormal(-2, 0.5)}, 0, method.filter)
    propose, calls, stop = pmmh._propose, [], np.inf

    def counted(*given):
        calls.append(None)
        if len(calls) > stop:
            raise KeyboardInterrupt
        return propose(*given)

    def run(folder):
        calls.clear()
        return method.run(posterior, jax.random.key(1), Options(checkpoint=folder))

    monkeypatch.setattr(pmmh, "_propose", counted)
    whole, stop = run(None), 130  # At least one chain is then in its warm-up.
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    stop = np.inf
    resumed = run(tmp_path)
    assert 270 <= len(calls) < 400
    np.testing.assert_equal(vars(resumed), vars(whole))


def test_mistakes_are_refused():
    with pytest.raises(je.InputError, match="needs a particle filter"):
        je.PMMH(je.Gillespie())
    with pytest.raises(je.InputError, match="its own likelihood"):
        je.fit(MODEL, SEEN, PRIORS, method=METHOD, likelihood=je.ODE())
