"""The sections on how well the model follows the data, and forecasts them."""

import numpy as np

from jaxepi._fitting.filtered_states import has_process_noise, lacks_states
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.predictive_checks import by_series
from jaxepi._fitting.scores import error_words, score_table
from jaxepi._reports.brief import Brief
from jaxepi._reports.parts import Block, Checks, Drawing, Section, Table, Text, moment, percent

_ERROR = (
    "The error is the root mean square of fit / observed − 1, leaving out observations of zero. "
    "Small counts make it large, however good the fit. "
    "An interval that is right holds about the share of the values that it names."
)
_FILTERED = (
    "The model has process noise. The fit follows paths given all the data, so it lies close to "
    "them. The interval for an observation is a forecast, given only the earlier ones."
)
_NO_STATES = (
    "The model has process noise, but the fit was saved without its filtered states, and its "
    "intervals are not forecasts with that noise. Fit it again before relying on their coverage."
)


def fit_section(fit: Fit, brief: Brief) -> Section:
    """The data inside the fit's bands."""
    scores = score_table(fit._series)
    rows = [
        [
            name,
            f"{s.points:,.0f}",
            percent(s.error),
            *(percent(s[c], 0) for c in scores.columns[2:]),
        ]
        for name, s in scores.iterrows()
    ]
    header = ["Series", "Values", "Error", "Inside the 50% interval", "Inside the 95% interval"]
    series = by_series(fit._series)
    errors = "; ".join(f"{name}, {error_words(each) or '–'}" for name, each in series.items())
    blocks: list[Block] = [
        Drawing(fit.plot, "Each series against the fit."),
        Table(header, rows, range(1, 5)),
        Text(_ERROR),
    ]
    if has_process_noise(fit.settings):
        blocks.append(Text(_NO_STATES if lacks_states(fit.settings) else _FILTERED))
    return Section("Fit to the data", blocks, [f"The root-mean-square errors are: {errors}."])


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
    header = ["Series", "Held out", "Error of the forecast", "Error of carrying forward"]
    header += ["Inside the 50% interval", "Inside the 95% interval"]
    better = int((scores["error"] < scores["baseline_error"]).sum())
    worse = ", ".join(map(str, scores.index[scores["error"] > scores["baseline_error"]]))
    headline = (
        f"Refitted to the data up to {cut}, the model forecast the rest better than carrying the "
        f"last value forward for {better} of {len(scores)} series"
        + (f"; it did worse for {worse}." if worse else ".")
    )
    if np.isfinite(inside := (scores["coverage_95"] * scores["points"]).sum(skipna=False)):
        headline += f" Its 95% intervals held {inside:.0f} of {scores['points'].sum():.0f} values."
    blocks: list[Block] = [
        Text(f"The model was fitted afresh to the data up to {cut}, and asked for the rest."),
        Drawing(held.plot, "The held-out values against the forecast."),
        Table(header, rows, range(1, 6)),
    ]
    if failed := [(False, f.text) for f in held.diagnostics.findings if not f.passed]:
        headline += " That refit failed its own diagnostics."
        blocks += [
            Text("The refit failed its diagnostics, so read this with care."),
            Checks(failed),
        ]
    return Section("A test of forecasting", blocks, [headline])
