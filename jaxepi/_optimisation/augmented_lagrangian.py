"""Minimise over the unit box under inequality constraints, by an augmented Lagrangian."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import SimulationError
from jaxepi._numerics import lbfgs
from jaxepi._numerics.types import PyTree
from jaxepi._sensitivity.uncertainty import plain_failures

FEASIBLE = 1e-7  # A violation below this share of a constraint's scale is rounding.
_ROUNDS = 25
_MAX_PENALTY = 1e10


class Point(NamedTuple):
    """The merit function at `x`, with the objective and then the constraints in `terms`."""

    x: np.ndarray
    merit: float
    gradient: np.ndarray
    terms: np.ndarray
    extra: PyTree


@dataclass(frozen=True)
class Minimum:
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

    def __init__(self, terms: Callable[[Array], tuple[Array, PyTree]], groups: np.ndarray) -> None:
        def merit(x: Array, weights: Array, shifts: Array, stiffness: Array) -> PyTree:
            found, extra = terms(x)
            penalty = stiffness @ jnp.maximum(found + shifts, 0) ** 2 / 2
            return weights @ found + penalty, (found, extra)

        self._merit, self.groups = jax.jit(jax.value_and_grad(merit, has_aux=True)), groups
        self.evaluations = 0

    def at(
        self, x: np.ndarray, weights: ArrayLike, shifts: ArrayLike = 0.0, stiffness: ArrayLike = 0.0
    ) -> Point:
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


def minimise(problem: Problem, x: np.ndarray, steps: int, tolerance: float) -> Minimum:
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
        point, used, stationary = _descend(problem, settings, point.x, steps, tolerance)
        steps -= used
        multipliers = scales[0] * stiffness * np.maximum(point.terms + shifts, 0)
        # This is 0 when each constraint is either met exactly, or slack with no multiplier.
        gaps = bound * abs(np.maximum(point.terms, -shifts)) / scales
        if gaps.max() > max(violation / 4, FEASIBLE):
            penalty *= 10
        violation = gaps.max()
        # At a kink, such as a tie for the largest eigenvalue, the slope never vanishes.
        stalled = steps > 0 and abs(point.terms[0] - before) <= tolerance**2 * 100 * scales[0]
        # An objective may fall by orders of magnitude, and a tolerance must fall with it.
        now = problem.scales(point)
        now[0] = max(now[0], abs(point.terms[0]))
        now = np.clip(now, np.where(bound, 1e-3, 1e-14) * first, first)
        converged = violation <= FEASIBLE and (stalled or stationary) and now[0] > scales[0] / 10
        if converged or steps <= 0 or penalty > _MAX_PENALTY:
            break
        scales = now
    ends = np.round(point.x)
    active = (abs(point.x - ends) <= 10 * tolerance) & (point.gradient * (ends - 0.5) < 0)
    point = _restore(problem, np.where(active, ends, point.x), bound / scales)
    return Minimum(point, multipliers[1:], float((bound * point.terms / scales).max()), converged)


def _descend(
    problem: Problem, settings: tuple[np.ndarray, ...], x: np.ndarray, steps: int, tolerance: float
) -> tuple[Point, int, bool]:
    """L-BFGS in angles, x = sin²(z): no step leaves the box, and a bound is a smooth minimum."""

    def at(z: np.ndarray) -> lbfgs.Iterate:
        point = problem.at(np.sin(z) ** 2, *settings)
        return lbfgs.Iterate(z, point.merit, point.gradient * np.sin(2 * z), point)

    def trial(z: np.ndarray) -> lbfgs.Iterate:
        with contextlib.suppress(SimulationError):
            if np.isfinite((found := at(z)).gradient).all():
                return found
        return lbfgs.Iterate(z, np.inf, np.zeros_like(z))

    def downhill(start: lbfgs.Iterate) -> lbfgs.Iterate | None:
        return search(start, -start.gradient / (abs(start.gradient).max() or 1) / 100)

    def stationary(point: Point) -> bool:
        return abs(point.x - np.clip(point.x - point.gradient, 0, 1)).max() <= tolerance

    point = problem.at(x, *settings)
    if stationary(point):
        return point, 0, True
    # An angle has no slope at a bound, so one that ought to leave it needs a push.
    inward = point.gradient * (x - 0.5) > tolerance / 2
    start = at(np.arcsin(np.sqrt(np.where(inward, np.clip(x, 1e-3, 1 - 1e-3), x))))
    search = partial(lbfgs.line_search, trial, reach=0.5, tries=20, factor=4, cautious=True)
    point = start.extra
    for step, moved in enumerate(islice(lbfgs.descend(start, 30, search, downhill), steps), 1):
        if moved is None or stationary(point := moved.extra):
            return point, step, moved is not None
    return point, steps, False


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
