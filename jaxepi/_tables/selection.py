"""Picking the rows that `where` asks for from under a header."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache

from jaxepi._base.errors import InputError, hint
from jaxepi._tables.advice import warn
from jaxepi._tables.columns import Columns, key
from jaxepi._tables.dates import is_dated, is_time, year
from jaxepi._tables.decoding import folded
from jaxepi._tables.layout import Layout
from jaxepi._tables.numbers import is_missing, is_number
from jaxepi._tables.request import Request
from jaxepi._tables.sheets import Cell, Row, compared, shown
from jaxepi._tables.titles import check_titles
from jaxepi._tables.words import is_total, words

_MARKUP = re.compile(r"</?[a-z][^>]*>|&#?\w+;|\x1b\[[\d;]*m|\[\w\]|[\s*_`†‡]|[.,;:]+$")


def matcher(wanted: list[Cell]) -> Callable[[Cell], bool]:
    texts = {compared(each) for each in wanted}
    numbers = {each for each in wanted if isinstance(each, float)}

    @cache
    def matches(cell: Cell) -> bool:
        text = compared(cell)
        numeric = re.fullmatch(r"-?\d+(\.\d+)?", text)
        return text in texts or (numeric is not None and float(text) in numbers)

    return matches


def _near_matcher(wanted: list[Cell]) -> Callable[[Cell], bool]:
    """A test for a label that is a wanted one but for footnote marks, markup, a stop or spaces."""

    def bare(cell: Cell) -> str:
        return _MARKUP.sub("", compared(cell))

    texts, matches = set(map(bare, wanted)) - {""}, matcher(wanted)
    return cache(lambda cell: matches(cell) or bare(cell) in texts)


def _overflows(columns: Columns) -> Callable[[Row], bool]:
    """A test for a row that an unquoted separator has pushed out of line with the header."""
    width = len(columns.parts)
    lengths = Counter(len(row.cells) for row in columns.sample)
    usual = min(lengths, key=lambda length: (-lengths[length], length), default=width)

    def overflows(row: Row) -> bool:
        if len(row.cells) <= width:
            return False
        spill = any(map(shown, row.cells[width:]))
        return spill or (len(row.cells) > usual and bool(shown(row.cells[width - 1])))

    return overflows


def check_rows(columns: Columns, rows: list[Row]) -> None:
    """Refuse a table with no rows of data, or with a row that is wider than its header."""
    if not rows:
        raise columns.error("there are no rows of data under this header.")
    for row in filter(_overflows(columns), rows):
        raise columns.sheet.error(
            row.number,
            f"there are {len(row.cells)} cells under a header of {len(columns.parts)}. Put "
            f"quotation marks round any cell that holds the separator {columns.sheet.separator!r}, "
            "such as a number with a thousands mark or a decimal comma. If the header is not row "
            f"{columns.row.number}, give its number as header.",
        )


def _body(columns: Columns, repeats: list[int]) -> Iterator[tuple[Row, Row | None]]:
    """The rows, each with the header of any later table it is in.

    Repeats of the header are left out, and their numbers are added to `repeats`.
    """
    header, later = columns.row, None
    first = next((i for i, cell in enumerate(header.cells) if shown(cell)), 0)
    keys = [each for each in map(key, header.cells) if each]
    for row in columns.body():
        if keys and row.at(first) == header.at(first) and not is_number(row.at(first)):
            found = [each for each in map(key, row.cells) if each]
            if len(found) > 1 and all(
                year(c) or is_dated(c) or not is_number(c) for c in row.cells
            ):
                later = None if found == keys else row
                repeats += [row.number] * (later is None)
                continue
        yield row, later


def chosen_rows(layout: Layout, request: Request) -> list[Row]:
    """The rows that meet `where`, and have no label that is to be excluded."""
    columns = layout.columns
    tests = [(column, matcher(wanted)) for column, wanted in layout.filters.items()]
    likes = [(column, _near_matcher(wanted)) for column, wanted in layout.filters.items()]
    overflows = _overflows(columns)
    chosen: list[Row] = []
    following, previous, near = None, None, None
    repeats: list[int] = []
    for row, later in _body(columns, repeats):
        if all(matches(row.at(column)) for column, matches in tests):
            if later is not None:
                raise _second_table(columns, later, bool(chosen))
            chosen.append(row)
        elif near is None and all(resembles(row.at(column)) for column, resembles in likes):
            near = row
        elif overflows(row) and all(any(map(matches, row.cells)) for _, matches in tests):
            if any(map(is_number, row.cells)):
                check_rows(columns, [row])
        elif chosen and previous is chosen[-1]:
            following = row
        previous = row
    for column, wanted in layout.filters.items():
        held = {row.at(column) for row in chosen}
        if not all(any(map(matcher([each]), held)) for each in wanted):
            raise _no_match(layout)
    if near is not None:
        label = next(shown(near.at(i)) for i, matches in tests if not matches(near.at(i)))
        if folded(label) not in request.excluded:
            warn(
                f"{columns.sheet.place}, row {near.number}: {label!r} is nearly the label asked "
                "for, and is left out. If it is the same series, list both labels in where; if "
                "not, list it in exclude."
            )
    if repeats and request.rows is None:
        check_titles(columns, repeats, chosen)
    if len(chosen) == 1 and following is not None:
        _check_following(layout, request, following)
    return _without_excluded(layout, request, chosen) if request.exclude else chosen


def _check_following(layout: Layout, request: Request, row: Row) -> None:
    """A label that is written once may be meant for the rows below it too."""
    columns = layout.columns
    for column in (column for column in layout.filters if not shown(row.at(column))):
        message = (
            f"{columns.name(column)!r} is blank, so the row may belong to the series above. "
            "Fill in the label on every row."
        )
        if layout.time and is_time(row.at(layout.time[0])):
            raise columns.sheet.error(row.number, message)
        several = request.duplicates or request.by
        if several and layout.wide and is_number(row.at(layout.sources[0].column)):
            warn(f"{columns.sheet.place}, row {row.number}: {message}")


def _without_excluded(layout: Layout, request: Request, rows: list[Row]) -> list[Row]:
    """Leave out the rows that have an excluded label.

    A label found among the times or strata is looked for only there, so that an "Unknown" date
    does not take with it the cases of unknown sex. A total is one wherever it stands.
    """
    columns = layout.columns
    named = [i for i in (*layout.time, *layout.by.values()) if i is not None]
    used = {*named, *layout.filters, *(each.column for each in layout.sources)}
    others = [i for i in range(len(columns.parts)) if i not in used]
    others = [i for i in others if not layout.wide or i < layout.sources[0].column]
    held = {i: {row.at(i) for row in rows} for i in (*named, *others)}
    for label in request.exclude:
        matches = matcher([label])
        found = [i for i, cells in held.items() if any(map(matches, cells)) and len(cells) > 1]
        if is_missing(label) or is_number(label):
            labels = [i for i in found if i in named or (layout.sources and _is_label(columns, i))]
            found = labels[:1]
        elif not is_total(shown(label)):
            found = [i for i in found if i in named] or found
        rows = [row for row in rows if not any(matches(row.at(i)) for i in found)]
    return rows


def _is_label(columns: Columns, column: int) -> bool:
    """Whether a column holds text, or codes that recur, and so no measurements."""
    cells = columns.cells(column)
    codes = all(re.fullmatch(r"[\w+-]+", shown(cell)) for cell in cells)
    named = {"id", "code", "fips", "location", "age"} & set(words(columns.names[column]))
    return columns.holds(column) == "labels" or bool(codes and named)


def _second_table(columns: Columns, header: Row, above: bool) -> InputError:
    rows = [columns.row.number + 1, header.number - 1]
    return columns.sheet.error(
        header.number,
        f"a second table begins here, with other headings. Give rows={rows} to read the first, or "
        f"header={header.number} to read this one.",
        **({"rows": rows} if above else {"header": header.number}),
    )


def _no_match(layout: Layout) -> InputError:
    """Name the first condition that leaves no row, and what the rows left by then do hold."""
    columns, sheet = layout.columns, layout.columns.sheet
    met: dict[int, Callable[[Cell], bool]] = {}
    for column, wanted in layout.filters.items():
        rows = (row for row in columns.body() if all(m(row.at(i)) for i, m in met.items()))
        held = dict.fromkeys(row.at(column) for row in rows)
        for each in wanted:
            if not any(map(matcher([each]), held)):
                among = " among the rows that meet the other conditions" if met else ""
                labels = [label for label in map(shown, held) if label][:5000]
                blank = ' A blank label is "".' if not all(map(shown, held)) else ""
                legacy = " The file is not UTF-8: if its labels look wrong, give its encoding."
                return InputError(
                    f"{sheet.place}: where matches no row, as none has {shown(each)!r} in the "
                    f"column {columns.name(column)!r}{among}. {hint(shown(each), labels)}{blank}"
                    + (legacy if sheet.guessed_encoding else "")
                )
        met[column] = matcher(wanted)
    return InputError(f"{sheet.place}: no row meets all the conditions in where.")
