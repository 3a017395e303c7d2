"""Counts by interval: from the rows of a line list, from running totals, or from shorter ones."""

import datetime as dt
from collections.abc import Mapping
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd
from epiweeks import Week

from jaxepi._base.errors import InputError
from jaxepi._tables.advice import TableError, warn
from jaxepi._tables.request import Request
from jaxepi._tables.weeks import SYSTEMS, WHICH_WEEKS

_STEPS = {"day": "D", "week": "7D", "month": "MS", "quarter": "QS", "year": "YS"}
_MOST_PERIODS = 1_000_000


def period_asked(request: Request, kind: str, place: str) -> str | None:
    """The period to gather times of this kind into, if any."""
    every = request.every or ("week" if request.weeks and kind != "week" else None)
    if every is None:
        return "day" if request.duplicates == "count" and kind in ("date", "range") else None
    order = list(_STEPS)
    if kind == "number":
        need = "year, or a column of years listed in time" if request.weeks else "dates"
        option = "every" if request.every else "weeks"
        raise InputError(f"{place}: the times are plain numbers, and {option} needs {need}.")
    if kind in order and order.index(kind) > order.index(every):
        raise InputError(f"{place}: the times are {kind}s, which cannot be split into {every}s.")
    if every == "week" and kind != "week" and request.weeks is None:
        raise TableError(f'{place}: every="week" needs {WHICH_WEEKS}.', weeks="iso")
    return None if every == kind else every


def first_day(time: dt.datetime, period: str, weeks: str | None) -> dt.datetime:
    """When the day, week, month or year that holds a time begins."""
    day = time.date()
    if period == "week":
        day = Week.fromdate(day, SYSTEMS[str(weeks)]).startdate()
    month = 1 if period == "year" else day.month
    return dt.datetime(day.year, month, 1 if period in ("month", "year") else day.day)


def with_zeros(frame: pd.DataFrame, period: str, place: str) -> pd.DataFrame:
    """Counts for every period from the first case to the last."""
    index = frame.index
    if period != "number":
        every = pd.date_range(index[0], index[-1], freq=_STEPS[period], unit="us")
    elif index.dtype.kind != "i" or index[-1] - index[0] > _MOST_PERIODS:
        raise InputError(f"{place}: to be counted, the times must be dates or whole days or years.")
    else:
        every = pd.Index(np.arange(index[0], index[-1] + 1))
    gaps = np.diff(every.get_indexer(index))
    if gaps.size > 1 and gaps.max() > max(365, 0.8 * len(every)):
        ends = " and ".join(map(shown_time, index[gaps.argmax() :][:2]))
        warn(f"{place}: there is no case between {ends}. Check that neither is mistyped.")
    return frame.reindex(every).fillna(0.0)


def check_parts(groups: Mapping[tuple[Any, ...], list[int]], place: str) -> None:
    """Warn if a sum of running totals loses a part. `groups` has rows by time and stratum."""
    before: dict[int, int] = {}
    for (time, stratum), rows in sorted(groups.items()):
        if len(rows) < before.get(stratum, 0):
            warn(
                f"{place}: fewer running totals are added up at {shown_time(time)} than before, "
                "so the differences there are wrong. Read them apart with by, or fill in the rows."
            )
            return
        before[stratum] = len(rows)


def check_restart(totals: pd.DataFrame, corrections: str | None, place: str) -> None:
    """A total for the year to date starts again, which corrects none of the counts before."""
    before = totals.ffill().shift()
    fallen = ((2 * totals < before) & (before >= 10)).any(axis=1)
    if fallen.any() and corrections in (None, "earlier"):
        warn(
            f"{place}: the running total falls by more than half at {shown_time(fallen.idxmax())}. "
            'If it starts again there, as one for the year to date does, give corrections="missing"'
            ', and not "earlier", which would wipe out the counts before.',
            corrections="missing",
        )


def differences(frame: pd.DataFrame, place: str, gathered: bool) -> pd.DataFrame:
    """What was added since the time before. The first time has none, and so is left out."""
    if len(frame) < 2:
        raise InputError(f"{place}: cumulative needs two times or more, to take differences.")
    steps = np.diff(frame.index.to_numpy())
    long = np.flatnonzero(steps > 1.5 * median_low(steps))
    if long.size and not gathered:
        warn(
            f"{place}: the times are unevenly spaced, so the count at "
            f"{shown_time(frame.index[long[0] + 1])} covers all the time since "
            f"{shown_time(frame.index[long[0]])} ({long.size} such in all)."
        )
    return frame.diff().iloc[1:]


def gathered(frame: pd.DataFrame, period: str, request: Request, place: str) -> pd.DataFrame:
    """One row for each period. A sum over a period that the table covers in part is a gap."""
    starts = pd.DatetimeIndex(
        [first_day(each, period, request.weeks) for each in frame.index], dtype="datetime64[us]"
    )
    how = "sum" if request.cumulative else request.duplicates
    if how is None and starts.has_duplicates:
        raise TableError(
            f"{place}: several times fall in the {period} of "
            f'{shown_time(starts[starts.duplicated()][0])}. Give duplicates as "sum", "mean", '
            '"first" or "last".',
            duplicates="sum",
        )
    if how not in ("sum", "mean"):
        return frame.set_axis(starts)[~starts.duplicated("last" if how == "last" else "first")]
    groups = frame.groupby(starts)
    result = groups.agg(how).mask(frame.isna().groupby(starts).any())
    step = pd.Series(frame.index.normalize()).diff().mode()
    if how == "sum" and len(step) and step[0] > pd.Timedelta(0):
        sizes = groups.size()
        lengths = sizes.index + pd.tseries.frequencies.to_offset(_STEPS[period]) - sizes.index
        full = (lengths + pd.Timedelta(days=7 * (step[0].days > 27))) // step[0]
        short = sizes.index[sizes.to_numpy() < full]
        ends = short.intersection(sizes.index[[0, -1]])
        result.loc[ends] = np.nan
        if len(short):
            warn(
                f"{place}: the table has only part of the {period} of {shown_time(short[0])} "
                f"({len(short)} such in all). At either end of the series that is a gap; between "
                "them, the rows that there are make up the sum."
            )
    return result


def corrected(
    frame: pd.DataFrame, corrections: str | None, cumulative: bool, place: str
) -> pd.DataFrame:
    """Counts with their negative values, which correct earlier ones, treated as asked."""
    negative = frame < 0
    if corrections == "missing":
        return frame.mask(negative)
    if corrections == "zero":
        return frame.mask(negative, 0.0)
    if corrections == "earlier":
        return frame.apply(_taken_from_earlier)
    if cumulative and corrections is None and negative.any(axis=None):
        warn(
            f"{place}: the running total falls at {shown_time(negative.any(axis=1).idxmax())}, so "
            f"that count is negative ({int(negative.sum().sum())} in all). Give "
            'corrections="earlier" to take it from the counts before, "missing" to make it a '
            'gap, "zero", or "keep".',
            corrections="earlier",
        )
    return frame


def _taken_from_earlier(counts: pd.Series) -> pd.Series:
    values, owed = counts.to_numpy(copy=True), 0.0
    for i in np.flatnonzero(~np.isnan(values))[::-1]:
        values[i], owed = max(values[i] - owed, 0.0), max(owed - values[i], 0.0)
    return pd.Series(values, counts.index)


def shown_time(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")
