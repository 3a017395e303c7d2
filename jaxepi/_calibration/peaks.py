"""Finding the posterior's highest peak from several starts, and its shape there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from jaxepi._base.errors import SimulationError
from jaxepi._calibration.posterior import Posterior, compiled, prior_positions

Potential = Callable[[np.ndarray], tuple[float, np.ndarray]]

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_begin, _direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


@dataclass(frozen=True)
class Peak:
    """The best mode found.

    Attributes:
        position: Where it is, unconstrained.
        log_density: Its height.
        factor: A square root of the covariance of the normal that fits the peak.
        notes: Whether the search converged, and how many other peaks were nearly as high.
    """

    position: np.ndarray
    log_density: float
    factor: np.ndarray
    notes: dict[str, Any]


def host_potential(posterior: Posterior, jacobian: float = 1.0) -> Potential:
    """The potential and its gradient, for loops that run in Python and so share one compilation."""
    call, weight = compiled(Posterior.potential, posterior), np.asarray(jacobian)

    def potential(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = call(position, weight)
        return float(value), np.asarray(gradient, float)

    return potential


def find_peak(
    posterior: Posterior, key: PRNGKeyArray, starts: int, steps: int = 1000, jacobian: float = 1.0
) -> Peak:
    """Climb from the model's own values and from the best of many prior draws."""
    potential = host_potential(posterior, jacobian)
    drawn, default = prior_positions(posterior, key)
    low, centre, high = np.quantile(drawn, [0.16, 0.5, 0.84], axis=0)
    scale = np.maximum((high - low) / 2, 1e-12)

    def standard(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = potential(centre + scale * point)
        return value, gradient * scale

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
    ends = sorted((_descend(standard, x, steps) for _, x in scored[:starts]), key=lambda e: e[0])
    value, point = ends[0]
    factor = _shape(standard, point)
    # Half the squared Newton step is the height still to be gained.
    converged = 0.5 * np.sum((factor.T @ standard(point)[1]) ** 2) < 0.01

    def is_rival(other: float, there: np.ndarray) -> bool:
        # A straight line from the summit falls away and then climbs, which a curved ridge can do
        # as well; so ask too that the other end is a summit, far off.
        far = np.sum(np.linalg.solve(factor, there - point) ** 2) > 25 + 2 * point.size
        flat = np.sum((factor.T @ standard(there)[1]) ** 2) < 1e-3
        return other < value + 5 and far and flat and standard((point + there) / 2)[0] > other + 3

    notes = {"converged": bool(converged), "rival_peaks": sum(bool(is_rival(*e)) for e in ends[1:])}
    return Peak(centre + scale * point, -value, scale[:, None] * factor, notes)


def _descend(potential: Potential, point: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    """L-BFGS, to the nearest minimum."""
    (value, gradient), state, idle = potential(point), _begin(point), 0
    for _ in range(steps):
        update, state = _direction(gradient, state, point)
        moved = _line_search(potential, point, value, gradient, -np.asarray(update, float))
        gain = 0.0 if moved is None else value - moved[1]
        if moved is None:
            state = _begin(point)  # The memory misled: try straight downhill.
        else:
            point, value, gradient = moved
        idle = idle + 1 if gain < 1e-8 else 0
        if idle == 3:
            break
    return value, point


def _line_search(
    potential: Potential, point: np.ndarray, value: float, gradient: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Bisect to the weak Wolfe conditions, which copes with regions where the model fails."""
    slope, low, high, best = gradient @ step, 0.0, np.inf, None
    if not slope < 0:
        return None
    length = min(1.0, 2 / np.abs(step).max())  # two prior sds at most, to stay in the basin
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
