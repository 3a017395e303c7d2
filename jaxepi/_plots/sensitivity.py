"""Figures of what drives a result, and of what the data tell."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxepi._base.errors import InputError
from jaxepi._declaration.calendar import Calendar
from jaxepi._numerics.types import Times
from jaxepi._plots.axes import across, time_axes
from jaxepi._plots.style import colour, label, panels

Rows = Sequence[Mapping[str, Any]]
_MOST_PANELS = 24
_MOST_BARS = 40


def _bar_panels(count: int, bars: int, width: float = 5.6) -> tuple[Figure, list[Axes]]:
    if count > _MOST_PANELS:
        raise InputError(
            f"That would be {count} panels, and the most is {_MOST_PANELS}. Sum the result, "
            "or choose a few of its entries."
        )
    return panels(count, columns=3, size=(width if count == 1 else 4.6, 1.2 + 0.27 * max(bars, 2)))


def _name_bars(ax: Axes, rows: Rows) -> None:
    ax.set_yticks(range(len(rows)), [label(row["parameter"]) for row in rows])
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    ax.grid(False, axis="y")
    ax.tick_params(axis="y", length=0)


def _by_result(rows: Rows) -> dict[str, list[Mapping[str, Any]]]:
    found: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        found.setdefault(row.get("result", ""), []).append(row)
    return found


def _title(ax: Axes, title: str | None, result: str, shown: int, count: int) -> None:
    cut = f" (largest {shown} of {count})" if shown < count else ""
    ax.set_title(label((": ".join(filter(None, [title, result])) + cut).strip()), loc="left")


def plot_elasticities(rows: Rows, title: str | None, most: int) -> Figure:
    """A tornado chart for each result."""
    results = {
        result: [row for row in own if abs(row["elasticity"]) > 1e-9]
        for result, own in _by_result(rows).items()
    }
    figure, axes = _bar_panels(len(results), min(most, max(map(len, results.values()))))
    for ax, (result, own) in zip(axes, results.items(), strict=True):
        values = [row["elasticity"] for row in own[:most]]
        bars = ax.barh(range(len(values)), values, 0.7, color=[colour(v > 0) for v in values])
        texts = [f"{float(f'{value:.2g}'):+,g}".replace("-", "−") for value in values]
        ax.bar_label(bars, texts, padding=3, fontsize=8)
        reach = 1.3 * max(map(abs, values), default=1)
        words = "% change for a 1% rise in the parameter"
        # A chance near 1, such as a day's survival, has an elasticity that would flatten the rest.
        if reach > 50 and sum(abs(value) < reach / 50 for value in values) > len(values) / 2:
            ax.set_xscale("symlog", linthresh=1)
            ax.xaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
            reach, words = reach**1.35, f"{words} (log scale past 1)"
        ax.axvline(0, color="black", linewidth=0.8)
        ax.set(xlim=(-reach, reach), xlabel=words)
        _name_bars(ax, own[:most])
        _title(ax, title, result, len(values), len(own))
    return figure


def plot_indices(rows: Rows, title: str | None, most: int) -> Figure:
    """Global indices as bars, with two standard errors either side."""
    kinds = {"first_order": "First order", "total": "Total"}
    kinds = kinds if "total" in rows[0] else {"scaled_derivative": "Scaled mean square derivative"}
    results, height = _by_result(rows), 0.8 / len(kinds)
    figure, axes = _bar_panels(len(results), int(1.5 * min(most, len(rows) // len(results))) + 1)
    for ax, (result, own) in zip(axes, results.items(), strict=True):
        shown = own[:most]
        for index, (kind, name) in enumerate(kinds.items()):
            ax.barh(
                np.arange(len(shown)) - 0.4 + (index + 0.5) * height,
                [row[kind] for row in shown],
                height,
                xerr=[2 * row[f"{kind}_error"] for row in shown],
                color=colour(index),
                error_kw={"linewidth": 1},
                label=name,
            )
        ax.set_xlabel("Share of the variance, ± 2 standard errors")
        _name_bars(ax, shown)
        _title(ax, title, result, len(shown), len(own))
    handles, names = axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_identifiability(rows: Rows) -> Figure:
    """Each parameter's sd from the data alone and, after a fit, its contraction."""
    shown = sorted(rows, key=lambda row: -row["data_sd"])[:_MOST_BARS]
    sds, learnt = (np.array([row[key] for row in shown]) for key in ("data_sd", "contraction"))
    figure, axes = _bar_panels(1 if np.isnan(learnt).all() else 2, len(shown))
    finite = sds[np.isfinite(sds)]
    low, high = finite.min(initial=0.1) / 2, finite.max(initial=1) * 2
    widths = np.minimum(sds, high) - low
    bars = axes[0].barh(range(len(sds)), widths, 0.7, left=low, color=list(map(colour, sds > 0.5)))
    texts = [f"{sd:.2g}" if np.isfinite(sd) else "∞" for sd in sds]
    axes[0].bar_label(bars, texts, padding=3, fontsize=8)
    axes[0].set(xscale="log", xlim=(low, 3 * high), xlabel="Relative sd (0.1 is about 10%)")
    axes[0].xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    _name_bars(axes[0], shown)
    _title(axes[0], "Uncertainty from the data alone", "", len(shown), len(rows))
    for ax in axes[1:]:
        ax.barh(range(len(shown)), learnt, 0.7, color=list(map(colour, learnt < 0.25)))
        ax.set(xlim=(min(0, 1.1 * np.nanmin(learnt)), 1))
        ax.set_xlabel("1 − posterior variance / prior variance")
        ax.set_title("Contraction of the prior", loc="left")
        _name_bars(ax, shown)
        ax.tick_params(labelleft=False)
    return figure


def plot_through_time(
    calendar: Calendar, times: Times, curves: Mapping[str, Mapping[str, Any]], unit: str
) -> Figure:
    """A panel for each result, with a line for each parameter."""
    if len(curves) > _MOST_PANELS:
        raise InputError(f"That would be {len(curves)} panels: name the results to plot.")
    figure, axes = panels(
        len(curves), columns=3, size=(6.4, 3.6) if len(curves) == 1 else (4.2, 3.0)
    )
    lines = {}
    for ax, (result, own) in zip(axes, curves.items(), strict=True):
        ax.axhline(0, color="black", linewidth=0.8)
        for index, (name, values) in enumerate(own.items()):
            (lines[name],) = ax.plot(across(calendar, times), values, color=colour(index))
        ax.set_title(label(result), loc="left")
        time_axes(ax, calendar)
    figure.supylabel(unit, fontsize="medium")
    names = list(map(label, lines))
    figure.legend(list(lines.values()), names, loc="outside right center", frameon=False)
    return figure
