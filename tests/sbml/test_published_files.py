"""The SBML stochastic suite against its exact moments, and real files against libRoadRunner."""

import libsbml
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.sbml.suite import model_file, statistics


def test_every_case_has_the_rates_and_drift_that_libsbml_evaluates(shared):
    cases = sorted((shared / "data/published/dsmts").glob("0*"))
    assert len(cases) >= 27
    for case in cases:
        model, document = je.read_sbml(model_file(case)), libsbml.readSBML(str(model_file(case)))
        assert document.convert(_promoting_local_parameters()) == 0
        theirs, state = document.getModel(), {n: 7.0 + i for i, n in enumerate(model.compartments)}
        for name, amount in state.items():
            theirs.getSpecies(name).setInitialAmount(amount)
        rates, drift = model.rates(0.0, state, model.at(0.0)), dict.fromkeys(state, 0.0)
        for reaction in theirs.getListOfReactions():
            libsbml.SBMLTransforms.clearComponentValues(theirs)
            rate = libsbml.SBMLTransforms.evaluateASTNode(
                reaction.getKineticLaw().getMath(), theirs
            )
            assert rates[reaction.getId()] == pytest.approx(rate, rel=1e-12), case.name
            for sign, side in ((-1, reaction.reactants), (1, reaction.products)):
                for each in side:
                    if not theirs.getSpecies(each.getSpecies()).getBoundaryCondition():
                        drift[each.getSpecies()] += sign * each.getStoichiometry() * rate
        assert model.change(rates) == pytest.approx(drift, rel=1e-12), case.name


def _promoting_local_parameters():
    options = libsbml.ConversionProperties()
    options.addOption("promoteLocalParameters", True)
    return options


@pytest.mark.parametrize("case", ["00019", "00028", "00033"])
def test_a_rule_and_events_on_time_and_on_the_state_pass_the_suite(shared, case):
    z, y, exact = statistics(shared / "data/published/dsmts" / case, runs=2000, seed=1)
    # Of 100 tests at 3 standard errors, some would fail by chance; at 4, in 0.6% of seeds at most.
    assert exact and abs(z).max() < 4 and abs(y).max() < 5


@pytest.mark.parametrize(
    "name",
    [
        "Rahman2016",
        "BIOMD0000000955-Giordano2020",
        "BIOMD0000000963-Weitz2020",
        "BIOMD0000000981-Wan2020",
    ],
)
def test_real_files_agree_with_libroadrunner(shared, name):
    folder = shared / "data/published/sbml"
    expected = pd.read_csv(folder / f"{name}.csv", index_col="time")
    out = je.simulate(je.read_sbml(folder / f"{name}.xml"), expected.index.to_numpy(float))
    for species, values in expected.items():
        np.testing.assert_allclose(out[species], values, rtol=0, atol=1e-5 * values.max())
