"""Forecasts and scenarios."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxepi._declaration.calendar import Calendar
from jaxepi._declaration.scenarios import BASELINE
from jaxepi._fitting.projections import Projection
from jaxepi._plots.axes import across, mark, time_axes
from jaxepi._plots.fit import MOST_PANELS, draw_data, headed, series_panels
from jaxepi._plots.style import bands, colour, quantity


def plot_projections(
    listed: Sequence[Projection], calendar: Calendar, names: Sequence[str]
) -> Figure:
    """A panel for each projection, with a line for each of the named scenarios."""
    shown = listed[:MOST_PANELS]
    figure, axes = series_panels(len(shown))
    for ax, each in zip(axes, shown, strict=True):
        # Scenarios are drawn from a little before they part, so that their differences show.
        first = 0 if len(names) == 1 else _parting(each)
        x = across(calendar, each.times[first:])
        for index, name in enumerate(names):
            levels = () if index else (0.95, 0.5) if len(names) == 1 else (0.95,)
            bands(ax, x, each.draws[name][:, first:], color=colour(index), name=name, levels=levels)
        if each.observed is not None:
            seen = each.observed.part(each.observed.times >= each.times[first])
            draw_data(ax, across(calendar, seen.times), seen.observed)
        if each.times[first] <= each.last_seen < each.times[-1]:
            mark(ax, calendar, each.last_seen)
        headed(ax, each.title, len(shown))
        quantity(ax, each.description)
        time_axes(ax, calendar)
    if len(names) > 1:
        handles = axes[0].get_legend_handles_labels()
        columns = 1 if len(shown) == 1 else 2
        figure.legend(*handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _parting(each: Projection) -> int:
    base = each.draws[BASELINE]
    apart = np.any([~np.isclose(v, base, rtol=1e-4).all(0) for v in each.draws.values()], axis=0)
    first = int(apart.argmax())
    return max(0, first - (len(apart) - first) // 2 - 1)
