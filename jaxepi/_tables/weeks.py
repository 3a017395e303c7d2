"""Reading epidemiological weeks, ISO or MMWR, as their first days."""

import datetime as dt
import re
from collections.abc import Sequence
from itertools import pairwise

from epiweeks import Week

from jaxepi._tables import dates as forms
from jaxepi._tables.request import Request
from jaxepi._tables.sheets import Cell, Sheet, shown
from jaxepi._tables.words import unit, words

Cells = Sequence[tuple[int, Cell]]

SYSTEMS = {"iso": "iso", "mmwr": "cdc"}
WHICH_WEEKS = 'weeks="iso" (from Monday, as in Europe) or weeks="mmwr" (from Sunday, as in the US)'


def are_weeks(cells: Cells, others: Sequence[Cell], heading: str, request: Request) -> bool:
    if request.time_format is not None:
        return forms.is_week_pattern(request.time_format)
    if not all(forms.week(cell) for _, cell in cells):
        return False
    if request.weeks is not None or _system_in(heading):
        return True
    if forms.is_numeric(cells[0][1]):
        return False
    if unit(heading) == "week":
        return True
    if all(forms.year_span(cell) for _, cell in cells):
        return False
    # `2020-03` is a month, unless the column also has the likes of `2020-13`.
    every = [*(cell for _, cell in cells), *others]
    return any(
        forms.is_dated(each) and forms.week(each) and not forms.dates(each) for each in every
    )


def _system_in(heading: str) -> str | None:
    named = (name for name in SYSTEMS if {name, f"{name}week"} & set(words(heading)))
    return next(named, None) if unit(heading) == "week" else None


def read_weeks(sheet: Sheet, cells: Cells, heading: str, request: Request) -> list[dt.datetime]:
    standard = "%V" in (request.time_format or "") or all(
        forms.ISO_WEEK.fullmatch(forms.text_of(cell)) for _, cell in cells
    )
    name = request.weeks or _system_in(heading) or ("iso" if standard else None)
    if name is None:
        row, cell = cells[0]
        months = all(forms.dates(cell) for _, cell in cells) and re.fullmatch(r"\d+-\d+", str(cell))
        raise sheet.error(
            row,
            f"{shown(cell)!r} is a week, and weeks are numbered in two ways. Give {WHICH_WEEKS}."
            + (' If these are months, give time_format="%Y-%m".' if months else ""),
            weeks="mmwr" if re.search("(?i:epi|semana)|WEEK|^$", heading) else "iso",
        )
    times = []
    for (row, _), (year, number) in zip(cells, _weeks(sheet, cells, request), strict=True):
        try:
            first = Week(year, number, SYSTEMS[name]).startdate()
        except ValueError:
            other = next(each for each in SYSTEMS if each != name)
            raise sheet.error(
                row,
                f"{year} has no {name.upper()} week {number}. If the weeks are {other.upper()} "
                f'weeks, give weeks="{other}"; the year must be the one that the week belongs to.',
                weeks=other,
            ) from None
        times.append(dt.datetime(first.year, first.month, first.day))
    return times


def _weeks(sheet: Sheet, cells: Cells, request: Request) -> list[tuple[int, int]]:
    """Each year and week. A spreadsheet cuts `2020.10` to `2020.1`, which the others must show."""
    plain = [forms.week(cell, request.time_format) or (0, 0) for _, cell in cells]
    cut = [bool(re.fullmatch(r"\d{4}\.\d", shown(cell))) for _, cell in cells]
    tens = [(y, n * 10 if short else n) for (y, n), short in zip(plain, cut, strict=True)]
    if not any(cut) or max(n for _, n in tens) > 53:
        return plain

    def spread(weeks: list[tuple[int, int]]) -> tuple[int, int]:
        counted = [53 * year + number for year, number in weeks]
        return -len(set(counted)), sum(abs(b - a) for a, b in pairwise(counted))

    if any(re.fullmatch(r"\d{4}\.0\d", shown(cell)) for _, cell in cells):
        return tens
    if spread(plain) == spread(tens):
        (row, cell), (_, n) = cells[cut.index(True)], plain[cut.index(True)]
        raise sheet.error(row, f"{shown(cell)!r} may be week {n} or {n}0. Write it as 2020-W01 is.")
    return min(plain, tens, key=spread)
