"""Finding the year of weeks and months that run on from one year into the next."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, groupby, pairwise

from jaxepi._tables import dates as forms
from jaxepi._tables.advice import warn
from jaxepi._tables.sheets import Cell, Row, Sheet, shown

CYCLES = {"week": 53, "month": 12, "quarter": 4}


def years_on(numbers: Sequence[int], cycle: int) -> list[int] | None:
    """How many years after the first each week or month is, or None if they are in no order."""
    steps = [b - a for a, b in pairwise(numbers)]
    if all(2 * abs(step) <= cycle for step in steps):
        return [0] * len(numbers)
    forward = sum(1 if 2 * (step % cycle) <= cycle else -1 for step in steps if step)
    sign = 1 if forward >= 0 else -1
    back = [sign * step for step in steps if sign * step < 0]
    if len(back) > 1 or any(-2 * step <= cycle for step in back):
        return None
    return list(accumulate((sign * (sign * step < 0) for step in steps), initial=0))


def carried_years(
    rows: Sequence[tuple[int, Cell, int]], cycle: int, seasonal: bool
) -> dict[int, Cell]:
    """The years of rows (number, year, week or month) that follow on from one with a year.

    After New Year that is the next, unless the years are `seasonal`, each the name of a season.
    """
    found: dict[int, Cell] = {}
    for (above, year, last), (row, own, number) in pairwise(rows):
        name = found.get(above, year)
        if shown(own) or not (last and number and shown(name)):
            continue
        if last <= number:
            found[row] = name
        elif 2 * (last - number) > cycle:
            calendar = None if seasonal else forms.year(name)
            found[row] = calendar + 1 if calendar else name
    return found


def turning_weeks(sheet: Sheet, rows: Sequence[tuple[int, Cell, int]]) -> dict[int, Cell]:
    """The own years of weeks at New Year that were given the calendar year of one of their days."""
    runs = [
        (year, week, [row[0] for row in run])
        for (year, week), run in groupby(rows, lambda row: (forms.year(row[1]) or 0.0, row[2]))
    ]
    found: dict[int, Cell] = {}
    for before, (year, week, numbers), after in zip(runs, runs[1:], runs[2:], strict=False):
        if before[0] + 1 != after[0] or before[1] < 51 or not 0 < after[1] <= 2:
            continue
        if week == 1 and before[1] >= 52 and year == before[0]:
            found |= dict.fromkeys(numbers, after[0])
        elif week >= 52 and after[1] == 1 and year == after[0]:
            found |= dict.fromkeys(numbers, before[0])
    if found:
        row, own = next(iter(found.items()))
        warn(
            f"{sheet.place}, row {row}: a week at New Year has the calendar year and not its own, "
            f"so it is put in {shown(own)}, between its neighbours ({len(found)} such in all)."
        )
    return found


def season_years(
    sheet: Sheet, times: Iterable[tuple[Row, Cell, int]], part: str, ranges: str | None
) -> dict[tuple[Cell, int], int]:
    """The year of each week or month, where that beside it names a season such as `2018/19`."""
    seasons: dict[Cell, dict[int, Row]] = {}
    for row, name, number in times:
        if forms.year(name) or forms.year_span(name):
            seasons.setdefault(name, {}).setdefault(number, row)
    later: dict[Cell, dict[int, int]] = {}
    for name, numbers in seasons.items():
        if any(offsets := years_on(list(numbers), CYCLES[part]) or []):
            later[name] = {n: k - min(offsets) for n, k in zip(numbers, offsets, strict=True)}
    if ranges not in ("start", "end") and not any(map(forms.year_span, seasons)):
        for name in (name for name in later if len(later[name]) > 2):
            a, b = next(
                (a, b) for a, b in pairwise(later[name]) if later[name][a] != later[name][b]
            )
            raise sheet.error(
                seasons[name][b].number,
                f"{shown(name)} goes from {part} {a} to {part} {b}, so it runs into another year. "
                'If it names a season, give ranges="start" or "end" for which of the season\'s two '
                f"years it is. If not, give each {part} the year that it belongs to, in order.",
                ranges="start",
            )
        return {}
    seen = [{n for each in later.values() for n, k in each.items() if k == i} for i in (0, 1)]
    opens, closes = min(seen[0], default=CYCLES[part] // 2 + 1), max(seen[1], default=0)
    years: dict[tuple[Cell, int], int] = {}
    for name, numbers in seasons.items():
        span = forms.year_span(name)
        first = span[0] if span else int(forms.year(name) or 0) - (ranges == "end")
        second = 2 * max(numbers) <= CYCLES[part] and bool(later) and max(numbers) < opens
        second = second or max(numbers) <= closes
        if name not in later and not second and min(numbers) < min(opens, CYCLES[part] // 2 + 1):
            raise sheet.error(
                next(iter(numbers.values())).number,
                f"it is unclear in which year of the season {shown(name)} each {part} falls. Put "
                f"the rows in order of time, with the calendar's {part} numbers; or give a column "
                "of dates or of calendar years as time.",
            )
        years |= {(name, n): first + later.get(name, {}).get(n, second) for n in numbers}
    return years
