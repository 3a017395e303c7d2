"""The Laplace approximation: a normal at the posterior's mode, checked by importance sampling."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import softmax

from jaxepi._base.checks import whole
from jaxepi._base.errors import SimulationError
from jaxepi._calibration.gradient import Gradient
from jaxepi._calibration.methods.importance_sampling import Proposal, Sample, adapted
from jaxepi._calibration.methods.method import Draws, FitMethod, Options, require_gradient
from jaxepi._calibration.methods.mode_finding import find_modes
from jaxepi._calibration.methods.mode_mixture import missed_modes
from jaxepi._calibration.posterior import Posterior, generator

MIN_EFFECTIVE_DRAWS = 100
"""Importance weights that are worth fewer draws than this cannot correct the approximation."""
_CLOSE = 0.9  # A normal whose weights are this efficient needs no adapting.


class Laplace(FitMethod):
    """Approximate the posterior by a normal at its mode, and correct it by importance sampling.

    It is the quickest method that gives intervals, and so suits backtests. Where the posterior is
    not normal on the unconstrained scale, the approximation is adapted to it, and proposals are
    drawn until their weights are worth `draws`. If the weights are still too uneven, the draws
    are the approximation's own and the diagnostics fail: use `NUTS`.

    Args:
        draws: How many.
        starts: As for `MAP`, like `steps`. The normal is put at the mode with the most mass.
        proposals: The most points at which the posterior is evaluated once the mode is found; by
            default, 20 times `draws`. With as many as `draws`, the normal is not adapted.

    Example:
        >>> method = je.Laplace(draws=2000)
    """

    makes_chains: ClassVar[bool] = False
    draws: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    proposals: int = eqx.field(static=True)

    def __init__(
        self, *, draws: int = 1000, starts: int = 4, steps: int = 1000, proposals: int | None = None
    ) -> None:
        self.draws = whole(draws, "draws", 2)
        self.starts, self.steps = whole(starts, "starts"), whole(steps, "steps")
        self.proposals = whole(
            20 * self.draws if proposals is None else proposals, "proposals", self.draws
        )

    def run(self, posterior: Posterior, key: PRNGKeyArray, options: Options) -> Draws:
        require_gradient(self, posterior)
        search = options.search or find_modes(posterior, key, self.starts, self.steps)
        mode, random = search.modes[search.mixture.masses.argmax()], generator(key, 1)
        sample = self._sample(posterior, Proposal(mode.centre, mode.factor), random)
        if not (sound := sample.sound).size:
            raise SimulationError(
                "The posterior is zero at every draw of the Laplace approximation. Use NUTS. "
                f"{posterior.explain(sample.positions[0])}"
            )
        corrected = sample.effective >= min(MIN_EFFECTIVE_DRAWS, self.draws / 2)
        kept = _resampled(sample, self.draws, random) if corrected else sound[: self.draws]
        positions = sample.positions[None, kept]
        notes = missed_modes(posterior, search.mixture, positions, least=0.5)
        notes["converged"] = mode.converged
        notes["importance"] = {
            "effective_draws": sample.effective,
            "corrected": corrected,
            "proposals": len(sample.positions),
            "failed": len(sample.positions) - len(sound),
        }
        notes["pareto_k"] = sample.pareto_k() if corrected else None
        return Draws(positions, {"lp": sample.log_posterior[None, kept]}, notes)

    def _sample(
        self, posterior: Posterior, proposal: Proposal, random: np.random.Generator
    ) -> Sample:
        """Weighted draws: if it can be done, enough to be worth those asked for."""
        program, priors = Gradient(posterior), posterior.priors
        sample = proposal.sample(program, random, self.draws)
        left = self.proposals - self.draws
        if sample.effective >= _CLOSE * self.draws or not left:
            return sample
        if left >= self.draws:
            # Scales and other independent quantities have the long tails, and come first.
            heavy = sum(priors.places()[name].size for name in priors.independent_names)
            proposal, used = adapted(proposal, program, random, min(left // 2, left - self.draws))
            proposal, left = proposal.with_tails(heavy), left - used - self.draws
            sample = proposal.sample(program, random, self.draws)
        while sample.effective < self.draws and left:
            left -= (count := min(len(sample.positions), left))
            sample += proposal.sample(program, random, count)
        return sample


def _resampled(sample: Sample, count: int, random: np.random.Generator) -> np.ndarray:
    """Systematic resampling, in a random order so that any part of the draws is a fair sample."""
    sound = sample.sound
    totals = np.cumsum(softmax(sample.log_ratio[sound]))
    chosen = np.searchsorted(totals, (np.arange(count) + random.random()) / count)
    return random.permutation(sound[np.minimum(chosen, len(sound) - 1)])
