"""Starting at an equilibrium, against closed forms and a model solved by SciPy's DOP853."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from tests.analysis.examples import VACCINE, two_strains

SIS = je.Model(
    ["S", "I", "C"],
    {"beta": 0.3, "gamma": 0.1},
    je.AtEquilibrium({"S": 999, "I": 1, "C": 7}),
    {
        "infection": je.Infection("S", "I", lambda t, x, p: p.beta * x.I / (x.S + x.I)),
        "recovery": je.Flow("I", "S", "gamma"),
        "count": je.Inflow("C", lambda t, x, p: x.I),
    },
    infected=["I"],
)


def test_a_second_strain_invades_the_equilibrium_of_the_first():
    seeding = {"S": je.By("age", [0, -10, 0]), "I": [[0, 0], [0, 10], [0, 0]]}
    first = {"S": [249_000, 250_000, 500_000], "I": [[1000, 0], [0, 0], [0, 0]]}
    model, method = two_strains(je.AtEquilibrium(first, change=seeding)), je.ODE(rtol=1e-10)

    def run(beta):
        params = {"beta": jnp.array([beta, 0.5])}
        out = je.simulate(model, [0, 100, 200, 365, 730], method, params=params, record=names)
        return {name: out[name] for name in names}

    names = ["S", "E", "I", "R", "infection"]
    out, slope = jax.jvp(run, (0.4,), (1.0,))
    expected = {
        "S": [114387.8410, 124047.6873 - 10, 288060.6306],
        "E": [[572.51725 + 572.39964, 0], [504.58111 + 504.59504, 0], [848.30029 + 848.31681, 0]],
        "I": [[1906.69283, 0], [1682.13728, 10], [2827.90640, 0]],
        "R": [132560.5493, 123260.9992, 207414.8459],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(out[name][0], values, rtol=1e-8)
    path = [
        [6379.9954, 5752.0713, 235.89677, 0.013113],
        [129.77665, 2179.2451, 7985.7008, 6936.3008],
    ]
    np.testing.assert_allclose(out["I"][1:].sum(1).T, path, rtol=1e-6, atol=1e-6)
    so_far = out["infection"][..., 1].sum(1).cumsum()[1:]
    np.testing.assert_allclose(so_far, [1051.3645, 19404.071, 290326.02, 835756.45], rtol=1e-6)
    assert slope["I"][0].sum() == pytest.approx(17_133.5, abs=0.05)
    assert slope["infection"][:4, :, 1].sum() == pytest.approx(-5.9336e6, abs=50)


def test_it_is_endemic_above_the_threshold_and_free_below_under_jit_vmap_and_grad():
    def infected(beta):
        state = SIS.bind({"beta": beta}).initial
        return state["I"], state

    betas = jnp.array([0.0, 0.05, 0.0999, 0.1, 0.1001, 0.3, 50])
    slopes, state = jax.jit(jax.vmap(jax.grad(infected, has_aux=True)))(betas)
    above = betas > 0.1
    np.testing.assert_allclose(state["I"], np.where(above, 1000 - 100 / betas, 0), atol=1e-6)
    np.testing.assert_allclose(state["S"] + state["I"], 1000)
    np.testing.assert_array_equal(state["C"], 7)
    expected = np.where(above, 100 / betas**2, 0)
    np.testing.assert_allclose(slopes[betas != 0.1], expected[betas != 0.1], rtol=1e-7, atol=1e-9)
    assert np.isfinite(slopes).all()


def test_parameters_that_hold_only_before_the_start_and_whole_people():
    before = je.AtEquilibrium({"S": 999}, params={"beta": lambda p: 3 * p.beta})
    model = SIS.replace(initial=before)
    varying = {"beta": je.Piecewise([0, 5], [9.0, 0.1])}
    out = je.simulate(model, [6, 7], je.ChainBinomial(1.0), params=varying, runs=300)
    assert set(np.asarray(out["I"][:, 0])) == {666, 667}
    np.testing.assert_array_equal(out["S"] + out["I"], 1000)


def test_the_start_decides_between_two_stable_equilibria():
    # R0 is 0.82, and the endemic state outlives R0 = 1.
    def infected(seeds):
        start = je.AtEquilibrium(
            dict.fromkeys(VACCINE.compartments, 0) | {"V": 1000 - seeds, "I": seeds}
        )
        return VACCINE.bind({"beta": 3.0}, start).initial["I"]

    assert infected(0.01) == 0 and infected(500.0) > 500


@pytest.mark.parametrize("params", [{}, {"births": 0.01}], ids=["final size", "growth"])
def test_a_model_that_does_not_settle_says_so(params):
    with pytest.raises(je.SimulationError, match="does not settle"):
        je.simulate(UNSETTLED, [0, 1], params=params)


UNSETTLED = je.Model(
    ["S", "I", "R"],
    {"births": 0.0},
    je.AtEquilibrium({"S": 999, "I": 1}),
    {
        "infection": je.Transmission("S", "I", 0.3, infectious=["I"]),
        "recovery": je.Flow("I", "R", 0.1),
        "birth": je.Inflow("S", lambda t, x, p: p.births * x.total()),
    },
    infected=["I"],
)


def test_mistakes_are_named():
    for arguments, message in [
        (({"J": 1},), "Unknown compartment 'J'"),
        (({}, {"bta": 1}), "Did you mean 'beta'"),
        (({}, {"beta": je.Piecewise([0], [1])}), "needs a constant"),
        (({}, None, 3), "must be a function"),
    ]:
        with pytest.raises(je.InputError, match=message):
            SIS.replace(initial=je.AtEquilibrium(*arguments))
