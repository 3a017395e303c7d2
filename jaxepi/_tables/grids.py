"""Where the labels and numbers of a vector or a matrix are in a table."""

import re
from dataclasses import replace
from itertools import pairwise

from jaxepi._base.errors import InputError, listing
from jaxepi._tables.advice import written
from jaxepi._tables.columns import Columns
from jaxepi._tables.dates import is_numeric
from jaxepi._tables.decoding import folded
from jaxepi._tables.header import find_table
from jaxepi._tables.layout import Layout, axes_of
from jaxepi._tables.numbers import ERROR_CELL, is_missing, is_number
from jaxepi._tables.request import Request
from jaxepi._tables.sheets import Cell, Row, Sheet, compared, shown
from jaxepi._tables.wide import Source
from jaxepi._tables.words import words

_AXIS_WORDS = frozenset(("age", "group", "agegroup", "from", "to", "patch", "id", "code", "year"))
_TIME_WORDS = frozenset(("date", "time", "period", "jahr", "ano", "annee"))
_ROW_WORDS = frozenset(("index", "idx", "row", "rank", "no", "nr", "serial", "fips", "unnamed"))
_FOOTNOTED = re.compile(r"[\d.,]*\d ?(\(?[a-z](,? ?[a-z])?\)?|\(\d\)|\[\w+\]|[⁰¹²³⁴-⁹ᵃ-ᶻ§¶#]+)")


def is_amount(cell: Cell) -> bool:
    """Whether a cell is a number, and not a label such as `<1` or `0-4`."""
    return is_number(cell) and not shown(cell).startswith(("<", ">", "≤", "≥"))


def is_comment(row: Row) -> bool:
    first = next(map(folded, row.texts()), "")
    return first.startswith(("#", "```")) and not ERROR_CELL.match(first)


def find_grid(request: Request, sheets: list[Sheet] | None = None) -> Layout:
    """The layout of an array. Its sources are an axis of their own, unless there is only one."""
    sheets = sheets or request.sheets()
    text = sheets[0].name is None
    if text and request.separator is None and _is_spaced(sheets[0]):
        sheets = replace(request, separator=" ").sheets()
    sheets = sheets[:1] if text and len(sheets[0].head[-1].cells) > 1 else sheets
    return find_table(sheets, request, lambda each: _lay_out(_with_header(each, request), request))


def _is_spaced(sheet: Sheet) -> bool:
    """Whether the numbers are separated by spaces, and not grouped in thousands by them."""
    last = sheet.head[-1].cells if sheet.head else []
    cells = str(last[0]).split() if len(last) == 1 else []
    return len(cells) > 1 and all(map(is_number, cells[1:])) and not is_numeric(last[0])


def _with_header(columns: Columns, request: Request) -> Columns:
    """The row just above the numbers as the header, or none if there is none."""
    sheet = columns.sheet
    named = any(map(columns.headed, request.columns))
    if request.header is not None or (named and not all(map(is_amount, columns.row.cells))):
        return columns
    rows = [row for row in sheet.head if not is_comment(row)]
    sizes = [sum(map(is_amount, row.cells)) for row in rows]
    if not any(sizes):
        raise InputError(f"{sheet.place} holds no numbers. If it should, check separator.")
    at = next(i for i, size in enumerate(sizes) if size > max(sizes) / 2)
    while at and _continues(rows[at - 1], rows[at]):
        at -= 1
    width = max(len(row.cells) for row in rows[at:])
    if _heads(
        rows[at], [row for row, size in zip(rows, sizes, strict=True) if size][1:], rows[:at]
    ):
        header = rows[at]
    elif at and len(rows[at - 1].texts()) >= max(sizes):
        header = rows[at - 1]
        labelled = not is_amount(rows[at].at(0))
        if labelled and len(header.cells) == width - 1:  # R leaves out the corner.
            header = header._replace(cells=["", *header.cells])
        elif labelled and not shown(header.at(1)):
            header = Row(header.number, [""] * width)
        elif columns.row == header:
            return columns
    elif at and columns.row.number < rows[at].number and sum(map(bool, columns.names)) > 1:
        return columns
    else:
        header = Row(rows[at].number - 1, [""] * width)
    return Columns(sheet, [header], [(c,) if shown(c) else () for c in header.cells], request.rows)


def _continues(row: Row, below: Row) -> bool:
    """Whether a row of few numbers is data all the same: it has gaps, or begins a triangle."""
    cells = [cell for cell in row.cells[not is_amount(below.at(0)) :] if shown(cell)]
    numbers = all(is_number(c) or is_missing(c) or ERROR_CELL.match(compared(c)) for c in cells)
    own, other = (re.sub(r"\d+", "9", shown(each.at(0))) for each in (row, below))
    alike = own == other == "9-9" and len(row.cells) == len(below.cells)  # Both are age groups.
    return bool(cells) and (numbers or alike) and row.number + 1 == below.number


def _heads(row: Row, below: list[Row], above: list[Row]) -> bool:
    """Whether a row of numbers is a header: of ages such as 0, 5, 10, or of years."""
    texts = [shown(cell) for cell in row.cells if is_amount(cell)]
    if len(texts) < 2 or not below:
        return False
    if above and len(above[-1].texts()) >= len(texts):
        return False
    side = [shown(each.at(0)) for each in below]
    same = sorted(side) == sorted(map(shown, row.cells[1:])) and len(set(side)) == len(side)
    if not is_amount(row.at(0)) and same:
        return True
    if not _rises(texts):
        return not shown(row.at(0)) and all(side) and not any(map(is_amount, side))
    years = all(1800 < int(each) < 2200 for each in texts)
    square = len(below) == len(row.cells) and is_amount(row.at(0)) != is_amount(below[0].at(0))
    # Above a square of numbers, unless the first column runs on from it, as ages do.
    extra = len(below) == len(texts) == len(row.cells) and not _rises([texts[0], *side])
    fractions = not any(shown(cell).isdigit() for cell in below[-1].cells)
    extra = extra and (texts[0] in ("0", "1") or fractions)
    extra = extra and (len(texts) > 2 or int(texts[1]) == int(texts[0]) + 1 or fractions)
    return not shown(row.at(0)) or extra or square or (years and not is_amount(row.at(0)))


def _rises(texts: list[str]) -> bool:
    return all(map(str.isdecimal, texts)) and all(int(a) < int(b) for a, b in pairwise(texts))


def _lay_out(columns: Columns, request: Request) -> Layout:
    filters = {columns.find(name): wanted for name, wanted in request.where.items()}
    by = axes_of(columns, request)
    named = [columns.find(name) for name in request.value]
    free = [
        i
        for i, name in enumerate(columns.names)
        if i not in (*named, *by.values())
        and not (name and folded(name) in request.excluded)
        and (name or columns.cells(i))
    ]
    labels = [i for i in free if _holds_labels(columns, i, bool(named))]
    values = named or [i for i in free if i not in labels and i not in filters]
    if not values:
        raise columns.error(
            f"say which column holds the values, by giving value as one of: {columns.choices()}."
        )
    last = max((*labels, *filters), default=0)
    apart = [columns.name(i) for i in values if i < last]
    if not named and 0 < len(apart) < len(values) - 1 and all(columns.names):
        raise columns.error(
            f"the numbers under {listing(apart)} stand among the labels, apart from the other "
            f"values. Give exclude={written(apart)} to leave them out, or list all in value.",
            exclude=apart,
        )
    if not any(i is not None for i in by.values()):
        open_ = [i for i in labels if len(filters.get(i, "..")) > 1]
        by = {columns.names[i] or f"column {i + 1}": i for i in open_} | by
    headings = request.value.values() if named else [None] * len(values)
    sources = [
        Source(i, (), label or columns.names[i]) for i, label in zip(values, headings, strict=True)
    ]
    return Layout(columns, filters, (), sources, (), by)


def _holds_labels(columns: Columns, column: int, chosen: bool) -> bool:
    cells = [cell for cell in columns.cells(column) if len(shown(cell)) < 60]
    cells = [cell for cell in cells if not ERROR_CELL.match(compared(cell))]
    name = columns.names[column]
    axis = _AXIS_WORDS & set(words(name)) and not re.search(r"\d", name)
    if _TIME_WORDS & set(words(name)) and columns.holds(column) == "years":
        return column < len(columns.names) - 1
    if sum(map(is_amount, cells)) <= len(cells) / 2:
        return bool(cells) and (
            bool(axis) or chosen or not _holds_marked_values(columns, column, cells)
        )
    # Numbers are labels if the heading says so, or if they are the header's own, as in a matrix.
    if axis or (column < 2 and (name == "#" or _ROW_WORDS.intersection(words(name)[:1]))):
        return column < len(columns.names) - 1 and (bool(axis) or _rises(list(map(shown, cells))))
    own = [shown(cell) for cell in cells] == [each for each in columns.names[1:] if each]
    corner = not name and any(columns.names) and not any(map(is_missing, cells))
    return column == 0 and not chosen and (own or corner)


def _holds_marked_values(columns: Columns, column: int, cells: list[Cell]) -> bool:
    """Whether a column that is mostly text is one of values, with footnotes or marks for gaps."""
    name = columns.names[column]
    numbers = sum(is_amount(c) or bool(_FOOTNOTED.fullmatch(str(c).strip())) for c in cells)
    grouped = bool(re.match(r"[<>]?\d", name)) or name in map(shown, columns.cells(0))
    return column > 0 and (numbers > len(cells) / 2 or grouped)
