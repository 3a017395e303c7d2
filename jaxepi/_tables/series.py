"""`read_series`: one time series from a table, or a message that says what is unclear."""

import datetime
import math
import numbers
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from jaxepi._base.errors import InputError, listing
from jaxepi._tables.decoding import folded
from jaxepi._tables.header import Header, Request, find_header
from jaxepi._tables.numbers import (
    MISSING,
    Reading,
    decimal_mark,
    is_missing,
    is_number,
    read_number,
)
from jaxepi._tables.selection import Entry, select
from jaxepi._tables.sheets import Cell, Sheet, open_sheets, shown
from jaxepi._tables.times import Time, read_times

_COMBINE: dict[str, Callable[[list[float]], float]] = {
    "sum": math.fsum,
    "mean": lambda values: math.fsum(values) / len(values),
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
}


def read_series(
    path: str | os.PathLike[str],
    time: str | None = None,
    value: str | None = None,
    where: Mapping[str, object] | None = None,
    *,
    bound: Literal["lower", "upper"] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    time_format: str | None = None,
    missing: Sequence[str | float] = (),
    percent: Literal["number", "fraction"] | None = None,
    censored: Literal["missing", "half"] | None = None,
    duplicates: Literal["sum", "mean", "first", "last"] | None = None,
) -> pd.Series:
    """Read one time series from a CSV, TSV, xlsx, xls or ods file, as it was published.

    The table may be long or have its times across the columns, with titles above and notes below.
    Names match whatever their case and spacing. The options after `bound` are needed only when
    the file is ambiguous, and the error then names the one that settles it.

    Args:
        path: The file, of at most 256 MiB.
        time: The column of times. Not needed if the times run across, or if one column has a
            name such as "year" or "date".
        value: The column of values. Not needed if the times run across, or if only one is left.
        where: The label, or any of a list of labels, that a row must have in each named column.
        bound: Read this bound in place of the value: from a column such as `2010_lower` or
            `cases_hi`, or from cells such as `23 [20-25]`.
        sheet: The sheet of a workbook, by name or counted from 1.
        encoding: The encoding of a text file, such as "cp1251".
        separator: The character between the cells of a text file.
        decimal: The decimal mark, which settles `1,250`.
        day_first: Whether `01/02/2024` is 1 February.
        time_format: "number", "serial" (a spreadsheet's day count) or a `strptime` pattern.
        missing: Marks of a gap, such as -999, besides the usual `..`, `NA` and empty cells.
        percent: Whether `12%` is the "number" 12, as by default, or the "fraction" 0.12.
        censored: A cell such as `<500` is NaN, with a warning. "missing" drops the warning;
            "half" reads `<500` as 250.
        duplicates: How to combine rows that have the same time. By default they are an error.

    Returns:
        Floats in order of time, NaN at gaps. Years and other numbers give a numeric index, dates
        a `DatetimeIndex`. `attrs["censored"]` maps each censored time to the text of its cell.

    Raises:
        InputError: If the file cannot be read, or can be read in more than one way.

    Example:
        >>> je.read_series("wdi.csv", time="Year", value="Value", where={"Country Code": "ZAF"})
    """
    _check("bound", bound, ("lower", "upper"))
    _check("decimal", decimal, (".", ","))
    _check("day_first", day_first, (True, False))
    _check("percent", percent, ("number", "fraction"))
    _check("censored", censored, ("missing", "half"))
    _check("duplicates", duplicates, tuple(_COMBINE))
    if time_format is not None and "%" not in str(time_format):
        _check("time_format", time_format, ("number", "serial", "%d.%m.%Y"))
    if separator is not None and (len(str(separator)) != 1 or separator in '"\r\n'):
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
    if not isinstance(path, str | os.PathLike) or "://" in str(path) or "\0" in str(path):
        raise InputError(f"read_series takes the path of a file on this computer, not {path!r}.")
    if not isinstance(where, Mapping | None):
        raise InputError('where must map columns to labels, as in {"Country Code": "ZAF"}.')
    labels = {str(column): _cells(wanted) for column, wanted in (where or {}).items()}
    time, value = (None if name is None else str(name) for name in (time, value))
    request = Request(time, value, labels, bound, time_format)
    names = [
        time or "",
        value or "",
        *labels,
        *(shown(x) for each in labels.values() for x in each),
    ]
    file = Path(os.path.expanduser(path))
    header = _one_header(file, open_sheets(file, names, sheet, encoding, separator), request)

    entries = select(header, request)
    sample = [row for row in header.sheet.head if row.number > header.row.number]
    heading = "" if header.time is None else header.name(header.time)
    times = read_times(
        header.sheet,
        [(header.row.number if header.across else each.row.number, each.time) for each in entries],
        [] if header.time is None else [row.at(header.time) for row in sample],
        heading=heading,
        day_first=day_first,
        time_format=time_format,
        decimal=decimal,
    )
    marks = MISSING | {folded(shown(mark)) for mark in _cells(missing)}
    others = (cell for row in sample for cell in row.cells)
    readings = _readings(header.sheet, entries, others, marks, _cells(missing), decimal)
    values = _values(header.sheet, entries, readings, percent, censored)
    combined = _one_each(header, entries, times, values, duplicates)

    index = _index(list(combined)).rename(heading or "time")
    name = None if header.value is None else header.name(header.value)
    series = pd.Series(list(combined.values()), index=index, name=name, dtype=float).sort_index()
    limited = [i for i, reading in enumerate(readings) if reading.limit]
    label = dict(zip(combined, index.tolist(), strict=True))
    series.attrs["censored"] = {label[times[i]]: shown(entries[i].value) for i in limited}
    if limited and censored is None:
        first = entries[limited[0]]
        warnings.warn(
            f"{header.sheet.place}, row {first.row.number}: {shown(first.value)!r} is censored, so "
            f'it is read as missing ({len(limited)} in all). Give censored="missing" to agree, '
            'or censored="half" to take half of an upper limit.',
            stacklevel=2,
        )
    return series


def _check(option: str, given: object, choices: Sequence[object]) -> None:
    if given is not None and given not in choices:
        raise InputError(f"{option} must be one of {listing(choices)}, not {given!r}.")


def _cells(given: object) -> list[Cell]:
    many = isinstance(given, Iterable) and not isinstance(given, str)
    return [
        float(each) if isinstance(each, numbers.Real) and not isinstance(each, bool) else str(each)
        for each in (given if many else [given])  # type: ignore[attr-defined]
    ]


def _one_header(path: Path, sheets: list[Sheet], request: Request) -> Header:
    found, errors = [], []
    for sheet in sheets:
        try:
            found.append(find_header(sheet, request))
        except InputError as error:
            errors.append((sheet.name is not None and not sheet.head, error))
        if found and sheet.name is None:
            break
    if len(found) > 1:
        raise InputError(
            f"{path}: the sheets {listing(each.sheet.name for each in found)} all hold such a "
            "table. Choose one by giving sheet."
        )
    if not found:
        blank = InputError(f"{path} has no visible sheet. Name one by giving sheet.")
        raise min(errors, key=lambda each: each[0], default=(True, blank))[1]
    return found[0]


def _readings(
    sheet: Sheet,
    entries: list[Entry],
    others: Iterable[Cell],
    marks: frozenset[str],
    codes: list[Cell],
    decimal: str | None,
) -> list[Reading]:
    cells = [
        (each.row.number, "" if is_missing(each.value, marks) else each.value) for each in entries
    ]
    decimal = decimal or decimal_mark(sheet, cells, others)
    gap = Reading(math.nan)
    readings = [
        gap if cell == "" else read_number(sheet, row, cell, decimal) for row, cell in cells
    ]
    return [gap if each.value in codes and not each.limit else each for each in readings]


def _values(
    sheet: Sheet,
    entries: list[Entry],
    readings: list[Reading],
    percent: str | None,
    censored: str | None,
) -> list[float]:
    kinds = {
        reading.percent: entry
        for entry, reading in zip(entries[::-1], readings[::-1], strict=True)
        if abs(reading.value) > 0 and not reading.limit
    }
    if len(kinds) == 2 and percent is None:
        raise sheet.error(
            kinds[True].row.number,
            f"{shown(kinds[True].value)!r} has a percent sign, but {shown(kinds[False].value)!r} "
            f'in row {kinds[False].row.number} has none. Give percent="number" if all are '
            'percentages, or percent="fraction" if those without are fractions.',
        )

    def value(reading: Reading) -> float:
        number = reading.value / (100 if reading.percent and percent == "fraction" else 1)
        if reading.limit:
            return number / 2 if censored == "half" and reading.limit[0] in "<≤" else math.nan
        return number

    return [value(reading) for reading in readings]


def _one_each(
    header: Header,
    entries: list[Entry],
    times: list[Time],
    values: list[float],
    duplicates: str | None,
) -> dict[Time, float]:
    groups = defaultdict(list)
    for i, time in enumerate(times):
        groups[time].append(i)
    for group in groups.values():
        if len(group) > 1 and duplicates is None:
            raise _clash(header, [entries[i] for i in group])
    combine = _COMBINE[duplicates or "first"]
    return {time: combine([values[i] for i in group]) for time, group in groups.items()}


def _clash(header: Header, entries: list[Entry]) -> InputError:
    """The error for several values at one time, naming a column that tells them apart."""
    first, second = entries[0].row, entries[1].row
    time = shown(entries[0].time)
    combine = 'give duplicates as "sum", "mean", "first" or "last"'
    if first is second:
        return header.sheet.error(
            header.row.number, f"two columns are headed {time!r}. Remove one, or {combine}."
        )
    place = f"{header.sheet.place}, rows {first.number} and {second.number}"
    columns = [
        i
        for i in range(len(header.row.cells))
        if i not in (header.time, header.value, *header.across)
        and header.name(i)
        and folded(shown(first.at(i))) != folded(shown(second.at(i)))
    ]
    if not columns:
        return InputError(f"{place}: two rows have the time {time!r}. Remove one, or {combine}.")
    column = min(columns, key=lambda i: is_number(first.at(i)))
    labels = list(dict.fromkeys(shown(each.row.at(column)) for each in entries))
    return InputError(
        f"{place}: several series have the time {time!r}. Choose one with where, giving "
        f"{header.name(column)!r} as one of {listing(labels, 6)}; or, to combine them, {combine}."
    )


def _index(times: list[Time]) -> pd.Index:
    if isinstance(times[0], datetime.datetime):
        return pd.DatetimeIndex(times, dtype="datetime64[us]")
    whole = all(isinstance(t, float) and t.is_integer() and abs(t) < 2**53 for t in times)
    return pd.Index(times, dtype=float).astype("int64" if whole else float)
