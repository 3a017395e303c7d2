"""Reproduction numbers against closed forms and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxepi as je
from jaxepi._analysis.spectrum import leading
from tests.analysis.examples import FIXED_PERIOD, PATCHES, SIZES, VACCINE, slope


def corrected_formula(p):
    """(5.1) of Musa, Willie and Parumasur, with its two misprints put right."""
    g = [0, *(p[f"gamma{i}"] for i in range(1, 9))]
    K = [each + p.mu for each in g]
    K[3], K[7] = K[3] + p.rho1, K[7] + p.rho2
    slow = p.alpha1 * (p.sigma4 * K[4] + p.sigma5 * g[3]) / (K[3] * K[4] - g[3] * g[4])
    resistant = p.alpha2 * (p.sigma2 * K[6] + p.sigma3 * g[5]) / (K[5] * K[6] - g[5] * g[6])
    fast = p.alpha3 * (K[8] + p.sigma1 * g[7]) / (K[7] * K[8] - g[7] * g[8])
    return p.beta * K[2] / (K[2] + g[1]) * (slow + resistant + fast)


def test_the_behaviour_model(compilations):
    model, rng = je.models.hiv_behaviour(), np.random.default_rng(1)
    assert je.r0(model) == pytest.approx(4.524358997, abs=5e-10)
    compiled = len(compilations)
    assert je.r0(je.models.hiv_behaviour("total")) == pytest.approx(0.174390290, abs=5e-10)
    unchanged = {f"gamma{i}": 0 for i in range(1, 9)}
    assert je.r0(model, unchanged) == pytest.approx(15.009341563, abs=5e-10)
    assert len(compilations) == compiled
    for _ in range(20):
        other = model.bind({n: v * rng.lognormal() for n, v in model.parameters.items()})
        assert je.r0(other) == pytest.approx(float(corrected_formula(other.at(0.0))), rel=1e-11)


@pytest.mark.edge("No unique disease-free state")
def test_a_closed_population():
    params = {"beta": 0.3 * np.eye(3), "gamma": np.full(3, 0.1)}
    found = je.next_generation(PATCHES, params)
    assert found.r0 == pytest.approx(3, rel=1e-13)
    assert found.growth_rate == pytest.approx(0.2, rel=1e-13)
    np.testing.assert_allclose(found.state["S"], SIZES, rtol=1e-13)
    assert je.r0(PATCHES, params) == found.r0


@pytest.mark.edge("Repeated eigenvalues")
def test_repeated_eigenvalues():
    def number(beta, coupling):
        return je.r0(PATCHES, {"beta": jnp.diag(beta) + coupling * np.eye(3, k=-1)})

    betas = jnp.array([[0.4, 0.1, 0.1], [0.4, 0.4, 0.1], [0.4, 0.4, 0.4]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(number)))(betas, jnp.array([0, 0, 0.1]))
    np.testing.assert_allclose(values, 4, rtol=1e-12)
    np.testing.assert_allclose(slopes, [[10, 0, 0], [5, 5, 0], [10 / 3] * 3], atol=1e-9)


def test_second_derivatives_of_the_leading_eigenvalue():
    def root(a):
        return leading(jnp.array([[0, a], [2.0, 0]]))

    assert jax.jit(jax.hessian(root))(3.0) == pytest.approx(-(6**-1.5), rel=1e-6)


def test_random_systems_against_their_matrices():
    rng, sides = np.random.default_rng(2), set()
    for _ in range(40):
        beta, travel = rng.exponential(0.2, (2, 3, 3)) * (rng.random((2, 3, 3)) < 0.6)
        beta, births, gamma = (
            beta + 0.01 * np.eye(3),
            rng.uniform(1, 1e5, 3),
            rng.uniform(0.1, 1, 3),
        )
        params = {"beta": beta, "travel": travel, "gamma": gamma, "births": births, "mu": 0.01}
        F = beta * births[:, None] / births
        V = np.diag(gamma + 0.01 + travel.sum(1)) - travel.T
        values, vectors = np.linalg.eig(F @ np.linalg.inv(V))
        caused = F.sum(0) * np.linalg.solve(V, vectors[:, values.real.argmax()].real)

        found = je.next_generation(PATCHES, params)
        np.testing.assert_allclose(found.matrix, F @ np.linalg.inv(V), rtol=1e-9, atol=1e-11)
        assert found.r0 == pytest.approx(values.real.max(), rel=1e-10)
        assert found.growth_rate == pytest.approx(np.linalg.eigvals(F - V).real.max(), rel=1e-9)
        np.testing.assert_allclose(found.shares["I"], caused / caused.sum(), atol=1e-8)
        np.testing.assert_allclose(found.state["S"], births / 0.01, rtol=1e-11)
        assert np.isinf(found.state["D"]).all()
        assert je.equilibrium(PATCHES, params, "disease_free").stable == (found.r0 < 1)
        sides.add(bool(found.r0 < 1))
    assert sides == {True, False}
    assert found.names == ("I[patch=0]", "I[patch=1]", "I[patch=2]")


def test_the_gradient_passes_through_the_disease_free_state():
    def number(uptake):
        return je.r0(VACCINE, {"uptake": uptake})

    assert number(0.1) == pytest.approx(2 * (0.01 + 0.2 * 0.1) / 0.11, rel=1e-12)
    assert jax.grad(number)(0.1) == pytest.approx(slope(number, 0.1), rel=1e-7)


def test_births_that_match_deaths_keep_the_population():
    found = je.next_generation(PATCHES, {"fertility": 0.02, "mu": 0.02})
    assert found.r0 == pytest.approx(0.4 / 0.12, rel=1e-12)
    np.testing.assert_allclose(found.state["S"], SIZES, rtol=1e-12)


def test_importation_is_left_out_and_no_recovery_is_infinite():
    assert je.r0(PATCHES, {"imports": 0.01}) == pytest.approx(4, rel=1e-12)
    assert je.r0(PATCHES, {"gamma": np.array([0.1, 0, 0.1])}) == np.inf
    silent = {"gamma": np.array([0.1, 0, 0.1]), "beta": np.diag([0.4, 0, 0.1])}
    assert je.r0(PATCHES, silent) == pytest.approx(4, rel=1e-12)


def test_a_population_and_a_time_of_ones_choice():
    model = VACCINE.bind({"beta": je.Piecewise([0, 10], [2.0, 3.0])})
    for time, beta in ((0, 2), (12, 3)):
        found = je.r0(model, time=time, state={"S": 500, "V": 500, "I": 0})
        assert found == pytest.approx(beta * (0.5 + 0.2 * 0.5), rel=1e-12)


@pytest.mark.parametrize(
    ("experiment", "expected", "radius"), [(1, 0.190625, 0.99982199), (2, 1.906246, 1.00019997)]
)
def test_the_risk_group_model(experiment, expected, radius):
    found = je.next_generation(je.models.hiv_risk_groups(experiment))
    assert found.r0 == pytest.approx(expected, abs=5e-7)
    assert np.exp(found.growth_rate) == pytest.approx(radius, abs=5e-9)
    np.testing.assert_allclose(
        found.state["S"], [295130.55, 443942.06, 59202.30, 25357.91], atol=0.005, rtol=0
    )


def test_tuberculosis_with_its_childhood():
    model = je.models.tb_immigration()
    p = {name: np.asarray(value) for name, value in model.parameters.items()}
    moves = np.zeros((5, 5))  # to the row from the column, over L, D, B, D0, B0
    order = model.infected
    for i, j in np.ndindex(5, 5):
        moves[j, i] = p.get(f"p_{order[i]}_{order[j]}", 0)
    moves[1, 0] = p["theta_L"]
    alive = np.array([p[f"rho_{name}"] for name in order])
    T = (moves + np.diag(1 - moves.sum(0))) * alive
    places = p["r_B"] * alive * [0, 0, 1, 0, p["gamma_B0"]]
    grown = p["sigma"] * p["phi_N"]
    adults = -np.log1p(-p["lambda_S"] * p["delta_S"]) * grown * p["rho_S"] / (1 - p["rho_S"])
    children = -grown * np.log1p(-p["lambda_j"] * p["delta_j"]) @ [3000, 2841]
    new = np.array([adults * (1 - p["p_S_D"]) + children, adults * p["p_S_D"], 0, 0, 0])
    assert je.r0(model) == pytest.approx(places @ np.linalg.solve(np.eye(5) - T, new), rel=1e-8)


@pytest.mark.parametrize("beta", [0.5, 0.1])
def test_an_infectious_period_kept_in_history(beta):
    found = je.next_generation(FIXED_PERIOD, {"beta": beta})
    assert found.r0 == pytest.approx(5 * beta, rel=1e-7)
    rate = brentq(lambda r: beta * np.exp(-r * 0.5 * np.arange(1, 6)).sum() - 1, -2, 2)
    assert found.growth_rate == pytest.approx(rate, rel=1e-7)
    assert found.state["S"] == pytest.approx(1000)


def test_effective_r_along_an_epidemic():
    model = je.models.seir()
    beta = je.Piecewise([0, 10], [1.7, 0.8])
    out = je.simulate(model, range(30), params={"beta": beta}, initial={"E": 50, "I": 0})
    expected = np.where(np.arange(30) < 10, 1.7, 0.8) / 0.5 * out["S"] / 812
    np.testing.assert_allclose(je.effective_r(out), expected, rtol=1e-8)


def test_effective_r_of_sampled_steps():
    def step(t, x, p, draw):
        cases = draw.binomial(x.S, 1 - 0.98**x.I)
        return {"S": x.S - cases, "I": cases, "cases": cases}

    model = je.StepModel(
        ["S", "I"], {}, {"S": 97, "I": 3}, step, infections={"cases": "I"}, infected=["I"]
    )
    out = je.simulate(model, range(3), je.ChainBinomial(), runs=4, seed=1)
    S, I = np.asarray(out["S"]), np.maximum(out["I"], 1e-7)
    np.testing.assert_allclose(je.effective_r(out), S * (1 - 0.98**I) / I, rtol=1e-6)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"mu": 0.01}, "dies out.*state="),
        ({"births": 5.0}, "does not settle"),
        ({"mu": 0.01, "fertility": 0.02}, "grows without bound|does not settle"),
        ({"relapse": 0.1}, "'R' infect others or fall ill again"),
        ({"gamma": np.full(3, -0.1)}, "'recovery' has a rate of -0.1"),
        ({"beta": np.full((3, 3), np.nan)}, "'infection' has a rate of nan"),
        ({"beta": -np.eye(3)}, "rate of transmission is negative"),
    ],
)
def test_no_number_is_given_where_there_is_none(params, message):
    with pytest.raises(je.SimulationError, match=message):
        je.r0(PATCHES, params)
    assert np.isnan(je.r0(PATCHES, params, throw=False))


def test_mistakes():
    infection = {"infection": je.Infection("S", "I", lambda t, x, p: x.I)}
    for call, message in (
        (lambda: je.r0(je.Model(["S", "I"], flows=infection)), r"infected=\['I'"),
        (lambda: je.r0(je.Model(["S", "I"], infected=["I"])), "marks no flow"),
        (lambda: je.r0(VACCINE, {"bta": 1}), "Did you mean 'beta'"),
        (lambda: je.r0(VACCINE, time=[1, 2]), "one finite number"),
        (lambda: je.r0(je.models.sir), r"Call it: sir\(\)"),
        (lambda: je.effective_r(VACCINE), "takes a simulation's result"),
    ):
        with pytest.raises(je.InputError, match=message):
            call()


def test_rates_with_corners_where_nobody_is_infected():
    def force(t, x, p):
        everyone = x.S + x.I
        share = jnp.where(everyone > 0, jnp.maximum(x.I, 0) ** p.power / everyone, 0)
        return p.beta * share.sum()

    def treated(t, x, p):
        guarded = jnp.where(x.I > 0, jnp.minimum(x.I, p.beds) / x.I, 0)
        return 0.1 + 0.1 * jnp.minimum(1, 50 / x.I) + 0.05 * guarded

    model = je.Model(
        ["S", "I"],
        {"beta": 0.5, "power": 1.0, "beds": 30.0},
        {"S": [990, 0], "I": [10, 0]},
        {"infection": je.Infection("S", "I", force), "recovery": je.Flow("I", "S", treated)},
        infected=["I"],
        axes={"group": ["full", "empty"]},
    )

    def r0(**params):
        return je.r0(model, params, state={})

    assert r0() == pytest.approx(0.5 / 0.25, rel=1e-12)
    assert r0(beds=0.0) == pytest.approx(0.5 / 0.2, rel=1e-12)
    assert r0(power=1.01) == 0
    with pytest.raises(je.SimulationError, match="makes R0 infinite"):
        r0(power=0.95)


def test_a_step_whose_probability_is_clipped():
    def step(t, x, p, draw):
        new = draw.binomial(x.S, jnp.clip(1 - jnp.exp(-0.5 * x.I / 1000), 0, 1))
        well = draw.binomial(x.I, 0.2)
        return {"S": x.S - new + well, "I": x.I + new - well, "new": new}

    model = je.StepModel(
        ["S", "I"],
        {},
        {"S": 990, "I": 10},
        step,
        flows=["new"],
        infected=["I"],
        infections={"new": "I"},
    )
    assert je.r0(model, state={}) == pytest.approx(0.5 / 0.2, rel=1e-12)
