"""A study file gives the clean file's result, or a message that names the cause."""

import codecs
import re
from pathlib import Path

import numpy as np
import pytest
from pydantic import BaseModel

import jaxepi as je
from jaxepi._cli.subject import read_study
from jaxepi._studies import model_sections, schema, sources
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.priors import build_priors
from jaxepi._studies.scenarios import build_scenarios

ROOT = Path(__file__).parents[2]
CLEAN = """title = "Grippe à l'école"
[model]
name = "sir"
time_unit = "day"
[parameters]
gamma = 0.25
[priors]
beta = { family = "LogNormal", loc = 0, scale = 1 }
[[observed]]
name = "I"
table = "cases.csv"
family = "NegativeBinomial"
spread = 0.1
[[scenarios]]
name = "Half"
scale = { beta = 0.5 }
"""
CASES = "day,cases\n1,3\n2,8\n3,26\n"


def contents(study):
    (series,) = read_measurements(study)
    return (
        study.document.title,
        float(study.model.parameters["gamma"]),
        {name: type(law).__name__ for name, law in build_priors(study).items()},
        (series.section.family, series.times.tolist(), series.values.tolist()),
        list(build_scenarios(study)),
    )


SAME = {
    "as it is": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no-break spaces": CLEAN.replace(" = ", "\u00a0=\u00a0"),
    "code fence": f"```toml\n{CLEAN}```\n",
    "indented, with comments": CLEAN.replace("\n", "  # a note\n\t"),
    "keywords respelt": CLEAN.replace("NegativeBinomial", "negative binomial")
    .replace("LogNormal", "log-normal")
    .replace('"day"', '"Days"')
    .replace('"sir"', '"SIR"'),
    "single brackets": CLEAN.replace("[[", "[").replace("]]", "]"),
    "a value with a reason": CLEAN.replace("0.25", '{ value = 0.25, reason = "Four days." }'),
    "a Windows path": CLEAN.replace('"cases.csv"', r"'.\cases.csv'"),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_ordinary_variants_give_the_clean_result(study, text):
    assert contents(study(text, cases_csv=CASES)) == (
        "Grippe à l'école",
        0.25,
        {"beta": "LogNormal"},
        ("NegativeBinomial", [1, 2, 3], [3, 8, 26]),
        ["Half"],
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"sir"', "“sir”", "line 3.*straight quotation marks"),
        ('"sir"', "sir", "line 3.*Put text in quotation marks"),
        ("0.25", "0,25", "line 6.*decimal point"),
        ("0.25", "1/4", "line 6.*no arithmetic"),
        ("0.25", '"1/4"', "parameters.gamma must be a finite number.*no arithmetic"),
        ("0.25", "nan", "parameters.gamma must be a finite number"),
        ("0.25", "true", "parameters.gamma must be a finite number"),
        ("0.25", "[1, 2]", "does not broadcast"),
        ("gamma = 0.25", "gamma = 0.25\ngamma = 0.5", "line 7.*appears twice"),
        ('"cases.csv"', r'"data\cases.csv"', "write / in place of"),
        ("title", "format = 2\ntitle", "format 2.*Upgrade"),
        ("[priors]", "[prior]", "unknown key 'prior'. Did you mean 'priors'"),
        ("spread", "sprad", r"observed\[1\] has an unknown key 'sprad'. Did you mean 'spread'"),
        ("spread = 0.1", 'spread = 0.1\ntitle = "x"', "belongs above the first"),
        ('name = "sir"', "", "model needs a name"),
        ('"sir"', '"sirr"', "no built-in model 'sirr'. Did you mean 'sir'"),
        ('"day"', '"year"', "rates are per day"),
        ("gamma", "gama", "Unknown parameter 'gama'.*Did you mean 'gamma'"),
        ("gamma", "beta", "both fixed and given a prior"),
        ("gamma", "S", r"compartment. Set it under \[initial\]"),
        ("[priors]", "[initial]\nJ = 1\n[priors]", "Unknown compartment 'J'"),
        ("LogNormal", "LogNormale", "priors.beta.*Did you mean 'LogNormal'"),
        ("loc = 0", "mean = 0", "priors.beta.*arguments of LogNormal are 'loc', 'scale'"),
        (", scale = 1", "", "priors.beta: LogNormal needs 'scale'"),
        ("scale = 1", "scale = -1", "priors.beta: scale cannot be -1"),
        ("scale = 1", "scale = 1, low = 2, high = 1", "low must be less than high"),
        ('name = "I"', 'name = "infections"', r"observed\[1\].*Did you mean 'infection'"),
        ('name = "I"', 'name = "I"\nwindow = 7', "window is for a flow"),
        ("cases.csv", "case.csv", "no file.*Did you mean 'cases.csv'"),
        ("cases.csv", "file:///cases.csv", "not the path of a file"),
        ("spread = 0.1", "", "needs spread"),
        ("spread = 0.1", 'spread = "k"', "'k', which has no prior or value"),
        ("NegativeBinomial", "Poisson", "Poisson family does not take"),
        ("spread = 0.1", "spread = 0.1\nscale = 0.5", r"3 \(1.5 when scaled\) at 1.*not a count"),
        ("spread = 0.1", "spread = 0.1\nfrom = 9", "has no values"),
        ('"day"', '"day"\nstart = 2', "3 at 1 in cases.csv comes before the model's start, 2"),
        ("beta = 0.5", "bta = 0.5", r"scenarios\[1\].*Did you mean 'beta'"),
        ("scale = { beta = 0.5 }", "", "changes nothing"),
        ('"Half"', '"Baseline"', "is taken"),
    ],
)
def test_a_mistake_is_named(study, old, new, message):
    with pytest.raises(je.InputError, match=message):
        contents(study(CLEAN.replace(old, new, 1), cases_csv=CASES))


@pytest.mark.parametrize(
    ("content", "message"),
    [(CLEAN.encode("cp1252"), "line 1: the encoding is not UTF-8"), (b"\n", "is empty")],
)
def test_an_unreadable_file_is_named(study, content, message):
    with pytest.raises(je.InputError, match=message):
        study(content)


def test_schedules_come_from_lists_and_tables(study):
    opened = study(
        """
        model = { name = "sir", start = 2020-02-27 }
        [parameters.beta]
        kind = "piecewise"
        times = [2020-02-27, 2020-03-01]
        values = [2, 1]
        [parameters.gamma]
        kind = "interpolated"
        table = "rates.csv"
        scale = 0.01
        """,
        rates_csv="date,pct\n2020-03-02,30\n2020-02-27,10\n2020-02-28,..\n",
    )
    # 2020 is a leap year, so 1 March is day 3.
    at = [opened.model.at(t) for t in (2.9, 3.0)]
    assert [float(p.beta) for p in at] == [2, 1]
    assert float(at[1].gamma) == pytest.approx(0.25)


def test_scenarios_act_from_their_time_on_whatever_came_before(study):
    opened = study(
        """
        model = "sir"
        parameters.beta = { kind = "interpolated", times = [0, 10], values = [1, 2] }
        [[scenarios]]
        name = "Later"
        from = 5
        scale.beta = 0.5
        set.gamma = 3
        """
    )
    model = build_scenarios(opened)["Later"].apply(opened.model)
    found = [[model.at(t).beta, model.at(t).gamma] for t in (4.0, 6.0)]
    np.testing.assert_allclose(found, [[1.4, opened.model.parameters["gamma"]], [0.8, 3]])


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("inference/*/*.toml")), ids=lambda p: p.parent.name
)
def test_the_projects_studies_are_valid(path):
    subject = read_study(path, {})
    opened = read_study(path, {}, subject.document.panel and ["ZAF"]).open()
    assert read_measurements(opened) and build_priors(opened)
    assert len(build_scenarios(opened)) == len(opened.document.scenarios)


def test_the_manual_names_every_key():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("study-*.md"))
    words = set(re.findall(r"\w+", " ".join(re.findall("`.*?`", pages))))
    sections = [
        each
        for each in (vars(schema) | vars(sources) | vars(model_sections)).values()
        if isinstance(each, type)
        and issubclass(each, BaseModel)
        and each.__module__ in (schema.__name__, sources.__name__, model_sections.__name__)
    ]
    keys = {field.alias or name for each in sections for name, field in each.model_fields.items()}
    assert len(keys) > 50 and keys - words == set()
