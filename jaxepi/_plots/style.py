"""What all figures share: colours, panels, bands and labels."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxepi._base.digits import is_share
from jaxepi._declaration.labels import stratum_labels

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def colour(index: int) -> str:
    """The palette, repeating."""
    return COLOURS[index % len(COLOURS)]


def label(text: object) -> str:
    """Users' text for matplotlib, which reads `$…$` as a formula and hides `_…` from legends."""
    plain = str(text).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def panels(
    count: int, *, columns: int | None = None, size: tuple[float, float] = (4.2, 3.0)
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels in the house style; `size` is one panel's, in inches."""
    columns = max(1, min(columns or (2 if count == 4 else 3), count))
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25, linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, axes


def add_legends(figure: Figure, axes: Sequence[Axes], legends: Sequence[Sequence[str]]) -> None:
    """One legend beside the panels if their lines have the same labels, or else one in each."""
    named = [(ax, legend) for ax, legend in zip(axes, legends, strict=True) if legend]
    if len({tuple(legend) for _, legend in named}) == 1:
        handles = named[0][0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside right center", frameon=False)
    else:
        for ax, _ in named:
            ax.legend(fontsize=8)


def stratum_legend(dims: Mapping[str, np.ndarray]) -> list[str]:
    """The words for each stratum of an array, such as "north, age 5" or "north, to south"."""

    def word(dim: str, value: object) -> str:
        if isinstance(value, str):
            return f"to {value}" if dim.startswith("to_") else value
        return str(value) if "_dim_" in dim else f"{dim} {value}"

    return stratum_labels("", {dim: [word(dim, each) for each in dims[dim]] for dim in dims})


def in_percent(share: float, _: object = None) -> str:
    """A tick's label, such as 12.5%."""
    return f"{round(100 * share, 12) + 0:.8g}%".replace("-", "−")


def quantity(ax: Axes, description: str, counted: bool = False) -> None:
    """Say what a finished plot shows, in the model's words, and whether it is a flow's count."""
    if is_share(description, *ax.dataLim.intervaly):
        ax.yaxis.set_major_formatter(FuncFormatter(in_percent))
    lines = textwrap.wrap(description, 36, max_lines=3, placeholder="…")
    lines += ["Count since the previous time"] * counted
    ax.set_ylabel(label("\n".join(lines)), fontsize="small" if description else None)


def heading(ax: Axes, text: str, pad: float = 6) -> None:
    """Give a panel its title."""
    ax.set_title(label(text), loc="left", fontsize=11, fontweight="bold", pad=pad)


def bands(
    ax: Axes,
    times: np.ndarray,
    draws: np.ndarray,
    *,
    color: str = COLOURS[0],
    name: str | None = None,
    levels: Sequence[float] = (0.95, 0.5),
) -> None:
    """The median of `draws`, shaped (draw, time), inside its central intervals."""
    for level in levels:
        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        ax.fill_between(times, low, high, color=color, alpha=0.18, linewidth=0)
    ax.plot(times, np.median(draws, axis=0), color=color, label=name and label(name))
