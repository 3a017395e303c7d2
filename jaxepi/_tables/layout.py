"""Where under a header the times, the values and the labels of a series are."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from jaxepi._base.errors import InputError, listing
from jaxepi._tables.advice import written
from jaxepi._tables.columns import Columns, is_place, key
from jaxepi._tables.dates import bare_number, is_time, part_of_year
from jaxepi._tables.numbers import is_number
from jaxepi._tables.request import Request
from jaxepi._tables.sheets import Cell, Row, shown
from jaxepi._tables.times import refuse_short_month
from jaxepi._tables.weeks import WHICH_WEEKS
from jaxepi._tables.wide import Source, times_across
from jaxepi._tables.words import unit, words

_TIME_NAMES = ("year", "date", "time", "day", "week", "month", "period", "timeperiod", "t")
_VALUE_NAMES = ("value", "obsvalue")


@dataclass(frozen=True)
class Layout:
    """A series' place in a table. A time comes from the columns `time`, a heading, or both.

    Attributes:
        units: What each part of a time is, such as "year" and "week": the columns' parts first.
        by: The column of each axis' labels, or None where the sources are the labels.
    """

    columns: Columns
    filters: dict[int, list[Cell]]
    time: tuple[int, ...] = ()
    sources: list[Source] = field(default_factory=list)
    units: tuple[str | None, ...] = ()
    by: Mapping[str | None, int | None] = field(default_factory=dict)

    @property
    def wide(self) -> bool:
        return bool(self.sources and self.sources[0].time)

    @property
    def levels(self) -> int:
        """How many axes have their labels in the header."""
        return list(self.by.values()).count(None)

    def labels(self, source: Source) -> list[str]:
        """A source's label on each of those axes."""
        if self.levels < 2:
            return [source.label or ""] * self.levels
        found = (source.label or "").split(" / ")
        if len(found) < self.levels:
            raise self.columns.error(
                f"{source.label!r} has no label for each of the {self.levels} axes in by that are "
                "not columns. List only columns that have one in value."
            )
        return found[-self.levels :]

    @property
    def heading(self) -> str:
        return " ".join(filter(None, (self.columns.names[i] for i in self.time)))


def lay_out(columns: Columns, request: Request) -> Layout:
    """The layout that a request means under this header, or an error that says what is unclear."""
    sheet, row = columns.sheet, columns.row
    across = times_across(columns, request)
    named = [name for name in columns.names if name]
    if len(columns.parts) < 2 or len(named) < 2:
        alone = request.duplicates == "count" and len(named) == 1 and not is_time(row.at(0))
        placed = request.time and request.value and len(columns.parts) > 1
        if not (across or alone or placed):
            raise InputError(
                f"{sheet.place} has no header with two columns or more. If the cells are separated "
                "by something other than commas, semicolons, tabs or bars, give it as separator."
            )
    numeric = all(is_number(cell) for cell in row.cells[1:] if shown(cell))
    at = [i for name in request.time[:1] if is_place(name) for i in columns.matching(name)]
    headless = bool(at) and is_time(row.at(at[0])) and not columns.headed(request.time[0])
    headless = headless or (bool(at) and numeric and not across and len(named) > 1)
    if headless or (numeric and is_time(row.at(0)) and len(across) < len(named)):
        if not request.time or not all(name.isalnum() for name in request.columns):
            raise sheet.error(
                row.number,
                "the table has no header. Add a row of column names, or give the columns by their "
                "places, as in time=1 and value=2.",
                time=1,
                value=2,
            )
        timed = (each for each in sheet.head if at and is_time(each.at(at[0])))
        first = next(timed, row) if request.header is None else row
        above = Row(min(first.number, row.number) - 1, [""] * len(row.cells))
        columns, across = replace(columns, rows=[above], parts=[()] * len(row.cells)), []
    layout = Layout(columns, {columns.find(name): each for name, each in request.where.items()})
    layout = replace(layout, by=axes_of(columns, request))
    free = [i for i, name in enumerate(columns.names) if name and i not in layout.filters]
    free = [i for i in free if i not in layout.by.values()]
    timely = [i for i in free if columns.parts[i] and key(columns.parts[i][-1]) in _TIME_NAMES]
    wide = len(across) > 1 or (across and not (timely or request.time))
    if wide and request.value:
        groups = {key(part) for each in across for part in each.others}
        whole = {key(each.label or "") for each in across}
        wide = all(key(n) in groups | whole or not columns.matching(n) for n in request.value)
        wide = wide and not (
            request.time and all(len(columns.headed(n)) == 1 for n in request.value)
        )
    if wide and request.duplicates != "count" and (found := _wide(layout, request, across)):
        return found
    if not (request.time or request.time_format or timely):
        refuse_short_month(sheet, row.number, columns.names[1:], 2)
    return _long(layout, request, free, timely)


def axes_of(columns: Columns, request: Request) -> dict[str | None, int | None]:
    """With a list of value columns, a name in `by` that is no column names their axis.

    Under a header of several rows, as many such names are an axis for each row.
    """
    axes: dict[str | None, int | None] = {}
    corner = {key(part) for part in columns.parts[0]} if len(columns.parts[0]) > 1 else set()
    loose = [n for n in request.by.values() if not columns.matching(n) or key(n) in corner]
    keyed = all(" / " in (label or "") for label in request.value.values()) and request.several
    levels = loose if len(loose) > 1 and (len(loose) <= len(columns.rows) or keyed) else []
    for axis, name in request.by.items():
        first = request.several and None not in axes.values() and not columns.headed(name)
        if name in levels or (first and not levels):
            axes[axis] = None
        else:
            column = columns.find(name)
            axes[axis if axis != name or columns.headed(name) else columns.name(column)] = column
    return axes | {None: None} if request.several and None not in axes.values() else axes


def _long(layout: Layout, request: Request, free: list[int], timely: list[int]) -> Layout:
    columns = layout.columns
    time = [columns.find(name) for name in request.time] or _time_columns(columns, free, timely)
    if not time:
        raise columns.error(
            f"say which column holds the times, by giving time as one of: {columns.choices()}. "
            "A list of columns, such as a year and a week, makes one time."
        )
    layout = replace(layout, time=tuple(time), units=_units(columns, time, request))
    if request.duplicates == "count":
        if request.value or request.bound or request.cumulative:
            raise InputError(
                'duplicates="count" counts rows, so it takes no value, bound or cumulative. To add '
                'up a column, give duplicates="sum".'
            )
        return layout
    sources = []
    for name, label in request.value.items():
        column = columns.find(name)
        lowest = shown(columns.parts[column][-1]) if columns.parts[column] else name
        alone = len(columns.headed(lowest)) < 2 and layout.levels < 2
        sources.append(Source(column, (), label or (lowest if alone else columns.name(column))))
    values = [i for i in free if i not in time and (request.time or i not in timely)]
    if not sources and layout.levels > 1:
        values = [i for i in values if len(columns.parts[i]) > 1 or columns.holds(i) == "numbers"]
        values = [i for i in values if request.excluded.isdisjoint(columns.spellings(i))]
        sources = [Source(i, (), columns.names[i]) for i in values if not columns.is_bound(i)]
    values = [i for i in values if key(columns.names[i]) in _VALUE_NAMES] or values
    if not sources and len(values) > 1:  # Remarks and labels are no values.
        values = [i for i in values if columns.holds(i) != "labels"]
        values = [i for i in values if columns.cells(i)] if len(values) > 1 else values
    if not sources and len(values) != 1:
        raise columns.error(
            f"say which column holds the values, by giving value as one of: {columns.choices()}. "
            f'If each row is one case, give duplicates="count".{_if_numbered(columns.names[1:])}'
        )
    return replace(layout, sources=sources or [Source(values[0], ())])


def _if_numbered(headings: list[str]) -> str:
    numbered = sum(map(bool, map(bare_number, headings))) > max(1, len(headings) / 2)
    return f' If the numbers are weeks, give {WHICH_WEEKS}; if months, time_format="%m".' * numbered


def _time_columns(columns: Columns, free: list[int], timely: list[int]) -> list[int]:
    """The columns that plainly hold the times, or none."""
    units = [unit(columns.names[i]) for i in timely]
    if len(timely) == 1:
        return timely
    for parts in (["year", "week"], ["year", "month"], ["year", "month", "day"]):
        if sorted(map(str, units)) == sorted(parts):
            return [timely[units.index(each)] for each in parts]
    if timely or len(free) > 200:
        return []
    least = min(2, len(columns.sample))  # A date that is the same in every row is no time.
    dated = [i for i in free if columns.holds(i) == "dates" and len(set(columns.cells(i))) >= least]
    return dated if len(dated) == 1 else []


def _units(columns: Columns, time: list[int], request: Request) -> tuple[str | None, ...]:
    """What each of several columns of times holds. None means that they are joined as written."""
    if len(time) == 1 or request.time_format:
        return (None,) * len(time)
    units = [_unit_of(columns, i, request) for i in time]
    if units[0] != "year" and columns.holds(time[0]) == "dates":
        return (None,) * len(time)
    if len(time) == 3 and units[0] == "year":
        units = ["year", units[1] or "month", units[2] or "day"]
    if "year" not in units or None in units:
        months = max(map(bare_number, columns.cells(time[-1])), default=0) <= 12
        raise columns.error(
            f"it is unclear how {listing(map(columns.name, time))} make a time. For a year and a "
            f"week give {WHICH_WEEKS}; or else give the pattern of the cells joined by spaces, "
            'such as time_format="%Y %m".',
            **({"time_format": "%Y %m"} if months else {"weeks": "iso"}),
        )
    return tuple(units)


def _unit_of(columns: Columns, column: int, request: Request) -> str | None:
    if columns.holds_years(column):
        return "year"
    written_as = next(filter(None, map(part_of_year, columns.cells(column))), None)
    found = written_as[0] if written_as else unit(columns.names[column])
    return found or ("week" if request.weeks else None)


def _wide(layout: Layout, request: Request, across: list[Source]) -> Layout | None:
    """The layout of a table whose times run across, or None if they do not after all."""
    columns = layout.columns
    taken = {each.column for each in across}
    labels = [i for i in range(across[0].column) if i not in taken]
    named = [i for i, name in enumerate(columns.names) if i not in taken and unit(name)]
    given = [i for name in request.time for i in columns.matching(name)[:1]]
    units = across[0].units
    time: list[int] = []
    if units and "year" not in units:  # Months or weeks across, and years down.
        years = [i for i in (*labels, *named) if columns.holds_years(i)]
        time, units = (given or years)[:1], ("year", *units)
        if not time and request.year is None:
            if request.time or any(columns.holds(i) == "dates" for i in labels):
                return None
            raise columns.error(
                f"the {units[1]}s run across, but no column holds their year. Give the year of the "
                "first, as in year=2020."
            )
        if time and not columns.holds_years(time[0]):
            return None
        units = units if time else units[1:]
    elif units == ("year",):  # Years across, and perhaps months or weeks down.
        asked = {*layout.filters, *layout.by.values()}
        unasked = [i for i in (*labels, *named) if i not in asked]
        for i in given or (unasked if request.duplicates is None else []):
            part = _unit_of(columns, i, request if given else replace(request, weeks=None))
            if part in ("week", "month", "quarter") and _are_parts(columns, i):
                time, units = [i], (part, "year")
    layout = replace(layout, time=tuple(time), units=units)
    return _choose_across(layout, request, across, labels)


def _are_parts(columns: Columns, column: int) -> bool:
    cells = columns.cells(column)
    parts = [
        cell for cell in cells if part_of_year(cell) or shown(cell).removesuffix(".0").isdigit()
    ]
    return len(parts) > len(cells) / 2


def _choose_across(
    layout: Layout, request: Request, across: list[Source], labels: list[int]
) -> Layout:
    """Choose among sub-columns or groups of columns by `value`, or else let it name a row."""
    columns = layout.columns
    groups: dict[str, list[Source]] = {}
    for each in across:
        groups.setdefault(each.label or "", []).append(each)
    sources, rows = [], []
    for name, label in request.value.items():
        found = [g for g in groups if key(g) == key(name)]
        found = found or [g for g, each in groups.items() if key(name) in map(key, each[0].others)]
        if len(found) == 1:
            sources += [each._replace(label=label or name) for each in groups[found[0]]]
        else:
            rows.append(name)
    if not sources and len(groups) > 1 and layout.levels < 2:
        raise columns.sheet.error(
            columns.rows[0].number,
            f"each time has several columns. Choose by giving value as one of: {listing(groups)}."
            + _if_numbered(list(groups)),
            **({"weeks": "iso"} if {"52", "1"} <= set(groups) else {"value": next(iter(groups))}),
        )
    if rows:  # A long table on its side.
        free = [i for i in labels if i not in layout.filters and i not in layout.time]
        wanted = set(map(_words_of, rows))
        holding = [i for i in free if any(_words_of(r.at(i)) in wanted for r in columns.sample)]
        if sources or not (holding or (labels == free == [0])):
            raise _across_error(columns)
        column = (holding or free)[0]
        axes = {axis: column if at is None else at for axis, at in layout.by.items()}
        layout = replace(layout, filters={**layout.filters, column: list(rows)}, by=axes)
    elif request.time and not layout.time:
        raise _across_error(columns)
    return replace(layout, sources=sources or across)


def _words_of(cell: Cell) -> str:
    return " ".join(words(shown(cell)))


def _across_error(columns: Columns) -> InputError:
    first = written(str(columns.spelling(0)))
    return columns.error(
        "the times run across the columns. Leave out time and value, and choose the row with "
        f"where, by its label in a column such as {first}."
    )
