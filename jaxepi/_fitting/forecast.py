"""Forecasts of what will be reported, and their scores."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray

from jaxepi._base.errors import InputError, listing, unknown, warn
from jaxepi._base.files import Place
from jaxepi._calibration.observation.data import Data, align
from jaxepi._calibration.observation.observed import Observed
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.alignment import arrange
from jaxepi._declaration.calendar import Calendar, as_times
from jaxepi._declaration.labels import stratum_labels
from jaxepi._declaration.scenarios import Scenario
from jaxepi._declaration.values import as_floats
from jaxepi._engines.core.failure import raise_failure
from jaxepi._engines.request import as_method
from jaxepi._fitting import hubverse
from jaxepi._fitting.fitted_model import FittedModel
from jaxepi._fitting.future_reports import (
    Future,
    draw_reports,
    final_values,
    require_alike,
    why_fixed,
)
from jaxepi._fitting.scores import HUB_LEVELS, SCORES, by_column, proper_scores
from jaxepi._numerics.types import Time, Times
from jaxepi._results.labelled import labelled_series, with_dates

Transform = Callable[[np.ndarray], np.ndarray]


class NoSuchSeries(InputError, KeyError):
    """A `KeyError` too, so that a forecast behaves as a mapping."""

    __str__ = InputError.__str__


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Mapping[str, xr.DataArray]):
    """Draws of what will be reported: `forecast["cases"]` is shaped (chain, draw, time, *axes).

    A series is found by its label, or by the name that it observes.

    Attributes:
        origin: The last time that the fit saw.

    Example:
        >>> forecast = fit.forecast([35, 42, 49])
        >>> forecast.quantiles([0.025, 0.5, 0.975])["cases"]
    """

    origin: float
    _draws: Mapping[str, xr.DataArray]
    _history: Mapping[str, xr.DataArray]
    _observed: Mapping[str, Observed]
    _calendar: Calendar
    _left_out: Mapping[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> xr.DataArray:
        return self._draws[self._label(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._draws)

    def __len__(self) -> int:
        return len(self._draws)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{label}: {each.shape}" for label, each in self._draws.items())
        return f"Forecast({shapes}; from t = {self.origin:.10g})"

    def _label(self, name: str) -> str:
        if name in self._left_out:
            raise NoSuchSeries(self._left_out[name])
        return find_series(name, {label: self._observed[label] for label in self._draws})

    def quantiles(self, levels: Sequence[float] = HUB_LEVELS) -> xr.Dataset:
        """Each series' quantiles, shaped (quantile, time, *axes); by default, the hubs' 23."""
        listed = np.atleast_1d(as_floats(levels, "levels"))
        if listed.ndim != 1 or not ((listed >= 0) & (listed <= 1)).all():
            raise InputError(f"levels must lie from 0 to 1, as [0.05, 0.5] do, not {levels!r:.60}.")
        found = []
        for each in self._draws.values():
            blank = each.isel(chain=0, draw=0, drop=True).expand_dims(quantile=listed)
            cuts = by_column(lambda draws: np.quantile(draws, listed, 0), _pooled(each))
            found.append(blank.copy(data=cuts.reshape(blank.shape)))
        return xr.merge([each.to_dataset() for each in found], "no_conflicts", "outer")

    def score(self, truth: Any, *, transform: Transform | None = None) -> pd.DataFrame:
        """A row for each time, series and stratum that has a true value. Lower scores are better.

        Args:
            truth: One or more `Observed`, matched by label; or values, or a dict of them by series.
                A pandas or xarray value is matched by its times, and any other by position.
                Rows that an `Observed` says are incomplete are left out.
            transform: Such as `np.log1p`, for the draws and the truth before they are scored.

        Returns:
            Columns `time`, `series`, `stratum`, `observed` and `median`; `crps`, the continuous
            ranked probability score; `wis`, the weighted interval score at the hubs' 23 levels; and
            `in_50` and `in_95`, whether those central intervals hold the truth.
        """
        true = {self._label(name): each for name, each in self._by_series(truth)}
        table = self._scores(
            {n: self._at_times(n, self._labelled(n, each)) for n, each in true.items()}, transform
        )
        if table.empty:
            raise InputError("truth has no value at any of the forecast's times, or no final one.")
        if self._calendar.has_dates:
            table["time"] = pd.to_datetime(self._calendar.dates(table["time"].to_numpy()))
        return table

    def _scores(self, truth: Mapping[str, np.ndarray], transform: Transform | None) -> pd.DataFrame:
        """`score`, given values in the shape of each series' forecast, and with model times."""
        tables = []
        for label, values in truth.items():
            each, change = self._draws[label], transform or np.asarray
            strata = stratum_labels("", {str(dim): each[dim].values for dim in each.dims[3:]})
            seen = np.flatnonzero(~np.isnan(values))
            times = np.repeat(each["time"].values, len(strata))
            where = {
                "time": times[seen],
                "series": label,
                "stratum": np.tile(strata, len(values))[seen],
            }
            draws = _pooled(each)[:, seen]
            tables.append(pd.DataFrame(where | proper_scores(draws, values.ravel()[seen], change)))
        if not tables:
            return pd.DataFrame(columns=["time", "series", "stratum", *SCORES])
        return pd.concat(tables, ignore_index=True)

    def _by_series(self, truth: Any) -> list[tuple[str, Any]]:
        listed = [truth] if isinstance(truth, Observed) else truth
        if isinstance(listed, list | tuple) and all(isinstance(a, Observed) for a in listed):
            pairs = [(each.label, each) for each in listed if each.label not in self._left_out]
            if len(dict(pairs)) < len(pairs):
                raise InputError("Two series of truth have one label. Give each its own label=.")
            return pairs
        if isinstance(truth, Mapping) or set(getattr(truth, "columns", ())) & set(self):
            return [(str(name), truth[name]) for name in truth]
        if len(self) > 1:
            raise InputError(f"Give truth as a dict by series, of which there are {listing(self)}.")
        return [(next(iter(self)), truth)]

    def _labelled(self, label: str, truth: Any) -> xr.DataArray:
        """True values in order of time, with the strata of a series' forecast."""
        each, what = self._draws[label], f"The truth of {label!r}"
        if isinstance(truth, Observed):
            require_alike(self._observed[label], truth, self._calendar)
            truth = final_values(truth)
        else:
            index = _times_of(truth)
            truth = Observed(
                label, each["time"].values if index is None else index, truth, lambda mean, p: mean
            )
        axes = {str(dim): tuple(each[dim].values.tolist()) for dim in each.dims[3:]}
        values = arrange(truth.values, truth.labels, axes, what, "compact", 1)
        if values.shape[1:] != each.shape[3:]:
            raise InputError(
                f"{what} has strata of shape {values.shape[1:]}, and the forecast {each.shape[3:]}."
            )
        coords = {"time": self._calendar.convert(truth.times), **{dim: each[dim] for dim in axes}}
        return xr.DataArray(values, coords, list(coords), label, each.attrs).sortby("time")

    def _at_times(self, label: str, truth: xr.DataArray) -> np.ndarray:
        """True values at the times of a series' forecast, with NaN where there is none."""
        times = self._draws[label]["time"].values
        same = np.isclose(times[:, None], truth["time"].values, 1e-12, 1e-9)
        if (twice := same.sum(1) > 1).any():
            raise InputError(f"The truth of {label!r} has two rows for t = {times[twice][0]:g}.")
        return np.where(same.any(1), truth.values[same.argmax(1)].T, np.nan).T

    def plot(self) -> Any:
        """A matplotlib figure of the recent data and the forecast's median and intervals."""
        from jaxepi._plots.forecast import plot_forecasts

        return plot_forecasts(self._history, [self._draws], self._calendar, self.origin)

    def to_hubverse(
        self,
        path: Place | None = None,
        *,
        reference_date: Time = None,
        target: str | Mapping[str, str] | None = None,
        location: str | Mapping[Any, str] | None = None,
        levels: Sequence[float] = HUB_LEVELS,
        unit: str | None = None,
        overwrite: bool = False,
    ) -> pd.DataFrame:
        """Write the quantiles as a CSV file for a forecast hub, and return them as a table.

        The quantiles of counts are rounded to whole numbers. The model must have dates.

        Args:
            path: The file; with None, nothing is written.
            reference_date: The date of horizon 0; by default, the first that is forecast.
            target: The hub's name for the series; or, by series, the names of those to be written.
            location: The code of the one place; or the axis of the places; or their codes by label.
                By default, the labels of the series' one axis are the codes.
            levels: Those of the quantiles.
            unit: Of the horizons: "day", "week", "month" or "year". By default weeks if all are
                whole weeks, and otherwise days.
            overwrite: Whether an earlier file may be replaced.
        """
        named = (
            {self._label(n): t for n, t in target.items()}
            if isinstance(target, Mapping)
            else {n: target or n for n in self}
        )
        found, dates = self.quantiles(levels), self._calendar.dates
        tables = []
        for label, name in named.items():
            each = found[label].sel(time=self[label]["time"].values)
            whole = not (np.nan_to_num(self[label].values) % 1).any()
            places = {a: own[0] for a, own in self._observed[label].stratum if len(own) == 1}
            tables.append(
                hubverse.rows(each.round() if whole else each, name, dates, places, location)
            )
        return hubverse.write(pd.concat(tables), path, reference_date, unit, overwrite)


def find_series(name: str, observed: Mapping[str, Observed]) -> str:
    """The label of the series that has this label, or else is the only one to observe this name."""
    found = [name] if name in observed else [n for n, a in observed.items() if a.names == (name,)]
    if len(found) > 1:
        raise NoSuchSeries(f"Several series observe {name!r}. Choose among {listing(found)}.")
    if not found:
        raise NoSuchSeries(*unknown("series", name, observed).args)
    return found[0]


def _pooled(draws: xr.DataArray) -> np.ndarray:
    """The draws shaped (draw, entry)."""
    return draws.values.reshape(math.prod(draws.shape[:2]), math.prod(draws.shape[2:]))


def _times_of(values: Any) -> Any:
    """The times that label pandas or xarray values, or None if only their positions do."""
    if isinstance(values, xr.DataArray):
        names = [n for n in values.coords if n in ("time", "date") or str(n).endswith("_time")]
        return values[names[0]].values if names else None
    index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
    if index is None or (isinstance(index, pd.RangeIndex) and index.start == 0 and not index.name):
        return None
    return index.get_level_values(0).unique() if index.nlevels > 1 else index


def assemble(
    model: AbstractModel,
    origin: float,
    data: Data,
    futures: Mapping[str, Future],
    reports: Sequence[np.ndarray],
) -> Forecast:
    """A forecast from each series' reports in the rows forecast, shaped (chain, draw, row, ...)."""
    draws, history = {}, {}
    for series, (label, future), own in zip(data.series, futures.items(), reports, strict=True):
        times, values = np.asarray(series.times), np.asarray(series.values)
        leading = {
            "chain": range(len(own)),
            "draw": range(own.shape[1]),
            "time": times[future.rows],
        }
        seen = np.flatnonzero(~np.isnan(values).reshape(len(times), -1).all(1))
        seen = seen[np.argsort(times[seen], kind="stable")]
        history[label] = labelled_series(model, series, values[seen], {"time": times[seen]})
        draws[label] = with_dates(labelled_series(model, series, own, leading), model.calendar)
    observed = {label: future.series for label, future in futures.items()}
    return Forecast(origin, draws, history, observed, model.calendar)


def forecast(
    fitted: FittedModel,
    times: Times,
    scenario: Scenario,
    series: str | Sequence[str] | None,
    key: PRNGKeyArray,
    throw: bool,
) -> Forecast:
    """`Fit.forecast`."""
    model, start = fitted.models().first(), fitted.settings["start"]
    times = np.atleast_1d(model.calendar.convert(as_times(times, "times")))
    if (
        times.ndim != 1
        or not times.size
        or not (np.isfinite(times).all() and (np.diff(times) > 0).all())
    ):
        raise InputError("times must list one or more finite times or dates, in increasing order.")
    every = {
        label: each._with(label=label, cumulative=False)
        for label, each in zip(fitted.settings["series"], fitted.observed, strict=True)
    }
    asked = [series] if isinstance(series, str) else series
    futures, left_out = {}, {}
    for label in every if asked is None else [find_series(name, every) for name in asked]:
        if not (cause := why_fixed(model, every[label], start)):
            futures[label] = Future.added(model, every[label], times)
        elif "je.load" not in cause and (own := Future.among(model, every[label], times)):
            futures[label] = own
        else:
            left_out[label] = cause
    if not futures or (left_out and asked is not None):
        raise InputError(" ".join(left_out.values()) or "series is empty: name one or more.")
    for cause in left_out.values():
        warn(f"{cause} It is left out of the forecast; choose the others with series=.")

    data = align(model, [each.series for each in futures.values()], start)[1].padded(model)
    seen = fitted.groups["observed_data"]
    origin = max(float(each[each.dims[0]].max()) for each in seen.data_vars.values())
    fitted = fitted.until(float(data.grid[-1]), key, model, origin)
    method = as_method(fitted.engine(None, mean_path=False), model)
    method.check(scenario.apply(model), np.asarray(data.grid))
    reports, runs = draw_reports(
        fitted.models(), fitted.conditioning(), scenario, data, method, key
    )
    if throw:
        raise_failure(model, runs.failure, None)
    chains = fitted.groups["posterior"].sizes["chain"]
    kept = [own[:, each.rows] for own, each in zip(reports, futures.values(), strict=True)]
    if failed := count_failed(kept):
        warn(f"{failed:,} of {len(kept[0]):,} draws have no report, and are left out of scores.")
    shaped = [each.reshape(chains, -1, *each.shape[1:]) for each in kept]
    return replace(assemble(model, origin, data, futures, shaped), _left_out=left_out)


def count_failed(reports: Sequence[np.ndarray]) -> int:
    """How many draws lack a report that other draws have."""
    lacking = [~np.isfinite(each).reshape(len(each), each[0].size) for each in reports]
    return int(
        np.concatenate([a[:, ~a.all(0)] if not a.all() else a for a in lacking], 1).any(1).sum()
    )
