"""Finding the posterior's modes from several starts, with the shape and the mass of each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from jaxepi._base.errors import SimulationError
from jaxepi._calibration.methods.mode_mixture import Modes, StudentT, scattered, weigh
from jaxepi._calibration.posterior import Posterior, compiled, generator, prior_positions

Potential = Callable[[np.ndarray], tuple[float, np.ndarray]]

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_begin, _direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)
_REACH = 2.0  # The longest step, in prior sds, so as to stay in the basin.
_NEGLIGIBLE = 15  # A mode whose log mass seems this far below the largest is not weighed.


@dataclass(frozen=True)
class Mode(StudentT):
    """A mode, and a square root of the covariance of the normal that fits it."""

    height: float
    converged: bool

    def holds(self, value: float, point: np.ndarray) -> bool:
        """Whether an optimiser at this potential and point has only this mode left to find."""
        close = self.squared_length(point - self.centre) < 0.01
        return bool(close and value > -self.height - 1e-6)


@dataclass(frozen=True)
class Search:
    """What the search found, on the unconstrained scale.

    Attributes:
        highest: The mode of the highest density, with or without the Jacobian as was asked.
        peaks: The separate modes of the density with the Jacobian, the highest first.
        modes: The same modes, with their masses.
    """

    highest: Mode
    peaks: list[Mode]
    modes: Modes


def host_potential(posterior: Posterior, jacobian: float = 1.0) -> Potential:
    """The potential and its gradient, for loops that run in Python and so share one compilation."""
    call, weight = compiled(Posterior.potential, posterior), np.asarray(jacobian)

    def potential(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = call(position, weight)
        return float(value), np.asarray(gradient, float)

    return potential


def find_peaks(
    posterior: Posterior, key: PRNGKeyArray, starts: int, steps: int = 1000, jacobian: float = 1.0
) -> Search:
    """Optimise from the model's own values, the best of many prior draws, and scattered others."""
    drawn, default = prior_positions(posterior, key)
    low, centre, high = np.quantile(drawn, [0.16, 0.5, 0.84], axis=0)
    scale = np.maximum((high - low) / 2, 1e-12)

    def standardised(potential: Potential) -> Potential:
        def standard(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = potential(centre + scale * point)
            return value, gradient * scale

        return standard

    def restored(peak: Mode) -> Mode:
        factor = scale[:, None] * peak.factor
        return Mode(centre + scale * peak.centre, factor, peak.height, peak.converged)

    potential = host_potential(posterior)
    standard, whole = standardised(host_potential(posterior, jacobian)), standardised(potential)
    scored: list[tuple[float, np.ndarray]] = []
    for tried, point in enumerate((np.vstack([default, centre, drawn]) - centre) / scale):
        if np.isfinite(value := standard(point)[0]):
            scored.append((-np.inf if tried == 0 else value, point))
        if tried >= 16 * starts and len(scored) >= starts:
            break
    if not scored:
        raise SimulationError(
            f"The fit cannot start: the posterior is zero at the model's own values and at "
            f"{len(drawn)} draws from the priors. {posterior.explain(default)}"  # type: ignore[arg-type]
        )
    scored.sort(key=lambda entry: entry[0])
    points = np.array([point for _, point in scored])
    others = scattered(points, -np.array([value for value, _ in scored]))
    begun = [(point, _REACH) for point in points[:starts]]
    begun += [(points[i], gap / 4) for i, gap in others if i >= starts][: starts - 1]
    ends = _optimise(standard, begun, steps)
    highest = ends[0]
    if jacobian != 1 and len(ends) > 1:  # Mass lies under the density with the Jacobian.
        ends = _optimise(whole, [(end.centre, 0.05) for end in ends], steps) or ends[:1]
    peaks = [restored(peak) for peak in _separate(whole, ends)]

    def log_posterior(positions: np.ndarray) -> np.ndarray:
        return -np.array([potential(position)[0] for position in positions])

    return Search(restored(highest), peaks, weigh(peaks, log_posterior, generator(key, 2), 200))


def _optimise(
    potential: Potential, starts: Sequence[tuple[np.ndarray, float]], steps: int
) -> list[Mode]:
    """The different ends from these starts and first steps, the highest first."""
    ends: list[Mode] = []
    for start, reach in starts:
        value, point = _descend(potential, start, steps, reach, ends)
        # No breadth is likely to make up for lying lower than this.
        floor = max((end.height for end in ends), default=-np.inf) - _NEGLIGIBLE - 5 * point.size
        if -value > floor and not any(end.holds(value, point) for end in ends):
            factor = _shape(potential, point)
            # Half the squared Newton step is the height still to be gained.
            converged = 0.5 * np.sum((factor.T @ potential(point)[1]) ** 2) < 0.01
            ends.append(Mode(point, factor, -value, bool(converged)))
    return sorted(ends, key=lambda end: -end.height)


def _separate(potential: Potential, ends: list[Mode]) -> list[Mode]:
    """The highest end, and each other that may hold mass and is cut off from those above it."""
    least, kept = max(end.height + end.log_volume for end in ends) - _NEGLIGIBLE, ends[:1]
    for end in ends[1:]:
        if end.height + end.log_volume > least and all(_valley(potential, end, k) for k in kept):
            kept.append(end)
    return kept


def _valley(potential: Potential, lower: Mode, higher: Mode) -> bool:
    """Whether the density dips between two ends, also along a ridge that curves."""
    line = higher.centre - lower.centre
    along, limit = line / max(np.linalg.norm(line), 1e-300), 0.02 - lower.height

    def across(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = potential(point)
        return value, gradient - along * (along @ gradient)

    points = (lower.centre + share * line for share in (0.5, 0.3, 0.7, 0.1, 0.9, 0.03))
    return any(potential(x)[0] > limit and _descend(across, x, 100)[0] > limit for x in points)


def _descend(
    potential: Potential,
    point: np.ndarray,
    steps: int,
    reach: float = _REACH,
    known: Sequence[Mode] = (),
) -> tuple[float, np.ndarray]:
    """L-BFGS, to the nearest minimum or a known one. `reach` limits the first step."""
    (value, gradient), state, idle = potential(point), _begin(point), 0
    for _ in range(steps):
        update, state = _direction(gradient, state, point)
        reach = min(reach, _REACH)
        moved = _line_search(potential, point, value, gradient, -np.asarray(update, float), reach)
        reach *= 2
        gain = 0.0 if moved is None else value - moved[1]
        if moved is None:
            state = _begin(point)  # The memory misled: try straight downhill.
        else:
            point, value, gradient = moved
        idle = idle + 1 if gain < 1e-8 else 0
        if idle == 3 or any(peak.holds(value, point) for peak in known):
            break
    return value, point


def _line_search(
    potential: Potential,
    point: np.ndarray,
    value: float,
    gradient: np.ndarray,
    step: np.ndarray,
    reach: float,
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Bisect to the weak Wolfe conditions, which copes with regions where the model fails."""
    slope, low, high, best = gradient @ step, 0.0, np.inf, None
    if not slope < 0:
        return None
    length = min(1.0, reach / np.abs(step).max())
    for _ in range(30):
        new_value, new_gradient = potential(point + length * step)
        if not new_value <= value + 1e-4 * length * slope:
            high = length
        else:
            best, low = (point + length * step, new_value, new_gradient), length
            if new_gradient @ step >= 0.9 * slope:
                break
        length = (low + high) / 2 if high < np.inf else 2 * length
    return best


def _shape(potential: Potential, point: np.ndarray) -> np.ndarray:
    """A root of the inverse Hessian, by differences of the gradient, in the priors' units."""
    factor = np.eye(point.size)
    # The second pass steps a fraction of an sd, where the solver's own error does not matter.
    for reach in (1e-5, 0.05):
        rows = []
        for axis in factor.T:
            (up, above), (down, below) = (
                potential(point + reach * axis),
                potential(point - reach * axis),
            )
            sound = np.isfinite(up + down)
            rows.append(factor.T @ (above - below) / (2 * reach) if sound else None)
        hessian = np.array([np.eye(point.size)[i] if r is None else r for i, r in enumerate(rows)])
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        factor = factor @ axes / np.sqrt(np.maximum(np.abs(curvatures), 0.1))
    return factor
