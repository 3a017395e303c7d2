"""How closely a fit follows its data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxepi._fitting.predictive_checks import (
    FittedSeries,
    by_series,
    interval,
    relative_error,
    tracks,
)

if TYPE_CHECKING:
    from jaxepi._fitting.fit import Fit


def scores(strata: Sequence[FittedSeries]) -> dict[str, float]:
    """The RMS relative error of one series, and the share of it inside each predictive interval."""
    observed = [track.observed for track in strata]
    found = {
        "points": sum(map(len, observed)),
        "error": relative_error((track.centre for track in strata), observed),
    }
    for level in (0.5, 0.95):
        inside = np.concatenate([_inside(track, level) for track in strata])
        found[f"coverage_{100 * level:.0f}"] = float(inside.mean())
    return found


def _inside(track: FittedSeries, level: float) -> np.ndarray:
    low, high = interval(track.replicated, level)
    known = np.isfinite(low) & (len(track.replicated) > 1)
    return np.where(known, (low <= track.observed) & (track.observed <= high), np.nan)


def agreement(fit: "Fit") -> pd.DataFrame:
    """A row of `scores` for each series. One draw gives no interval, and so no coverage."""
    rows = {name: scores(strata) for name, strata in by_series(tracks(fit)).items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("series")
