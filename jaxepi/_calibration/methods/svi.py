"""Stochastic variational inference: a normal approximation, fitted by Adam."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.linalg import solve_triangular

from jaxepi._base.checks import positive, whole
from jaxepi._calibration.gradient import Gradient
from jaxepi._calibration.methods.method import Draws, FitMethod, Options, require_gradient
from jaxepi._calibration.methods.mode_finding import find_modes
from jaxepi._calibration.methods.mode_mixture import missed_modes
from jaxepi._calibration.posterior import Posterior, generator


class SVI(FitMethod):
    """Approximate the posterior by a full-rank normal on the unconstrained scale.

    It is quicker than `NUTS` and tends to understate uncertainty. The diagnostics say, by the
    Pareto k of the importance ratios, whether the approximation can be trusted.

    Args:
        steps: Steps of Adam on the evidence lower bound, with a cosine decay.
        learning_rate: The first steps' size, in posterior sds.
        samples: Draws that estimate each gradient.
        draws: Draws to keep from the result.
        starts: As for `MAP`. The approximation begins at the mode with the most mass.

    Example:
        >>> method = je.SVI(steps=2000)
    """

    makes_chains: ClassVar[bool] = False
    steps: int = eqx.field(static=True)
    learning_rate: float = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        steps: int = 1000,
        learning_rate: float = 0.03,
        samples: int = 4,
        draws: int = 2000,
        starts: int = 8,
    ) -> None:
        self.steps, self.samples = whole(steps, "steps"), whole(samples, "samples")
        self.learning_rate = positive(learning_rate, "learning_rate")
        self.draws, self.starts = whole(draws, "draws"), whole(starts, "starts")

    def run(self, posterior: Posterior, key: PRNGKeyArray, options: Options) -> Draws:
        require_gradient(self, posterior)
        search, potential = find_modes(posterior, key, self.starts), Gradient(posterior).potential
        mode = search.modes[search.mixture.masses.argmax()]
        random, size = generator(key, 1), mode.centre.size

        def sample(count: int) -> tuple[np.ndarray, np.ndarray]:
            noise = random.standard_normal((count, size))
            return noise, mode.centre + (guide[0] + noise @ _root(guide).T) @ mode.factor.T

        # The guide lives where the mode is a unit normal, so one learning rate suits all models.
        guide, mean, square = np.zeros((3, 1 + size, size))
        for step in range(1, self.steps + 1):
            noise, positions = sample(self.samples)
            values, gradients = potential(positions)
            slope = _gradient(guide, noise, gradients @ mode.factor, np.isfinite(values))
            mean, square = 0.9 * mean + 0.1 * slope, 0.999 * square + 0.001 * slope**2
            rate = self.learning_rate * np.cos(np.pi / 2 * (step - 1) / self.steps) ** 2
            guide -= rate * mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)

        noise, positions = sample(self.draws)
        values = potential(positions, derivatives=False)[0]
        kept = np.isfinite(values)
        stats = {"lp": -values, "log_ratio": 0.5 * (noise**2).sum(1) - values}
        notes = missed_modes(posterior, search.mixture, positions[None, kept], least=0.5)
        notes["dropped_draws"] = int((~kept).sum())
        return Draws(positions[None, kept], {n: v[None, kept] for n, v in stats.items()}, notes)


def _root(guide: np.ndarray) -> np.ndarray:
    """The Cholesky factor. A guide is the mean, above the factor with the log of its diagonal."""
    return np.tril(guide[1:], -1) + np.diag(np.exp(np.diag(guide[1:])))


def _gradient(
    guide: np.ndarray, noise: np.ndarray, gradients: np.ndarray, sound: np.ndarray
) -> np.ndarray:
    """Roeder, Wu and Duvenaud's estimator for the divergence, which is exact at an exact fit."""
    root = _root(guide)
    scores = solve_triangular(root.T, noise.T).T
    by_point = sound[:, None] * (gradients - scores) / len(noise)
    by_root = np.tril(by_point.T @ noise)
    by_root[np.diag_indices_from(root)] *= np.diag(root)
    return np.vstack([by_point.sum(0), by_root])
