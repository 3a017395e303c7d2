"""Whether a fit can be trusted, in plain words."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi._fitting.arviz_bridge import pareto_k

# Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and localization".
MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT = 0.005
MAX_PARETO_K = 0.7
# Pareto k is blind to scale: it can be large for weights that hardly differ, which need no tail.
EFFICIENT = 0.9
# An sd near 1 is the most efficient. Past this one, chains stick at lucky estimates.
MAX_FILTER_SD = 3.0
# Searches that end within so many log units, beyond their Monte Carlo error, found one maximum.
SAME_HEIGHT = 2.0


@dataclass(frozen=True)
class Finding:
    """One check: whether it passed, and a sentence that says what it means and what to do."""

    passed: bool
    text: str


@dataclass(frozen=True)
class Diagnostics:
    """The checks of a fit. Print it to read them."""

    findings: tuple[Finding, ...]

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(finding.passed for finding in self.findings)

    def __str__(self) -> str:
        return "\n".join(f"{'ok    ' if f.passed else 'FAILED'} {f.text}" for f in self.findings)

    __repr__ = __str__


def _finding(passed: bool | np.bool_, good: str, bad: str) -> Finding:
    return Finding(bool(passed), good if passed else bad)


def diagnose(summary: pd.DataFrame, stats: xr.Dataset, notes: Mapping[str, Any]) -> Diagnostics:
    """Every check that the method's statistics allow."""
    found = [*_mixing(summary)] if "r_hat" in summary else []
    found += [*_trajectories(stats, notes, all(each.passed for each in found))]
    found += [*_search(notes), *_approximation(stats, notes), *_filtering(notes)]
    return Diagnostics((*found, *_agreement(notes)))


def _mixing(summary: pd.DataFrame) -> Iterator[Finding]:
    free = summary.dropna(subset=["r_hat", "ess_bulk"])
    if free.empty:
        yield Finding(False, "The chains are too short to be checked, or never moved.")
        return
    r_hat, ess = free["r_hat"], free["ess_bulk"]
    yield _finding(
        r_hat.max() <= MAX_R_HAT,
        f"The chains agree: the largest R-hat is {r_hat.max():.3f}, and the limit {MAX_R_HAT}.",
        f"The chains disagree about {r_hat.idxmax()}: R-hat is {r_hat.max():.3f}, above "
        f"{MAX_R_HAT}. Run longer; if that does not help, the posterior may have several modes.",
    )
    yield _finding(
        ess.min() >= MIN_ESS,
        f"There are enough draws: for every parameter they are worth {ess.min():,.0f} or more "
        f"independent ones, and {MIN_ESS} are needed.",
        f"The draws of {ess.idxmin()} are worth only {ess.min():,.0f} independent ones, and "
        f"{MIN_ESS} are needed. Take more draws.",
    )


def _trajectories(stats: xr.Dataset, notes: Mapping[str, Any], mixed: bool) -> Iterator[Finding]:
    if "diverging" in stats:
        count, total = int(stats["diverging"].sum()), stats["diverging"].size
        share = f"{count:,} of {total:,} trajectories diverged ({count / total:.2%})"
        yield _finding(
            count < MAX_DIVERGENT * total,
            f"The sampler could follow the posterior: {share}, and the limit is "
            f"{MAX_DIVERGENT:.1%}.",
            f"The sampler may have missed part of the posterior: {share}. Raise target_accept, "
            "or narrow the priors to what is plausible.",
        )
    if "solver_failed" in stats:
        count, total = int(stats["solver_failed"].sum()), stats["solver_failed"].size
        earlier = notes.get("solver_failures_in_warmup", 0)
        said = f"The model could not be solved at {count:,} proposals (and {earlier:,} in warm-up)"
        if count or earlier:
            yield _finding(
                count < MAX_DIVERGENT * total,
                f"{said}; they were rejected, and are too few to matter.",
                f"{said}. They were rejected, which cuts off the posterior there. Raise the "
                "solver's max_steps, or keep the priors where rates are not negative.",
            )
    if "tree_depth" in stats:
        share_cut = float((stats["tree_depth"] >= notes["max_depth"]).mean())
        if share_cut > 0.01:
            said = f"{share_cut:.0%} of trajectories hit max_depth"
            yield _finding(
                mixed,
                f"{said}. That is slow, but the chains mixed all the same.",
                f"{said}, which may be why the chains mixed badly. Raise max_depth, or fit "
                "quantities that depend less on one another.",
            )


def _search(notes: Mapping[str, Any]) -> Iterator[Finding]:
    if "converged" in notes:
        yield _finding(
            notes["converged"],
            "The search ended at a mode: the gradient there is zero.",
            "The search ended on a slope. The mode may lie on the edge of a prior or of where the "
            "model can be solved; or raise steps.",
        )
    if "modes" in notes:
        listed = "; ".join(map(_mode, notes["modes"]))
        yield _finding(
            not notes["rival_peaks"],
            f"The draws cover each region of high density that was found: {listed}.",
            f"The posterior has several modes, and the fit does not move freely between them: "
            f"{listed}. Fit each in turn, with priors that exclude the others, and report them "
            "all; or add data or priors that tell them apart.",
        )
    elif notes.get("rival_peaks"):  # A fit stored before the modes' masses were estimated.
        yield Finding(
            False,
            f"{notes['rival_peaks']} of the starts ended on another mode nearly as high as the one "
            "explored, so the draws may cover only part of the posterior. Rule the others out with "
            "priors, or fit each in turn.",
        )


def _mode(mode: Mapping[str, Any]) -> str:
    place = ", ".join(f"{name} = {value:.3g}" for name, value in mode["at"].items())
    return f"near {place} lie about {mode['mass']:.0%} of the mass and {mode['share']:.0%} of draws"


def _approximation(stats: xr.Dataset, notes: Mapping[str, Any]) -> Iterator[Finding]:
    if importance := notes.get("importance"):
        worth = f"importance weights are worth {importance['effective_draws']:,.0f} draws"
        yield _finding(
            importance["corrected"],
            f"The draws were resampled to correct the normal approximation: their {worth}.",
            f"The posterior is far from normal, so these intervals may be wrong: the {worth}, too "
            "few to correct them. Use NUTS.",
        )
    if "log_ratio" in stats:
        ratios = stats["log_ratio"].values
        weights = np.exp(ratios - ratios.max())
        count, efficiency = ratios.size, weights.mean() ** 2 / np.mean(weights**2)
    elif importance:
        count = importance["proposals"]
        efficiency = importance["effective_draws"] / count
    else:
        return
    if efficiency >= EFFICIENT and count >= 100:
        yield Finding(
            True,
            f"The approximation is close: its importance weights are {efficiency:.0%} efficient.",
        )
    elif (k := pareto_k(ratios) if "log_ratio" in stats else notes["pareto_k"]) is not None:
        yield _finding(
            k <= MAX_PARETO_K,
            f"The approximation is close: Pareto k is {k:.2f}, and the limit {MAX_PARETO_K}.",
            f"The approximation is poor: Pareto k is {k:.2f}, above {MAX_PARETO_K}. Use NUTS.",
        )
    if importance and (failed := importance.get("failed", 0)) >= MAX_DIVERGENT * count:
        yield Finding(
            False,
            f"The model failed, or could not give the data, at {failed:,} of {count:,} proposals. "
            "They were left out, which may cut off part of the posterior. Check it with NUTS.",
        )
    if notes.get("dropped_draws"):
        yield Finding(False, f"The model failed at {notes['dropped_draws']} draws, now left out.")


def _filtering(notes: Mapping[str, Any]) -> Iterator[Finding]:
    if "collapsed_share" not in notes:
        return
    sd, collapsed = notes["log_likelihood_sd"], notes["collapsed_share"]
    noise = [] if sd is None else [f"its log-likelihood varies by an sd of {sd:.2f}"]
    noise += [f"it collapses in {collapsed:.0%} of tries"] * bool(collapsed)
    said = (
        f"at the {'estimate' if 'searches' in notes else 'posterior medians'} {' and '.join(noise)}"
    )
    yield _finding(
        sd is not None and sd <= MAX_FILTER_SD and collapsed <= 0.5,
        f"The filter has enough particles: {said}. An sd of about 1 is the most efficient.",
        f"The filter is too noisy: {said}. Use more particles, for an sd of about 1.",
    )


def near_best(searches: Mapping[str, Any]) -> np.ndarray:
    """The numbers of the searches that ended near the best log-likelihood, the highest first."""
    heights, errors = (
        np.array(searches[name], float) for name in ("log_likelihood", "log_likelihood_se")
    )
    order = np.argsort(-np.nan_to_num(heights, nan=-np.inf), kind="stable")
    errors = np.minimum(np.nan_to_num(np.hypot(errors, errors[order[0]])), 2)
    return order[(heights >= heights[order[0]] - SAME_HEIGHT - 2 * errors)[order]]


def stalled(notes: Mapping[str, Any]) -> bool:
    """Whether a restart from the end of the best search climbed clearly higher."""
    height, error = np.array(notes.get("restart") or (None, None), float)
    best, own = np.array([notes["log_likelihood"], notes["log_likelihood_se"]], float)
    return bool(height - best > SAME_HEIGHT + 2 * np.nan_to_num(np.hypot(error, own), nan=2))


def _agreement(notes: Mapping[str, Any]) -> Iterator[Finding]:
    if "searches" not in notes:
        return
    heights, agreeing = notes["searches"]["log_likelihood"], near_best(notes["searches"])
    best, count = agreeing[0] if len(agreeing) else 0, len(heights)
    said = f"{len(agreeing)} of {count} ended near the best log-likelihood, "
    said += f"{notes['log_likelihood']:.1f}"
    yield _finding(
        len(agreeing) >= max(2, count / 3),
        f"The searches agree: {said}.",
        f"The searches disagree, or are too few to compare: {said}. Look at fit.plot_searches(). "
        "If they are still climbing, raise iterations or scale; if they have come to rest apart, "
        "use more starts, and start some near the best.",
    )
    if stalled(notes):
        yield Finding(
            False,
            "The searches stopped short of the maximum: from the best, a few passes with longer "
            f"steps reached a log-likelihood of {notes['restart'][0]:.1f}. Raise scale, cooling "
            "or iterations.",
        )
    if notes["searches"]["collapses"][best][-1]:
        yield Finding(
            False,
            "In the best search's last pass, no particle could give some of the observations, so "
            "they played no part. Use more particles, or allow for error in the observations; "
            "ParticleFilter.run(...).plot() shows which they are.",
        )
