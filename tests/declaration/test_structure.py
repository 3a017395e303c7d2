"""Compartments with their own axes, against equations written out in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import jaxepi as je

AGES = ["0-19", "20-39", "40+"]
CONTACTS = np.array([[0.7, 0.2, 0.15], [0.25, 0.45, 0.3], [0.1, 0.2, 0.4]])
WIDTHS = np.array([40.0, 60.0, 90.0])
START = {"S": [250.0, 250.0, 500.0], "I": [[3.0, 0.0], [1.0, 4.0], [0.0, 2.0]]}


def births(t, x, p):
    return x.total(by="age")[-1] / WIDTHS[-1]


def strains(contacts=CONTACTS, **changes):
    declared = {
        "compartments": {
            "S": ["age"],
            "E": ["age", "strain"],
            "I": ["age", "strain"],
            "R": ["age"],
        },
        "axes": {"age": AGES, "strain": ["A", "B"]},
        "parameters": {"beta": je.By("strain", [0.4, 0.5]), "gamma": 0.2, "polymod": contacts},
        "initial": START,
        "infected": ["E", "I"],
        "flows": {
            "infection": je.Transmission(
                "S", "E", "beta", infectious=["I"], contacts={"age": "polymod"}
            ),
            "onset": je.Flow("E", "I", 1 / 3, stages=2),
            "recovery": je.Flow("I", "R", "gamma"),
            "waning": je.Flow("R", "S", 0.02),
            "ageing": je.Ageing("age", WIDTHS),
            "birth": je.Inflow("S", births, into={"age": "0-19"}),
        },
    }
    declared["flows"] |= changes.pop("flows", {})
    return je.Model(**declared | changes)


MODEL = strains()


def by_hand(times, beta=(0.4, 0.5)):
    """S, E, I, R, and the running totals of infection, onset and ageing."""

    def aged(X):
        leaving = (X.T / WIDTHS).T
        return np.concatenate([0 * leaving[:1], leaving[:-1]]) - leaving

    def split(y):
        shapes = [(3,), (3, 2, 2), (3, 2), (3,), (3, 2), (3, 2), (3,)]
        parts = np.split(y, np.cumsum([np.prod(each) for each in shapes])[:-1], -1)
        return [a.reshape(*y.shape[:-1], *b) for a, b in zip(parts, shapes, strict=True)]

    def field(t, y):
        S, E, I, R, *_ = split(y)
        N = S + E.sum((1, 2)) + I.sum(1) + R
        new, on = S[:, None] * np.array(beta) * (CONTACTS @ (I / N[:, None])), 2 / 3 * E
        dS = -new.sum(1) + 0.02 * R + aged(S) + [N[-1] / WIDTHS[-1], 0, 0]
        dE = np.stack([new, on[..., 0]], -1) - on + aged(E)
        dI, dR = on[..., 1] - 0.2 * I + aged(I), 0.2 * I.sum(1) - 0.02 * R + aged(R)
        return np.concatenate([a.ravel() for a in (dS, dE, dI, dR, new, on[..., 1], N / WIDTHS)])

    start = np.r_[START["S"], np.zeros(12), np.ravel(START["I"]), np.zeros(18)]
    found = integrate.solve_ivp(
        field, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-11
    )
    S, E, I, R, *counts = split(found.y.T)
    counts = [np.diff(each, axis=0, prepend=0) for each in counts]
    names = ("S", "E", "I", "R", "infection", "onset", "ageing")
    return dict(zip(names, (S, E.sum(-1), I, R, *counts), strict=True))


def test_each_compartment_costs_only_its_own_states():
    assert MODEL.size == 24
    assert MODEL.state_names()[4] == "E[age=0-19, strain=A, onset_stage=2]"
    assert {n: v.shape for n, v in MODEL.initial.items()} == {
        "S": (3,),
        "E": (3, 2),
        "I": (3, 2),
        "R": (3,),
    }


def test_path_and_derivative_match_the_equations():
    times, expected = [0, 20, 60], by_hand([0, 20, 60])
    out = je.simulate(MODEL, times, record=list(expected))
    for name, values in expected.items():
        np.testing.assert_allclose(out[name], values, rtol=2e-6, err_msg=name)
    assert out.to_xarray()["infection"].dims == ("time", "age", "strain")
    assert out.to_xarray()["R"].dims == ("time", "age")

    def recovered(beta):
        return je.simulate(MODEL, times, params={"beta": beta}, record="R")["R"][-1, 0]

    nudged = [by_hand(times, (0.4, 0.5 + h))["R"][-1, 0] for h in (1e-5, -1e-5)]
    slope = jax.grad(recovered)(jnp.array([0.4, 0.5]))[1]
    assert slope == pytest.approx(np.subtract(*nudged) / 2e-5, rel=1e-5)


LINEAR = je.Model(
    {"E": ["age"], "I": ["age", "form"], "R": []},
    {"forms": [0.7, 0.3], "gamma": je.By("form", {"mild": 0.5, "severe": 0.2})},
    {"E": [40, 20]},
    {
        "onset": je.Flow("E", "I", 0.5, stages=3, into={"form": "forms"}),
        "recovery": je.Flow("I", "R", "gamma"),
        "relapse": je.Flow("R", "I", 0.3, into={"age": "old", "form": [0.25, 0.75]}),
        "ageing": je.Ageing("age", [4, np.inf]),
    },
    axes={"age": ["young", "old"], "form": ["mild", "severe"]},
)


def linear_moments(t):
    """People move independently, so each compartment is a sum of binomials."""
    Q = np.zeros((11, 11))  # E[age, stage], I[age, form], R
    for age in range(2):
        e, i = 3 * age, 6 + 2 * age
        Q[e, e + 1] = Q[e + 1, e + 2] = 1.5
        Q[e + 2, i : i + 2] = 1.5 * np.array([0.7, 0.3])
        Q[i : i + 2, 10] = [0.5, 0.2]
    Q[[0, 1, 2, 6, 7], [3, 4, 5, 8, 9]] = 0.25
    Q[10, 8:10] = 0.3 * np.array([0.25, 0.75])
    chances = linalg.expm((Q - np.diag(Q.sum(1))) * t)[[0, 3]]
    chances = np.c_[chances[:, :6].reshape(2, 2, 3).sum(-1), chances[:, 6:]]
    return [40, 20] @ chances, np.sqrt([40, 20] @ (chances * (1 - chances)))


def flat(values):
    return np.concatenate([np.ravel(values[name][-1]) for name in "EIR"])


def test_linear_noise_sums_the_covariance_over_stages():
    out, (mean, sd) = je.simulate(LINEAR, [0, 3], je.LinearNoise()), linear_moments(3)
    np.testing.assert_allclose(flat(out.mean), mean, rtol=1e-6)
    np.testing.assert_allclose(flat(out.sd), sd, rtol=1e-6)


@pytest.mark.parametrize("method", [je.Gillespie(), je.TauLeap(0.004), je.ChainBinomial(0.004)])
def test_stochastic_engines_have_the_exact_moments(method):
    runs, (mean, sd) = 600, linear_moments(3)
    out = je.simulate(LINEAR, [0, 3], method, runs=runs, seed=1, record=[*"EIR", "onset"])
    assert (abs(flat(out.mean) - mean) < 4 * sd / np.sqrt(runs)).all()
    assert (abs(flat(out.sd) / sd - 1) < 4.5 / np.sqrt(2 * runs)).all()
    people = out["E"].sum(-1) + out["I"].sum((-1, -2)) + out["R"]
    assert (people == 60).all()
    np.testing.assert_array_equal(out["onset"][:, 1].sum((-1, -2)), 60 - out["E"][:, 1].sum(-1))


def test_diffusion_has_the_exact_moments_in_a_large_population():
    runs, (mean, sd) = 400, linear_moments(3)
    start = {"E": [40e2, 20e2]}
    out = je.simulate(LINEAR, [0, 3], je.Diffusion(0.001), runs=runs, seed=1, initial=start)
    assert (abs(flat(out.mean) - 100 * mean) < 4 * 10 * sd / np.sqrt(runs)).all()
    assert (abs(flat(out.sd) / (10 * sd) - 1) < 4.5 / np.sqrt(2 * runs)).all()


def test_two_erlang_waits_compete_and_an_impulse_takes_from_every_stage():
    flows = {"a": je.Flow("X", "A", 0.5, stages=2), "b": je.Flow("X", "B", 0.25, stages=3)}
    halve = je.Impulse(1.0, lambda t, x, p: {"X": -0.5 * x.X})
    model = je.Model(["X", "A", "B"], {}, {"X": 1.0}, flows, impulses=[halve])
    waiting = stats.gamma(2, scale=1).sf(3) * stats.gamma(3, scale=4 / 3).sf(3)
    assert je.simulate(model, [0, 3])["X"][-1] == pytest.approx(waiting / 2, rel=1e-6)


def rates(model, **params):
    model = model.bind(params)
    return jax.jit(lambda m: m.rates(0.0, m.initial_state(m.at(0.0)), m.at(0.0)))(model)


def test_transmission_weighs_mixes_and_passes_on():
    rng = np.random.default_rng(0)
    S, I, A, D = (
        rng.uniform(1, 9, (3, 2)),
        rng.uniform(1, 9, (3, 2, 2)),
        rng.uniform(1, 9, (3, 2)),
        7,
    )
    travel, weights = np.array([[0.9, 0.1], [0.3, 0.7]]), {"I": je.By("form", [1, 0.25]), "A": "w"}
    both = {"age": CONTACTS, "town": travel}
    options = {"infectious": weights, "population": ["S", "I", "A"]}
    model = je.Model(
        {"S": ["age", "town"], "I": ["age", "town", "form"], "A": ["age", "town"], "D": []},
        {"w": 0.5, "risk": je.By("age", [1, 2, 3])},
        {"S": S, "I": I, "A": A, "D": D},
        {
            "both": je.Transmission("S", "A", "risk", contacts=both, **options),
            "ages": je.Transmission("S", "A", 1, contacts={"age": CONTACTS}, **options),
            "count": je.Transmission("S", "I", 2, infectious=["I"], per="count"),
        },
        axes={"age": AGES, "town": 2, "form": ["a", "b"]},
    )
    found, N, pressure = rates(model), S + I.sum(-1) + A, I @ [1, 0.25] + 0.5 * A
    expected = S * np.array([[1], [2], [3]]) * (CONTACTS @ (pressure / N) @ travel.T)
    np.testing.assert_allclose(found["both"], expected)
    np.testing.assert_allclose(
        found["ages"], S * (CONTACTS @ (pressure.sum(1) / N.sum(1)))[:, None]
    )
    np.testing.assert_allclose(found["count"], 2 * S[..., None] * I.sum((0, 1)))


def test_values_follow_the_axes_of_a_parameter():
    table = pd.DataFrame(CONTACTS, AGES, AGES).iloc[[2, 0, 1], ::-1]
    base = rates(MODEL)["infection"]
    np.testing.assert_allclose(rates(strains(table))["infection"], base)
    forms = {
        "bare": [0.8, 1.0],
        "dict": je.By("strain", {"B": 1.0, "A": 0.8}),
        "pandas": pd.Series({"B": 1.0, "A": 0.8}),
        "schedule": je.Piecewise([0, 5], [[0.8, 1.0], [0, 0]]),
        "derived": lambda p: p.gamma * jnp.array([4, 5]),
    }
    for beta in forms.values():
        np.testing.assert_allclose(rates(MODEL, beta=beta)["infection"], 2 * base)
    np.testing.assert_allclose(rates(MODEL, beta=0.4)["infection"], base * np.array([1, 0.8]))
    by_age = rates(MODEL, gamma=je.By("age", [1, 2, 3]))["recovery"]
    np.testing.assert_allclose(by_age, np.array(START["I"]) * [[1], [2], [3]])


def test_outputs_have_the_axes_that_they_vary_over():
    outputs = {"share": lambda t, x, p: x.total("I", by="age") / x.total(by="age")}
    model = MODEL.replace(outputs=outputs | {"all": lambda t, x, p: x.total()})
    found = je.simulate(model, [0, 1], record=["share", "all"]).to_xarray().sel(time=0)
    assert found["share"].sel(age="20-39") == pytest.approx(5 / 255)
    assert found["all"] == 1010


def test_a_flow_moves_people_along_an_axis_of_one_compartment():
    flows = {
        "dose": je.Flow("S", "S", je.By("age", [0.1, 0.2, 0.3]), into={"dose": 1}),
        "either": je.Flow("S", "S", 1, into={"dose": [0.25, 0.75]}),
    }
    model = je.Model(["S"], {}, {"S": [[10, 4]] * 3}, flows, axes={"age": AGES, "dose": 2})
    found = rates(model)
    np.testing.assert_allclose(found["dose"], [[1, 0], [2, 0], [3, 0]])
    np.testing.assert_allclose(model.change(found)["S"][:, 1], np.array([1, 2, 3]) + 7.5 - 1)


def test_a_bare_array_that_fits_two_axes_does_not_pass_in_silence():
    def declare(compartments, **options):
        flows = {"loss": je.Flow("I", None, "rate", **options)}
        axes = {"age": 2, "strain": 2} | ({"town": 3} if "R" in compartments else {})
        return je.Model(compartments, {"rate": [0.2, 0.4]}, None, flows, axes=axes)

    with pytest.warns(UserWarning, match="fits 'age' as well as 'strain'"):
        declare(["I"], stages=2)
    for others in ({"S": ["age"]}, {"R": ["town"]}):
        with pytest.raises(je.InputError, match="Say which with"):
            declare({"I": ["age", "strain"], **others})


def test_a_name_that_is_also_an_axis_is_not_lost_from_a_table():
    model = je.Model(["age"], {}, None, {}, axes={"age": 2})
    with pytest.raises(je.InputError, match="names both a dimension"):
        je.simulate(model, [0, 1]).to_xarray()


def test_a_model_survives_pickling():
    again = pickle.loads(pickle.dumps(MODEL.stratify("sex", ["f", "m"])))
    np.testing.assert_allclose(rates(again)["infection"].sum(1), rates(MODEL)["infection"])


def test_compiled_code_does_not_grow_with_the_strata():
    def lines(towns):
        model = MODEL.stratify("town", towns, contacts=np.eye(towns))
        return len(jax.make_jaxpr(lambda m: m.drift(0.0, m.layout.zeros(), m.at(0.0)))(model).eqns)

    assert lines(3) == lines(30)


NEGATIVE = CONTACTS * [1, 1, -1]
REFUSED = [
    (lambda: strains(CONTACTS[:2]), "square"),
    (lambda: strains(np.eye(2)), "3 labels"),
    (lambda: strains(NEGATIVE), "-0.15 in row '0-19', column '40\\+'"),
    (lambda: strains(pd.DataFrame(CONTACTS, list("abc"), list("abc"))), "labels"),
    (lambda: je.simulate(MODEL, [0, 1], params={"polymod": NEGATIVE}), "not negative"),
    (
        lambda: MODEL.replace(parameters={"polymod": je.Piecewise([0, 1], [CONTACTS, NEGATIVE])}),
        "not negative",
    ),
    (lambda: MODEL.replace(parameters={"beta": je.By("strian", [1, 2])}), "Did you mean 'strain'"),
    (lambda: MODEL.replace(parameters={"beta": je.By("strain", [1, 2, 3])}), "3 entries"),
    (lambda: MODEL.replace(parameters={"beta": [1, 2, 3]}), "Parameter 'beta' has shape"),
    (lambda: MODEL.replace(initial={"S": je.By("strain", [1, 2])}), "varies over 'strain'"),
    (lambda: MODEL.replace(descriptions={"gama": "Recovery"}), "Did you mean 'gamma'"),
    (
        lambda: MODEL.replace(
            impulses=[je.Impulse(1, lambda t, x, p: {"S": -0.1 * x.S, "I": 0.1 * x.S})]
        ),
        "once for each label",
    ),
    (lambda: strains(flows={"f": je.Flow("R", "I", 0.1)}), "say where people arrive"),
    (lambda: strains(flows={"f": je.Flow("R", "S", "beta")}), "varies over 'strain'"),
    (lambda: strains(flows={"f": je.Flow("R", "I", 1, into={"strain": [0.5, 0.6]})}), "sum to 1"),
    (lambda: strains(flows={"f": je.Flow("R", "I", 1, into={"strain": "beta"})}), "sum to 1"),
    (
        lambda: strains(flows={"f": je.Flow("R", "I", 1, into={"strain": "C"})}),
        "label or parameter 'C'",
    ),
    (
        lambda: strains(flows={"f": je.Flow("I", "R", 1, into={"strain": "A"})}),
        "axis of the target",
    ),
    (lambda: strains(flows={"f": je.Reaction({"E": -1}, 1)}), "has stages"),
    (lambda: strains(flows={"f": je.Ageing("age", [1, 2])}), "2 entries"),
    (lambda: strains(flows={"f": je.Ageing("age", [1, 0, 2])}), "positive"),
    (
        lambda: strains(flows={"f": je.Transmission("R", "E", 1, infectious=["S"])}),
        "none to pass on",
    ),
    (lambda: je.Flow("E", "I", 1, stages=1.5), "whole number"),
]


@pytest.mark.parametrize(("declare", "message"), REFUSED, ids=[each for _, each in REFUSED])
def test_mistakes_are_refused_by_name(declare, message):
    with pytest.raises(je.InputError, match=message):
        declare()


def test_reciprocal_contacts_balance_the_totals():
    people = pd.Series([5.0, 2.0, 3.0], AGES)
    found = je.reciprocal_contacts(pd.DataFrame(CONTACTS, AGES, AGES).iloc[:, ::-1], people[::-1])
    totals, given = found.mul(people, axis=0), CONTACTS * people.to_numpy()[:, None]
    np.testing.assert_allclose(totals.loc[AGES, AGES], (given + given.T) / 2)


def test_a_step_model_has_its_own_axes_too():
    def step(t, x, p, draw):
        cured = draw.binomial(x.I, p.cure)
        return {
            "I": x.I - cured,
            "R": x.R + cured.sum(1, keepdims=True),
            "cured": cured.sum(1, keepdims=True),
        }

    compartments, axes = {"I": ["age", "form"], "R": ["age"]}, {"age": AGES, "form": 2}
    parameters = {"cure": je.By("form", [0.5, 0.25])}
    model = je.StepModel(compartments, parameters, {"I": 8}, step, axes=axes, flows=["cured"])
    found = je.simulate(model, [0, 1], record=["R", "cured"]).to_xarray().sel(time=1, age="40+")
    assert (found["R"], found["cured"]) == (6, 6)


@pytest.mark.parametrize("name", sorted(set(je.models.__all__) - {"partnership_beta", "renewal"}))
def test_built_in_models_describe_all_their_parts(name):
    model = getattr(je.models, name)()
    assert {*model.parameters, *model.compartments, *model.outputs} <= model.descriptions.keys()


def test_a_timed_scenario_cannot_change_what_a_trigger_changes():
    double = je.Trigger(lambda t, x, p: t - 8, lambda t, x, p: {"k": p.k}, parameters=["k"])
    model = je.Model(["W"], {"k": 1.0}, None, {"in": je.Inflow("W", "k")}, impulses=[double])
    halved = {"half": {"params": {"k": lambda p: p.k / 2}, "since": 10}}
    with pytest.raises(je.InputError, match="A Trigger changes 'k'"):
        je.ensemble(model, [0, 15], je.TauLeap(1), runs=2, scenarios=halved)


def test_replacing_flows_gives_the_model_that_declares_them():
    changes = {
        "onset": je.Flow("E", "I", 1 / 3, stages=3),
        "vaccination": je.Flow("S", "R", "uptake"),
    }
    uptake = {"uptake": je.By("age", [0, 0.01, 0.05])}
    old = strains(descriptions={"waning": "Loss of immunity"})
    found = old.replace(flows=changes | {"waning": None}, parameters=uptake)
    flows = {name: flow for name, flow in {**old.flows, **changes}.items() if name != "waning"}
    declared = je.Model(
        {name: list(old.layout.axes(name)) for name in old.compartments},
        {"beta": je.By("strain", [0.4, 0.5]), "gamma": 0.2, "polymod": CONTACTS} | uptake,
        START,
        flows,
        axes=old.axes,
    )
    assert (found.size, old.size) == (30, 24) and not found.descriptions
    ends = [je.simulate(each, [0, 40])["R"] for each in (found, declared)]
    np.testing.assert_array_equal(*ends)
    with pytest.raises(je.InputError, match="Did you mean 'waning'"):
        old.replace(flows={"wanning": None})
    with pytest.raises(je.InputError, match="uptake"):
        old.replace(flows=changes)


def test_a_population_that_would_be_counted_twice_is_warned_of():
    axes, people = {"age": AGES, "dose": [0, 1]}, pd.Series([1.0, 2, 3], AGES)
    with pytest.warns(UserWarning, match="'dose', so it is repeated.* 12 people in all, not 6"):
        model = je.Model(["S", "I"], {}, {"S": people, "I": people}, axes=axes, infected=["I"])
    with pytest.warns(UserWarning, match="'age'"):
        model.replace(initial={"S": je.By("dose", [5, 0])})
    model.replace(initial={"S": je.By(["age", "dose"], np.c_[people, 0 * people]), "I": people})


def test_a_counter_among_everyone_is_warned_of():
    def counting(**options):
        infection = je.Transmission("S", "I", 0.5, infectious=["I"], **options)
        others = {"recovery": je.Flow("I", "R", 0.2), "count": je.Inflow("days", 1)}
        return je.Model(["S", "I", "R", "days"], flows={"infection": infection, **others})

    with pytest.warns(UserWarning, match="includes 'days'.*population="):
        counting()
    counting(population=["S", "I", "R"])
    counting(per="count")
