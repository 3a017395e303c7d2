"""`jaxepi backtest`: fit a study afresh at past origins, and score its forecasts."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd

import jaxepi
from jaxepi._base.errors import InputError, listing
from jaxepi._calibration.observation.reporting import ages_of
from jaxepi._declaration.calendar import DAYS_IN
from jaxepi._fitting.rolling_origin import REFITTED
from jaxepi._numerics.types import Time
from jaxepi._reports.page import render_backtest
from jaxepi._studies.destination import Destination, save_figure
from jaxepi._studies.error_context import within
from jaxepi._studies.fitting import fit_options, frame_table, require_data_and_priors
from jaxepi._studies.forecasting import later_times, quantile_rows
from jaxepi._studies.measurements import Measurements
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.outcome import Outcome, Table
from jaxepi._studies.priors import build_priors
from jaxepi._studies.schema import Origins, Span
from jaxepi._studies.study import Study

_USUAL_ORIGINS, _USUAL_STEPS_AHEAD = 5, 4
_LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
_MOST_NOTES = 10


def backtest_study(
    studies: Mapping[str | None, Study], out: Destination, device: str | None
) -> Outcome:
    """Score the model's forecasts and those of the simple forecasters, and write the scores.

    `studies` has one for each unit of a panel, or else one under None.
    """
    study = next(iter(studies.values()))
    section, may_replace = study.document.backtest, out.claim(study.tables())
    require_data_and_priors(study)
    priors, series = build_priors(study), {}
    for unit, each in studies.items():
        with _about(unit):
            series[unit] = read_measurements(each)
    every = [each for own in series.values() for each in own]
    # A forecast of positives needs the number tested, which was not known at the origin.
    unscored = list({each.label: 0 for each in every if np.ptp(each.terms.get("trials", 0))})
    if not (scored := [each for each in every if each.label not in unscored]):
        raise InputError("Every series has trials that vary, so none can be forecast and scored.")
    with within("backtest"):
        origins, horizon = _plan(study, scored)
        end = origins.max() + horizon
        truth = {
            unit: [_carried_on(study, each, end) for each in own if each.label not in unscored]
            for unit, own in series.items()
        }
    options = fit_options(study, section.method, "backtest")
    options |= {} if section.seed is None else {"seed": section.seed}
    with within("backtest.fallback"):
        options["fallback"] = [
            fit_options(study, a, "backtest")["method"] for a in section.fallback
        ]
    models = {unit: each.model for unit, each in studies.items()}
    seen = {unit: partial(_seen, each, series[unit]) for unit, each in studies.items()}

    out.begin()
    result = jaxepi.backtest(
        models.get(None, models),
        seen.get(None, seen),
        priors,
        origins=study.model.calendar.dates(origins) if study.dated else origins,
        horizon=horizon,
        truth=truth.get(None, truth),
        known=section.known,
        draws=section.draws,
        checkpoint=out.checkpoint,
        device=device,
        **options,
    )
    shown, others = _tables(study, result)
    title = study.document.title or study.model.name
    page, warnings = render_backtest(result, title, study.document.description)
    with out.publishing(may_replace) as draft:
        for table in (*shown, *others):
            table.write(draft)
        save_figure(result.plot(), draft / "backtest.png")
        (draft / "backtest.html").write_bytes(page.encode())
    span = f"from {study.shown(origins.min())} to {study.shown(origins.max())}"
    notes = [f"Forecasts were made at {len(origins)} origins {span}, up to {horizon:g} ahead."]
    if study.panel is not None:
        notes.append(f"The units are {listing(map(str, studies), 60)}.")
        if absent := study.panel.absent:
            notes.append(f"The groups name {listing(absent)}, for which there are no data.")
    notes += [f"Not scored, as their trials vary: {listing(unscored)}."] * bool(unscored)
    if short := list({a.label: 0 for a in scored if a.section.completeness is not None}):
        notes.append(f"Not scored, as they are incomplete: the latest rows of {listing(short)}.")
    notes += [*_refits(result), *_faults(study, result)]
    passed = result.passed
    facts = {"passed": passed, "warnings": warnings}
    return Outcome(shown, notes + warnings, facts, passed=passed, folder=out.folder)


def _about(unit: str | None) -> AbstractContextManager[None]:
    return nullcontext() if unit is None else within(f"For {unit}")


def _seen(study: Study, series: list[Measurements], origin: Time) -> list[jaxepi.Observed]:
    time = study.time(origin)
    if any(each.section.as_of or each.section.corrections == "earlier" for each in series):
        with within(f"At the origin {study.shown(time)}"):
            series = read_measurements(replace(study, as_of=time))
    return [_until(each, time) for each in series]


def _until(series: Measurements, origin: float) -> jaxepi.Observed:
    """The rows up to an origin, each as complete as its place in the whole table makes it."""
    part = series.until(origin)
    if (observed := part.observed()).ages is None:
        return observed
    return observed._with(ages=ages_of(series.times)[series.times <= part.times.max()])


def _carried_on(study: Study, series: Measurements, end: float) -> jaxepi.Observed:
    """A series with empty rows after its last, so that forecasts do not depend on its length."""
    later, observed = later_times(study, series, end), series.observed()
    return observed.extended(later, study.model.calendar) if len(later) else observed


def _keys(study: Study, key: Any) -> dict[str, Any]:
    """The unit, if any, and the origin of a forecast, as the study would write them."""
    unit, origin = key if study.panel else (None, key)
    time = study.time(origin)
    return ({"unit": unit} if study.panel else {}) | {
        "origin": study.shown(time) if study.dated else time
    }


def _tables(study: Study, result: "jaxepi.Backtest") -> tuple[list[Table], list[Table]]:
    """The tables that are printed, and those that are only written."""
    rows = [
        _keys(study, key) | row
        for key, forecast in result.forecasts.items()
        for row in quantile_rows(study, forecast, _LEVELS)
    ]
    others = [Table.of("forecasts", "", rows), frame_table(study, "scores", "", result.scores)]
    if result.scores.empty:
        return [], others
    shown = [frame_table(study, "backtest", "Mean scores; lower is better", result.summary())]
    by_horizon = result.summary(["series", "horizon"]).reset_index()
    if study.dated:
        by_horizon["horizon"] /= pd.Timedelta(days=DAYS_IN[str(study.model.calendar.unit)])
    others.append(frame_table(study, "by_horizon", "", by_horizon))
    if study.panel is not None:
        others.append(frame_table(study, "by_unit", "", result.summary(["series", "unit"])))
        scored = set(result.scores["unit"])
        groups = {n: [a for a in own if a in scored] for n, own in study.panel.groups.items()}
        if parts := {name: result.summary(units=own) for name, own in groups.items() if own}:
            frame = pd.concat(parts, names=["group"])
            shown.append(frame_table(study, "by_group", "The same by group", frame))
    return shown, others


def _refits(result: "jaxepi.Backtest") -> list[str]:
    tries = [
        sum(each.text.startswith(REFITTED) for each in checks.findings)
        for checks in result.diagnostics.values()
    ]
    return [
        f"{sum(each >= number for each in tries)} of {len(tries)} fits failed their diagnostics, "
        f"and were made again by fallback {number}."
        for number in range(1, max(tries) + 1)
    ]


def _faults(study: Study, result: "jaxepi.Backtest") -> list[str]:
    found = [
        f"At the origin {study.shown(study.time(where['origin']))}"
        + (f" for {where['unit']}" if study.panel else "")
        + f": {each.text}"
        for key, checks in result.diagnostics.items()
        for each in checks.findings
        if not each.passed and (where := _keys(study, key))
    ]
    more = len(found) - _MOST_NOTES
    return found[:_MOST_NOTES] + [f"{more} more checks failed."] * (more > 0)


def _plan(study: Study, series: list[Measurements]) -> tuple[np.ndarray, float]:
    """The origins and the horizon. By default they follow the series with the most times."""
    section = study.document.backtest
    times = max((np.unique(each.times) for each in series), key=len)
    if len(times) < 2:
        raise InputError("A backtest needs a series with more than one time.")
    horizon = section.horizon or _USUAL_STEPS_AHEAD * float(median_low(np.diff(times)))
    if isinstance(section.origins, Origins):
        first, last = study.time(section.origins.first), study.time(section.origins.until)
        grid = replace(study, start=first).grid(Span(step=section.origins.every), last)
        on_step = np.isclose(grid[-1] - grid[-2], section.origins.every)
        return grid if on_step else grid[:-1], horizon
    if section.origins is not None:
        return study.times(section.origins), horizon
    usable = times[(times <= times[-1] - horizon * (1 - 1e-9)) & (times >= np.median(times))]
    if not usable.size:
        raise InputError(
            "The series are too short for the usual origins. Give origins and horizon."
        )
    return usable[-_USUAL_ORIGINS:], horizon
