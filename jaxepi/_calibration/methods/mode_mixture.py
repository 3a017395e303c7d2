"""A posterior's modes as a mixture of t distributions: their masses, and who has visited them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from jaxepi._calibration.posterior import Posterior, compiled

# A smaller share of the mass can lie unseen beyond the end of a 95% interval.
MAX_MISSED_MASS = 0.02
_FREEDOM = 5  # Tails heavier than a posterior's are likely to be.
SPREAD = _FREEDOM / (_FREEDOM - 2)  # The covariance of a t distribution, over its scale.


@dataclass(frozen=True)
class StudentT:
    """A multivariate t distribution, by its centre and a square root of its scale."""

    centre: np.ndarray
    factor: np.ndarray

    @cached_property
    def log_volume(self) -> float:
        """The log determinant of `factor`."""
        return float(np.linalg.slogdet(self.factor)[1])

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """One position."""
        stretch = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM))
        return self.centre + stretch * self.factor @ random.standard_normal(len(self.centre))

    def squared_length(self, offsets: np.ndarray) -> np.ndarray:
        """Of one offset, or of each row, in units of the scale."""
        return np.sum(np.linalg.solve(self.factor, offsets.T) ** 2, axis=0)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """Up to a constant that all clouds share."""
        distance = self.squared_length(positions - self.centre)
        return -(_FREEDOM + len(self.centre)) / 2 * np.log1p(distance / _FREEDOM) - self.log_volume

    def towards(self, centre: np.ndarray, covariance: np.ndarray, share: float) -> "StudentT":
        """This cloud, moved part of the way to another centre and scale."""
        mixed = (1 - share) * self.factor @ self.factor.T + share * covariance
        mixed += 1e-12 * np.diag(np.diag(mixed))
        return StudentT(self.centre + share * (centre - self.centre), np.linalg.cholesky(mixed))


@dataclass(frozen=True)
class Modes:
    """A cloud for each mode, and the share of the mass that each holds."""

    clouds: Sequence[StudentT]
    masses: np.ndarray

    def _joint(self, positions: np.ndarray) -> np.ndarray:
        densities = np.stack([cloud.log_density(positions) for cloud in self.clouds], -1)
        return densities + np.log(np.maximum(self.masses, 1e-300))

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """Of the mixture, up to a constant."""
        return np.logaddexp.reduce(self._joint(positions), -1)

    def nearest(self, positions: np.ndarray) -> Any:
        """The index of the mode that one position, or each row, belongs to."""
        return self._joint(positions).argmax(-1)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """One position."""
        index = random.choice(len(self.clouds), p=self.masses) if len(self.clouds) > 1 else 0
        return self.clouds[index].draw(random)

    def allot(self, chains: int) -> list[int]:
        """The mode at which each chain starts: one at each that matters, and the rest by mass."""
        order = np.argsort(-self.masses, kind="stable")
        given = [int(index) for index in order if self.masses[index] >= MAX_MISSED_MASS][:chains]
        while len(given) < chains:
            counts = np.bincount(given, minlength=len(order))
            given.append(int(np.argmax(chains * self.masses - counts)))
        return given


def weigh(
    clouds: Sequence[StudentT],
    log_posterior: Callable[[np.ndarray], np.ndarray],
    random: np.random.Generator,
    count: int,
) -> Modes:
    """Each mode's mass, by importance sampling from clouds that are refitted in a few rounds.

    Cappé, Douc, Guillin, Marin and Robert, "Adaptive importance sampling in general mixture
    classes". `log_posterior` takes rows of positions; `count` is the draws for each cloud.
    """
    even = np.full(len(clouds), 1 / len(clouds))
    modes, size = Modes(clouds, even), len(clouds[0].centre)
    for draws in (count, count, count, 3 * count) if len(clouds) > 1 else ():
        positions = np.array([cloud.draw(random) for cloud in modes.clouds for _ in range(draws)])
        ratios = log_posterior(positions) - Modes(modes.clouds, even).log_density(positions)
        if not np.isfinite(ratios).any():
            continue
        owners, totals, refitted = modes.nearest(positions), [], []
        for index, cloud in enumerate(modes.clouds):
            own = (owners == index) & np.isfinite(ratios)
            # Truncated (Ionides), so that one lucky estimate does not decide.
            logs = np.minimum(ratios[own], logsumexp(ratios[own]) - np.log(draws) / 2)
            totals.append(logsumexp(logs))
            if own.any():
                weights = softmax(logs)
                offsets, effective = positions[own] - cloud.centre, 1 / np.sum(weights**2)
                share = effective / (effective + 5 + size**2)
                cloud = cloud.towards(
                    weights @ positions[own], offsets.T * weights @ offsets, share
                )
            refitted.append(cloud)
        modes = Modes(refitted, softmax(totals))
    return modes


def widen(cloud: StudentT, log_posterior: Callable[[np.ndarray], np.ndarray]) -> StudentT:
    """A cloud stretched to its mode's width along each axis, by steps that double.

    A search stops when it gains no height, which may be long before it has filled a broad mode.
    """
    directions, lengths, _ = np.linalg.svd(cloud.factor)
    axes = (directions * lengths).T
    top = np.median(log_posterior(np.tile(cloud.centre, (5, 1))))
    stretches, rising = np.ones(len(axes)), np.arange(len(axes) if top > -np.inf else 0)
    for step in 2.0 ** np.arange(1, 30):
        if not len(rising):
            break
        ends = cloud.centre + step * np.vstack([axes[rising], -axes[rising]])
        falls = top - log_posterior(ends).reshape(2, -1).mean(0)
        # A normal falls by half the square of the distance in sds. Noise could explain under 4.
        stretches[rising] = np.maximum(step / np.sqrt(2 * np.clip(falls, 4, 16)), 1)
        rising = rising[falls < 4]
    return StudentT(cloud.centre, axes.T * stretches)


def scattered(points: np.ndarray, log_densities: np.ndarray) -> list[tuple[int, float]]:
    """Points in the order in which to seek other modes from them, and how far off a better one is.

    This is Preuss's nearest-better clustering. It takes in turn the point that beats the most of
    its neighbours, and the point that lies farthest from a better one.
    """
    distances = cdist(points, points)
    gaps = np.where(log_densities > log_densities[:, None], distances, np.inf).min(1)
    beaten = (distances < gaps[:, None]).sum(1)
    turns = np.stack([np.lexsort((-gaps, -beaten)), np.argsort(-gaps, kind="stable")], 1)
    return [(index, float(gaps[index])) for index in dict.fromkeys(turns.ravel().tolist())]


def coverage(
    posterior: Posterior, modes: Modes, positions: np.ndarray, least: float = 0.1
) -> dict[str, Any]:
    """Notes on the modes that draws shaped (chain, draw, free) have missed.

    A mode is missed if some chain gives it less than `least` times its share. Between chains that
    all visit it, R-hat is the judge.
    """
    if len(modes.clouds) == 1 or not positions.size:
        return {"rival_peaks": 0}
    owners = np.array([modes.nearest(chain) for chain in positions])
    shares = (owners[..., None] == np.arange(len(modes.clouds))).mean(1)
    missed = shares.min(0) < least * modes.masses
    missed &= modes.masses[missed].sum() >= MAX_MISSED_MASS
    shown = np.maximum(modes.masses, shares.mean(0)) >= MAX_MISSED_MASS / (4 if missed.any() else 1)
    order = [index for index in np.argsort(-modes.masses) if shown[index]]
    if len(order) < 2:
        return {"rival_peaks": 0}
    places = _places(posterior, [modes.clouds[index] for index in order])
    listed = [
        {"at": place, "mass": float(modes.masses[index]), "share": float(shares[:, index].mean())}
        for place, index in zip(places, order, strict=True)
    ]
    return {"rival_peaks": int(missed.sum()), "modes": listed}


def _values(posterior: Posterior, position: Any) -> Any:
    return posterior.priors.constrain(position)[0]


def _places(posterior: Posterior, clouds: Sequence[StudentT]) -> list[dict[str, float]]:
    """Each centre, by the three values that best tell the modes apart."""
    call = compiled(_values, posterior)

    def values(position: np.ndarray) -> dict[str, float]:
        return {
            f"{name}{list(index) or ''}": float(value)
            for name, array in call(position).items()
            for index, value in np.ndenumerate(array)
        }

    centres = [values(cloud.centre) for cloud in clouds]
    variances = 1e-300 + sum(
        np.subtract([*values(cloud.centre + axis).values()], [*centre.values()]) ** 2
        for cloud, centre in zip(clouds, centres, strict=True)
        for axis in cloud.factor.T
    )
    apart = np.ptp([[*centre.values()] for centre in centres], axis=0) / np.sqrt(variances)
    names = [[*centres[0]][index] for index in np.argsort(-apart)[:3]]
    return [{name: centre[name] for name in names} for centre in centres]
