"""The pieces of a page, and the way that numbers are written on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from jaxepi._base import digits
from jaxepi._declaration.calendar import Calendar
from jaxepi._fitting.convergence import mixing
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.summary import independent_draws, point_estimate
from jaxepi._reports.pictures import Drawing, Picture

MOST_ROWS = 200


@dataclass(frozen=True)
class Text:
    kind: ClassVar[str] = "text"
    words: str


@dataclass(frozen=True)
class Checks:
    """Sentences, each marked as passed or failed, or as plain items if the mark is None."""

    kind: ClassVar[str] = "checks"
    lines: Sequence[tuple[bool | None, str]]


@dataclass(frozen=True)
class Table:
    """Cells as text. The columns in `numeric` are set to the right."""

    kind: ClassVar[str] = "table"
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int] = ()
    title: str = ""


Block = Text | Checks | Table | Picture | Drawing


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it.

    `headlines` and `warnings` go in the summary at the top, which is green only with no warning.
    """

    title: str
    blocks: Sequence[Block]
    headlines: Sequence[str] = ()
    warnings: Sequence[str] = ()


def _signed(text: str) -> str:
    return text.replace("-", "−")


def number(value: Any) -> str:
    """Three significant figures, without an exponent unless the number is extreme."""
    return _signed(digits.to_figures(float(value), 3)) if math.isfinite(value) else "–"


def percent(share: float, decimals: int = 1) -> str:
    """A share as a percentage."""
    return _signed(digits.percent(share, decimals)) if math.isfinite(share) else "–"


def worth_of_runs(fit: Fit) -> float:
    """The most independent runs that a fit gives. A point estimate may have many paths."""
    if point_estimate(fit.posterior, fit.settings):
        return math.inf
    return independent_draws(fit.posterior, fit.settings)


def estimate(
    draws: np.ndarray, *, share: bool = False, worth: float = math.inf, error: float = 0.0
) -> str:
    """The median and 95% interval, to the digits that their Monte Carlo error supports.

    Args:
        draws: In the order of their chains. Those that are not finite are left out.
        share: Whether to write percentages.
        worth: The most independent draws that these can stand for.
        error: The Monte Carlo error of a single value, if it has one.
    """
    draws, sign = np.ravel(draws) * (100 if share else 1), "%" * share
    if not (draws := draws[np.isfinite(draws)]).size:
        return "–"
    if draws.size == 1:
        return _signed(digits.to_errors([float(draws[0])], [error * 100**share])[0]) + sign
    statistics = dict(
        zip(("2.5%", "50%", "97.5%"), np.quantile(draws, [0.025, 0.5, 0.975]), strict=True)
    )
    found = mixing(draws[None]) if draws.size >= 16 and np.ptp(draws) > 0 else {}
    sizes = (min(found.get(name, draws.size), worth) for name in ("ess_bulk", "ess_tail"))
    written = digits.supported(statistics, *sizes)
    low, median, high = (_signed(written[name]) + sign for name in statistics)
    return f"{median} ({low} to {high})"


def moment(calendar: Calendar, time: float) -> str:
    """A model time as a date, a year or a number."""
    if calendar.has_dates:
        return str(calendar.dates(time)).removesuffix("T00:00:00")
    if calendar.unit == "year" and 1500 < time < 2500:
        return f"the start of {time:.0f}" if time % 1 == 0 else f"{time:.10g}"
    return f"{calendar.unit or 'time'} {time:.10g}"


def span(calendar: Calendar, length: float) -> str:
    """A length of time, with its unit."""
    plural = "s" * (length != 1)
    return f"{length:.4g} " + (calendar.unit + plural if calendar.unit else f"unit{plural} of time")


def dated(draws: xr.Dataset, calendar: Calendar) -> xr.Dataset:
    """The draws with any times written as dates, if the model has them."""
    timed = (d for d in map(str, draws.dims) if d.split("_")[-1] == "time" and calendar.has_dates)
    numeric = [dim for dim in timed if draws[dim].dtype.kind in "fi"]
    return draws.assign_coords({d: [moment(calendar, t) for t in draws[d].values] for d in numeric})
