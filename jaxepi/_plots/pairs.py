"""The joint draws of the parameters that depend most on one another."""

import textwrap
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxepi._plots.axes import short
from jaxepi._plots.style import COLOURS, label, panels

_MOST_POINTS = 1000


def strongest_pairs(draws: Mapping[str, np.ndarray], most: int) -> list[tuple[str, str, float]]:
    """The pairs with the largest rank correlations, either way, and those correlations."""
    names = list(draws)
    ranks = np.array([each.ravel().argsort().argsort() for each in draws.values()])
    matrix, (rows, columns) = np.corrcoef(ranks), np.triu_indices(len(names), 1)
    order = np.argsort(-np.abs(matrix[rows, columns]), kind="stable")[:most]
    return [
        (names[i], names[j], matrix[i, j]) for i, j in zip(rows[order], columns[order], strict=True)
    ]


def plot_pairs(
    draws: Mapping[str, np.ndarray], pairs: list[tuple[str, str, float]], diverged: np.ndarray
) -> Figure:
    """A scatter plot for each pair, in which the draws that `diverged` are marked."""
    figure, axes = panels(len(pairs), size=(3.4, 3.0))
    kept = np.arange(0, diverged.size, -(-diverged.size // _MOST_POINTS))
    for ax, (*names, correlation) in zip(axes, pairs, strict=True):
        x, y = (draws[str(name)].ravel() for name in names)
        ax.plot(x[kept], y[kept], "o", color=COLOURS[0], ms=2.5, alpha=0.35, markeredgewidth=0)
        ax.plot(x[diverged.ravel()], y[diverged.ravel()], "x", color=COLOURS[1], ms=4)
        for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
            axis.set_label_text(label(textwrap.fill(str(name), 30, max_lines=2, placeholder="…")))
            axis.set(major_locator=MaxNLocator(4), major_formatter=FuncFormatter(short))
        title = f"Rank correlation {correlation:z.2f}".replace("-", "−")
        ax.set_title(title, loc="left", fontsize=10)
    return figure
