"""Drawing what will be reported: a run of the model for each draw, and then its observation."""

from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi._base.errors import InputError, listing, warn
from jaxepi._base.limits import require_memory
from jaxepi._calibration.conditioning import Conditioning
from jaxepi._calibration.observation.data import Data, align, unit_means
from jaxepi._calibration.observation.observed import Observed
from jaxepi._calibration.observation.options import is_fitted
from jaxepi._calibration.observation.windows import edges, slack
from jaxepi._calibration.prediction import Models, from_start, through_data
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.calendar import Calendar
from jaxepi._declaration.scenarios import Scenario
from jaxepi._engines.core.method import Method, Solution
from jaxepi._engines.request import recorded_bytes
from jaxepi._numerics.types import PyTree

_REPORTS = 2**31 + 2  # Folded into a forecast's key; see `predictive_keys`.


@dataclass(frozen=True)
class Future:
    """A series with a row for each time that is forecast, and the indices of those rows."""

    series: Observed
    rows: np.ndarray

    @staticmethod
    def added(
        model: AbstractModel, each: Observed, times: np.ndarray, like: Observed | None = None
    ) -> "Future":
        """With new rows for these times. `like` may give their windows."""
        longer = each.extended(times, model.calendar, like)
        if like is not None:
            require_alike(longer, like, model.calendar)
        return Future(longer, len(each.values) + np.arange(len(times)))

    @staticmethod
    def among(model: AbstractModel, each: Observed, times: np.ndarray) -> "Future | None":
        """With its own rows, if it has one for each of these times."""
        own = model.calendar.convert(each.times)
        same = np.abs(own - times[:, None]) <= slack(own)
        return Future(each, same.argmax(1)) if same.any(1).all() else None


def require_alike(own: Observed, truth: Observed, calendar: Calendar) -> None:
    """Refuse true values of other strata than a series', or of other windows at the same times."""
    what = f"The truth of {own.label!r}"
    for axis, labels in own.stratum:
        theirs = dict(truth.stratum).get(axis, labels)
        if set(map(str, theirs)) != set(map(str, labels)):
            raise InputError(
                f"{what} is of {listing(theirs)} along {axis!r}, and the forecast of "
                f"{listing(labels)}. Give both the same stratum=."
            )
    ours, true = (edges(a.window, calendar.convert(a.times), calendar) for a in (own, truth))
    rows, others = np.nonzero(np.abs(ours[:, :1] - true[:, 0]) <= slack(ours))
    lengths = -np.hstack([np.diff(ours[rows]), np.diff(true[others])])
    for mine, other in lengths[np.ptp(lengths, axis=1) > 1e-3 * lengths[:, 0]]:
        raise InputError(
            f"{what} has a window of {other:g}, and the forecast one of {mine:g}. Count the truth "
            "over the same windows, and give it the same window=."
        )


def final_values(truth: Observed) -> Observed:
    """A series without the values that are still growing, as a forecast is of complete ones."""
    if truth.ages is None:
        return truth
    if is_fitted(truth.completeness):
        warn(
            f"The truth of {truth.label!r} has a fitted completeness, so its latest values are not "
            "final, but are scored as if they were. Give as truth only the rows that are final."
        )
        return truth
    growing = [age for age, shares in enumerate(truth.completeness) if (shares != 1).any()]
    values = np.where(np.isin(truth.ages, growing), np.nan, truth.values.T).T
    return truth._with(values=values)


def why_fixed(model: AbstractModel, each: Observed, start: float) -> str:
    """Why rows cannot be added to a series or cut from it; "" if they can.

    The model must have every parameter that the series reads.
    """
    last = np.max(model.calendar.convert(each.times), keepdims=True)
    try:
        _, data = align(model, each.extended(last, model.calendar), start)
        jax.eval_shape(
            lambda: data.series[0].distribution(model, unit_means(model, data)[0]).shape()
        )
    except InputError as error:
        if "je.load" in str(error):
            return str(error)
        return (
            f"The observation model of series {each.label!r} holds an array with a value for each "
            "of its rows, so it does not extend to other times. Write it as a function of (mean, "
            "p, t), or give the series a row, with a NaN value, for each time to be forecast."
        )
    return ""


def draw_reports(
    models: Models,
    given: tuple[Conditioning, PyTree] | None,
    scenario: Scenario,
    data: Data,
    method: Method,
    key: PRNGKeyArray,
) -> tuple[list[np.ndarray], Solution]:
    """For each series, a report (draw, row, ...) in every row; and the runs behind them.

    `given` is what the runs are conditioned on, after a fit with process noise.
    """
    count = len(next(iter(models.values.values())))
    size = len(data.grid) * recorded_bytes(models.first(), data.record)
    require_memory(4.0 * count * size, "This forecast", "Use fewer draws or times.")
    runs = _runs(models, given, scenario, data, method, key)
    # Under a scenario too, the errors and counts that carry on are those of the fitted model.
    carried = any(a.correlation is not None or a.ages is not None for a in data.series)
    both = carried and scenario.params
    fitted = _runs(models, given, Scenario(), data, method, key).values if both else None
    reports = _observe(
        models, scenario, data, runs.values, fitted, jax.random.fold_in(key, _REPORTS)
    )
    return [np.asarray(each) for each in reports], runs


def _runs(
    models: Models,
    given: tuple[Conditioning, PyTree] | None,
    scenario: Scenario,
    data: Data,
    method: Method,
    key: PRNGKeyArray,
) -> Solution:
    grid = np.asarray(data.grid)
    if given is None:
        return from_start(models, scenario, grid, method, data.record, key)
    # The times on each side of the data's end are repeated to one length, which compiles once.
    rows, end = np.arange(len(grid)), np.asarray(given[0].grid)[-1]
    within = int((grid <= end + slack(grid)).sum())
    times = grid[np.r_[np.minimum(rows, within - 1), np.minimum(within + rows, rows[-1])]]
    found = through_data(models, scenario, times, method, data.record, key, *given)
    back = np.where(rows < within, rows, len(grid) + rows - within)
    return Solution({n: np.asarray(v)[:, back] for n, v in found.values.items()}, found.failure)  # type: ignore[misc]


@eqx.filter_jit
def _observe(
    models: Models,
    scenario: Scenario,
    data: Data,
    paths: PyTree,
    fitted: PyTree,
    key: PRNGKeyArray,
) -> Sequence[Array]:
    def at(model: AbstractModel, number: Array, own: PyTree) -> list[Array]:
        changed, found = scenario.apply(model), []
        for index, series in enumerate(data.series):
            mean = series.expected(own[0], changed)
            if own[1] is not None:
                mean = jnp.where(jnp.isnan(series.values), mean, series.expected(own[1], model))
            if series.names[0] in model.flows:  # A diffusion's flows can run backwards.
                mean = jnp.maximum(mean, 0)
            own_key = jax.random.fold_in(jax.random.fold_in(key, number), index)
            found.append(series.forecast(changed, mean, own_key))
        return found

    return models.map(at, (paths, fitted))
