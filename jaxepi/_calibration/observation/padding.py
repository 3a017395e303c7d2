"""Padding a series, so that nothing static in it depends on its times or its exact length."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from jaxepi._calibration.observation.operator import SMALL, most_open
from jaxepi._calibration.observation.row_by_row import is_row_by_row
from jaxepi._calibration.observation.series import Series
from jaxepi._calibration.observation.sizes import padded_rows, rounded_up
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.names import error_context
from jaxepi._numerics.tracing import is_traced


def padded(model: AbstractModel, series: Series, like: Series, times: int) -> Series:
    """A series at least as large as `like`, for a grid of so many times."""
    narrowed = _narrowed(model, series)
    series, like = narrowed, narrowed if like is series else _narrowed(model, like)
    count = len(series.times)
    if is_row_by_row(model, series):
        rows = np.arange(padded_rows(max(count, len(like.times))))
        series = series.take(np.where(rows < count, rows, np.argmax(series.times)))
        real = (rows < count).reshape(-1, *[1] * (series.values.ndim - 1))
        values = _numpy_for(series.values).where(real, series.values, np.nan)
        series = replace(series, values=values, size=np.array(count))
    series = replace(series, counters=max(series.counters, like.counters))
    if series.band:
        return _with_width(series, max(_width(series), _width(like)))
    width = max(int(np.max(each.last - each.first)) + 1 for each in (series, like))
    return replace(series, width=0 if series.values.size * times <= SMALL else rounded_up(width))


def _numpy_for(array: Any) -> Any:
    return jnp if is_traced(array) else np


def _width(series: Series) -> int:
    return next(iter(series.band.values())).shape[1]


def _with_width(series: Series, width: int) -> Series:
    columns = np.minimum(np.arange(width), _width(series) - 1)
    return replace(series, width=width, band={k: a[:, columns] for k, a in series.band.items()})


def _narrowed(model: AbstractModel, series: Series) -> Series:
    """A series whose fitted delay gives shares by lag, without the lags beyond them.

    Their number is not known until the priors have added their parameters.
    """
    if (delay := series.delay) is None:
        return series
    counts = []

    def trace() -> None:
        found = delay.checked(series.option(model, "delay"))
        counts.append(0 if isinstance(found, Distribution) else len(found))

    with error_context(f"series {series.label!r}"):
        jax.eval_shape(trace)
    if not (lags := counts[0]):
        return series
    first = np.maximum(series.first, series.last + 1 - (series.band["lags"] < lags).sum(1))
    counters = max(most_open(first, series.last), min(lags, padded_rows(len(first))))  # type: ignore[arg-type]
    width = rounded_up(max(int(np.max(series.last - first)) + 1, lags))
    return _with_width(replace(series, first=first, counters=counters), width)
