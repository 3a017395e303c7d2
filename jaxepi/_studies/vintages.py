"""Data as they were known at a past time, from a table that says when each row was published."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi._base.errors import InputError
from jaxepi._declaration.calendar import Calendar, as_times
from jaxepi._studies.schema import Series
from jaxepi._tables.counts import corrected
from jaxepi._tables.dates import DAY_FIRST, MONTH_FIRST, ORDERS, dates
from jaxepi._tables.reading import Found

AXIS = "(as of)"


def with_axis(by: Any, axis: str, column: str) -> dict[str, Any]:
    """The reader's `by`, with one more axis, such as that of the time of publication."""
    listed = [] if by is None else by if isinstance(by, list) else [by]
    return (by if isinstance(by, dict) else {each: each for each in listed}) | {axis: column}


def known_at(found: Found, time: float, source: Series, calendar: Calendar) -> Found:
    """Each value as it was last published by a time; or, of a line list, the cases listed by then.

    A date includes its whole day, unless the model counts hours.
    """
    frame = found.data
    labels = frame.columns.get_level_values(AXIS)
    when = _published(labels.unique(), source.day_first)
    given = as_times([when[label] for label in labels], "The times of as_of")
    published = np.asarray(calendar.convert(given), float)
    if calendar.has_dates and calendar.unit != "hour" and np.isfinite(time):
        moment = pd.Timestamp(calendar.dates(time))
        if moment == moment.normalize():
            last = moment + pd.Timedelta(days=1, seconds=-1)
            time = float(calendar.convert(as_times(last, "The origin")))
    order = np.argsort(published, kind="stable")
    rows = frame.iloc[:, order[published[order] <= time + 1e-9]].T
    if rows.empty:
        raise InputError(f"Nothing had been published yet: the first as_of is {labels[order[0]]}.")
    others = [i for i, name in enumerate(frame.columns.names) if name != AXIS]
    groups = rows.groupby(level=others, sort=False) if others else rows.groupby(np.zeros(len(rows)))
    whole = source.cumulative and source.corrections != "missing"
    if whole and (rows.isna() & groups.ffill().notna()).any(axis=None):
        raise InputError(
            "With cumulative and as_of, each publication must list all the running totals up to "
            "then, since differences are taken within it. Add the rows that did not change."
        )
    data: pd.DataFrame = (groups.sum() if source.duplicates == "count" else groups.last()).T
    return replace(found, data=data if others else data.iloc[:, 0])


def corrected_apart(values: np.ndarray, times: np.ndarray, origin: float) -> np.ndarray:
    """Counts whose negatives are taken from earlier ones, though never back across the origin."""
    found, order = values.copy(), np.argsort(times)
    known = times[order] <= origin + 1e-9 * (1 + abs(origin))
    for rows in filter(len, (order[known], order[~known])):
        frame = pd.DataFrame(values[rows].reshape(len(rows), -1))
        found[rows] = corrected(frame, "earlier", False, "").to_numpy().reshape(found[rows].shape)
    return found


def _published(labels: Iterable[str], day_first: bool | None) -> dict[str, Any]:
    """The time that each label means, with the day and the month in one order for all."""
    meanings = {label: dates(label) for label in labels}
    if all(len(set(each.values())) == 1 for each in meanings.values()):
        return {label: next(iter(each.values())) for label, each in meanings.items()}
    orders = ORDERS if day_first is None else [DAY_FIRST if day_first else MONTH_FIRST]
    readings = [
        {label: each[order] for label, each in meanings.items()}
        for order in orders
        if all(order in each for each in meanings.values())
    ]
    if readings and all(each == readings[0] for each in readings):
        return readings[0]
    if readings:
        raise InputError("The dates of as_of may have the day or the month first. Give day_first.")
    try:
        return {label: float(label) for label in meanings}
    except ValueError:
        odd = next((label for label, each in meanings.items() if not each), next(iter(meanings)))
        raise InputError(
            f"The column as_of holds {odd!r}. Write its times as numbers, or as dates of one form."
        ) from None
