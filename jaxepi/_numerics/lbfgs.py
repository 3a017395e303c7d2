"""L-BFGS driven from Python, so that a point where the function fails only shortens the step."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxepi._numerics.types import PyTree


class Iterate(NamedTuple):
    """A point, with the function's value and gradient there, and whatever else it gave."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    extra: PyTree = None


def descend(
    current: Iterate,
    memory: int,
    step: Callable[[Iterate, np.ndarray], Iterate | None],
    retry: Callable[[Iterate], Iterate | None] = lambda _: None,
) -> Iterator[Iterate | None]:
    """Yield each iterate, or None if no step was found, until the caller stops.

    Args:
        current: The start.
        memory: How many earlier steps shape the direction.
        step: Searches from an iterate along a direction.
        retry: Is tried when `step` finds nothing. The earlier steps are then forgotten.
    """
    pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=memory)
    while True:
        if (moved := step(current, _direction(current.gradient, pairs))) is None:
            pairs.clear()
            moved = retry(current)
        else:
            shift, change = moved.x - current.x, moved.gradient - current.gradient
            if (curvature := shift @ change) > 0:
                pairs.append((shift, change, curvature))
        current = moved or current
        yield moved


def line_search(
    evaluate: Callable[[np.ndarray], Iterate],
    start: Iterate,
    direction: np.ndarray,
    reach: float,
    *,
    tries: int,
    factor: int,
    cautious: bool = False,
) -> Iterate | None:
    """Find a step that meets the weak Wolfe conditions, which suit kinks; None if none descends.

    Args:
        evaluate: The function, with an infinite value where it fails.
        start: Where the step begins.
        direction: The step that is tried first, if it is within reach.
        reach: The most that any coordinate moves in the first try.
        tries: The most evaluations.
        factor: How much the step grows or shrinks until it is bracketed.
        cautious: Whether to stay within reach, and to refuse a gain that rounding hides.
    """
    slope, low, high, best = start.gradient @ direction, 0.0, np.inf, None
    if not slope < 0:
        return None
    reachable = reach / np.abs(direction).max()
    length, longest = min(1.0, reachable), reachable if cautious else np.inf
    for _ in range(tries):
        if cautious and -length * slope < 1e-15 * abs(start.value):
            break
        new, enough = evaluate(start.x + length * direction), start.value + 1e-4 * length * slope
        if new.value < enough or (new.value == enough and not cautious):
            best, low = new, length
            if new.gradient @ direction >= 0.9 * slope or length >= longest:
                break
        else:
            high = length
        bracketed = low + (high - low) / (2 if low else factor)
        length = bracketed if high < np.inf else min(factor * length, longest)
    return best


def _direction(
    gradient: np.ndarray, pairs: deque[tuple[np.ndarray, np.ndarray, float]]
) -> np.ndarray:
    """The two-loop recursion: Nocedal and Wright, "Numerical optimization", algorithm 7.4."""
    if not pairs:
        return -gradient / max(float(np.linalg.norm(gradient)), 1)
    direction, weights = -gradient, []
    for shift, change, curvature in reversed(pairs):
        weights.append(shift @ direction / curvature)
        direction = direction - weights[-1] * change
    direction = direction * pairs[-1][2] / (pairs[-1][1] @ pairs[-1][1])
    for (shift, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / curvature) * shift
    return direction
