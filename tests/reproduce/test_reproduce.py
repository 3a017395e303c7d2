import json

import matplotlib.pyplot as plt
import pytest

import jaxepi as je
from jaxepi._plots.reproduction import plot_reproduction
from jaxepi._reproduce import PAPERS, reproduce, two_sex, verdicts


def finished(paper):
    """The reproduction, once it has proved fit to print, store and draw."""
    stages = []
    result = reproduce(paper, progress=stages.append)
    assert stages and "nan" not in str(result).split()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["title"] == PAPERS[paper]
    for figure in plot_reproduction(result).values():
        assert all(ax.has_data() for ax in figure.axes)
        plt.close(figure)
    return result


def assert_means_follow_the_mean_field(result):
    for row in result.table("Table 1").rows:
        assert abs(row.value - result.table("Mean field")[row.quantity].value) < 4 * row.error


def test_verdicts():
    assert verdicts.exact("", "133.9", 133.999, 3).verdict == "agrees"
    assert verdicts.exact("", "133", 134.77, 2).verdict == "differs: printed is 1.3% low"
    assert verdicts.exact("", "0.0015", -0.0008, 4).verdict == "differs"
    assert verdicts.exact("", "1", float("nan"), 1).verdict == "differs"
    assert verdicts.sampled("", 100, 3, 117, 4, 0).verdict == "agrees within sampling error"
    assert verdicts.sampled("", 100, 3, 118, 4, 0).verdict.startswith("differs")


def test_an_unknown_paper_gets_a_hint():
    with pytest.raises(je.InputError, match="Did you mean 'tb-immigration'"):
        reproduce("tb-imigration")


def test_risk_groups_at_full_size():
    result = finished("hiv-risk-groups")
    assert_means_follow_the_mean_field(result)
    assert all(row.verdict.startswith("differs") for row in result.table("Table 1").rows)
    for title, r0 in (("Conditions (4.1)", "0.190625"), ("Conditions (4.2)", "1.906246")):
        table = result.table(title)
        assert table["Next-generation R0"].computed == r0
        assert {row.verdict for row in table.rows} == {"agrees", "holds", "not printed"}


def test_tuberculosis_at_full_size():
    result = finished("tb-immigration")
    assert_means_follow_the_mean_field(result)
    assert {row.verdict for row in result.table("The ceilings").rows} == {"holds"}
    row = result.table("R0")["The printed one meets (2.26)"]
    assert (row.computed, row.verdict) == ("10359.9", "does not hold")


def test_behaviour():
    result = finished("hiv-behaviour")
    assert [(row.printed, row.computed, row.verdict[:7]) for row in result.table("R0").rows] == [
        ("0.80008", "4.524358997", "differs"),
        ("0.17439", "0.174390290", "agrees"),
        ("15.26741", "15.009341563", "differs"),
        ("stable", "unstable", "does no"),
    ]
    assert result.table("State after 10 years")["A"].computed == "1414598.6"


def test_two_sex_diffusion_limit():
    # The exact paths of this paper take minutes, and are left to `jaxepi reproduce`.
    table = two_sex.single_limit("closed")
    assert {row.verdict for row in table.rows if row.quantity.startswith("Sigma")} == {"agrees"}
    assert table["Eigenvalue 1"].computed == "-0.523776"
    assert table["Eigenvalue 1"].verdict == "differs: printed is 50.0% low"
