"""Initialise PMMH by population Monte Carlo, which tolerates a noisy estimate that is often zero.

Each round draws a population from a t distribution and refits that to the population's importance
weights, tempered so that a quarter of it counts (Koblents and Míguez, "A population Monte Carlo
scheme with transformed weights"). A filter that collapses goes on, and is ranked by how far its
particles lay from the observations that they missed. One search starts from the whole prior, and
smaller ones from scattered points, to look for other modes.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import softmax

from jaxepi._base.errors import SimulationError
from jaxepi._base.runtime import cores
from jaxepi._calibration.likelihoods.bootstrap_filter import filter_pass
from jaxepi._calibration.likelihoods.likelihood import Evaluation
from jaxepi._calibration.likelihoods.particle_filter import ParticleFilter, why_stopped
from jaxepi._calibration.methods.mode_mixture import (
    VARIANCE_RATIO,
    Mixture,
    StudentT,
    centre_and_scale,
    estimate_masses,
    nearest_better_order,
    widen,
)
from jaxepi._calibration.posterior import Posterior, generator, prior_positions
from jaxepi._execution.devices import on_this_device
from jaxepi._execution.programs import Program

_ROUNDS = 60
_CANDIDATES = 24  # Points tested for a valley between them and the known modes.
_LOCAL_SEARCHES, _LOCAL_ROUNDS = 6, 30
_PATIENCE = 3  # Rounds without gain that end the search.
_MISS = 20  # The log-density that a miss by a factor of e stands for.


class Estimate(NamedTuple):
    """The noisy log posterior at a position, and its parts."""

    total: float
    log_prior: Array
    evaluation: Evaluation


@dataclass(frozen=True)
class Region:
    """Where a search ended: a t distribution, and starts with their estimates, latest best first.

    It has `converged` unless most of its last draws lie far below its best, as between two modes.
    """

    proposal: StudentT
    starts: np.ndarray
    log_posteriors: np.ndarray
    converged: bool

    def holds(self, position: np.ndarray, log_posterior: float) -> bool:
        """Whether a position lies in the bulk of the region, and not at a higher mode within it."""
        distance = self.proposal.squared_length(position - self.proposal.centre)
        return bool(distance < 8 + 2 * len(position) and log_posterior < self.log_posteriors[0] + 2)


def filter_key(key: PRNGKeyArray, numbers: Array | np.ndarray) -> PRNGKeyArray:
    """The key of the particles that three numbers pick."""
    for number in numbers:
        key = jax.random.fold_in(key, number)
    return key


def _estimate(
    posterior: Posterior, key: PRNGKeyArray, position: Array, numbers: Array, lenient: Array
) -> Estimate:
    method, model = posterior.likelihood, posterior.model_at(position)
    assert isinstance(method, ParticleFilter)
    key = filter_key(key, numbers)
    evaluation = filter_pass(
        model, posterior.data, method.engine, method.particles, key, (), lenient
    )[0]
    _, log_prior, log_jacobian = posterior.priors.constrain(position)
    total = log_prior + log_jacobian + evaluation.total
    total = jnp.where(jnp.isfinite(total), total, -jnp.inf)
    return Estimate(total, log_prior + log_jacobian, evaluation)  # type: ignore[arg-type]


def estimator(posterior: Posterior, key: PRNGKeyArray) -> Callable[..., Estimate]:
    """For Python loops: the estimate at a position, from the particles that three numbers pick."""
    call = Program(_estimate, posterior)

    def estimate(position: np.ndarray, *numbers: int, lenient: bool = False) -> Estimate:
        found = call(key, position, np.array(numbers, np.uint32), np.array(lenient))
        return found._replace(total=float(found.total))

    return estimate


def initialise(posterior: Posterior, key: PRNGKeyArray) -> tuple[Mixture, list[Region]]:
    """Find the modes with their masses, and for each the region in which its chains start."""
    drawn, default = prior_positions(posterior, key)
    centre, scale = centre_and_scale(drawn, 1e-6)
    size = min(32 + 8 * len(centre), len(drawn) // 3)
    with ThreadPoolExecutor(cores()) as pool:
        search = _Search(posterior, key, pool, size)
        first = search.run(
            StudentT(centre, np.diag(scale)), np.vstack([default, drawn[: size - 1]])
        )
        if first is None:
            last = [found for _, found in search.tried[-size:]]
            nearest = last[_ranks(posterior, last).argmax()].evaluation
            reason = why_stopped(posterior.model, posterior.data, nearest)
            raise SimulationError(
                f"The fit cannot start: the posterior was zero at all {len(search.tried):,} sets "
                f"of parameters tried. {reason or 'The prior is not finite there.'}"
            )
        search.totals(drawn[size : 3 * size])
        regions = search.separate(search.explore(first, scale))
        if len(regions) == 1 and first.holds(
            regions[0].proposal.centre, regions[0].log_posteriors[0]
        ):
            regions = [first]  # It had the most draws, and so has the best shape.
        mixture = estimate_masses(
            [region.proposal for region in regions], search.totals, search.random, size
        )
    kept = np.flatnonzero(mixture.masses > 1e-3).tolist()
    masses = mixture.masses[kept] / mixture.masses[kept].sum()
    return Mixture([mixture.components[i] for i in kept], masses), [regions[i] for i in kept]


class _Search:
    """Searches of one posterior, and every position that they have tried."""

    def __init__(
        self, posterior: Posterior, key: PRNGKeyArray, pool: ThreadPoolExecutor, size: int
    ) -> None:
        self.posterior, self.pool, self.size, self.turn = posterior, pool, size, 0
        self.estimate, self.random = on_this_device(estimator(posterior, key)), generator(key, 0)
        self.tried: list[tuple[np.ndarray, Estimate]] = []

    def population(self, positions: np.ndarray) -> list[Estimate]:
        submit, turn = self.pool.submit, self.turn
        jobs = [submit(self.estimate, x, 0, turn, i, lenient=True) for i, x in enumerate(positions)]
        found = jax.device_get([job.result() for job in jobs])
        self.tried += zip(positions, found, strict=True)
        self.turn += 1
        return found

    def totals(self, positions: np.ndarray) -> np.ndarray:
        return np.array([each.total for each in self.population(positions)])

    def run(
        self, proposal: StudentT, positions: np.ndarray, known: Sequence[Region] | None = None
    ) -> Region | None:
        """None if all that it tries is impossible. A local search also ends in a `known` region."""
        count, log_posteriors = len(positions), []
        possible: list[tuple[float, np.ndarray]] = []
        for _ in range(_ROUNDS if known is None else _LOCAL_ROUNDS):
            found = self.population(positions)
            new = [(f.total, x) for f, x in zip(found, positions, strict=True) if f.total > -np.inf]
            possible = [*sorted(new, key=lambda entry: -entry[0]), *possible]
            ranks = _ranks(self.posterior, found)
            if known is not None:  # The farthest draws could lead it out of its basin.
                far = proposal.squared_length(positions - proposal.centre) > 9 * len(
                    proposal.centre
                )
                ranks[far] = -np.inf
            proposal = _refit(proposal, positions, ranks)
            wide = StudentT(proposal.centre, np.sqrt(VARIANCE_RATIO) * proposal.factor)
            log_posteriors.append(np.sort([each.total for each in found])[-count // 4])
            if any(region.holds(wide.centre, ranks.max()) for region in known or ()):
                return None
            best = max(log_posteriors[:-_PATIENCE], default=-np.inf)
            if len(new) >= count // 4 and max(log_posteriors[-_PATIENCE:]) < best + 1:
                break
            positions = np.array([proposal.draw(self.random) for _ in range(count)])
        if not possible:
            return None
        values, starts = map(np.array, zip(*possible, strict=True))
        converged = np.median(values[: max(len(new), 1)]) > values[0] - 3 - len(proposal.centre)
        return Region(wide, starts, values, bool(converged))

    def near(self, point: np.ndarray, factor: np.ndarray, known: Sequence[Region]) -> Region | None:
        """A local search, with half the population."""
        proposal = StudentT(point, factor)
        others = [proposal.draw(self.random) for _ in range(self.size // 2 - 1)]
        found = self.run(proposal, np.array([point, *others]), known)
        return found and replace(found, proposal=widen(found.proposal, self.totals))

    def explore(self, first: Region, scale: np.ndarray) -> list[Region]:
        """Search from the points that a valley parts from every region found so far."""
        closer = (
            None if first.converged else self.near(first.starts[0], first.proposal.factor / 10, ())
        )
        regions, searched = [closer or first], 0
        points = np.array([position for position, _ in self.tried])
        ranks = _ranks(self.posterior, [found for _, found in self.tried])
        chosen = np.flatnonzero(np.isfinite(ranks))
        chosen = chosen[:: 1 + len(chosen) // 2000]  # All pairs are compared.
        points, ranks = points[chosen], ranks[chosen]
        outside = (
            (points[i], gap)
            for i, gap in nearest_better_order(points / scale, ranks)
            if not any(region.holds(points[i], ranks[i]) for region in regions)
        )
        for point, gap in islice(outside, _CANDIDATES):
            if searched < _LOCAL_SEARCHES and all(self.dips_between(point, r, 1) for r in regions):
                width = np.clip(gap, 1e-6, 1) / (4 * np.sqrt(len(point)))
                if found := self.near(point, np.diag(width * scale), regions):
                    regions.append(found)
                searched += 1
        return regions

    def dips_between(self, point: np.ndarray, region: Region, repeats: int) -> bool:
        """Whether the estimates dip, by more than their noise, on the line to a region."""
        shares = np.repeat([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1], repeats)[:, None]
        found = self.population(point + shares * (region.starts[0] - point))
        line = np.logaddexp.reduce(_ranks(self.posterior, found).reshape(-1, repeats), 1)
        rims = np.minimum(np.maximum.accumulate(line), np.maximum.accumulate(line[::-1])[::-1])
        with np.errstate(invalid="ignore"):  # A filter is noisier where the fit is worse.
            return bool((line < rims - 2.5 / np.sqrt(repeats) - 0.03 * (line.max() - rims)).any())

    def separate(self, regions: list[Region]) -> list[Region]:
        """Those that may hold mass, and that a valley parts from every heavier one."""
        masses = np.array(
            [region.log_posteriors[0] + region.proposal.log_volume for region in regions]
        )
        kept: list[Region] = []
        for index in np.argsort(-masses)[: np.sum(masses > masses.max() - 12)]:
            if all(self.dips_between(regions[index].starts[0], heavier, 4) for heavier in kept):
                kept.append(regions[index])
        return kept


def _refit(proposal: StudentT, positions: np.ndarray, ranks: np.ndarray) -> StudentT:
    if not np.isfinite(ranks).any():
        return proposal
    weights = _tempered(ranks - proposal.log_density(positions))
    # Spread about the old centre keeps a proposal that is still travelling from shrinking.
    offsets, effective = positions - proposal.centre, 1 / np.sum(weights**2)
    share = effective / (effective + 2 * len(proposal.centre))
    return proposal.towards(
        weights @ positions, offsets.T * weights @ offsets / VARIANCE_RATIO, share
    )


def _ranks(posterior: Posterior, found: list[Estimate]) -> np.ndarray:
    """The log posteriors; and below them all, the collapsed filters in order of their misses."""
    totals, misses = np.array([each.total for each in found]), np.zeros(len(found))
    for index, (_, log_prior, evaluation) in enumerate(found):
        parts = zip(posterior.data.series, evaluation.terms, evaluation.expected, strict=True)
        for series, terms, means in parts:
            held, seen = (np.nansum(a.reshape(len(a), -1), 1) for a in (means, series.values))
            gaps = np.abs(np.arcsinh(held) - np.arcsinh(seen))[np.isneginf(terms)]
            misses[index] += np.sum(1 + _MISS * gaps)
        misses[index] += np.inf if evaluation.failed or not np.isfinite(log_prior) else -log_prior
    possible, scored = totals > -np.inf, misses[np.isfinite(misses)]
    lowest = totals[possible].min() if possible.any() else 0.0
    return np.where(possible, totals, lowest - misses + (scored.min() if scored.size else 0.0))


def _tempered(log_weights: np.ndarray) -> np.ndarray:
    """The weights, raised to the highest power up to 1 at which a quarter of them count."""
    relative = log_weights - log_weights.max()
    for power in 2.0 ** -np.arange(0, 60, 0.25):
        weights = softmax(power * relative)
        if 1 / np.sum(weights**2) >= len(weights) / 4:
            break
    return weights
