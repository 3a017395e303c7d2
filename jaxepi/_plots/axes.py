"""The axes of a plot through time: dates or model times across, and short numbers up."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxepi._declaration.calendar import Calendar
from jaxepi._numerics.types import Times


def across(calendar: Calendar, times: Times) -> Times:
    """Model times as they are plotted."""
    return calendar.dates(times) if calendar.has_dates else np.asarray(times)


def short(value: float, _: object = None) -> str:
    """A tick's label, such as 0.25, 1.5k, 450k or 17.5M."""
    for least, unit, suffix in ((1e9, 1e9, "bn"), (1e6, 1e6, "M"), (1e3, 1e3, "k")):
        if least <= abs(value) < 1e13:
            return f"{value / unit:,.8g}{suffix}".replace("-", "−")
    return f"{value:,.8g}".replace("-", "−")


def time_axes(ax: Axes, calendar: Calendar) -> None:
    """Label a finished plot. Values that span a wide range above zero are shown from zero."""
    if calendar.has_dates:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        years = calendar.unit in ("year", None) and 1500 < ax.dataLim.x0 < 2500
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.10g}"))
        unit = f" ({calendar.unit}s)" if calendar.unit else ""
        ax.set_xlabel("Year" if years and unit else f"Time{unit}")
    low, high = ax.dataLim.intervaly
    if high > 0 and -1e-6 * high <= low < 0.4 * high:
        ax.set_ylim(0, 1.05 * high)
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    ax.yaxis.set_major_formatter(FuncFormatter(short))


def mark(ax: Axes, calendar: Calendar, time: float) -> None:
    """A dotted upright line, such as the one where the data end."""
    ax.axvline(across(calendar, time), color="#555555", linestyle=":", linewidth=1)
