"""Simple forecasters that a model should beat. Each sees one stratum's past values alone."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import special

from jaxepi._calibration.observation.observed import Observed
from jaxepi._calibration.observation.windows import edges
from jaxepi._declaration.calendar import Calendar

_DRAWS = 1001
_TREND_POINTS = 5
_LEAST_ERRORS = 5  # Past errors that are enough to judge a spread by.

Baseline = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From past times and values, and later times, draws shaped (draw, later time)."""


def carry_forward(times: np.ndarray, values: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The last value, plus sums of past changes of either sign, as in FluSight's baseline."""
    steps = _steps_ahead(times, later)
    changes = np.diff(values) / np.sqrt(_steps(times, np.diff(times))) if len(times) > 1 else [0.0]
    drawn = np.random.default_rng(0).choice(
        np.r_[changes, np.negative(changes)], (steps.max(), _DRAWS // 2)
    )
    sums = np.cumsum(drawn, 0)[steps - 1].T
    found = values[-1] + np.concatenate([sums, -sums, 0 * sums[:1]])
    return np.maximum(found, 0) if (values >= 0).all() else found


def trend(times: np.ndarray, values: np.ndarray, later: np.ndarray) -> np.ndarray:
    """A log-linear trend of the last five values, with normal errors as large as its past ones.

    Values that include 0 are taken as log(1 + value), and those that include less as they are.
    """
    shift, logged = float(values.min() == 0), values.min() >= 0
    level = np.log(values + shift) if logged else values

    def line(last: int) -> tuple[float, float]:
        """The slope, and the level at time `last`."""
        rows = slice(max(last + 1 - _TREND_POINTS, 0), last + 1)
        x, y = times[rows] - times[rows].mean(), level[rows]
        slope = x @ y / (x @ x) if x.any() else 0.0
        return slope, y.mean() + slope * x[-1]

    slopes, ends = np.array([line(last) for last in range(len(times))]).T

    def spread(ahead: int) -> float:
        first = min(_TREND_POINTS - 1, max(len(times) - ahead - _LEAST_ERRORS, 0))
        rows = np.arange(first, len(times) - ahead)
        if len(rows) < _LEAST_ERRORS and ahead > 1:  # A wrong slope errs in proportion.
            known = max(len(times) - _LEAST_ERRORS, 1)
            return spread(known) * ahead / known
        guesses = ends[rows] + slopes[rows] * (times[rows + ahead] - times[rows])
        return float(np.sqrt(np.mean((level[rows + ahead] - guesses) ** 2))) if len(rows) else 0.0

    normal = special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    spreads = [spread(ahead) for ahead in _steps_ahead(times, later)]
    found = ends[-1] + slopes[-1] * (later - times[-1]) + np.outer(normal, spreads)
    return np.maximum(np.exp(np.minimum(found, 80)) - shift, 0) if logged else found


BASELINES: dict[str, Baseline] = {"carry_forward": carry_forward, "trend": trend}


def _steps(times: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Spans of time as whole numbers of the series' usual step."""
    gaps = np.diff(np.unique(times))
    return np.maximum(np.round(spans / (np.median(gaps) if len(gaps) else np.inf)), 1).astype(int)


def _steps_ahead(times: np.ndarray, later: np.ndarray) -> np.ndarray:
    return _steps(times, later - times[-1])


def _lengths(series: Observed, calendar: Calendar, times: np.ndarray) -> np.ndarray:
    """The length of the window that is counted at each time, beside that of the first row."""
    if series.average or not isinstance(series.window, tuple | str):
        return np.ones(len(times))
    own = calendar.convert(series.times)
    lengths = own - edges(series.window, own, calendar)[:, -1]
    return lengths[np.abs(own - times[:, None]).argmin(1)] / lengths[0]


def baseline_draws(
    baseline: Baseline,
    history: xr.DataArray,
    like: xr.DataArray,
    series: Observed,
    calendar: Calendar,
) -> xr.DataArray:
    """A baseline's draws, labelled as the model's are; NaN for a stratum that has no past.

    Counts over windows of unequal lengths are forecast by their rates.
    """
    times, later = history["time"].values, like["time"].values
    before, after = (_lengths(series, calendar, each) for each in (times, later))
    found = np.full((1, _DRAWS, *like.shape[2:]), np.nan)
    for index in np.ndindex(like.shape[3:]):
        values = history.values[:, *index] / before
        if (seen := ~np.isnan(values)).any() and len(later):
            found[0][:, :, *index] = after * baseline(times[seen], values[seen], later)
    return like.isel(chain=[0], draw=0, drop=True).expand_dims(draw=_DRAWS, axis=1).copy(data=found)
