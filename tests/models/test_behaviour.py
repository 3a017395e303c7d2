"""The HIV behaviour model against its equations written out."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

START = np.array([31_842_922, 0, 350_000, 0, 519_879, 0, 650_000, 0, 0.0])


def equations(t, y, partial):
    S, Sb, I1, I1b, I2, I2b, I3, I3b, A = y
    mu, on, off = 0.0155, 0.3, 0.1 * partial
    changed = partial * (0.12 * I3b + 0.2 * I2b + 0.16 * I1b)
    new = 2 * S * (I3 + 0.2 * I2 + 0.15 * I1 + changed) / y.sum()
    return [
        1_039_749 - new - (on + mu) * S + off * Sb,
        on * S - (off + mu) * Sb,
        0.34 * new - (on + 0.045 + mu) * I1 + off * I1b,
        on * I1 - (off + mu) * I1b,
        0.01 * new - (on + mu) * I2 + off * I2b,
        on * I2 - (off + mu) * I2b,
        0.65 * new - (on + 0.084 + mu) * I3 + off * I3b,
        on * I3 - (off + mu) * I3b,
        0.045 * I1 + 0.084 * I3 - (0.234 + mu) * A,
    ]


def states(model, end, **overrides):
    out = je.simulate(model, [0, end], **overrides)
    return np.array([out[name][-1] for name in model.compartments])


def test_the_state_after_ten_years():
    expected = [4399860.8, 14843975.9, 2119015.2, 3425491.3, 187901.5, 433917.5, 3572075.1]
    expected += [5973688.9, 1414598.6]
    np.testing.assert_allclose(states(je.models.hiv_behaviour(), 10), expected, rtol=1e-6)


@pytest.mark.parametrize("abstinence", ["partial", "total"])
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_accuracy_with_tens_and_with_tens_of_millions(abstinence, scale):
    model, settings = je.models.hiv_behaviour(abstinence), {"rtol": 1e-12, "atol": 1e-12}
    solved = solve_ivp(
        equations, (0, 60), START, "DOP853", args=[abstinence == "partial"], **settings
    )
    initial = dict(zip(model.compartments, scale * START, strict=True))
    found = states(model, 60, params={"B": scale * 1_039_749}, initial=initial)
    np.testing.assert_allclose(found, scale * solved.y[:, -1], rtol=1e-5)
