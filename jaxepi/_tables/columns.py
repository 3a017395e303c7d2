"""A table's columns: their headings, of one row or several, and finding one by name or place."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from jaxepi._base.errors import InputError, hint, listing
from jaxepi._tables.dates import is_dated, year
from jaxepi._tables.decoding import folded
from jaxepi._tables.extent import column_number
from jaxepi._tables.numbers import is_missing, is_number
from jaxepi._tables.request import Name
from jaxepi._tables.sheets import HEAD_ROWS, Cell, Row, Sheet, shown
from jaxepi._tables.words import is_total, is_unknown, words

BOUND_WORDS = {
    "lower": ("lower", "low", "lo", "lowerbound", "lowerci", "lb", "lcl", "lci", "min"),
    "upper": ("upper", "high", "hi", "upperbound", "upperci", "ub", "ucl", "uci", "max"),
}
INTERVAL_WORDS = frozenset(
    ("95", "ci", "cri", "ui", "cl", "credible", "confidence", "uncertainty", "interval")
) | {"limit", "bound", "estimate", "est"}
_PLACE = re.compile(r"[1-9]\d{0,4}|[A-Z]{1,2}")


def key(heading: Cell) -> str:
    """A heading as it is compared: whatever its case, spaces, underscores, dots or hyphens."""
    return re.sub(r"\[note[^\]]*\]|[\s_.\-\"#]", "", folded(shown(heading)))


def bound_of(heading: str) -> tuple[str | None, str]:
    """Which bound a heading names, if any, and the words left to say of what."""
    found = words(heading)
    sides = [side for side, names in BOUND_WORDS.items() if set(names) & set(found)]
    side = sides[0] if len(sides) == 1 else None
    dropped = {"of", "for", *INTERVAL_WORDS, *BOUND_WORDS.get(side or "", ())}
    return side, " ".join(word for word in found if word not in dropped)


def is_place(name: str) -> bool:
    return _PLACE.fullmatch(name) is not None


@dataclass(frozen=True)
class Columns:
    """The rows of a header, and for each column its headings from the top down."""

    sheet: Sheet
    rows: list[Row]
    parts: list[tuple[Cell, ...]]
    limits: tuple[int, int] | None = None

    @property
    def row(self) -> Row:
        return self.rows[-1]

    @cached_property
    def names(self) -> list[str]:
        return [" / ".join(map(shown, each)) for each in self.parts]

    def name(self, column: int) -> str:
        """A column's heading, or its place if it has none."""
        return self.names[column] or f"column {column + 1}"

    def body(self) -> Iterator[Row]:
        first, last = self.limits or (0, float("inf"))
        for row in self.sheet.rows():
            if row.number > last:
                return
            if row.number > self.row.number and row.number >= first:
                yield row

    @cached_property
    def sample(self) -> list[Row]:
        return list(islice(self.body(), HEAD_ROWS))

    @cached_property
    def _filled(self) -> list[Row]:
        """The first rows, less those that are only words: notes, units and sub-titles."""

        def filled(row: Row) -> bool:
            cells = list(islice(filter(shown, row.cells), 3))
            if len(cells) == 1:
                return is_dated(cells[0]) or (is_number(cells[0]) and len(self.parts) < 3)
            return len(cells) > 2 or all(len(shown(cell)) < 60 for cell in cells)

        return list(filter(filled, self.sample)) or self.sample

    def cells(self, column: int) -> list[Cell]:
        """The first cells of a column that are not gaps."""
        found = (row.at(column) for row in self._filled)
        return list(islice((cell for cell in found if not is_missing(cell)), 200))

    def holds(self, column: int) -> str:
        """What most of a column's cells are: "dates", "years", "numbers", "labels" or "nothing"."""
        cells = self.cells(column)
        cells = [c for c in cells if not (is_total(shown(c)) or is_unknown(shown(c)))] or cells
        for kind, test, share in (("dates", is_dated, 0.5), ("years", _is_year, 0.8)):
            if sum(map(test, cells)) > share * len(cells):
                return kind
        if not cells:
            return "nothing"
        return "numbers" if sum(map(is_number, cells)) >= 0.5 * len(cells) else "labels"

    @cached_property
    def _index(self) -> list[dict[str, list[int]]]:
        exact, whole, partial = defaultdict(list), defaultdict(list), defaultdict(list)
        for i, parts in enumerate(self.parts):
            exact[self.names[i]].append(i)
            whole[key(self.names[i])].append(i)
            keys = [key(each) for each in parts] if len(parts) > 1 else []
            for each in {*keys, *(f"{a}/{b}" for n, a in enumerate(keys) for b in keys[n + 1 :])}:
                partial[each].append(i)
        return [exact, whole, partial]

    def headed(self, name: str) -> list[int]:
        """The columns that have this heading, or else have it in one row of the header."""
        exact, whole, partial = self._index
        found = exact.get(name) if name else None
        return found or (key(name) and (whole.get(key(name)) or partial.get(key(name)))) or []

    def matching(self, name: str) -> list[int]:
        """The columns with this heading, or else the one at this place or letter."""
        if (found := self.headed(name)) or not is_place(name):
            return found
        if name.isalpha() and any(re.fullmatch("[A-Z]{1,2}", each) for each in self.names):
            return []  # Among headings such as S and R, an unknown I is a mistake.
        place = int(name) if name.isdigit() else column_number(name)
        return [place - 1] if place <= len(self.parts) else []

    def find(self, name: str) -> int:
        """The one column that a name stands for."""
        found = self.matching(name)
        if not found:
            known = [each for each in self.names if each]
            known += [shown(each[-1]) for each in self.parts if len(each) > 1]
            place = f"{self.sheet.place}, row {self.row.number}"
            raise InputError(f"Unknown column {name!r} in {place}. {hint(name, known)}")
        if len({self.names[i] for i in found}) > 1:
            central = [i for i in found if not self.is_bound(i)]
            if len(central) == 1:
                return central[0]
            raise self.sheet.error(
                self.rows[0].number,
                f"{name!r} stands for several columns. Name one of them: "
                f"{listing(map(self.spelling, found), 30)}.",
            )
        if len(found) > 1:
            raise self.sheet.error(
                self.row.number,
                f"columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. Give the "
                f"place of one instead, counted from 1: {listing(map(self.spelling, found))}.",
            )
        return found[0]

    def is_bound(self, column: int) -> bool:
        """Whether the lowest heading says only "lower", "95% upper limit" or the like."""
        side, rest = bound_of(shown(self.parts[column][-1])) if self.parts[column] else (None, "")
        return side is not None and not rest

    def spelling(self, column: int) -> Name:
        """What to give for this column alone: its heading, or else its place."""
        if self.headed(self.names[column]) == [column]:
            return self.names[column]
        if self.headed(str(column + 1)) and column < 26:
            return chr(ord("A") + column)
        return column + 1

    def choices(self) -> str:
        """The columns, for a message."""
        used = [i for i, name in enumerate(self.names) if name or self.cells(i)]
        spelt = [self.spelling(i) for i in used]
        places = " (a number is a column's place)" * any(isinstance(each, int) for each in spelt)
        return listing(spelt, 30) + places


def _is_year(cell: Cell) -> bool:
    return 1800 <= (year(cell) or 0) <= 2100


def columns_at(sheet: Sheet, rows: list[Row], at: int, limits: tuple[int, int] | None) -> Columns:
    """The columns under `rows[at]`, with any rows that group them above or divide them below."""
    top = bottom = at
    while bottom - top < 3 and bottom + 1 < len(rows) and _divides(rows, bottom):
        bottom += 1
    while bottom - top < 3 and top > 0 and _divides(rows, top - 1, bottom):
        if _unnamed(rows[top - 1 : bottom + 1]) >= _unnamed(rows[top : bottom + 1]):
            break
        top -= 1
    return Columns(sheet, rows[top : bottom + 1], _stacked(rows[top : bottom + 1]), limits)


def _divides(rows: list[Row], at: int, bottom: int | None = None) -> bool:
    """Whether the next row holds sub-headings of a heading that spans columns of numbers."""
    upper, lower = rows[at], rows[at + 1]
    data = rows[(bottom or at + 1) + 1 :][:50]
    filled = [cell for cell in lower.cells if shown(cell)]
    if lower.number - upper.number > 2 or not any(map(shown, upper.cells[1:])):
        return False
    if bottom is None and any(is_number(cell) or is_dated(cell) for cell in filled):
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


def _stacked(rows: list[Row]) -> list[tuple[Cell, ...]]:
    """Each column's headings. One above spans the blanks to its right that have one below."""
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


def _unnamed(rows: list[Row]) -> int:
    """How many columns have no heading of their own."""
    parts = _stacked(rows)
    return len(parts) - len(set(parts) - {()})
