"""Backtests: forecasts from past origins, each made from what was known then, and their scores."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi._base.checks import positive, whole
from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._base.files import Place
from jaxepi._base.progress import Progress
from jaxepi._base.runtime import cores
from jaxepi._calibration.methods.method import FitMethod
from jaxepi._declaration.calendar import Calendar, Dates, as_times
from jaxepi._engines.request import as_key
from jaxepi._execution import cluster
from jaxepi._execution.checkpoint import Checkpoint
from jaxepi._execution.devices import on_device, on_this_device
from jaxepi._fitting.baselines import BASELINES, baseline_draws
from jaxepi._fitting.diagnostics import Diagnostics
from jaxepi._fitting.forecast import Forecast, Transform
from jaxepi._fitting.rolling_origin import RollingOrigin
from jaxepi._fitting.run import method_and_likelihood
from jaxepi._fitting.scores import SCORES
from jaxepi._numerics.types import Seed, Time, Times

_GROUPS = ("series", "stratum", "origin", "horizon")


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """A model's forecasts from past origins, scored beside those of two simple forecasters.

    "carry_forward" repeats the last value, with the spread of past changes. "trend" extends a
    log-linear trend of the last five values, with the spread of its own past errors.

    Attributes:
        forecasts: The model's `Forecast` from each origin, under the origin as it was given.
        diagnostics: Those of the fit at each origin.

    Example:
        >>> test.summary(by="horizon")
    """

    forecasts: Mapping[Any, Forecast]
    diagnostics: Mapping[Any, Diagnostics]
    _truth: Mapping[str, xr.DataArray]
    _calendar: Calendar
    _dated: bool

    @property
    def passed(self) -> bool:
        """Whether the fit at every origin passed its diagnostics."""
        return all(each.passed for each in self.diagnostics.values())

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each forecaster, origin, time, series and stratum; see `Forecast.score`."""
        return self.score()

    def score(self, *, transform: Transform | None = None) -> pd.DataFrame:
        """`scores`, after a transformation of the draws and the truth, such as `np.log1p`."""
        tables: dict[str, list[pd.DataFrame]] = {name: [] for name in ("model", *BASELINES)}
        for own in self.forecasts.values():
            # A stratum with no past has no baseline, and is scored for no forecaster.
            truth = {
                label: np.where(
                    own._history[label].notnull().any("time"),
                    own._at_times(label, self._truth[label]),
                    np.nan,
                )
                for label in own
            }
            for name, listed in tables.items():
                draws = own._draws
                if name in BASELINES:
                    draws = {
                        n: baseline_draws(BASELINES[name], own._history[n], a)
                        for n, a in draws.items()
                    }
                found = replace(own, _draws=draws)._scores(truth, transform)
                listed += [found.assign(forecaster=name, origin=own.origin)] * bool(len(found))
        table = pd.concat(
            [each for listed in tables.values() for each in listed], ignore_index=True
        )
        for name in ("origin", "time") if self._dated else ():
            table[name] = pd.to_datetime(self._calendar.dates(table[name].to_numpy()))
        return table[["forecaster", "origin", "time", "series", "stratum", *SCORES]]

    def summary(
        self, by: str | Sequence[str] = "series", *, transform: Transform | None = None
    ) -> pd.DataFrame:
        """Each forecaster's mean scores, by "series", "stratum", "origin" or "horizon".

        `mae` and `mape` are the median's mean absolute error, and that as a share of the true
        values other than 0. `relative_wis` is `wis` over that of carrying forward.
        """
        groups = [by] if isinstance(by, str) else list(by)
        for name in set(groups) - set(_GROUPS):
            raise unknown("group", name, _GROUPS, "by")
        table = self.scores if transform is None else self.score(transform=transform)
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

        listed = sorted(self.forecasts.values(), key=lambda each: each.origin)
        return plot_forecasts(self._truth, listed, self._calendar, None)

    def __repr__(self) -> str:
        failed = sum(not each.passed for each in self.diagnostics.values())
        note = f"; the fits at {failed} failed their diagnostics" if failed else ""
        return f"Backtest of {len(self.forecasts)} origins{note}:\n{self.summary().to_string()}"


def backtest(
    model: Any,
    seen: Any,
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
) -> Backtest:
    """Fit afresh at each origin to what was known then, forecast, and score the forecasts.

    Nothing dated after an origin is used. Later observations are cut; a `Piecewise` or
    `Interpolated` parameter keeps the last value that it had been given; and later impulses do not
    happen. The arguments not listed here are those of `fit`.

    Args:
        model: A model, or a function of the origin that gives one.
        seen: The series; or a function of the origin that gives them as they were known then.
        priors: The priors, or a function of the origin that gives them.
        origins: Times or dates. The fit at each sees the data up to and including it.
        horizon: How far ahead to forecast, in the model's unit of time. Each true value that lies
            that far or less after an origin is forecast.
        truth: The series to score against, by label; by default, `seen`.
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

    Example:
        >>> test = je.backtest(model, cases, priors, origins=[28, 35], horizon=14)
        >>> test.summary()
    """
    method, likelihood = method_and_likelihood(method, likelihood)
    if truth is None and callable(seen):
        raise InputError("seen is a function of the origin, so give truth=, to score against.")
    times = as_times(origins, "origins")
    if np.ndim(origins) != 1 or not len(origins):
        raise InputError(f"origins must list one or more times or dates, not {origins!r:.60}.")
    given = [each.item() if isinstance(each, np.number) else each for each in origins]
    with on_device(device):
        plan = RollingOrigin(
            [[_at(origin, each) for each in (model, seen, priors)] for origin in given],
            times,
            positive(horizon, "horizon"),
            seen if truth is None else truth,
            start,
            [known] if isinstance(known, str) else list(known),
            method,
            likelihood,
            None if draws is None else whole(draws, "draws"),
            as_key(seed),
        )
        store = Checkpoint(checkpoint, "backtest", plan.identity)
        done = cluster.sections(cluster.broadcast(lambda: store.load(overwrite)))
        _run(plan, done, store, progress and cluster.rank() == 0)
        results = [plan.result(index, done[str(index)]) for index in range(len(given))]
    forecasts, diagnostics = (
        dict(zip(given, each, strict=True)) for each in zip(*results, strict=True)
    )
    if failed := [origin for origin, each in diagnostics.items() if not each.passed]:
        first = next(each.text for each in diagnostics[failed[0]].findings if not each.passed)
        logging.getLogger("jaxepi").warning(
            f"The fits at {len(failed)} of {len(given)} origins failed their diagnostics: "
            f"{listing(map(str, failed), 5)}. At the first: {first}"
        )
    having = {label: each for each in forecasts.values() for label in each}
    true = {label: each._labelled(label, plan.truth[label]) for label, each in having.items()}
    true = {label: each.sel(time=slice(plan.start, plan.end)) for label, each in true.items()}
    return Backtest(forecasts, diagnostics, true, plan.calendar, isinstance(times, Dates))


def _at(origin: Any, given: Any) -> Any:
    return given(origin) if callable(given) else given


def _run(
    plan: RollingOrigin, done: dict[str, cluster.Arrays], store: Checkpoint, show: bool
) -> None:
    """Forecast from the origins that are not yet done, side by side, and save as they end."""
    pending = [index for index in range(len(plan.origins)) if str(index) not in done]
    # Processes share the chains of one fit, so they must take the origins in step.
    pool = ThreadPoolExecutor(cores() if cluster.size() == 1 else 1)
    saved = len(done)

    def save() -> None:
        nonlocal saved
        if len(done) > saved and cluster.rank() == 0:
            store.save(
                {n: v for index, own in done.items() for n, v in cluster.under(index, own).items()}
            )
        saved = len(done)

    with Progress("Backtesting", len(plan.origins), show=show, done=len(done)) as bar:
        try:
            for batch in (pending[:1], pending[1:]):  # The first compiles for all.
                jobs = {pool.submit(on_this_device(plan.forecast), index): index for index in batch}
                for job in as_completed(jobs):
                    done[str(jobs[job])] = job.result()
                    bar.advance(1)
                    if store.due:
                        save()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            save()
