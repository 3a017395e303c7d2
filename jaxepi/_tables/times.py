"""Reading a table's times, all by one rule: as numbers, dates, weeks or ranges."""

import datetime as dt
import re
from collections.abc import Sequence

from jaxepi._tables import dates as forms
from jaxepi._tables.advice import warn
from jaxepi._tables.centuries import has_short_year, in_century
from jaxepi._tables.decoding import folded
from jaxepi._tables.numbers import decimal_mark, to_float
from jaxepi._tables.request import Request
from jaxepi._tables.seasons import years_on
from jaxepi._tables.sheets import Cell, Sheet, shown
from jaxepi._tables.weeks import WHICH_WEEKS, Cells, are_weeks, read_weeks

Time = float | dt.datetime
# Times, and what they were: "number", "date", "range", or the period that each begins.
Times = tuple[Sequence[Time], str]

_SERIAL_ZERO = dt.datetime(1899, 12, 30)


def read_times(
    sheet: Sheet, cells: Cells, others: Sequence[Cell], heading: str, request: Request
) -> Times:
    """Read distinct cells that pass `is_time`. `others` may show how they are written."""
    pattern = request.time_format
    if are_weeks(cells, others, heading, request):
        return read_weeks(sheet, cells, heading, request), "week"
    if pattern not in (None, "number", "serial"):
        return _read_by_pattern(sheet, cells, str(pattern), request.year)
    if all(forms.year_span(cell) for _, cell in cells):
        return _read_spans(sheet, cells, request.ranges)
    numeric = [forms.is_numeric(cell) for _, cell in cells]
    if not any(numeric):
        return _read_dates(sheet, cells, others, request)
    if not all(numeric):
        (row, cell), (first_row, first) = cells[numeric.index(not numeric[0])], cells[0]
        raise sheet.error(
            row,
            f"the times mix dates and numbers: {shown(cell)!r} here, and {shown(first)!r} in row "
            f"{first_row}. Write them all the same way, or leave some out with rows or exclude.",
        )
    numbers = _read_numbers(sheet, cells, request.decimal or decimal_mark(sheet, cells, others))
    if pattern == "serial":
        for (row, cell), days in zip(cells, numbers, strict=True):
            if not 60 < days < 2e6:
                raise sheet.error(row, f"{shown(cell)!r} is not a spreadsheet's serial date.")
        return [_SERIAL_ZERO + dt.timedelta(days) for days in numbers], "date"
    if pattern is None:
        compact = [forms.by_pattern(each, "%Y%m%d") for each in numbers if 15e6 < each < 22e6]
        if len(compact) == len(numbers) and all(compact):
            return [time for time in compact if time], "date"
        _refuse_coded_dates(sheet, cells[0], numbers, heading)
    return numbers, "number"


def refuse_short_month(sheet: Sheet, row: int, texts: Sequence[str], least: int) -> None:
    """Ask what the number is, if `least` of the texts are like `Jan-20` or `20-Jan`."""
    for form in ("%b-%y", "%b %y", "%b/%y", "%y-%b", "%y %b", "%y/%b"):
        daily = form.replace("%y", "%d")
        found = [each for each in texts if any(forms.by_pattern(each, f) for f in (form, daily))]
        if len(found) >= least:
            raise sheet.error(
                row,
                f'{found[0]!r} is ambiguous. Give time_format="{form}" for a month and a year; or '
                f'time_format="{daily}" for a day, with its year, as in year=2020.',
                time_format=form,
            )


def _read_by_pattern(sheet: Sheet, cells: Cells, pattern: str, year: int | None) -> Times:
    times = [time for _, cell in cells if (time := forms.by_pattern(cell, pattern))]
    if not re.search("%[YyGcx]", pattern):
        if year is None and re.search("%[bBmj]", pattern):
            warn(
                f"{sheet.place}: the dates have no year, so they begin in 1900. Give the year of "
                "the first, as in year=2020."
            )
        offsets = years_on([time.month for time in times], 12)
        if offsets is None and year is not None:
            warn(f"{sheet.place}: the dates are in no order, so all are put in {year}.")
        for i, (row, cell) in enumerate(cells):
            own = (year or 1900) + (offsets[i] if offsets else 0)
            found = forms.by_pattern(f"{shown(cell)} {own}", f"{pattern} %Y")
            if found is None and isinstance(cell, str):
                raise sheet.error(row, f"{shown(cell)!r} is not a date in {own}. Check year.")
            times[i] = found or times[i]
    if "%y" in pattern and all(isinstance(cell, str) for _, cell in cells):
        times = in_century(sheet, cells, times, year)
    if re.search("%[djaAuwcxH]", pattern):
        return times, "date"
    return times, "month" if re.search("%[bBm]", pattern) else "year"


def _read_spans(sheet: Sheet, cells: Cells, ranges: str | None) -> Times:
    row, cell = cells[0]
    if ranges is None:
        months = all(forms.dates(cell) for _, cell in cells)
        raise sheet.error(
            row,
            f"{shown(cell)!r} {'may be a month or a span of two' if months else 'is a span of'} "
            'years. Give ranges="start", "middle" or "end" for the year that stands for a span'
            + (f', or time_format="%Y{shown(cell)[4]}%m" for months.' if months else "."),
            ranges="end",
        )
    spans = [span for _, cell in cells if (span := forms.year_span(cell))]
    share = {"start": 0.0, "middle": 0.5, "end": 1.0}[ranges]
    return [first + share * (last - first) for first, last in spans], "number"


def _read_numbers(sheet: Sheet, cells: Cells, mark: str) -> list[float]:
    numbers = []
    for row, cell in cells:
        number = cell if isinstance(cell, float) else to_float(forms.digits(cell) or "", mark)
        number = forms.year(cell) if number is None else number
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
        options = {"time_format": "serial"}
    elif all(190_000 < each < 210_000 and 1 <= each % 100 <= 53 for each in numbers):
        guess = f'a year with a month or week. Give time_format="%Y%m" for months, {WHICH_WEEKS}'
        months = all(each % 100 <= 12 for each in numbers)
        options = {"time_format": "%Y%m"} if months else {"weeks": "mmwr"}
    elif all(1e6 < each < 32e6 and each % 1 == 0 for each in numbers) and "date" in folded(heading):
        guess = 'a date without marks. Give a pattern such as time_format="%d%m%Y"'
        options = {"time_format": "%d%m%Y"}
    else:
        return
    raise sheet.error(
        first[0],
        f'the time {shown(first[1])!r} looks like {guess}, or time_format="number" for a number.',
        **options,
    )


def _read_dates(sheet: Sheet, cells: Cells, others: Sequence[Cell], request: Request) -> Times:
    day_first, share = request.day_first, {"start": 0, "middle": 0.5}.get(request.ranges or "", 1)

    def meanings_of(cell: Cell) -> dict[str, dt.datetime]:
        ends = {} if forms.dates(cell) else forms.date_range(cell)
        return forms.dates(cell) or {order: a + share * (b - a) for order, (a, b) in ends.items()}

    chosen = forms.DAY_FIRST if day_first else forms.MONTH_FIRST
    orders = list(forms.ORDERS) if day_first is None else [chosen]
    readings = [meanings_of(cell) for _, cell in cells]
    for (row, cell), reading in zip(cells, readings, strict=True):
        if not reading:
            raise sheet.error(
                row,
                f"{shown(cell)!r} is not a date, as other times are. Write them all the same way, "
                "or leave some out with rows or exclude.",
            )
        if not any(order in reading for order in orders):
            why = "as day_first says" if day_first is not None else "as the rows above have it"
            raise sheet.error(
                row,
                f"{shown(cell)!r} is not a date with the {' or '.join(orders)}, {why}. "
                "Write all dates in one order, best as year-month-day.",
            )
        orders = [order for order in orders if order in reading]
    if len(orders) > 1:
        for reading in map(meanings_of, others):
            orders = [order for order in orders if order in reading] or orders

    def span(order: str) -> dt.timedelta:
        return max(each[order] for each in readings) - min(each[order] for each in readings)

    for (row, cell), reading in zip(cells, readings, strict=True):
        meanings = sorted({reading[order] for order in orders})
        if len(meanings) > 1:
            raise sheet.error(
                row,
                f"the date {shown(cell)!r} is ambiguous: it may be "
                f"{' or '.join(f'{each.day} {each:%B %Y}' for each in meanings)}. Give day_first "
                "as true (day first) or false (month first), or a pattern as time_format.",
                day_first=min(orders[:2], key=span) == forms.DAY_FIRST,
            )
    times = [reading[orders[0]] for reading in readings]
    _check_swapped(sheet, cells, times)
    if short := [i for i, (_, cell) in enumerate(cells) if has_short_year(cell)]:
        moved = in_century(
            sheet, [cells[i] for i in short], [times[i] for i in short], request.year
        )
        for i, time in zip(short, moved, strict=True):
            times[i] = time
    return times, _kind(sheet, cells)


def _check_swapped(sheet: Sheet, cells: Cells, times: Sequence[dt.datetime]) -> None:
    """A spreadsheet that expects the other order converts only the days up to the 12th."""
    stored = [isinstance(cell, dt.date) for _, cell in cells]
    if len(set(stored)) < 2 or any(
        own != (t.day <= 12) for own, t in zip(stored, times, strict=True)
    ):
        return
    swapped = [t.replace(month=t.day, day=t.month) if t.day <= 12 else t for t in times]
    if max(swapped) - min(swapped) < max(times) - min(times):
        warn(
            f"{sheet.place}, row {cells[stored.index(True)][0]}: only the dates up to the 12th are "
            "date cells, so the spreadsheet may have swapped their days and months. Read the text "
            "file that it was made from, or correct them."
        )


def _kind(sheet: Sheet, cells: Cells) -> str:
    kinds: dict[str, tuple[int, Cell]] = {}
    for row, cell in cells:
        period = forms.long_period(forms.text_of(cell))
        kinds.setdefault(
            period[0] if period else "date" if forms.dates(cell) else "range", (row, cell)
        )
    if "quarter" in kinds and "month" in kinds:
        (row, cell), (other_row, other) = kinds["quarter"], kinds["month"]
        raise sheet.error(
            row,
            f"the times mix quarters and months: {shown(cell)!r} here, and {shown(other)!r} in row "
            f"{other_row}. Leave some out with rows or exclude.",
        )
    return next(iter(kinds)) if len(kinds) == 1 else "date"
