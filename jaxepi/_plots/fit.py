"""Data inside a fit's bands, and held-out data beside their forecast."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxepi._base.digits import is_share
from jaxepi._declaration.calendar import Calendar
from jaxepi._fitting.predictive_checks import FittedSeries, interval, quantiles, some
from jaxepi._plots.axes import across, mark, time_axes
from jaxepi._plots.style import COLOURS, heading, panels, quantity

MOST_PANELS = 24
FIT, HELD, INK, GREY = COLOURS[0], COLOURS[1], "#222222", "#777777"
OUTER, INNER = 0.14, 0.3  # the opacity of the two bands

# A legend's entries: (kind of mark, colour, opacity, words).
Key = Sequence[tuple[str, str, float, str]]
Note = Callable[[FittedSeries], str]  # The words under a panel's title.


def _key(listed: Sequence[FittedSeries], filtered: bool) -> Key:
    """The legend of these series, which a filter predicts one step ahead."""
    many = any(len(series.fitted) > 1 for series in listed)
    key = [("dot", INK, 1.0, "Data"), ("line", FIT, 1.0, "Median fit" if many else "Fit")]
    if many:
        key.append(("band", FIT, OUTER + INNER, "95% interval of the fit"))
    if any(len(series.replicated) > 1 for series in listed):
        words = "given the earlier data" if filtered else "for an observation"
        key.append(("band", FIT, OUTER, f"95% interval {words}"))
    return key


def draw_data(ax: Axes, x: np.ndarray, values: np.ndarray, colour: str = INK) -> None:
    """Observations as dots, smaller when there are many."""
    size = 4 if len(values) <= 60 else 2.5 if len(values) <= 300 else 1.5
    ax.plot(x, values, "o", color=colour, markersize=size, markeredgewidth=0, zorder=3)


def draw_intervals(
    ax: Axes, x: np.ndarray, centre: np.ndarray, spans: Sequence[tuple[np.ndarray, float]]
) -> None:
    """A line inside bands, each given by its ends and its opacity; bars if there is one time."""
    alone = len(x) == 1
    for ends, alpha in spans:
        if alone:
            ax.vlines(x, *ends, color=FIT, alpha=alpha, linewidth=14)
        else:
            ax.fill_between(x, *ends, color=FIT, alpha=alpha, linewidth=0)
    ax.plot(x, centre, color=FIT, linewidth=1.6, marker="_" if alone else "", markersize=14)


def _draw(ax: Axes, series: FittedSeries, calendar: Calendar, after: float) -> None:
    """One series, of which the fit saw only the part up to `after`."""
    x, used = across(calendar, series.times), series.times <= after
    spans = [(interval(series.replicated, 0.95), OUTER)] * (len(series.replicated) > 1)
    spans += [(quantiles(series.fitted, [0.025, 0.975]), INNER)] * (len(series.fitted) > 1)
    draw_intervals(ax, x, series.centre, spans)
    draw_data(ax, x[used], series.observed[used])
    if not used.all():
        draw_data(ax, x[~used], series.observed[~used], HELD)
    if used.any() and not used.all():
        last = used.sum() - 1
        ax.plot(x[[last, -1]], series.observed[[last, last]], "--", color=GREY, linewidth=1.2)
    if np.isfinite(after):
        mark(ax, calendar, after)
    time_axes(ax, calendar)


def _handle(kind: str, colour: str, alpha: float, words: str) -> Patch | Line2D:
    if kind == "band":
        return Patch(color=colour, alpha=alpha, linewidth=0, label=words)
    style: Any = {"dot": "", "line": "-", "dashed": "--"}[kind]
    marker = "o" if kind == "dot" else ""
    return Line2D([], [], color=colour, linestyle=style, marker=marker, markersize=4, label=words)


def series_panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each of so many series."""
    columns = 2 if count == 4 else 3 if count < 10 else 4
    return panels(count, columns=columns, size=(6.4, 4.2) if count == 1 else (4.2, 3.4))


def headed(ax: Axes, title: str, count: int, pad: float = 6) -> None:
    """Give one of `count` panels its title."""
    heading(ax, textwrap.fill(title, 57 if count == 1 else 37, max_lines=3, placeholder="…"), pad)


def _figure(
    listed: Sequence[FittedSeries], calendar: Calendar, note: Note, key: Key, after: float
) -> Figure:
    shown = some(listed, MOST_PANELS)
    count = len(shown)
    figure, axes = series_panels(count)
    for ax, series in zip(axes, shown, strict=True):
        _draw(ax, series, calendar, after)
        headed(ax, series.title, count, pad=18)
        # A survey's positives are counts, though the model's value is a share.
        counted = is_share(series.description, 0, 1) and not (series.observed % 1).any()
        quantity(ax, "" if counted else series.description)
        ax.annotate(note(series), (0, 1), (0, 5), "axes fraction", "offset points", color=GREY)
    if count < len(listed):
        figure.suptitle(f"{count} of {len(listed):,} series and strata")
    add_key(figure, key, count)
    return figure


def add_key(figure: Figure, key: Key, count: int) -> None:
    """Put a legend under a figure of `count` panels."""
    handles = [_handle(*entry) for entry in key]
    columns = 2 if count == 1 else 4 if len(key) <= 4 else 3
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)


def plot_fit(
    listed: Sequence[FittedSeries], calendar: Calendar, note: Note, filtered: bool
) -> Figure:
    """A panel for each series and stratum, inside its bands."""
    return _figure(listed, calendar, note, _key(listed, filtered), np.inf)


def plot_holdout(
    listed: Sequence[FittedSeries], calendar: Calendar, note: Note, after: float
) -> Figure:
    """The same for a refit that saw only the data up to `after`."""
    used, held = ("dot", INK, 1.0, "Data used"), ("dot", HELD, 1.0, "Held out")
    key = [
        used,
        held,
        *_key(listed, False)[1:],
        ("dashed", GREY, 1.0, "Last value carried forward"),
    ]
    return _figure(listed, calendar, note, key, after)
