"""Observed series laid beside a fit's draws, ready to be drawn or scored."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._declaration.calendar import Calendar

if TYPE_CHECKING:
    import xarray as xr

    from jaxepi._fitting.fit import Fit


_SMALL_COUNT = 20


@dataclass(frozen=True)
class FittedSeries:
    """One series, or one stratum of it, at the times when it was observed.

    Attributes:
        fitted: The centre of the law of each observation, (draw, time).
        replicated: New observations drawn from that law, (draw, time).
    """

    series: str
    stratum: str
    times: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    replicated: np.ndarray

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


def quantiles(draws: np.ndarray, levels: Any, method: Any = "linear") -> np.ndarray:
    """Quantiles along the first axis, without the draws that failed; NaN if all did."""
    sound = draws[np.isfinite(draws).reshape(len(draws), -1).all(1)]
    if not len(sound):
        return np.full((*np.shape(levels), *draws.shape[1:]), np.nan)
    return np.quantile(sound, levels, axis=0, method=method)


def interval(replicated: np.ndarray, level: float) -> np.ndarray:
    """The ends of a central interval, which for counts are counts."""
    return quantiles(replicated, [(1 - level) / 2, (1 + level) / 2], "inverted_cdf")


def relative_error(predicted: Iterable[np.ndarray], observed: Iterable[np.ndarray]) -> float:
    """The root mean square of predicted / observed - 1, leaving out observations of 0."""
    guess, truth = np.concatenate(list(predicted)), np.concatenate(list(observed))
    keep = truth != 0
    return float(np.sqrt(np.mean((guess[keep] / truth[keep] - 1) ** 2))) if keep.any() else np.nan


def error_words(strata: Sequence[FittedSeries]) -> str:
    """The RMS error, relative unless there are small counts, beside which any error is large."""
    guess = np.concatenate([track.centre for track in strata])
    truth = np.concatenate([track.observed for track in strata])
    if (truth % 1 == 0).all() and (abs(truth) < _SMALL_COUNT).any():
        error = np.sqrt(np.mean((guess - truth) ** 2))
        return "" if np.isnan(error) else f"{error:,.1f} in counts of up to {truth.max():,.0f}"
    error = relative_error([guess], [truth])
    return "" if np.isnan(error) else f"{error:.1%}"


def split(observed: "xr.DataArray", fitted: Any, replicated: Any) -> Iterator[FittedSeries]:
    """A track for each stratum of a series; the draws are shaped (chain, draw, time, ...)."""
    times, labels = (observed[observed.dims[0]].values, [observed[d] for d in observed.dims[1:]])
    centres, copies = (np.asarray(a).reshape(-1, *observed.shape) for a in (fitted, replicated))
    if np.isnan(centres).all():  # The law has no mean, so its draws stand in.
        centres = quantiles(copies, [0.5])
    for index in np.ndindex(observed.shape[1:]):
        where = ", ".join(str(each.values[i]) for each, i in zip(labels, index, strict=True))
        values = observed.values[:, *index]
        rows = np.flatnonzero(~np.isnan(values))
        whole = FittedSeries(
            str(observed.name), where, times, values, centres[:, :, *index], copies[:, :, *index]
        )
        if rows.size:
            yield whole.part(rows[np.argsort(times[rows], kind="stable")])


def tracks(fit: "Fit") -> list[FittedSeries]:
    """Every series of a fit, which may be one that was loaded without its model."""
    seen, replicated = fit.groups["observed_data"], fit.groups["posterior_predictive"]
    fitted = fit.groups["fitted"]
    return [
        track
        for name in fit.settings["series"]
        for track in split(seen[name], fitted[name], replicated[name])
    ]


def by_series(listed: Sequence[FittedSeries]) -> dict[str, list[FittedSeries]]:
    """The strata of each series together."""
    names = dict.fromkeys(track.series for track in listed)
    return {name: [track for track in listed if track.series == name] for name in names}


def some(listed: Sequence[FittedSeries], most: int) -> list[FittedSeries]:
    """At most so many tracks, taken from each series in turn, in their own order."""
    ranks = [rank for strata in by_series(listed).values() for rank in range(len(strata))]
    return [listed[i] for i in sorted(np.argsort(ranks, kind="stable")[:most])]


def calendar_of(fit: "Fit") -> Calendar:
    """How the fit's times are to be read."""
    return Calendar(fit.settings["model"]["time_unit"], fit.settings["model"]["origin"])
