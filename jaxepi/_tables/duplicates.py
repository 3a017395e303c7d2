"""The errors for times that repeat, or that have lost their year."""

from collections.abc import Sequence
from itertools import pairwise

from jaxepi._base.errors import InputError, listing
from jaxepi._tables.advice import TableError, warn, written
from jaxepi._tables.entries import Entry
from jaxepi._tables.layout import Layout
from jaxepi._tables.numbers import is_number
from jaxepi._tables.request import Request
from jaxepi._tables.sheets import compared, shown
from jaxepi._tables.times import Time
from jaxepi._tables.weeks import WHICH_WEEKS
from jaxepi._tables.words import is_total, unit

_COMBINE = 'give duplicates as "sum", "mean", "first" or "last"'


def duplicate_error(layout: Layout, entries: Sequence[Entry], every: Sequence[Entry]) -> InputError:
    """The error for several values at one time, naming a column that tells them apart."""
    columns, time = layout.columns, shown(entries[0].time)
    first, second = entries[0].row, entries[1].row
    if first is second:
        return columns.error(f"two columns are headed {time!r}. Remove one, or {_COMBINE}.")
    place = f"{columns.sheet.place}, rows {first.number} and {second.number}"
    used = {*layout.time, *(each.column for each in layout.sources)}
    differing = [
        i
        for i in range(len(columns.parts))
        if i not in used
        and not (layout.wide and i > layout.sources[0].column and is_number(first.at(i)))
        and compared(first.at(i)) != compared(second.at(i))
    ]

    def rank(i: int) -> tuple[bool, bool, int]:
        # Labels recur from time to time, and measurements do not.
        distinct = len({each.row.at(i) for each in every})
        numeric = columns.holds(i) == "numbers"
        return numeric and distinct > len(entries), numeric, 0 if layout.wide else distinct

    column = min(differing, key=rank, default=None)
    if column is None or rank(column)[0]:
        part = [columns.row.number + 1, second.number - 1]
        blocks = layout.wide or second.number > first.number + 1
        return TableError(
            f"{place}: two rows have the time {time!r}. Remove one, or {_COMBINE}."
            + (f" To read one part of the sheet, give rows, as in rows={part}." * blocks),
            **({"rows": part} if layout.wide else {"duplicates": "sum"}),
        )
    labels = list(dict.fromkeys(shown(each.row.at(column)) for each in entries))
    name = columns.spelling(column)
    whole = [each for each in labels if is_total(each) and is_total(each.split()[0])]
    return TableError(
        f"{place}: several series have the time {time!r}. Choose one with where, giving "
        f"{name!r} as one of {listing(labels, 6)}; or, to combine them, {_COMBINE}; or give "
        f"by={written(name)} to read them all.",
        where={str(name): (whole or labels)[0]},
    )


def check_wrapping(
    layout: Layout, request: Request, entries: Sequence[Entry], times: Sequence[Time]
) -> None:
    """Weeks or months of several years cannot be put in order by their numbers alone."""
    columns, part = layout.columns, unit(layout.heading)
    numbers = [each for each in times if isinstance(each, float)]
    cycle = {"month": 12, "quarter": 4}.get(part or "", 53)
    if len(layout.time) != 1 or layout.wide or request.time_format or len(numbers) < len(times):
        return
    if not all(each.is_integer() and 0 <= each <= cycle for each in numbers):
        return
    which = f" with {WHICH_WEEKS}" if cycle == 53 else ""
    named = (i for i, name in enumerate(columns.names) if unit(name) == "year")
    year = next(
        (i for i in named if i not in layout.by.values() and columns.holds(i) == "years"), None
    )
    if year is not None and part in ("week", "month", "quarter"):
        pairs = sorted({(shown(e.row.at(year)), n) for e, n in zip(entries, numbers, strict=True)})
        if all(a[1] < b[1] for a, b in pairwise(pairs)):
            return
        both = [columns.spelling(year), columns.spelling(layout.time[0])]
        message = (
            f"{columns.sheet.place}: the numbers in {layout.heading!r} start again each year. Give "
            f"time={written(both)}{which}, or choose one {columns.name(year)!r} with where."
        )
        if request.duplicates is None or len(set(numbers)) == len(pairs):
            raise TableError(message, time=both)
        warn(f'{message} The years are combined; give time_format="number" to agree.')
        return
    for (_, a), (entry, b) in pairwise(zip(entries, numbers, strict=True)):
        turns = {a, b} in ({52, 1}, {53, 1}) or (
            part in ("week", "month") and abs(a - b) >= 0.75 * cycle
        )
        whole = len(set(numbers)) == max(numbers) - min(numbers) + 1
        steps = [y - x for x, y in pairwise(numbers) if 0 < abs(y - x) < abs(a - b)]
        in_order = all((step > 0) == (a > b) for step in steps)
        one_year = whole and numbers[0] in (0, 1, max(numbers))
        if turns and in_order and (steps or part) and not one_year:
            raise columns.sheet.error(
                entry.row.number,
                f"{layout.heading!r} goes from {a:g} to {b:g}, so it runs into another year. List "
                "the column of years in time too, or give the year of the first row, as in "
                f'year=2020,{which}; or give time_format="number" if these are plain numbers.',
            )
