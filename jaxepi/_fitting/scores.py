"""How closely a fit follows its data, and proper scores of forecasts."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi._base.errors import InputError
from jaxepi._fitting.predictive_checks import FittedSeries, by_series, interval

_SMALL_COUNT = 20
HUB_LEVELS = (0.01, 0.025, *(each / 20 for each in range(1, 20)), 0.975, 0.99)
SCORES = ("observed", "median", "crps", "wis", "in_50", "in_95")


def by_column(function: Callable[..., np.ndarray], draws: np.ndarray, *others: np.ndarray) -> Any:
    """`function(draws, *others)` of draws (draw, column), each column without its failed draws."""
    sound = np.isfinite(draws)
    found = np.array(function(np.where(sound, draws, 0), *others))
    for i in np.flatnonzero(~sound.all(0)):
        own = (draws[sound[:, i]][:, [i]], *(each[[i]] for each in others))
        found[..., [i]] = function(*own) if sound[:, i].any() else np.nan
    return found


def proper_scores(
    draws: np.ndarray, observed: np.ndarray, transform: Callable[[np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    """The `SCORES` of each column of draws. One that has none scores NaN, and covers nothing."""
    import scoringrules

    def score(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
        cuts = dict(zip(HUB_LEVELS, np.quantile(draws, HUB_LEVELS, 0), strict=True))
        crps = scoringrules.crps_ensemble(observed, draws.T, estimator="qd", backend="numpy")
        # The mean quantile score is the weighted interval score: Bracher, Ray, Gneiting and Reich,
        # "Evaluating epidemic forecasts in an interval format". The library's function of that
        # name is wrong without numba.
        wis = scoringrules.crps_quantile(
            observed, np.stack(list(cuts.values()), 1), np.array(HUB_LEVELS), backend="numpy"
        )
        inside = [
            (cuts[a] <= observed) & (observed <= cuts[b]) for a, b in [(0.25, 0.75), (0.025, 0.975)]
        ]
        return np.stack([cuts[0.5], crps, wis, *inside])

    with np.errstate(all="ignore"):
        changed, true = np.asarray(transform(draws), float), np.asarray(transform(observed), float)
    if not np.isfinite(true).all() or (np.isfinite(draws) & ~np.isfinite(changed)).any():
        raise InputError("transform is not finite at some values. For counts, use np.log1p.")
    median, crps, wis, *inside = by_column(score, changed, true)
    return dict(
        zip(SCORES, (true, median, crps, wis, *(each == 1 for each in inside)), strict=True)
    )


def relative_error(predicted: Iterable[np.ndarray], observed: Iterable[np.ndarray]) -> float:
    """The root mean square of predicted / observed - 1, leaving out observations of 0."""
    guess, truth = np.concatenate(list(predicted)), np.concatenate(list(observed))
    keep = truth != 0
    return float(np.sqrt(np.mean((guess[keep] / truth[keep] - 1) ** 2))) if keep.any() else np.nan


def error_words(strata: Sequence[FittedSeries]) -> str:
    """The RMS error, relative unless there are small counts, beside which any error is large."""
    guess = np.concatenate([each.centre for each in strata])
    truth = np.concatenate([each.observed for each in strata])
    if (truth % 1 == 0).all() and (abs(truth) < _SMALL_COUNT).any():
        error = np.sqrt(np.mean((guess - truth) ** 2))
        return "" if np.isnan(error) else f"{error:,.1f} in counts of up to {truth.max():,.0f}"
    error = relative_error([guess], [truth])
    return "" if np.isnan(error) else f"{error:.1%}"


def error_note(series: FittedSeries) -> str:
    """The error of one fitted series, as a figure shows it."""
    words = error_words([series])
    return words and f"RMS error {words}"


def scores(strata: Sequence[FittedSeries]) -> dict[str, float]:
    """The RMS relative error of one series, and the share of it inside each predictive interval."""
    observed = [each.observed for each in strata]
    found = {
        "points": sum(map(len, observed)),
        "error": relative_error((each.centre for each in strata), observed),
    }
    for level in (0.5, 0.95):
        inside = np.concatenate([_inside(each, level) for each in strata])
        found[f"coverage_{100 * level:.0f}"] = float(inside.mean())
    return found


def _inside(series: FittedSeries, level: float) -> np.ndarray:
    low, high = interval(series.replicated, level)
    known = np.isfinite(low) & (len(series.replicated) > 1)
    return np.where(known, (low <= series.observed) & (series.observed <= high), np.nan)


def score_table(listed: Sequence[FittedSeries]) -> pd.DataFrame:
    """A row of `scores` for each series. One draw gives no interval, and so no coverage."""
    rows = {name: scores(strata) for name, strata in by_series(listed).items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("series")
