"""What one cell may say as a time: a year, a date in its many orders, a week or a range."""

import datetime as dt
import re
from functools import lru_cache

from jaxepi._tables.numbers import printed, to_float
from jaxepi._tables.sheets import Cell, compared, shown
from jaxepi._tables.words import MONTHS, WEEK, month, unaccented

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = ORDERS = ("day first", "month first", "year first")
ISO_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)")

_YEAR = re.compile(r"(?:x|y|yr|year)?[ _]?([12]\d{3})(?:\.0+| \[yr\1\]| ?[*†‡]+| ?\([epr]\))?")
_CLOCK = re.compile(
    r"(?:,? |t)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?"
    r"(?: ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?))?$"
)
_LEAD = re.compile(
    r"^(?:(?:week (?:end|beginn|commenc|start)(?:ing|ed)|week of|w/[ecb]):? )?"
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,.]? )?"
)
_NOTE = re.compile(r" ?\[note[^\]]*\]")
_WORD = r"([^\W\d]+)"
_DAY = r"(\d\d?)(?:st|nd|rd|th|er|\.)?"
_TO = re.compile(r" (?:to|through|until|bis|au|al|a) | ?[–—~] ?| - |--|[-/]")
_WEEK_PATTERN = re.compile("%[UVW]")


def text_of(cell: Cell) -> str:
    """A cell as times are matched: without case, accents or footnote marks."""
    return _NOTE.sub("", unaccented(compared(cell))).strip("*†‡ ")


@lru_cache(maxsize=2**16)
def year(cell: Cell) -> float | None:
    """The year in a cell such as `2010`, `2010*` or `2010 [YR2010]`."""
    match = _YEAR.fullmatch(text_of(cell))
    return float(match[1]) if match else None


def year_span(cell: Cell) -> tuple[int, int] | None:
    """The first and last year of `2000-2005` or `2009/10`."""
    m = re.fullmatch(r"([12]\d{3}) ?(?:[-/–]|to) ?([12]\d{3}|\d\d)", text_of(cell))
    if m and len(m[2]) == 2:
        return (int(m[1]), int(m[1]) + 1) if (int(m[1]) + 1) % 100 == int(m[2]) else None
    return (int(m[1]), int(m[2])) if m and m[1] < m[2] else None


def is_season(cell: Cell) -> bool:
    """Whether a cell may name two years running, as `2018/19` does."""
    span = year_span(cell)
    return span is not None and span[1] == span[0] + 1


def week(cell: Cell, pattern: str | None = None) -> tuple[int, int] | None:
    """The year and week in `2020-W10`, `2020-10`, `202010` or `week 10, 2020`."""
    year, number = r"(?P<year>[12]\d{3})", r"(?P<week>\d\d?)"
    forms = [
        rf"{year}(?:[-/_ ]+|\.|[-/_, ]*{WEEK}[-_. ]*|(?=\d\d$)){number}",
        rf"(?:{WEEK}[-_. ]*)?{number}(?:[-/_, ]+| of ){year}",
    ]
    if pattern is not None:
        form = re.sub("%[YG]", lambda _: year, re.escape(pattern), count=1)
        forms = [_WEEK_PATTERN.sub(lambda _: number, form, count=1)] if form.count("(?P") else []
    for form in forms:
        m = re.fullmatch(form, text_of(cell).removesuffix(".0"), re.IGNORECASE)
        if m and 1 <= int(m["week"]) <= 53:
            return int(m["year"]), int(m["week"])
    return None


def is_week_pattern(pattern: str | None) -> bool:
    """Whether a pattern has a week but no day, in which case `strptime` ignores the week."""
    return bool(pattern and _WEEK_PATTERN.search(pattern) and not re.search("%[aAuwdj]", pattern))


def _full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 69 else 1900)


def long_period(text: str) -> tuple[str, int, int] | None:
    """The unit, year and first month of a month or a quarter."""
    if m := re.fullmatch(r"(\d{4})(?:[-/m年]|-m)(\d\d?)月?", text):
        return "month", int(m[1]), int(m[2])
    if m := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return "month", int(m[2]), int(m[1])
    if m := re.fullmatch(rf"{_WORD}[.,]?(?:[-/ ]| de )(\d{{4}})", text):
        return "month", int(m[2]), month(m[1])
    if m := re.fullmatch(rf"(\d{{4}})[-/ ]{_WORD}\.?", text):
        return "month", int(m[1]), month(m[2])
    if m := re.fullmatch(r"(\d{4})[-/ ]?q([1-4])", text):
        return "quarter", int(m[1]), 3 * int(m[2]) - 2
    if m := re.fullmatch(r"q([1-4])[-/ ](\d{4})", text):
        return "quarter", int(m[2]), 3 * int(m[1]) - 2
    return None


def _fields(text: str) -> dict[str, tuple[int, int, int]]:
    """Year, month and day under each order of reading that the form of the text allows."""

    def only(year: int, month: int, day: int) -> dict[str, tuple[int, int, int]]:
        return dict.fromkeys(ORDERS, (year, month, day))

    if m := re.fullmatch(r"x?(\d{4})[-/._年] ?(\d\d?)[-/._月] ?(\d\d?)[.日]?", text):
        return only(int(m[1]), int(m[2]), int(m[3]))
    if m := re.fullmatch(r"x?(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        a, b, last = int(m[1]), int(m[3]), _full_year(m[4])
        found = {DAY_FIRST: (last, b, a), MONTH_FIRST: (last, a, b)}
        if len(m[4]) == len(m[1]) == 2:
            found[YEAR_FIRST] = (_full_year(m[1]), b, int(m[4]))
        return found
    if m := re.fullmatch(rf"{_DAY}(?:[- /]| de )?{_WORD}[.,]?(?:[- /]| de )?(\d{{4}}|\d\d)", text):
        return only(_full_year(m[3]), month(m[2]), int(m[1]))
    if m := re.fullmatch(rf"{_WORD}\.?[- ]{_DAY},?[- ](\d{{4}})", text):
        return only(int(m[3]), month(m[1]), int(m[2]))
    if m := re.fullmatch(rf"(\d{{4}})[-/ ]{_WORD}\.?[-/ ](\d\d?)", text):
        return only(int(m[1]), month(m[2]), int(m[3]))
    period = long_period(text)
    return only(period[1], period[2], 1) if period else {}


@lru_cache(maxsize=2**16)
def dates(cell: Cell) -> dict[str, dt.datetime]:
    """The date that a cell means under each order of reading in which it is one."""
    if isinstance(cell, dt.date):
        return dict.fromkeys(ORDERS, dt.datetime(*cell.timetuple()[:6]))
    text = _LEAD.sub("", text_of(cell))
    clock = dt.timedelta()
    if m := _CLOCK.search(text):
        hours = int(m[1]) % 12 + 12 * (m[4] == "pm") if m[4] else int(m[1])
        clock = dt.timedelta(hours=hours, minutes=int(m[2]), seconds=float(m[3] or 0))
        text = text[: m.start()]
    found = {}
    for order, fields in _fields(text).items():
        try:
            found[order] = dt.datetime(*fields) + clock
        except (ValueError, OverflowError):
            continue
    return found


@lru_cache(maxsize=2**16)
def date_range(cell: Cell) -> dict[str, tuple[dt.datetime, dt.datetime]]:
    """The ends of `3 March 2031 to 9 March 2031` or `3-9 March 2031`, under each order."""
    text = re.sub(r" ?\([^()]*\)$", "", text_of(cell))  # The WHO adds the week: `(2014-W02)`.
    for mark in _TO.finditer(text) if len(text) < 80 else ():
        left, right = text[: mark.start()].strip(), text[mark.end() :].strip()
        if (named := re.match(rf"{_WORD}\.? \d", left)) and re.fullmatch(r"\d\d?,? \d{4}", right):
            right = f"{named[1]} {right}"
        found = {}
        for order, end in ({} if long_period(right) else dates(right)).items():
            # The first date may leave its month and year to the second.
            tails = [f"{gap}{end.year - back}" for back in (0, 1) for gap in (" ", "/", "")]
            tails = ["", f" {MONTHS[end.month - 1]} {end.year}", *tails]
            texts = (left + tail for tail in tails if not long_period(left + tail))
            starts = (dates(each).get(order) for each in texts)
            if start := next((each for each in starts if each and each <= end), None):
                found[order] = (start, end)
        if found:
            return found
    return {}


def digits(cell: Cell) -> str | None:
    parts = printed(cell)
    return parts.digits if parts and not (parts.limit or parts.percent or parts.lower) else None


@lru_cache(maxsize=2**16)
def is_numeric(cell: Cell) -> bool:
    if isinstance(cell, float) or year(cell) is not None:
        return True
    found = digits(cell)
    return found is not None and any(to_float(found, mark) is not None for mark in ".,")


@lru_cache(maxsize=2**16)
def by_pattern(cell: Cell, pattern: str) -> dt.datetime | None:
    if isinstance(cell, dt.date):
        return dates(cell)[DAY_FIRST]

    def english(word: re.Match[str]) -> str:
        name = MONTHS[month(word[0]) - 1] if month(word[0]) else None
        return word[0] if name is None else name if "%B" in pattern else name[:3]

    for text in (shown(cell), re.sub(_WORD, english, shown(cell))):
        try:
            if not re.search("%[YyGcx]", pattern):  # 1904 has a 29 February.
                return dt.datetime.strptime(f"{text} 1904", f"{pattern} %Y").replace(tzinfo=None)
            return dt.datetime.strptime(text, pattern).replace(tzinfo=None)
        except (ValueError, re.error):
            continue
    return None


@lru_cache(maxsize=2**16)
def is_dated(cell: Cell) -> bool:
    """Whether a cell is a date, a month, a week or a range of dates, and no mere number."""
    if isinstance(cell, str) and not re.search(r"\d\d", cell):
        return False
    return not is_numeric(cell) and bool(dates(cell) or week(cell) or date_range(cell))


def is_time(cell: Cell, time_format: str | None = None) -> bool:
    if time_format in ("number", "serial"):
        return is_numeric(cell)
    if is_week_pattern(time_format):
        return week(cell, time_format) is not None
    if time_format is not None:
        return by_pattern(cell, time_format) is not None
    return is_numeric(cell) or is_dated(cell) or year_span(cell) is not None


@lru_cache(maxsize=2**12)
def part_of_year(cell: Cell) -> tuple[str, int] | None:
    """The unit and number of `Feb`, `Q2` or `Week 10`."""
    text = text_of(cell)
    if number := month(text):
        return "month", number
    for unit, word, most in (("week", WEEK, 53), ("quarter", "q|quarter", 4), ("month", "m", 12)):
        if (m := re.fullmatch(rf"(?:{word})[-_. ]*(\d\d?)", text)) and 1 <= int(m[1]) <= most:
            return unit, int(m[1])
    return None


def bare_number(cell: Cell) -> int:
    """A whole number that may be a week's or a month's, or else 0."""
    m = re.fullmatch(r"[0-4]?\d|5[0-3]", shown(cell))
    return int(m[0]) if m else 0


def joined(cells: tuple[Cell, ...], units: tuple[str | None, ...]) -> Cell:
    """One time from a year and a week, a quarter, or a month and perhaps a day."""
    plainly = " ".join(filter(None, map(shown, cells)))
    if None in units:
        return plainly
    found: dict[str | None, int] = {}
    for cell, unit in zip(cells, units, strict=True):
        if part := part_of_year(cell):
            found[part[0]] = part[1]
        elif unit == "year" and (number := year(cell)):
            found[unit] = int(number)
        elif unit != "year" and (m := re.fullmatch(r"(\d\d?)(\.0+)?", text_of(cell))):
            found[unit] = int(m[1])
    if len(found) == len(cells):
        if found.keys() == {"year", "week"}:
            return f"{found['year']} week {found['week']}"
        if found.keys() == {"year", "quarter"}:
            return f"{found['year']} Q{found['quarter']}"
        if found.keys() == {"year", "month"} and 1 <= found["month"] <= 12:
            return f"{found['year']} {MONTHS[found['month'] - 1].title()}"
        if found.keys() == {"year", "month", "day"}:
            return f"{found['year']}-{found['month']:02}-{found['day']:02}"
    if units == ("year", "week") and (whole := week(cells[1])):  # The week has its year already.
        return f"{whole[0]} week {whole[1]}"
    return " | ".join(map(shown, cells)) if plainly else ""  # No time has a bar in it.
