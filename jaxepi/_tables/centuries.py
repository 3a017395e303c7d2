"""The century of dates whose years have two digits."""

import datetime as dt
import re
from collections.abc import Sequence
from itertools import pairwise

from jaxepi._tables.advice import warn
from jaxepi._tables.dates import date_range, dates
from jaxepi._tables.sheets import Cell, Sheet, shown


def has_short_year(cell: Cell) -> bool:
    """Whether a cell is a date whose century is not written."""
    short = isinstance(cell, str) and not re.search(r"(?<![\d+])\d{4}", cell)
    return short and bool(dates(cell) or date_range(cell))


def in_century(
    sheet: Sheet, cells: Sequence[tuple[int, Cell]], times: Sequence[dt.datetime], year: int | None
) -> list[dt.datetime]:
    """Dates that were put in 1969 to 2068, moved so that the first is in `year` if it is given."""
    years = sorted({time.year for time in times})
    # The series begins after the longest run of two-digit years that it lacks.
    gaps = {b: (b - a) % 100 for a, b in zip([years[-1], *years], years, strict=False)}
    opens = max(gaps, key=lambda each: (gaps[each], each == times[0].year))
    if len(years) > 2 and all(a.year <= b.year for a, b in pairwise(times)):
        opens = years[0]  # They are in order as they stand.
    unbroken = [opens + (time.year - opens) % 100 for time in times]
    row, cell = cells[0]
    if year is None:
        if years[-1] <= dt.date.today().year + 1:
            return list(times)
        past = unbroken[0] - 100
        advice = f"Give the year of {shown(cell)!r} in full: year={past} or year={past + 100}."
        if opens != years[0]:
            problem = f"years of two digits would put the dates in both {years[0]} and {years[-1]}"
            raise sheet.error(row, f"{problem}. {advice}", year=past)
        warn(
            f"{sheet.place}, row {row}: years of two digits put the dates in the future, up to "
            f"{years[-1]}. {advice}",
            year=past,
        )
        return list(times)
    shift = year - unbroken[0]
    if shift % 100:
        raise sheet.error(row, f"{shown(cell)!r} is not in {year}. Give its own year as year.")
    try:
        return [time.replace(own + shift) for time, own in zip(times, unbroken, strict=True)]
    except ValueError:
        raise sheet.error(row, f"with year={year}, a 29 February is in no leap year.") from None
