"""Each construct of SBML against a closed form, and what is refused."""

import math
import pickle

import jax
import libsbml
import numpy as np
import pytest

import jaxepi as je
from tests.sbml.writing import write

DECAY = {"species": {"X": 8}, "parameters": {"k": 0.5}, "reactions": {"v": ({"X": 1}, {}, "k*X")}}


@pytest.fixture
def read(tmp_path):
    def build(infected=(), infections=(), **parts):
        return je.read_sbml(write(tmp_path / "model.xml", **parts), infected, infections)

    return build


def test_mathml_has_its_meaning(read):
    x = 0.3
    expected = {f"{name}(X)": getattr(math, name)(x) for name in ("sin", "cosh", "tanh", "exp")}
    expected |= {
        "sec(X) + csch(X) + cot(X)": 1 / math.cos(x) + 1 / math.sinh(x) + 1 / math.tan(x),
        "arccos(X) + arcsec(1/X) + arccoth(1/X)": 2 * math.acos(x) + math.atanh(x),
        "ln(X) + log10(X) + log(2, X)": math.log(x) + math.log10(x) + math.log2(x),
        "root(3, -X) + sqrt(X) + (-X)^3 + X^-2": -(x ** (1 / 3)) + x**0.5 - x**3 + x**-2,
        "floor(-X) + 10 * ceil(X) + abs(-X) + factorial(ceil(10 * X + 1.5))": 129 + x,
        "quotient(-7, 10 * X) + rem(-7, 10 * X) + min(X, 1, 2) + max(X, 2)": x - 1,
        "piecewise(1, X > 1, 2, 0 < X < 1, 3) + 1 / 2": 2.5,
        "(X == 0.3) + 2 * xor(X > 0, X >= 0, X != 1) + 4 * implies(X, false)": 3,
        "piecewise(1, and() && !or(), 0) + plus() + times() + pi + exponentiale": 2
        + math.pi
        + math.e,
        "avogadro / 1e23 + time + twice(twice(X)) + rateOf(X) + v": 6.02214179 + 2 + 4 * x,
    }
    rules = {f"y{i}": formula for i, formula in enumerate(expected)}
    model = read(
        **DECAY | {"species": {"X": x}, "parameters": {"k": 0.5, **dict.fromkeys(rules, 0)}},
        rules=rules,
        functions={"twice": "lambda(k, add(k, k))", "add": "lambda(a, b, a + b)"},
    )
    model = pickle.loads(pickle.dumps(model))
    for name, formula in rules.items():
        found = model.output(name, 2.0, model.initial, model.at(2.0))
        assert found == pytest.approx(expected[formula], rel=1e-12), formula


def test_sizes_rules_stoichiometry_and_negative_rates(read):
    def edit(model):
        model.getSpecies("F").setConversionFactor("factor")
        local = model.getReaction("half").getKineticLaw().createLocalParameter()
        local.setId("k"), local.setValue(0.25)

    model = read(
        size=2,
        species={"lambda": 3, "_B": 0, "$C": 5, "$D": 1, "E": 0, "F": 0, "G": 9, "H": 0},
        parameters={"k": 0.5, "factor": 3, "u": 1, "w": 0, "twice": 0},
        starts={"twice": "2 * k", "H": "twice * C"},
        rates={"D": "-k * D", "u": "w", "w": "-u"},
        reactions={
            "swap": ({"lambda": 1}, {"_B": 1}, "cell * k * (lambda - 2 * _B)"),
            "half": ({"C": 1}, {"E": 0.5, "C": 2}, "k * C"),
            "scaled": ({}, {"F": 1}, "piecewise(100, time >= 1.5 && time < 1.501, 0)"),
            "logistic": ({}, {"G": 1}, "cell * G * (1 - G / 3)"),
        },
        edit=edit,
    )
    t = np.arange(5.0)
    out = je.simulate(model, t, je.ODE(rtol=1e-9, atol=1e-9))
    expected = {
        "id_B": 2 * (1 - np.exp(-1.5 * t)),
        "lambda_": 4 + 2 * np.exp(-1.5 * t),
        "C": 10 + 0 * t,
        "D": 2 * np.exp(-t / 2),
        "E": 0.625 * t,
        "F": 0.3 * (t > 1.5),
        "G_concentration": 3 / (1 - 2 / 3 * np.exp(-t)),
        "H": 10 + 0 * t,
        "u": np.cos(t),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(out[name], values, atol=1e-6, err_msg=name)
    assert model.parameters["half_k"] == 0.25 and model.bind({"k": 1}).initial["H"] == 20
    # The two terms of a reversible law are events of their own.
    rates = model.rates(0.0, model.initial | {"id_B": 1.0}, model.at(0.0))
    assert (rates["swap"], rates["swap_reverse"]) == (3, 1)
    with pytest.raises(je.InputError, match="not whole"):
        je.simulate(model, t, je.Gillespie())


def test_a_growing_compartment_dilutes_amounts_but_not_a_rate_rule(read):
    model = read(species={"X": 6, "$Y": 1}, rates={"cell": "1", "Y": "2"}, level=(2, 4))
    state, p = {"X": 6.0, "Y_concentration": 5.0, "cell": 3.0}, model.at(0.0)
    assert model.drift(2.0, state, p) == {"X": 0, "Y_concentration": 2, "cell": 1}
    assert [model.output(name, 2.0, state, p) for name in ("X_concentration", "Y")] == [2, 15]


def test_events_on_time(read):
    model = read(
        species={"X": 0, "A": 1, "B": 2, "C": 0, "N": 0},
        parameters={"k": 1, "start": 2.5, "j": 1},
        reactions={"v": ({}, {"X": 1}, "k")},
        events=[
            {"when": "time - start > 0", "set": {"k": "k * 3", "C": "k"}},
            {"when": "time >= 1", "set": {"A": "B"}},
            {"when": "2 <= 2 * time", "set": {"B": "A"}},
            {"when": "time > 2", "set": {"A": "A + 1"}, "priority": "1", "from_trigger": False},
            {"when": "time > 2", "set": {"A": "A * 5"}, "priority": "2"},
            {"when": "time == 1", "delay": "2", "set": {"j": "j + time"}, "from_trigger": False},
            {"when": "time > 3.5", "set": {"j": "j * 10"}},
            {"when": "time >= 0", "set": {"N": "N + 100"}},
            {"when": "time < 1 || time > 3", "initial": False, "set": {"N": "N + 1"}}
            | {"delay": "0.25", "from_trigger": False},
        ],
    )
    assert all(isinstance(each, je.Impulse) for each in model.impulses)

    def run(start):
        out = je.simulate(model, np.arange(5.0), params={"start": start})
        return {name: out[name] for name in "XABCNkj"}

    out, slope = jax.jvp(run, (2.5,), (1.0,))
    expected = {"X": [0, 1, 2, 4, 7], "A": [1, 2, 11, 11, 11], "B": [2, 1, 1, 1, 1]}
    expected |= {"C": [0, 0, 0, 1, 1], "N": [0, 1, 1, 1, 2], "j": [1, 1, 1, 4, 40]}
    for name, values in expected.items():
        np.testing.assert_allclose(out[name], values, atol=1e-9, err_msg=name)
    assert slope["X"][-1] == pytest.approx(-2)


def test_events_on_the_state_set_species_and_parameters(read):
    model = read(
        species={"X": 1, "N": 0, "M": 0},
        parameters={"k": 1, "usual": 0, "when": -1},
        starts={"usual": "k"},
        reactions={"v": ({}, {"X": 1}, "k")},
        events=[
            {"when": "X >= 2.5", "set": {"k": "-2 * usual", "N": "N + 1", "when": "time"}},
            {"when": "!(X > 0.5) && k != 1", "set": {"k": "usual"}},
            {"when": "X > 0", "initial": False, "set": {"M": "M + 1"}},
            {"when": "X > 0", "set": {"M": "M + 10"}},
            {"when": "X > 0 && time > 3.2 && time < 3.21", "set": {"M": "M + 100"}},
        ],
    )
    out = je.simulate(model, np.arange(6.0))
    expected = {"X": [1, 2, 1.5, 1, 2, 1.5], "N": [0, 0, 1, 1, 1, 2], "k": [1, 1, -2, 1, 1, -2]}
    expected |= {"when": [-1, -1, 1.5, 1.5, 1.5, 4.5], "M": [1, 1, 1, 1, 101, 101]}
    for name, values in expected.items():
        np.testing.assert_allclose(out[name], values, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("species", "reactions", "rules"),
    [
        ({"S": 99, "I": 1, "C": 0}, ({"S": 1, "I": 1}, {"I": 2, "C": 1}, "b*S*I/100"), {}),
        ({"$S": 0, "I": 1}, ({"S": 1}, {"I": 1}, "b*S*I/100"), {"S": "100 - I"}),
    ],
)
def test_r0_of_reactions_that_are_no_simple_flow(read, species, reactions, rules):
    model = read(
        ["I"],
        ["infection"],
        species=species,
        parameters={"b": 0.3},
        rules=rules,
        reactions={"infection": reactions, "recovery": ({"I": 1}, {"S": 1}, "I / 10")},
    )
    assert je.r0(model) == pytest.approx(3)
    if rules:
        assert je.equilibrium(model, initial={"I": 0}).state["I"] == pytest.approx(200 / 3)


def test_r0_holds_a_parameter_with_a_rate_rule_at_its_start(read):
    reactions = {"new": ({"S": 1}, {"I": 1}, "b*S*I/100"), "end": ({"I": 1}, {}, "I/5")}
    parts = {"species": {"S": 99, "I": 1}, "parameters": {"b": 0.5}, "rates": {"b": "0.1 - b"}}
    model = read(["I"], ["new"], reactions=reactions, **parts)
    assert je.r0(model) == pytest.approx(2.5)
    with pytest.raises(je.InputError, match="known only at time 0"):
        je.r0(model, time=10)


def _algebraic(model):
    model.createAlgebraicRule().setMath(libsbml.parseL3Formula("k - 1"))


def _constraint(model):
    model.createConstraint().setMath(libsbml.parseL3Formula("X > 0"))


def _random(model):
    link = "http://en.wikipedia.org/wiki/Normal_distribution"
    mark = f'<distribution xmlns="http://sbml.org/annotations/distribution" definition="{link}"/>'
    model.getFunctionDefinition(0).setAnnotation(mark)


def _package(model):
    model.getSBMLDocument().enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    model.getSBMLDocument().setPackageRequired("comp", True)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"edit": _algebraic}, "algebraic rule"),
        ({"edit": _constraint}, "A constraint"),
        ({"edit": _package}, "package 'comp'"),
        ({"edit": lambda m: m.getReaction(0).setFast(True), "level": (2, 4)}, "fast reaction 'v'"),
        ({"edit": lambda m: m.getReaction(0).unsetKineticLaw()}, "'v' has no kinetic law"),
        ({"edit": lambda m: m.getParameter(0).unsetValue()}, "parameter 'k' has no value"),
        ({"rules": {"k": "delay(X, 1)"}}, "rule for 'k'.*delay function"),
        ({"rules": {"k": "2 * v"}}, "defined by itself"),
        ({"starts": {"k": "X", "X": "k"}}, "defined by itself"),
        ({"rules": {"k": "__import__"}}, "Unknown id '__import__'"),
        ({"rules": {"k": "f(1)"}, "functions": {"f": "lambda(a, f(a))"}}, "calls itself"),
        (
            {"rules": {"k": "f(1)"}, "functions": {"f": "lambda(a, a)"}, "edit": _random},
            "annotation",
        ),
        ({"rates": {"X": "1"}}, "both a rule and a reaction"),
        ({"events": [{"when": "X < 1", "delay": "1", "set": {"X": "2"}}]}, "delay of event 'e0'"),
        ({"events": [{"when": "X == 1", "set": {"X": "2"}}]}, "'e0'.*equality"),
        ({"events": [{"when": "X < 1", "priority": "X", "set": {"X": "2"}}]}, "priority"),
        ({"infected": ["x"]}, "Did you mean 'X'"),
        ({"infected": ["X"], "infections": ["v"]}, "makes none of the species"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(read, parts, message):
    with pytest.raises(je.InputError, match=f"model.xml: .*{message}"):
        read(**DECAY | parts)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE s [<!ENTITY e SYSTEM "other.txt">]><sbml>&e;</sbml>', "DOCTYPE"),
        ("<a>" * 400 + "</a>" * 400, "Nesting"),
        ("time,cases", "not XML"),
        ("<html/>", "not valid SBML"),
        (None, "cannot be read"),
    ],
    ids=range(5),
)
def test_a_file_that_is_not_sbml(tmp_path, text, message):
    if text:
        (tmp_path / "a.xml").write_text(text)
    with pytest.raises(je.InputError, match=message):
        je.read_sbml(tmp_path / "a.xml")
