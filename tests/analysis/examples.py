"""Models for the analyses. Each covers many cases by its parameters, and so compiles once."""

import jax.numpy as jnp
import numpy as np

import jaxepi as je


def people(x):
    return x.S + x.I + x.R


# Three patches of SIRS. D counts the dead, and no rate reads it.
PATCHES = je.Model(
    compartments=["S", "I", "R", "D"],
    infected=["I"],
    axes={"patch": 3},
    parameters={
        "beta": np.diag([0.4, 0.1, 0.1]),
        "gamma": np.full(3, 0.1),
        "travel": np.zeros((3, 3)),
        **dict.fromkeys(["waning", "births", "fertility", "mu", "imports", "relapse"], 0.0),
    },
    initial={"S": [900, 500, 100], "I": [1, 0, 30], "R": [99, 0, 0]},
    flows={
        "infection": je.Infection("S", "I", lambda t, x, p: p.beta @ (x.I / people(x)) + p.imports),
        "recovery": je.Flow("I", "R", lambda t, x, p: p.gamma),
        "waning": je.Flow("R", "S", lambda t, x, p: p.waning),
        "relapse": je.Flow("R", "I", lambda t, x, p: p.relapse),
        "birth": je.Inflow("S", lambda t, x, p: p.births + p.fertility * people(x)),
        **{f"death_{name}": je.Flow(name, "D", lambda t, x, p: p.mu) for name in "SIR"},
        "travel": je.Migration("I", "patch", lambda t, x, p: p.travel),
    },
    outputs={"infected": lambda t, x, p: x.I.sum()},
)
SIZES = np.array([1000, 500, 130])

# SIS with a leaky vaccine, whose bifurcation is backward (Kribs-Zaleta and Velasco-Hernandez).
VACCINE = je.Model(
    compartments=["S", "V", "I"],
    infected=["I"],
    parameters={"beta": 2.0, "leak": 0.2, "gamma": 1.0, "uptake": 0.1, "waning": 0.01},
    initial={"S": 990, "I": 10},
    flows={
        "infection": je.Infection("S", "I", lambda t, x, p: p.beta * x.I / 1000),
        "breakthrough": je.Infection("V", "I", lambda t, x, p: p.leak * p.beta * x.I / 1000),
        "recovery": je.Flow("I", "S", lambda t, x, p: p.gamma),
        "uptake": je.Flow("S", "V", lambda t, x, p: p.uptake),
        "waning": je.Flow("V", "S", lambda t, x, p: p.waning),
    },
)


def _fixed_period(t, x, p, draw):
    cases = draw.binomial(x.S, -jnp.expm1(-p.beta * x.I / (x.S + x.I + x.R)))
    ending = x.recent[-1]
    return {
        "S": x.S - cases,
        "I": x.I + cases - ending,
        "R": x.R + ending,
        "recent": jnp.append(cases, x.recent[:-1]),
        "cases": cases,
    }


# Everyone is infectious for exactly five steps of half a day.
FIXED_PERIOD = je.StepModel(
    ["S", "I", "R"],
    {"beta": 0.5},
    {"S": 890, "I": 10, "R": 100},
    _fixed_period,
    dt=0.5,
    history={"recent": [10, 0, 0, 0, 0]},
    infections={"cases": "I"},
    infected=["I"],
)


def slope(function, at, step=1e-5):
    """A central difference."""
    return float(function(at * (1 + step)) - function(at * (1 - step))) / (2 * step * at)


# British contacts (POLYMOD) in three age groups, scaled to a leading eigenvalue of 1.
CONTACTS = np.array(
    [[0.668125, 0.264433, 0.259659], [0.236799, 0.411438, 0.389832], [0.132687, 0.222452, 0.424212]]
)
WIDTHS = np.array([7300.0, 7300.0, 14600.0])


def _births(t, x, p):
    return x.total(by="age")[-1] / WIDTHS[-1]


def two_strains(initial):
    """SEIRS by age, with a strain for the infected only, and a latency of two stages."""
    return je.Model(
        {"S": ["age"], "E": ["age", "strain"], "I": ["age", "strain"], "R": ["age"]},
        {"beta": je.By("strain", [0.4, 0.5]), "gamma": 0.2, "mixing": CONTACTS},
        initial,
        {
            "infection": je.Transmission(
                "S", "E", "beta", infectious=["I"], contacts={"age": "mixing"}
            ),
            "onset": je.Flow("E", "I", 1 / 3, stages=2),
            "recovery": je.Flow("I", "R", "gamma"),
            "waning": je.Flow("R", "S", 1 / 365),
            "ageing": je.Ageing("age", WIDTHS),
            "birth": je.Inflow("S", _births, into={"age": "0-19"}),
        },
        axes={"age": ["0-19", "20-39", "40+"], "strain": ["A", "B"]},
        infected=["E", "I"],
    )
