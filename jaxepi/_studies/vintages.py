"""Data as they were known at a past time, from a table that says when each row was published."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi._base.errors import InputError
from jaxepi._tables.dates import dates
from jaxepi._tables.reading import Found

AXIS = "(as of)"


def with_axis(by: Any, axis: str, column: str) -> dict[str, Any]:
    """The reader's `by`, with one more axis, such as that of the time of publication."""
    listed = [] if by is None else by if isinstance(by, list) else [by]
    return (by if isinstance(by, dict) else {each: each for each in listed}) | {axis: column}


def known_at(found: Found, time: float, convert: Callable[[Any], float], counted: bool) -> Found:
    """Each value as it was last published by a time; or, if `counted`, the cases listed by then."""
    frame = found.data
    labels = frame.columns.get_level_values(AXIS)
    when = {label: convert(_published(label)) for label in labels.unique()}
    published = labels.map(when).to_numpy(float)
    order = np.argsort(published, kind="stable")
    rows = frame.iloc[:, order[published[order] <= time + 1e-9]].T
    if rows.empty:
        raise InputError(f"Nothing had been published yet: the first as_of is {labels[order[0]]}.")
    others = [i for i, name in enumerate(frame.columns.names) if name != AXIS]
    groups = rows.groupby(level=others, sort=False) if others else rows.groupby(np.zeros(len(rows)))
    data: pd.DataFrame = (groups.sum() if counted else groups.last()).T
    return replace(found, data=data if others else data.iloc[:, 0])


def _published(label: str) -> Any:
    meanings = set(dates(label).values())
    if len(meanings) == 1:
        return meanings.pop()
    try:
        return float(label)
    except ValueError:
        raise InputError(
            f"The column as_of holds {label!r}. Write its times as numbers, or as year-month-day."
        ) from None
