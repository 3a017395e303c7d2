"""Pertsev and Leonenko on HIV: (4.1), (4.2), Table 1, and Figures 2 and 3."""

from typing import Any

import numpy as np

from jaxepi._analysis import r0
from jaxepi._certificates import Certificate, extinction_certificate
from jaxepi._declaration import StepModel
from jaxepi._engines.simulate import simulate
from jaxepi._engines.stochastic.chain_binomial import ChainBinomial
from jaxepi._reproduce.results import Chart, Curve, Findings, Panel, Progress, Row, Table
from jaxepi._reproduce.verdicts import Z95, claim, exact, sampled, unprinted
from jaxepi.models._risk_groups import hiv_risk_groups

TITLE = (
    'Pertsev and Leonenko, "Discrete stochastic model of HIV infection spread within a '
    'heterogeneous population"'
)

_RUNS, _DAYS = 100, np.arange(0, 40_001, 250)
_SYMBOLS = {"susceptible": "m_S", "infected": "n_I"}
_R_J = {
    1: ("0.999821", "0.999827", "0.999771", "0.999605"),
    2: ("1.000186", "1.000239", "0.999923", "0.999745"),
}
# By experiment and output, then by day: the estimate and half its 95% interval.
_TABLE_1: dict[Any, Any] = {
    (1, "susceptible"): {20_000: (762621, 165.914), 40_000: (779341, 168.157)},
    (1, "infected"): {20_000: (6272.88, 18.111), 40_000: (4.49, 0.462)},
    (2, "susceptible"): {20_000: (351306, 182.967), 40_000: (440861, 219.855)},
    (2, "infected"): {20_000: (154431, 117.362), 40_000: (91295.7, 132.336)},
}


def _conditions(experiment: int, model: StepModel, proof: Certificate) -> Table:
    found, printed = proof.quantities, _R_J[experiment]
    rows = [unprinted(f"m*_{i}", each, 2) for i, each in enumerate(found["m*"], 1)]
    rows += [exact(f"R_{j + 1}", printed[j], each, 7) for j, each in enumerate(found["R_j"])]
    rows += [
        unprinted("Spectral radius of C + D(m*)", found["spectral_radius"], 8),
        unprinted("Next-generation R0", r0(model), 6),
    ]
    said, answer = ("yes" if each else "no" for each in (experiment == 1, proof.holds))
    rows.append(claim("Proposition 3.1 applies", said, answer, said == answer))
    if proof.responsible:
        groups = ", ".join(sorted(f"B{proof.states.index(each) + 1}" for each in proof.responsible))
        rows.append(
            claim("Groups that sustain the infection", "B1, B2", groups, groups == "B1, B2")
        )
    return Table(f"Conditions (4.{experiment}): experiment {experiment}", rows)


def recompute(seed: int, progress: Progress) -> Findings:
    """The paper's two experiments, of 100 runs over 40,000 days."""
    tables, charts = [], []
    estimates: list[Row] = []
    fields: list[Row] = []
    claims: list[Row] = []
    for experiment in (1, 2):
        progress(f"Experiment {experiment}: {_RUNS} runs of {_DAYS[-1]:,} days")
        model, names = hiv_risk_groups(experiment), list(_SYMBOLS)
        proof = extinction_certificate(model)
        tables.append(_conditions(experiment, model, proof))
        runs = simulate(model, _DAYS, ChainBinomial(), runs=_RUNS, seed=seed, record=names)
        field, bounds, panels = simulate(model, _DAYS, record=names), proof.bounds(_DAYS), []
        for name, compartment in zip(names, model.compartments, strict=True):
            paths, printed = np.asarray(runs[name]), _TABLE_1[experiment, name]
            mean, error = paths.mean(0), paths.std(0, ddof=1) / np.sqrt(_RUNS)
            for day, (value, half) in printed.items():
                i = _DAYS.searchsorted(day)
                what = f"Experiment {experiment}, {_SYMBOLS[name]}({day})"
                estimates.append(sampled(what, value, half / Z95, mean[i], error[i], 2))
                fields.append(unprinted(what, field[name][i], 2))
            curves = [
                Curve(_DAYS, mean, f"Mean of {_RUNS} runs"),
                Curve(list(printed), [each for each, _ in printed.values()], "Table 1", 1, "dots"),
            ]
            if proof.holds:
                curves.append(Curve(_DAYS, bounds[compartment].sum(1), "Majorant", 2, "dashed"))
            title = f"{name.capitalize()}, {_SYMBOLS[name]}"
            panels.append(
                Panel(title, "Days", "People", curves, proof.holds and name == "infected")
            )
        title = f"Figure {experiment + 1}: experiment {experiment}"
        charts.append(Chart(f"figure-{experiment + 1}", title, panels))
        left = float(runs["infected"][:, -1].mean() / runs["infected"][0, 0])
        said = "dies away" if experiment == 1 else "persists"
        holds = (left < 0.01) == (experiment == 1)
        claims.append(claim(f"Experiment {experiment}: infection", said, f"{left:.2%} left", holds))
    note = (
        f"Both are means of {_RUNS} runs, with 95% intervals. The printed table cannot come from "
        "the printed parameters: survival alone keeps 1.25% of the infected of day 20,000 until "
        "day 40,000, which is 78 of the printed 6273, and not 4.49."
    )
    rule = (
        "The mean number infected on the last day, as a share of the first; under 1% is dying away."
    )
    tables.append(Table("Table 1", estimates, note))
    tables.append(Table("Mean field at the times of Table 1", fields))
    return [*tables, Table("Figures 2 and 3", claims, rule)], charts
