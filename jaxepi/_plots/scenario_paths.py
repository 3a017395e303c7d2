"""Deterministic paths of several scenarios, side by side."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxepi._declaration.calendar import Calendar
from jaxepi._plots.axes import across, time_axes
from jaxepi._plots.style import colour, heading, label, panels

MOST_PANELS = 24


def plot_scenario_paths(
    calendar: Calendar,
    times: np.ndarray,
    names: Sequence[str],
    paths: Mapping[str, np.ndarray],
    counted: Collection[str],
) -> Figure:
    """A panel for each name and a line for each scenario, whose values are shaped (time, name).

    The names in `counted` are flows, whose first value counts nothing.
    """
    shown = names[:MOST_PANELS]
    figure, axes = panels(len(shown))
    for column, (ax, name) in enumerate(zip(axes, shown, strict=True)):
        rows = slice(int(name in counted), None)
        for i, (scenario, values) in enumerate(paths.items()):
            style = {"color": colour(i), "label": label(scenario), "zorder": 2 + (i == 0)}
            ax.plot(across(calendar, times[rows]), values[rows, column], **style)  # type: ignore[arg-type]
        heading(ax, name)
        time_axes(ax, calendar)
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False)
    if len(shown) < len(names):
        figure.suptitle(f"The first {len(shown)} of {len(names):,} series", fontsize=10)
    return figure
