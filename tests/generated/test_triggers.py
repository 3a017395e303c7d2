"""Switches, triggers and a start at equilibrium on generated models, against SciPy's events."""

import dataclasses
import os

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxepi as je
from tests.generated.models import structures

END, SHARE = 15.0, 0.4  # Before any break point; and the share of B that the trigger moves to A.


def by_scipy(structure, p, start, level):
    """The state at the end, and how often the trigger fired. The switch halves the first rate."""
    n, t, fired = structure.strata, 0.0, 0
    y = np.append(start, np.zeros(n))

    def trigger(t, y, *_):
        return y[n : 2 * n].sum() - level

    trigger.terminal, trigger.direction = True, 1
    while t < END:
        own = {
            **p,
            "rates": p["rates"] * np.where(np.arange(len(p["rates"])) == 0, 0.5 if fired else 1, 1),
        }
        options = {"args": (own, 0.0), "rtol": 1e-12, "atol": 1e-14 * p["size"], "events": trigger}
        found = solve_ivp(structure.field, (t, END), y, "DOP853", **options)
        t, y = found.t[-1], found.y[:, -1].copy()
        if found.status == 1:
            y[: 2 * n] += SHARE * np.r_[y[n : 2 * n], -y[n : 2 * n]]
            fired += 1
    return y[:-n].reshape(-1, n), fired


def above(t, x, p):
    return x.B.sum() - p.level


@settings(
    max_examples=int(os.environ.get("JAXEPI_STRUCTURES", 2)),
    phases=[Phase.generate],
    derandomize=True,
    deadline=None,
    database=None,
)
@given(structures(), st.integers(0, 2**32))
def test_the_path_from_a_disturbed_equilibrium_is_scipys(structure, seed):
    structure = dataclasses.replace(structure, schedule=None, impulse=False)
    rng = np.random.default_rng(seed)
    (_, far), _, (p, steady) = structure.starts(structure.parameters(rng), rng)
    # Half of B is moved to A, so that B rises again through the level.
    level, start = 0.6 * steady[1].sum(), steady.copy()
    start[:2] += 0.5 * np.array([steady[1], -steady[1]])
    expected, fired = by_scipy(structure, p, start, level)

    model = structure.declare().replace(
        parameters={**p, "level": level, "on": je.Switch(above)}
        | {"first": lambda p: p.rates[0] * (1 - p.on / 2)},
        impulses=[je.Trigger(above, lambda t, x, p: {"A": SHARE * x.B, "B": -SHARE * x.B})],
        initial=je.AtEquilibrium(
            dict(zip(structure.names, far, strict=True)),
            change=lambda t, x, p: {"A": x.B / 2, "B": -x.B / 2},
        ),
    )
    out = je.simulate(model, [0, END], record=[*structure.names, "on"])
    found = np.array([out[name] for name in structure.names])
    np.testing.assert_allclose(found[:, 0], start, rtol=1e-6, atol=1e-9 * p["size"])
    np.testing.assert_allclose(found[:, 1], expected, rtol=1e-4, atol=1e-9 * p["size"])
    assert out["on"][-1] == (fired > 0)
