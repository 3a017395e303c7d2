"""Simulated paths: lines for one run or a few, bands for many runs or for a mean and sd."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._base.errors import InputError
from jaxepi._declaration.dimensions import dimensions
from jaxepi._engines.trajectory import Trajectory
from jaxepi._plots.axes import across, time_axes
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

_MOST_PANELS = 36
_MOST_LINES = 200
_FEW_RUNS = 10


def plot_trajectory(trajectory: Trajectory, names: str | Sequence[str] | None = None) -> Figure:
    """A panel for each name, with a colour for each stratum."""
    if np.ndim(trajectory.times) != 1:
        raise InputError("This result was made under vmap: take one entry of the batch first.")
    chosen = [names] if isinstance(names, str) else [*(trajectory if names is None else names)]
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise InputError(
            f"A figure holds 1 to {_MOST_PANELS} names, not {len(chosen)}. Choose some, as in "
            f"plot({list(trajectory.names[:2])})."
        )
    for name in chosen:
        trajectory[name]  # An unknown name is refused before a figure is opened.
    ok = np.asarray(trajectory.ok)
    count = len(chosen)
    figure, axes = panels(count, size=(6.4, 4.0) if count == 1 else (4.2, 3.0))
    legends = [_panel(ax, trajectory, name) for ax, name in zip(axes, chosen, strict=True)]
    add_legends(figure, axes, legends)
    if caption := _caption(trajectory, ok):
        figure.suptitle(caption, fontsize=10, color="#555555")
    return figure


def _caption(trajectory: Trajectory, ok: np.ndarray) -> str:
    if not ok.ndim:
        spread = "Mean and 95% interval" if trajectory._solution.sd is not None else ""
        return spread if ok else "The run failed: it is drawn up to the failure"
    if ok.sum() <= _FEW_RUNS:
        failed = f", of which {(~ok).sum():,} failed and stop early" if not ok.all() else ""
        return f"{ok.size:,} run{'s' * (ok.size > 1)}{failed}"
    failed = f" ({(~ok).sum():,} more failed, and are left out)" if not ok.all() else ""
    return f"Median, 50% and 95% intervals of {ok.sum():,} runs{failed}"


def _panel(ax: Axes, trajectory: Trajectory, name: str) -> list[str]:
    """Draw one name, and return the labels of its lines."""
    model, ok = trajectory.model, np.asarray(trajectory.ok)
    values = np.asarray(trajectory[name], float)
    values = values if ok.ndim else values[None]
    shape = values.shape[2:]
    count = math.prod(shape)
    # A flow's first value counts nothing, and would be drawn as a rise from zero.
    rows = slice(int(name in model.flows and values.shape[1] > 1), None)
    values = values.reshape(*values.shape[:2], count)[:, rows]
    x = across(model.calendar, np.asarray(trajectory.times)[rows])
    few = count <= len(COLOURS) + 2
    labels = stratum_legend(dimensions(model.axes_of(name), name, shape)) if shape and few else []
    shown = np.unique(np.linspace(0, count - 1, _MOST_LINES).astype(int))

    for i in shown:
        tint = colour(i) if count <= len(COLOURS) else colormaps["viridis"](0.9 * i / (count - 1))
        words, paths = labels[i] if labels else None, values[:, :, i]
        style: dict[str, Any] = {"color": tint, "marker": "o" if len(x) == 1 else ""}
        if ok.sum() > _FEW_RUNS:
            levels = (0.95, 0.5) if few else ()
            bands(ax, x, paths[ok], color=tint, name=words, levels=levels)  # type: ignore[arg-type]
            continue
        # The sound runs come first, so that many failed ones cannot crowd them out.
        paths = paths[np.argsort(~ok.ravel(), kind="stable")[:_FEW_RUNS]]
        thin = len(paths) > 1 or not few
        lines = ax.plot(x, paths.T, linewidth=0.8 if thin else 1.6, alpha=1 - 0.25 * thin, **style)
        lines[0].set_label(words and label(words))
        if trajectory._solution.sd is not None and few:
            reach = 1.96 * np.asarray(trajectory.sd[name]).reshape(-1, count)[rows, i]
            ax.fill_between(x, paths[0] - reach, paths[0] + reach, color=tint, alpha=0.18, lw=0)

    among = f"{len(shown)} of " if len(shown) < count else ""
    medians = ", medians" if ok.sum() > _FEW_RUNS else ""
    note = "" if few else f" ({among}{count:,} strata{medians})"
    heading(ax, name + note)
    time_axes(ax, model.calendar)
    quantity(ax, model.descriptions.get(name, ""), name in model.flows)
    return labels
