"""Picking one series' cells from under a header, past notes, totals and other series."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from jaxepi._base.errors import InputError, hint
from jaxepi._tables.decoding import folded
from jaxepi._tables.header import Header, Request, bound_column
from jaxepi._tables.numbers import is_number, printed
from jaxepi._tables.sheets import Cell, Row, shown
from jaxepi._tables.times import is_time

_TOTAL = re.compile(
    r"(grand |sub-?)?totals?\b|(sum|all|all years|overall|average|mean|summe|gesamt|insgesamt"
    r"|totale|totaal|всего|итого|合计|合計):?$"
)
_NOTE = re.compile(r"[#*†‡©]|(data )?(sources?|notes?|footnotes?)\b|[^\W\d]+( \S+){2}|[^\W\d]+:")
_ERROR_CELL = re.compile(r"#(n/a|[a-z/0]+[!?]|#{2,})$")
_DRESSING = re.compile(r"</?[a-z][^>]*>|&#?\w+;|\x1b\[[\d;]*m|\[\w\]|[\s*_`†‡]|[.,;:]+$")


class Entry(NamedTuple):
    """One time and its value, both still as they were printed."""

    row: Row
    time: Cell
    value: Cell


def _matcher(wanted: list[Cell]) -> Callable[[Cell], bool]:
    texts = {folded(shown(each)) for each in wanted}
    numbers = {each for each in wanted if isinstance(each, float)}

    @cache
    def matches(cell: Cell) -> bool:
        text = folded(shown(cell))
        numeric = re.fullmatch(r"-?\d+(\.\d+)?", text)
        return text in texts or (numeric is not None and float(text) in numbers)

    return matches


def _resembler(wanted: list[Cell]) -> Callable[[Cell], bool]:
    """A test for a label that is a wanted one but for footnote marks, markup, a stop or spaces."""

    def bare(cell: Cell) -> str:
        return _DRESSING.sub("", folded(shown(cell)))

    texts, matches = set(map(bare, wanted)) - {""}, _matcher(wanted)
    return cache(lambda cell: matches(cell) or bare(cell) in texts)


def _body(header: Header) -> Iterator[Row]:
    return (row for row in header.sheet.rows() if row.number > header.row.number)


def _overflows(header: Header) -> Callable[[Row], bool]:
    """A test for a row that an unquoted separator has pushed out of line with the header."""
    width = len(header.row.cells)
    lengths = Counter(len(row.cells) for row in header.sheet.head if row.number > header.row.number)
    usual = min(lengths, key=lambda length: (-lengths[length], length), default=width)

    def overflows(row: Row) -> bool:
        if len(row.cells) <= width:
            return False
        spill = any(map(shown, row.cells[width:]))
        return spill or (len(row.cells) > usual and bool(shown(row.cells[width - 1])))

    return overflows


def _overflow_error(header: Header, row: Row) -> InputError:
    return header.sheet.error(
        row.number,
        f"there are {len(row.cells)} cells under a header of {len(header.row.cells)}. Put "
        f"quotation marks round any cell that holds the separator {header.sheet.separator!r}, "
        "such as a number with a thousands mark or a decimal comma.",
    )


def _chosen_rows(header: Header) -> list[Row]:
    tests = [(column, _matcher(wanted)) for column, wanted in header.filters.items()]
    overflows = _overflows(header)
    chosen: list[Row] = []
    likes = [(column, _resembler(wanted)) for column, wanted in header.filters.items()]
    following, previous, near = None, None, None
    for row in _body(header):
        if all(matches(row.at(column)) for column, matches in tests):
            chosen.append(row)
        elif near is None and all(resembles(row.at(column)) for column, resembles in likes):
            near = row
        elif overflows(row) and all(any(map(matches, row.cells)) for _, matches in tests):
            if any(map(is_number, row.cells)):
                raise _overflow_error(header, row)
        elif chosen and previous is chosen[-1]:
            following = row
        previous = row
    for column, wanted in header.filters.items():
        held = {row.at(column) for row in chosen}
        if not all(any(map(_matcher([each]), held)) for each in wanted):
            raise _no_match(header)
    if near is not None:
        label = next(shown(near.at(i)) for i, matches in tests if not matches(near.at(i)))
        warnings.warn(
            f"{header.sheet.place}, row {near.number}: {label!r} is nearly the label asked for, "
            "and is left out. If it is the same series, list both labels in where.",
            stacklevel=4,
        )
    if header.time is not None and len(chosen) == 1 and following is not None:
        blank = [column for column in header.filters if not shown(following.at(column))]
        if blank and is_time(following.at(header.time), None):
            raise header.sheet.error(
                following.number,
                f"{header.name(blank[0])!r} is blank, so the row may belong to the series above. "
                "Fill in the label on every row.",
            )
    return chosen


def _no_match(header: Header) -> InputError:
    """Name the first condition that leaves no row, and what the rows left by then do hold."""
    met: dict[int, Callable[[Cell], bool]] = {}
    for column, wanted in header.filters.items():
        rows = (row for row in _body(header) if all(m(row.at(i)) for i, m in met.items()))
        held = dict.fromkeys(row.at(column) for row in rows)
        for each in wanted:
            if not any(map(_matcher([each]), held)):
                among = " among the rows that meet the other conditions" if met else ""
                labels = [label for label in map(shown, held) if label][:5000]
                legacy = " The file is not UTF-8: if its labels look wrong, give its encoding."
                return InputError(
                    f"{header.sheet.place}: where matches no row, as none has {shown(each)!r} in "
                    f"the column {header.name(column)!r}{among}. {hint(shown(each), labels)}"
                    + (legacy if header.sheet.guessed_encoding else "")
                )
        met[column] = _matcher(wanted)
    return InputError(f"{header.sheet.place}: no row meets all the conditions in where.")


def select(header: Header, request: Request) -> list[Entry]:
    """The cells of the series asked for, in the order of the file."""
    rows = _chosen_rows(header)
    if header.time is not None and header.value is not None:
        rows = _data_rows(header, header.time, header.value, rows, request.time_format)
        columns = [header.value]
    else:
        rows = _wide_rows(header, rows)
        columns = list(header.across)
    if not rows:
        raise header.sheet.error(header.row.number, "there are no rows of data under this header.")
    for row in filter(_overflows(header), rows):
        raise _overflow_error(header, row)
    bounds = {i: bound_column(header, i, request.bound) for i in columns if request.bound}
    if bounds and all(column is None for column in bounds.values()):
        inline = (printed(row.at(i)) for row in rows for i in columns)
        if not any(parts and parts.lower for parts in inline):
            raise header.sheet.error(
                header.row.number,
                f"no column holds the {request.bound} bound. Name it like "
                f"'{header.name(columns[0])}_{request.bound}', or read it as a value of its own.",
            )

    def value(row: Row, column: int) -> Cell:
        if request.bound is None:
            return row.at(column)
        if (beside := bounds[column]) is not None:
            return row.at(beside)
        parts = printed(row.at(column))
        return (getattr(parts, request.bound) or "") if parts else ""

    return [
        Entry(row, header.row.at(i) if header.time is None else row.at(header.time), value(row, i))
        for row in rows
        for i in columns
    ]


def _data_rows(
    header: Header, time: int, value: int, rows: list[Row], time_format: str | None
) -> list[Row]:
    """The rows that have a time. Any other must plainly be a note, units or a total."""
    timed = cache(lambda cell: is_time(cell, time_format))
    data = [row for row in rows if timed(row.at(time))]
    last = data[-1].number if data else float("inf")
    for row in rows:
        if timed(row.at(time)):
            continue
        texts = [folded(text) for text in map(shown, row.cells) if text]
        joined = " ".join(texts)
        if is_number(row.at(value)):
            label = folded(shown(row.at(time)))
            total = _TOTAL.match(label) or (not label and any(map(_TOTAL.match, texts)))
            note = texts[0].startswith("#") or (row.number > last and _NOTE.match(texts[0]))
            lost = re.match(r"\d", label) or _ERROR_CELL.match(label)
            harmless = bool(total or (note and not lost))
        else:
            harmless = bool(re.search(r"[^\W\d]", joined)) or not re.search(r"\d", joined)
        if not harmless:
            text = shown(row.at(time))[:60]
            problem = f"{text!r} is not a year, a number or a date" if text else "there is no time"
            raise header.sheet.error(
                row.number,
                f"{problem} in the column {header.name(time)!r}. Correct or remove the row, or "
                'give the pattern of the dates, such as time_format="%d.%m.%Y".',
            )
    return data


def _wide_rows(header: Header, rows: list[Row]) -> list[Row]:
    if not header.filters:
        rows = [row for row in rows if any(is_number(row.at(i)) for i in header.across)]
        rows = [row for row in rows if not re.match(r"(?i)#|sources?:|notes?:", shown(row.at(0)))]
    for row in rows:
        for i in range(header.across[0], len(header.row.cells)):
            if not header.name(i) and is_number(row.at(i)) and i - 1 in header.across:
                raise header.sheet.error(
                    row.number,
                    f"column {i + 1} holds a number but has no heading, so {header.name(i - 1)!r} "
                    "may span several columns. Give each column a heading of its own.",
                )
    return rows
