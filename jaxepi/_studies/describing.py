"""`jaxepi data`: what was found in a table, and the section of a study that reads it."""

from pathlib import Path
from typing import Any

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._studies.outcome import Outcome, Table
from jaxepi._studies.sources import ReaderOptions
from jaxepi._studies.suggested_sections import array_block, observed_block, refined
from jaxepi._tables.columns import bound_of
from jaxepi._tables.counts import shown_time
from jaxepi._tables.numbers import is_missing
from jaxepi._tables.reading import Found
from jaxepi._tables.request import checked_request
from jaxepi._tables.sheets import shown
from jaxepi._tables.survey import Survey, survey, value_columns
from jaxepi._tables.wide import times_across

_MOST_LABELS = 10_000
_KINDS = {"number": "numbers", "date": "dates", "range": "ranges of dates"}


def describe_table(
    path: Path, options: dict[str, Any], name: str | None
) -> tuple[Outcome, InputError | None]:
    """What a table holds, and the error if no way was found to read it."""
    known = ["value", *ReaderOptions.model_fields]
    for key in options.keys() - set(known):
        raise unknown("option", key, known, "--option")
    result = survey(path, options)
    if isinstance(result.found, Found):
        result = refined(path, result)
    found, sheet = result.found, result.columns.sheet
    columns = result.columns = found.layout.columns if isinstance(found, Found) else result.columns
    header = [row.number for row in columns.rows if any(map(shown, row.cells))]
    facts: dict[str, Any] = {
        "file": str(path),
        "sheets": [each.name for each in result.sheets if each.name is not None],
        "sheet": sheet.name,
        "separator": sheet.separator,
        "header": header,
        "options": result.options,
    }
    lines = [f"File: {path}"]
    if sheet.name is None:
        lines += [f"Separator: {sheet.separator!r}"]
    else:
        lines += [f"Sheets: {listing(facts['sheets'], 40)}", f"Sheet shown: {sheet.name!r}"]
    tables = []
    if isinstance(found, Found) or found is None:
        lines += [f"Header: row {' and '.join(map(str, header))}" if header else "Header: none"]
        tables = _columns(result, path)
    if isinstance(found, Found):
        data, kind = found.data, _KINDS.get(found.kind, f"{found.kind}s")
        ends = [shown_time(data.index[i]) for i in (0, -1)]
        facts |= {"time": {"kind": kind, "count": len(data), "first": ends[0], "last": ends[1]}}
        facts |= {"block": observed_block(path, result, name)}
        place = [f"in {columns.name(i)!r}" for i in found.layout.time]
        place += ["across the columns"] * found.layout.wide
        lines += [f"Times: {kind} {' and '.join(place)}; {len(data):,} from {ends[0]} to {ends[1]}"]
        tables.append(_preview(data))
    elif found is not None:
        facts |= {"shape": found.shape, "block": array_block(path, result, name)}
        lines += [f"Times: none. It holds an array of shape {found.shape}."]
        for index in found.axes if found.ndim < 3 else found.indexes.values():
            lines += [f"Labels: {'none' if index.dtype.kind == 'i' else listing(index, 20)}"]
    tables.insert(0, Table("summary", "", [], [], [*lines, *result.notes]))
    return Outcome(tables, facts=facts, prose=facts.get("block", "")), result.failure


def _columns(result: Survey, path: Path) -> list[Table]:
    """Each column with what it holds, and the series that can be chosen."""
    columns = result.columns
    layout = result.found.layout if result.found else None
    across = times_across(columns, checked_request(path, **result.options))
    across = across if (layout.wide if layout else len(across) > 1) else []
    inside = range(across[0].column, across[-1].column + 1) if across else range(0)
    kinds = {i: columns.holds(i) for i in range(len(columns.parts)) if i not in inside}
    chosen = {*layout.filters, *layout.by.values()} if layout else set()
    labels: dict[int, dict[Any, None]] = {
        i: {} for i, kind in kinds.items() if kind == "labels" or i in chosen
    }
    for row in columns.body() if labels else ():
        if sum(1 for cell in row.cells[:50] if cell != "") > 1:  # A note has one cell.
            for i, held in labels.items():
                held.update({row.at(i): None} if len(held) < _MOST_LABELS else {})
    rows: list[list[Any]] = []
    for i, kind in kinds.items():
        side = bound_of(columns.names[i])[0] if kind == "numbers" else None
        holds = "times" if layout and i in layout.time else f"{side} bounds" if side else kind
        examples = list(dict.fromkeys(shown(each)[:24] for each in columns.cells(i)))[:3]
        if columns.names[i] or examples:
            rows.append([str(i + 1), columns.names[i], holds, ", ".join(examples)])
    if across:
        ends = " to ".join(columns.names[each.column] for each in (across[0], across[-1]))
        places = f"{inside[0] + 1}-{inside[-1] + 1}"
        span = [places, ends, "numbers", f"{len(across):,} headed by times"]
        rows.insert(sum(int(each[0]) <= inside[0] for each in rows), span)
    offered: list[list[Any]] = []
    timed = layout.time if layout else ()
    values = [] if across else [i for i in value_columns(columns) if i not in timed]
    groups: list[Any] = list(dict.fromkeys(each.label for each in across))
    if choices := groups if len(groups) > 1 else [columns.spelling(i) for i in values]:
        offered.append(["--value", "", len(choices), listing(choices, 8)])
    for i, held in labels.items():
        names = list(dict.fromkeys(shown(c) for c in held if not is_missing(c) or i in chosen))
        if len(names) > 1 and i not in timed:
            first = listing((each[:40] for each in names), 6)
            offered.append(["--where, --by", str(columns.spelling(i)), len(names), first])
    tables = [Table("columns", "Columns", ["place", "heading", "holds", "examples"], rows)]
    title = "Series on offer" if offered else ""
    return [*tables, Table("series", title, ["option", "column", "count", "choices"], offered)]


def _preview(data: Any) -> Table:
    frame = (data.to_frame("value") if data.ndim == 1 else data).iloc[:, :8]
    frame = frame.dropna(how="all")
    part = frame if len(frame) <= 6 else frame.iloc[[0, 1, 2, -3, -2, -1]]
    header = ["time", *(", ".join(c) if isinstance(c, tuple) else c for c in frame.columns)]
    rows = [[shown_time(time), *row] for time, row in zip(part.index, part.to_numpy(), strict=True)]
    title = "What the block below reads" + " (the first and last three)" * (len(frame) > 6)
    return Table("values", title, header, rows)
