"""Backtests: forecasts from past origins, each made from what was known then, and their scores."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
import xarray as xr

from jaxepi._base.checks import positive, whole
from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._base.files import Place
from jaxepi._calibration.methods.method import FitMethod
from jaxepi._declaration.calendar import Calendar, Dates, as_times
from jaxepi._engines.request import as_key
from jaxepi._execution.devices import on_device
from jaxepi._fitting.alike_posteriors import AlikePosteriors
from jaxepi._fitting.backtest_jobs import run_all
from jaxepi._fitting.baselines import BASELINES, baseline_draws
from jaxepi._fitting.diagnostics import Diagnostics
from jaxepi._fitting.forecast import Forecast, Transform
from jaxepi._fitting.rolling_origin import RollingOrigin, Settings
from jaxepi._fitting.run import method_and_likelihood
from jaxepi._fitting.scores import SCORES
from jaxepi._numerics.types import Seed, Time, Times

_GROUPS = ("series", "stratum", "origin", "horizon")
_BY_UNIT = ("model", "observed", "truth")


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """A model's forecasts from past origins, scored beside those of two simple forecasters.

    "carry_forward" repeats the last value, with the spread of past changes. "trend" extends a
    log-linear trend of the last five values, with the spread of its own past errors.

    Attributes:
        forecasts: The model's `Forecast` from each origin, under the origin as it was given; with
            several units, under (unit, origin).
        diagnostics: Those of the fit at each origin. The first say if a `fallback` made it.

    Example:
        >>> test.summary(by="horizon")
    """

    forecasts: Mapping[Any, Forecast]
    diagnostics: Mapping[Any, Diagnostics]
    _truth: Mapping[Any, Mapping[str, xr.DataArray]]  # By unit, or under None.
    _calendar: Calendar
    _dated: bool

    @property
    def passed(self) -> bool:
        """Whether the fit at every origin passed its diagnostics."""
        return all(each.passed for each in self.diagnostics.values())

    @property
    def _units(self) -> list[Any]:
        return [unit for unit in self._truth if unit is not None]

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The rows of `Forecast.score`, for each forecaster, unit and origin."""
        return self.score()

    def score(self, *, transform: Transform | None = None) -> pd.DataFrame:
        """`scores`, after a transformation of the draws and the truth, such as `np.log1p`."""
        tables: dict[str, list[pd.DataFrame]] = {name: [] for name in ("model", *BASELINES)}
        for key, own in self.forecasts.items():
            unit = key[0] if self._units else None
            # A stratum with no past has no baseline, and is scored for no forecaster.
            truth = {
                label: np.where(
                    own._history[label].notnull().any("time"),
                    own._at_times(label, self._truth[unit][label]),
                    np.nan,
                )
                for label in own
            }
            for name, listed in tables.items():
                draws = own._draws
                if name in BASELINES:
                    draws = {
                        n: baseline_draws(
                            BASELINES[name], own._history[n], a, own._observed[n], own._calendar
                        )
                        for n, a in draws.items()
                    }
                found = replace(own, _draws=draws)._scores(truth, transform)
                listed.append(
                    found.assign(forecaster=name, unit=[unit] * len(found), origin=own.origin)
                )
        every = [each for listed in tables.values() for each in listed]
        table = pd.concat([each for each in every if len(each)] or every[:1], ignore_index=True)
        for name in ("origin", "time") if self._dated else ():
            table[name] = pd.to_datetime(self._calendar.dates(table[name].to_numpy(float)))
        return table[
            [
                "forecaster",
                *["unit"] * bool(self._units),
                "origin",
                "time",
                "series",
                "stratum",
                *SCORES,
            ]
        ]

    def summary(
        self,
        by: str | Sequence[str] = "series",
        *,
        transform: Transform | None = None,
        units: Sequence[Any] | None = None,
    ) -> pd.DataFrame:
        """Each forecaster's mean scores, by "series", "stratum", "origin", "horizon" or "unit".

        `mae` and `mape` are the median's mean absolute error, and that as a share of the true
        values other than 0. `relative_wis` is `wis` over that of carrying forward. `units`
        limits the means to some of them.
        """
        groups = [by] if isinstance(by, str) else list(by)
        known = [*_GROUPS, *["unit"] * bool(self._units)]
        for name in set(groups) - set(known):
            raise unknown("group", name, known, "by")
        table = self.scores if transform is None else self.score(transform=transform)
        if units is not None:
            units = [units] if isinstance(units, str) else list(units)
            if not (units and self._units):
                raise InputError("units must list some of those of a backtest of several units.")
            for unit in set(units) - set(self._units):
                raise unknown("unit", str(unit), map(str, self._units), "units")
            table = table[table["unit"].isin(units)]
        error, ahead = (table["median"] - table["observed"]).abs(), table["time"] - table["origin"]
        table = table.assign(
            mae=error,
            mape=error / table["observed"].abs().replace(0, np.nan),
            horizon=ahead if self._dated else ahead.round(9),
        )
        grouped = table.groupby([*groups, "forecaster"], sort=False)
        found = grouped[["mae", "mape", "crps", "wis", "in_50", "in_95"]].mean()
        found.insert(0, "forecasts", grouped.size())
        carried = found["wis"].where(found.index.get_level_values("forecaster") == "carry_forward")
        scale = carried.groupby(groups).transform("max") if groups else carried.max()
        found.insert(5, "relative_wis", found["wis"] / scale)
        return (
            found.sort_index(level=groups, sort_remaining=False, kind="stable") if groups else found
        )

    def plot(self) -> Any:
        """A matplotlib figure of the truth, and the model's forecasts from some of the origins."""
        from jaxepi._plots.forecast import plot_forecasts

        def titled(unit: Any, series: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
            return {n if unit is None else f"{unit}: {n}": each for n, each in series.items()}

        truth = {n: v for unit, own in self._truth.items() for n, v in titled(unit, own).items()}
        ordered = sorted(self.forecasts.items(), key=lambda each: each[1].origin)
        listed = [titled(key[0] if self._units else None, each) for key, each in ordered]
        return plot_forecasts(truth, listed, self._calendar, None)

    def __repr__(self) -> str:
        failed = sum(not each.passed for each in self.diagnostics.values())
        note = f"; the fits at {failed} failed their diagnostics" if failed else ""
        count = len(self.forecasts) // len(self._truth)
        of = f"{count} origins" + f" in each of {len(self._units)} units" * bool(self._units)
        scores = "Nothing is scored." if self.scores.empty else self.summary().to_string()
        return f"Backtest of {of}{note}:\n{scores}"


def backtest(
    model: Any,
    observed: Any,
    priors: Any,
    *,
    origins: Times,
    horizon: float,
    truth: Any = None,
    start: Time = 0,
    method: FitMethod | None = None,
    likelihood: Any = None,
    known: str | Sequence[str] = (),
    draws: int | None = None,
    seed: Seed = 0,
    progress: bool = True,
    checkpoint: Place | None = None,
    overwrite: bool = False,
    device: str | None = None,
    fallback: FitMethod | Sequence[FitMethod] = (),
) -> Backtest:
    """Fit afresh at each origin to what was known then, forecast, and score the forecasts.

    Nothing dated after an origin is used. Later observations are cut; a `Piecewise` or
    `Interpolated` parameter keeps the last value that it had been given, and an `Extrapolated` one
    goes on from it; and later impulses do not happen. The arguments not listed here are those of
    `fit`.

    For many independent units, such as countries, give any of `model`, `observed` and `truth` as a
    dict by unit. Each unit is fitted apart, and those of one size share their compiled programs.

    Args:
        model: A model, or a function of the origin that gives one.
        observed: The series; or a function of the origin that gives them as they were known then.
        priors: The priors, or a function of the origin that gives them.
        origins: Times or dates. The fit at each sees the data up to and including it.
        horizon: How far ahead to forecast, in the model's unit of time. Each true value that lies
            that far or less after an origin is forecast.
        truth: The series to score against, by label; by default, `observed`. The latest rows of
            one that has a `completeness` are not scored.
        start: The time, or date, of the initial state.
        method: As for `fit`. `Laplace()` is far quicker than the default, `NUTS()`.
        likelihood: As for `fit`.
        known: Parameters whose later values are known in advance, such as school terms; and
            "impulses" if those are.
        draws: About how many in each forecast, as for `Fit.forecast`.
        seed: An integer or a JAX key.
        progress: Whether to show progress on stderr.
        checkpoint: A folder where each origin's forecast is saved. The same call resumes from it.
        overwrite: Whether the checkpoint of a different backtest may be discarded.
        device: "cpu" or "gpu"; by default, JAX's choice.
        fallback: One or more slower methods, tried in turn where a fit fails its diagnostics.

    Example:
        >>> test = je.backtest(model, cases, priors, origins=[28, 35], horizon=14)
        >>> test.summary()
    """
    methods, likelihood = _methods(method, fallback, likelihood)
    times = as_times(origins, "origins")
    if np.ndim(origins) != 1 or not len(origins):
        raise InputError(f"origins must list one or more times or dates, not {origins!r:.60}.")
    given = [each.item() if isinstance(each, np.number) else each for each in origins]
    settings = Settings(
        positive(horizon, "horizon"),
        start,
        [known] if isinstance(known, str) else list(known),
        methods,
        AlikePosteriors(likelihood),
        None if draws is None else whole(draws, "draws"),
        as_key(seed),
    )
    with on_device(device):
        plans: dict[Any, RollingOrigin] = {}
        for unit, (own, series, true) in _by_unit(model, observed, truth).items():
            if true is None and callable(series):
                raise InputError(
                    "observed is a function of the origin, so give truth=, to score against."
                )
            known_then = [[_at(origin, each) for each in (own, series, priors)] for origin in given]
            plans[unit] = RollingOrigin(
                unit, known_then, times, series if true is None else true, settings
            )
        first, *others = plans.values()
        if any(each.calendar != first.calendar for each in others):
            raise InputError("Every unit's model must have the same time_unit and origin.")
        if not any(each.has_forecasts for each in plans.values()):
            raise InputError(
                "There is nothing to score: no true value lies within horizon of an origin."
            )
        done = run_all([*plans.values()], checkpoint, overwrite, progress)
        forecasts, diagnostics, true = {}, {}, {}
        for (unit, plan), arrays in zip(plans.items(), done, strict=True):
            true[unit] = {}
            for index, origin in enumerate(given):
                key = origin if unit is None else (unit, origin)
                forecasts[key], diagnostics[key] = plan.result(index, arrays[index])
                true[unit] |= plan.labelled_truth(forecasts[key], true[unit])
    if failed := [key for key, each in diagnostics.items() if not each.passed]:
        text = next(each.text for each in diagnostics[failed[0]].findings if not each.passed)
        names = (f"{key[1]} for {key[0]}" if None not in plans else str(key) for key in failed)
        logging.getLogger("jaxepi").warning(
            f"The fits at {len(failed)} of {len(forecasts)} origins failed their diagnostics: "
            f"{listing(names, 5)}. At the first: {text}"
        )
    return Backtest(forecasts, diagnostics, true, first.calendar, isinstance(times, Dates))


def _methods(method: Any, fallback: Any, likelihood: Any) -> tuple[list[FitMethod], Any]:
    """The methods in the order in which they are tried, and the likelihood that they share."""
    listed = [method, *(fallback if isinstance(fallback, list | tuple) else [fallback])]
    if any(each is None for each in listed[1:]):
        raise InputError("fallback must be one or more methods, such as NUTS(), not None.")
    pairs = [method_and_likelihood(each, likelihood) for each in listed]
    if not all(eqx.tree_equal(own, pairs[0][1]) for _, own in pairs[1:]):
        raise InputError("method and fallback must have the same likelihood, or the same filter.")
    return [each for each, _ in pairs], pairs[0][1]


def _at(origin: Any, given: Any) -> Any:
    return given(origin) if callable(given) else given


def _by_unit(*given: Any) -> dict[Any, tuple[Any, ...]]:
    """The model, the series and the truth of each unit; or under None, if there are no units."""
    pairs = zip(_BY_UNIT, given, strict=True)
    divided = {name: each for name, each in pairs if isinstance(each, Mapping)}
    if not divided:
        return {None: given}
    name, units = next(iter(divided.items()))
    if not units or None in units:
        raise InputError(f"{name} must have one or more units, and None cannot name one.")
    for other, each in divided.items():
        if odd := units.keys() ^ each.keys():
            raise InputError(
                f"{name} and {other} must have the same units, and only one has "
                f"{listing(sorted(map(str, odd)))}."
            )
    return {unit: tuple(a[unit] if isinstance(a, Mapping) else a for a in given) for unit in units}
