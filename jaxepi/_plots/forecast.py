"""Forecasts and scenarios."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._declaration.calendar import Calendar
from jaxepi._declaration.labels import stratum_labels
from jaxepi._declaration.scenarios import BASELINE
from jaxepi._fitting.predictive_checks import interval, quantiles
from jaxepi._fitting.projections import Projection
from jaxepi._plots.axes import across, mark, time_axes
from jaxepi._plots.fit import (
    FIT,
    INK,
    INNER,
    MOST_PANELS,
    OUTER,
    add_key,
    draw_data,
    draw_intervals,
    headed,
    series_panels,
)
from jaxepi._plots.style import bands, colour, quantity
from jaxepi._results.labelled import description_of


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
        time_axes(ax, calendar)
        quantity(ax, each.description)
    if len(names) > 1:
        handles = axes[0].get_legend_handles_labels()
        columns = 1 if len(shown) == 1 else 2
        figure.legend(*handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def plot_forecasts(
    seen: Mapping[str, xr.DataArray],
    forecasts: Sequence[Mapping[str, xr.DataArray]],
    calendar: Calendar,
    origin: float | None,
) -> Figure:
    """A panel for each series and stratum: the data, and some of the forecasts' intervals.

    With an `origin`, it is marked, and only the data that are recent beside the forecast show.
    """
    planned = [
        (label, index, where)
        for label, each in seen.items()
        for index, where in zip(
            np.ndindex(each.shape[1:]),
            stratum_labels("", {str(d): each[d].values for d in each.dims[1:]}),
            strict=True,
        )
    ]
    figure, axes = series_panels(min(len(planned), MOST_PANELS))
    for ax, (label, index, where) in zip(axes, planned, strict=False):
        first, drawn_to = -np.inf, -np.inf
        for draws in (each[label] for each in forecasts if label in each):
            times = draws["time"].values
            if len(times) and times[0] > drawn_to:  # Fans that overlap could not be read.
                _fan(ax, across(calendar, times), draws.values[..., *index].reshape(-1, len(times)))
                drawn_to = times[-1]
        times, values = seen[label]["time"].values, seen[label].values[:, *index]
        if origin is not None and len(times):
            first = min(origin - 6 * (drawn_to - origin), times[-min(len(times), 20)])
            mark(ax, calendar, origin)
        draw_data(ax, across(calendar, times[times >= first]), values[times >= first])
        headed(ax, f"{label} [{where}]" if where else label, len(axes))
        time_axes(ax, calendar)
        quantity(ax, description_of(seen[label]))
    if len(axes) < len(planned):
        figure.suptitle(f"{len(axes)} of {len(planned):,} series and strata")
    key = [("dot", INK, 1.0, "Data"), ("line", FIT, 1.0, "Median forecast")]
    key += [("band", FIT, OUTER + INNER, "50% interval"), ("band", FIT, OUTER, "95% interval")]
    add_key(figure, key, len(axes))
    return figure


def _fan(ax: Axes, x: np.ndarray, draws: np.ndarray) -> None:
    draw_intervals(
        ax,
        x,
        quantiles(draws, 0.5),
        [(interval(draws, 0.95), OUTER), (interval(draws, 0.5), INNER)],
    )


def _parting(each: Projection) -> int:
    base = each.draws[BASELINE]
    apart = np.any([~np.isclose(v, base, rtol=1e-4).all(0) for v in each.draws.values()], axis=0)
    first = int(apart.argmax())
    return max(0, first - (len(apart) - first) // 2 - 1)
