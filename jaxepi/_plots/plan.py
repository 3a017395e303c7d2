"""The figure of a plan's controls."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._declaration.calendar import Calendar
from jaxepi._plots.axes import across, time_axes
from jaxepi._plots.style import COLOURS, colour, label, panels

Rows = Sequence[Mapping[str, Any]]
_GREY = "#E4E4E4"


def plot_plan(controls: Mapping[str, Rows], calendar: Calendar | None) -> Figure:
    """A panel for each control: steps through time, or a bar for each entry."""
    figure, axes = panels(len(controls), columns=2, size=(6.0, 3.4))
    for ax, (name, rows) in zip(axes, controls.items(), strict=True):
        ax.set_title(label(name), loc="left")
        if "from" in rows[0]:
            _steps(ax, name, rows, calendar or Calendar.of(None, None))
        else:
            _bars(ax, name, rows)
        ax.set_ylabel("Best value (grey: allowed)")
    return figure


def _column(rows: Rows, key: str) -> np.ndarray:
    return np.array([row[key] for row in rows])


def _bars(ax: Axes, name: str, rows: Rows) -> None:
    places, lower = np.arange(len(rows)), _column(rows, "lower")
    ax.bar(places, _column(rows, "upper") - lower, 0.7, bottom=lower, color=_GREY)
    ax.bar(places, _column(rows, "value") - lower, 0.7, bottom=lower, color=colour(0))
    names = [label(row["control"].removeprefix(name)[1:-1]) for row in rows]
    every, upright = -(-len(rows) // 25), sum(map(len, names)) > 50
    ax.set_xticks(places[::every], names[::every], rotation=90 * upright)
    ax.set_xlim(-0.8, len(rows) - 0.2)
    ax.grid(False, axis="x")


def _steps(ax: Axes, name: str, rows: Rows, calendar: Calendar) -> None:
    dated = not isinstance(rows[0]["from"], float)
    entries = list(dict.fromkeys(row["control"] for row in rows))
    for index, entry in enumerate(entries):
        own = [row for row in rows if row["control"] == entry]
        edges = [row[key] for row in own for key in ("from", "until")]
        edges = edges if dated else across(calendar, edges)
        lower, upper, value = (_column(own, key).repeat(2) for key in ("lower", "upper", "value"))
        ax.fill_between(edges, lower, upper, color=_GREY, linewidth=0, zorder=0)
        text = label(entry.removeprefix(name)[1:-1])
        ax.plot(edges, value, color=colour(index), linewidth=2, label=text, clip_on=False)
    if 1 < len(entries) <= len(COLOURS):
        ax.legend(frameon=False)
    # Any calendar with an origin formats dates alike.
    time_axes(ax, Calendar.of("day", "1970-01-01") if dated else calendar)
