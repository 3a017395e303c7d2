"""The Laplace approximation: a normal at the posterior's mode, checked by importance sampling."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi._base.checks import whole
from jaxepi._base.errors import SimulationError
from jaxepi._calibration.gradient import Gradient
from jaxepi._calibration.methods.method import Draws, FitMethod, Options, require_gradient
from jaxepi._calibration.methods.mode_finding import find_modes
from jaxepi._calibration.methods.mode_mixture import missed_modes
from jaxepi._calibration.posterior import Posterior, generator

MIN_EFFECTIVE_DRAWS = 100
"""Importance weights that are worth fewer draws than this cannot correct the approximation."""


class Laplace(FitMethod):
    """Approximate the posterior by a normal at its mode, on the unconstrained scale.

    It is the quickest method that gives intervals, and so suits backtests. The draws are resampled
    by their importance weights, which corrects a mild error. If the weights are too uneven for
    that, the draws are the normal's own and the diagnostics fail: use `NUTS`.

    Args:
        draws: How many.
        starts: As for `MAP`, like `steps`. The normal is put at the mode with the most mass.

    Example:
        >>> method = je.Laplace(draws=2000)
    """

    makes_chains: ClassVar[bool] = False
    draws: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(self, *, draws: int = 1000, starts: int = 4, steps: int = 1000) -> None:
        self.draws = whole(draws, "draws", 2)
        self.starts, self.steps = whole(starts, "starts"), whole(steps, "steps")

    def run(self, posterior: Posterior, key: PRNGKeyArray, options: Options) -> Draws:
        require_gradient(self, posterior)
        search, random = find_modes(posterior, key, self.starts, self.steps), generator(key, 1)
        mode = search.modes[search.mixture.masses.argmax()]
        # Mirrored pairs steady the mean of the draws.
        half = random.standard_normal(((self.draws + 1) // 2, mode.centre.size))
        noise = np.stack([half, -half], 1).reshape(-1, mode.centre.size)[: self.draws]
        positions = mode.centre + noise @ mode.factor.T
        log_posterior = -Gradient(posterior).potential(positions, derivatives=False)[0]
        log_ratio = log_posterior + 0.5 * (noise**2).sum(1)
        sound = np.flatnonzero(np.isfinite(log_ratio))
        if not sound.size:
            raise SimulationError(
                "The posterior is zero at every draw of the Laplace approximation. Use NUTS. "
                f"{posterior.explain(positions[0])}"
            )
        weights = np.exp(log_ratio[sound] - log_ratio[sound].max())
        effective = weights.sum() ** 2 / (weights**2).sum()
        corrected = effective >= min(MIN_EFFECTIVE_DRAWS, self.draws / 2)
        kept = sound[_resampled(weights, random)] if corrected else sound
        notes = missed_modes(posterior, search.mixture, positions[None, kept], least=0.5)
        notes |= {"converged": mode.converged, "dropped_draws": len(positions) - len(sound)}
        notes["importance"] = {"effective_draws": float(effective), "corrected": bool(corrected)}
        # The diagnostics judge the ratios of the normal's own draws, before any resampling.
        stats = {"lp": log_posterior[None, kept], "log_ratio": log_ratio[None, sound]}
        return Draws(positions[None, kept], stats, notes)


def _resampled(weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Systematic resampling, in a random order so that any part of the draws is a fair sample."""
    points = (np.arange(len(weights)) + random.random()) * weights.mean()
    chosen = np.minimum(np.searchsorted(np.cumsum(weights), points), len(weights) - 1)
    return random.permutation(chosen)
