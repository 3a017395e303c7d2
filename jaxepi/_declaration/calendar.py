"""Dates as model times, by one rule: days since the origin, divided by the days in a time unit."""

import datetime
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration.values import as_floats
from jaxepi._numerics.tracing import is_traced

DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_EPOCH = np.datetime64("1970-01-01", "us")
_DAY = np.timedelta64(86_400_000_000, "us")


class Dates(eqx.Module):
    """Dates that wait for a model's calendar, as days since 1970."""

    days: Any


def _moment(value: Any) -> np.datetime64:
    # NumPy would read "2020" as a date, where a number typed as text is as likely.
    if isinstance(value, str) and value.count("-") != 2:
        raise ValueError
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.replace(tzinfo=None)
    if not isinstance(value, str | datetime.date | np.datetime64):
        raise ValueError
    return np.datetime64(value, "us")  # type: ignore[call-overload]


def as_times(value: Any, what: str) -> Any:
    """Numbers as floats; dates, datetimes and ISO text such as "2020-02-29" as `Dates`."""
    if isinstance(value, Dates):
        return value
    if is_traced(value):
        return as_floats(value, what)
    try:
        array = np.asarray(value)
        dated = isinstance(next(array.flat, None), str | datetime.date)
        if array.dtype.kind != "M" and not dated:
            return as_floats(value, what)
        moments = np.array([_moment(each) for each in array.flat], "datetime64[us]")
    except ValueError:
        raise InputError(
            f"{what} must be all numbers, or all dates such as '2020-02-29', not {value!r:.80}."
        ) from None
    return Dates(((moments - _EPOCH) / _DAY).reshape(array.shape))


def numbers(times: Any) -> Any:
    """Something that has the shape and order of the times, dated or not."""
    return times.days if isinstance(times, Dates) else times


def undated(tree: Any) -> Any:
    """A pytree with numbers in place of its dates, for checks that need no calendar."""
    return jax.tree.map(numbers, tree, is_leaf=lambda leaf: isinstance(leaf, Dates))


class Calendar(eqx.Module):
    """A model's unit of time, and the date of its time 0 in days since 1970."""

    unit: str | None = eqx.field(static=True)
    origin: float | None = eqx.field(static=True)

    __getattribute__ = object.__getattribute__  # Equinox's bound methods are slow to make.

    @staticmethod
    def of(unit: str | None, origin: Any) -> "Calendar":
        """The calendar that a model declares."""
        if unit is not None and unit not in DAYS_IN:
            raise unknown("time unit", unit, DAYS_IN)
        if origin is None:
            return Calendar(unit, None)
        date = as_times(origin, "origin")
        if not isinstance(date, Dates) or date.days.shape:
            raise InputError(f"origin must be one date, such as '2020-01-01', not {origin!r}.")
        return Calendar(unit, float(date.days))

    @property
    def has_dates(self) -> bool:
        """Whether times can be shown as dates."""
        return self.unit is not None and self.origin is not None

    def starting(self, start: Any) -> "Calendar":
        """With no origin of its own, a model that starts on a date takes that date as time 0."""
        if self.origin is None and isinstance(start, Dates):
            return Calendar(self.unit, float(np.ravel(start.days)[0]))
        return self

    def convert(self, tree: Any) -> Any:
        """Replace all the dates in a pytree by model times."""
        return jax.tree.map(self._convert, tree, is_leaf=lambda leaf: isinstance(leaf, Dates))

    def _convert(self, times: Any) -> Any:
        if not isinstance(times, Dates):
            return times
        if self.unit is None:
            raise InputError(
                "Dates need the model's unit of time. Declare it with time_unit='day' "
                f"(or {', '.join(repr(unit) for unit in DAYS_IN if unit != 'day')})."
            )
        if self.origin is None:
            raise InputError(
                "Dates need the date of the model's time 0. Give the start as a date, or "
                "declare the model with origin='2020-01-01'."
            )
        return (times.days - self.origin) / DAYS_IN[self.unit]

    def dates(self, times: Any) -> np.ndarray:
        """The dates of model times, to the nearest second."""
        if self.unit is None or self.origin is None:
            raise InputError("The model has no calendar: declare its time_unit and origin.")
        seconds = np.round((np.asarray(times) * DAYS_IN[self.unit] + self.origin) * 86_400)
        return seconds.astype("int64").astype("datetime64[s]")
