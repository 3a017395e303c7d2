"""The sections on how well the model forecasts: a hold-out check, and a backtest."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxepi._base.errors import listing
from jaxepi._fitting.backtest import Backtest
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.holdout import Holdout
from jaxepi._fitting.predictive_checks import by_series
from jaxepi._reports.brief import Brief
from jaxepi._reports.parts import Block, Checks, Section, Table, Text, moment, number, percent
from jaxepi._reports.pictures import Drawing

_INSIDE = ["Inside the 50% interval", "Inside the 95% interval"]
_FORECASTERS = {"model": "This model", "carry_forward": "Last value", "trend": "Recent trend"}
_WIS = (
    "The weighted interval score (WIS) rewards intervals that are narrow and hold the truth; lower "
    "is better. A relative WIS above 1 is worse than carrying the last value forward."
)


def _overconfident(what: str, inside: pd.Series, total: pd.Series) -> list[str]:
    """A warning of 95% intervals that held under 80% of values, which 1 miss alone cannot earn."""
    held = (inside * total).round()
    poor = inside.index[(inside < 0.8) & (total - held >= 2)]
    said = "; ".join(f"{held[n]:,.0f} of {total[n]:,.0f} values of {n!r}" for n in poor)
    return [f"In the {what}, the 95% intervals held only {said}."] * bool(len(poor))


def _losing(what: str, names: Iterable[object]) -> list[str]:
    said = (
        f"In the {what}, the model forecast {listing(listed := list(names), 5)} worse than "
        "carrying the last value forward."
    )
    return [said] * bool(listed)


def _beaten(held: Holdout) -> list[str]:
    """The series that the last value forecast better, or that the model could not forecast."""
    table, found = held.table(), []
    for name, strata in by_series(held._series).items():
        if name not in table.index:
            continue
        error, baseline = table.loc[name, ["error", "baseline_error"]]
        if np.isnan(baseline):  # Values of 0 have no relative error, and a new stratum no past.
            known = [a for a in strata if a.times[0] <= held.after < a.times[-1]]
            later = [(a.part(a.times > held.after), held._carried(a)) for a in known]
            error = sum(np.sum((a.centre - a.observed) ** 2) for a, _ in later)
            baseline = sum(np.sum((last - a.observed) ** 2) for a, last in later)
        found += [name] * (not error <= baseline)
    return found


def holdout_section(fit: Fit, brief: Brief) -> Section | None:
    """The refit to the earlier data, beside carrying the last value forward."""
    if (held := brief.holdout) is None:
        return None
    scores, cut = held.table(), moment(fit._calendar, held.after)
    rows = [
        [
            *(name, f"{s.points:,.0f}", percent(s.error), percent(s.baseline_error)),
            *(percent(s.coverage_50, 0), percent(s.coverage_95, 0)),
        ]
        for name, s in scores.iterrows()
    ]
    header = ["Series", "Held out", "Error of the forecast", "Error of carrying forward", *_INSIDE]
    better = int((scores["error"] < scores["baseline_error"]).sum())
    headline = (
        f"Refitted to the data up to {cut}, the model forecast the rest better than carrying the "
        f"last value forward for {better} of {len(scores)} series."
    )
    if np.isfinite(inside := (scores["coverage_95"] * scores["points"]).sum(skipna=False)):
        headline += f" Its 95% intervals held {inside:.0f} of {scores['points'].sum():.0f} values."
    warnings = _losing("hold-out check", _beaten(held))
    warnings += _overconfident("hold-out check", scores["coverage_95"], scores["points"])
    blocks: list[Block] = [
        Text(f"The model was fitted afresh to the data up to {cut}, and asked for the rest."),
        Drawing(held.plot, "The held-out values against the forecast."),
        Table(header, rows, range(1, 6)),
    ]
    if failed := [(False, f.text) for f in held.diagnostics.findings if not f.passed]:
        warnings.append("The refit of the hold-out check failed its own diagnostics.")
        blocks += [
            Text("The refit failed its diagnostics, so read this with care."),
            Checks(failed),
        ]
    return Section("A test of forecasting", blocks, [headline], warnings)


def backtest_section(fit: Fit, brief: Brief) -> Section | None:
    """The brief's backtest, if it has one."""
    return None if brief.backtest is None else scores_section(brief.backtest)


def scores_section(test: Backtest) -> Section:
    """The forecasts from past origins, beside those of the simple forecasters."""
    if test.scores.empty:
        words = "Nothing was scored: no value lies within the horizon of an origin."
        return Section("Backtest", [Text(words)], warnings=[words])
    scores, fits, units = test.summary(), len(test.forecasts), len(test._units)
    origins = len({key[1] for key in test.forecasts}) if units else fits
    rows = [
        [
            *(series, _FORECASTERS.get(name, name), f"{s.forecasts:,.0f}", number(s.mae)),
            *(number(s.relative_wis), percent(s.in_50, 0), percent(s.in_95, 0)),
        ]
        for (series, name), s in scores.iterrows()
    ]
    header = ["Series", "Forecaster", "Forecasts", "Mean absolute error", "Relative WIS", *_INSIDE]
    own, last = (scores.xs(name, level="forecaster") for name in ("model", "carry_forward"))
    ratios = "; ".join(f"{name}, {number(each)}" for name, each in own["relative_wis"].items())
    headline = (
        f"In a backtest from {origins} origin{'s' * (origins > 1)}"
        f"{f' in {units} units' * (units > 1)}, the weighted interval score relative to carrying "
        f"the last value forward was: {ratios}. Below 1 is better."
    )
    warnings = _losing("backtest", own.index[~(own["wis"] <= last["wis"])])
    warnings += _overconfident("backtest", own["in_95"], own["forecasts"])
    if failed := sum(not each.passed for each in test.diagnostics.values()):
        warnings.append(f"{failed} of the backtest's {fits} fits failed their diagnostics.")
    blocks: list[Block] = [
        Text("At each origin, the model was fitted afresh to the data that were known then."),
        Drawing(test.plot, "The data, and the forecasts from some of the origins."),
        Table(header, rows, range(2, 7)),
        Text(_WIS),
    ]
    return Section("Backtest", blocks, [headline], warnings)
