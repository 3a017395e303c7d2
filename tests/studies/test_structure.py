"""Models declared in a study file, against their equations written out in NumPy."""

import json

import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._cli import main
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.scenarios import build_scenarios

CONTACTS = np.array([[3.0, 1.0], [0.5, 2.0]])
# The rows and columns are in another order than the model's.
MATRIX = "age,old,young\nold,2,0.5\nyoung,1,3\n"
STRAINS = """
[model]
axes = { age = ["young", "old"], strain = ["A", "B"] }
compartments = { S = ["age"], E = ["age", "strain"], I = ["age", "strain"], R = ["age"] }
infected = ["E", "I"]
outputs.share_b = { name = "I", stratum = { strain = "B" }, by = "age", over = [] }
outputs.strains = { name = "I", by = "strain", over = { name = "I" } }

[model.flows]
onset = { source = "E", target = "I", rate = 0.5, stages = 2 }
recovery = { source = "I", target = "R", rate = "gamma", noise = 0.1, noise_by = "age" }
ageing = { kind = "Ageing", axis = "age", widths = [20, 50] }

[model.flows.infection]
kind = "Transmission"
source = "S"
target = "E"
rate = "beta"
infectious = "I"
contacts = { age = "mixing" }

[model.flows.birth]
kind = "Inflow"
target = "S"
rate = 0.02
proportional_to = { stratum = { age = "old" } }
into = { age = "young" }

[parameters]
beta = { by = "strain", value = { B = 0.5, A = 0.4 } }
gamma = { divide_by = "period" }
mixing = { table = "contacts.csv" }

[priors]
period = { family = "Gamma", concentration = 10, rate = 2 }

[initial]
S = [400, 600]
I = { by = ["strain", "age"], value = [[1, 2], [3, 4]] }

[descriptions]
I = "Infectious people"
"""
SEIR = """
[model]
compartments = ["S", "E", "I", "R"]
infected = ["E", "I"]
flows.spread = { kind = "Transmission", source = "S", target = "E", rate = "b", infectious = "I" }
flows.onset = { source = "E", target = "I", rate = 0.25 }
flows.recovery = { source = "I", target = "R", rate = 0.2 }

[initial]
S = 999900
I = 100

[parameters]
"""
SWITCHED = f"""{SEIR}
lockdown = {{ on = {{ name = "I", above = 3500 }}, off = {{ name = "I", below = 500 }} }}
b = {{ switch = "lockdown", values = [0.5, 0.125] }}
"""


def test_the_declaration_gives_its_equations(study):
    model = study(STRAINS, contacts_csv=MATRIX).model
    assert model.size == 2 + 8 + 4 + 2
    np.testing.assert_array_equal(model.initial["I"], [[1, 3], [2, 4]])
    state = model.unpack(np.random.default_rng(1).uniform(10, 99, model.size))
    S, E, I, R = (np.asarray(state[name]) for name in "SEIR")
    everyone, gamma = S + E.sum((1, 2)) + I.sum(1) + R, 1 / stats.gamma(10, scale=0.5).median()
    new = S[:, None] * np.array([0.4, 0.5]) * (CONTACTS @ (I / everyone[:, None]))

    def aged(x):
        return np.stack([-x[0] / 20, x[0] / 20 - x[1] / 50])

    expected = {
        "S": aged(S) - new.sum(1) + [0.02 * everyone[1], 0],
        "E": aged(E) + np.stack([new - E[..., 0], E[..., 0] - E[..., 1]], -1),
        "I": aged(I) + E[..., 1] - gamma * I,
        "R": aged(R) + gamma * I.sum(1),
    }
    drift = model.drift(0.0, state, model.at(0.0))
    for name, change in expected.items():
        np.testing.assert_allclose(drift[name], change, rtol=1e-12)
    share = model.output("share_b", 0.0, state, model.at(0.0))
    np.testing.assert_allclose(share, I[:, 1] / everyone)
    strains = model.output("strains", 0.0, state, model.at(0.0))
    np.testing.assert_allclose(strains, I.sum(0) / I.sum())


def test_tables_name_each_compartments_own_strata(study, tmp_path, capsys):
    study(STRAINS + "[simulate]\nuntil = 2\nstep = 1", contacts_csv=MATRIX)
    assert main(["simulate", str(tmp_path), "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr().out
    for text in (
        "S[age=old]",
        "E[age=old, strain=A]",
        "share_b[age=young]",
        "I: Infectious people",
    ):
        assert text in printed


def test_a_table_is_matched_with_the_axes_of_what_it_measures(study):
    seen = '[[observed]]\nname = "R"\ntable = "r.csv"\nvalue = ["old", "young"]\nfamily = "Poisson"'
    opened = study(STRAINS + seen, contacts_csv=MATRIX, r_csv="day,old,young\n1,5,6\n2,7,8\n")
    np.testing.assert_array_equal(read_measurements(opened)[0].values, [[6, 5], [8, 7]])


def test_a_move_sums_one_axis_and_arrives_along_another(study):
    moves = """
        [[model.impulses]]
        times = 3
        source = "S"
        target = "I"
        number = 10
        stratum = { age = "old", strain = "B" }
        [[model.impulses]]
        when = { name = "I", above = 50 }
        source = "I"
        target = "R"
        share = 0.5
        [[model.impulses]]
        times = 4
        source = "I"
        target = "I"
        share = 0.5
        stratum = { age = "old" }
        into = { strain = "B" }
        [[model.impulses]]
        times = 5
        target = "I"
        number = 7
        into = { strain = "A" }
    """
    model = study(STRAINS + moves, contacts_csv=MATRIX).model
    p = model.at(0.0)
    start = model.initial_state(p)
    seeded, treated, along, arrived = (model.jump(i, 0.0, start, p) for i in range(4))
    half = start["I"][1, 0] / 2
    assert half > 0
    np.testing.assert_array_equal(along["I"], [[0, 0], [-half, half]])
    np.testing.assert_array_equal(arrived["I"], [[7, 0], [7, 0]])
    np.testing.assert_array_equal(seeded["S"], [0, -10])
    np.testing.assert_array_equal(seeded["I"], [[0, 0], [0, 10]])
    np.testing.assert_array_equal(treated["R"], [2, 3])
    assert isinstance(model.impulses[1], je.Trigger)


def test_a_switch_gives_the_on_off_control(study):
    # By SciPy's DOP853, with each crossing located.
    out = je.simulate(study(SWITCHED).model, [0, 32.41, 32.42, 365], record=["I", "lockdown"])
    assert out["lockdown"].tolist() == [0, 0, 1, 1]
    assert out["I"][-1] == pytest.approx(2650.2740, rel=1e-4)


def test_a_scenario_may_bring_in_a_switch(study):
    scenario = """
        lockdown = 0
        b = { switch = "lockdown", values = [0.5, 0.125] }
        [[scenarios]]
        name = "control"
        set.lockdown.on = { name = "I", above = 3500 }
    """
    changed = build_scenarios(study(SEIR + scenario))["control"]
    assert isinstance(changed.params["lockdown"], je.Switch)


def test_a_start_at_equilibrium_and_then_a_change(study):
    text = """
        [model]
        compartments = ["S", "I"]
        infected = "I"
        flows.infection = { kind = "Transmission", source = "S", target = "I", rate = "b", infectious = "I" }
        flows.recovery = { source = "I", target = "S", rate = 0.2 }
        equilibrium = { set = { b = 0.8 }, change = { source = "I", target = "S", share = 0.2 } }
        [parameters]
        b = 0.4
        [initial]
        S = 990
        I = 10
    """  # noqa: E501
    assert study(text).model.initial["I"] == pytest.approx(0.8 * 1000 * (1 - 0.2 / 0.8))


def test_stratify_takes_a_matrix_from_a_table_and_makes_it_reciprocal(study):
    python = """
import jaxepi as je
flows = {"infection": je.Transmission("S", "I", 0.5, infectious=["I"]), "end": je.Flow("I", None, "g")}
model = je.Model(["S", "I"], {"g": 0.2}, {"S": 990, "I": 10}, flows, infected=["I"])
"""  # noqa: E501
    text = """
        model.name = "sir.py:model"
        model.stratify.axis = "age"
        model.stratify.labels = ["young", "old"]
        model.stratify.shares = { old = 0.75, young = 0.25 }
        model.stratify.contacts = "mixing"
        model.stratify.adjust = { end = "faster" }
        [parameters]
        people = { by = "age", value = [250, 750] }
        mixing = { table = "contacts.csv", reciprocal = "people" }
        [priors]
        faster = { family = "LogNormal", loc = [0, 1], scale = 1, by = "age" }
    """
    model = study(text, sir_py=python, contacts_csv=MATRIX).model
    totals = CONTACTS * [[250], [750]]
    mixing = (totals + totals.T) / 2 / [[250], [750]]
    found = model.intensities(0.0, model.initial, model.at(0.0))
    np.testing.assert_allclose(model.initial["S"], [247.5, 742.5])
    np.testing.assert_allclose(found["infection"], 0.5 * mixing @ [0.01, 0.01])
    np.testing.assert_allclose(found["end"], [0.2, 0.2 * np.e])


def test_an_sbml_file_is_a_model(shared, capsys):
    pytest.importorskip("libsbml")
    (file,) = (shared / "data/published/dsmts/00001").glob("*.xml")
    assert main(["simulate", str(file), "--until", "50", "--step", "50", "--json"]) == 0
    last = json.loads(capsys.readouterr().out)["simulation"][-1]
    assert last["X"] == pytest.approx(100 * np.exp(-0.01 * 50))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('rate = "gamma"', 'rate = "gama"', "'gamma'.*Did you mean 'gama'"),
        ("stages = 2", 'axis = "age"', "has axis, which is not for Flow but Migration or Ageing"),
        ('infectious = "I"', "", "flows.infection needs infectious"),
        ('by = "strain", value', "value", "needs their axis"),
        ("over = []", 'over = "I"', "the share is always 1"),
        ("B = 0.5", "C = 0.5", "'C'"),
        ('age = "old" }', 'age = "odl" }', r"model\.flows\.birth.*Did you mean 'old'"),
        ("[model]", "[model]\noptions = { n = 1 }", "takes no options"),
        ('{ divide_by = "period" }', '{ divide_by = "period", value = 1 }', "takes no value"),
        ("rate = 2 }", 'rate = "period" }', "in a circle"),
        (
            "[parameters]",
            '[[model.impulses]]\ntimes = 1\nsource = "S"\ntarget = "I"\nnumber = 1\n[parameters]',
            "give the one label at which people arrive",
        ),
    ],
)
def test_a_mistake_is_named(study, old, new, message):
    with pytest.raises(je.InputError, match=message):
        study(STRAINS.replace(old, new), contacts_csv=MATRIX)
