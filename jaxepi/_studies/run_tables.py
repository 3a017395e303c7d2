"""Paths and ensembles as tables."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

import jaxepi
from jaxepi._declaration.scenarios import BASELINE
from jaxepi._studies.outcome import Table
from jaxepi._studies.study import Study, entries


def columns(study: Study, arrays: Mapping[str, Any]) -> tuple[list[str], np.ndarray]:
    """Arrays over time as the columns of one matrix, with a name for each stratum."""
    names = [each for name, a in arrays.items() for each in entries(study.model, name, a.shape[1:])]
    return names, np.hstack([np.reshape(each, (len(each), -1)) for each in arrays.values()])


def path_table(study: Study, times: np.ndarray, paths: Mapping[str, jaxepi.Trajectory]) -> Table:
    """A row for each scenario and time, and a column for each name and stratum."""
    header, keys = _keys(study, times, paths)
    matrices = {}
    for scenario, path in paths.items():
        arrays = {name: np.asarray(path[name]) for name in path}
        if path._solution.sd is not None:
            arrays |= {f"{name} sd": np.asarray(sd) for name, sd in path.sd.items()}
        names, matrices[scenario] = columns(study, arrays)
    # A model may have a compartment called, say, "time".
    names = [f"{name} (model)" if name in header else name for name in names]
    rows = ([*cells, *matrices[scenario][i].tolist()] for cells, scenario, i in keys)
    return Table("simulation", "", [*header, *names], rows)


def ensemble_tables(study: Study, result: jaxepi.Ensemble) -> list[Table]:
    """The statistics of every scenario, their differences from the baseline, and extinction."""
    ensembles = {BASELINE: result, **result.scenarios}
    statistics = {scenario: _statistics(each) for scenario, each in ensembles.items()}
    tables = [_long("simulation", "", study, result, statistics)]
    if result.differences:
        paired = {scenario: _statistics(each) for scenario, each in result.differences.items()}
        title = "Each scenario less the baseline, run by run"
        tables.append(_long("differences", title, study, result, paired))
    if result.extinction is not None:
        header, keys = _keys(study, result.times, ensembles)
        chances = {name: np.asarray(each.extinction) for name, each in ensembles.items()}
        rows = ([*cells, chances[scenario][i]] for cells, scenario, i in keys)
        title = "The chance that nobody is infected"
        tables.append(Table("extinction", title, [*header, "probability"], rows, draws=result.runs))
    return tables


def _statistics(ensemble: jaxepi.Ensemble) -> dict[str, dict[str, np.ndarray]]:
    found = {"mean": ensemble.mean, "sd": ensemble.sd}
    quantiles = ensemble.quantiles if ensemble.levels else {}
    for i, level in enumerate(ensemble.levels):
        found[f"{100 * level:g}%"] = {name: each[i] for name, each in quantiles.items()}
    return found


def _long(
    name: str, title: str, study: Study, result: jaxepi.Ensemble, statistics: Mapping[str, Any]
) -> Table:
    """A row for each scenario, time, name and stratum, and a column for each statistic."""
    header, keys = _keys(study, result.times, statistics)
    cubes = {}
    for scenario, each in statistics.items():
        found = [columns(study, arrays) for arrays in each.values()]
        names, cubes[scenario] = found[0][0], np.stack([matrix for _, matrix in found], -1)
    rows = (
        [*cells, entry, *numbers]
        for cells, scenario, i in keys
        for entry, numbers in zip(names, cubes[scenario][i].tolist(), strict=True)
    )
    return Table(name, title, [*header, "name", *each], rows, draws=result.runs)


def _keys(
    study: Study, times: np.ndarray, scenarios: Iterable[str]
) -> tuple[list[str], Iterator[tuple[list[Any], str, int]]]:
    """The leading columns, and for each row their cells, its scenario and its time's index."""
    several = bool(study.document.scenarios)
    moments = [[float(f"{t:.14g}"), *([study.shown(t)] if study.dated else [])] for t in times]
    rows = (
        ([*[scenario] * several, *cells], scenario, i)
        for scenario in scenarios
        for i, cells in enumerate(moments)
    )
    return [*["scenario"] * several, "time", *["date"] * study.dated], rows
