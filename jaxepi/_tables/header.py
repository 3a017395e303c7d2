"""Finding the header among title rows, and the columns in it that a request names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._tables.decoding import folded
from jaxepi._tables.numbers import is_number
from jaxepi._tables.sheets import Cell, Row, Sheet, shown
from jaxepi._tables.times import dates, is_time, year

_TIME_NAMES = ("year", "date", "time", "day", "week", "month", "period", "timeperiod", "t")
_VALUE_NAMES = ("value", "obsvalue")
_BOUND_NAMES = {
    "lower": ("lower", "low", "lo", "lowerbound", "lowerci", "lb", "lcl", "min"),
    "upper": ("upper", "high", "hi", "upperbound", "upperci", "ub", "ucl", "max"),
}


@dataclass(frozen=True)
class Request:
    """Which cells of a table are wanted. The fields are arguments of `read_series`."""

    time: str | None
    value: str | None
    where: Mapping[str, list[Cell]]
    bound: str | None
    time_format: str | None


@dataclass(frozen=True)
class Header:
    """Where the wanted cells are: in columns `time` and `value`, or in the columns `across`."""

    sheet: Sheet
    row: Row
    filters: dict[int, list[Cell]]
    time: int | None = None
    value: int | None = None
    across: tuple[int, ...] = ()

    def name(self, column: int) -> str:
        return shown(self.row.at(column))


def key(heading: Cell) -> str:
    """A heading as it is compared: whatever its case, spaces, underscores, dots or hyphens."""
    return re.sub(r"[\s_.\-\"#]", "", folded(shown(heading)))


def _columns(row: Row, name: str) -> list[int]:
    exact = [i for i, cell in enumerate(row.cells) if shown(cell) == name]
    wanted = key(name)
    return exact or [i for i, cell in enumerate(row.cells) if wanted and key(cell) == wanted]


def _column(sheet: Sheet, row: Row, name: str) -> int:
    found = _columns(row, name)
    if not found:
        raise unknown("column", name, _names(row), f"{sheet.place}, row {row.number}")
    if len(found) > 1:
        raise sheet.error(
            row.number,
            f"columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. Rename one.",
        )
    return found[0]


def _names(row: Row) -> list[str]:
    return [name for name in map(shown, row.cells) if name]


def _across(row: Row, time_format: str | None) -> tuple[int, ...]:
    """The columns that are headed by a time."""

    def heads(cell: Cell) -> bool:
        if time_format is not None:
            return is_time(cell, time_format)
        return year(cell) is not None or bool(dates(cell))

    return tuple(i for i, cell in enumerate(row.cells) if heads(cell))


def _likeliest(sheet: Sheet) -> Row:
    """The row that looks most like a header: the last of words before the numbers, or of years."""
    rows = sheet.head[:100]
    widest = max(len(_names(row)) for row in rows)
    best = None
    for row in rows:
        names, times = _names(row), _across(row, None)
        if len(names) < min(widest, max(2, widest // 2)):
            continue
        wordy = not times and not any(map(is_number, row.cells))
        if wordy or len(times) > max(1, len(names) // 4):
            if best is None or len(names) > len(_names(best)):
                best = row
        elif best is not None and len(names) > 2:
            break
    return best or rows[0]


def find_header(sheet: Sheet, request: Request) -> Header:
    """The first row that has every column asked for, or an error about the likeliest row."""
    if not sheet.head:
        raise InputError(f"{sheet.place} is empty.")
    named = [name for name in (request.time, request.value, *request.where) if name is not None]
    likeliest = _likeliest(sheet)
    # With one name or none to go by, a line of metadata could pass for the header.
    rows = sheet.head if len(named) > 1 else [likeliest, *(sheet.head if named else ())]
    complete = [row for row in rows[:200] if all(_columns(row, name) for name in named)]
    errors = []
    for row in [*complete[:5], likeliest]:
        try:
            return _header(sheet, row, request)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _header(sheet: Sheet, row: Row, request: Request) -> Header:
    if len(_names(row)) < 2 and not _across(row, request.time_format):
        raise InputError(
            f"{sheet.place} has no header with two columns or more. If the cells are separated by "
            "something other than commas, semicolons, tabs or bars, give it as separator."
        )
    across = _across(row, request.time_format)
    numeric = all(is_number(cell) for cell in row.cells[1:] if shown(cell))
    if numeric and is_time(row.at(0), None) and len(across) < len(_names(row)):
        raise sheet.error(row.number, "the table has no header. Add a row of column names.")
    filters = {_column(sheet, row, name): wanted for name, wanted in request.where.items()}
    free = [i for i, cell in enumerate(row.cells) if shown(cell) and i not in filters]
    timely = [i for i in free if key(row.cells[i]) in _TIME_NAMES]
    wide = len(across) > 1 or (across and not (timely or request.time))
    if wide and not (request.value and _columns(row, request.value)):
        return _wide(sheet, row, request, filters, across)
    if request.time is not None:
        timely = [_column(sheet, row, request.time)]
    if request.value is not None:
        values = [_column(sheet, row, request.value)]
    else:
        values = [i for i in free if i not in timely]
        values = [i for i in values if key(row.cells[i]) in _VALUE_NAMES] or values
    for option, found in (("time", timely), ("value", values)):
        if len(found) != 1:
            raise sheet.error(
                row.number,
                f"say which column holds the {option}s, by giving {option} as one of: "
                f"{listing(_names(row), 30)}.",
            )
    return Header(sheet, row, filters, time=timely[0], value=values[0])


def _wide(
    sheet: Sheet,
    row: Row,
    request: Request,
    filters: dict[int, list[Cell]],
    across: tuple[int, ...],
) -> Header:
    if request.value is not None and across[0] == 1 and 0 not in filters:
        filters = {**filters, 0: [request.value]}  # A long table on its side: value names a row.
    elif request.value is not None or request.time is not None:
        raise sheet.error(
            row.number,
            "the times run across the columns. Leave out time and value, and choose the row "
            "with where.",
        )
    years = {year(row.cells[i]) for i in across}
    for cell in row.cells[across[0] :]:
        found = re.match(r"[12]\d{3}(?!\d)", shown(cell))
        change = re.match(r"\d{4} ?[-–] ?\d{4}", shown(cell))
        if found and not change and float(found[0]) not in years and None not in years:
            raise sheet.error(
                row.number,
                f"the heading {shown(cell)!r} is not a plain year. Write the year alone.",
            )
    return Header(sheet, row, filters, across=across)


def bound_column(header: Header, column: int, bound: str) -> int | None:
    """The column that holds the lower or upper bound of another, such as `2010_lower`."""
    keys = [re.sub(r"[()\[\],]", "", key(cell)) for cell in header.row.cells]
    stem, words = keys[column], _BOUND_NAMES[bound]
    names = [name for word in words for name in (stem + word, word + stem)]
    found = [i for i, name in enumerate(keys) if name in names]
    if not found and not header.across:
        # A bare `lower` belongs to the value that it stands beside.
        bare = (*_BOUND_NAMES["lower"], *_BOUND_NAMES["upper"])
        for step in (1, -1):
            i = column + step
            while not found and 0 <= i < len(keys) and keys[i] in bare:
                found = [i] if keys[i] in words else []
                i += step
    return found[0] if found else None
