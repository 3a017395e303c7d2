"""A table's cells as the terminal shows them. Files and JSON keep every digit."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxepi._base.digits import percent, summary_cells, to_errors, to_figures

_COVERAGE = ("coverage_50", "coverage_95", "in_50", "in_95")
_ERRORS = ("error", "baseline_error", "mape")
_SCORES = ("errors", "holdout", "backtest", "by_group", "validation")
# By table, since a model's own names head the columns of others.
_SHARES = {
    **dict.fromkeys(_SCORES, (*_COVERAGE, *_ERRORS)),
    "extinction": ("probability",),
    "shares": ("share",),
    "identifiability": ("contraction",),
    "sensitivity_indices": ("first_order", "first_order_error", "total", "total_error"),
}
_ROUGH = (*_SCORES, "identifiability", "sensitivity_indices")
_USUAL_DRAWS = {"forecast": 1000.0}


def printable(text: str) -> str:
    """Text without control characters, which a terminal would act on."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def shown(cell: Any) -> str:
    """A cell that is no Monte Carlo estimate."""
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e5 <= abs(cell) < 1e15 else f"{cell:.6g}"
    return printable(str(cell))


def shown_row(
    table: str,
    header: Sequence[str],
    row: Sequence[Any],
    draws: float | None,
    errors: Mapping[str, float],
) -> list[str]:
    """The cells of one row, whose statistics may come from so many independent `draws`."""
    cells = dict(zip(map(str, header), row, strict=True))
    numbers = {n: v for n, v in cells.items() if isinstance(v, float) and math.isfinite(v)}
    written = {}
    if table in _ROUGH:
        written = {n: to_figures(v, 3) for n, v in numbers.items() if v % 1 and n != "origin"}
    if draws := draws or _USUAL_DRAWS.get(table):
        written = summary_cells(numbers, draws)
    if errors and row[0] in errors:
        written = {n: to_errors([v], [errors[row[0]]])[0] for n, v in numbers.items()}
    for name in numbers.keys() & set(_SHARES.get(table, ())):
        written[name] = percent(share := numbers[name], 0 if name in _COVERAGE else 1)
        if draws and 0 < share < 1:
            error = math.sqrt(share * (1 - share) / draws)
            (gap,) = to_errors([100 * min(share, 1 - share)], [100 * error])
            written[name] = percent(share, len(gap.partition(".")[2]))
    return [
        written[name].replace(",", "") if name in written else shown(cell)
        for name, cell in zip(header, row, strict=True)
    ]
