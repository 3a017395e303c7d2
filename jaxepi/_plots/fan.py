"""Fan charts: an ensemble's median inside bands between its quantiles."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._base.errors import InputError
from jaxepi._declaration.scenarios import BASELINE
from jaxepi._ensembles.result import Ensemble
from jaxepi._plots.axes import across, time_axes
from jaxepi._plots.style import (
    COLOURS,
    add_legends,
    colour,
    heading,
    label,
    panels,
    quantity,
    stratum_legend,
)

_MOST_PANELS = 36
_MOST_LINES = 200
_MOST_FANS = len(COLOURS) + 2


class _Case(NamedTuple):
    """The baseline or a scenario, at one point of the grid."""

    words: str
    result: Ensemble
    point: tuple[int, ...]


def plot_ensemble(result: Ensemble, names: str | Sequence[str] | None = None) -> Figure:
    """A panel for each name. Colours tell scenarios and grid points apart, or else strata."""
    every = result.names[:_MOST_PANELS]
    chosen = [names] if isinstance(names, str) else list(every if names is None else names)
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise InputError(f"A figure holds 1 to {_MOST_PANELS} names, not {len(chosen)}.")
    for name in chosen:
        result.mean[name]  # An unknown name is refused before a figure is opened.
    layout = result._layout
    strata = {
        n: stratum_legend({dim: layout.labels[dim] for dim in layout.dims[n]}) for n in chosen
    }
    cases = _cases(result)
    if len(cases) > 1 and sum(map(len, strata.values())) <= _MOST_PANELS:
        planned = [
            (name, {i: ""}, words) for name in chosen for i, words in enumerate(strata[name])
        ]
    else:
        planned = [(name, dict(enumerate(strata[name])), "") for name in chosen]
    count = len(planned)
    figure, axes = panels(count, size=(6.8, 4.0) if count == 1 else (4.2, 3.0))
    legends = [_panel(ax, cases, *plan) for ax, plan in zip(axes, planned, strict=True)]
    add_legends(figure, axes, legends)
    banded = any(ax.collections for ax in axes)
    figure.suptitle(
        _caption(result, banded, len(result.names) - len(every) if names is None else 0),
        fontsize=10,
        color="#555555",
    )
    return figure


def _cases(result: Ensemble) -> list[_Case]:
    found = []
    for scenario, each in [(BASELINE, result), *result.scenarios.items()]:
        for point in np.ndindex(*map(len, result.grid.values())):
            words = [scenario] if result.scenarios else []
            for (key, values), i in zip(result.grid.items(), point, strict=True):
                words.append(f"{key} = {values[i]:.4g}" if values.ndim == 1 else f"{key} [{i}]")
            found.append(_Case(", ".join(words), each, point))
    return found


def _pairs(levels: Sequence[float]) -> list[tuple[int, int]]:
    """The levels that bound each band, from the outside in."""
    order = [int(i) for i in np.argsort(levels)]
    return [(order[i], order[-1 - i]) for i in range(len(order) // 2)]


def _caption(result: Ensemble, banded: bool, hidden: int) -> str:
    levels = [f"{100 * level:.4g}" for level in result.levels]
    spans = [f"{levels[low]}–{levels[high]}%" for low, high in _pairs(result.levels)] * banded
    text = "Median" if 0.5 in result.levels else "Mean"
    text += f" and {', '.join(spans[::-1])} range{'s' * (len(spans) > 1)}" if spans else ""
    text += f" of {result.runs:,} run{'s' * (result.runs > 1)}"
    text += ", scenario less baseline" * result._paired
    failed = sum(int(np.sum(each.failed)) for each in (result, *result.scenarios.values()))
    text += f" ({failed:,} failed, and are left out)" if failed else ""
    return text + (f"; {hidden:,} more names are not shown" if hidden else "")


def _panel(ax: Axes, cases: list[_Case], name: str, strata: dict[int, str], part: str) -> list[str]:
    """Draw some strata of one name, and return the labels of the lines."""
    first = cases[0].result
    layout, levels = first._layout, first.levels
    # A flow's first value counts nothing, and would be drawn as a rise from zero.
    rows = slice(int(name in layout.flows and len(layout.times) > 1), None)
    x = across(layout.calendar, layout.times[rows])
    count, places = len(cases) * len(strata), list(strata)
    few, labels = count <= _MOST_FANS, []
    # Too many lines to name: their colours name the cases, or the ends of a scale.
    hues = count if few or len(cases) == 1 else len(cases)
    marks = set(np.linspace(0, hues - 1, hues if hues <= _MOST_FANS else 5).astype(int))
    shown = np.unique(np.linspace(0, count - 1, _MOST_LINES).astype(int))
    for line in shown:
        case, stratum = cases[line // len(places)], places[line % len(places)]
        hue = line if hues == count else line // len(places)
        tint = colour(hue) if hues <= len(COLOURS) else colormaps["viridis"](0.9 * hue / (hues - 1))
        words = ", ".join(filter(None, (case.words, strata[stratum] * (hues == count))))
        words = words if any(hue >= mark for mark in marks) else ""
        marks = {mark for mark in marks if mark > hue}
        shape = (len(layout.times), math.prod(layout.shape(name)[1:]))
        cuts: Any = case.result.quantiles[name][:, *case.point].reshape(len(levels), *shape)
        mean = case.result.mean[name][case.point].reshape(shape)
        centre = cuts[levels.index(0.5)] if 0.5 in levels else mean
        for low, high in _pairs(levels) * few:
            ends = (cuts[low, rows, stratum], cuts[high, rows, stratum])
            ax.fill_between(x, *ends, color=tint, alpha=0.18 if count < 4 else 0.1, linewidth=0)
        style: dict[str, Any] = {
            "color": tint,
            "marker": "o" if len(x) == 1 else "",
            "lw": 1.6 if few else 0.8,
        }
        ax.plot(x, centre[rows, stratum], label=label(words) if words else None, **style)
        labels += [words] if words else []
    note = f" ({len(shown)} of {count:,} lines)" if len(shown) < count else ""
    heading(ax, (f"{name} [{part}]" if part else name) + note)
    time_axes(ax, layout.calendar)
    quantity(ax, layout.descriptions.get(name, ""), name in layout.flows)
    return labels
