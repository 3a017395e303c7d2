"""Totals over a forecast, such as infections and deaths, under each of a study's scenarios."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxepi
from jaxepi._base.errors import InputError, unknown
from jaxepi._base.runtime import cores
from jaxepi._calibration.observation.windows import averaging_rule, require_known_jumps
from jaxepi._declaration.scenarios import BASELINE, Scenario
from jaxepi._fitting.fitted_model import pooled
from jaxepi._fitting.predictive_checks import quantiles
from jaxepi._fitting.summary import independent_draws
from jaxepi._reports import parts
from jaxepi._studies.error_context import within
from jaxepi._studies.outcome import Table
from jaxepi._studies.study import Study

_DRAWS = 1000
_LEVELS = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}


def totals_span(
    study: Study, scenarios: Mapping[str, Scenario], last_seen: float
) -> tuple[float, float] | None:
    """From the first scenario's start, or else from the data's end; None if no total is wanted."""
    if (section := study.document.forecast) is None or not section.totals:
        return None
    changes = [study.start if s.since is None else float(s.since) for s in scenarios.values()]
    first, last = max(min(changes, default=last_seen), study.start), study.time(section.until)
    with within("forecast.totals"):
        for names in section.totals:
            for name in (name for name in names if name not in study.model.recordable):
                raise unknown("compartment, output or flow", name, study.model.recordable)
            if not names:
                raise InputError("A list is empty: name a compartment, an output or a flow.")
            if len({name in study.model.flows for name in names}) > 1:
                raise InputError("A flow cannot be added to a compartment or an output.")
            if names[0] not in study.model.flows:
                require_known_jumps(study.model, names)
        if first >= last:
            raise InputError(
                f"They are counted from {study.shown(first)}, so until must come after that."
            )
    return first, last


def compare_totals(
    study: Study, fit: "jaxepi.Fit", scenarios: Mapping[str, Scenario], span: tuple[float, float]
) -> tuple[Table, parts.Section]:
    """Each total, and its change from the baseline: for the terminal, and for the report."""
    assert study.document.forecast is not None
    wanted, cases = study.document.forecast.totals, {BASELINE: Scenario(), **scenarios}
    record = list(dict.fromkeys(name for names in wanted for name in names))
    model = fit.extended(span[1]).bind()

    def run(scenario: Scenario) -> dict[str, np.ndarray]:
        nodes, weights = np.zeros((2, 0))
        if set(record) - set(model.flows):
            window = np.array([span[::-1]])
            nodes, weights = averaging_rule(scenario.apply(model), window, study.start, True)
        times = np.unique([*span, *nodes])
        out = fit.predict(times, scenario.params, since=scenario.since, record=record, draws=_DRAWS)
        spans = np.bincount(np.searchsorted(times, nodes), weights, len(times))
        paths = {n: v.reshape(*v.shape[:2], -1).sum(-1) for n, v in pooled(out).items()}
        return {n: v.sum(1) if n in model.flows else v @ spans for n, v in paths.items()}

    with ThreadPoolExecutor(cores()) as pool:  # Each scenario compiles a program of its own.
        runs = dict(zip(cases, pool.map(run, cases.values()), strict=True))
    records, rows, worth = [], [], min(independent_draws(fit.posterior, fit.settings), _DRAWS)
    for names in wanted:
        label = " + ".join(names)
        draws = {case: np.sum([runs[case][n] for n in names], 0) for case in cases}
        for scenario, total in draws.items():
            measures = {"total": total}
            if scenario != BASELINE:
                measures["change"] = total - draws[BASELINE]
                with np.errstate(divide="ignore", invalid="ignore"):
                    measures["percent change"] = 100 * (total / draws[BASELINE] - 1)
            records += [
                {"series": label, "scenario": scenario, "measure": measure}
                | dict(zip(_LEVELS, quantiles(values, [*_LEVELS.values()]), strict=True))
                for measure, values in measures.items()
            ]
            cells = [parts.estimate(each, worth=worth) for each in measures.values()]
            words = label * (scenario == BASELINE)  # A description would give a rate's unit.
            rows.append([words, scenario, *cells, "", ""][: 5 if scenarios else 3])
    title = f"Totals from {study.shown(span[0])} to {study.shown(span[1])}"
    header = ["Quantity", "Scenario", "Total", "Change from the baseline", "In percent"]
    note = (
        "Medians and 95% intervals, over all strata. A flow is counted, and a compartment or an "
        "output is integrated over time. Each change compares a draw with itself."
    )
    table = parts.Table(header[: len(rows[0])], rows, (2, 3, 4))
    section = parts.Section(title, [table, parts.Text(note)])
    return Table.of("totals", title, records, draws=worth), section
