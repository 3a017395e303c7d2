"""A study's totals under scenarios, and its series for validation, against closed forms."""

import numpy as np
import pytest

import jaxepi as je
from jaxepi._studies.destination import FIT, Destination
from jaxepi._studies.fitting import fit_study

# Cases arrive at 10 a day, so C is 10 times the time.
STEADY = """
[model]
compartments = ["C"]
flows.case = { kind = "Inflow", target = "C", rate = "rate" }
[priors]
rate = { family = "Normal", loc = 10, scale = 1 }
[[observed]]
name = "C"
times = [1, 2]
values = [10, 20]
family = "Normal"
spread = 1
[fit]
method = { name = "MAP", starts = 1 }
"""
TOTALS = '[forecast]\nuntil = 7\ntotals = ["case", "C"]\n'
DOUBLED = '[[scenarios]]\nname = "Doubled"\nfrom = 3\nscale.rate = 2\n'
OTHER = '[[validation]]\nname = "C"\ntimes = [1, 5]\nvalues = [8, 50]\n'


def test_totals_and_validation_are_written_and_never_left_stale(study, tmp_path):
    out = Destination(tmp_path / "out", FIT, overwrite=True)
    tables = {
        a.name: a for a in fit_study(study(STEADY + TOTALS + DOUBLED + OTHER), out, None).tables
    }
    found = {tuple(row[:3]): row[4] for row in tables["totals"].rows}
    expected = {"case": (40, 40), "C": (5 * (7**2 - 3**2), 5 * 4**2)}
    for name, (total, change) in expected.items():
        assert found[name, "Baseline", "total"] == pytest.approx(total, rel=1e-4)
        assert found[name, "Doubled", "change"] == pytest.approx(change, rel=1e-4)
        assert found[name, "Doubled", "percent change"] == pytest.approx(100 * change / total)
    assert tables["validation"].rows[0][2] == pytest.approx(0.25 / np.sqrt(2), rel=1e-3)
    assert {"totals.csv", "validation.csv"} < {each.name for each in out.folder.iterdir()}

    with out.publishing(True) as draft:
        (draft / "summary.csv").write_text("")
    assert [each.name for each in out.folder.iterdir()] == ["summary.csv"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TOTALS.replace('"case"', '"cases"'), "forecast.totals.*'cases'"),
        (TOTALS.replace('"case"', '["case", "C"]'), "A flow cannot be added"),
        (TOTALS + DOUBLED.replace("3", "8"), "until must come after"),
        (OTHER + 'family = "Poisson"', "takes no family"),
        (OTHER.replace("[1, 5]", "[-1, 5]"), "validation"),
    ],
)
def test_a_mistake_is_named_before_the_fit(study, tmp_path, text, words):
    with pytest.raises(je.InputError, match=words):
        fit_study(study(STEADY + text), Destination(tmp_path / "out", FIT), None)
