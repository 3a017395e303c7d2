"""Numbers as they are printed: decimal and thousands marks, percent signs, gaps and limits."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxepi._tables.advice import written
from jaxepi._tables.decoding import folded, plain
from jaxepi._tables.sheets import Cell, Sheet, compared, shown

MISSING = frozenset(
    (
        *("", ".", "..", "...", "....", ":", "-", "--", "–", "—", "?"),
        *("na", "n/a", "n.a.", "n.a", "#n/a", "<na>", "nan", "null", "none", "nd", "n.d."),
        *("missing", "no data", "not available"),
        *("[x]", "[z]", "[c]", "[u]", ": c", ": u", ": z", ": m", ": @c"),  # The ONS and Eurostat.
    )
)
ERROR_CELL = re.compile(r"#(n/a|[a-z/0]+[!?]|#{2,})$")
_DIGITS = r"[+-]?[\d.,][\d.,' ]*?(?:e[+-]?\d+)?"
_PRINTED = re.compile(
    rf"(?P<limit>[<>]=?|[≤≥])? ?(?P<digits>{_DIGITS}) ?(?P<percent>%)?"
    r"(?: ?(?:[*†‡]+|\([epr]\)|\[[a-z]\])| [bdepu]{1,3})?"  # Footnote marks; Eurostat's flags.
    r"(?: ?[\[(] ?(?P<lower>[^\[\]()]+?) ?(?:-|–|—|to|;) ?(?P<upper>[^\[\]()]+?) ?[\])])?"
)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands}' ])(?:\d{{3}}(?P=mark))*\d{{3}}"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped}{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Printed(NamedTuple):
    """The parts of a cell such as `<5%` or `23 [20-25]`."""

    limit: str | None
    digits: str
    percent: str | None
    lower: str | None
    upper: str | None


def printed(cell: Cell) -> Printed | None:
    """The parts of a text cell that has the look of a number."""
    if not isinstance(cell, str) or len(cell) > 100:
        return None
    if not cell.isascii():
        if any(unicodedata.category(letter) == "No" for letter in cell):
            return None  # Normalising would turn the footnoted 12² into 122.
        cell = folded(cell).replace("−", "-").replace("’", "'")
    match = _PRINTED.fullmatch(plain(cell).lower())
    return Printed(*match.groups()) if match and re.search(r"\d", match["digits"]) else None


def to_float(digits: str, decimal: str) -> float | None:
    """The number that the digits mean with this decimal mark, if they are well formed."""
    if not _GRAMMARS[decimal].fullmatch(digits):
        return None
    thousands = "," if decimal == "." else "."
    value = float(re.sub(f"[{thousands}' ]", "", digits).replace(decimal, "."))
    return value if math.isfinite(value) else None


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or printed(cell) is not None


def rough(cell: Cell, decimal: str) -> float:
    """A cell's number, or else 0, for comparing cells before they are read."""
    parts = printed(cell)
    return cell if isinstance(cell, float) else (parts and to_float(parts.digits, decimal)) or 0.0


def _readings(cell: Cell) -> dict[str, float]:
    parts = printed(cell)
    both = {mark: to_float(parts.digits, mark) for mark in _GRAMMARS} if parts else {}
    return {mark: value for mark, value in both.items() if value is not None}


def decimal_mark(sheet: Sheet, cells: Sequence[tuple[int, Cell]], others: Iterable[Cell]) -> str:
    """The decimal mark that the cells prove, or else that the table's other cells prove."""
    proofs: dict[str, tuple[int, Cell]] = {}
    doubts = []
    for row, cell in cells:
        readings = _readings(cell)
        if len(readings) == 1:
            proofs.setdefault(next(iter(readings)), (row, cell))
        elif len(set(readings.values())) == 2:
            doubts.append((row, cell, readings))
    if len(proofs) == 2:
        (row, cell), (later_row, later) = proofs.values()
        raise sheet.error(
            later_row,
            f"{shown(later)!r} and {shown(cell)!r} in row {row} use different decimal marks. "
            "Write them the same way.",
        )
    if proofs or not doubts:
        return next(iter(proofs), ".")
    marks = {next(iter(each)) for each in map(_readings, others) if len(each) == 1}
    if len(marks) == 1:
        return marks.pop()
    if sheet.separator == "," and not marks:
        # Where commas separate the cells, a point is a decimal point.
        doubts = [doubt for doubt in doubts if "," in str(doubt[1])]
    if not doubts:
        return "."
    row, cell, readings = doubts[0]
    raise sheet.error(
        row,
        f"{shown(cell)!r} is ambiguous, as its mark may be a decimal or a thousands mark. "
        f'Give decimal="." to read {readings["."]:g}, or decimal="," to read {readings[","]:g}.',
        decimal=max(readings, key=lambda mark: abs(readings[mark])),
    )


class Reading(NamedTuple):
    """What one cell says. With a `limit`, such as `<`, the value is only a bound."""

    value: float
    limit: str | None = None
    percent: bool = False


def is_missing(cell: Cell, missing: frozenset[str] = MISSING) -> bool:
    return compared(cell) in missing


def read_number(sheet: Sheet, row: int, cell: Cell, decimal: str) -> Reading:
    """Read a cell that is not marked as missing."""
    if isinstance(cell, float):
        return Reading(cell)
    parts = printed(cell)
    value = to_float(parts.digits, decimal) if parts else None
    if parts is None or value is None:
        how = f' with decimal="{decimal}"' if _readings(cell) else ""
        text = shown(cell)[:60]
        raise sheet.error(
            row,
            f"{text!r} is not a number{how}. Correct the cell, or, if it marks a gap, "
            f"give missing={written([text])}.",
            missing=[text],
        )
    return Reading(value, parts.limit, parts.percent is not None)
