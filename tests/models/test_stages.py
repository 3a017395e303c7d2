"""The staged HIV model against its equations written out."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

F, P = np.array([0.607, 0.393, 0, 0]), np.array([0.137, 0.213, 0.220, 0])
D, W = np.array([0.004, 0.010, 0.040, 0.414]), np.array([1, 2, 10, 100])
YEARS = np.arange(31)
R, M = 0.1 + 0.3 * 0.85**YEARS, 1 + 0.02 * YEARS
COVERAGE = [0, 8, 20, 23, 27], [0.05, 0.05, 0.9, 0.9, 0.3]  # It falls, so some people stop.
PARAMS = {
    "transmission_rate": je.Piecewise(YEARS, R),
    "exit_factor": je.Piecewise(YEARS, M),
    "coverage": je.Interpolated(*COVERAGE),
    "population": je.Interpolated([0, 30], [2e6, 5e6]),
    "pace": 1.1,
    "start_prevalence": 0.03,
    "start_tilt": -0.5,
}


def equations(t, y, year):
    S, I, T = y[0], y[1:5], y[5]
    H, c = I.sum() + T, np.interp([t, year, year + 1], *COVERAGE)
    force = R[year] * (I.sum() + 0.2 * T) / (S + H)
    G = 4 * (c[0] * H - T) + (c[2] - c[1]) * H
    u = max(G, 0) * W / (W @ I)
    starts, stops, leaving = u / (1 + u / 6) * I, max(-G, 0), M[year] * 0.012 + 0.004
    moving = 1.1 * P * I
    dI = F * force * S + np.r_[0, moving[:3]] - moving - (1.1 * D + leaving) * I - starts
    return [
        0.045 * (S + H) - (force + 0.012 + 0.004) * S,
        *(dI + np.r_[0, 0, stops, 0]),
        starts.sum() - stops - (0.005 + leaving) * T,
    ]


def twin():
    stages = np.array([0.4, 0.35, 0.18, 0.07]) * np.exp(-0.5 * np.arange(4))
    states = [2e6 * np.r_[0.97, 0.03 * 0.95 * stages / stages.sum(), 0.03 * 0.05]]
    for year in YEARS[:-1]:
        found = solve_ivp(equations, [year, year + 1], states[-1], args=(year,), rtol=1e-10)
        states.append(found.y[:, -1])
    return np.array(states)


def test_the_states_and_outputs_follow_the_equations():
    out, y = je.simulate(je.models.hiv_stages(), YEARS, params=PARAMS), twin()
    np.testing.assert_allclose(np.c_[out["S"], out["I"], out["T"]], y, rtol=1e-4)
    S, I, T, N = y[:, 0], y[:, 1:5], y[:, 5], y.sum(1)
    force, scale = R * (I.sum(1) + 0.2 * T) / N, (2e6 + 1e5 * YEARS) / N
    expected = {
        "prevalence": 1 - S / N,
        "incidence": force,
        "on_treatment": T / (N - S),
        "new_infections": scale * force * S,
        "hiv_deaths": scale * (1.1 * I @ D + 0.005 * T),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(out[name], values, rtol=1e-4, err_msg=name)
    assert np.abs(out["on_treatment"] - np.interp(YEARS, *COVERAGE)).max() < 0.03

    percent = je.Interpolated(COVERAGE[0], [0, 5, 90, 90, 30])
    with pytest.raises(je.InputError, match="coverage must be from 0 to 1, not 5"):
        je.simulate(je.models.hiv_stages(), YEARS, params=PARAMS | {"coverage": percent})


def test_the_slope_of_coverage_is_that_of_a_scenario_once_it_begins():
    from jaxepi._declaration.names import slope
    from jaxepi._declaration.scenarios import changed

    model = je.models.hiv_stages().bind({"coverage": je.Interpolated([0, 10], [0, 0.5])})
    halved = changed(model, {"coverage": lambda p: p.coverage / 2}, since=4)
    found = [slope(halved.at(t), "coverage") for t in (2.0, 6.0, 12.0)]
    np.testing.assert_allclose(found, [0.05, 0.025, 0])
