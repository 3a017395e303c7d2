"""Adaptive importance sampling, which starts from a normal approximation to the posterior."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import softmax

from jaxepi._calibration.gradient import Gradient

_ROUNDS = 6
_GAIN = (
    0.9  # A round must shrink the spread of the log weights to this share, for another to follow.
)


@dataclass(frozen=True)
class Proposal:
    """`centre + factor @ noise`. The first `heavy` entries of noise are Student's t, not normal."""

    centre: np.ndarray
    factor: np.ndarray
    heavy: int = 0

    def with_tails(self, heavy: int) -> "Proposal":
        """With heavy tails for so many of the first coordinates."""
        return Proposal(self.centre, np.transpose(np.linalg.qr(self.factor.T, "r")), heavy)

    def sample(
        self, program: Gradient, random: np.random.Generator, count: int, slopes: bool = False
    ) -> "Sample":
        """Draws in mirrored pairs, which steady their mean; with `slopes`, their gradients too."""
        half = random.standard_normal(((count + 1) // 2, self.centre.size))
        # Each heavy tail costs a little efficiency, so the more there are, the lighter they are.
        freedom = 4 + self.heavy / 2
        half[:, : self.heavy] = random.standard_t(freedom, (len(half), self.heavy))
        noise = np.stack([half, -half], 1).reshape(-1, self.centre.size)[:count]
        heavy, light = np.split(noise, [self.heavy], 1)
        log_density = stats.t.logpdf(heavy, freedom).sum(1) - 0.5 * (light**2).sum(1)
        positions = self.centre + noise @ self.factor.T
        potential, gradients = program.potential(positions, derivatives=slopes)
        return Sample(positions, -potential, -potential - log_density, gradients)


@dataclass(frozen=True)
class Sample:
    """Draws from a proposal. The log of an importance ratio is -inf where the posterior is zero."""

    positions: np.ndarray
    log_posterior: np.ndarray
    log_ratio: np.ndarray
    gradients: np.ndarray

    def __add__(self, other: "Sample") -> "Sample":
        return Sample(*(np.concatenate([own, vars(other)[n]]) for n, own in vars(self).items()))

    @property
    def sound(self) -> np.ndarray:
        """The rows at which the posterior is not zero."""
        return np.flatnonzero(np.isfinite(self.log_ratio))

    @property
    def effective(self) -> float:
        """How many independent draws the weighted ones are worth."""
        return _effective(self.log_ratio[self.sound]) if self.sound.size else 0.0

    @property
    def spread(self) -> float:
        """How uneven the weights are, even where one outweighs all the others."""
        if len(self.sound) < len(self.log_ratio) / 2:
            return np.inf
        return float(np.ptp(np.quantile(self.log_ratio[self.sound], [0.25, 0.99])))

    def pareto_k(self) -> float:
        """The ratios' tail shape: Vehtari and others, "Pareto smoothed importance sampling"."""
        ratios = np.sort(softmax(self.log_ratio))
        tail = ratios[-int(min(len(ratios) / 5, 3 * np.sqrt(len(ratios)))) - 1 :]
        excess = tail[1:] - tail[0]
        if len(excess) < 5:  # Too few to tell, so the worst is assumed.
            return 1.0
        if not np.median(excess) > 0:
            return 0.0
        return float(stats.genpareto.fit(excess / np.median(excess), 0.5, floc=0, scale=1)[0])


def _effective(log_ratio: np.ndarray) -> float:
    return float(1 / np.sum(softmax(log_ratio) ** 2))


def adapted(
    proposal: Proposal, program: Gradient, random: np.random.Generator, most: int
) -> tuple[Proposal, int]:
    """A proposal nearer the posterior's mean and covariance, and how many gradients that took."""
    count = max(500, 8 * proposal.centre.size)
    best, least, used = proposal, np.inf, 0
    for _ in range(min(_ROUNDS, most // count)):
        sample, used = proposal.sample(program, random, count, slopes=True), used + count
        spread, before = sample.spread, least
        if spread < least:
            best, least = proposal, spread
        if not spread < _GAIN * before:
            break
        proposal = _refitted(proposal, sample)
    return best, used


def _refitted(proposal: Proposal, sample: Sample) -> Proposal:
    """The normal whose gradient best fits those of the sample, by weighted least squares.

    By Stein's identity it has the posterior's mean and covariance, and it needs far fewer draws
    than their moments would. The weights are tempered until half of the draws count.
    """
    rows = sample.sound
    ratios = sample.log_ratio[rows]
    powers = (each for each in 0.7 ** np.arange(60) if _effective(each * ratios) >= len(rows) / 2)
    weights = softmax(next(powers, 0) * ratios)
    noise = np.linalg.solve(proposal.factor, (sample.positions[rows] - proposal.centre).T).T
    slopes = sample.gradients[rows] @ proposal.factor
    mean, slope = weights @ noise, weights @ slopes
    weighted = (noise - mean).T * weights
    precision = np.linalg.lstsq(weighted @ (noise - mean), weighted @ (slopes - slope))[0]
    curvatures, axes = np.linalg.eigh((precision + precision.T) / 2)
    root = axes / np.sqrt(curvatures.clip(0.25, 16))  # The draws say nothing of what lies far off.
    shift = mean - root @ (slope @ root).clip(-2, 2)
    return Proposal(proposal.centre + proposal.factor @ shift, proposal.factor @ root)
