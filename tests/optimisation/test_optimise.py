import datetime

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.optimize import linprog, minimize

import jaxepi as je

RATES, LOADS = np.array([1.0, 2.0, 0.5, 3.0]), np.array([5.0, 3.0, 0.2, 40.0])


def remaining(u):
    return jnp.sum(LOADS * jnp.exp(-RATES * u["spend"]))


def test_water_filling_has_its_closed_form_and_shadow_price():
    # Marginal returns are equal wherever spending is interior; the third gets nothing.
    price = 0.8
    best = np.maximum(np.log(LOADS * RATES / price) / RATES, 0)
    plan = je.optimise(remaining, {"spend": je.Control(0, 3, shape=4)}, budget=best.sum())
    assert plan.converged and plan.cost <= best.sum()
    np.testing.assert_allclose(plan.controls["spend"], best, atol=1e-4)
    assert plan.controls["spend"][2] == 0
    assert plan.shadow_price == pytest.approx(price, rel=1e-3)
    assert plan.baseline == pytest.approx(LOADS.sum())
    assert [row["control"] for row in plan.rows()] == [f"spend[{i}]" for i in range(4)]
    assert len(plan.plot().axes) == 1


def test_a_slack_budget_is_not_spent_and_an_empty_one_buys_nothing():
    def bowl(u):
        return jnp.sum((u["a"] - jnp.array([0.2, 0.7])) ** 2)

    controls = {"a": je.Control(0, 1, shape=2)}
    slack, empty = (je.optimise(bowl, controls, budget=budget) for budget in (5, 0))
    np.testing.assert_allclose(slack.controls["a"], [0.2, 0.7], atol=1e-5)
    assert slack.shadow_price == 0 and slack.converged
    assert empty.cost == 0


def test_time_varying_control_of_an_ode_is_bang_bang():
    # Person-time in X is least if the whole budget of removal is spent at once, at full rate.
    model = je.Model(
        ["X", "T"],
        {"k": 0.0},
        {"X": 100},
        {
            "removal": je.Flow("X", None, lambda t, x, p: p.k),
            "time": je.Inflow("T", lambda t, x, p: x.X),
        },
    )
    plan = je.optimise(
        lambda u: je.simulate(model, [0, 6], params=u)["T"][-1],
        {"k": je.Control(0, 0.5, times=[1, 2, 3, 5, 6])},
        budget=1.25,
    )
    np.testing.assert_allclose(plan.controls["k"], [0.5, 0.5, 0.125, 0], atol=1e-5)
    exact = 1 + 2 * (1 - np.exp(-1)) + 8 * np.exp(-1) * (1 - np.exp(-0.25)) + np.exp(-1.25)
    assert plan.objective == pytest.approx(100 * exact, rel=1e-6)
    assert plan.baseline == pytest.approx(600)
    assert [float(plan.params["k"].at(t)) for t in (0.5, 1, 7)] == [0, 0.5, 0]
    assert plan.rows()[2] | {"value": 0} == {
        **{"control": "k", "from": 3, "until": 5, "value": 0, "lower": 0, "upper": 0.5}
    }
    assert len(plan.plot().axes) == 1


def test_cheapest_prevention_that_brings_r0_under_one():
    # Under proportionate mixing R0 is linear in the cover, so the optimum is a linear programme's.
    beta, size = np.array([0.9, 0.5, 0.2, 0.7]), np.array([1000.0, 3000.0, 4000.0, 2000.0])
    model = je.Model(
        ["S", "I"],
        {"cover": np.zeros(4)},
        {"S": size, "I": 1e-9},
        {
            "infection": je.Infection(
                "S", "I", lambda t, x, p: beta * (1 - p.cover) * x.I.sum() / size.sum()
            ),
            "recovery": je.Flow("I", "S", lambda t, x, p: 0.25),
        },
        infected=["I"],
        axes={"patch": list("abcd")},
    )
    plan = je.optimise(
        "cost",
        {"cover": je.Control(0, 0.8, price=size)},
        constraint=lambda u: je.r0(model, u) - 1,
        model=model,
    )
    weights = beta * size / size.sum() / 0.25
    exact = linprog(size, [-weights], [1 - weights.sum()], bounds=(0, 0.8))
    np.testing.assert_allclose(plan.controls["cover"], exact.x, atol=1e-5)
    assert -1e-6 < plan.constraint <= 0 and plan.converged
    assert plan.rows()[1]["control"] == "cover[b]"


def test_a_kink_at_the_optimum():
    # Separate patches: the largest must fall to 1, so all that exceed it tie there.
    numbers = np.array([4.0, 2.0, 0.5, 1.25])
    plan = je.optimise(
        "cost",
        {"u": je.Control(0, 1, shape=4)},
        constraint=lambda u: jnp.max(numbers * (1 - u["u"])) - 1,
    )
    np.testing.assert_allclose(plan.controls["u"], [0.75, 0.5, 0, 0.2], atol=1e-4)
    assert plan.constraint <= 0


def test_many_constraints_a_curved_cost_and_maximising_agree_with_slsqp():
    rng = np.random.default_rng(0)
    matrix, gains = rng.uniform(size=(6, 8)), rng.uniform(1, 2, 8)
    plan = je.optimise(
        lambda u: 1e6 * gains @ jnp.log1p(u["x"]),
        {"x": je.Control(0, 1, shape=8)},
        cost=lambda u: jnp.sum(u["x"] ** 2),
        budget=1.5,
        constraint=lambda u: 1e-3 * (matrix @ u["x"] - 1.6),
        maximise=True,
    )
    exact = minimize(
        lambda x: -gains @ np.log1p(x),
        np.zeros(8),
        bounds=[(0, 1)] * 8,
        constraints={"type": "ineq", "fun": lambda x: np.r_[1.6 - matrix @ x, 1.5 - x @ x]},
        tol=1e-13,
    )
    np.testing.assert_allclose(plan.controls["x"], exact.x, atol=1e-4)
    assert plan.constraint.shape == (6,) and plan.constraint.max() <= 0 and plan.cost <= 1.5


def test_an_objective_that_falls_by_orders_of_magnitude():
    plan = je.optimise(
        lambda u: jnp.exp(-60 * u["x"]) * 1e9 + u["x"], {"x": je.Control(0, 1, start=0.01)}
    )
    assert plan.controls["x"] == pytest.approx(np.log(6e10) / 60, abs=1e-5)


def test_the_mean_over_draws_is_minimised_and_confidence_is_a_share_of_them():
    draws = {"a": np.random.default_rng(1).lognormal(size=20)}
    controls = {"x": je.Control(0, 10)}
    plan = je.optimise(lambda u, p: p["a"] * (u["x"] - p["a"]) ** 2, controls, over=draws)
    assert plan.controls["x"] == pytest.approx(np.average(draws["a"], weights=draws["a"]), abs=1e-4)
    np.testing.assert_allclose(plan.by_draw["baseline"], draws["a"] ** 3)
    safe = je.optimise(
        "cost", controls, constraint=lambda u, p: p["a"] - u["x"], over=draws, confidence=0.9
    )
    assert safe.controls["x"] == pytest.approx(np.sort(draws["a"])[17], abs=1e-5)
    assert (safe.by_draw["constraint"] <= 0).sum() == 18


def test_priors_reach_the_objective_as_models():
    plan = je.optimise(
        lambda u, model: (u["x"] - model.parameters["beta"]) ** 2,
        {"x": je.Control(0, 10)},
        over={"beta": dist.Uniform(1, 3)},
        model=je.models.sir(),
        draws=64,
    )
    # One draw falls in each 64th of the range.
    assert plan.controls["x"] == pytest.approx(2, abs=2 / 128)


def test_more_starts_leave_a_local_optimum():
    def wells(u):
        return jnp.minimum((u["x"] - 1.5) ** 2, 20 * (u["x"] + 1.5) ** 2 - 1)

    controls = {"x": je.Control(-2, 2, start=1.8)}
    assert je.optimise(wells, controls).controls["x"] == pytest.approx(1.5, abs=1e-4)
    assert je.optimise(wells, controls, starts=20).controls["x"] == pytest.approx(-1.5, abs=1e-4)


def test_dated_periods_are_costed_by_the_day_from_an_upper_baseline():
    control = je.Control(1, 2, times=["2024-02-01", "2024-03-01", "2024-04-01"], baseline=2)
    plan = je.optimise(lambda u: u["b"].values[1:3] @ jnp.array([2, 1]), {"b": control}, budget=30)
    np.testing.assert_allclose(plan.controls["b"], [1, 2 - 1 / 31], atol=1e-5)
    assert plan.rows()[1]["from"] == datetime.datetime(2024, 3, 1)
    assert len(plan.plot().axes) == 1


def test_a_search_cut_short_says_so(caplog):
    plan = je.optimise(remaining, {"spend": je.Control(0, 3, shape=4)}, budget=4, steps=2)
    assert not plan.converged and "before it converged" in caplog.text and plan.cost <= 4


def test_what_cannot_be_met_is_an_error():
    with pytest.raises(je.SimulationError, match=r"constraint at 0\.5"):
        je.optimise("cost", {"x": je.Control(0, 1)}, constraint=lambda u: 1.5 - u["x"])


ONE = {"x": je.Control(0, 1)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.Control(1, 0), "above its upper"),
        (lambda: je.Control(0, np.inf), "finite"),
        (lambda: je.Control(0, 1, times=[3]), "edges"),
        (lambda: je.Control(0, [1, 2], times=[0, 1, 2]), "over the periods"),
        (lambda: je.Control(0, [1, 2], shape=3), "do not fit"),
        (lambda: je.Control(0, 1, start=2), "outside"),
        (lambda: je.optimise("cost", ONE), "constraint to meet"),
        (lambda: je.optimise(lambda u: 1.0, ONE), "no slope"),
        (lambda: je.optimise(lambda u: u["x"] * jnp.ones(2), ONE), "one number"),
        (lambda: je.optimise(lambda u: u["x"], {"x": (0, 1)}), "je.Control"),
        (lambda: je.optimise(lambda u: u["x"], ONE, budget=-1), "budget"),
        (lambda: je.optimise(lambda u: u["x"], ONE, over={"a": [1, 2]}), r"\(u, draw\)"),
        (lambda: je.optimise(lambda u: u["x"], ONE, confidence=0.9), "confidence"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(je.InputError, match=message):
        call()
