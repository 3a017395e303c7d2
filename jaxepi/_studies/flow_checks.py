"""Warnings for counts that a flow would be fitted to wrongly, while the fit looked fine."""

from statistics import median_low
from typing import Any

import numpy as np

from jaxepi._base.errors import warn
from jaxepi._calibration.observation.running_totals import look_cumulative
from jaxepi._studies.schema import Series

_PERIODS = ("week", "month", "quarter", "year")


def check_counts(
    section: Series, label: str, times: np.ndarray, values: np.ndarray, kind: str, window: float
) -> None:
    """Check all of a flow's series, whose times are of this `kind`, as the reader names them."""
    gaps = np.diff(np.unique(times))
    if section.window is None and gaps.size and not 0.9 < gaps.min() < 1.1:
        # Weekly counts fitted as if each were one day's would be wrong sevenfold.
        warn(
            f"The times of {label!r} are {gaps.min():g} or more apart, but each value is taken to "
            f"count 1 unit of time. Give window = {gaps.min():g} if it counts the whole interval, "
            "or window = 1 to agree."
        )
    begins = kind in _PERIODS or (kind == "range" and section.ranges == "start")
    begins = begins or (kind == "period" and window > 1)
    if begins and not section.given("offset", "begins"):
        length = window if section.window or not gaps.size else float(np.median(gaps))
        warn(
            f"Each time of {label!r} is the first day of its {kind}, but a flow is counted up to "
            f"its time. Give offset = {length:g} to count the {kind} itself, or offset = 0 to "
            "agree."
        )
    unsaid = section.cumulative is None and section.duplicates != "count"
    if unsaid and look_cumulative(times, values):
        warn(
            f"{label!r} never falls, or hardly, so it may hold running totals, but a flow is "
            "counted afresh in each window. Give cumulative = true to take differences, or "
            "cumulative = false if these are the counts."
        )


def within_window(window: Any, label: str, spans: np.ndarray) -> np.ndarray:
    """Which differences of running totals, over these spans, count about one window."""
    usual = float(median_low(spans)) if window is None else window
    fits = (0.6 * usual < spans) & (spans < 1.5 * usual)
    if not fits.all():
        warn(
            f"{np.count_nonzero(~fits)} of the differences of {label!r} span {spans[~fits][0]:g} "
            f"or so, and not the window of {np.median(usual):g}. They are left out of the fit."
        )
    return fits
