"""Surveillance tables and arrays in a study, and the block that `jaxepi data` prints."""

import json
import tomllib
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.stats import poisson

import jaxepi as je
from jaxepi._calibration.observation.data import align
from jaxepi._cli import main
from jaxepi._results.labelled import labelled_series
from jaxepi._studies.observations import read_measurements

SHAPES = tomllib.loads((Path(__file__).parents[1] / "tables" / "shapes.toml").read_text("utf-8"))
DATED = 'model = { name = "sir", start = 2020-02-20 }\n'
FLOW = '[[observed]]\nname = "infection"\ntable = "t.csv"\nfamily = "Poisson"\n'
MODEL = """
import numpy as np
import jaxepi as je

def model(sexes=False):
    axes = {"age": ["0-19", "20+"]} | ({"sex": ["F", "M"]} if sexes else {})
    return je.Model(
        ["S", "I"],
        {"contacts": np.eye(2), "gamma": 0.1},
        {"S": 10.0, "I": 1.0},
        {"infection": je.Flow("S", "I", lambda t, x, p: p.gamma)},
        axes=axes,
    )
"""
AGED = 'model = "m.py:model"\n'
SEXED = 'model = { name = "m.py:model", options.sexes = true }\n'


def daily(values):
    return "date,n\n" + "".join(f"2020-03-{i:02},{n}\n" for i, n in enumerate(values, 1))


def values(opened):
    return read_measurements(opened)[0].values.tolist()


@pytest.mark.parametrize("until", ["2020-03-02", '"2020-03-02"'])
def test_until_includes_the_whole_of_its_day(study, until):
    table = "date,n\n2020-03-01T18:00,3\n2020-03-02T17:00,8\n2020-03-03T00:00,5\n"
    assert values(study(f"{DATED}{FLOW}window = 1\nuntil = {until}", t_csv=table)) == [3, 8]


def test_running_totals_are_not_fitted_to_a_flow_silently(study):
    totals = [0, 0, 4, 9, 9, 12]
    with pytest.warns(UserWarning, match="cumulative = true.*cumulative = false"):
        values(study(DATED + FLOW, t_csv=daily(totals)))
    assert values(study(f"{DATED}{FLOW}cumulative = true")) == [0, 4, 5, 0, 3]
    assert values(study(f"{DATED}{FLOW}cumulative = false")) == totals
    listed = FLOW.replace('table = "t.csv"', f"times = [1, 2, 3, 4, 5, 6]\nvalues = {totals}")
    assert values(study(f"{DATED}{listed}cumulative = true")) == [0, 4, 5, 0, 3]


def test_a_difference_over_several_days_is_not_fitted_as_one_days(study):
    table = "date,n\n2020-03-01,1\n2020-03-02,3\n2020-03-03,6\n2020-03-07,40\n"
    with pytest.warns(UserWarning, match="unevenly|left out of the fit"):
        assert values(study(f"{DATED}{FLOW}cumulative = true", t_csv=table)) == [2, 3]


def test_the_advice_on_a_negative_count_works(study):
    with pytest.raises(je.InputError, match=r'is negative.*"earlier".*missing = \[-4\]'):
        values(study(DATED + FLOW, t_csv=daily([12, 30, -4, 41])))
    assert values(study(f"{DATED}{FLOW}missing = [-4]")) == [12, 30, 41]
    assert values(study(f'{DATED}{FLOW}corrections = "earlier"')) == [12, 26, 0, 41]


def test_a_week_is_not_counted_a_week_early_silently(study):
    text = f'{DATED}{FLOW}time = ["year", "week"]\nweeks = "MMWR"\nwindow = 7\n'
    with pytest.warns(UserWarning, match="Give offset = 7"):
        values(study(text, t_csv="year,week,n\n2020,10,5\n2020,11,3\n"))
    # MMWR week 10 of 2020 runs from 1 March, ten days after the start.
    assert read_measurements(study(text + "offset = 7"))[0].times.tolist() == [17, 24]


@pytest.mark.parametrize(
    ("keys", "table"),
    [
        ('by = "Group"', "day,Group,n\n1,20+,5\n1,0 to 19,1\n2,0 to 19,2\n"),
        ('value = ["20+", "0-19"]', "day,20+,0-19\n1,5,1\n2,,2\n"),
        ('value = { "20+" = "old", "0-19" = 3 }', "day,old,young\n1,5,1\n2,,2\n"),
        ('by.age = "A"\ntime_format = "number"\nrename.a = "20+"', "g,1,2\na,5,\n0-19,1,2\n"),
    ],
)
def test_strata_are_matched_by_label(study, keys, table):
    found = values(study(AGED + FLOW + keys, m_py=MODEL, t_csv=table))
    np.testing.assert_array_equal(found, [[1, 5], [2, np.nan]])


BOTH = "day,sex,age,n,of\n1,M,20+,4,9\n1,F,20+,3,8\n1,M,0-19,2,7\n1,F,0-19,1,6\n"


def test_two_axes_and_their_trials(study):
    keys = FLOW.replace("Poisson", "Binomial") + 'by = ["sex", "age"]\nvalue = "n"\ntrials = "of"'
    (found,) = read_measurements(study(SEXED + keys, m_py=MODEL, t_csv=BOTH))
    assert found.values.tolist() == [[[1, 2], [3, 4]]]
    assert found.terms["trials"].tolist() == [[[6, 7], [8, 9]]]


def test_total_sums_only_the_axes_that_the_table_lacks(study):
    keys = 'by = "age"\nvalue = "n"\nduplicates = "sum"\ntotal = true'
    found = read_measurements(study(SEXED + FLOW + keys, m_py=MODEL, t_csv=BOTH))
    assert [(each.section.stratum, each.values.tolist()) for each in found] == [
        ({"age": "0-19"}, [3]),
        ({"age": "20+"}, [7]),
    ]


def test_a_label_that_the_model_lacks_is_named(study):
    table, keys = "day,age,n\n1,0-19,1\n1,20+,5\n1,Unknown,2\n", 'by = "age"\n'
    with pytest.raises(je.InputError, match=r'exclude = \["Unknown"\]'):
        values(study(AGED + FLOW + keys, m_py=MODEL, t_csv=table))
    assert values(study(AGED + FLOW + keys + 'exclude = ["Unknown"]')) == [[1, 5]]


FILES = {"c_csv": ",20+,0-19\n20+,4,3\n0-19,2,1\n", "p_csv": "Age group,n\n20+,700\n0–19,300\n"}


def test_parameters_and_initial_values_come_from_arrays(study):
    text = """
        parameters.contacts = { table = "c.csv", transpose = true }
        parameters.gamma = { table = "t.csv", by = "age", kind = "piecewise" }
        initial.S = { table = "p.csv", scale = 0.5 }
    """
    table = "day,age,g\n0,20+,2\n0,0-19,1\n5,0-19,3\n5,20+,4\n"
    opened = study(AGED + text, m_py=MODEL, t_csv=table, **FILES)
    p = opened.model.at(6.0)
    assert (p.contacts.tolist(), p.gamma.tolist()) == ([[1, 3], [2, 4]], [3, 4])
    assert opened.model.initial["S"].tolist() == [150, 350]
    assert {path.name for path in opened.tables()} == {"c.csv", "p.csv", "t.csv"}


@pytest.mark.parametrize("model", [AGED, DATED])
@pytest.mark.parametrize(
    "table", ["day,g\n0,1\n5,2\n7,3\n", daily([1, 2]), "year,g\n2019,1\n2020,2\n"]
)
def test_a_series_is_not_taken_for_an_array(study, model, table):
    with pytest.raises(je.InputError, match=r"varies in time.*kind"):
        study(model + 'parameters.gamma.table = "t.csv"', m_py=MODEL, t_csv=table)


def test_what_python_reads_goes_straight_into_a_model(study, tmp_path):
    files = FILES | {"p_csv": "Age group,n\n20+,700\n0-19,300\n", "t_csv": BOTH}
    model = study(SEXED, m_py=MODEL, **files).model
    contacts, people = (je.read_array(tmp_path / name) for name in ("c.csv", "p.csv"))
    with pytest.warns(UserWarning, match="does not vary over 'sex'"):
        model = model.replace(parameters={"contacts": contacts}, initial={"S": people})
    assert np.squeeze(model.at(0.0).contacts).tolist() == [[1, 2], [3, 4]]
    assert model.initial["S"].tolist() == [[300, 300], [700, 700]]
    cases = je.read_series(tmp_path / "t.csv", value="n", by=["sex", "age"])
    seen = je.Observed("infection", cases.index, cases, lambda mean, p: dist.Poisson(mean))
    assert align(model, seen, 0)[1].series[0].values.tolist() == [[[1, 2], [3, 4]]]


@pytest.fixture
def data(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(text, *arguments, code=0):
        Path("t.csv").write_text(text, "utf-8")
        assert main(["data", "t.csv", *arguments]) == code
        return "".join(capsys.readouterr())

    return command


@pytest.mark.parametrize("name", SHAPES)
def test_the_printed_block_works_when_pasted(study, data, name):
    out = data(SHAPES[name]["text"])
    facts = json.loads(data(SHAPES[name]["text"], "--json"))
    start = out.split("this needs start = ")[1].split()[0]
    block = out[out.index("\n[[observed]]") :]
    opened = study(f'model = {{ name = "sir", start = {start} }}{block}')
    (found,) = read_measurements(opened)
    shown = [row["value"] for row in facts["values"] if row["value"] is not None]
    assert found.values[:2].tolist() == shown[:2]
    align(opened.model, found.observed(), opened.start)


def test_data_shows_what_it_found(data):
    text = SHAPES["fluview"]["text"]
    facts = json.loads(data(text, "--where", "REGION=Elm", "--json"))
    assert facts["header"] == [2]
    assert facts["time"] == {
        "kind": "weeks",
        "count": 3,
        "first": "2014-12-21",
        "last": "2015-01-04",
    }
    assert [row["value"] for row in facts["values"]] == [7, 8, 9]
    assert {"REGION": "'Ash', 'Elm'"}.items() <= {
        r["column"]: r["choices"] for r in facts["series"]
    }.items()
    assert "# Check: " in facts["block"].split("\nweeks = ")[0].rsplit("time = ")[-1]
    assert "Did you mean 'Elm'" in data(text, "--where", "REGION=Elms", code=2)


@pytest.mark.parametrize("text", ["1,2\n3,4\n", FILES["c_csv"]])
def test_data_prints_a_parameter_for_a_matrix(study, data, text):
    out = data(text)
    opened = study(AGED + out[out.index("\n[parameters") :], m_py=MODEL)
    assert opened.model.at(0.0).contacts.tolist() == [[1, 2], [3, 4]]


def weekly(heading, first, lead=""):
    return f"{heading},n\n" + "".join(f"{lead}{first + 7 * i} Mar 2020,{9 - i}\n" for i in range(3))


@pytest.mark.parametrize(
    ("text", "offset", "doubted"),
    [
        (weekly("Week", 1, "w/c "), 7, False),
        (weekly("W/C", 1), 7, False),
        (weekly("Week of", 1), 7, False),
        (weekly("Week ending", 2), 0, False),
        (weekly("Week", 2, "w/e "), 0, False),
        (weekly("date", 2), 7, True),
        (weekly("date", 7), 0, True),
        ("date,n\n2020-01-01,5\n2020-02-01,3\n2020-03-01,4\n", 365.25 / 12, True),
    ],
)
def test_data_says_which_end_of_its_period_a_date_is(data, text, offset, doubted):
    block = json.loads(data(text, "--json"))["block"]
    assert tomllib.loads(block)["observed"][0].get("offset", 0) == offset
    assert ("# Check: the table does not say" in block) == doubted


def test_a_week_commencing_is_not_counted_a_week_early_silently(study):
    with pytest.warns(UserWarning, match="Give offset = 7"):
        values(study(f"{DATED}{FLOW}window = 7", t_csv=weekly("W/C", 2)))


@pytest.mark.parametrize("heading", ["MW", "Viikko"])
def test_data_does_not_take_week_numbers_for_counts(data, heading):
    text = f"Meldejahr,{heading},Fälle gesamt\n2020,51,500\n2020,52,410\n2020,53,390\n2021,1,450\n"
    facts = json.loads(data(text, "--json"))
    assert [row["value"] for row in facts["values"]] == [500, 410, 390, 450]
    assert facts["time"]["first"] == "2020-12-14"


@pytest.mark.parametrize(
    ("keys", "table", "times", "expected"),
    [
        # Days are counted from 20 February 2020, and 1 March is day 10.
        ("cumulative = true\nfrom = 2020-03-03", daily([2, 10, 13, 20]), [12, 13], [3, 7]),
        (
            'duplicates = "count"\nweeks = "iso"\nwindow = 7\noffset = 7',
            "id,date\n1,2020-03-01\n2,2020-03-01\n3,2020-03-09\n",
            [11, 18, 25],
            [2, 0, 1],
        ),
        ("window = 30\noffset = 30", "Year,Mar,Apr\n2020,9,4\n", [40, 71], [9, 4]),
    ],
)
def test_counts_reach_a_study_at_their_times(study, keys, table, times, expected):
    (found,) = read_measurements(study(DATED + FLOW + keys, t_csv=table))
    assert (found.times.tolist(), found.values.tolist()) == (times, expected)


def test_a_header_of_two_rows_gives_two_axes(study):
    table = "day,M,,F,\n,20+,0-19,20+,0-19\n1,4,2,3,1\n"
    opened = study(SEXED + FLOW + 'by = ["sex", "age"]', m_py=MODEL, t_csv=table)
    assert values(opened) == [[[1, 2], [3, 4]]]


def test_a_total_in_python_sums_only_the_axes_that_the_table_lacks(tmp_path):
    rates = np.array([[3.0, 5.0], [11.0, 17.0]])
    flows = {"new": je.Inflow("C", lambda t, x, p: p.r)}
    axes = {"age": ["0-19", "20+"], "sex": ["F", "M"]}
    model = je.Model(["C"], {"r": rates}, {"C": 0.0}, flows, axes=axes)
    (tmp_path / "t.csv").write_text(BOTH)
    cases = je.read_series(tmp_path / "t.csv", value="n", by="age", duplicates="sum")
    seen = je.Observed("new", cases.index, cases, lambda mean, p: dist.Poisson(mean), total=True)
    assert je.log_likelihood(model, seen) == pytest.approx(poisson.logpmf([3, 7], [8, 28]).sum())
    [series] = align(model, [seen], 0.0)[1].series
    shown = labelled_series(model, series, series.values, {"time": series.times})
    assert shown.sel(age="20+").item() == 7


def test_data_does_not_offer_a_year_to_date_as_weekly_counts(data):
    rows = ["2022,51,4,100", "2022,52,2,102", "2023,1,7,7", "2023,2,3,10"]
    text = "\n".join(["Current MMWR Year,MMWR WEEK,Current week,Cumulative YTD", *rows])
    for arguments, expected in (([], [4, 2, 7, 3]), (["--value", "4"], [2, 3])):
        facts = json.loads(data(text, *arguments, "--json"))
        assert [row["value"] for row in facts["values"]] == expected
