"""Numbers as people read them: shares as percentages, and no digits that are Monte Carlo noise."""

import math
import re
from collections.abc import Mapping, Sequence
from statistics import NormalDist

_MOST_FIGURES = 6
_SHARE = re.compile(r"(the )?(share|proportion|fraction|chance|probability)\b", re.IGNORECASE)
_SCALED = re.compile(r"%|\bper ?cent|\bper (\d|thousand|million)|\blog|\bodds", re.IGNORECASE)
_QUANTILE = re.compile(r"([\d.]+)%")


def is_share(description: str, low: float, high: float) -> bool:
    """Whether a quantity with these words, whose values have this range, is a share of a whole.

    A name is not enough: "prevalence" may be in percent already.
    """
    said = _SHARE.match(description) and not _SCALED.search(description)
    return bool(said and low >= -1e-6 and high <= 1 + 1e-6)


def leading_place(value: float) -> int:
    """The power of ten of a number's first digit."""
    return int(f"{value:.12e}".partition("e")[2])


def to_figures(value: float, figures: int) -> str:
    """A number with so many significant figures."""
    if not math.isfinite(value) or value == 0:
        return f"{value + 0:g}"
    return to_place(value, leading_place(float(f"{value:.{figures}g}")) - figures + 1)


def to_place(value: float, place: int) -> str:
    """A number rounded to a power of ten, without an exponent unless it is extreme."""
    if not math.isfinite(value) or value == 0:
        return f"{value + 0:g}"
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{max(leading_place(value) - place, 0)}e}"
    return f"{round(value, -place):,.{max(-place, 0)}f}"


def to_errors(values: Sequence[float], errors: Sequence[float]) -> list[str]:
    """Estimates of one quantity, each ending at the digit that its Monte Carlo error unsettles.

    They end at the same place where that leaves each two figures, and none has fewer than one.
    """
    own = [
        round(math.log10(error)) if 1e-10 * abs(value) < error < math.inf else None
        for value, error in zip(values, errors, strict=True)
    ]
    coarsest, written = max((each for each in own if each is not None), default=None), []
    for value, place in zip(values, own, strict=True):
        first = leading_place(value) if math.isfinite(value) else 0
        if coarsest is None:  # Nothing varies.
            written.append(f"{value:,.0f}" if value % 1 == 0 else to_figures(value, 4))
            continue
        shared = min(coarsest, first - 1)
        place = min(shared if place is None else max(place, shared), first)
        written.append(to_place(value, max(place, first - _MOST_FIGURES + 1)))
    return written


def supported(statistics: Mapping[str, float], draws: float, in_tails: float) -> dict[str, str]:
    """The "mean", "sd" and quantiles, such as "2.5%", of draws worth so many independent ones."""
    levels = {n: float(m[1]) / 100 for n in statistics if (m := _QUANTILE.fullmatch(n))}
    scores = {n: NormalDist().inv_cdf(level) for n, level in levels.items() if 0 < level < 1}
    sd, errors = statistics.get("sd", math.nan), {}
    ordered = sorted(scores, key=scores.__getitem__)
    for i, name in enumerate(ordered):
        # The neighbouring quantiles give the local scale, which matters if the draws are skewed.
        below, above = ordered[max(i - 1, 0)], ordered[min(i + 1, len(ordered) - 1)]
        span, level = scores[above] - scores[below], levels[name]
        scale = (statistics[above] - statistics[below]) / span if span else sd
        worth = draws if 0.25 <= level <= 0.75 else in_tails
        errors[name] = (
            scale * math.sqrt(level * (1 - level) / worth) / NormalDist().pdf(scores[name])
        )
    counts = all(statistics[name] % 1 == 0 for name in errors)
    errors = {name: max(error, 0.5) if counts else error for name, error in errors.items()}
    moments = {"mean": sd / math.sqrt(draws), "sd": sd / math.sqrt(2 * draws)}
    moments = {name: error for name, error in moments.items() if name in statistics}
    found: dict[str, str] = {}
    for group in (moments, errors):
        found |= dict(
            zip(group, to_errors([statistics[n] for n in group], [*group.values()]), strict=True)
        )
    return found


def summary_cells(row: Mapping[str, float], draws: float) -> dict[str, str]:
    """The finite numbers of a row of statistics. Effective sample sizes override `draws`."""
    bulk = row.get("ess_bulk", draws)
    found = supported(row, bulk, row.get("ess_tail", bulk))
    formats = {"ess_bulk": ",.0f", "ess_tail": ",.0f", "r_hat": ".3f"}
    found |= {name: format(row[name], formats[name]) for name in formats.keys() & row.keys()}
    return found | ({"mcse_mean": to_figures(row["mcse_mean"], 2)} if "mcse_mean" in row else {})


def percent(share: float, decimals: int = 1) -> str:
    """A share as a percentage. One that is not 0 or 1 is never written as though it were."""
    gap = 100 * min(abs(share), abs(1 - share))
    if 1e-6 < gap < 0.5 * 10**-decimals:
        decimals = -leading_place(gap)
    return f"{share:,.{decimals}%}"
