"""Figures of likelihoods: by time, along iterated filtering's searches, and as a profile."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxepi._declaration.calendar import Calendar
from jaxepi._fitting.profile import Profile
from jaxepi._plots.axes import across, time_axes
from jaxepi._plots.style import colour, heading, label, panels

_MOST_PANELS = 36


def plot_terms(
    terms: Mapping[str, tuple[np.ndarray, np.ndarray]],
    sizes: tuple[np.ndarray, np.ndarray],
    calendar: Calendar,
) -> Figure:
    """Each series' conditional log-likelihoods, the worst marked, above the effective sizes."""
    shown = dict(list(terms.items())[: _MOST_PANELS - 1])
    figure, (*axes, last) = panels(len(shown) + 1, columns=1, size=(8.0, 2.4))
    for ax, (name, (times, values)) in zip(axes, shown.items(), strict=True):
        x, finite = across(calendar, times), np.isfinite(values)
        ax.plot(x[finite], values[finite], ".", color=colour(0))
        if np.isneginf(values).any():
            ax.axvline(x[np.argmax(np.isneginf(values))], color=colour(1), label="Collapsed")
        elif finite.any():
            worst = np.nanargmin(values)
            ax.plot(x[worst], values[worst], "o", color=colour(1), label="Least likely")
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False)
        ax.set_ylabel("Conditional log-likelihood")
        heading(ax, name)
    last.plot(across(calendar, sizes[0]), sizes[1], color=colour(0), linewidth=1)
    last.set_ylim(bottom=0)
    heading(last, "Effective sample size")
    for ax in (*axes, last):
        time_axes(ax, calendar)
    return figure


def plot_searches(searches: xr.Dataset) -> Figure:
    """A line for each search: the perturbed model's log-likelihood, and each parameter."""
    traced = [name for name, each in searches.items() if each.ndim == 2 and name != "collapses"]
    figure, axes = panels(len(traced := traced[:_MOST_PANELS]), size=(3.6, 2.4))
    for ax, name in zip(axes, traced, strict=True):
        for index, line in enumerate(searches[name].values):
            ax.plot(searches["iteration"], line, color=colour(index), linewidth=1.1)
        heading(ax, "Log-likelihood of a pass" if name == "perturbed_log_likelihood" else str(name))
        ax.set_xlabel("Iteration")
    heights = searches["perturbed_log_likelihood"].values
    if np.isfinite(late := heights[:, heights.shape[1] // 4 :]).any():
        low, high = np.nanmin(late), np.nanmax(heights)  # The first passes would hide the rest.
        axes[0].set_ylim(low - 0.5 * (high - low) - 1, high + 0.1 * (high - low) + 1)
    return figure


def plot_profile(profile: Profile, level: float) -> Figure:
    """The points, the curve through them, and the cutoff that gives the interval."""
    figure, (ax,) = panels(1, size=(6.0, 3.8))
    curve, known = profile._curve, np.isfinite(profile.log_likelihood)
    errors = None if profile.errors is None else np.nan_to_num(profile.errors[known], posinf=0)
    ax.plot(curve.grid, curve.heights, color=colour(0))
    ax.errorbar(profile.values[known], profile.log_likelihood[known], errors, fmt="o", color="k")
    if np.isfinite(cutoff := curve.cutoff(level)) and not curve.open_sides:
        ax.axhline(cutoff, color=colour(1), linestyle="--", label=f"{level:.0%} interval")
        ax.legend(frameon=False)
    for end in filter(np.isfinite, curve.interval(level)):
        ax.axvline(end, color=colour(1), linewidth=0.8)
    ax.set_xlabel(label(profile.name))
    ax.set_ylabel("Profile log-likelihood")
    return figure
