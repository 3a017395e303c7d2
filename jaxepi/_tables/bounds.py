"""Finding the columns that hold the lower or upper bounds of others."""

import re
from collections.abc import Iterable
from itertools import groupby, product

from jaxepi._tables.columns import BOUND_WORDS, INTERVAL_WORDS, Columns, bound_of, key
from jaxepi._tables.numbers import rough
from jaxepi._tables.sheets import shown
from jaxepi._tables.words import words

_SUFFIXES = {"lower": "l", "upper": "u"}  # The WHO's RATE_N has RATE_NL and RATE_NU.


def bound_columns(
    columns: Columns, values: Iterable[int], bound: str, labels: set[int]
) -> dict[int, int | None]:
    """For each column of values, that of its bound: named after it, or else standing beside it.

    `labels` are the columns that are known to hold no values.
    """
    keys = [re.sub(r"[()\[\],/]", "", key(name)) for name in columns.names]
    parsed = [bound_of(name) for name in columns.names]
    by_key: dict[str, list[int]] = {}
    by_stem: dict[str, list[int]] = {}
    for i, (side, stem) in enumerate(parsed):
        by_key.setdefault(keys[i], []).append(i)
        if side == bound and stem:
            by_stem.setdefault(stem, []).append(i)
    stems = {stem for side, stem in parsed if side is None}
    sides = [_bare_side(columns, i, stems) for i in range(len(keys))]
    last = max((i for i, side in enumerate(sides) if side), default=0)
    # In `lower, a, upper, lower, b, upper` each value stands between its bounds.
    between = last >= 2 and sides[last - 2 : last + 1] == ["lower", None, "upper"]
    ahead = -1 if not between and _stand_before(columns, sides, labels) else 1

    def beside(column: int) -> int | None:
        if between:
            near = column + (1 if bound == "upper" else -1)
            return near if 0 <= near < len(sides) and sides[near] == bound else None
        for step in (ahead, -ahead):
            run: list[int] = []
            i = column + step
            while 0 <= i < len(sides) and sides[i]:
                run, i = [*run, i], i + step
            if step != ahead and run and _holds_values(columns, i, labels):
                return None  # They are the bounds of the value on their other side.
            if found := [i for i in run if sides[i] == bound]:
                return next((i for i in found if "95" in columns.names[i]), found[0])
        return None

    def find(column: int) -> int | None:
        stem = keys[column]
        names = [name for word in BOUND_WORDS[bound] for name in (stem + word, word + stem)]
        names += [stem + _SUFFIXES[bound]] if columns.names[column].endswith("_N") else []
        names += [stem + "up"] * (bound == "upper")  # Alone, the word is too common to go by.
        found = [i for name in names if stem for i in by_key.get(name, ())]
        found = found or by_stem.get(parsed[column][1], [])
        return min(found, key=lambda i: (i < column, abs(i - column))) if found else beside(column)

    return {column: find(column) for column in values}


def _holds_values(columns: Columns, column: int, labels: set[int]) -> bool:
    inside = 0 < column < len(columns.parts) and column not in labels
    return inside and columns.holds(column) == "numbers"


def _stand_before(columns: Columns, sides: list[str | None], labels: set[int]) -> bool:
    """Whether bounds come before their value: by which neighbour lies between them, if either."""
    runs = [list(run) for bare, run in groupby(range(len(sides)), lambda i: bool(sides[i])) if bare]
    votes = 0
    for run, row, mark in product(runs[:20], columns.sample[:20], ".,"):
        limits = [rough(row.at(i), mark) for i in run]
        for i, vote in ((run[0] - 1, -1), (run[-1] + 1, 1)):
            value = rough(row.at(i), mark) if i >= 0 and i not in labels else 0.0
            votes += vote * (value != 0 and min(limits) <= value <= max(limits))
    if votes or not runs:
        return votes > 0
    return not _holds_values(columns, runs[0][0] - 1, labels) and runs[-1][-1] + 1 < len(sides)


def _bare_side(columns: Columns, column: int, stems: set[str]) -> str | None:
    """The bound in a heading that names no other column, such as "95% lower credible interval"."""
    heading = shown(columns.parts[column][-1]) if columns.parts[column] else ""
    side, stem = bound_of(heading)
    interval = len(INTERVAL_WORDS.intersection(words(heading))) > 1
    return side if not stem or (interval and stem not in stems) else None
