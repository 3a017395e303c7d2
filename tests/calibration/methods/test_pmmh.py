"""PMMH on the plague in Eyam, whose data leave nearly every particle impossible."""

import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from benchmarks.eyam import MODEL, PRIORS, PUBLISHED, SEEN

METHOD = je.PMMH(je.ParticleFilter(je.Gillespie(), 5000), chains=2, warmup=100, draws=600)


def fit(infected):
    model = MODEL.replace(initial={"I": infected})
    return je.fit(model, SEEN, PRIORS, method=METHOD, seed=1, progress=False)


def test_the_intervals_agree_with_the_published_ones():
    result = fit(7)
    summary = result.summary()
    assert (summary["r_hat"] < 1.05).all() and (summary["ess_tail"] > 100).all()
    for name, published in PUBLISHED.items():
        logs = np.log(result.posterior[name].values)
        # The error of a normal's 2.5% quantile, from our effective draws and their 1000.
        spread = logs.std() * np.sqrt(0.025 * 0.975) / stats.norm.pdf(1.96)
        error = spread * np.sqrt(1 / summary["ess_tail"][name] + 1 / 1000)
        found = np.quantile(logs, [0.025, 0.975])
        np.testing.assert_allclose(found, np.log(published), atol=3.5 * error)


@pytest.mark.edge("Impossible data")
def test_data_that_no_parameters_can_give_are_named():
    with pytest.raises(je.SimulationError, match=r"value 235.* of series 'S' at t = 0\.5"):
        fit(0)


def test_mistakes_are_refused():
    with pytest.raises(je.InputError, match="needs a particle filter"):
        je.PMMH(je.Gillespie())
    with pytest.raises(je.InputError, match="its own likelihood"):
        je.fit(MODEL, SEEN, PRIORS, method=METHOD, likelihood=je.ODE())
