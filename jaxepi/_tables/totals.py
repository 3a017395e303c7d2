"""Finding, among rows to be added up, those that are already the total of others."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxepi._tables.advice import warn, written
from jaxepi._tables.entries import Entry
from jaxepi._tables.layout import Layout
from jaxepi._tables.selection import matcher
from jaxepi._tables.sheets import shown
from jaxepi._tables.sums import Sums
from jaxepi._tables.words import is_total

Key = tuple[Any, ...]

_MOST_CELLS = 20_000_000


def grouped(
    layout: Layout,
    entries: Sequence[Entry],
    keys: Iterable[Key],
    values: Sequence[float],
    duplicates: str | None,
) -> dict[Key, list[int]]:
    """The entries that share each key. Totals are left out of a sum or a mean, with a warning."""
    found = defaultdict(list)
    for i, key in enumerate(keys):
        found[key].append(i)
    if duplicates not in ("sum", "mean"):
        return found
    groups = list(found.values())
    most = max(map(len, groups))
    used = {*layout.time, *(each.column for each in layout.sources)}
    used |= {i for i in layout.by.values() if i is not None and most < 2}
    labelled = [i for i in range(len(layout.columns.parts)) if i not in used] if most > 1 else []
    for column in labelled:
        if layout.columns.holds(column) in ("numbers", "dates") and column not in layout.filters:
            cells = layout.columns.cells(column)
            if len(set(cells)) > most or (layout.wide and column > layout.sources[0].column):
                continue  # Another measurement, and no code such as an age or a region's.
        groups = _without(layout, entries, groups, values, column)
    return dict(zip(found, groups, strict=True))


def _without(
    layout: Layout,
    entries: Sequence[Entry],
    groups: list[list[int]],
    values: Sequence[float],
    column: int,
) -> list[list[int]]:
    labels = {i: shown(entries[i].row.at(column)) for group in groups for i in group}
    mixed = [group for group in groups if len({labels[i] for i in group}) > 1]
    first: dict[str, int] = {}
    for i in sorted(i for group in mixed for i in group):
        first.setdefault(labels[i], i)
    names = list(first)
    if not names or len(names) * len(mixed) > _MOST_CELLS:
        return groups
    place = {name: i for i, name in enumerate(names)}
    table = np.zeros((len(names), len(mixed)))
    present = np.zeros(table.shape, bool)
    at = (
        np.array([place[labels[i]] for group in mixed for i in group]),
        np.repeat(np.arange(len(mixed)), list(map(len, mixed))),
    )
    np.add.at(table, at, [values[i] for group in mixed for i in group])
    present[at] = True
    worded = [i for i, name in enumerate(names) if is_total(name)]
    sums = Sums(table, present)
    sure, likely = sums.totals(worded if len(worded) < len(names) else [])
    asked = matcher(layout.filters.get(column, []))
    if (over := sums.overcounted(sure)) and column not in layout.filters:
        whole, name = names[over[0]], written(layout.columns.spelling(column))
        raise layout.columns.sheet.error(
            entries[first[whole]].row.number,
            f"the other rows add up to {over[1]} times {whole!r}, so they count everything more "
            f"than once. Give where={{{name}: {written(whole)}}}, or list there the rows to add.",
            where={str(layout.columns.spelling(column)): whole},
        )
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
    return [parts or group for parts, group in zip(kept, groups, strict=True)]
