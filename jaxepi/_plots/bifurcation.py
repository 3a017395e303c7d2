"""The bifurcation diagram."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from jaxepi._analysis.bifurcation_diagram import Bifurcation
from jaxepi._analysis.equilibria import Equilibrium
from jaxepi._base.errors import InputError, unknown
from jaxepi._plots.axes import short
from jaxepi._plots.style import colour, label, panels, quantity

_GREY = "#555555"


def plot_bifurcation(diagram: Bifurcation, names: str | Sequence[str] | None = None) -> Figure:
    """`Bifurcation.plot`. Strata are summed, and an output with strata has a line for each."""
    model = diagram.model
    known = (*model.compartments, *model.outputs)
    chosen = [names] if isinstance(names, str) else [] if names is None else list(names)
    if names is not None and not chosen:
        raise InputError("names is empty: name at least one compartment or output.")
    for name in chosen:
        if name not in known:
            raise unknown("compartment or output", name, known)
    single: dict[str, tuple[str, ...]] = {name: (name,) for name in chosen}
    groups = single or {"Infected": model.infected}
    figure, axes = panels(
        len(groups), columns=3, size=(6.0, 3.8) if len(groups) == 1 else (4.4, 3.3)
    )
    across = f"Multiple of {diagram.parameter}" if diagram.relative else diagram.parameter
    across += f": {words}" if (words := model.descriptions.get(diagram.parameter)) else ""
    for ax, (title, parts) in zip(axes, groups.items(), strict=True):
        for branch, index in (
            (diagram.disease_free, 0),
            (diagram.endemic, 1),
            (diagram.breakpoint, 1),
        ):
            _draw(ax, diagram, branch, parts, colour(index))
        for threshold in diagram.thresholds:
            ax.axvline(threshold, color=_GREY, linestyle=":", linewidth=1)
        ax.set(xlabel=label(across), title=label(f"{title} at equilibrium"))
        quantity(ax, model.descriptions.get(title, ""))
        ax.yaxis.set_major_formatter(FuncFormatter(short))
    key: dict[str, Any] = {
        "Disease-free": (colour(0), "-"),
        "Endemic": (colour(1), "-"),
        "Unstable": (_GREY, "--"),
    }
    if diagram.endemic.stable is None:
        del key["Unstable"]
    if diagram.thresholds.size:
        key["R0 = 1 at " + ", ".join(f"{each:.4g}" for each in diagram.thresholds)] = (_GREY, ":")
    handles = [Line2D([], [], color=shade, linestyle=style) for shade, style in key.values()]
    figure.legend(handles, key, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def _draw(
    ax: Axes, diagram: Bifurcation, branch: Equilibrium, parts: Sequence[str], shade: str
) -> None:
    x, count = diagram.values, len(diagram.values)
    if parts[0] in branch.outputs:
        y = np.reshape(branch.outputs[parts[0]], (count, -1))
    else:
        y = np.hstack([np.reshape(branch.state[name], (count, -1)) for name in parts])
        y = np.where(np.isinf(y) & (len(parts) > 1), 0, y).sum(1, keepdims=True)
    exists = np.asarray(branch.exists)
    stable = exists if branch.stable is None else np.asarray(branch.stable)
    for mask, style in ((stable, "-"), (exists & ~stable, "--")):
        # Dashes reach to the stable neighbours, so that a change of stability leaves no gap.
        shown = mask | (exists & (np.convolve(mask, [1, 1, 1])[1:-1] > 0) & (style == "--"))
        ax.plot(x, np.where(shown[:, None], y, np.nan), style, color=shade)
    alone = exists & (np.convolve(exists, [1, 1, 1])[1:-1] == 1)
    ax.plot(x[alone], y[alone], "o", color=shade, markersize=3)
