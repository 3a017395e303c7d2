"""The analyses of models with own axes, stages, ageing and switches, against NumPy."""

import numpy as np
import pytest
from scipy import linalg

import jaxepi as je
from tests.analysis.examples import CONTACTS, WIDTHS, two_strains

MODEL = two_strains({"S": [2e5, 3e5, 4e5], "I": [[50, 50], [0, 0], [0, 0]], "R": [0, 0, 99_900]})
N = np.array([2.5e5, 2.5e5, 5e5])
AGEING = np.diag(1 / WIDTHS[:-1], -1) - np.diag(1 / WIDTHS)


def test_next_generation_has_an_entry_for_each_age_and_strain():
    found = je.next_generation(MODEL)
    stage = 2 / 3 * np.linalg.inv(2 / 3 * np.eye(3) - AGEING)
    infectious = np.linalg.inv(0.2 * np.eye(3) - AGEING) @ stage @ stage
    matrix = np.kron(N[:, None] * CONTACTS / N @ infectious, np.diag([0.4, 0.5]))
    np.testing.assert_allclose(found.matrix, matrix, atol=1e-12)
    assert found.r0 == pytest.approx(2.49914096, abs=1e-8)
    assert found.names[1] == "E[age=0-19, strain=B]" and len(found.names) == 6
    np.testing.assert_allclose(found.state["S"], N)
    assert found.state["E"].shape == found.shares["E"].shape == (3, 2)
    np.testing.assert_allclose(found.shares["I"].sum(0), [0, 1], atol=1e-9)
    alone = je.next_generation(MODEL, {"beta": [0.4, 0]})
    assert alone.r0 == pytest.approx(1.99931277, abs=1e-8)


def test_the_equilibrium_shows_totals_and_the_other_strain_can_invade_it():
    found = je.equilibrium(MODEL, {"beta": [0.4, 0]})
    np.testing.assert_allclose(
        found.state["E"][:, 0], [1144.91689, 1009.17615, 1696.6171], rtol=1e-8
    )
    assert found.stable and len(found.eigenvalues) == 23
    path = je.simulate(MODEL, [0], initial=found.state)
    assert je.effective_r(path)[0] == pytest.approx(1.25)


# S has an axis that the infected lack, and the infected have one that S lacks.
OPEN = je.Model(
    {"S": ["risk"], "I": ["form"], "D": []},
    {"beta": je.By("risk", [1e-4, 4e-4]), "gamma": je.By("form", [0.5, 0.25]), "lockdown": 0},
    {"S": [300, 100], "I": [4, 4]},
    {
        "birth": je.Inflow("S", 100, into={"risk": [0.75, 0.25]}),
        "death": je.Flow("S", None, 0.01),
        "infection": je.Transmission(
            "S",
            "I",
            lambda t, x, p: p.beta * (1 - p.lockdown / 2),
            infectious=["I"],
            per="count",
            into={"form": [0.6, 0.4]},
        ),
        "removal": je.Flow("I", "D", "gamma", stages=2),
    },
    axes={"risk": ["low", "high"], "form": ["mild", "severe"]},
    infected=["I"],
)
DURATION = 0.6 / 0.5 + 0.4 / 0.25


def test_the_infected_rejoin_an_axis_that_they_lack_in_proportion():
    assert je.r0(OPEN, state={}) == pytest.approx((306 * 1e-4 + 102 * 4e-4) * DURATION)


def test_the_stationary_distribution_is_that_of_the_totals():
    found = je.stationary(OPEN)
    S, I, beta = np.asarray(found.mean["S"]), np.asarray(found.mean["I"]), np.array([1e-4, 4e-4])
    assert beta @ S * DURATION == pytest.approx(1)
    # Each event's jump, rate and gradient of rate, over S by risk and I by form and stage.
    x, unit, events = np.r_[S, np.repeat(I / 2, 2)], np.eye(6), []
    for i in range(2):
        events += [(unit[i], (75, 25)[i], 0 * x), (-unit[i], 0.01 * S[i], 0.01 * unit[i])]
        for j, share in ((2, 0.6), (4, 0.4)):
            slope = share * beta[i] * (I.sum() * unit[i] + S[i] * unit[2:].sum(0))
            events.append((unit[j] - unit[i], share * beta[i] * S[i] * I.sum(), slope))
    for j, rate in ((2, 1.0), (4, 0.5)):
        events.append((unit[j + 1] - unit[j], rate * x[j], rate * unit[j]))
        events.append((-unit[j + 1], rate * x[j + 1], rate * unit[j + 1]))
    np.testing.assert_allclose(sum(jump * rate for jump, rate, _ in events), 0, atol=1e-9)
    drift = sum(np.outer(jump, slope) for jump, _, slope in events)
    noise = sum(rate * np.outer(jump, jump) for jump, rate, _ in events)
    totals = linalg.block_diag(np.eye(2), np.kron(np.eye(2), [1, 1]))
    expected = totals @ linalg.solve_continuous_lyapunov(drift, -noise) @ totals.T
    np.testing.assert_allclose(found.covariance[:4, :4], expected, rtol=1e-9)
    np.testing.assert_allclose(found.sd["I"], np.diag(expected)[2:] ** 0.5, rtol=1e-9)
    assert found.names[2:] == ["I[form=mild]", "I[form=severe]", "D"] and np.isinf(found.sd["D"])


def test_a_certificate_has_the_threshold_of_r0_and_bounds_the_totals():
    scale, times = 1 / ((7500 * 1e-4 + 2500 * 4e-4) * DURATION), np.arange(0, 500, 50.0)
    below, above = ({"beta": np.array([1e-4, 4e-4]) * scale * each} for each in (0.99, 1.01))
    proof = je.extinction_certificate(OPEN, below)
    assert proof.holds and not je.extinction_certificate(OPEN, above).holds
    np.testing.assert_allclose(proof.quantities["u*"], [7500, 2500])
    out = je.simulate(OPEN, times, params=below)
    assert all((out[name] <= proof.bounds(times)[name] + 1e-6).all() for name in "SI")


def test_sensitivities_are_labelled_by_own_axes():
    found = je.sensitivities(OPEN, [0, 2], params={"beta": [0, 0]}, wrt=["gamma", "I"], record="I")
    erlang = [np.exp(-2 * rate) * (1 + 2 * rate) for rate in (1.0, 0.5)]
    np.testing.assert_allclose(found["I"]["I"][-1], np.diag(erlang), atol=1e-6)
    rows = je.elasticities(
        lambda m: m.initial["I"][1] * m.at(0).beta[0, 0], OPEN, wrt=["beta", "I"]
    ).rows()
    assert {row["parameter"] for row in rows if row["elasticity"]} == {"beta[low]", "I[severe]"}


def test_a_switch_is_off_in_r0_followed_by_rt_and_refused_in_the_long_run():
    model = OPEN.replace(parameters={"lockdown": je.Switch(lambda t, x, p: t - 1.5)})
    assert je.r0(model, state={}) == je.r0(OPEN, state={})
    path = je.simulate(model, [0, 1, 2])
    expected = path["S"] @ np.array([1e-4, 4e-4]) * DURATION * np.array([1, 1, 0.5])
    np.testing.assert_allclose(je.effective_r(path), expected)
    for analysis in (je.equilibrium, je.stationary, je.extinction_certificate):
        with pytest.raises(je.InputError, match="Switch 'lockdown'"):
            analysis(model)
