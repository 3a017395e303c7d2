"""The pieces of a page, and the way that numbers are written on it."""

import base64
import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from jaxepi._declaration.calendar import Calendar
from jaxepi._fitting.predictive_checks import quantiles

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


@dataclass(frozen=True)
class Picture:
    """An image inside the page."""

    kind: ClassVar[str] = "picture"
    data: str
    width: int
    caption: str


@dataclass(frozen=True)
class Drawing:
    """A picture that is yet to be drawn, which only the main thread may do."""

    draw: Callable[[], Figure]
    caption: str

    def picture(self) -> Picture:
        figure, content = self.draw(), io.BytesIO()
        figure.savefig(content, format="png", dpi=130)
        pyplot.close(figure)
        data = base64.b64encode(content.getvalue()).decode()
        return Picture(data, round(100 * figure.get_figwidth()), self.caption)


Block = Text | Checks | Table | Picture | Drawing


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it. `headlines` go in the summary at the top."""

    title: str
    blocks: Sequence[Block]
    headlines: Sequence[str] = field(default_factory=list)


def number(value: Any) -> str:
    """Three significant figures, without an exponent unless the number is extreme."""
    value = float(value)
    if not math.isfinite(value):
        return "–"
    if value == 0 or not 1e-4 <= abs(value) < 1e12:
        return f"{value:.3g}".replace("-", "−")
    rounded = float(f"{value:.3g}")
    decimals = max(0, 2 - math.floor(math.log10(abs(rounded))))
    return f"{rounded:,.{decimals}f}".replace("-", "−")


def percent(share: float, decimals: int = 1) -> str:
    """A share as a percentage."""
    return f"{share:.{decimals}%}".replace("-", "−") if math.isfinite(share) else "–"


def estimate(draws: np.ndarray, write: Callable[[float], str] = number) -> str:
    """The median, with the 95% interval if there is more than one draw."""
    draws = np.ravel(draws)
    low, median, high = map(write, quantiles(draws, [0.025, 0.5, 0.975]))
    return f"{median} ({low} to {high})" if draws.size > 1 else median


def moment(calendar: Calendar, time: float) -> str:
    """A model time as a date, a year or a number."""
    if calendar.has_dates:
        return str(calendar.dates(time)).removesuffix("T00:00:00")
    if calendar.unit == "year" and 1500 < time < 2500:
        return f"the start of {time:.0f}" if time % 1 == 0 else f"{time:.10g}"
    return f"{calendar.unit or 'time'} {time:.10g}"
