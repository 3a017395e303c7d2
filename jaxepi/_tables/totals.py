"""Finding, among rows to be added up, those that are already the total of others."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from jaxepi._tables.advice import warn, written
from jaxepi._tables.entries import Entry
from jaxepi._tables.layout import Layout
from jaxepi._tables.selection import matcher
from jaxepi._tables.sheets import shown
from jaxepi._tables.words import is_total

_MOST_CELLS = 20_000_000


def without_totals(
    layout: Layout, entries: Sequence[Entry], groups: list[list[int]], values: Sequence[float]
) -> list[list[int]]:
    """The groups of entries to be combined, less any totals, of which it warns."""
    most = max(map(len, groups))
    used = {*layout.time, *(each.column for each in layout.sources)}
    used |= {i for i in layout.by.values() if i is not None and most < 2}
    labelled = [i for i in range(len(layout.columns.parts)) if i not in used] if most > 1 else []
    for column in labelled:
        if layout.columns.holds(column) in ("numbers", "dates") and column not in layout.filters:
            cells = layout.columns.cells(column)
            if len(set(cells)) > most or (layout.wide and column > layout.sources[0].column):
                continue  # Another measurement, and no code such as an age or a region's.

        def label(i: int, column: int = column) -> str:
            return shown(entries[i].row.at(column))

        groups = _without(layout, entries, groups, values, column, label)
    return groups


def _without(
    layout: Layout,
    entries: Sequence[Entry],
    groups: list[list[int]],
    values: Sequence[float],
    column: int,
    label: Callable[[int], str],
) -> list[list[int]]:
    labels = {i: label(i) for group in groups for i in group}
    mixed = [group for group in groups if len({labels[i] for i in group}) > 1]
    first: dict[str, int] = {}
    for i in sorted(i for group in mixed for i in group):
        first.setdefault(labels[i], i)
    names = list(first)
    if not names or len(names) * len(mixed) > _MOST_CELLS:
        return groups
    place: dict[Hashable, int] = {name: i for i, name in enumerate(names)}
    table = np.zeros((len(names), len(mixed)))
    for j, group in enumerate(mixed):
        for i in group:
            table[place[labels[i]], j] += 0.0 if np.isnan(values[i]) else values[i]
    worded = [i for i, name in enumerate(names) if is_total(name)]
    sure, likely = _totals(table, worded if len(worded) < len(names) else [])
    asked = matcher(layout.filters.get(column, []))
    dropped = [names[i] for i in sure if not asked(names[i])]
    doubted = [names[i] for i in sure if asked(names[i])]
    doubted += [names[i] for i in likely if not asked(names[i])]
    for found, fate in ((dropped, "left out"), (doubted, "counted with them")):
        if found:
            keep = f", or list every label in where to keep {'it' if len(found) == 1 else 'them'}"
            warn(
                f"{layout.columns.sheet.place}, row {entries[first[found[0]]].row.number}: "
                f"{found[0]!r} looks like a total of other rows, and is {fate}. Give "
                f"exclude={written(found)} to leave totals out{keep * (found is dropped)}.",
                exclude=found,
            )
    kept = ([i for i in group if labels[i] not in dropped] for group in groups)
    return [rest or group for rest, group in zip(kept, groups, strict=True)]


def _totals(table: np.ndarray, worded: list[int]) -> tuple[list[int], list[int]]:
    """The rows of a table (label, time) that are surely totals, and those that may be."""
    sure = set(worded) | _subtotals(table)
    for whole in sorted(sure, key=lambda i: -abs(table[i]).sum())[:1]:
        if np.allclose(2 * table[whole], table.sum(0), rtol=1e-9, atol=0):
            return sorted({whole, *worded}), []  # It takes all the others to make it up.
    rest = [i for i in range(len(table)) if i not in sure and table[i].any()]
    if len(rest) < 3:
        return sorted(sure), []
    largest = max(rest, key=lambda i: abs(table[i]).sum())
    own, others = table[largest], table[rest].sum(0) - table[largest]
    if np.allclose(own, others, rtol=1e-9, atol=0):
        return (sorted({*sure, largest}), []) if _telling(own, 2, 10) else (sorted(sure), [largest])
    # Rounding, or cases of no known place, keep a total a little from the sum.
    near = abs(own - others).sum() <= 0.05 * abs(own).sum() and _telling(own, 3, 0)
    return sorted(sure), [largest] * bool(near)


def _subtotals(table: np.ndarray) -> set[int]:
    """The rows that equal the sum of two or more rows just above or just below them."""
    running = np.vstack([np.zeros(table.shape[1]), table.cumsum(0)])
    filled = np.r_[0, table.any(1).cumsum()]
    sums = running.sum(1)
    edges = {round(float(each), 6): i for i, each in enumerate(sums)}
    found = set()
    for i, row in enumerate(table):
        for edge, sign in ((i, -1), (i + 1, 1)):
            other = edges.get(round(float(sums[edge] + sign * row.sum()), 6))
            if other is None or sign * (filled[other] - filled[edge]) < 2:
                continue
            if _telling(row, 3, 20) and np.allclose(sign * (running[other] - running[edge]), row):
                found.add(i)
    return found


def _telling(row: np.ndarray, count: int, size: float) -> bool:
    """Whether a row has enough different and large numbers that a match is no coincidence."""
    return len(set(row.tolist()) - {0.0}) >= count and abs(row).max() >= size
