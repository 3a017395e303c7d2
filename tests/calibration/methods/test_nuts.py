"""NUTS where a fixed metric and step size fail: on a curved ridge, and in a funnel."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._calibration.methods import metric
from jaxepi._calibration.methods.method import Options
from jaxepi._calibration.posterior import Posterior
from jaxepi._fitting.convergence import mixing

STILL = je.StepModel(["X"], {}, {"X": 1}, lambda t, x, p, draw: {"X": x.X})
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


def given_x(mean, p):
    return dist.Normal(mean * (p.y - p.shape[0] * p.x**2), p.shape[1] * jnp.exp(p.shape[2] * p.x))


@pytest.mark.optimised
@pytest.mark.parametrize("shape", [(1, 0.05, 0), (0, 1, 1.2)], ids=["ridge", "funnel"])
def test_the_draws_are_exact(shape):
    """x is a unit normal, and y given x is normal about a parabola, or with an sd that grows."""
    model = STILL.replace(parameters={"shape": shape})
    seen = je.Observed("X", [1], [0.0], given_x)
    posterior = Posterior.of(model, seen, {"x": dist.Normal(0, 1), "y": FLAT}, 0, None)
    draws = je.NUTS(draws=3000).run(posterior, jax.random.key(0), Options())
    x, y = np.moveaxis(draws.positions, -1, 0)
    for normal in (x, (y - shape[0] * x**2) / (shape[1] * np.exp(shape[2] * x))):
        for level in (0.01, 0.2, 0.5, 0.8, 0.99):
            below = (normal < stats.norm.ppf(level)).astype(float)
            assert abs(below.mean() - level) < 4 * mixing(below)["mcse_mean"] < 0.05
    assert draws.stats["diverging"].mean() < 0.005
    assert (draws.stats["n_steps"] >= 2 ** draws.stats["tree_depth"]).any() or shape[0]


def test_coordinates_bend_for_a_ridge_alone_and_keep_volumes():
    x, noise = np.random.default_rng(0).standard_normal((2, 300))
    assert metric.quadratic(np.eye(2), np.c_[x, noise], np.c_[x, noise]) is None
    positions, gradients = np.c_[x, x**2 + noise / 20], np.c_[x - 40 * x * noise, 20 * noise]
    factor, curvature, _ = metric.quadratic(np.eye(2), positions, gradients)
    assert np.abs(curvature).max() > 0.1
    for move in ([3, 0], [-2, 5]):
        assert np.linalg.det(factor + 2 * curvature @ move) == pytest.approx(np.linalg.det(factor))
