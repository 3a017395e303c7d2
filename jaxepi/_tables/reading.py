"""The steps from a request to a table of numbers by time and stratum."""

import datetime
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxepi._base.limits import require_memory
from jaxepi._tables import counts
from jaxepi._tables.dates import is_dated, is_time, year
from jaxepi._tables.decoding import folded
from jaxepi._tables.duplicates import check_wrapping, duplicate_error
from jaxepi._tables.entries import Entry, select
from jaxepi._tables.header import find_table
from jaxepi._tables.layout import Layout, lay_out
from jaxepi._tables.request import Request
from jaxepi._tables.sheets import Cell, Row, Sheet, compared, shown
from jaxepi._tables.time_parts import pattern_of
from jaxepi._tables.times import Time, Times, read_times
from jaxepi._tables.totals import grouped
from jaxepi._tables.values import read_values, warn_of_censored
from jaxepi._tables.words import unit, words

COMBINE: dict[str, Callable[[list[float]], float]] = {
    "sum": math.fsum,
    "count": math.fsum,
    "mean": lambda values: math.fsum(values) / len(values),
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
}
_BEGINS = re.compile(r"begin|start|commenc|\b(w ?[cb]|(week|wk|month) of|from|inicio|debut)\b")
_ENDS = re.compile(r"\b(week|wk|month|wochen)?end(e|ed|ing|date)?\b|\b(w ?e|to|until|fin|fim)\b")


@dataclass(frozen=True)
class Found:
    """A series, or a frame with a column for each stratum.

    Attributes:
        kind: "number", "date", "range", or the period that each time is the first day of.
        previous: For differences of running totals, the time that each is counted from.
    """

    layout: Layout
    data: Any
    kind: str
    previous: pd.Index | None = None

    @property
    def begins(self) -> bool | None:
        """Whether the table says that each date begins its period or ends it, if it says."""
        layout, columns = self.layout, self.layout.columns
        cells = [cell for i in layout.time for cell in columns.cells(i)[:1]]
        if not layout.time:
            cells = [*columns.names[: layout.sources[0].column + 1][-2:]]
        said = " ".join(words(" ".join([layout.heading, *map(shown, cells)])))
        begins, ends = (bool(form.search(said)) for form in (_BEGINS, _ENDS))
        return begins if begins != ends and self.kind != "range" else None


def read(request: Request, sheets: list[Sheet] | None = None) -> Found:
    """Read what is asked for, from the file or from its sheets if they are open already."""
    request, sheets = _with_times_renamed(request, sheets or request.sheets())
    layout = find_table(sheets, request, lambda each: lay_out(each, request))
    columns, place = layout.columns, layout.columns.sheet.place
    entries = select(layout, request)
    times, kind = _times(layout, request, entries)
    check_wrapping(layout, request, entries, times)
    period = counts.period_asked(request, kind, place)
    counted = request.duplicates == "count"
    cells = [(each.row.number, each.value) for each in entries]
    values, limited = read_values(columns, cells, request)
    if counted and period:
        first = {time: counts.first_day(time, period, request.weeks) for time in set(times)}  # type: ignore[arg-type]
        times = [first[time] for time in times]

    frame, previous = _combined(layout, request, entries, times, values), None
    if counted:
        frame = counts.with_zeros(frame, period or kind, place)
    if request.cumulative:
        counts.check_restart(frame, request.corrections, place)
        frame, previous = counts.differences(frame, place, bool(period)), frame.index[:-1]
    if period and not counted:
        frame, previous = counts.gathered(frame, period, request, place), None
    frame = counts.corrected(frame, request.corrections, bool(request.cumulative), place)

    data = _labelled(layout, frame)
    label = dict(zip(times, _index(times).tolist(), strict=True)) if limited else {}
    data.attrs["censored"] = {
        (label[times[i]], *entries[i].stratum) if layout.by else label[times[i]]: shown(cells[i][1])
        for i in limited
    }
    if limited and request.censored is None:
        warn_of_censored(columns, [cells[i] for i in limited])
    return Found(layout, data, period or kind, previous)


def _with_times_renamed(request: Request, sheets: list[Sheet]) -> tuple[Request, list[Sheet]]:
    """Both with the years or dates that `rename` gives for cells such as `2020 (prov)`."""
    dated = {old: new for old, new in request.rename.items() if year(new) or is_dated(new)}
    times = {old: new for old, new in dated.items() if not is_time(old)}
    if not times:
        return request, sheets

    def renamed(cells: list[Cell]) -> list[Cell]:
        return [times.get(compared(cell), cell) for cell in cells]

    def rows(sheet: Sheet) -> Iterator[Row]:
        return (Row(row.number, renamed(row.cells)) for row in sheet.rows())

    where = {column: renamed(labels) for column, labels in request.where.items()}
    return replace(request, where=where), [replace(s, rows=partial(rows, s)) for s in sheets]


def _times(layout: Layout, request: Request, entries: Sequence[Entry]) -> Times:
    columns = layout.columns
    rows: dict[Cell, int] = {}
    for each in entries:
        rows.setdefault(each.time, each.row.number if layout.time else columns.row.number)
    alone = len(layout.time) == 1 and not layout.wide
    heading = layout.heading
    if not layout.time:  # Over times that run across, the corner may say that they are weeks.
        first = layout.sources[0]
        near = (*map(shown, first.others), *columns.names[: first.column][-1:])
        heading = next((each for each in near if unit(each) == "week"), "")
    values, kind = read_times(
        columns.sheet,
        [(row, cell) for cell, row in rows.items()],
        [row.at(layout.time[0]) for row in columns.sample] if alone else [],
        heading,
        replace(request, time_format=pattern_of(layout, request)),
    )
    meaning = dict(zip(rows, values, strict=True))
    return [meaning[each.time] for each in entries], kind


def _combined(
    layout: Layout,
    request: Request,
    entries: Sequence[Entry],
    times: Sequence[Time],
    values: Sequence[float],
) -> pd.DataFrame:
    """One value for each time and stratum. Labels that differ only in case are one stratum."""
    strata: dict[tuple[str, ...], int] = {}
    labels: list[tuple[str, ...]] = []
    place = {}
    for stratum in dict.fromkeys(each.stratum for each in entries):
        place[stratum] = strata.setdefault(tuple(map(folded, stratum)), len(labels))
        labels += [stratum] * (len(strata) > len(labels))
    keys = [(time, place[each.stratum]) for time, each in zip(times, entries, strict=True)]
    groups = grouped(layout, entries, keys, values, request.duplicates)
    for group in groups.values():
        if len(group) > 1 and request.duplicates is None:
            raise duplicate_error(layout, [entries[i] for i in group], entries)
    if request.cumulative and request.duplicates == "sum":
        counts.check_parts(groups, layout.columns.sheet.place)
    row = {time: i for i, time in enumerate(sorted(set(times)))}
    what = f"{len(row):,} times by {len(labels):,} strata"
    require_memory(32 * len(row) * len(labels), what, "Give by a column of fewer labels.")
    table = np.full((len(row), len(labels)), 0.0 if "" in request.zero else np.nan)
    combine = COMBINE[request.duplicates or "last"]
    for (time, column), group in groups.items():
        table[row[time], column] = combine([values[i] for i in group])
    heads = pd.MultiIndex.from_tuples(labels, names=list(layout.by)) if layout.by else None
    return pd.DataFrame(table, _index(list(row)), heads)


def _labelled(layout: Layout, frame: pd.DataFrame) -> Any:
    alone = len(layout.time) == 1 and not layout.wide
    frame = frame.rename_axis(index=(alone and layout.heading) or "time")
    if len(layout.by) == 1:
        return frame.set_axis(frame.columns.get_level_values(0), axis=1)
    if layout.by:
        return frame
    named = layout.sources and not layout.wide
    name = layout.columns.names[layout.sources[0].column] if named else None
    return frame.iloc[:, 0].rename(name or None)


def _index(times: Sequence[Time]) -> pd.Index:
    if isinstance(times[0], datetime.datetime):
        return pd.DatetimeIndex(times, dtype="datetime64[us]")
    whole = all(isinstance(t, float) and t.is_integer() and abs(t) < 2**53 for t in times)
    return pd.Index(times, dtype=float).astype("int64" if whole else float)
