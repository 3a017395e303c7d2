"""Initialise PMMH by population Monte Carlo, which tolerates a noisy estimate that is often zero.

Each round draws a population from a t distribution and refits that to the population's importance
weights, flattened so that a quarter of it counts (Koblents and Míguez, "A population Monte Carlo
scheme with transformed weights"). A filter that collapses goes on, and is ranked by how far its
particles lay from the observations that they missed. One search starts from the whole prior, and
smaller ones from scattered points, to look for other modes.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import softmax

from jaxepi._base.errors import SimulationError
from jaxepi._base.runtime import cores
from jaxepi._calibration.likelihood import Evaluation
from jaxepi._calibration.method import on_this_device
from jaxepi._calibration.modes import SPREAD, Cloud, Modes, scattered, weigh
from jaxepi._calibration.particle_filter import ParticleFilter, why_stopped
from jaxepi._calibration.posterior import Posterior, compiled, generator, prior_positions
from jaxepi._calibration.sweep import sweep

_ROUNDS = 60
_LOCAL_SEARCHES, _LOCAL_ROUNDS = 6, 15
_PATIENCE = 3  # Rounds without gain that end the search.
_MISS = 20  # The log-density that a miss by a factor of e stands for.


class Estimate(NamedTuple):
    """The noisy log posterior at a position, and its parts."""

    total: Any
    log_prior: Any
    evaluation: Evaluation


@dataclass(frozen=True)
class Region:
    """Where a search ended: its cloud, and positions with their estimates, the latest best first.

    A search is `settled` unless most of its cloud is far below its best, as between two modes.
    """

    cloud: Cloud
    starts: np.ndarray
    heights: np.ndarray
    settled: bool

    def meets(self, cloud: Cloud) -> bool:
        """Whether another search has come to the same place."""
        offset = cloud.centre - self.cloud.centre
        apart = max(each.squared_length(offset) for each in (cloud, self.cloud))
        return bool(apart < 2 + len(offset))


def filter_key(key: PRNGKeyArray, numbers: Array) -> PRNGKeyArray:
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
    evaluation = sweep(model, posterior.data, method.engine, method.particles, key, (), lenient)[0]
    _, log_prior, log_jacobian = posterior.priors.constrain(position)
    total = log_prior + log_jacobian + evaluation.total
    total = jnp.where(jnp.isfinite(total), total, -jnp.inf)
    return Estimate(total, log_prior + log_jacobian, evaluation)


def estimator(posterior: Posterior, key: PRNGKeyArray) -> Callable[..., Estimate]:
    """For Python loops: the estimate at a position, from the particles that three numbers pick."""
    call = compiled(_estimate, posterior)

    def estimate(position: np.ndarray, *numbers: int, lenient: bool = False) -> Estimate:
        found = call(key, position, np.array(numbers, np.uint32), np.array(lenient))
        return found._replace(total=float(found.total))

    return estimate


def approach(posterior: Posterior, key: PRNGKeyArray) -> tuple[Modes, list[Region]]:
    """The modes with their masses, and for each the region in which its chains start."""
    estimate, random = on_this_device(estimator(posterior, key)), generator(key, 0)
    drawn, default = prior_positions(posterior, key)
    low, centre, high = np.quantile(drawn, [0.16, 0.5, 0.84], axis=0)
    scale, size = np.maximum((high - low) / 2, 1e-6), min(32 + 8 * len(centre), len(drawn) // 3)
    tried: list[tuple[np.ndarray, Estimate]] = []

    def population(positions: np.ndarray, *numbers: int) -> list[Estimate]:
        jobs = [
            pool.submit(estimate, x, *numbers, i, lenient=True) for i, x in enumerate(positions)
        ]
        found = jax.device_get([job.result() for job in jobs])
        tried.extend(zip(positions, found, strict=True))
        return found

    def search(
        number: int, cloud: Cloud, positions: np.ndarray, rounds: int, known: Sequence[Region]
    ) -> Region | None:
        """None if all that it tries is impossible, or if it comes to a known region."""
        count, heights = len(positions), []
        sound: list[tuple[float, np.ndarray]] = []
        for turn in range(rounds):
            found = population(positions, number, turn)
            new = [(f.total, x) for f, x in zip(found, positions, strict=True) if f.total > -np.inf]
            sound = [*sorted(new, key=lambda entry: -entry[0]), *sound]
            cloud = _refit(cloud, positions, _ranks(posterior, found))
            wide = Cloud(cloud.centre, np.sqrt(SPREAD) * cloud.factor)
            if any(region.meets(wide) for region in known):
                return None
            heights.append(np.sort([each.total for each in found])[-count // 4])
            best = max(heights[:-_PATIENCE], default=-np.inf)
            if len(new) >= count // 4 and max(heights[-_PATIENCE:]) < best + 1:
                break
            positions = np.array([cloud.draw(random) for _ in range(count)])
        if not sound:
            return None
        values, starts = map(np.array, zip(*sound, strict=True))
        settled = np.median(values[: max(len(new), 1)]) > values[0] - 3 - len(centre)
        return Region(wide, starts, values, bool(settled))

    def log_posterior(positions: np.ndarray, turn: int) -> np.ndarray:
        return np.array([each.total for each in population(positions, 5, turn)])

    def valley(one: Region, other: Region) -> bool:
        shares = np.repeat([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1], 4)[:, None]
        line = one.starts[0] + shares * (other.starts[0] - one.starts[0])
        totals = np.reshape([each.total for each in population(line, 4, len(tried))], (-1, 4))
        heights = np.logaddexp.reduce(totals, 1)
        return bool(heights.min() < heights[[0, -1]].min() - 1)

    # The numbers that pick particles begin with 0 and from 4 on here; the chains have 1 to 3.
    with ThreadPoolExecutor(cores()) as pool:
        prior = Cloud(centre, np.diag(scale))
        first = search(0, prior, np.vstack([default, drawn[: size - 1]]), _ROUNDS, ())
        if first is None:
            last = [found for _, found in tried[-size:]]
            nearest = last[_ranks(posterior, last).argmax()].evaluation
            reason = why_stopped(posterior.model, posterior.data, nearest)
            raise SimulationError(
                f"The fit cannot start: the posterior was zero at all {len(tried):,} sets of "
                f"parameters tried. {reason or 'The prior is not finite there.'}"
            )
        population(drawn[size : 3 * size], 4, 0)
        regions, searched = [first] * first.settled, 0
        for point, gap in _seeds(posterior, tried, scale):
            near = (r.cloud.squared_length(point - r.cloud.centre) for r in regions)
            if searched == _LOCAL_SEARCHES or any(each < 8 + 2 * len(point) for each in near):
                continue
            cloud = Cloud(point, np.diag(scale) * gap / (4 * np.sqrt(len(point))))
            positions = np.array([point, *(cloud.draw(random) for _ in range(size // 2 - 1))])
            region = search(6 + searched, cloud, positions, _LOCAL_ROUNDS, regions)
            regions += [] if region is None else [region]
            searched += 1
        candidates, regions = _worth_weighing(first, regions), []
        for region in candidates:
            if all(valley(region, heavier) for heavier in regions):
                regions.append(region)
        modes = weigh([region.cloud for region in regions], log_posterior, random, size)
    kept = np.flatnonzero(modes.masses > 1e-3)
    masses = modes.masses[kept] / modes.masses[kept].sum()
    return Modes([modes.clouds[i] for i in kept], masses), [regions[i] for i in kept]


def _seeds(
    posterior: Posterior, tried: list[tuple[np.ndarray, Estimate]], scale: np.ndarray
) -> list[tuple[np.ndarray, float]]:
    """Positions from which to seek other modes, and the room about each, in prior sds."""
    points, ranks = np.array([x for x, _ in tried]), _ranks(posterior, [f for _, f in tried])
    chosen = np.flatnonzero(np.isfinite(ranks))
    chosen = chosen[:: 1 + len(chosen) // 2000]  # All pairs are compared.
    order = scattered(points[chosen] / scale, ranks[chosen])
    return [(points[chosen[index]], np.clip(gap, 1e-6, 1.0)) for index, gap in order]


def _worth_weighing(first: Region, regions: list[Region]) -> list[Region]:
    """Those that may hold mass, the most first. Local searches replace an unsettled first one."""
    best = max((region.heights.max() for region in regions), default=-np.inf)
    if not first.settled and first.heights.max() > best + 3:
        regions = [first, *regions]
    masses = np.array([region.heights[0] + region.cloud.log_volume for region in regions])
    return [regions[i] for i in np.argsort(-masses) if masses[i] > masses.max() - 12]


def _refit(cloud: Cloud, positions: np.ndarray, ranks: np.ndarray) -> Cloud:
    if not np.isfinite(ranks).any():
        return cloud
    weights = _flattened(ranks - cloud.log_density(positions))
    # Spread about the old centre keeps a cloud that is still travelling from shrinking.
    offsets, effective = positions - cloud.centre, 1 / np.sum(weights**2)
    share = effective / (effective + 2 * len(cloud.centre))
    return cloud.towards(weights @ positions, offsets.T * weights @ offsets / SPREAD, share)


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
    sound, scored = totals > -np.inf, misses[np.isfinite(misses)]
    lowest = totals[sound].min() if sound.any() else 0.0
    return np.where(sound, totals, lowest - misses + (scored.min() if scored.size else 0.0))


def _flattened(log_weights: np.ndarray) -> np.ndarray:
    """The weights, raised to the highest power up to 1 at which a quarter of them count."""
    relative = log_weights - log_weights.max()
    for power in 2.0 ** -np.arange(0, 60, 0.25):
        weights = softmax(power * relative)
        if 1 / np.sum(weights**2) >= len(weights) / 4:
            break
    return weights
