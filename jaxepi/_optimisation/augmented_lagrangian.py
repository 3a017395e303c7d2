"""Minimising over the unit box under inequalities: an augmented Lagrangian, on optax's L-BFGS.

The loop runs on the host, so that the model compiles once and a run that fails at a trial point
only shortens the step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxepi._base.errors import SimulationError
from jaxepi._sensitivity.uncertainty import plain_failures

FEASIBLE = 1e-7  # A violation below this share of a constraint's scale is rounding.
_ROUNDS = 25
_STEEPEST = 1e10
_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_begin, _direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


class Point(NamedTuple):
    """The merit function at `x`, with the objective and then the constraints in `terms`."""

    x: np.ndarray
    merit: float
    gradient: np.ndarray
    terms: np.ndarray
    extra: Any


@dataclass(frozen=True)
class Found:
    """Where a search ended. A multiplier is the objective's fall for a unit more of slack."""

    point: Point
    multipliers: np.ndarray
    violation: float
    converged: bool


class Problem:
    """Minimise `terms(x)[0][0]` while the other terms are at most 0.

    Args:
        terms: Gives the vector of terms, and anything else that is wanted at the optimum.
        groups: A label for each term. Terms with one label have one unit, and share a scale.
    """

    def __init__(self, terms: Callable[[Array], tuple[Array, Any]], groups: np.ndarray) -> None:
        def merit(x: Array, weights: Array, shifts: Array, stiffness: Array) -> Any:
            found, extra = terms(x)
            penalty = stiffness @ jnp.maximum(found + shifts, 0) ** 2 / 2
            return weights @ found + penalty, (found, extra)

        self._merit, self.groups = jax.jit(jax.value_and_grad(merit, has_aux=True)), groups
        self.evaluations = 0

    def at(self, x: np.ndarray, weights: Any, shifts: Any = 0.0, stiffness: Any = 0.0) -> Point:
        """A weighted sum of the terms, plus penalties on those above `-shifts`."""
        self.evaluations += 1
        settings = (np.zeros(len(self.groups)) + each for each in (weights, shifts, stiffness))
        with plain_failures():
            (merit, (terms, extra)), gradient = jax.device_get(self._merit(x, *settings))
        return Point(x, float(merit), gradient, terms, extra)

    def scales(self, point: Point) -> np.ndarray:
        """How much each term changes across the box, judged by the largest of its group."""
        found = np.zeros(len(self.groups))
        for group in np.unique(self.groups):
            own = self.groups == group
            largest = np.argmax(np.where(own, point.terms, -np.inf))
            found[own] = abs(self.at(point.x, np.arange(len(own)) == largest).gradient).max()
        return found


def minimise(problem: Problem, x: np.ndarray, steps: int, tolerance: float) -> Found:
    """A local minimum, from one start and in at most so many steps."""
    point, bound = problem.at(x, 0.0), np.arange(len(problem.groups)) > 0
    first = problem.scales(point)
    first = np.where(first > 0, first, np.where(point.terms != 0, abs(point.terms), 1))
    multipliers, penalty, violation, converged = np.zeros(len(bound)), 10.0, np.inf, False
    scales = first
    for _ in range(_ROUNDS):
        weights, stiffness = ~bound / scales[0], bound * penalty / scales**2
        shifts = multipliers / scales[0] * scales**2 / penalty
        settings = (weights, shifts, stiffness)
        before = point.terms[0]
        point, used, level = _descend(problem, settings, point.x, steps, tolerance)
        steps -= used
        multipliers = scales[0] * stiffness * np.maximum(point.terms + shifts, 0)
        # This is 0 when each constraint is either met exactly, or slack with no multiplier.
        gaps = bound * abs(np.maximum(point.terms, -shifts)) / scales
        if gaps.max() > max(violation / 4, FEASIBLE):
            penalty *= 10
        violation = gaps.max()
        # At a kink, such as a tie for the largest eigenvalue, the slope never vanishes.
        still = steps > 0 and abs(point.terms[0] - before) <= tolerance**2 * 100 * scales[0]
        # An objective may fall by orders of magnitude, and a tolerance must fall with it.
        now = problem.scales(point)
        now[0] = max(now[0], abs(point.terms[0]))
        now = np.clip(now, np.where(bound, 1e-3, 1e-14) * first, first)
        converged = violation <= FEASIBLE and (still or level) and now[0] > scales[0] / 10
        if converged or steps <= 0 or penalty > _STEEPEST:
            break
        scales = now
    ends = np.round(point.x)
    pressed = (abs(point.x - ends) <= 10 * tolerance) & (point.gradient * (ends - 0.5) < 0)
    point = _restore(problem, np.where(pressed, ends, point.x), bound / scales)
    return Found(point, multipliers[1:], float((bound * point.terms / scales).max()), converged)


def _descend(
    problem: Problem, settings: Any, x: np.ndarray, steps: int, tolerance: float
) -> tuple[Point, int, bool]:
    """L-BFGS in angles, x = sin²(z): no step leaves the box, and a bound is a smooth minimum."""

    def at(z: np.ndarray) -> tuple[Point, np.ndarray]:
        point = problem.at(np.sin(z) ** 2, *settings)
        return point, point.gradient * np.sin(2 * z)

    def level(point: Point) -> bool:
        return abs(point.x - np.clip(point.x - point.gradient, 0, 1)).max() <= tolerance

    point = problem.at(x, *settings)
    if level(point):
        return point, 0, True
    # An angle has no slope at a bound, so one that ought to leave it needs a push.
    inward = point.gradient * (x - 0.5) > tolerance / 2
    z = np.arcsin(np.sqrt(np.where(inward, np.clip(x, 1e-3, 1 - 1e-3), x)))
    (point, slope), state = at(z), _begin(z)
    for step in range(1, steps + 1):
        scaled, state = _direction(slope, state, z)
        moved = _line_search(at, z, point.merit, slope, -np.asarray(scaled))
        if moved is None:
            state = _begin(z)
            moved = _line_search(at, z, point.merit, slope, -slope / (abs(slope).max() or 1) / 100)
        if moved is None:
            return point, step, False
        z, point, slope = moved
        if level(point):
            return point, step, True
    return point, steps, False


def _line_search(
    at: Any, z: np.ndarray, merit: float, slope: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, Point, np.ndarray] | None:
    """A step that meets the weak Wolfe conditions, which suit kinks too; None if none descends."""
    fall, best = slope @ direction, None
    if not fall < 0:
        return None
    longest = 0.5 / abs(direction).max()
    low, high, length = 0.0, np.inf, min(1.0, longest)
    for _ in range(20):
        if -length * fall < 1e-15 * abs(merit):
            break
        try:
            point, new = at(z + length * direction)
            lower = np.isfinite(new).all() and point.merit < merit + 1e-4 * length * fall
        except SimulationError:
            lower = False
        if not lower:
            high = length
        else:
            best, low = (z + length * direction, point, new), length
            if new @ direction >= 0.9 * fall or length >= longest:
                break
        length = (
            min(4 * length, longest) if np.isinf(high) else low + (high - low) / (2 if low else 4)
        )
    return best


def _restore(problem: Problem, x: np.ndarray, weights: np.ndarray) -> Point:
    """Newton steps onto the allowed side of the constraints, which a penalty nears from outside."""
    best = point = problem.at(x, 0.0, 0.0, weights**2)
    for _ in range(20):
        inside = (point.x > 0) & (point.x < 1) & (point.gradient != 0)
        movable = inside if inside.any() else point.gradient * (point.x - 0.5) > 0
        gradient = point.gradient * movable
        if not gradient.any():
            break
        reach = 2.002 * point.merit / (gradient @ gradient) + 1e-13 / abs(gradient).max()
        point = problem.at(np.clip(point.x - reach * gradient, 0, 1), 0.0, 0.0, weights**2)
        best = point if point.merit < best.merit else best
    return best
