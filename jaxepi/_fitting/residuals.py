"""Randomised quantile residuals, and tests of whether they are what the error model says.

Dunn and Smyth, "Randomized quantile residuals". Each observation is ranked among draws of it that
are given the earlier data. If the model is right, the ranks are independent and uniform, whatever
the distribution, and so their normal scores are independent and standard normal.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from jaxepi._base.errors import listing
from jaxepi._declaration.calendar import Calendar
from jaxepi._fitting.diagnostics import Diagnostics, Finding
from jaxepi._fitting.filtered_states import has_process_noise
from jaxepi._fitting.one_step_ahead import one_step_ahead
from jaxepi._fitting.predictive_checks import split

if TYPE_CHECKING:
    from jaxepi._fitting.fit import Fit

# The chance of any warning about a right model. Bonferroni's rule shares it among the tests.
FALSE_ALARMS = 0.05
LIMIT = float(special.ndtri(0.975))
_EACH_CHECK = FALSE_ALARMS / 2
_LEAST_FOR_WAVES = 7  # With fewer values, even one unbroken run could be chance.
_MOST_EXACT = 200


@dataclass(frozen=True)
class ResidualSeries:
    """The residuals of one series, or of one stratum of it, in order of time."""

    series: str
    stratum: str
    title: str
    times: np.ndarray
    values: np.ndarray

    @property
    def correlation(self) -> float:
        """Of each residual with the next, about 0 and not about their mean."""
        return float(self.values[1:] @ self.values[:-1] / (self.values @ self.values))

    @property
    def outside(self) -> int:
        """How many lie outside the central 95% of a standard normal."""
        return int((np.abs(self.values) > LIMIT).sum())


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """How far each observation lies from the fit, in the terms of its own error model.

    Under a right model the residuals are independent and standard normal, for counts too, and after
    any declared correlation or process noise. Print them to read the checks: whether they run in
    waves, and whether too many are large. Together these warn of a right model 5% of the time at
    most, and less often the more that was fitted.

    Attributes:
        checks: The two checks, in words.
        unchecked: For each series that has no residuals, the reason.

    Example:
        >>> print(fit.residuals())
        >>> fit.residuals().plot()
    """

    checks: Diagnostics
    unchecked: Mapping[str, str]
    _series: Sequence[ResidualSeries]
    _flagged: frozenset[str]
    _calendar: Calendar

    @property
    def passed(self) -> bool:
        """Whether there are residuals, and they passed both checks."""
        return bool(self._series) and self.checks.passed

    def table(self) -> pd.DataFrame:
        """A row for each observation: its series, stratum, time and residual."""
        rows = [
            (each.series, each.stratum, time, value)
            for each in self._series
            for time, value in zip(each.times, each.values, strict=True)
        ]
        return pd.DataFrame(rows, columns=["series", "stratum", "time", "residual"])

    def plot(self) -> Any:
        """A matplotlib figure of the residuals through time."""
        from jaxepi._plots.residuals import plot_residuals

        return plot_residuals(self._series, self._flagged, self._calendar)

    def _remarks(self) -> list[str]:
        return [f"{name} has no residuals. {why}" for name, why in self.unchecked.items()]

    def __repr__(self) -> str:
        return "\n".join(filter(None, [str(self.checks), *self._remarks()]))


def quantile_residuals(
    observed: np.ndarray, draws: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """The normal score of each value's rank among its draws. Ties are broken at random."""
    below, equal = (draws < observed).sum(0), (draws == observed).sum(0)
    rank = below + random.uniform(size=observed.shape) * (equal + 1)
    return special.ndtri(rank / (len(draws) + 1))


def wave_p_value(residuals: np.ndarray) -> float:
    """The chance of a lag-1 autocorrelation this high, if each residual took its sign at random.

    Given their sizes, the products of neighbours then have independent signs. So the test is exact,
    and does not mistake residuals that are merely too large for waves.
    """
    products = residuals[1:] * residuals[:-1]
    if len(products) > _MOST_EXACT:
        return float(special.ndtr(-products.sum() / np.linalg.norm(products)))
    sizes = np.rint(100 * np.abs(products) / np.abs(products).mean()).astype(int)
    chances = np.ones(1)  # of each sum of the positive products
    for size in sizes:
        chances = (np.pad(chances, (0, size)) + np.pad(chances, (size, 0))) / 2
    return float(chances[sizes[products > 0].sum() :].sum())


def residuals_of(fit: "Fit") -> Residuals:
    """`Fit.residuals`."""
    listed, unchecked, random = [], {}, np.random.default_rng(0)
    for label, draws in one_step_ahead(fit):
        if isinstance(draws, str):
            unchecked[label] = draws
            continue
        for each in split(fit.groups["observed_data"][label], draws[:1], draws):
            sound = each.replicated[np.isfinite(each.replicated).all(1)]
            if 2 * len(sound) < len(draws):
                unchecked[each.title] = "The model could not be run at most of the draws."
                continue
            values = quantile_residuals(each.observed, sound, random)
            listed.append(ResidualSeries(label, each.stratum, each.title, each.times, values))
    described = zip(fit.settings["series"], fit.settings.get("observed", ()), strict=False)
    correlated = {label for label, given in described if "correlation" in given}
    found = [*find_waves(listed, correlated), *find_misses(listed, _independent_strata(fit))]
    flagged = frozenset(title for _, titles in found for title in titles)
    checks = Diagnostics(tuple(finding for finding, _ in found))
    return Residuals(checks, unchecked, listed, flagged, fit._calendar)


def _independent_strata(fit: "Fit") -> set[str]:
    """The series in which each value has a density of its own, and no noise is shared."""
    if has_process_noise(fit.settings):
        return set()
    terms, seen = fit.groups["log_likelihood"], fit.groups["observed_data"]
    return {str(name) for name in seen.data_vars if terms[name].shape[2:] == seen[name].shape}


def find_waves(
    listed: Sequence[ResidualSeries], correlated: set[str]
) -> Iterator[tuple[Finding, list[str]]]:
    """The check for positive autocorrelation, and the strata that fail it."""
    long = [each for each in listed if len(each.values) >= _LEAST_FOR_WAVES]
    waving = [each for each in long if wave_p_value(each.values) <= _EACH_CHECK / len(long)]
    if not waving:
        yield from [(Finding(True, "The residuals show no waves beyond chance."), [])] * bool(long)
        return
    names = listing((each.title for each in waving), 5)
    declared = all(each.series in correlated for each in waving)
    yield (
        Finding(
            False,
            f"The residuals of {names} run in waves"
            + ", even after the declared correlation" * declared
            + f": the correlation of neighbours is {'up to ' * (len(waving) > 1)}"
            f"{max(each.correlation for each in waving):.2f}. The model misses something that "
            "changes over time, so its intervals are too narrow. Add what is missing, or let a "
            "parameter drift as a RandomWalk."
            + " If it is the errors that persist, declare their correlation."
            * (not declared),
        ),
        [each.title for each in waving],
    )


def find_misses(
    listed: Sequence[ResidualSeries], pooled: set[str]
) -> Iterator[tuple[Finding, list[str]]]:
    """The binomial test of the 95% intervals. The strata of the `pooled` series count as one."""
    groups: dict[str, list[ResidualSeries]] = {}
    for each in listed:
        groups.setdefault(each.series if each.series in pooled else each.title, []).append(each)
    counts = {
        name: (sum(each.outside for each in own), sum(len(each.values) for each in own))
        for name, own in groups.items()
    }
    missing = [
        name
        for name, (outside, total) in counts.items()
        if outside and special.bdtrc(outside - 1, total, 0.05) <= _EACH_CHECK / len(groups)
    ]
    if missing:
        said = "; ".join(f"{counts[n][0]:,} of {counts[n][1]:,} for {n!r}" for n in missing[:5])
        text = (
            "The 95% intervals miss too often. About 5% of residuals should lie beyond ±1.96, but "
            f"these do: {said}{'; and more' * (len(missing) > 5)}. The data vary more than the "
            "error model allows, or the model does not follow them. Fit the spread of the errors; "
            "for counts, use a negative binomial."
        )
        yield Finding(False, text), [each.title for name in missing for each in groups[name]]
    elif groups:
        outside, total = np.sum(list(counts.values()), 0)
        text = f"The 95% intervals hold, with {outside:,} of {total:,} residuals beyond ±1.96."
        yield Finding(True, text), []
