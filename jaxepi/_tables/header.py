"""Finding the sheet that holds the table, and its header among the title rows."""

from collections.abc import Callable, Iterator
from itertools import islice

from jaxepi._base.errors import InputError, listing
from jaxepi._tables.advice import TableError
from jaxepi._tables.columns import Columns, columns_at, is_place, key
from jaxepi._tables.dates import is_dated, part_of_year, year
from jaxepi._tables.layout import Layout
from jaxepi._tables.numbers import is_number
from jaxepi._tables.request import Request
from jaxepi._tables.sheets import Row, Sheet, shown

SEARCHED_ROWS = 200
_FAR_ROWS = 20_000


def likeliest(rows: list[Row]) -> int:
    """Which row looks most like a header: the last of words before the numbers, or of times."""
    widest = max(len(row.texts()) for row in rows)
    best, times_across = None, False
    for i, row in enumerate(rows):
        names = row.texts()
        if len(names) < min(widest, max(2, widest // 2)) and not _groups(rows, i):
            continue
        times = sum(year(cell) is not None or is_dated(cell) for cell in row.cells)
        wordy = not times and not any(map(is_number, row.cells))
        across = times > max(1, len(names) // 4)
        if wordy or across:
            # A row of data may have several dates too, but it has other numbers beside them.
            fuller = best is not None and len(names) > len(rows[best].texts()) and not times_across
            if best is None or (fuller and times >= sum(map(is_number, row.cells))):
                best, times_across = i, across and times > len(names) / 2
        elif best is not None and len(names) > 2:
            break
    return best or 0


def _groups(rows: list[Row], at: int) -> bool:
    """Whether a sparse row is a header whose first columns have no heading."""
    row, below = rows[at], rows[at + 1 : at + 2]
    named = [i for i, cell in enumerate(row.cells) if shown(cell)]
    return bool(below and named[0] > 0 and all(is_number(below[0].at(i)) for i in named))


def candidates(sheet: Sheet, request: Request) -> Iterator[Columns]:
    """The headers to try, in order: those that have every column asked for, and the likeliest."""
    if not sheet.head:
        raise InputError(f"{sheet.place} is empty.")
    if request.header is not None:
        rows = list(islice((r for r in sheet.rows() if r.number >= request.header - 6), 100))
        found = [i for i, row in enumerate(rows) if row.number == request.header]
        if not found:
            raise InputError(f"{sheet.place}: header is {request.header}, but that row is empty.")
        yield columns_at(sheet, rows, found[0], request.rows)
        return
    rows = sheet.head
    count = min(len(rows), SEARCHED_ROWS)
    likely = columns_at(sheet, rows, likeliest(rows[:count]), request.rows)
    named = {key(name) for name in request.columns if not is_place(name)}
    # With one name or none to go by, a line of metadata could pass for the header.
    if len(named) < 2 and all(map(likely.matching, request.columns)):
        yield likely
    held = [named & set(map(key, row.cells)) for row in rows[:count]] if named else []
    ranked = sorted((i for i, each in enumerate(held) if each), key=lambda i: held[i] != named)
    for i in ranked[:5]:
        columns = columns_at(sheet, rows, i, request.rows)
        if all(map(columns.matching, request.columns)):
            yield columns
    yield likely


def find_table(
    sheets: list[Sheet], request: Request, lay_out: Callable[[Columns], Layout]
) -> Layout:
    """What `lay_out` makes of the one sheet and header for which it raises no error."""
    found: dict[str | None, Layout] = {}
    errors: list[tuple[int, InputError]] = []
    for sheet in sheets:
        try:
            found[sheet.name] = _first(sheet, request, lay_out)
        except InputError as error:
            errors.append((_distance(sheet, request), error))
        if found and sheet.name is None:
            break
    if len(found) > 1:
        raise TableError(
            f"{request.path}: the sheets {listing(found)} all hold such a table. Choose one by "
            "giving sheet.",
            sheet=next(iter(found)),
        )
    if found:
        return next(iter(found.values()))
    for sheet in sheets if request.header is None else ():
        if row := _far_header(sheet, request):
            raise sheet.error(
                row,
                f"the header seems to be here, but it is looked for only in the first "
                f"{SEARCHED_ROWS} rows. Give header={row}.",
                header=row,
            )
    blank = InputError(f"{request.path} has no visible sheet. Name one by giving sheet.")
    raise min(errors, key=lambda each: each[0], default=(0, blank))[1]


def _first(sheet: Sheet, request: Request, lay_out: Callable[[Columns], Layout]) -> Layout:
    errors = []
    for columns in candidates(sheet, request):
        try:
            return lay_out(columns)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _distance(sheet: Sheet, request: Request) -> int:
    """How unlike the table asked for a sheet is, so that the error is about the nearest."""
    if sheet.name is None:
        return 0
    cells = [cell for row in sheet.head[:50] for cell in row.cells[:200]]
    lacking = {key(name) for name in request.columns} - set(map(key, cells))
    return 4 * (not cells) + 2 * len(lacking) + (sum(map(is_number, cells)) < 4)


def _far_header(sheet: Sheet, request: Request) -> int | None:
    named = {key(name) for name in request.columns if not is_place(name)}
    near = sheet.head[:SEARCHED_ROWS]
    if len(sheet.head) <= SEARCHED_ROWS or any(named and named <= _keys(row) for row in near):
        return None
    widest = max(len(row.texts()) for row in near)
    for row in islice(sheet.rows(), SEARCHED_ROWS, _FAR_ROWS):
        if named and len(row.cells) < 5000 and named <= _keys(row):
            return row.number
        if not named and len(row.cells) > widest and len(row.texts()) > widest:
            headings = (year(c) or part_of_year(c) or not is_number(c) for c in row.cells)
            return row.number if all(headings) else None
    return None


def _keys(row: Row) -> set[str]:
    return {key(cell) for cell in row.cells if isinstance(cell, str) and not cell.isdigit()}
