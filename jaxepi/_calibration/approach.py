"""Finding the bulk of a posterior that is known only by a noisy estimate, often of zero.

Each round draws a population from a t distribution and refits that to the population's importance
weights, flattened so that a quarter of it counts (Koblents and Míguez, "A population Monte Carlo
scheme with transformed weights"). A filter that collapses goes on, and is ranked by how far its
particles lay from the observations that they missed.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.linalg import solve_triangular
from scipy.special import softmax

from jaxepi._base.errors import SimulationError
from jaxepi._base.runtime import cores
from jaxepi._calibration.likelihood import Evaluation
from jaxepi._calibration.particle_filter import ParticleFilter, why_stopped
from jaxepi._calibration.posterior import Posterior, compiled, generator, prior_positions
from jaxepi._calibration.sweep import sweep

_FREEDOM = 5  # Tails heavier than a posterior's are likely to be.
_SPREAD = _FREEDOM / (_FREEDOM - 2)  # The covariance of a t distribution, over its scale.
_ROUNDS = 60
_PATIENCE = 3  # Rounds without gain that end the search.
_MISS = 20  # The log-density that a miss by a factor of e stands for.


class Estimate(NamedTuple):
    """The noisy log posterior at a position, and its parts."""

    total: Any
    log_prior: Any
    evaluation: Evaluation


@dataclass(frozen=True)
class Cloud:
    """A multivariate t distribution, by its centre and a triangular root of its scale."""

    centre: np.ndarray
    factor: np.ndarray

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """One position."""
        stretch = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM))
        return self.centre + stretch * self.factor @ random.standard_normal(len(self.centre))

    def log_density(self, position: np.ndarray) -> float:
        """Up to a constant."""
        distance = np.sum(solve_triangular(self.factor, position - self.centre, lower=True) ** 2)
        return -(_FREEDOM + len(self.centre)) / 2 * np.log1p(distance / _FREEDOM)

    def towards(self, centre: np.ndarray, covariance: np.ndarray, share: float) -> "Cloud":
        """This cloud, moved part of the way to another centre and scale."""
        mixed = (1 - share) * self.factor @ self.factor.T + share * covariance
        mixed += 1e-12 * np.diag(np.diag(mixed))
        return Cloud(self.centre + share * (centre - self.centre), np.linalg.cholesky(mixed))


def _estimate(
    posterior: Posterior, key: PRNGKeyArray, position: Array, numbers: Array, lenient: Array
) -> Estimate:
    method, model = posterior.likelihood, posterior.model_at(position)
    assert isinstance(method, ParticleFilter)
    for number in numbers:
        key = jax.random.fold_in(key, number)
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


def approach(posterior: Posterior, key: PRNGKeyArray) -> tuple[Cloud, np.ndarray, np.ndarray]:
    """A cloud shaped like the posterior; and positions in it with their estimates, best first."""
    estimate, random = estimator(posterior, key), generator(key, 0)
    drawn, default = prior_positions(posterior, key)
    low, centre, high = np.quantile(drawn, [0.16, 0.5, 0.84], axis=0)
    size = min(32 + 8 * len(centre), len(drawn))
    cloud = Cloud(centre, np.diag(np.maximum((high - low) / 2, 1e-6)))
    positions, heights = np.vstack([default, drawn[: size - 1]]), []
    sound: list[tuple[float, np.ndarray]] = []
    with ThreadPoolExecutor(cores()) as pool:
        for turn in range(_ROUNDS):
            jobs = [
                pool.submit(estimate, x, 0, turn, i, lenient=True) for i, x in enumerate(positions)
            ]
            found = jax.device_get([job.result() for job in jobs])
            new = [(f.total, x) for f, x in zip(found, positions, strict=True) if f.total > -np.inf]
            sound = [*sorted(new, key=lambda entry: -entry[0]), *sound]
            if np.isfinite(ranks := _ranks(posterior, found)).any():
                weights = _flattened(ranks - [cloud.log_density(x) for x in positions])
                # Spread about the old centre keeps a cloud that is still travelling from shrinking.
                offsets, effective = positions - cloud.centre, 1 / np.sum(weights**2)
                scale = offsets.T * weights @ offsets / _SPREAD
                share = effective / (effective + 2 * len(centre))
                cloud = cloud.towards(weights @ positions, scale, share)
            heights.append(np.sort([each.total for each in found])[-size // 4])
            best = max(heights[:-_PATIENCE], default=-np.inf)
            if len(new) >= size // 4 and max(heights[-_PATIENCE:]) < best + 1:
                break
            positions = np.array([cloud.draw(random) for _ in range(size)])
    if not sound:
        reason = why_stopped(posterior.model, posterior.data, found[ranks.argmax()].evaluation)
        raise SimulationError(
            f"The fit cannot start: the posterior was zero at all {_ROUNDS * size:,} sets of "
            f"parameters tried. {reason or 'The prior is not finite there.'}"
        )
    cloud = Cloud(cloud.centre, np.sqrt(_SPREAD) * cloud.factor)
    return cloud, np.array([x for _, x in sound]), np.array([value for value, _ in sound])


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
