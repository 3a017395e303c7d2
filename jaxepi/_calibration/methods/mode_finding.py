"""Find the posterior's modes from several starts, with the Laplace approximation at each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi._base.errors import SimulationError
from jaxepi._calibration.gradient import Gradient
from jaxepi._calibration.methods.mode_mixture import (
    Mixture,
    StudentT,
    centre_and_scale,
    estimate_masses,
    nearest_better_order,
)
from jaxepi._calibration.methods.warm_start import (
    Potential,
    covariance_root,
    descent,
    nearby_mode,
    with_earlier_data,
)
from jaxepi._calibration.posterior import Posterior, generator, prior_positions
from jaxepi._numerics import lbfgs

_REACH = 2.0  # The longest step, in prior sds, so as to stay in the basin.
_NEGLIGIBLE = 15  # A mode whose log mass seems this far below the largest is left out.
_MOST_FOLLOWED = 300  # With more free values, a Hessian for each part of the data costs too much.


@dataclass(frozen=True)
class Mode(StudentT):
    """A mode, and a square root of the covariance of the normal that fits it."""

    log_posterior: float
    converged: bool

    @cached_property
    def _whitening(self) -> np.ndarray:
        return np.linalg.inv(self.factor)

    def holds(self, value: float, point: np.ndarray) -> bool:
        """Whether an optimiser at this potential and point has only this mode left to find."""
        close = np.sum((self._whitening @ (point - self.centre)) ** 2) < 0.01
        return bool(close and value > -self.log_posterior - 1e-6)


@dataclass(frozen=True)
class Search:
    """What the search found, on the unconstrained scale.

    Attributes:
        highest: The mode of the highest density, with or without the Jacobian as was asked.
        modes: The separate modes of the density with the Jacobian, the highest first.
        mixture: The same modes, with their masses.
    """

    highest: Mode
    modes: list[Mode]
    mixture: Mixture


def host_potential(posterior: Posterior, jacobian: float = 1.0) -> Potential:
    """The potential and its gradient, at one position or at each row, for loops in Python."""
    program = Gradient(posterior)

    def potential(position: np.ndarray) -> tuple[Any, np.ndarray]:
        values, gradients = program.potential(np.atleast_2d(position), jacobian)
        return (values, gradients) if position.ndim > 1 else (float(values[0]), gradients[0])

    return potential


def followed(posterior: Posterior, point: np.ndarray, factor: np.ndarray) -> Mode | None:
    """The mode near that of a similar posterior; None if it is not reached."""
    found = nearby_mode(host_potential(posterior), point, factor)
    return found and Mode(*found, converged=True)


def _through_time(
    posterior: Posterior, start: np.ndarray, scale: np.ndarray, jacobian: float
) -> list[Mode]:
    """The mode that is reached by adding the data a part at a time, if the priors have a walk.

    A walk can bend to fit late data from a wrong beginning, so a search on all the data at once
    often ends at a poor mode.
    """
    priors, point, factor = posterior.priors, start, np.diag(scale)
    walks = any(each.walk is not None for each in priors.targets.values())
    known = priors.mode is not None and np.isfinite(priors.mode).all()
    if known or not walks or priors.size > _MOST_FOLLOWED:
        return []
    for earlier in with_earlier_data(posterior):
        if not np.isfinite((potential := host_potential(earlier, jacobian))(point)[0]):
            return []
        point = point + factor @ descent(potential, point, factor)
        factor = covariance_root(potential, point, factor)
    found = nearby_mode(host_potential(posterior, jacobian), point, factor)
    return [Mode(*found, converged=True)] if found else []


def find_modes(
    posterior: Posterior, key: PRNGKeyArray, starts: int, steps: int = 1000, jacobian: float = 1.0
) -> Search:
    """Optimise from the model's own values, the best of many prior draws, and scattered others."""
    drawn, default = prior_positions(posterior, key)
    centre, scale = centre_and_scale(drawn, 1e-12)

    def standardised(potential: Potential) -> Potential:
        def standard(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = potential(centre + scale * point)
            return value, gradient * scale

        return standard

    def restored(mode: Mode) -> Mode:
        return replace(
            mode, centre=centre + scale * mode.centre, factor=scale[:, None] * mode.factor
        )

    program, whole = Gradient(posterior), standardised(host_potential(posterior))
    standard = whole if jacobian == 1 else standardised(host_potential(posterior, jacobian))
    scored: list[tuple[float, np.ndarray]] = []
    candidates, count = np.vstack([default, centre, drawn]), 16 * starts + 1
    for first in range(0, len(candidates), count):
        some = candidates[first : first + count]
        for index, value in enumerate(program.potential(some, jacobian)[0], first):
            if np.isfinite(value):
                scored.append((value if index else -np.inf, (candidates[index] - centre) / scale))
        if len(scored) >= starts:
            break
    if not scored:
        raise SimulationError(
            f"The fit cannot start: the posterior is zero at the model's own values and at "
            f"{len(drawn)} draws from the priors. {posterior.explain(default)}"  # type: ignore[arg-type]
        )
    scored.sort(key=lambda entry: entry[0])
    points = np.array([point for _, point in scored])
    others = nearest_better_order(points, -np.array([value for value, _ in scored]))
    begun = [(point, _REACH) for point in points[:starts]]
    begun += [(points[i], gap / 4) for i, gap in others if i >= starts][: starts - 1]
    ends = [
        replace(each, centre=(each.centre - centre) / scale, factor=each.factor / scale[:, None])
        for each in _through_time(posterior, default, scale, jacobian)
    ]
    ends = ends if ends and starts == 1 else _optimise(standard, begun, steps, ends)
    highest = ends[0]
    if jacobian != 1 and len(ends) > 1:  # Mass lies under the density with the Jacobian.
        ends = _optimise(whole, [(end.centre, 0.05) for end in ends], steps) or ends[:1]
    modes = [restored(mode) for mode in _separate(whole, ends)]

    def log_posterior(positions: np.ndarray) -> np.ndarray:
        return -program.potential(positions, derivatives=False)[0]

    return Search(
        restored(highest), modes, estimate_masses(modes, log_posterior, generator(key, 2), 200)
    )


def _optimise(
    potential: Potential,
    starts: Sequence[tuple[np.ndarray, float]],
    steps: int,
    known: Sequence[Mode] = (),
) -> list[Mode]:
    """The different ends from these starts and first steps, and the known, the highest first."""
    ends = list(known)
    for start, reach in starts:
        value, point = descend(potential, start, steps, reach, ends)
        # No breadth is likely to make up for lying lower than this.
        floor = (
            max((end.log_posterior for end in ends), default=-np.inf) - _NEGLIGIBLE - 5 * point.size
        )
        if -value > floor and not any(end.holds(value, point) for end in ends):
            factor = _inverse_hessian_root(potential, point)
            # Half the squared Newton step is the log density still to be gained.
            converged = 0.5 * np.sum((factor.T @ potential(point)[1]) ** 2) < 0.01
            ends.append(Mode(point, factor, -value, bool(converged)))
    return sorted(ends, key=lambda end: -end.log_posterior)


def _separate(potential: Potential, ends: list[Mode]) -> list[Mode]:
    """The highest end, and each other that may hold mass and is cut off from those above it."""
    least, kept = max(end.log_posterior + end.log_volume for end in ends) - _NEGLIGIBLE, ends[:1]
    for end in ends[1:]:
        if end.log_posterior + end.log_volume > least and all(
            _dips_between(potential, end, k) for k in kept
        ):
            kept.append(end)
    return kept


def _dips_between(potential: Potential, lower: Mode, higher: Mode) -> bool:
    """Whether the density dips between two ends, also along a ridge that curves."""
    line = higher.centre - lower.centre
    along, limit = line / max(np.linalg.norm(line), 1e-300), 0.02 - lower.log_posterior

    def across(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = potential(point)
        return value, gradient - along * (along @ gradient)

    points = (lower.centre + share * line for share in (0.5, 0.3, 0.7, 0.1, 0.9, 0.03))
    return any(potential(x)[0] > limit and descend(across, x, 100)[0] > limit for x in points)


def descend(
    potential: Potential,
    point: np.ndarray,
    steps: int,
    reach: float = _REACH,
    known: Sequence[Mode] = (),
) -> tuple[float, np.ndarray]:
    """Run L-BFGS to the nearest minimum or a known one. `reach` limits the first step."""

    def at(x: np.ndarray) -> lbfgs.Iterate:
        return lbfgs.Iterate(x, *potential(x))

    def step(start: lbfgs.Iterate, direction: np.ndarray) -> lbfgs.Iterate | None:
        nonlocal reach
        reach = 2 * (allowed := min(reach, _REACH))
        return lbfgs.line_search(at, start, direction, allowed, tries=30, factor=2)

    last, idle = at(point), 0
    for moved in islice(lbfgs.descend(last, 20, step), steps):
        idle = idle + 1 if moved is None or last.value - moved.value < 1e-8 else 0
        last = moved or last
        if idle == 3 or any(mode.holds(last.value, last.x) for mode in known):
            break
    return last.value, last.x


def _inverse_hessian_root(potential: Potential, point: np.ndarray) -> np.ndarray:
    """A root of the inverse Hessian, by differences of the gradient, in the priors' units."""
    factor = np.eye(point.size)
    # The second pass steps a fraction of an sd, where the solver's own error does not matter.
    for reach in (1e-5, 0.05):
        (up, above), (down, below) = (potential(point + s * factor.T) for s in (reach, -reach))
        sound = np.isfinite(up + down)[:, None]
        hessian = np.where(sound, (above - below) @ factor / (2 * reach), np.eye(point.size))
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        factor = factor @ axes / np.sqrt(np.maximum(np.abs(curvatures), 0.1))
    return factor
