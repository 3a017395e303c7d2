"""How closely a fit follows its data."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxepi._fitting.predictive_checks import FittedSeries, by_series, interval

_SMALL_COUNT = 20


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
