"""`stratify`, against the unstratified model and against equations written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je

SHARES = np.array([0.25, 0.75])
TOWNS = je.Model(
    ["S", "I", "R"],
    {
        "beta": je.By("town", [0.9, 0.6]),
        "recovery": [0.2, 0.3],
        "waning": lambda p: p.recovery / 10,
        "season": je.Piecewise([0, 2], lambda p: jnp.stack([p.beta, p.beta / 2])),
        "moves": [[0, 0.1], [0.05, 0]],
        "seed": 20.0,
    },
    {"S": [300, 200], "I": lambda p: p.seed * jnp.array([1, 0.25])},
    {
        "infection": je.Transmission(
            "S", "I", "season", infectious=["I"], contacts={"town": np.eye(2)}
        ),
        "cure": je.Flow("I", "R", lambda t, x, p: p.recovery, stages=2),
        "loss": je.Flow("R", "S", "waning"),
        "birth": je.Inflow("S", lambda t, x, p: 0.01 * x.total(by="town")),
        "travel": je.Migration("I", "town", "moves"),
    },
    infected=["I"],
    axes={"town": ["north", "south"]},
    outputs={"prevalence": lambda t, x, p: x.I / (x.S + x.I + x.R)},
    impulses=[je.Impulse(3.2, lambda t, x, p: {"S": -0.3 * x.S, "R": 0.3 * x.S, "I": 2.0})],
)


def drift(model, **params):
    model = model.bind(params)
    found = jax.jit(lambda m: m.drift(0.0, m.initial_state(m.at(0.0)), m.at(0.0)))(model)
    return model.layout.totals(found)


def test_totals_do_not_change():
    model = TOWNS.stratify("age", ["child", "adult"], shares=SHARES)
    model = model.stratify("form", 3, compartments=["I"], into={"infection": [0.5, 0.3, 0.2]})
    before, after = (je.simulate(each, [0, 3, 6]).to_xarray() for each in (TOWNS, model))
    assert after["I"].dims == ("time", "town", "age", "form")
    assert after["prevalence"].dims == ("time", "town")
    for name, values in before.items():
        extra = [axis for axis in after[name].dims if axis not in values.dims]
        np.testing.assert_allclose(after[name].sum(extra), values, rtol=1e-6, err_msg=name)
    np.testing.assert_allclose(after["S"].sel(age="child"), 0.25 * before["S"], rtol=1e-6)


def test_adjustments_and_contacts():
    contacts = np.array([[1.5, 0.5], [0.2, 0.8]])
    adjust = {"recovery": {"old": 0.5, "young": 2}, "infection": [1, 3]}
    model = je.models.sir().stratify(
        "age", ["young", "old"], shares=SHARES, adjust=adjust, contacts=contacts
    )
    model = model.replace(initial={"I": [4, 1]})
    S, I = 762 * SHARES, np.array([4, 1])
    new = 1.7 * np.array([1, 3]) * S * (contacts @ (I / (S + I)))
    np.testing.assert_allclose(drift(model)["I"], new - 0.5 * np.array([2, 0.5]) * I)


def test_a_parameter_can_then_vary_over_the_new_axis():
    model = TOWNS.stratify("age", ["child", "adult"], shares=SHARES)
    found = drift(model.replace(initial={"R": 10.0, "I": 0.0}), waning=je.By("age", [0.1, 0.4]))
    np.testing.assert_allclose(found["R"], [[-1, -4], [-1, -4]])


def test_a_strain_is_passed_on():
    model = je.models.sir().stratify("strain", 2, compartments=["I"], shares=[1, 0])
    np.testing.assert_allclose(drift(model)["I"], [1.7 * 762 / 763 - 0.5, 0])


def test_a_migration_is_adjusted():
    model = TOWNS.stratify("age", 2, adjust={"travel": [2, 0]})
    moved = model.rates(0.0, model.initial_state(model.at(0.0)), model.at(0.0))["travel"]
    np.testing.assert_allclose(moved[0, :, 0, 1], [2 * 0.1 * 10, 0])


def sir(**changes):
    flows = {"infection": je.Infection("S", "I", lambda t, x, p: x.total("I") / x.total())}
    return je.Model(["S", "I"], {}, {"S": 9, "I": 1}, flows | changes.pop("flows", {}), **changes)


CAPPED = je.Impulse(1, lambda t, x, p: {"S": -jnp.minimum(x.S, 5)})
REFUSED = [
    (
        sir(flows={"more": je.Infection("S", "I", lambda t, x, p: x.I)}),
        {},
        "reads x.I.*Transmission",
    ),
    (sir(flows={"pair": je.Reaction({"S": 1}, 1.0)}), {}, "Reaction has a total rate"),
    (sir(impulses=[CAPPED]), {}, "not in proportion"),
    (sir(), {"contacts": np.eye(2)}, "'infection' is written by hand"),
    (sir(), {"shares": [0.5, 0.6]}, "sum to 1"),
    (sir(), {"adjust": {"infectoin": [1, 2]}}, "Did you mean 'infection'"),
    (sir(), {"adjust": {"infection": [1, 2, 3]}}, "3 entries"),
    (sir(), {"compartments": ["S"], "into": {"infection": 0}}, "target lacks"),
]


@pytest.mark.parametrize(("model", "options", "message"), REFUSED, ids=[a[2] for a in REFUSED])
def test_what_cannot_be_known_is_refused(model, options, message):
    with pytest.raises(je.InputError, match=message):
        model.stratify("age", 2, **options)
