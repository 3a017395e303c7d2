"""A declaration is checked when it is built, and each mistake is named."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je


def decay(**changes):
    parts = {
        "compartments": ["X", "Y"],
        "parameters": {"rate": 0.5},
        "initial": {"X": 10},
        "flows": {"loss": je.Flow("X", "Y", lambda t, x, p: p.rate)},
    }
    return je.Model(**parts | changes)


def losing(hazard):
    return {"flows": {"loss": je.Flow("X", "Y", hazard)}}


@pytest.mark.edge("A misspelt name")
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: je.simulate(je.models.sir(), [0, 1], params={"bta": 1}), "'bta'.*mean 'beta'"),
        (lambda: je.simulate(je.models.sir(), [0, 1], record="infecton"), "mean 'infection'"),
        (lambda: je.simulate(je.models.sir(), [0, 1], initial={"i": 1}), "mean 'I'"),
        (lambda: decay(**losing(lambda t, x, p: p.rat)), "flow 'loss'.*mean 'rate'"),
        (lambda: decay(**losing(lambda t, x, p: x.x)), "flow 'loss'.*mean 'X'"),
        (lambda: decay(flows={"loss": je.Flow("X", "y", 1)}), "flow 'loss'.*mean 'Y'"),
        (lambda: decay(infected=["y"]), "infected.*mean 'Y'"),
        (lambda: decay(impulses=[je.Impulse(1, lambda t, x, p: {"x": 1})]), "impulse.*mean 'X'"),
        (lambda: decay(outputs={"o": lambda t, x, p: p.rates}), "output 'o'.*mean 'rate'"),
        (
            lambda: decay(axes={"patch": 2}, flows={"m": je.Migration("X", "path", np.eye(2))}),
            "mean 'patch'",
        ),
    ],
)
def test_a_misspelt_name_gets_the_near_one(mistake, message):
    with pytest.raises(je.InputError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: decay(compartments="XY"), "list of names"),
        (lambda: decay(compartments=["X", "Y", "X"]), "listed twice"),
        (lambda: decay(compartments=["X", "Y", "in bed"]), "attribute"),
        (lambda: decay(initial={"X": -1}), "not negative"),
        (lambda: decay(parameters={"rate": "fast"}), "must be a number"),
        (lambda: decay(parameters={"rate": lambda p: p.rate}), "circle"),
        (lambda: decay(outputs={"X": lambda t, x, p: x.X}), "names two things"),
        (lambda: decay(flows={"loss": lambda t, x, p: 1}), "must be a Flow"),
        (lambda: decay(**losing(lambda x: 1)), r"function of \(t, x, p\)"),
        (lambda: decay(**losing(lambda t, x, p: math.exp(t))), "use jax.numpy"),
        (lambda: decay(**losing(lambda t, x, p: 1 if t > 2 else 0)), "jnp.where"),
        (lambda: decay(axes={"age": 3}, parameters={"rate": [1, 2]}), r"'loss'.*shape \(2,\)"),
        (lambda: decay(axes={"age": ["a", "a"]}), "all different"),
        (lambda: decay(axes={"a": 10**4, "b": 10**4}), "limit"),
        (lambda: decay(infected=["X"], flows={"f": je.Infection("X", "Y", 1)}), "not listed"),
        (
            lambda: decay(axes={"a": 2}, flows={"m": je.Migration("X", "a", [1, 2])}),
            "origins or destinations",
        ),
        (lambda: je.Flow("X", "X", 1), "itself"),
        (lambda: je.Reaction({"X": -0.5}, 1), "whole numbers"),
        (lambda: je.Piecewise([2, 1], [0, 1]), "in order"),
        (lambda: je.Interpolated([0, 1], [1, 2, 3]), "one value for each time"),
        (lambda: je.Impulse([np.nan], lambda t, x, p: {}), "NaN"),
        (lambda: je.simulate(decay(), [0, 2, 1]), "in order"),
        (lambda: je.simulate(decay(), 10), "begins with the start"),
        (lambda: je.simulate(decay(), [0, 1], runs=5), "same path"),
        (lambda: je.simulate(decay(), [0, 1], params={"X": 1}), "initial="),
        (lambda: je.simulate(je.models.sir, [0, 1]), r"Call it: sir\(\)"),
        (lambda: je.simulate(decay(), ["2020-01-01", "2020-02-01"]), "time_unit"),
        (lambda: je.simulate(decay(), [0, 1], je.MeanField()), "StepModel"),
        (lambda: je.StepModel(["X", "Y"], {}, {}, lambda t, x, p, d: {"X": x.X}), "return 'Y'"),
    ],
)
def test_a_faulty_declaration_or_request_is_refused(mistake, message):
    with pytest.raises(je.InputError, match=message):
        mistake()


def test_the_five_flows_add_up_to_the_equations():
    random = np.random.default_rng(1)
    moves, (S, I) = random.uniform(size=(3, 3)), random.uniform(5, 50, (2, 3, 2))
    model = je.Model(
        ["S", "I"],
        {"beta": [0.1, 0.2], "births": [[1], [2], [3]], "moves": moves},
        flows={
            "birth": je.Inflow("S", lambda t, x, p: p.births),
            "infection": je.Infection("S", "I", lambda t, x, p: p.beta * x.I),
            "death": je.Flow("I", None, 0.3),
            "pairing": je.Reaction({"S": -2, "I": 1}, lambda t, x, p: t * x.S),
            "travel": je.Migration("I", "patch", lambda t, x, p: p.moves),
        },
        axes={"patch": 3, "age": ["young", "old"]},
    )
    drift = model.drift(2.0, {"S": jnp.array(S), "I": jnp.array(I)}, model.at(2.0))

    moves = moves - np.diag(np.diag(moves))
    infections = np.array([0.1, 0.2]) * S * I
    travel = moves.T @ I - moves.sum(1)[:, None] * I
    np.testing.assert_allclose(drift["S"], [[1], [2], [3]] - infections - 4 * S)
    np.testing.assert_allclose(drift["I"], infections - 0.3 * I + 2 * S + travel)


def test_schedules_hold_from_each_time_and_extend_outwards():
    at = [-1, 0, 1, 2, 3, 4, 9]
    steps, lines = je.Piecewise([0, 2, 4], [1, 5, 3]), je.Interpolated([0, 2, 4], [1, 5, 3])
    assert [steps.at(t) for t in at] == [1, 1, 1, 5, 5, 3, 3]
    assert [lines.at(t) for t in at] == [1, 1, 3, 5, 4, 3, 3]


def test_replace_leaves_the_original_alone():
    first = decay()
    second = first.replace(parameters={"rate": lambda p: 1 / p.life, "life": 4}, initial={"Y": 2})
    assert (first.at(0).rate, first.initial["Y"]) == (0.5, 0)
    assert (second.at(0).rate, second.initial["X"], second.initial["Y"]) == (0.25, 10, 2)
