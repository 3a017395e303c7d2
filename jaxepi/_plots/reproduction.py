"""Drawing the figures of a reproduced paper."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxepi._plots.style import colour, label, panels
from jaxepi._reproduce.results import Chart, Panel, Reproduction

_STYLES: dict[str, dict[str, Any]] = {
    "line": {},
    "dashed": {"linestyle": "--", "linewidth": 1.2},
    "thin": {"linewidth": 0.6, "alpha": 0.8},
    "dots": {"linestyle": "", "marker": "o", "markersize": 5},
}


def _draw(ax: Axes, panel: Panel) -> None:
    for curve in panel.curves:
        x, y = np.asarray(curve.x, float), np.asarray(curve.y, float)
        shared: dict[str, Any] = {"color": colour(curve.colour), "label": curve.name}
        if curve.style == "bars":
            ax.bar(x, y, width=np.diff(x).mean(), alpha=0.45, **shared)
        else:
            ax.plot(x, y, **shared, **_STYLES[curve.style])
    ax.set(title=label(panel.title), xlabel=label(panel.x), ylabel=label(panel.y))
    ax.xaxis.set_major_locator(MaxNLocator(5))
    if panel.log:
        ax.set_yscale("log")
    else:
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    if any(curve.name for curve in panel.curves):
        ax.legend(fontsize=8)


def _figure(chart: Chart) -> Figure:
    figure, axes = panels(len(chart.panels), size=(4.4, 3.4))
    for ax, panel in zip(axes, chart.panels, strict=True):
        _draw(ax, panel)
    figure.suptitle(label(chart.title))
    return figure


def plot_reproduction(result: Reproduction) -> dict[str, Figure]:
    """The paper's figures, by the stem of a file name."""
    return {chart.name: _figure(chart) for chart in result.charts}
