"""What a study assumes reaches its report in words."""

from jaxepi._cli.subject import read_study
from jaxepi._studies.assumptions import data_sources, formulas, scenario_changes

STUDY = """
model = "sir"
parameters = { R0 = 2, beta = { product = ["R0", "gamma"] } }
observed = { name = "I", table = "d/ill.csv", value = "n", where.place = "a", family = "Poisson" }

[[scenarios]]
name = "Faster"
from = 5
scale.gamma = 1.25

[[scenarios]]
name = "Closed"
set.beta = { kind = "piecewise", times = [0, 7], values = [1.5, 0.5] }
"""


def test_scenarios_derived_parameters_and_tables_are_spelt_out(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    study = read_study(tmp_path / "study.toml", {}).open()
    assert formulas(study) == {"beta": "R0 × gamma"}
    assert scenario_changes(study) == {
        "Faster": "From day 5, gamma is multiplied by 1.25. So beta = R0 × gamma changes too.",
        "Closed": "From the start, beta is set to 1.5 at 0, 0.5 at 7 (piecewise).",
    }
    assert list(data_sources(study)) == [("I", "ill.csv, column n, where place is a")]
