"""From the cells of a grid or a long table to a vector or matrix with labels."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi._base.errors import InputError, listing
from jaxepi._base.limits import require_memory
from jaxepi._tables.advice import TableError, warn, written
from jaxepi._tables.decoding import folded
from jaxepi._tables.entries import NOTE, Entry
from jaxepi._tables.grids import find_grid, is_comment
from jaxepi._tables.layout import Layout
from jaxepi._tables.numbers import is_missing, is_number, printed
from jaxepi._tables.reading import COMBINE
from jaxepi._tables.request import Request
from jaxepi._tables.selection import check_rows, chosen_rows
from jaxepi._tables.sheets import Row, Sheet, compared, shown
from jaxepi._tables.totals import grouped
from jaxepi._tables.values import read_values, zero_marks
from jaxepi._tables.words import is_total

_AUTOMATIC = re.compile(r"|column \d+|[xv]\d+|\.\.\.\d+")  # What R calls a column with no heading.


def read_grid(request: Request, sheets: list[Sheet] | None = None) -> Any:
    """The array that a request asks for."""
    layout = find_grid(request, sheets)
    rows = _data_rows(layout, request)
    sides = _sides(layout, rows)
    names: list[str | None] = [None if _AUTOMATIC.fullmatch(folded(n)) else n for n in sides]
    across = len(layout.sources) > 1 or request.several
    numbered = not sides and (len(rows) > 1 or not across)
    tops = [each.label or "" for each in layout.sources]
    bare = all(_AUTOMATIC.fullmatch(folded(each)) for each in tops)
    entries = []
    for n, row in enumerate(rows):
        side = [request.renamed(shown(row.at(i))) for i in sides.values()] + [f"\0{n}"] * numbered
        for m, source in enumerate(layout.sources):
            own = layout.labels(source) if layout.levels > 1 else [tops[m]]
            top = ([f"\0{m}"] if bare else list(map(request.renamed, own))) * across
            entries.append(Entry(row, "", row.at(source.column), (*side, *top)))
    names += [None] * numbered + ([a for a, i in layout.by.items() if i is None] or [None]) * across
    entries = _without_margins(layout, request, entries)
    table, labels = _filled(layout, request, entries)
    _check_ends(layout, table, labels)
    return _labelled(table, labels, names)


def _data_rows(layout: Layout, request: Request) -> list[Row]:
    def holds_data(row: Row) -> bool:
        texts = list(map(folded, row.texts()))
        numbers = sum(is_number(row.at(each.column)) for each in layout.sources)
        if is_comment(row) or (NOTE.match(texts[0]) and not numbers):
            return False
        # A label alone is a gap if it looks like the others, and a note if it is a sentence.
        return bool(numbers) or (len(texts[0].split()) < 4 and bool(shown(row.at(0))))

    rows = list(filter(holds_data, chosen_rows(layout, request)))
    check_rows(layout.columns, rows)
    return rows


def _sides(layout: Layout, rows: list[Row]) -> dict[str, int]:
    """The columns of labels, less any that is constant or repeats another, as a code does."""
    sides = {str(axis): i for axis, i in layout.by.items() if i is not None}
    if len(rows) == 1 and len(layout.sources) > 1:
        return {}

    def distinct(columns: Sequence[int]) -> int:
        return len({tuple(map(row.at, columns)) for row in rows})

    # Row numbers and codes give way to names.
    for axis in sorted(
        sides, key=lambda a: (layout.columns.holds(sides[a]) == "labels", -sides[a])
    ):
        others = [i for name, i in sides.items() if name != axis]
        if others and distinct(others) == distinct(list(sides.values())):
            del sides[axis]
    return sides


def _without_margins(layout: Layout, request: Request, entries: list[Entry]) -> list[Entry]:
    """Leave out rows and columns of totals, unless they were asked for by name."""
    asked = {compared(x) for each in (*request.where.values(), request.value) for x in each}
    totals = []
    for labels in map(dict.fromkeys, zip(*(each.stratum for each in entries), strict=True)):
        found = [each for each in labels if is_total(each) and folded(each) not in asked]
        totals += found if len(found) < len(labels) else []
    if totals := list(dict.fromkeys(totals)):
        warn(
            f"{layout.columns.sheet.place}: {totals[0]!r} looks like a total, and is left out. "
            f"Give exclude={written(totals)} to agree.",
            exclude=totals,
        )
    return [each for each in entries if set(totals).isdisjoint(each.stratum)]


def _check_gaps(layout: Layout, request: Request, entries: list[Entry]) -> None:
    zeros = zero_marks(request)
    for entry in (each for each in entries if not is_missing(each.value, zeros)):
        text, parts = shown(entry.value), printed(entry.value)
        halved = bool(parts and parts.limit and parts.limit[0] in "<≤")
        if is_number(entry.value) and not (parts and parts.limit):
            continue
        if halved and request.censored == "half":
            continue
        options: dict[str, Any] = {} if re.search(r"\d", text) else {"zero": [text]}
        if halved:
            options = {"censored": "half"}
        elif entry is entries[0] and not any(layout.columns.names) and not text:
            options = {"header": entry.row.number} | options
        meaning = {"header": "if the row is one of labels", "zero": "if it means 0"}
        ways = [f"{k}={written(v)} {meaning.get(k, 'for half of it')}" for k, v in options.items()]
        raise layout.columns.sheet.error(
            entry.row.number,
            f"{repr(text[:60]) if text else 'an empty cell'} is not a number, and an array can "
            f"have no gap. {', or give '.join(['Correct the cell', *ways])}. If its column is no "
            "part of the array, list those that are in value.",
            **dict(list(options.items())[:1]),
        )


def _filled(
    layout: Layout, request: Request, entries: list[Entry]
) -> tuple[np.ndarray, list[list[str]]]:
    sheet = layout.columns.sheet
    _check_gaps(layout, request, entries)
    values, _ = read_values(layout.columns, [(e.row.number, e.value) for e in entries], request)
    groups = grouped(layout, entries, (e.stratum for e in entries), values, request.duplicates)
    if request.duplicates is None:
        for first, second, *_ in (group for group in groups.values() if len(group) > 1):
            raise InputError(
                f"{sheet.place}, rows {entries[first].row.number} and {entries[second].row.number}:"
                f" two entries have the labels {_shown(entries[first].stratum)}. Choose rows with "
                'where, name more columns in by, or give duplicates as "sum", "mean", "first" or '
                f'"last". The columns are {layout.columns.choices()}.'
            )
    places = [
        {x: i for i, x in enumerate(dict.fromkeys(each))} for each in zip(*groups, strict=True)
    ]
    shape = tuple(map(len, places))
    require_memory(8 * math.prod(shape), f"An array of shape {shape}", "Give by fewer columns.")
    table, combine = np.full(shape, np.nan), COMBINE[request.duplicates or "first"]
    for stratum, group in groups.items():
        at = tuple(place[label] for place, label in zip(places, stratum, strict=True))
        table[at] = combine([values[i] for i in group])
    labels = [list(place) for place in places]
    if np.isnan(table).any() and "" not in request.zero:
        at = np.argwhere(np.isnan(table))[0]
        raise TableError(
            f"{sheet.place}: no row has the labels "
            f"{_shown([each[i] for each, i in zip(labels, at, strict=True)])}. Choose rows with "
            'where, or give zero=[""] if what is absent is 0.',
            zero=[""],
        )
    return np.nan_to_num(table), labels


def _check_ends(layout: Layout, table: np.ndarray, labels: list[list[str]]) -> None:
    """Point out a first or last entry that is the sum of the rest, whatever its label."""
    for axis, own in enumerate(labels):
        for end in (0, -1) if len(own) > 3 and not own[0].startswith("\0") else ():
            part = table.take(end, axis)
            if np.any(part) and np.allclose(2 * part, table.sum(axis), rtol=1e-4, atol=0):
                warn(
                    f"{layout.columns.sheet.place}: {own[end]!r} equals the sum of the others. If "
                    f"it is their total, give exclude={written([own[end]])}."
                )


def _shown(labels: Sequence[str]) -> str:
    return listing(each for each in labels if not each.startswith("\0"))


def label_key(label: object) -> str:
    """A label as it is compared, so that `0 to 4`, `0–4` and R's `X0.4` are all `0-4`."""
    text = re.sub(
        r"^x(\d+)\.(\d*)$", lambda m: f"{m[1]}-{m[2]}" if m[2] else f"{m[1]}+", folded(str(label))
    )
    text = re.sub(r"^(\d+)\.0$", r"\1", text)
    return re.sub(r"(?<=\d) ?(to|[-–—]) ?(?=\d)", "-", text).replace(" +", "+")


def _labelled(table: np.ndarray, labels: list[list[str]], names: list[str | None]) -> Any:
    known = [None if each[0].startswith("\0") else each for each in labels]
    if names[0] is None and known[0] == [str(i + 1) for i in range(len(table))] and None in known:
        known[0] = None  # R's row numbers.
    if table.ndim == 2 and table.shape[0] == table.shape[1]:
        side, top = (known[0] or known[1]), (known[1] or known[0])
        known = [side, top]
        if side and top and sorted(map(label_key, side)) == sorted(map(label_key, top)):
            place = {label_key(label): i for i, label in enumerate(top)}
            table, known = table[:, [place[label_key(label)] for label in side]], [side, side]
    indexes = [
        pd.RangeIndex(size) if each is None else pd.Index(each, name=name)
        for each, name, size in zip(known, names, table.shape, strict=True)
    ]
    if table.ndim < 3:
        return (pd.Series if table.ndim == 1 else pd.DataFrame)(table, *indexes)
    import xarray as xr

    dims = [name or f"dim_{i}" for i, name in enumerate(names)]
    return xr.DataArray(table, {d: x for d, x in zip(dims, known, strict=True) if x}, dims)
