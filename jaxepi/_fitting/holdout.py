"""A test of forecasting: refit on the earlier data, and score the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, PRNGKeyArray

from jaxepi._base.errors import InputError
from jaxepi._calibration.likelihoods.likelihood import PathLikelihood
from jaxepi._calibration.methods.method import FitMethod, Options
from jaxepi._calibration.observation.correlation import NormalErrors
from jaxepi._calibration.observation.series import Series
from jaxepi._calibration.posterior import Posterior
from jaxepi._calibration.predictive import at_draws, predictive_keys
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.calendar import Calendar, as_times
from jaxepi._engines.request import as_key
from jaxepi._execution.programs import Program
from jaxepi._fitting.diagnostics import Diagnostics
from jaxepi._fitting.fitted_model import REPLICATES
from jaxepi._fitting.predictive_checks import FittedSeries, by_series, split
from jaxepi._fitting.refit import refit
from jaxepi._fitting.scores import error_note, relative_error, scores
from jaxepi._numerics.types import PyTree, Time, Times
from jaxepi._results.labelled import labelled_series


@dataclass(frozen=True, eq=False, repr=False)
class Holdout:
    """How well a fit to the earlier data forecast the later.

    Attributes:
        after: The last time that the refit saw.
        diagnostics: Those of the refit.

    Example:
        >>> fit.holdout(after=10).table()
    """

    after: float
    diagnostics: Diagnostics
    _series: Sequence[FittedSeries]
    _calendar: Calendar

    def table(self) -> pd.DataFrame:
        """A row for each series that has held-out values.

        `error` is the root mean square of forecast / observed - 1, without observations of 0.
        `baseline_error` is the same for the last value seen, carried forward. `coverage_50` and
        `coverage_95` are the shares of the values inside those predictive intervals.
        """
        rows = {}
        for name, strata in by_series(self._series).items():
            strata = [each for each in strata if each.times[-1] > self.after]
            if later := [each.part(each.times > self.after) for each in strata]:
                baseline = relative_error(map(self._carried, strata), (t.observed for t in later))
                rows[name] = scores(later) | {"baseline_error": baseline}
        columns = ["points", "error", "baseline_error", "coverage_50", "coverage_95"]
        return pd.DataFrame.from_dict(rows, orient="index")[columns].rename_axis("series")

    def _carried(self, series: FittedSeries) -> np.ndarray:
        seen = series.observed[series.times <= self.after]
        return np.full(len(series.times) - len(seen), seen[-1] if len(seen) else np.nan)

    def plot(self) -> Any:
        """A matplotlib figure of the held-out data against the refit's bands."""
        from jaxepi._plots.fit import plot_holdout

        def note(series: FittedSeries) -> str:
            if not (later := series.times > self.after).any():
                return "Nothing held out"
            words = error_note(series.part(later))
            return words and f"Held out: {words}"

        return plot_holdout(self._series, self._calendar, note, self.after)

    def __repr__(self) -> str:
        return f"Held out after {self.after:.10g}:\n{self.table()}"


def check_holdout(times: Times, after: float) -> None:
    """Refuse a cut that leaves nothing to fit, or nothing to forecast."""
    first, last = np.min(times), np.max(times)
    if not first <= after < last:
        raise InputError(
            f"A hold-out check needs data on both sides of its cut, but the cut is at {after:g} "
            f"and the data run from {first:g} to {last:g}."
        )


def hold_out(
    whole: Posterior,
    method: FitMethod,
    seen: xr.Dataset,
    after: Time,
    seed: int | list[int],
    options: Options,
) -> Holdout:
    """`Fit.holdout`. The refit starts afresh, so that it learns nothing from the later data."""
    cut = whole.model.calendar.convert(as_times(after, "after"))
    if np.ndim(cut):
        raise InputError(f"after must be one time or date, not {after!r:.60}.")
    cut = float(cut)
    check_holdout(np.concatenate([seen[a.dims[0]] for a in seen.data_vars.values()]), cut)

    # Blanks keep every shape as it was, so the first fit's compiled code serves again.
    blanked = [eqx.tree_at(lambda s: s.values, s, _until(s, cut)) for s in whole.data.series]
    informative = [series for series in blanked if not np.isnan(series.values).all()]
    key = as_key(seed if isinstance(seed, int) else np.array(seed, np.uint32))
    earlier, draws, _, checks = refit(_with_series(whole, informative), method, key, options)

    single = draws.positions.shape[:2] == (1, 1)
    positions = np.repeat(draws.positions, REPLICATES, 1) if single else draws.positions
    own, filter_keys = predictive_keys(key)[0], None if single else draws.keys
    held = _with_series(earlier, blanked)
    found = at_draws(held, positions, own, filter_keys, single)
    kept = slice(1 if single else None)
    centres, replicated = list(found["fitted"]), list(found["replicated"])
    if isinstance(whole.likelihood, PathLikelihood):  # A filter carries the errors on itself.
        for i, given in _given_last_errors(held, positions, found["expected"], own).items():
            later = np.asarray(blanked[i].times) > cut
            later = later.reshape(-1, *[1] * (blanked[i].values.ndim - 1))
            centres[i] = np.where(later, given[0], centres[i])
            replicated[i] = np.where(later, given[1], replicated[i])
    listed: list[FittedSeries] = []
    for series, centre, copies in zip(whole.data.series, centres, replicated, strict=True):
        dims = {f"{series.label}_time": np.asarray(series.times)}
        observed = labelled_series(whole.model, series, series.values, dims)
        listed += split(observed, centre[:, kept], copies)
    return Holdout(cut, checks, listed, whole.model.calendar)


def _given_last_errors(
    posterior: Posterior, positions: np.ndarray, expected: PyTree, key: PRNGKeyArray
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each correlated series, by place: each draw's median, and a report, given the data."""
    listed = enumerate(posterior.data.series)
    if not (means := {i: expected[i] for i, each in listed if each.correlation is not None}):
        return {}
    flat = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), (positions, means))
    found = jax.device_get(Program(_carried_on, posterior, "least")(key, *flat))
    return jax.tree.map(lambda each: each.reshape(*positions.shape[:2], *each.shape[1:]), found)


def _carried_on(posterior: Posterior, key: PRNGKeyArray, positions: Array, means: PyTree) -> PyTree:
    def at(draw: PyTree) -> PyTree:
        position, own, key = draw
        model, listed = posterior.model_at(position), posterior.data.series
        keys = jax.random.split(key, len(listed))
        return {
            i: (_median(listed[i], model, mean), listed[i].forecast(model, mean, keys[i]))
            for i, mean in own.items()
        }

    keys = jax.random.split(jax.random.fold_in(key, len(positions)), len(positions))
    return jax.lax.map(at, (positions, means, keys))


def _median(series: Series, model: AbstractModel, mean: Array) -> Array:
    """Of each observation, given the last error seen before it."""
    normal = NormalErrors.of(series.distribution(model, mean))
    rows, phi = series.last_errors(model)
    last = jnp.take_along_axis(normal.standardised(series.values), rows, 0)
    return normal.observation(phi * last)


def _until(series: Series, cut: float) -> np.ndarray:
    values = np.array(series.values)
    values[np.asarray(series.times) > cut] = np.nan
    return values


def _with_series(posterior: Posterior, series: Sequence[Series]) -> Posterior:
    return eqx.tree_at(lambda p: p.data.series, posterior, tuple(series))
