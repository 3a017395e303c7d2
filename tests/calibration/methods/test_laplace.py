"""The Laplace approximation against conjugate posteriors."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxepi as je

STILL = je.Model(["X"], {}, {"X": 1})


def counted(mean, p):
    return dist.Poisson(p.rate * mean)


def test_importance_weights_correct_a_skewed_posterior():
    seen = je.Observed("X", [1, 2], [1, 2], counted)
    fit = je.fit(STILL, seen, {"rate": dist.Gamma(2, 1)}, method=je.Laplace(draws=4000), seed=1)
    rates, exact = fit.draws()["rate"], stats.gamma(5, scale=1 / 3)
    worth = fit.settings["notes"]["importance"]["effective_draws"]
    # The normal's own mean is 1.84, where the exact one is 1.67.
    assert rates.mean() == pytest.approx(exact.mean(), abs=4 * exact.std() / np.sqrt(worth))
    assert stats.kstest(rates, exact.cdf).statistic < 2 / np.sqrt(worth)


def test_a_normal_posterior_passes_and_a_curved_one_fails():
    def function(mean, p):
        return dist.Normal(p.a + p.b + p.bend * p.a**2 * mean, 0.01)

    seen, priors = je.Observed("X", [1], [0.0], function), dict.fromkeys("ab", dist.Normal(0, 1))
    straight, curved = (
        je.fit(STILL.replace(parameters={"bend": bend}), seen, priors, method=je.Laplace())
        for bend in (0.0, 20.0)
    )
    draws = straight.draws()
    assert straight.diagnostics.passed and len(set(draws["a"])) > 990
    found = [np.std(draws["a"] + draws["b"]), np.std(draws["a"])]
    np.testing.assert_allclose(found, [0.01, np.sqrt(0.5)], rtol=4 / np.sqrt(1000))
    assert not curved.diagnostics.passed and "Use NUTS" in str(curved.diagnostics)
