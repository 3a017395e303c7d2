"""The mean field of a step model against a plain loop."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je


def step(t, x, p, draw):
    cases = draw.binomial(x.S, 1 - (1 - p.risk) ** x.I)
    return {"S": x.S - cases + draw.poisson(2.0), "I": x.latent, "latent": cases, "cases": cases}


MODEL = je.StepModel(
    ["S", "I"],
    {"risk": 0.02},
    {"S": 99, "I": 1},
    step,
    dt=0.5,
    history={"latent": 0.0},
    flows=["cases"],
    impulses=[je.Impulse(2, lambda t, x, p: {"S": -0.5 * x.S})],
)
TIMES = [0, 1.2, 2, 6]


def twin(risk):
    S, I, latent, total, rows = 99.0, 1.0, 0.0, 0.0, [(99.0, 0.0)]
    for done in range(1, 13):
        cases = S * (1 - (1 - risk) ** I)
        S, I, latent, total = S - cases + 2, latent, cases, total + cases
        S *= 0.5 if done == 4 else 1
        rows.append((S, total))
    return np.array(rows)[[0, 2, 4, 12]].T


def test_history_impulses_flows_and_times_between_steps():
    out = je.simulate(MODEL, TIMES, record=["S", "cases"])
    np.testing.assert_allclose([out["S"], np.cumsum(out["cases"])], twin(0.02), rtol=1e-12)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_gradient_matches_finite_differences(derivative):
    found = derivative(lambda risk: je.simulate(MODEL, TIMES, params={"risk": risk})["S"][-1])(0.02)
    expected = (twin(0.02 + 1e-7) - twin(0.02 - 1e-7))[0, -1] / 2e-7
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_step_that_overdraws_is_refused():
    model = je.StepModel(["S"], {}, {"S": 10}, lambda t, x, p, draw: {"S": x.S - 3})
    with pytest.raises(je.SimulationError, match=r"'S'.*t = 4"):
        je.simulate(model, [0, 10])


def test_a_likelihoods_gradient_holds_across_an_interval_far_longer_than_the_others():
    model = je.StepModel(["X"], {"r": 1.01}, {"X": 1.0}, lambda t, x, p, draw: {"X": p.r * x.X})
    times = np.array([1, 2, 3, 11, 12, 21, 22, 122, 123])
    seen = je.Observed("X", times, np.zeros(9), lambda mean, p: dist.Normal(mean, 1))
    slope = jax.grad(lambda r: je.log_likelihood(model, seen, {"r": r}))(1.01)
    assert slope == pytest.approx(-(times * 1.01 ** (2 * times - 1)).sum(), rel=1e-12)
