"""Posterior predictive checks: observed series laid beside a fit's draws, to be drawn or scored."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxepi._declaration.labels import stratum_labels
from jaxepi._results.labelled import description_of


@dataclass(frozen=True)
class FittedSeries:
    """One series, or one stratum of it, at the times when it was observed.

    Attributes:
        fitted: The mean of each observation, (draw, time).
        replicated: New observations drawn from the observation model, (draw, time).
    """

    series: str
    stratum: str
    times: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    replicated: np.ndarray
    description: str = ""

    @property
    def title(self) -> str:
        return f"{self.series} [{self.stratum}]" if self.stratum else self.series

    @property
    def centre(self) -> np.ndarray:
        """The fit's one value for each observation."""
        return quantiles(self.fitted, 0.5)

    def part(self, keep: np.ndarray) -> "FittedSeries":
        """The times where `keep` is true."""
        arrays = ("times", "observed", "fitted", "replicated")
        return replace(self, **{name: getattr(self, name)[..., keep] for name in arrays})


def quantiles(
    draws: np.ndarray, levels: float | Sequence[float], method: Any = "linear"
) -> np.ndarray:
    """Quantiles along the first axis, without the draws that failed; NaN if all did."""
    sound = draws[np.isfinite(draws).reshape(len(draws), -1).all(1)]
    if not len(sound):
        return np.full((*np.shape(levels), *draws.shape[1:]), np.nan)
    return np.quantile(sound, levels, axis=0, method=method)


def interval(replicated: np.ndarray, level: float) -> np.ndarray:
    """The ends of a central interval, which for counts are counts."""
    return quantiles(replicated, [(1 - level) / 2, (1 + level) / 2], "inverted_cdf")


def split(
    observed: xr.DataArray, fitted: ArrayLike, replicated: ArrayLike
) -> Iterator[FittedSeries]:
    """Each stratum of a series apart; the draws are shaped (chain, draw, time, ...)."""
    time, *axes = map(str, observed.dims)
    times, strata = observed[time].values, stratum_labels("", {a: observed[a].values for a in axes})
    centres, copies = (np.asarray(a).reshape(-1, *observed.shape) for a in (fitted, replicated))
    if np.isnan(centres).all():  # The distribution has no mean, so its draws stand in.
        centres = quantiles(copies, [0.5])
    for index, where in zip(np.ndindex(observed.shape[1:]), strata, strict=True):
        values = observed.values[:, *index]
        rows = np.flatnonzero(~np.isnan(values))
        whole = FittedSeries(
            str(observed.name),
            where,
            times,
            values,
            centres[:, :, *index],
            copies[:, :, *index],
            description_of(observed),
        )
        if rows.size:
            yield whole.part(rows[np.argsort(times[rows], kind="stable")])


def fitted_series(groups: Mapping[str, xr.Dataset], names: Iterable[str]) -> list[FittedSeries]:
    """Every stratum of these series of a fit, which may have been loaded without its model."""
    parts = [groups[name] for name in ("observed_data", "fitted", "posterior_predictive")]
    return [each for name in names for each in split(*(part[name] for part in parts))]


def by_series(listed: Sequence[FittedSeries]) -> dict[str, list[FittedSeries]]:
    """The strata of each series together."""
    names = dict.fromkeys(each.series for each in listed)
    return {name: [each for each in listed if each.series == name] for name in names}


def some(listed: Sequence[FittedSeries], most: int) -> list[FittedSeries]:
    """At most so many strata, taken from each series in turn, in their own order."""
    ranks = [rank for strata in by_series(listed).values() for rank in range(len(strata))]
    return [listed[i] for i in sorted(np.argsort(ranks, kind="stable")[:most])]
