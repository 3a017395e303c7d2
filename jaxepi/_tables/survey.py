"""Working out how to read a table unasked, by guessing and then following the reader's advice."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

from jaxepi._base.errors import InputError
from jaxepi._tables.advice import Advice, TableWarning
from jaxepi._tables.columns import Columns, bound_of
from jaxepi._tables.dates import bare_number, is_dated, year_span
from jaxepi._tables.header import candidates
from jaxepi._tables.matrices import read_grid
from jaxepi._tables.numbers import is_number
from jaxepi._tables.reading import read
from jaxepi._tables.request import Request, checked_request
from jaxepi._tables.sheets import Sheet, shown
from jaxepi._tables.wide import times_across
from jaxepi._tables.words import is_total, unit, words

_MOST_TRIES = 30
_PREFERRED = (
    r"(obs|fact)? ?val(ue)?( numeric)?$",
    r"\b(new|weekly|daily) (cases|count)|^nuovi|current week$|^cases?$|ilitotal|\binc\b.*num",
    r"\b(cases?|casos|falle|fallzahl|confirm\w*|counts?|admissions|deaths?|incidence|prevalence|positivi?e?)\b",
    r"\b(total|estimated?|rate|number|percent\w*)\b",
)
_NO_VALUE = (
    r"\b(id|code|fips|uid|lat\w*|long?|longitude|row|index|iso\w*|age|alter|edad|location|rank)\b"
)


@dataclass
class Survey:
    """A way to read a table.

    Attributes:
        options: The arguments that read it.
        doubts: For each option that was guessed where the file is ambiguous, why it is needed.
        found: What the arguments give: a `Found`, an array, or None with `failure` saying why.
    """

    sheets: list[Sheet]
    columns: Columns
    options: dict[str, Any]
    doubts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    found: Any = None
    failure: InputError | None = None


def survey(path: Any, given: dict[str, Any]) -> Survey:
    """Read a series from a table with the options given and any others needed; or else an array."""
    request = checked_request(path, **given)
    sheets = request.sheets()
    filled = [each for each in sheets if each.head]
    if not filled:
        raise InputError(f"{path} is empty.")
    if filled[0].name is None:
        sheet, sheets = filled[0], filled[:1]
    else:
        sheet = max(filled, key=lambda each: _sheet_rank(each, request))
        given = {"sheet": sheet.name} | given if len(sheets) > 1 else given
    start = Survey(sheets, next(candidates(sheet, request)), given)
    series = _follow_advice(start, path, _guess, lambda each: read(each, [sheet]))
    if given.get("time") or _has_times(series.columns, request):
        return series
    array = _follow_advice(start, path, lambda *_: {}, lambda each: read_grid(each, [sheet]))
    return array if array.found is not None else series


def _has_times(columns: Columns, request: Request) -> bool:
    headless = columns.holds(0) == "years"
    return len(times_across(columns, request)) > 1 or headless or bool(_time_guess(columns))


def _sheet_rank(sheet: Sheet, request: Request) -> tuple[bool, bool, int]:
    """The first sheet with times and numbers is likelier to be wanted than notes or contents."""
    try:
        columns = next(candidates(sheet, request))
    except InputError:
        return False, False, 0
    numbers = sum(
        is_number(c) or is_dated(c) for row in columns.sample[:30] for c in row.cells[:30]
    )
    named = all(map(columns.matching, request.columns))
    return named, _has_times(columns, request), min(numbers, 20)


def _follow_advice(
    start: Survey,
    path: Any,
    guess: Callable[[Columns, Request], dict[str, Any]],
    reader: Callable[[Request], Any],
) -> Survey:
    result, agreed = replace(start, doubts={}, notes=[]), dict(start.options)
    for _ in range(_MOST_TRIES):
        request = checked_request(path, **agreed)
        result.columns = next(candidates(start.columns.sheet, request))
        result.options = guess(result.columns, request) | agreed
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TableWarning)
            try:
                result.found, result.failure = reader(checked_request(path, **result.options)), None
            except InputError as error:
                result.found, result.failure = None, error
        raised = [result.failure] if result.failure else [each.message for each in caught]
        advised = [each for each in raised if isinstance(each, Advice)]
        if not any([_adopt(each, agreed, result) for each in advised]):  # noqa: C419
            result.notes = [] if result.failure else list(map(str, raised))
            break
    return result


def _adopt(advice: Advice, options: dict[str, Any], result: Survey) -> bool:
    """Add the options that a message advises, and say whether any is new."""
    before = dict(options)
    for name, value in advice.options.items():
        if name in ("where", "rename"):
            options[name] = value | options.get(name, {})
        elif name in ("exclude", "missing", "zero"):
            old = options.get(name, [])
            options[name] = list(
                dict.fromkeys([*(old if isinstance(old, list) else [old]), *value])
            )
        elif name == "weeks" and "numbered in two ways" in result.doubts.get(name, ""):
            options[name] = value  # A week 53 has shown the first guess to be wrong.
            del result.doubts[name]
        else:
            options.setdefault(name, value)
        if options[name] != before.get(name):
            place = re.escape(result.columns.sheet.place)
            result.doubts.setdefault(name, re.sub(rf"^{place}[,:] ", "", str(advice)))
    return options != before


def _guess(columns: Columns, request: Request) -> dict[str, Any]:
    """The likeliest columns of times and values, where the request names none."""
    across = times_across(columns, request)
    headless = all(is_number(cell) or is_dated(cell) for cell in columns.row.cells)
    if len({each.time for each in across}) > 1 or headless:
        return {}
    time = [i for name in request.time for i in columns.matching(name)]
    time = time or _time_guess(columns)
    spelt = [columns.spelling(i) for i in time]
    options: dict[str, Any] = {"time": spelt[0] if len(spelt) == 1 else spelt} if time else {}
    if request.value or request.duplicates == "count" or not time:
        return options
    named = {i for name in request.columns for i in columns.matching(name)}
    values = [i for i in value_columns(columns) if i not in time and i not in named]
    if not values or _is_line_list(columns, time, values):
        return options | ({} if request.duplicates else {"duplicates": "count"})

    def rank(column: int) -> tuple[bool, int]:
        name, cells = " ".join(words(columns.names[column])), columns.cells(column)
        constant = len(set(cells)) == 1 < len(cells)
        return constant, next((n for n, form in enumerate(_PREFERRED) if re.search(form, name)), 9)

    return options | {"value": columns.spelling(min(values, key=rank))}


def value_columns(columns: Columns) -> list[int]:
    """The columns of numbers that are not times, codes or bounds."""

    def measures(column: int) -> bool:
        name = columns.names[column]
        coded = re.search(_NO_VALUE, " ".join(words(name))) and len(words(name)) < 3
        coded = coded and not re.search(r"\d", name) and not is_total(name)
        timed = unit(name) is not None and len(words(name)) < 3 and not re.search("(?i)case", name)
        timed = timed and words(name) != ["current", "week"]  # The NNDSS's count.
        numeric = columns.holds(column) in ("numbers", "years") and (bool(name) or column > 0)
        return numeric and not (coded or timed or bound_of(name)[0])

    return list(filter(measures, range(len(columns.parts))))


def _is_line_list(columns: Columns, time: list[int], values: list[int]) -> bool:
    """Whether each row has an identifier of its own, and its numbers describe one person."""
    if any(re.search(f, " ".join(words(columns.names[i]))) for i in values for f in _PREFERRED[:2]):
        return False
    for i, name in enumerate(columns.names):
        cells = columns.cells(i)
        if {"id", "patient"} & set(words(name)) and 2 < len(set(cells)) == len(cells):
            return (
                len(set(columns.cells(time[0]))) < len(cells) or "onset" in columns.names[time[0]]
            )
    return False


def _counts_within(columns: Columns, years: int, column: int) -> bool:
    """Whether a column numbers the weeks or months of each year, whatever its heading."""
    rows = [(row.at(years), bare_number(row.at(column))) for row in columns.sample[:300]]
    numbers = [number for _, number in rows if number]
    steps = [b - a for (x, a), (y, b) in pairwise(rows) if x == y and a != b]
    by_one = max(steps.count(1), steps.count(-1)) >= max(2, 0.9 * len(steps))
    others = len(value_columns(columns)) > 1
    return by_one and len(numbers) > 0.9 * len(columns.cells(column)) and others


def _time_guess(columns: Columns) -> list[int]:
    every = [i for i in range(min(len(columns.parts), 300)) if columns.cells(i)]
    varying = [i for i in every if len(set(columns.cells(i))) > 1]
    seasons = [i for i in every if all(map(year_span, columns.cells(i)))]
    dated = [i for i in varying if columns.holds(i) == "dates" and i not in seasons]
    if dated:

        def rank(i: int) -> tuple[bool, bool, bool]:
            name = columns.names[i].lower()
            stamp = bool(re.search("updat|modif|refer|birth|dob|as.of|issue|check", name))
            weekly = unit(shown(columns.cells(i)[0])) == "week"
            return stamp, weekly, not re.search("onset|end", name)

        if not rank(best := min(dated, key=rank))[0]:
            return [best]
    units: dict[str | None, int] = {}
    for i in every:
        name = columns.names[i]
        if columns.holds(i) == "years" and (
            unit(name) == "year" or len(words(name)) < 3 or "date" in words(name)
        ):
            units.setdefault("year", i)
        elif len(words(name)) < 3 and unit(name) != "year" and not re.search("(?i)case", name):
            units.setdefault(unit(name), i)
    units = {"year": seasons[0]} | units if seasons else units
    for parts in map(str.split, ("year week", "year month day", "year month", "year quarter")):
        if all(each in units for each in parts):
            return [units[each] for each in parts]
    if "year" in units:
        for i in (i for i in value_columns(columns) if _counts_within(columns, units["year"], i)):
            return [units["year"], i]
    named = [i for i in every if words(columns.names[i]) in (["t"], ["time"], ["date"], ["period"])]
    named += [units[each] for each in ("year", "day", "week", "month") if each in units]
    named = [i for i in named if any(re.search(r"\d", shown(cell)) for cell in columns.cells(i))]
    return (named or dated)[:1]
