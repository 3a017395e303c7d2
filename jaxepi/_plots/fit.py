"""Data inside a fit's bands, and held-out data beside their forecast."""

import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxepi._declaration.calendar import Calendar
from jaxepi._fitting.predictive_checks import (
    FittedSeries,
    calendar_of,
    error_words,
    interval,
    quantiles,
    some,
    tracks,
)
from jaxepi._plots.axes import across, mark, time_axes
from jaxepi._plots.style import COLOURS, label, panels

if TYPE_CHECKING:
    from jaxepi._fitting.fit import Fit
    from jaxepi._fitting.holdout import Holdout

MOST_PANELS = 24
FIT, HELD, INK, GREY = COLOURS[0], COLOURS[1], "#222222", "#777777"
OUTER, INNER = 0.14, 0.3  # the opacity of the two bands

# A legend's entries: (kind of mark, colour, opacity, words).
Key = Sequence[tuple[str, str, float, str]]


def fit_key(listed: Sequence[FittedSeries], filtered: bool = False) -> Key:
    """What `draw_track` draws for these tracks, which a filter predicts one step ahead."""
    many = any(len(track.fitted) > 1 for track in listed)
    key = [("dot", INK, 1.0, "Data"), ("line", FIT, 1.0, "Median fit" if many else "Fit")]
    if many:
        key.append(("band", FIT, OUTER + INNER, "95% interval of the fit"))
    if any(len(track.replicated) > 1 for track in listed):
        words = "given the earlier data" if filtered else "for an observation"
        key.append(("band", FIT, OUTER, f"95% interval {words}"))
    return key


def holdout_key(listed: Sequence[FittedSeries]) -> Key:
    """What `draw_holdout` draws for these tracks."""
    used, held = ("dot", INK, 1.0, "Data used"), ("dot", HELD, 1.0, "Held out")
    return [used, held, *fit_key(listed)[1:], ("dashed", GREY, 1.0, "Last value carried forward")]


def draw_data(ax: Axes, x: Any, values: np.ndarray, colour: str = INK) -> None:
    """Observations as dots, smaller when there are many."""
    size = 4 if len(values) <= 60 else 2.5 if len(values) <= 300 else 1.5
    ax.plot(x, values, "o", color=colour, markersize=size, markeredgewidth=0, zorder=3)


def _draw_bands(ax: Axes, track: FittedSeries, calendar: Calendar) -> None:
    x, alone = across(calendar, track.times), len(track.times) == 1
    spans = (
        (track.replicated, interval(track.replicated, 0.95), OUTER),
        (track.fitted, quantiles(track.fitted, [0.025, 0.975]), INNER),
    )
    for draws, ends, alpha in spans:
        if len(draws) > 1 and alone:
            ax.vlines(x, *ends, color=FIT, alpha=alpha, linewidth=14)
        elif len(draws) > 1:
            ax.fill_between(x, *ends, color=FIT, alpha=alpha, linewidth=0)
    ax.plot(x, track.centre, color=FIT, linewidth=1.6, marker="_" if alone else "", markersize=14)


def draw_track(ax: Axes, track: FittedSeries, calendar: Calendar) -> None:
    """One series inside its bands."""
    _draw_bands(ax, track, calendar)
    draw_data(ax, across(calendar, track.times), track.observed)
    time_axes(ax, calendar)


def draw_holdout(ax: Axes, track: FittedSeries, calendar: Calendar, after: float) -> None:
    """One series, of which the refit saw only the part up to `after`."""
    _draw_bands(ax, track, calendar)
    x, used = across(calendar, track.times), track.times <= after
    draw_data(ax, x[used], track.observed[used])
    draw_data(ax, x[~used], track.observed[~used], HELD)
    if used.any() and not used.all():
        last = used.sum() - 1
        ax.plot(x[[last, -1]], track.observed[[last, last]], "--", color=GREY, linewidth=1.2)
    mark(ax, calendar, after)
    time_axes(ax, calendar)


def error_note(track: FittedSeries) -> str:
    """A track's error, in words."""
    words = error_words([track])
    return words and f"RMS error {words}"


def _handle(kind: str, colour: str, alpha: float, words: str) -> Any:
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
    title = textwrap.fill(title, 57 if count == 1 else 37, max_lines=3, placeholder="…")
    ax.set_title(label(title), loc="left", fontsize=11, fontweight="bold", pad=pad)


def _figure(
    listed: Sequence[FittedSeries],
    draw: Callable[[Axes, FittedSeries], None],
    note: Callable[[FittedSeries], str],
    key: Key,
) -> Figure:
    shown = some(listed, MOST_PANELS)
    count = len(shown)
    figure, axes = series_panels(count)
    for ax, track in zip(axes, shown, strict=True):
        draw(ax, track)
        headed(ax, track.title, count, pad=18)
        ax.annotate(note(track), (0, 1), (0, 5), "axes fraction", "offset points", color=GREY)
    if count < len(listed):
        figure.suptitle(f"{count} of {len(listed):,} series and strata")
    handles = [_handle(*entry) for entry in key]
    columns = 2 if count == 1 else 4 if len(key) <= 4 else 3
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def plot_fit(fit: "Fit") -> Figure:
    """A panel for each series and stratum, with its error."""
    listed, calendar = tracks(fit), calendar_of(fit)
    key = fit_key(listed, "filter" in fit.settings)
    return _figure(listed, lambda ax, t: draw_track(ax, t, calendar), error_note, key)


def plot_holdout(held: "Holdout") -> Figure:
    """A panel for each series and stratum, with its error on the held-out part."""
    return _figure(
        held._tracks,
        lambda ax, track: draw_holdout(ax, track, held._calendar, held.after),
        lambda track: held_note(track, held.after),
        holdout_key(held._tracks),
    )


def held_note(track: FittedSeries, after: float) -> str:
    """A track's error on the held-out part, in words."""
    later = track.times > after
    if not later.any():
        return "Nothing held out"
    note = error_note(track.part(later))
    return note and f"Held out: {note}"
