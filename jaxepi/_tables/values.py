"""The numbers in the chosen cells: gaps, zeros, percentages and censored values."""

import math
from collections.abc import Sequence

from jaxepi._tables.advice import warn
from jaxepi._tables.columns import Columns
from jaxepi._tables.numbers import MISSING, Reading, decimal_mark, is_missing, read_number
from jaxepi._tables.request import Request
from jaxepi._tables.sheets import Cell, compared, shown

DASHES = frozenset(("-", "--", "–", "—", "−"))


def gap_marks(request: Request) -> frozenset[str]:
    return MISSING | {compared(mark) for mark in request.missing}


def zero_marks(request: Request) -> frozenset[str]:
    zeros = frozenset(compared(mark) for mark in request.zero)
    return zeros | DASHES if zeros & DASHES else zeros


def read_values(
    columns: Columns, cells: Sequence[tuple[int, Cell]], request: Request
) -> tuple[list[float], list[int]]:
    """The value of each cell, given with its row's number, and which of them are censored."""
    sheet = columns.sheet
    readings = _readings(columns, cells, request)
    kinds = {
        reading.percent: cell
        for cell, reading in zip(cells[::-1], readings[::-1], strict=True)
        if abs(reading.value) > 0 and not reading.limit
    }
    if len(kinds) == 2 and request.percent is None:
        raise sheet.error(
            kinds[True][0],
            f"{shown(kinds[True][1])!r} has a percent sign, but {shown(kinds[False][1])!r} "
            f'in row {kinds[False][0]} has none. Give percent="number" if all are '
            'percentages, or percent="fraction" if those without are fractions.',
            percent="number",
        )

    def value(reading: Reading) -> float:
        number = reading.value / (100 if reading.percent and request.percent == "fraction" else 1)
        if reading.limit:
            halved = request.censored == "half" and reading.limit[0] in "<≤"
            return number / 2 if halved else math.nan
        return number

    return list(map(value, readings)), [i for i, each in enumerate(readings) if each.limit]


def warn_of_censored(columns: Columns, cells: Sequence[tuple[int, Cell]]) -> None:
    row, cell = cells[0]
    warn(
        f"{columns.sheet.place}, row {row}: {shown(cell)!r} is censored, so it is read as missing "
        f'({len(cells)} in all). Give censored="missing" to agree, or censored="half" to take '
        "half of an upper limit.",
        censored="missing",
    )


def _readings(
    columns: Columns, cells: Sequence[tuple[int, Cell]], request: Request
) -> list[Reading]:
    marks, zeros = gap_marks(request), zero_marks(request)

    def cleaned(cell: Cell) -> Cell:
        return 0.0 if zeros and is_missing(cell, zeros) else "" if is_missing(cell, marks) else cell

    cells = [(row, cleaned(cell)) for row, cell in cells]
    others = (cell for row in columns.sample for cell in row.cells)
    decimal = request.decimal or decimal_mark(columns.sheet, cells, others)
    gap = Reading(math.nan)
    readings = [
        gap if cell == "" else read_number(columns.sheet, row, cell, decimal) for row, cell in cells
    ]
    return [gap if each.value in request.missing and not each.limit else each for each in readings]
