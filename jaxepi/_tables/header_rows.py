"""Headers of several rows: which columns a heading spans."""

from collections import Counter
from itertools import pairwise

from jaxepi._tables.dates import bare_number, is_dated, is_season, part_of_year, year
from jaxepi._tables.numbers import is_missing, is_number
from jaxepi._tables.sheets import Cell, Row, shown


def divides(rows: list[Row], at: int, bottom: int | None = None) -> bool:
    """Whether the next row holds sub-headings of a heading that spans columns of numbers."""
    upper, lower = rows[at], rows[at + 1]
    data = rows[(bottom or at + 1) + 1 :][:50]
    filled = [cell for cell in lower.cells if shown(cell)]
    if lower.number - upper.number > 2 or not any(map(shown, upper.cells[1:])):
        return False
    numbered = any(is_number(cell) or is_dated(cell) for cell in filled)
    if bottom is None and numbered and not groups_by_year(upper, lower):
        # Years under a heading are sub-headings only if nothing else in the row is a number.
        years = [cell for cell in filled if year(cell)]
        if len(set(years)) < 2 or len(years) < sum(map(is_number, filled)):
            return False
        if any(map(year, upper.cells)) or len(set(map(shown, upper.cells))) == len(upper.cells):
            return False
    if len({year(cell) for cell in upper.cells} - {None}) == 1 and len(filled) > len(upper.cells):
        return False  # A line such as `Updated,2021`.
    return any(
        shown(upper.at(i)) in ("", shown(upper.at(i - 1)))
        and any(map(shown, upper.cells[:i]))
        and not is_missing(lower.at(i))
        and any(is_number(row.at(i)) for row in data)
        for i in range(1, len(lower.cells))
    )


def stacked(rows: list[Row]) -> list[tuple[Cell, ...]]:
    """Each column's headings. One above spans the blanks to its right that have one below."""
    rows = list(rows)
    for level in reversed(range(len(rows) - 1)):
        rows[level] = _left_aligned(rows[level], rows[level + 1])
    width = max(len(row.cells) for row in rows)
    parts: list[tuple[Cell, ...]] = [()] * width
    for level, row in enumerate(rows):
        above, spanning = list(parts), None
        for i in range(width):
            below = any(
                shown(each.at(i)) not in ("", shown(row.at(i))) for each in rows[level + 1 :]
            )
            if shown(row.at(i)) or not below or above[i] != above[i - 1]:
                spanning = row.at(i) if below and shown(row.at(i)) else None
            cell = row.at(i) if shown(row.at(i)) else spanning
            if cell is not None and cell not in parts[i]:
                parts[i] = (*parts[i], cell)
    return parts


def unnamed(rows: list[Row]) -> int:
    """How many columns have no heading of their own."""
    parts = stacked(rows)
    return len(parts) - len(set(parts) - {()})


def _number(cell: Cell) -> int:
    """The number of a week, a month or a quarter, or 0."""
    return part[1] if (part := part_of_year(cell)) else bare_number(cell)


def groups_by_year(upper: Row, lower: Row) -> bool:
    """Whether years stand over weeks or months that follow on from each other."""
    named = [cell for cell in upper.cells[1:] if shown(cell)]
    years = [cell for cell in named if year(cell) or is_season(cell)]
    numbers = [_number(cell) for cell in lower.cells if _number(cell) or is_number(cell)]
    steps = [b == a + 1 or (b == 1 and a in (4, 12, 52, 53)) for a, b in pairwise(numbers)]
    spanning = len(named) / 2 < len(years) and len(set(years)) < len(numbers)
    return spanning and all(numbers) and sum(steps) >= 0.75 * len(steps)


def _left_aligned(upper: Row, lower: Row) -> Row:
    """A row with each heading that is centred over its sub-headings moved to the first of them."""
    labels = {i: shown(cell) for i, cell in enumerate(lower.cells) if shown(cell)}
    counts, dated = Counter(labels.values()), any(map(year, upper.cells))
    starts: list[int] = []
    seen: set[str] = set()
    last = 0
    for i, label in labels.items():
        number = _number(label) if dated else 0
        # Sub-headings begin again where one repeats, or where weeks or months pass New Year.
        if (label in seen or 0 < number < last) if starts else (counts[label] > 1 or number):
            starts, seen = [*starts, i], set()
        seen.add(label)
        last = number
    blocks = [
        (a, [i for i in range(a, b) if shown(upper.at(i))])
        for a, b in pairwise([*starts, len(lower.cells)])
    ]
    while blocks and not blocks[0][1]:
        del blocks[0]
    # A year over its first month may name a season, which runs on past New Year.
    if not blocks or (dated and _number(labels[blocks[0][0]]) and blocks[0][0] in blocks[0][1]):
        return upper
    if any(len(own) != 1 for _, own in blocks[:-1]) or not blocks[-1][1]:
        return upper
    cells = list(upper.cells)
    for start, (i, *_) in blocks:
        cells[i], cells[start] = "", upper.cells[i]
    return upper._replace(cells=cells)
