"""Equilibria and bifurcations against closed forms and published values."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxepi as je
from tests.analysis.examples import FIXED_PERIOD, PATCHES, SIZES, VACCINE, slope


def test_the_behaviour_model():
    model = je.models.hiv_behaviour()
    endemic, free = je.equilibrium(model), je.equilibrium(model, kind="disease_free")
    expected = [2280918.41, 5924463.39, 3079328.08, 7998254.76, 163660.30, 425091.69]
    expected += [4244195.27, 11023883.81, 1984297.26]
    np.testing.assert_allclose(model.pack(endemic.state), expected, atol=0.005, rtol=0)
    expected = [18646948.41, 48433632.23, *[0] * 7]
    np.testing.assert_allclose(model.pack(free.state), expected, atol=0.005, rtol=0)
    assert endemic.stable and not free.stable
    assert endemic.outputs["population"] == pytest.approx((1039749 - 0.234 * 1984297.26) / 0.0155)


def test_eigenvalues_of_the_two_sex_model():
    expected = [-0.096224, -0.194689, -0.275311, -0.523776]
    found = je.equilibrium(je.models.hiv_two_sex()).eigenvalues
    np.testing.assert_allclose(found, expected, atol=5e-7, rtol=0)


def test_random_systems_have_an_endemic_state_exactly_when_r0_passes_1():
    rng = np.random.default_rng(3)
    for case in range(90):
        # Prevalences from 1e-8, near the least that counts as endemic, to almost 1.
        gamma, turnover = 10 ** rng.uniform(-2, 2, 3), 10 ** rng.uniform(-3, 0)
        R = np.exp(rng.choice([-1, 1], 3) * 10 ** rng.uniform(-3, 0.6, 3))
        params = [
            {"waning": turnover},
            {"mu": turnover, "fertility": turnover},
            {"mu": turnover, "births": turnover * SIZES * 10 ** rng.uniform(-1, 5)},
        ][case % 3]
        mu = params.get("mu", 0)
        size = params["births"] / mu if "births" in params else SIZES
        params |= {"gamma": gamma, "beta": np.diag(R * (gamma + mu))}
        found = je.equilibrium(PATCHES, params, throw=False)
        assert found.exists == (R.max() > 1), (case, found.message)
        if not found.exists:
            assert "no endemic equilibrium" in found.message
            assert np.isnan(found.state["S"]).all() and not found.stable
            continue
        I = size * np.maximum(1 - 1 / R, 0) * turnover / (turnover + gamma)
        np.testing.assert_allclose(found.state["S"], size / np.maximum(R, 1), rtol=1e-7)
        np.testing.assert_allclose(found.state["I"], I, rtol=1e-5, atol=1e-6 * I.max())
        assert found.stable and len(found.eigenvalues) == (9 if "births" in params else 6)
        assert np.isinf(found.state["D"]).all() == bool(mu)


@pytest.mark.parametrize("params", [{}, {"beta": 0.1 * np.eye(3), "waning": 0.1}])
def test_an_epidemic_that_burns_out_or_sits_on_the_threshold_is_not_endemic(params):
    with pytest.raises(je.SimulationError, match="no endemic equilibrium"):
        je.equilibrium(PATCHES, params)


def test_importation_leaves_no_disease_free_state():
    with pytest.raises(je.SimulationError, match=r"'I' \(patch=0\) gains 10 in"):
        je.equilibrium(PATCHES, {"imports": 0.01}, "disease_free")


def test_gradients_under_jit_and_vmap():
    def infected(point):
        params, initial = {"beta": point[0]}, {"S": point[1]}
        return je.equilibrium(VACCINE, params, initial=initial).state["I"]

    points = np.array([[3.0, 990], [5.0, 1500]])
    for (beta, S), found in zip(points, jax.jit(jax.vmap(jax.grad(infected)))(points), strict=True):
        expected = slope(lambda b, S=S: infected([b, S]), beta)
        assert found[0] == pytest.approx(expected, rel=1e-6)
        assert found[1] == pytest.approx(slope(lambda s, b=beta: infected([b, s]), S), rel=1e-6)


def test_an_unstable_equilibrium_is_found_and_has_no_stationary_distribution():
    """The Brusselator rests at (a, b / a), and circles about it once b > 1 + a²."""
    flows = {
        "feed": je.Inflow("X", 100),
        "loss": je.Flow("X", None, 1),
        "forth": je.Flow("X", "Y", 3),
        "back": je.Flow("Y", "X", lambda t, x, p: (x.X / 100) ** 2),
    }
    model = je.Model(["X", "Y"], flows=flows)
    found = je.equilibrium(model)
    np.testing.assert_allclose(model.pack(found.state), [100, 300], rtol=1e-12)
    np.testing.assert_allclose(np.sort(found.eigenvalues), np.sort(np.roots([1, -1, 1])))
    assert not found.stable
    with pytest.raises(je.SimulationError, match="not stable"):
        je.stationary(model)


def test_bacteria_that_outnumber_people_a_millionfold():
    flows = {
        "infection": je.Infection("S", "I", lambda t, x, p: x.W / (1e11 + x.W)),
        "recovery": je.Flow("I", "R", 0.2),
        "shedding": je.Inflow("W", lambda t, x, p: p.shed * x.I),
        "decay": je.Flow("W", None, 0.3),
        "birth": je.Inflow("S", 1),
        **{f"death_{name}": je.Flow(name, None, 1e-4) for name in "SIR"},
    }
    model = je.Model(list("SIRW"), {"shed": 1e7}, {"S": 1e4, "W": 0}, flows, infected=["I", "W"])
    each = 1e7 / 0.3 / 1e11
    I = (each / 0.2001 - 1e-4) / (each * 1.0001)
    for bacteria in (0, 1e12):
        found = je.equilibrium(model, initial={"W": bacteria})
        assert found.state["I"] == pytest.approx(I, rel=1e-9) and found.stable


def test_a_step_model_has_the_equilibrium_of_its_mean_field():
    model = je.models.hiv_risk_groups(experiment=2)
    found, out = je.equilibrium(model), je.simulate(model, [0, 600_000])
    for name in "SI":
        np.testing.assert_allclose(found.state[name], out[name][-1], rtol=1e-8)
    assert found.stable and 0.9999 < abs(found.eigenvalues[0]) < 1
    assert not je.equilibrium(je.models.hiv_risk_groups(experiment=1), throw=False).exists


def test_a_total_held_in_history_is_refused():
    def step(t, x, p, draw):
        left = draw.binomial(x.X, 0.5)
        return {"X": x.X - left + x.away, "away": left}

    model = je.StepModel(["X"], {}, {"X": 90}, step, history={"away": 0})
    with pytest.raises(je.SimulationError, match="held partly in its history"):
        je.equilibrium(model)


def test_a_backward_bifurcation():
    betas = np.linspace(1, 5, 21)
    diagram = je.bifurcation(VACCINE, "beta", betas)
    np.testing.assert_allclose(diagram.thresholds, [0.11 / 0.03], rtol=1e-10)
    np.testing.assert_array_equal(diagram.disease_free.stable, betas < 0.11 / 0.03)
    for i, beta in enumerate(betas):
        # With y the share infected, (1 - y)(0.2 beta y + 0.03) beta = 0.2 beta y + 0.11.
        roots = np.roots([-0.2 * beta**2, 0.2 * beta**2 - 0.23 * beta, 0.03 * beta - 0.11])
        roots = np.sort(roots[np.isreal(roots) & (roots.real > 0)].real)[::-1]
        found = [branch.state["I"][i] / 1000 for branch in (diagram.endemic, diagram.breakpoint)]
        np.testing.assert_allclose(found, [*roots, np.nan, np.nan][:2], rtol=1e-8)
    assert diagram.breakpoint.exists.sum() > 3 and not diagram.breakpoint.stable.any()

    figure = diagram.plot()
    dashed = [line.get_ydata() for line in figure.axes[0].lines if line.get_linestyle() == "--"]
    np.testing.assert_array_equal(dashed[-1], diagram.breakpoint.state["I"])
    plt.close(figure)
    halved = je.bifurcation(VACCINE, "beta", [2.5, 0.5], relative=True)
    np.testing.assert_allclose(halved.thresholds, diagram.thresholds / 2, rtol=1e-10)
    with pytest.raises(je.InputError, match="Unknown compartment or output"):
        diagram.plot("J")
    with pytest.raises(je.SimulationError, match=r"At gamma = -1: Flow 'recovery'"):
        je.bifurcation(VACCINE, "gamma", [-1, 1])


def test_mistakes():
    for call, message in (
        (lambda: je.equilibrium(VACCINE, kind="disease-free"), "Did you mean 'disease_free'"),
        (lambda: je.bifurcation(VACCINE, "bta", [1, 2]), "Did you mean 'beta'"),
        (lambda: je.bifurcation(VACCINE, "beta", [1, 3, 2]), "in order"),
        (lambda: je.stationary(FIXED_PERIOD), "For a StepModel"),
    ):
        with pytest.raises(je.InputError, match=message):
            call()
