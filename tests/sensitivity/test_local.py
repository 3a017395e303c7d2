import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

DECAY = je.Model(
    ["X"],
    {"k": je.Piecewise([0, 1], [0.5, 0.2]), "n": 50.0, "twice": lambda p: 2 * p.n},
    lambda p: {"X": p.twice},
    {"loss": je.Flow("X", None, lambda t, x, p: p.k)},
)


def power_law(p):
    return p["a"] ** 2 * jnp.prod(p["b"] ** jnp.array([0.5, -1.0]))


@pytest.mark.parametrize("mode", [None, "forward", "reverse"])
def test_the_elasticities_of_a_power_law_are_its_powers(mode):
    found = je.elasticities(power_law, {"b": [4, 2], "a": -3, "idle": np.inf}, mode=mode)
    assert list(found) == ["b", "a", "idle"] and isinstance(found, dict)
    np.testing.assert_allclose(np.hstack(list(found.values())), [0.5, -1, 2, 0])
    assert found.value == 9
    assert [row["parameter"] for row in found.rows()] == ["a", "b[1]", "b[0]", "idle"]


def test_under_jit_and_vmap():
    def of(a):
        return je.elasticities(lambda p: jnp.exp(p["a"]), {"a": a})

    np.testing.assert_allclose(jax.jit(jax.vmap(of))(jnp.arange(3.0))["a"], [0, 1, 2])


def test_a_dict_of_results_with_an_entry_of_zero():
    found = je.elasticities(
        lambda p: {"pair": jnp.stack([p["a"] ** 3, 0 * p["a"]]), "$one$": 1 / p["a"]}, {"a": 2}
    )
    np.testing.assert_allclose(found["a"]["pair"], [3, np.nan])
    assert found["a"]["$one$"] == -1
    assert [row["result"] for row in found.rows()] == ["pair[0]", "pair[1]", "$one$"]
    assert found.plot().axes[2].get_title("left") == r"\$one\$"


def test_r0_of_a_model():
    found = je.elasticities(je.r0, je.models.sir())
    assert (found["beta"], found["gamma"]) == pytest.approx((1, -1))
    assert [text.get_text() for text in found.plot("R0").axes[0].texts] in (
        ["+1", "−1"],
        ["−1", "+1"],
    )


def test_an_epidemic_agrees_with_finite_differences_over_scipy():
    times, point = np.arange(11.0), np.array([1.7, 0.5, 1.0])

    def infected(beta, gamma, seeded):
        def field(t, y):
            new = beta * y[0] * y[1] / (762 + seeded)
            return [-new, new - gamma * y[1]]

        return solve_ivp(field, (0, 10), [762, seeded], "DOP853", times, rtol=1e-12, atol=1e-12).y[
            1
        ]

    wrt = ["beta", "gamma", "I"]
    found = je.sensitivities(je.models.sir(), times, wrt=wrt, record="I")
    for name, step in zip(wrt, 1e-5 * np.eye(3), strict=True):
        slope = (infected(*point + step) - infected(*point - step)) / 2e-5
        np.testing.assert_allclose(found["I"][name], slope, atol=1e-5 * abs(slope).max())
    assert len(found.plot().axes[0].lines) == 4


def test_schedules_flows_and_an_initial_state_that_depends_on_parameters(compilations):
    options = {"wrt": ["k", "n", "X"], "record": ["X", "loss"]}
    found = je.sensitivities(DECAY, [0, 1, 3], **options)
    left = np.exp([0, -0.5, -0.9])
    np.testing.assert_allclose(found["X"]["X"], left, rtol=1e-6)
    np.testing.assert_allclose(found["X"]["n"], 2 * left, rtol=1e-6)
    np.testing.assert_allclose(
        found.elasticities["X"]["k"], [[0, 0], [-0.5, 0], [-0.5, -0.4]], atol=1e-6
    )
    np.testing.assert_allclose(found.elasticities["loss"]["n"], [np.nan, 1, 1], rtol=1e-6)
    lines = found.plot("X", relative=True, most=1).axes[0].lines
    np.testing.assert_allclose(lines[1].get_ydata(), 1, rtol=1e-6)
    compilations.clear()
    je.sensitivities(DECAY, [0, 1, 3], params={"n": 7}, **options)
    assert not compilations
    with pytest.raises(je.SimulationError, match="Flow 'loss'"):
        je.sensitivities(DECAY, [0, 1, 3], params={"k": je.Piecewise([0, 1], [1, -1])}, **options)


def test_a_step_model():
    model = je.StepModel(
        ["X"], {"s": 0.9}, {"X": 100}, lambda t, x, p, draw: {"X": draw.binomial(x.X, p.s)}
    )
    np.testing.assert_allclose(je.sensitivities(model, [0, 3, 7]).elasticities["X"]["s"], [0, 3, 7])
    found = je.elasticities(lambda m: je.simulate(m, [0, 7])["X"][-1], model, wrt=["s", "X"])
    assert (found["s"], found["X"]) == pytest.approx((7, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.elasticities(3.4, {"a": 1}), "needs a function"),
        (lambda: je.elasticities(power_law, {}), "nothing to vary"),
        (lambda: je.elasticities(power_law, {"a": "one"}), "must be a number"),
        (lambda: je.elasticities(lambda p: p["a"] - 1, {"a": 1}), "result is 0"),
        (lambda: je.elasticities(lambda p: None, {"a": 1}), "function's result"),
        (lambda: je.sensitivities(DECAY, [0, 1], wrt="twice"), "function of other parameters"),
        (lambda: je.sensitivities(DECAY, [0, 1], wrt="twise"), "Did you mean"),
        (lambda: je.sensitivities(DECAY, [0, 1], je.Gillespie()), "at random"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(je.InputError, match=message):
        call()


def test_an_infinite_slope_is_an_error():
    with pytest.raises(je.SimulationError, match="no finite derivative in 'a'"):
        je.elasticities(lambda p: 1 + jnp.sqrt(p["a"] - 1), {"a": 1})
