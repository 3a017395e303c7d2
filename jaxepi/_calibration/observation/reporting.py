"""Factors on the expected report: the day of the week, and how complete the latest rows are."""

import re
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray
from numpyro.distributions import constraints, transforms

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation.options import (
    Named,
    as_option,
    by_stratum,
    is_fitted,
)
from jaxepi._calibration.observation.windows import days_in_unit
from jaxepi._declaration.calendar import Calendar
from jaxepi._declaration.labels import labels_of
from jaxepi._numerics.tracing import is_traced

COMPLETE = np.iinfo(np.int32).max
"""The age of a row whose report is final."""


class OwnWeekdays(Named):
    """The parameter that `weekday=True` adds. Its factors are 1 until it is given or fitted."""

    @staticmethod
    def of(label: str) -> "OwnWeekdays":
        """That of the series with this label."""
        return OwnWeekdays(re.sub(r"\W+", "_", f"{label} weekday").lstrip("_"))


def as_weekday(weekday: Any, what: str) -> Any:
    """Check the `weekday` of an `Observed`."""
    if isinstance(weekday, bool | np.bool_):
        return OwnWeekdays("") if weekday else None
    factors = as_option(weekday, what)
    if factors is not None and not is_fitted(factors):
        _require_seven(factors, what)
        labels = labels_of(weekday)
        days = labels[0].labels if isinstance(labels, tuple) and labels[0].is_text else None
        if days and [day[:2].lower() for day in days] != ["mo", "tu", "we", "th", "fr", "sa", "su"]:
            raise InputError(f"{what} must go from Monday to Sunday, not {', '.join(days)}.")
        if not is_traced(factors) and not ((factors >= 0).all() and (factors.sum(0) > 0).all()):
            raise InputError(f"{what} must have no factor below 0, and some above.")
    return factors


def _require_seven(factors: ArrayLike, what: str) -> None:
    if np.shape(factors)[:1] != (7,):
        raise InputError(
            f"{what} needs seven factors, Monday first, not shape {np.shape(factors)}."
        )


def weekdays(calendar: Calendar, times: Any) -> Int[Array, " time"]:
    """The day of the week, from 0 for Monday; or without dates, from 0 at time 0."""
    xp = jnp if is_traced(times) else np
    first = (calendar.origin + 3) % 7 if calendar.has_dates else 0  # type: ignore[operator]
    # A time in years can fall just short of its midnight, above all in single precision.
    return xp.floor(times * days_in_unit(calendar) + first + 0.01).astype(int) % 7


def weekday_effect(factors: Any, calendar: Calendar, times: Any, shape: tuple[int, ...]) -> Array:
    """The factor of each row, for observations of this shape. The seven are scaled to mean 1."""
    _require_seven(factors, "weekday")
    factors = by_stratum(factors, 1, shape, "weekday")
    return (factors / factors.mean(0))[weekdays(calendar, times)]


def as_completeness(completeness: Any, what: str) -> Any:
    """Check the `completeness` of an `Observed`."""
    shares = as_option(completeness, what)
    if shares is None or is_fitted(shares):
        return shares
    shares = shares.reshape(1) if not shares.ndim else shares
    if is_traced(shares):
        return shares
    if not shares.size or not (np.isfinite(shares) & (shares > 0) & (shares <= 2)).all():
        raise InputError(f"{what} must be shares above 0, such as [0.6, 0.9], not percentages.")
    if ((shares[0] > shares[-1]) & (shares[0] <= 1)).all():
        raise InputError(
            f"{what} begins with the latest row, which is the least complete, but these shares "
            "fall. Reverse them."
        )
    return shares


def ages_of(times: np.ndarray) -> np.ndarray:
    """How many of the series' times are later than each row's."""
    distinct, place = np.unique(times, return_inverse=True)
    return len(distinct) - 1 - place


def reported_so_far(shares: Any, ages: Any, shape: tuple[int, ...]) -> Array:
    """The share of each row that has been reported, for observations of this shape."""
    shares = by_stratum(jnp.atleast_1d(jnp.asarray(shares, float)), 1, shape, "completeness")
    return jnp.concatenate([shares, jnp.ones_like(shares[:1])])[jnp.minimum(ages, len(shares))]


class _SevenOfMeanOne(constraints.ParameterFreeConstraint):
    event_dim = 1

    def __call__(self, x: Any) -> Any:
        return constraints.simplex(x / 7)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.ones_like(prototype)


@transforms.biject_to.register(_SevenOfMeanOne)
def _from_six_numbers(_: _SevenOfMeanOne) -> transforms.Transform:
    scaled = transforms.AffineTransform(0.0, 7.0)
    return transforms.ComposeTransform([transforms.StickBreakingTransform(), scaled])


class WeekdayFactors(dist.Distribution):
    """The prior of seven factors of mean 1: seven times a flat Dirichlet."""

    support = _SevenOfMeanOne()

    def __init__(self) -> None:
        super().__init__(event_shape=(7,))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        gaps = dist.Exponential().sample(key, (*sample_shape, 7))
        return gaps / gaps.mean(-1, keepdims=True)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        # 6! on the simplex, less the Jacobian of scaling seven entries.
        return jnp.full(jnp.shape(value)[:-1], np.log(720) - 7 * np.log(7))
