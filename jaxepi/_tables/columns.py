"""A table's columns: their headings, of one row or several, and finding one by name or place."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

from jaxepi._base.errors import InputError, hint, listing
from jaxepi._tables.dates import is_dated, is_season, year
from jaxepi._tables.extent import column_number
from jaxepi._tables.header_rows import divides, groups_by_year, stacked, unnamed
from jaxepi._tables.numbers import is_missing, is_number
from jaxepi._tables.request import Name
from jaxepi._tables.sheets import HEAD_ROWS, Cell, Row, Sheet, compared, shown
from jaxepi._tables.words import is_total, is_unknown, unit, words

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
    return re.sub(r"\[note[^\]]*\]|[\s_.\-\"#]", "", compared(heading))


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

    def error(self, message: str, **options: Any) -> InputError:
        return self.sheet.error(self.row.number, message, **options)

    @cached_property
    def names(self) -> list[str]:
        return [" / ".join(map(shown, each)) for each in self.parts]

    def name(self, column: int) -> str:
        """A column's heading, or its place if it has none."""
        return self.names[column] or f"column {column + 1}"

    def spellings(self, column: int) -> list[str]:
        """Each of a column's headings, and then all together, as `exclude` may list them."""
        return [compared(cell) for cell in (*self.parts[column], self.names[column])]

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

    def holds_years(self, column: int) -> bool:
        """Whether a column is of years or seasons, even if some have a remark added."""
        cells = [cell for cell in self.cells(column) if not is_total(shown(cell))]
        if self.holds(column) == "years" or (cells and all(map(is_season, cells))):
            return True
        remarked = (re.fullmatch(r"\D*[12]\d{3}\D*", shown(cell)) for cell in cells)
        named = unit(self.names[column]) == "year" or any(map(_is_year, cells))
        return named and self.holds(column) != "dates" and 2 * sum(map(bool, remarked)) > len(cells)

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
            raise self.error(
                f"columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. Give the "
                f"place of one instead, counted from 1: {listing(map(self.spelling, found))}."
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
    while bottom - top < 3 and bottom + 1 < len(rows) and divides(rows, bottom):
        bottom += 1
    while bottom - top < 3 and top > 0 and divides(rows, top - 1, bottom):
        needed = unnamed(rows[top - 1 : bottom + 1]) < unnamed(rows[top : bottom + 1])
        if not (needed or groups_by_year(rows[top - 1], rows[top])):
            break
        top -= 1
    return Columns(sheet, rows[top : bottom + 1], stacked(rows[top : bottom + 1]), limits)
