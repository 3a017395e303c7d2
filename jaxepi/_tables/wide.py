"""The columns that are headed by times, and headings among them that fail to be."""

import re
from collections import Counter
from typing import NamedTuple

from jaxepi._base.errors import listing
from jaxepi._tables import dates as forms
from jaxepi._tables.advice import renaming, warn, written
from jaxepi._tables.columns import Columns, bound_of, key
from jaxepi._tables.decoding import folded
from jaxepi._tables.numbers import is_number
from jaxepi._tables.request import Request
from jaxepi._tables.sheets import Cell, shown
from jaxepi._tables.words import is_total, is_unknown, month, words

_YEAR = re.compile(r"(?<!\d)(?:1[89]|2[01])\d\d(?!\d)")
_OPEN_ENDED = re.compile(
    r"[<>≤≥]|\d ?\+|\b(before|prior|pre|until|up to|earlier|after|post|since|later|onwards?)\b"
)
_RECENT = re.compile(r"\b(prov(isional)?|prelim\w*|projected|forecast|to date|ytd|latest)\b")


class Source(NamedTuple):
    """A column of values.

    Attributes:
        time: The parts of its heading that are a time, if the times run across.
        label: Its stratum, or the group of columns that it is in.
        units: What those parts are, where they are less than a whole time or a year.
        others: The other parts of its heading.
    """

    column: int
    time: tuple[Cell, ...]
    label: str | None = None
    units: tuple[str | None, ...] = ()
    others: tuple[Cell, ...] = ()


def times_across(columns: Columns, request: Request) -> list[Source]:
    """The columns under whole times or years; or else those under months, weeks or quarters."""
    pattern, bare = request.time_format, _bare_unit(columns, request)

    def whole(cell: Cell) -> bool:
        if pattern not in (None, "%m"):
            return forms.is_time(cell, pattern) and not forms.part_of_year(cell)
        if (request.weeks and forms.week(cell)) or (request.ranges and forms.year_span(cell)):
            return True
        return forms.year(cell) is not None or forms.is_dated(cell)

    def part(cell: Cell) -> str | None:
        if bare and (forms.bare_number(cell) or shown(cell) in ("0", "00")):
            return bare
        return found[0] if (found := forms.part_of_year(cell)) else None

    complete: list[Source] = []
    partial: list[Source] = []
    for i, parts in enumerate(columns.parts):
        if not request.excluded.isdisjoint(columns.spellings(i)):
            continue
        time = tuple(filter(whole, parts))[-1:]
        yearly = time and (forms.year(time[0]) or forms.is_season(time[0]))
        units: tuple[str | None, ...] = ("year",) if yearly else ()
        if (units or not time) and (within := next(filter(part, parts), None)) is not None:
            time, units = (*time, within), (*units, part(within))
        others = tuple(cell for cell in parts if cell not in time)
        if time and not (others and columns.is_bound(i)):
            source = Source(i, time, " / ".join(map(shown, others)), units, others)
            (complete if not units or "year" in units else partial).append(source)
    if any(len(each.time) > 1 for each in complete):  # A year's total beside its months is no time.
        complete = [
            each for each in complete if len(each.time) > 1 or not is_total(each.label or "")
        ]
    if complete or len({each.time for each in partial}) < 2:
        return complete
    usual = Counter(each.units for each in partial).most_common(1)[0][0]
    return [each for each in partial if each.units == usual]


def _bare_unit(columns: Columns, request: Request) -> str | None:
    """What headings such as 1, 2 and 3 count."""
    if request.weeks or request.time_format == "%m":
        return "week" if request.weeks else "month"
    numbers = {shown(parts[-1]).lstrip("0") for parts in columns.parts if parts}
    twelve = {each for each in numbers if each.isdigit()} == {str(n + 1) for n in range(12)}
    if not twelve or request.value or request.time_format or request.duplicates == "count":
        return None
    above = any(forms.year(parts[0]) for parts in columns.parts if len(parts) > 1)
    beside = (i for i, name in enumerate(columns.names) if not name.isdigit())
    return "month" if above or any(map(columns.holds_years, beside)) else None


def check_headings(columns: Columns, request: Request, others: set[int]) -> None:
    """Let no column among the times be left out silently. `others` are used in another way."""
    across = times_across(columns, request)
    taken = {each.column for each in across}
    shapes = {_shape(each.time[-1]) for each in across if len(each.time) == 1} - {"a"}
    keys = {key(each.time[-1]) for each in across}
    years = {forms.year(each.time[0]) for each in across}
    fewest = min(sum(map(str.isdigit, shown(each.time[-1]))) for each in across)
    counts = Counter(columns.names)
    subheadings = {shown(each.others[-1]) for each in across if each.others}
    if not (request.weeks or request.time_format) and _bare_unit(columns, request):
        warn(
            f"{columns.sheet.place}, row {columns.row.number}: the headings 1 to 12 are taken for "
            'months. Give time_format="%m" to agree, weeks if they are weeks, or list them in '
            "value if they are strata.",
            time_format="%m",
        )
    failed: list[int] = []
    doubtful: list[int] = []
    for i, name in enumerate(columns.names):
        spelt = columns.spellings(i)
        if i in taken or i in others or not name or not request.excluded.isdisjoint(spelt):
            continue
        named = set(map(float, _YEAR.findall(name)))
        unseen = None not in years and bool(named - years)
        stray = name in subheadings and columns.holds(i) == "numbers" and not is_total(name)
        if stray or (_OPEN_ENDED.search(spelt[-1]) and _is_about(name, keys)):
            doubtful.append(i)
            continue
        if bound_of(name)[0] or any(map(is_total, spelt)) or _is_about(name, keys):
            doubtful += [i] * (unseen and not bound_of(name)[0])
            continue
        begins = re.match(r"[12]\d{3}(?!\d)", name)
        change = len(re.findall(r"(?<!\d)[12]\d{3}(?!\d)", name)) > 1  # As in `2000-2010`.
        digits, before = sum(map(str.isdigit, name)), i < across[0].column
        alike = _shape(name) in shapes and digits >= fewest - 1  # `iso3` is not like `X2010`.
        if is_unknown(name) or re.fullmatch(r"\d{4}-?w99", spelt[-1]):  # Eurostat's unknown week.
            doubtful.append(i)
        elif alike or (begins and not change and float(begins[0]) not in years):
            (doubtful if before and len(name) > 10 and not alike else failed).append(i)
        elif not change and digits > 2 and 2 * digits >= len(name):
            (doubtful if before else failed).append(i)
        elif unseen or (not change and _resembles(name, i, across)):
            doubtful.append(i)
        elif i > across[0].column and counts[name] == 1 and not change:
            between, months = i < across[-1].column, across[0].units == ("month",)
            if between or (months and len(keys) < 12) or _shape(name).count("9") > 1:
                doubtful.append(i)
    if failed:
        names = [columns.names[i] for i in failed]
        what = "a plain year" if None not in years else "a time"
        raise columns.error(
            f"the heading {names[0]!r} is not {what}, as {shown(across[0].time[-1])!r} is. Correct "
            f"it, or give the pattern of all as time_format; or give exclude={written(names)} to "
            f"leave such columns out.{renaming(names) * (None not in years)}",
            exclude=names,
        )
    names = [columns.names[i] for i in doubtful if any(map(is_number, columns.cells(i)))]
    if names:
        warn(
            f"{columns.sheet.place}, row {columns.row.number}: the numbers under {listing(names)} "
            f"are left out, as that is not a time. Correct the heading, or give "
            f"exclude={written(names)} to agree.{renaming(names) * (None not in years)}",
            exclude=names,
        )


def _resembles(name: str, column: int, across: list[Source]) -> bool:
    """Whether a heading that is no time may stand for one all the same."""
    first, found = across[0], words(name)
    if _YEAR.search(name):
        return True
    if not first.column - 1 <= column <= across[-1].column + 1:
        return False
    if _RECENT.search(folded(name)) or _OPEN_ENDED.search(folded(name)):
        return True
    if "month" in first.units:
        lacks_january = column < first.column and forms.part_of_year(first.time[-1]) == ("month", 2)
        if lacks_january or any(map(month, found)):
            return True
    parted = bool({"week", "month", "quarter"} & set(first.units))
    return parted and any(forms.part_of_year(" ".join(found[:n])) or name.isdigit() for n in (1, 2))


def _shape(heading: Cell) -> str:
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", forms.text_of(heading)))


def _is_about(name: str, times: set[str]) -> bool:
    """Whether a heading is one of the times with a word added, as in `2010 rank`."""
    shorter = (re.sub(r"[\W_]*[^\W\d]+\W*$", "", name), re.sub(r"^\D+", "", name))
    return any(each != name and key(each) in times for each in shorter)
