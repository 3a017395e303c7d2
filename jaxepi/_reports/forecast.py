"""The sections on what comes next: the forecast, and the scenarios."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from statistics import median_low

import numpy as np

from jaxepi._base.digits import is_share
from jaxepi._base.errors import InputError
from jaxepi._declaration.scenarios import BASELINE
from jaxepi._fitting.filtered_states import has_process_noise
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.projections import Projection, project
from jaxepi._fitting.summary import point_estimate, scalars
from jaxepi._plots.forecast import plot_projections
from jaxepi._reports.brief import Brief
from jaxepi._reports.parts import (
    MOST_ROWS,
    Block,
    Checks,
    Section,
    Table,
    Text,
    dated,
    estimate,
    moment,
    span,
    worth_of_runs,
)
from jaxepi._reports.pictures import Drawing
from jaxepi._results.labelled import description_of

_MOST_TIMES = 6  # in a table of what will be reported


def forecast_section(fit: Fit, brief: Brief) -> Section | None:
    """Each series to the end of the forecast, at the baseline and under each scenario."""
    if brief.until is None and not brief.scenarios:
        return None
    calendar = fit._calendar
    listed = project(fit, brief.until, brief.record, brief.scenarios)
    value, spread = "Median (95% interval)", "median, 50% and 95% intervals"
    if single := len(listed[0].draws[BASELINE]) == 1:
        spread = f"at the {point_estimate(fit.posterior, fit.settings)}"
        value = spread.capitalize()
    header = ["Quantity", value]
    if brief.scenarios:
        header = ["Quantity", "Scenario", value, "Change from the baseline"]
    caption = (
        f"The model's own values, without the error of observing them: {spread}. The dotted line "
        "marks the end of the data."
    )
    if len(windows := {each.window for each in listed} - {None}) == 1:
        caption += f" A flow is counted over {span(calendar, windows.pop())}."
    if has_process_noise(fit.settings) and not single:
        caption += " Each path is drawn given the data, and goes on with new process noise."
    blocks: list[Block] = [
        *_reports(fit, brief, listed),
        Drawing(partial(plot_projections, listed, calendar, [BASELINE]), caption),
    ]
    if brief.scenarios:
        caption = "Medians under each scenario, with the baseline's 95% interval."
        caption = f"Each scenario, {spread}." if single else caption
        said = {
            n: f"{s.description} {brief.changes.get(n, '')}" for n, s in brief.scenarios.items()
        }
        told = [(None, f"{name}: {each.strip()}") for name, each in said.items() if each.strip()]
        figure = partial(plot_projections, listed, calendar, [BASELINE, *brief.scenarios])
        blocks += [Drawing(figure, caption), *([Checks(told)] if told else [])]
    changes = [each.since for each in brief.scenarios.values()]
    end = max(each.last_seen for each in listed)
    # Totals begin early enough to take in the whole of every scenario's effect.
    since = min([end, *(fit.settings["start"] if each is None else each for each in changes)])
    rows, write = [], partial(estimate, worth=worth_of_runs(fit))
    for each in listed:
        for words, outcomes in _measures(fit, each, since):
            share = is_share(
                each.description, np.min([*outcomes.values()]), np.max([*outcomes.values()])
            )
            for name, draws in outcomes.items():
                first, value = name == BASELINE, write(draws, share=share)
                change = "" if first else write(_change(draws, outcomes), share=True)
                rows.append(
                    [words * first, name, value, change] if brief.scenarios else [words, value]
                )
    blocks.append(Table(header, rows[:MOST_ROWS], (2, 3) if brief.scenarios else (1,)))
    if brief.scenarios:
        blocks.append(Text("Each change is relative: a draw against itself under the baseline."))
    return Section("Forecast and scenarios" if brief.scenarios else "Forecast", blocks)


def _reports(fit: Fit, brief: Brief, listed: Sequence[Projection]) -> Iterator[Block]:
    """What will be reported, for each series that is delayed or is a share of its quantity."""
    shown = {each.observed.series for each in listed if each.observed is not None}
    together: dict[tuple[float, ...], list[str]] = {}
    for label, given in zip(fit.settings["series"], fit._observed, strict=True):
        times = fit.groups["observed_data"][label][f"{label}_time"].values
        if label not in shown and brief.until is not None and not isinstance(given.window, str):
            together.setdefault(_later(np.unique(times), brief.until), []).append(label)
    caption = "What will be reported, with the error of observing it."
    for later, labels in filter(lambda each: each[0], together.items()):
        try:
            found = fit.forecast(later, draws=1000, series=labels)
        except InputError as error:
            yield Text(f"What will be reported cannot be forecast. {error}")
            continue
        yield Drawing(found.plot, caption)
        kept = np.unique(np.linspace(0, len(later) - 1, _MOST_TIMES).round().astype(int))
        rows: list[list[str]] = []
        for draws in found.values():
            share = is_share(description_of(draws), draws.values.min(), draws.values.max())
            every = scalars(dated(draws.isel(time=kept).to_dataset(), fit._calendar))
            rows += [
                [name, estimate(values, share=share)]
                for name, values in islice(every, MOST_ROWS - len(rows))
            ]
        yield Table(["Report", "Median (95% interval)"], rows, (1,))


def _later(times: np.ndarray, until: float) -> tuple[float, ...]:
    """The times up to `until` at which a series goes on, at its usual spacing."""
    if len(times) < 2:
        return ()
    step = median_low(np.diff(times))
    return tuple(times[-1] + step * np.arange(1, (until - times[-1]) / step + 1e-9))


def _measures(fit: Fit, each: Projection, since: float) -> Iterator[tuple[str, dict]]:
    calendar = fit._calendar
    end, later = moment(calendar, each.times[-1]), each.times > since + 1e-9
    if each.window is None:
        yield f"{each.title} at {end}", {name: v[:, -1] for name, v in each.draws.items()}
        peaks = {name: v[:, each.times >= since].max(1) for name, v in each.draws.items()}
        # A peak is news only where it lies inside the span.
        tops = {int(np.median(v[:, each.times >= since], 0).argmax()) for v in each.draws.values()}
        if tops - {0, int((each.times >= since).sum()) - 1}:
            yield f"{each.title}, highest from {moment(calendar, since)}", peaks
    elif later.any():
        opens = moment(calendar, each.times[later][0] - each.window)
        totals = {name: v[:, later].sum(1) for name, v in each.draws.items()}
        yield f"{each.title}, in all from {opens} to {end}", totals


def _change(draws: np.ndarray, outcomes: dict[str, np.ndarray]) -> np.ndarray:
    """As a share of the baseline; NaN throughout if that is ever 0."""
    baseline = outcomes[BASELINE]
    return draws / baseline - 1 if baseline.all() else np.full_like(draws, np.nan)
