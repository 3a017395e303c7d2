"""Tables that stand one below another with the same header, and differ only in their titles."""

import re
from bisect import bisect

from jaxepi._tables.advice import warn
from jaxepi._tables.columns import Columns
from jaxepi._tables.dates import is_dated
from jaxepi._tables.numbers import is_number
from jaxepi._tables.sheets import Row, compared, shown

# What may change from one page of a table to the next.
_PAGING = re.compile(
    r"^(sources?|notes?)\b.*|^[*†‡].*|\b(page|table) \d+( of \d+)?|\bcont(inued|d)?\b"
    r"|\b[12]\d{3}\b|\W"
)


def check_titles(columns: Columns, repeats: list[int], chosen: list[Row]) -> None:
    """Warn if the chosen rows lie under different titles. The header is repeated at `repeats`."""
    headers = [columns.row.number, *repeats]
    titles: dict[int, dict[str, Row]] = {}
    lines: dict[str, Row] = {}
    for row in columns.sheet.rows():
        cells = [cell for cell in row.cells if shown(cell)]
        at = bisect(headers, row.number) - 1
        if at >= 0 and headers[at] == row.number:
            titles[at], lines = lines, {}
        elif len(cells) == 1 and (text := _PAGING.sub("", compared(cells[0]))):
            lines |= {} if is_dated(cells[0]) or is_number(cells[0]) else {text: row}
        elif any(is_number(cell) or is_dated(cell) for cell in cells[1:]) and at >= 0:
            lines = {}
    tables: dict[int, list[int]] = {}
    for row in (row for row in chosen if len(row.texts()) > 1):
        tables.setdefault(bisect(headers, row.number) - 1, []).append(row.number)
    first = min(tables, default=0)
    for at, numbers in tables.items():
        for row in (row for text, row in titles[at].items() if text not in titles[first]):
            above, title = tables[first], row.texts()[0]
            warn(
                f"{columns.sheet.place}, row {row.number}: a table with another title, {title!r}, "
                f"is joined to the one above. Give rows={[above[0], above[-1]]} to read the first, "
                f"rows={[numbers[0], numbers[-1]]} to read this one, or "
                f"rows={[above[0], chosen[-1].number]} to join them all.",
                rows=[above[0], above[-1]],
            )
            return
