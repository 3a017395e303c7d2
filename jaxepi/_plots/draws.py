"""Draws of each parameter: their density beside the prior's, their traces, and their changes."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy.ndimage import gaussian_filter1d

from jaxepi._declaration.calendar import Calendar
from jaxepi._plots.axes import across, short, time_axes
from jaxepi._plots.style import (
    COLOURS,
    add_legends,
    bands,
    colour,
    heading,
    label,
    panels,
    quantity,
    stratum_legend,
)
from jaxepi._results.labelled import description_of

_BINS = 300
_PRIOR = "#999999"


def _grid(names: Mapping[str, np.ndarray]) -> tuple[Figure, list[Axes]]:
    figure, axes = panels(len(names), columns=4, size=(2.9, 1.8))
    for ax, name in zip(axes, names, strict=True):
        title = textwrap.fill(name, 30, max_lines=2, placeholder="…")
        ax.set_title(label(title), loc="left", fontsize=10)
        ax.tick_params(labelsize=8)
    return figure, axes


def _density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smoothed histogram whose peak is 1. Reflection keeps it right at the edge of a support."""
    counts, edges = np.histogram(draws, _BINS, tuple(np.quantile(draws, [0.002, 0.998])))
    low, high = np.quantile(draws, [0.25, 0.75])
    width = 0.9 * (high - low) * draws.size**-0.2 / (edges[1] - edges[0])
    heights = gaussian_filter1d(counts.astype(float), max(width, 1.0), mode="reflect")
    return (edges[1:] + edges[:-1]) / 2, heights / heights.max()


def plot_densities(posterior: Mapping[str, np.ndarray], prior: Mapping[str, np.ndarray]) -> Figure:
    """A panel for each name, on a log scale where its values span a wide range."""
    figure, axes = _grid(posterior)
    for ax, (name, values) in zip(axes, posterior.items(), strict=True):
        layers = [(prior[name].ravel(), _PRIOR)] if name in prior else []
        layers.append((values.ravel(), COLOURS[0]))
        low, high = np.quantile(np.concatenate([each for each, _ in layers]), [0.002, 0.998])
        wide = min(each.min() for each, _ in layers) > 0 and high > 20 * low
        for draws, tint in layers:
            x, heights = _density(np.log(draws) if wide else draws)
            ax.fill_between(np.exp(x) if wide else x, heights, color=tint, alpha=0.5, linewidth=0.8)
        if wide:
            ax.set_xscale("log")
            ticks = LogLocator(subs=(1, 3) if high < 100 * low else (1,), numticks=5)
            ax.xaxis.set(major_locator=ticks, minor_formatter=NullFormatter())
        else:
            ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.xaxis.set_major_formatter(FuncFormatter(short))
        ax.set(yticks=[], ylim=(0, 1.05))
        ax.spines["left"].set_visible(False)
    key = [(_PRIOR, "Prior")] * bool(prior) + [(COLOURS[0], "Posterior")]
    handles = [Patch(color=tint, alpha=0.5, label=words) for tint, words in key]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_through_time(arrays: Sequence[xr.DataArray], calendar: Calendar) -> Figure:
    """A panel for each parameter that varies in time, shaped (chain, draw, time, ...)."""
    figure, axes = panels(len(arrays), size=(6.4, 3.6) if len(arrays) == 1 else (4.2, 3.0))
    legends = []
    for ax, array in zip(axes, arrays, strict=True):
        time, *dims = map(str, array.dims[2:])
        names = stratum_legend({dim: array[dim].values for dim in dims})[: len(COLOURS)]
        draws = array.values.reshape(
            array.sizes["chain"] * array.sizes["draw"], array.sizes[time], -1
        )
        x, levels = across(calendar, array[time].values), (0.95,) if dims else (0.95, 0.5)
        for index, name in enumerate(names):
            bands(ax, x, draws[..., index], color=colour(index), name=name, levels=levels)
        among = f" ({len(names)} of {draws.shape[2]:,} strata)" * (len(names) < draws.shape[2])
        heading(ax, f"{array.name}{among}")
        time_axes(ax, calendar)
        quantity(ax, description_of(array))
        legends.append(names * bool(dims))
    add_legends(figure, axes, legends)
    return figure


def plot_rt(times: np.ndarray, draws: np.ndarray, calendar: Calendar) -> Figure:
    """The effective reproduction number, shaped (draw, time), beside its threshold."""
    figure, (ax,) = panels(1, size=(5.6, 3.2))
    bands(ax, across(calendar, times), draws)
    ax.axhline(1, color="#555555", linestyle="--", linewidth=1)
    heading(ax, "Effective reproduction number")
    time_axes(ax, calendar)
    ax.set_ylabel("Rt")
    return figure


def plot_traces(posterior: Mapping[str, np.ndarray]) -> Figure:
    """A panel for each name, with a line for each chain."""
    figure, axes = _grid(posterior)
    for ax, values in zip(axes, posterior.values(), strict=True):
        kept = np.arange(0, values.shape[1], -(-values.shape[1] // 500))
        for index, chain in enumerate(values):
            ax.plot(kept, chain[kept], color=colour(index), linewidth=0.4, alpha=0.7)
        ax.yaxis.set(major_locator=MaxNLocator(4), major_formatter=FuncFormatter(short))
        ax.margins(x=0)
    return figure
