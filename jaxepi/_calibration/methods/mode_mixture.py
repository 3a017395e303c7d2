"""Approximate a posterior by a t distribution at each mode, and estimate the modes' masses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Array
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from jaxepi._calibration.posterior import Position, Posterior
from jaxepi._execution.programs import Program

# A smaller share of the mass can lie unseen beyond the end of a 95% interval.
MAX_MISSED_MASS = 0.02
_DF = 5  # Degrees of freedom, for tails heavier than a posterior's are likely to be.
VARIANCE_RATIO = _DF / (_DF - 2)  # The covariance of a t distribution, over its scale.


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
        """Draw one position."""
        stretch = np.sqrt(_DF / random.chisquare(_DF))
        return self.centre + stretch * self.factor @ random.standard_normal(len(self.centre))

    def squared_length(self, offsets: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis length of one offset, or of each row."""
        return np.sum(np.linalg.solve(self.factor, offsets.T) ** 2, axis=0)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """The log density, up to a constant that depends on the dimension alone."""
        distance = self.squared_length(positions - self.centre)
        return -(_DF + len(self.centre)) / 2 * np.log1p(distance / _DF) - self.log_volume

    def towards(self, centre: np.ndarray, covariance: np.ndarray, share: float) -> "StudentT":
        """This distribution, moved part of the way to another centre and scale."""
        mixed = (1 - share) * self.factor @ self.factor.T + share * covariance
        mixed += 1e-12 * np.diag(np.diag(mixed))
        return StudentT(self.centre + share * (centre - self.centre), np.linalg.cholesky(mixed))


@dataclass(frozen=True)
class Mixture:
    """A t distribution for each mode, and the share of the mass that each holds."""

    components: Sequence[StudentT]
    masses: np.ndarray

    def _joint(self, positions: np.ndarray) -> np.ndarray:
        densities = np.stack(
            [component.log_density(positions) for component in self.components], -1
        )
        return densities + np.log(np.maximum(self.masses, 1e-300))

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """The log density of the mixture, up to a constant."""
        return np.logaddexp.reduce(self._joint(positions), -1)

    def nearest(self, positions: np.ndarray) -> Any:
        """The index of the mode that one position, or each row, belongs to."""
        return self._joint(positions).argmax(-1)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """Draw one position."""
        index = (
            random.choice(len(self.components), p=self.masses) if len(self.components) > 1 else 0
        )
        return self.components[index].draw(random)

    def assign_chains(self, chains: int) -> list[int]:
        """The mode at which each chain starts: one at each that matters, and the rest by mass."""
        order = np.argsort(-self.masses, kind="stable")
        given = [int(index) for index in order if self.masses[index] >= MAX_MISSED_MASS][:chains]
        while len(given) < chains:
            counts = np.bincount(given, minlength=len(order))
            given.append(int(np.argmax(chains * self.masses - counts)))
        return given


def centre_and_scale(positions: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's median, and a standard deviation that heavy tails do not sway."""
    low, centre, high = np.quantile(positions, [0.16, 0.5, 0.84], axis=0)
    return centre, np.maximum((high - low) / 2, least)


def estimate_masses(
    components: Sequence[StudentT],
    log_posterior: Callable[[np.ndarray], np.ndarray],
    random: np.random.Generator,
    count: int,
) -> Mixture:
    """Estimate each mode's mass by importance sampling, refitting the components in a few rounds.

    Cappé, Douc, Guillin, Marin and Robert, "Adaptive importance sampling in general mixture
    classes". `log_posterior` takes rows of positions; `count` is the draws for each component.
    """
    even = np.full(len(components), 1 / len(components))
    mixture, size = Mixture(components, even), len(components[0].centre)
    for draws in (count, count, count, 3 * count) if len(components) > 1 else ():
        positions = np.array(
            [component.draw(random) for component in mixture.components for _ in range(draws)]
        )
        ratios = log_posterior(positions) - Mixture(mixture.components, even).log_density(positions)
        if not np.isfinite(ratios).any():
            continue
        owners, totals, refitted = mixture.nearest(positions), [], []
        for index, component in enumerate(mixture.components):
            own = (owners == index) & np.isfinite(ratios)
            # Truncated (Ionides), so that one lucky estimate does not decide.
            logs = np.minimum(ratios[own], logsumexp(ratios[own]) - np.log(draws) / 2)
            totals.append(logsumexp(logs))
            if own.any():
                weights = softmax(logs)
                offsets, effective = positions[own] - component.centre, 1 / np.sum(weights**2)
                share = effective / (effective + 5 + size**2)
                component = component.towards(
                    weights @ positions[own], offsets.T * weights @ offsets, share
                )
            refitted.append(component)
        mixture = Mixture(refitted, softmax(totals))
    return mixture


def widen(component: StudentT, log_posterior: Callable[[np.ndarray], np.ndarray]) -> StudentT:
    """Stretch a t distribution to its mode's width along each axis, by steps that double.

    A search stops when the density no longer rises, which may be long before it fills a broad mode.
    """
    directions, lengths, _ = np.linalg.svd(component.factor)
    axes = (directions * lengths).T
    top = np.median(log_posterior(np.tile(component.centre, (5, 1))))
    stretches, rising = np.ones(len(axes)), np.arange(len(axes) if top > -np.inf else 0)
    for step in 2.0 ** np.arange(1, 30):
        if not len(rising):
            break
        ends = component.centre + step * np.vstack([axes[rising], -axes[rising]])
        falls = top - log_posterior(ends).reshape(2, -1).mean(0)
        # A normal falls by half the square of the distance in sds. Noise could explain under 4.
        stretches[rising] = np.maximum(step / np.sqrt(2 * np.clip(falls, 4, 16)), 1)
        rising = rising[falls < 4]
    return StudentT(component.centre, axes.T * stretches)


def nearest_better_order(points: np.ndarray, log_densities: np.ndarray) -> list[tuple[int, float]]:
    """Points in the order in which to seek other modes from them, and how far off a better one is.

    This is Preuss's nearest-better clustering. It takes in turn the point that beats the most of
    its neighbours, and the point that lies farthest from a better one.
    """
    distances = cdist(points, points)
    gaps = np.where(log_densities > log_densities[:, None], distances, np.inf).min(1)
    beaten = (distances < gaps[:, None]).sum(1)
    turns = np.stack([np.lexsort((-gaps, -beaten)), np.argsort(-gaps, kind="stable")], 1)
    return [(index, float(gaps[index])) for index in dict.fromkeys(turns.ravel().tolist())]


def missed_modes(
    posterior: Posterior, mixture: Mixture, positions: np.ndarray, least: float = 0.1
) -> dict[str, Any]:
    """Notes on the modes that draws shaped (chain, draw, free) have missed.

    A mode is missed if some chain gives it less than `least` times its share. Between chains that
    all visit it, R-hat is the judge.
    """
    if len(mixture.components) == 1 or not positions.size:
        return {"rival_peaks": 0}
    owners = np.array([mixture.nearest(chain) for chain in positions])
    shares = (owners[..., None] == np.arange(len(mixture.components))).mean(1)
    missed = shares.min(0) < least * mixture.masses
    missed &= mixture.masses[missed].sum() >= MAX_MISSED_MASS
    shown = np.maximum(mixture.masses, shares.mean(0)) >= MAX_MISSED_MASS / (
        4 if missed.any() else 1
    )
    order = [index for index in np.argsort(-mixture.masses) if shown[index]]
    if len(order) < 2:
        return {"rival_peaks": 0}
    places = _places(posterior, [mixture.components[index] for index in order])
    listed = [
        {"at": place, "mass": float(mixture.masses[index]), "share": float(shares[:, index].mean())}
        for place, index in zip(places, order, strict=True)
    ]
    return {"rival_peaks": int(missed.sum()), "modes": listed}


def _values(posterior: Posterior, position: Position) -> dict[str, Array]:
    return posterior.priors.constrain(position)[0]


def _places(posterior: Posterior, components: Sequence[StudentT]) -> list[dict[str, float]]:
    """Each centre, by the three values that best tell the modes apart."""
    call = Program(_values, posterior, "least")

    def values(position: np.ndarray) -> dict[str, float]:
        return {
            f"{name}{list(index) or ''}": float(value)
            for name, array in call(position).items()
            for index, value in np.ndenumerate(array)
        }

    centres = [values(component.centre) for component in components]
    variances = 1e-300 + sum(
        np.subtract([*values(component.centre + axis).values()], [*centre.values()]) ** 2
        for component, centre in zip(components, centres, strict=True)
        for axis in component.factor.T
    )
    apart = np.ptp([[*centre.values()] for centre in centres], axis=0) / np.sqrt(variances)
    names = [[*centres[0]][index] for index in np.argsort(-apart)[:3]]
    return [{name: centre[name] for name in names} for centre in centres]
