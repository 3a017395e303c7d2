"""`jaxepi forecast`: what a fitted study's series will report, under each scenario."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from statistics import median_low
from typing import Any

import numpy as np

import jaxepi
from jaxepi._base.errors import InputError
from jaxepi._declaration.labels import stratum_labels
from jaxepi._declaration.scenarios import BASELINE, Scenario
from jaxepi._fitting.scores import by_column
from jaxepi._studies.destination import Destination, save_figure
from jaxepi._studies.error_context import within
from jaxepi._studies.measurements import Measurements
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.outcome import Outcome, Table
from jaxepi._studies.reporting import month_lengths
from jaxepi._studies.scenarios import build_scenarios
from jaxepi._studies.study import MOST_TIMES, Study


def forecast_study(study: Study, fit: "jaxepi.Fit", out: Destination | None) -> Outcome:
    """The quantiles of each series' later reports; and, if the study asks, a file for a hub."""
    may_replace = out is not None and out.claim(study.tables())
    if (section := study.document.forecast) is None:
        raise InputError("Say how far to forecast, with until under [forecast], or --until.")
    if section.hubverse is not None and out is None:
        raise InputError("forecast.hubverse is written as a file: give --out.")
    scenarios = {BASELINE: Scenario(), **build_scenarios(study)}
    with within("forecast"):
        end = study.time(section.until)
        together: dict[tuple[float, ...], list[str]] = {}
        for series in read_measurements(study):
            if times := tuple(later_times(study, series, end)):
                together.setdefault(times, []).append(series.label)
        if not together:
            raise InputError(f"No series has a report after its last, up to {study.shown(end)}.")
        found = {}
        for name, each in scenarios.items():
            given = (each.params, each.since, section.draws, section.seed)
            parts = [fit.forecast(t, *given, series=labels) for t, labels in together.items()]
            found[name] = reduce(_joined, parts)
    rows = [
        ({"scenario": name} if len(found) > 1 else {}) | row
        for name, forecast in found.items()
        for row in quantile_rows(study, forecast, section.quantiles)
    ]
    outcome = Outcome([Table.of("forecast", "Quantiles of what will be reported", rows)])
    if out is not None:
        with out.publishing(may_replace) as draft, within("forecast"):
            outcome.tables[0].write(draft)
            save_figure(found[BASELINE].plot(), draft / "forecast.png")
            if (hub := section.hubverse) is not None:
                found[BASELINE].to_hubverse(draft / "hubverse.csv", **dict(hub))
        outcome.folder = out.folder
    return outcome


def _joined(first: "jaxepi.Forecast", second: "jaxepi.Forecast") -> "jaxepi.Forecast":
    """One forecast from two, of series that are reported at different times."""
    fields = ("_draws", "_history", "_observed")
    return replace(first, **{n: getattr(first, n) | getattr(second, n) for n in fields})


def quantile_rows(
    study: Study, forecast: "jaxepi.Forecast", levels: list[float]
) -> Iterator[dict[str, Any]]:
    """A row for each series, time and stratum, with a column for each quantile."""
    header = [f"{100 * level:g}%" for level in levels]
    for label, draws in forecast.items():
        names = stratum_labels(label, {str(d): draws[d].values for d in draws.dims[3:]}, "named")
        times = draws["time"].values
        pooled = draws.values.reshape(math.prod(draws.shape[:2]), len(times) * len(names))
        cuts = by_column(lambda own: np.quantile(own, levels, 0), pooled)
        for time, row in zip(times, cuts.T.reshape(-1, len(names), len(levels)), strict=True):
            when = {"time": float(f"{time:.14g}")}
            when |= {"date": study.shown(time)} if study.dated else {}  # type: ignore[dict-item]
            for name, numbers in zip(names, row, strict=True):
                yield {"series": name, **when, **dict(zip(header, numbers, strict=True))}


def later_times(study: Study, series: Measurements, end: float) -> np.ndarray:
    """The times up to `end` at which a series goes on, at its usual spacing."""
    times = np.unique(series.times)
    if isinstance(series.window, str):
        later = [times[-1]]
        while later[-1] <= end:
            later.append(later[-1] + month_lengths(study, np.array([times[0], later[-1]]), 1)[1])
        return np.array(later[1:-1])
    step = float(median_low(np.diff(times))) if len(times) > 1 else float(np.max(series.window))
    count = math.floor((end - times[-1]) / step + 1e-9)
    if count > MOST_TIMES:
        raise InputError(f"That is {count:,} reports of {series.label!r}. Give an earlier until.")
    return times[-1] + step * np.arange(1, count + 1)
