"""Times as they are printed: years, plain numbers, and dates in their many orders."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence

from jaxepi._tables.decoding import folded
from jaxepi._tables.numbers import decimal_mark, printed, to_float
from jaxepi._tables.sheets import Cell, Sheet, shown

Time = float | dt.datetime

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_YEAR = re.compile(r"(?:x|y|yr|year)?[ _]?([12]\d{3})(?:\.0+| \[yr\1\]| ?[*†‡]+| ?\([epr]\))?")
_CLOCK = re.compile(
    r"(?:,? |t)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?(?: ?(?:z|utc|gmt|[+-]\d\d:?\d\d))?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,.]? ")
_SERIAL_ZERO = dt.datetime(1899, 12, 30)
_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = "day first", "month first", "year first"
_ORDERS = (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST)


def year(cell: Cell) -> float | None:
    """The year in a cell such as `2010`, `2010*` or `2010 [YR2010]`."""
    match = _YEAR.fullmatch(folded(shown(cell)))
    return float(match[1]) if match else None


def _month(word: str) -> int:
    found = [i for i, name in enumerate(_MONTHS, 1) if len(word) >= 3 and name.startswith(word)]
    return found[0] if found else 0


def _full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 69 else 1900)


def _fields(text: str) -> dict[str, tuple[int, int, int]]:
    """Year, month and day under each order of reading that the form of the text allows."""

    def only(year: int, month: int, day: int) -> dict[str, tuple[int, int, int]]:
        return dict.fromkeys(_ORDERS, (year, month, day))

    if m := re.fullmatch(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?", text):
        return only(int(m[1]), int(m[2]), int(m[3]))
    if m := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        a, b, last = int(m[1]), int(m[3]), _full_year(m[4])
        found = {_DAY_FIRST: (last, b, a), _MONTH_FIRST: (last, a, b)}
        if len(m[4]) == len(m[1]) == 2:
            found[_YEAR_FIRST] = (_full_year(m[1]), b, int(m[4]))
        return found
    if m := re.fullmatch(r"(\d\d?)(?:st|nd|rd|th|\.)?[- /]?([a-z]+)[.,]?[- /]?(\d{4}|\d\d)", text):
        return only(_full_year(m[3]), _month(m[2]), int(m[1]))
    if m := re.fullmatch(r"([a-z]+)\.?[- ](\d\d?)(?:st|nd|rd|th)?,?[- ](\d{4})", text):
        return only(int(m[3]), _month(m[1]), int(m[2]))
    if m := re.fullmatch(r"(\d{4})[-/m](\d\d?)", text):
        return only(int(m[1]), int(m[2]), 1)
    if m := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return only(int(m[2]), int(m[1]), 1)
    if m := re.fullmatch(r"([a-z]+)\.?[- ](\d{4})", text):
        return only(int(m[2]), _month(m[1]), 1)
    if m := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        return only(int(m[1]), 3 * int(m[2]) - 2, 1)
    if m := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", text):
        return only(*dt.date.fromisocalendar(int(m[1]), int(m[2]), 1).timetuple()[:3])
    return {}


def dates(cell: Cell) -> dict[str, dt.datetime]:
    """The date that a cell means under each order of reading in which it is one."""
    if isinstance(cell, dt.date):
        return dict.fromkeys(_ORDERS, dt.datetime(*cell.timetuple()[:6]))
    text = _WEEKDAY.sub("", folded(shown(cell))).rstrip("*†‡ ")
    clock = dt.timedelta()
    if m := _CLOCK.search(text):
        hours = int(m[1]) % 12 + 12 * (m[4] == "pm") if m[4] else int(m[1])
        clock = dt.timedelta(hours=hours, minutes=int(m[2]), seconds=float(m[3] or 0))
        text = text[: m.start()]
    found = {}
    try:
        candidates = _fields(text)
    except ValueError:
        return {}
    for order, fields in candidates.items():
        try:
            found[order] = dt.datetime(*fields) + clock
        except (ValueError, OverflowError):
            continue
    return found


def _digits(cell: Cell) -> str | None:
    parts = printed(cell)
    return parts.digits if parts and not (parts.limit or parts.percent or parts.lower) else None


def _is_numeric(cell: Cell) -> bool:
    if isinstance(cell, float) or year(cell) is not None:
        return True
    digits = _digits(cell)
    return digits is not None and any(to_float(digits, mark) is not None for mark in ".,")


def _by_pattern(cell: Cell, pattern: str) -> dt.datetime | None:
    if isinstance(cell, dt.date):
        return dates(cell)[_DAY_FIRST]
    try:
        return dt.datetime.strptime(shown(cell), pattern).replace(tzinfo=None)
    except (ValueError, re.error):
        return None


def is_time(cell: Cell, time_format: str | None) -> bool:
    if time_format in ("number", "serial"):
        return _is_numeric(cell)
    if time_format is not None:
        return _by_pattern(cell, time_format) is not None
    return _is_numeric(cell) or bool(dates(cell))


def read_times(
    sheet: Sheet,
    cells: Sequence[tuple[int, Cell]],
    others: Iterable[Cell],
    *,
    heading: str,
    day_first: bool | None,
    time_format: str | None,
    decimal: str | None,
) -> list[Time]:
    """Read cells that pass `is_time`, all by one rule. `others` may show the order of dates."""
    if time_format not in (None, "number", "serial"):
        return [time for _, cell in cells if (time := _by_pattern(cell, str(time_format)))]
    numeric = [_is_numeric(cell) for _, cell in cells]
    if not any(numeric):
        return list(_read_dates(sheet, cells, others, day_first))
    if not all(numeric):
        (row, cell), (first_row, first) = cells[numeric.index(not numeric[0])], cells[0]
        raise sheet.error(
            row,
            f"the times mix dates and numbers: {shown(cell)!r} here, and {shown(first)!r} in row "
            f"{first_row}. Write them all the same way.",
        )
    numbers = _read_numbers(sheet, cells, decimal or decimal_mark(sheet, cells, others))
    if time_format == "serial":
        for (row, cell), days in zip(cells, numbers, strict=True):
            if not 60 < days < 2e6:
                raise sheet.error(row, f"{shown(cell)!r} is not a spreadsheet's serial date.")
        return [_SERIAL_ZERO + dt.timedelta(days) for days in numbers]
    if time_format is None:
        compact = [_by_pattern(each, "%Y%m%d") for each in numbers if 15e6 < each < 22e6]
        if len(compact) == len(numbers) and all(compact):
            return [time for time in compact if time]
        _refuse_coded_dates(sheet, cells[0], numbers, heading)
    return list(numbers)


def _read_numbers(sheet: Sheet, cells: Sequence[tuple[int, Cell]], mark: str) -> list[float]:
    numbers = []
    for row, cell in cells:
        number = cell if isinstance(cell, float) else to_float(_digits(cell) or "", mark)
        number = year(cell) if number is None else number
        if number is None:
            raise sheet.error(row, f'{shown(cell)!r} is not a time with decimal="{mark}".')
        numbers.append(number)
    return numbers


def _refuse_coded_dates(
    sheet: Sheet, first: tuple[int, Cell], numbers: list[float], heading: str
) -> None:
    """Numbers that are probably dates in disguise are not taken as model times unasked."""
    if all(20_000 < each < 70_000 for each in numbers) or (
        "date" in folded(heading) and all(3000 < each < 1e5 for each in numbers)
    ):
        guess = 'a spreadsheet\'s serial date. Give time_format="serial" if so'
    elif all(190_000 < each < 210_000 and 1 <= each % 100 <= 53 for each in numbers):
        guess = 'a year with a month or week. Give time_format="%Y%m" for months'
    elif all(1e6 < each < 32e6 and each % 1 == 0 for each in numbers) and "date" in folded(heading):
        guess = 'a date without marks. Give a pattern such as time_format="%d%m%Y"'
    else:
        return
    raise sheet.error(
        first[0],
        f'the time {shown(first[1])!r} looks like {guess}, or time_format="number" for a number.',
    )


def _read_dates(
    sheet: Sheet, cells: Sequence[tuple[int, Cell]], others: Iterable[Cell], day_first: bool | None
) -> list[dt.datetime]:
    spans = [re.fullmatch(r"(\d{4})[-/](\d\d)", shown(cell)) for _, cell in cells]
    if all(m and (int(m[1]) + 1) % 100 == int(m[2]) for m in spans):
        raise sheet.error(
            cells[0][0],
            f"{shown(cells[0][1])!r} may be a month or a span of two years. Give "
            'time_format="%Y-%m" for months; write a span as one number.',
        )
    orders = list(_ORDERS) if day_first is None else [_DAY_FIRST if day_first else _MONTH_FIRST]
    readings = [dates(cell) for _, cell in cells]
    for (row, cell), reading in zip(cells, readings, strict=True):
        if not any(order in reading for order in orders):
            why = "as day_first says" if day_first is not None else "as the rows above have it"
            raise sheet.error(
                row,
                f"{shown(cell)!r} is not a date with the {' or '.join(orders)}, {why}. "
                "Write all dates in one order, best as year-month-day.",
            )
        orders = [order for order in orders if order in reading]
    if len(orders) > 1:
        for reading in map(dates, others):
            orders = [order for order in orders if order in reading] or orders
    for (row, cell), reading in zip(cells, readings, strict=True):
        meanings = sorted({reading[order] for order in orders})
        if len(meanings) > 1:
            raise sheet.error(
                row,
                f"the date {shown(cell)!r} is ambiguous: it may be "
                f"{' or '.join(f'{each.day} {each:%B %Y}' for each in meanings)}. Give day_first "
                "as true (day first) or false (month first), or a pattern as time_format.",
            )
    return [reading[orders[0]] for reading in readings]
