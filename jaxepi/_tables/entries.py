"""From the chosen rows to a time, a stratum and a value each, past notes, units and totals."""

import math
import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from jaxepi._tables import dates as forms
from jaxepi._tables.advice import renaming, warn, written, years_meant
from jaxepi._tables.bounds import bound_columns
from jaxepi._tables.decoding import folded
from jaxepi._tables.layout import Layout
from jaxepi._tables.numbers import ERROR_CELL, is_missing, is_number, printed, rough
from jaxepi._tables.request import Request
from jaxepi._tables.selection import check_rows, chosen_rows
from jaxepi._tables.sheets import Cell, Row, compared, shown
from jaxepi._tables.time_parts import TimeReader, pattern_of, time_reader
from jaxepi._tables.times import refuse_short_month
from jaxepi._tables.values import gap_marks
from jaxepi._tables.wide import Source, check_headings
from jaxepi._tables.words import is_total, is_unknown

NOTE = re.compile(r"[#*†‡©]|(data )?(sources?|notes?|footnotes?)\b|[^\W\d][^:\d]*:")
_MARKS = ("*", "†", "‡")
_SENTENCE = re.compile(r"[^\W\d]+( \S+){2}")


class Entry(NamedTuple):
    """One time and its value, both still as they were printed."""

    row: Row
    time: Cell
    value: Cell
    stratum: tuple[str, ...]


def select(layout: Layout, request: Request) -> list[Entry]:
    """The cells of the series asked for, in the order of the file."""
    columns = layout.columns
    rows = chosen_rows(layout, request)
    time_of = time_reader(layout, request, rows)
    if layout.wide:
        rows = _wide_rows(layout, request, rows)
    if layout.time:
        rows = _timed_rows(layout, request, rows, time_of)
    check_rows(columns, rows)
    _check_spans(layout, request, rows)
    value_of = _value_reader(layout, request, rows)
    label = cache(lambda cell: request.renamed(shown(cell)))

    headed = {source.column: layout.labels(source) for source in layout.sources}

    def stratum(row: Row, source: Source) -> tuple[str, ...]:
        own = iter(headed.get(source.column, ()))
        return tuple(label(next(own, "") if i is None else row.at(i)) for i in layout.by.values())

    entries = [
        Entry(row, time_of(row, source), value_of(row, source), stratum(row, source))
        for row in rows
        for source in layout.sources or [Source(0, ())]
    ]
    if layout.wide and layout.time:  # A grid has a place for week 53 even in years without one.
        return [e for e in entries if not (str(e.time).endswith("week 53") and is_missing(e.value))]
    return entries


def _timed_rows(
    layout: Layout, request: Request, rows: list[Row], time_of: TimeReader
) -> list[Row]:
    """The rows that have a time. Any other must plainly be a note, units or a total."""
    sheet, pattern, marks = layout.columns.sheet, pattern_of(layout, request), gap_marks(request)
    source = (layout.sources or [Source(0, ())])[0]
    timed = cache(lambda cell: forms.is_time(cell, pattern))
    data = [row for row in rows if timed(time_of(row, source))]
    while data and _is_footnote(layout, data[-1]):
        data.pop()
    last = data[-1].number if data else math.inf
    years = {forms.year(time_of(row, source)) for row in data}
    undated = []
    for row in (row for row in rows if not timed(time_of(row, source))):
        texts = list(map(folded, row.texts()))
        labels = [shown(row.at(i)) for i in layout.time]
        label = folded(" ".join(labels))
        lost = re.match(r"\d", label) or ERROR_CELL.match(label)
        blank = any(is_missing(each, marks) for each in labels)
        said = texts if layout.sources else texts[:1]  # A case may have "All" as an answer.
        total = any(map(is_total, labels)) or (blank and any(map(is_total, said)))
        note = not (lost or is_unknown(label)) and (
            texts[0].startswith("#") or (row.number > last and NOTE.match(texts[0]))
        )
        remark = not lost and row.number > last and _SENTENCE.match(texts[0])
        numbers = [each.column for each in layout.sources if is_number(row.at(each.column))]
        named = set(map(float, re.findall(r"\b[12]\d{3}\b", label)))
        unseen = None not in years and bool(named - years)
        if total or note:
            # With a value, `*2019 (prov)` or a total of a year that has no row may be data.
            marked = note and texts[0][0] != "#" and (texts[0][0] in _MARKS or named)
            if numbers and (marked or unseen):
                _warn_of_row(layout, row, labels[0])
            continue
        if not layout.sources:  # Each row is a case.
            if remark and len(texts) == 1:
                continue
            if blank or (data and not re.search(r"\d", label)):
                undated.append(row)
                continue
        elif not numbers:
            if re.search(r"[^\W\d]", " ".join(texts)) or not re.search(r"\d", " ".join(texts)):
                continue
        elif not (lost or unseen) and _adds_up(row, data, numbers[0]):
            continue
        elif remark:
            _warn_of_row(layout, row, labels[0])
            continue
        raise _untimed(layout, row, labels, bool(data))
    if undated and data:
        labels = list(dict.fromkeys(shown(row.at(layout.time[-1])) for row in undated))
        count = "1 row has" if len(undated) == 1 else f"{len(undated):,} rows have"
        warn(
            f"{sheet.place}, row {undated[0].number}: {count} no date in {layout.heading!r}, and "
            f"so cannot be counted. Give exclude={written(labels)} to agree.",
            exclude=labels,
        )
    return data


def _is_footnote(layout: Layout, row: Row) -> bool:
    """Whether a row such as `*2019,provisional` only explains a mark."""
    valued = any(is_number(row.at(each.column)) for each in layout.sources)
    return bool(layout.sources) and shown(row.at(layout.time[0])).startswith(_MARKS) and not valued


def _warn_of_row(layout: Layout, row: Row, label: str) -> None:
    warn(
        f"{layout.columns.sheet.place}, row {row.number}: {label!r} is not a time, so the row is "
        f"left out. Give exclude={written([label])} to agree.{renaming([label])}",
        exclude=[label],
    )


def _untimed(layout: Layout, row: Row, labels: list[str], among_others: bool) -> Exception:
    text = " ".join(labels).strip()[:60]
    problem = f"{text!r} is not a year, a number or a date" if text else "there is no time"
    if text and dict(zip(layout.units, labels, strict=False)).get("year") == "":
        return layout.columns.sheet.error(
            row.number,
            f"{text!r} has no year, and does not follow on from a row above that has. Fill it in.",
        )
    if not among_others and forms.part_of_year(text):
        return layout.columns.sheet.error(
            row.number,
            f"{text!r} has no year. List the column of years in time too, or give the year of the "
            "first row, as in year=2020.",
        )
    if not among_others:
        refuse_short_month(layout.columns.sheet, row.number, [text], 1)
    odd = [next((each for each in labels if not forms.is_numeric(each)), labels[-1])]
    years = years_meant(odd)
    skip = f", or exclude={written(odd)} to leave such rows out" if among_others else ""
    return layout.columns.sheet.error(
        row.number,
        f"{problem} in the column {layout.heading or layout.columns.name(layout.time[0])!r}. "
        f'Correct the row, or give the pattern of the dates, such as time_format="%d.%m.%Y"{skip}.'
        + renaming(odd),
        **({"rename": years} if years else {"exclude": odd} if among_others else {}),
    )


def _adds_up(total: Row, rows: list[Row], column: int) -> bool:
    """Whether a row without a time holds the sum of those that have one."""
    for mark in ".,":
        terms = [each for row in rows if (each := rough(row.at(column), mark))]
        if len(terms) > 1 and math.isclose(sum(terms), rough(total.at(column), mark)):
            return True
    return False


def _wide_rows(layout: Layout, request: Request, rows: list[Row]) -> list[Row]:
    used = {*layout.filters, *layout.time, *(i for i in layout.by.values() if i is not None)}
    check_headings(layout.columns, request, used)
    if layout.filters and not layout.by:
        return rows
    zeros = frozenset(compared(mark) for mark in request.zero) - {""}

    def filled(cell: Cell) -> bool:
        return is_number(cell) or is_missing(cell, zeros) or bool(layout.by and shown(cell))

    rows = [row for row in rows if any(filled(row.at(each.column)) for each in layout.sources)]
    firsts = ((row, compared(row.at(0))) for row in rows)
    return [
        row
        for row, first in firsts
        if ERROR_CELL.match(first) or not re.match("#|sources?:|notes?:", first)
    ]


def _check_spans(layout: Layout, request: Request, rows: list[Row]) -> None:
    """A heading with unheaded numbers to its right may be over them too."""
    columns = layout.columns
    for source in layout.sources:
        i = source.column + 1
        if i >= len(columns.names) or columns.names[i] or not columns.names[i - 1]:
            continue
        if i in (*layout.time, *layout.filters, *layout.by.values()):
            continue
        row = next((row for row in rows if is_number(row.at(i))), None)
        problem = (
            f"column {i + 1} holds a number but has no heading, so {columns.name(i - 1)!r} may "
            "span several columns."
        )
        if row is not None and layout.wide:
            raise columns.sheet.error(row.number, f"{problem} Give each a heading of its own.")
        if row is not None and all(map(columns.headed, request.value)):
            warn(
                f"{columns.sheet.place}, row {row.number}: {problem} The first is read. Give "
                f"value={i} to agree, or value={i + 1} for the next.",
                value=i,
            )


def _value_reader(
    layout: Layout, request: Request, rows: list[Row]
) -> Callable[[Row, Source], Cell]:
    """A function that gives the cell of a value, or of its bound."""
    bound, wanted = request.bound, [each.column for each in layout.sources]
    if not wanted:
        return lambda row, source: 1.0
    if bound is None:
        return lambda row, source: row.at(source.column)
    bounds = bound_columns(layout.columns, wanted, bound, {*layout.time, *layout.filters})
    if all(column is None for column in bounds.values()):
        inline = (printed(row.at(i)) for row in rows for i in wanted)
        if not any(parts and parts.lower for parts in inline):
            raise layout.columns.error(
                f"no column holds the {bound} bound. Name it like "
                f"'{layout.columns.name(wanted[0])}_{bound}', or read it as a value of its own."
            )

    def value_of(row: Row, source: Source) -> Cell:
        if (beside := bounds[source.column]) is not None:
            return row.at(beside)
        parts = printed(row.at(source.column))
        return (getattr(parts, bound) or "") if parts else ""

    return value_of
