"""Draws of each parameter: their density beside the prior's, and their traces."""

import textwrap
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy.ndimage import gaussian_filter1d

from jaxepi._plots.axes import short
from jaxepi._plots.style import COLOURS, colour, label, panels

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
