"""Residuals through time."""

from collections.abc import Collection, Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxepi._base.errors import InputError
from jaxepi._declaration.calendar import Calendar
from jaxepi._fitting.residuals import LIMIT, ResidualSeries
from jaxepi._plots.axes import across, time_axes
from jaxepi._plots.fit import FIT, GREY, HELD, INK, MOST_PANELS, OUTER, add_key, draw_data, headed
from jaxepi._plots.style import panels


def plot_residuals(
    listed: Sequence[ResidualSeries], flagged: Collection[str], calendar: Calendar
) -> Figure:
    """A panel for each series and stratum. If there are too many, the flagged ones are kept."""
    if not listed:
        raise InputError("There are no residuals to draw. Print them to see why.")
    kept = sorted(range(len(listed)), key=lambda i: listed[i].title not in flagged)[:MOST_PANELS]
    count = len(kept)
    figure, axes = panels(count, size=(6.4, 3.2) if count == 1 else (4.2, 2.7))
    for ax, each in zip(axes, (listed[i] for i in sorted(kept)), strict=True):
        x, tint = across(calendar, each.times), HELD if each.title in flagged else INK
        ax.vlines(x, 0, each.values, color=tint, linewidth=0.8, alpha=0.6)
        draw_data(ax, x, each.values, tint)
        ax.axhspan(-LIMIT, LIMIT, color=FIT, alpha=OUTER, linewidth=0)
        ax.axhline(0, color=GREY, linewidth=0.8)
        headed(ax, each.title, count)
        time_axes(ax, calendar)
        reach = max(3.0, 1.1 * float(np.abs(each.values).max()))
        ax.set(ylim=(-reach, reach), ylabel="Residual", yticks=[-2, 0, 2])
    if count < len(listed):
        figure.suptitle(f"{count} of {len(listed):,} series and strata")
    key = [("band", FIT, OUTER, "Where 95% should lie")]
    add_key(figure, key + [("dot", HELD, 1.0, "Failed a check")] * bool(flagged), count)
    return figure
