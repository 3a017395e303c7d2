"""The Laplace approximation, against posteriors that are known by quadrature."""

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxepi as je


def bent(mean, p):
    return dist.Normal(p.a + p.b + p.bend * p.a**2 * mean, p.error)


def fit(bend, error, value=0.0):
    model = je.Model(["X"], {"bend": bend, "error": error}, {"X": 1})
    seen, priors = je.Observed("X", [1], [value], bent), dict.fromkeys("ab", dist.Normal(0, 1))
    return je.fit(model, seen, priors, method=je.Laplace(draws=2000), seed=1)


def test_a_normal_posterior_is_found_and_passes():
    found = fit(0.0, 0.01)
    a, b = (found.draws()[name] for name in "ab")
    assert found.diagnostics.passed and len(set(a)) > 1990
    np.testing.assert_allclose([np.std(a + b), np.std(a)], [0.01, 0.5**0.5], rtol=4 / np.sqrt(2000))


def test_importance_weights_correct_a_skewed_posterior():
    found, grid = fit(0.3, 1.0, -3.0), np.linspace(-8, 8, 4001)
    density = stats.norm.pdf(grid) * stats.norm.pdf(-3, grid + 0.3 * grid**2, 2**0.5)
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    error = sd / np.sqrt(found.settings["notes"]["importance"]["effective_draws"])
    assert abs(found.draws()["a"].mean() - mean) < 3 * error < abs(grid[density.argmax()] - mean)


def test_a_curved_ridge_fails_plainly():
    diagnostics = fit(20.0, 0.01).diagnostics
    assert not diagnostics.passed and "Use NUTS" in str(diagnostics)
