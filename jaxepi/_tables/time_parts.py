"""Putting each value's time together from its row, its heading and the year given."""

import re
from collections.abc import Callable, Sequence
from functools import cache

from jaxepi._tables import dates as forms
from jaxepi._tables.advice import warn
from jaxepi._tables.centuries import has_short_year
from jaxepi._tables.layout import Layout
from jaxepi._tables.request import Request
from jaxepi._tables.seasons import CYCLES, carried_years, season_years, turning_weeks, years_on
from jaxepi._tables.sheets import Cell, Row, shown
from jaxepi._tables.wide import Source
from jaxepi._tables.words import unit

TimeReader = Callable[[Row, Source], Cell]


def time_reader(layout: Layout, request: Request, rows: list[Row]) -> TimeReader:
    """A function that gives a value's time as one cell."""
    joined, sources = cache(forms.joined), layout.sources if layout.wide else [Source(0, ())]
    units = layout.units if layout.time else sources[0].units
    if len(units) == 2 and "year" in units and (part := units[units[0] == "year"]) in CYCLES:
        return _with_own_year(layout, request, rows, sources, str(part), units.index("year"))

    def time_of(row: Row, source: Source) -> Cell:
        cells = _parts(layout, row, source)
        return (
            cells[0] if len(cells) == 1 else joined(cells, units if layout.time else source.units)
        )

    if request.year is None or not rows or len(_parts(layout, rows[0], sources[0])) > 1:
        return time_of
    cells = dict.fromkeys(time_of(row, source) for row in rows for source in sources)
    dated = _with_given_year(layout, request, list(cells))
    return lambda row, source: dated.get(cell := time_of(row, source), cell)


def pattern_of(layout: Layout, request: Request) -> str | None:
    """The `time_format` of the entries' times. One that was put together here has none."""
    built = any(layout.units) and (len(layout.units) > 1 or layout.units != ("year",))
    named = request.year and request.time_format in ("%b", "%B")
    return None if built or named else request.time_format


def _parts(layout: Layout, row: Row, source: Source) -> tuple[Cell, ...]:
    return (*map(row.at, layout.time), *source.time)


def _within(cell: Cell, kind: str | None) -> tuple[str, int] | None:
    """The unit and number of a week, a month or a quarter. `kind` is that of a bare number."""
    bare = re.fullmatch(r"(\d\d?)(\.0+)?", shown(cell)) if kind in CYCLES else None
    return forms.part_of_year(cell) or ((str(kind), int(bare[1])) if bare else None)


def _with_own_year(
    layout: Layout, request: Request, rows: list[Row], sources: list[Source], part: str, at: int
) -> TimeReader:
    joined, within = cache(forms.joined), cache(lambda cell: (_within(cell, part) or ("", 0))[1])
    carried: dict[int, Cell] = {}
    if len(layout.time) == 2 and request.duplicates != "count":
        years_at, parts_at = layout.time[at], layout.time[1 - at]
        written = [(row.number, row.at(years_at), within(row.at(parts_at))) for row in rows]
        carried = carried_years(written, CYCLES[part], request.ranges in ("start", "end"))
        carried |= turning_weeks(layout.columns.sheet, written) if part == "week" else {}

    def pair(row: Row, source: Source) -> tuple[Cell, Cell]:
        cells = (*_parts(layout, row, source), "")
        return carried.get(row.number, cells[at]), cells[1 - at]

    pairs = ((row, *pair(row, source)) for row in rows for source in sources)
    times = [(row, name, within(cell)) for row, name, cell in pairs if within(cell)]
    ordered = request.duplicates != "count" or any(forms.year_span(each[1]) for each in times)
    years = season_years(layout.columns.sheet, times, part, request.ranges) if ordered else {}

    def time_of(row: Row, source: Source) -> Cell:
        if len(cells := _parts(layout, row, source)) == 1:
            return cells[0]
        name, cell = pair(row, source)
        year = years.get((name, within(cell)))
        return joined((name if year is None else float(year), cell), ("year", part))

    return time_of


def _with_given_year(layout: Layout, request: Request, cells: Sequence[Cell]) -> dict[Cell, Cell]:
    sheet, kind = layout.columns.sheet, "week" if request.weeks else unit(layout.heading)
    kind = "month" if layout.units == ("month",) else kind
    parts = {cell: part for cell in cells if (part := _within(cell, kind))}
    if not parts:
        if request.time_format is None and not any(map(has_short_year, cells)):
            raise sheet.error(
                layout.columns.row.number,
                "year is for weeks or months that have none, and these times are not such. For "
                "week numbers give weeks too; to choose a year's rows, use where.",
            )
        return {}
    kind = next(iter(parts.values()))[0]
    offsets = years_on([number for _, number in parts.values()], CYCLES[kind])
    if offsets is None:
        warn(f"{sheet.place}: the {kind}s are in no order, so all are put in {request.year}.")
    return {
        cell: forms.joined((float((request.year or 0) + later), cell), ("year", part[0]))
        for (cell, part), later in zip(parts.items(), offsets or [0] * len(parts), strict=True)
    }
