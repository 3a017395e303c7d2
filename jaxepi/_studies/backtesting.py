"""`jaxepi backtest`: fit a study afresh at past origins, and score its forecasts."""

from dataclasses import replace
from statistics import median_low

import numpy as np

import jaxepi
from jaxepi._base.errors import InputError, listing
from jaxepi._numerics.types import Time
from jaxepi._studies.destination import Destination, save_figure
from jaxepi._studies.error_context import within
from jaxepi._studies.fitting import fit_options, frame_table, require_data_and_priors
from jaxepi._studies.measurements import Measurements
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.priors import build_priors
from jaxepi._studies.schema import Origins, Span
from jaxepi._studies.study import Study

_USUAL_ORIGINS, _USUAL_STEPS_AHEAD = 5, 4


def backtest_study(study: Study, out: Destination, device: str | None) -> Outcome:
    """Score the model's forecasts and those of the simple forecasters, and write the scores."""
    section, may_replace = study.document.backtest, out.claim(study.tables())
    require_data_and_priors(study)
    series, priors = read_measurements(study), build_priors(study)
    # A forecast of positives needs the number tested, which was not known at the origin.
    unscored = [each.label for each in series if np.ptp(each.terms.get("trials", 0))]
    scored = [each for each in series if each.label not in unscored]
    if not scored:
        raise InputError("Every series has trials that vary, so none can be forecast and scored.")
    with within("backtest"):
        origins, horizon = _plan(study, scored)
    options = fit_options(study, section.method, "backtest")
    options |= {} if section.seed is None else {"seed": section.seed}

    def seen(origin: Time) -> list[jaxepi.Observed]:
        time = study.time(origin)
        revised = any(each.section.as_of for each in series)
        with within(f"At the origin {study.shown(time)}"):
            known = read_measurements(replace(study, as_of=time)) if revised else series
        return [each.until(time).observed() for each in known]

    out.begin()
    result = jaxepi.backtest(
        study.model,
        seen,
        priors,
        origins=study.model.calendar.dates(origins) if study.dated else origins,
        horizon=horizon,
        truth=[each.observed() for each in scored],
        known=section.known,
        draws=section.draws,
        checkpoint=out.checkpoint,
        device=device,
        **options,
    )
    summary = frame_table(study, "backtest", "Mean scores; lower is better", result.summary())
    with out.publishing(may_replace) as draft:
        summary.write(draft)
        frame_table(study, "scores", "", result.scores).write(draft)
        save_figure(result.plot(), draft / "backtest.png")
    span = f"from {study.shown(origins.min())} to {study.shown(origins.max())}"
    notes = [f"Forecasts were made at {len(origins)} origins {span}, up to {horizon:g} ahead."]
    notes += [f"Not scored, as their trials vary: {listing(unscored)}."] * bool(unscored)
    for origin, checks in result.diagnostics.items():
        failed = (each.text for each in checks.findings if not each.passed)
        notes += [f"At the origin {study.shown(study.time(origin))}: {text}" for text in failed]
    passed = result.passed
    return Outcome([summary], notes, {"passed": passed}, passed=passed, folder=out.folder)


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
