"""The curve through the points of a profile likelihood, and its confidence interval."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, stats

FEWEST_NOISY = 7
_POINTS = 2001
_ROUNDS = 8
_SPAN = 0.75  # The share of the points that a local quadratic is fitted to.
_FLAT = 1e-6  # Log units, within which an optimiser cannot tell heights apart.

Bounds = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)


class Curve(NamedTuple):
    """A profile log-likelihood on a fine grid.

    Attributes:
        inflation: The variance of the estimate with its Monte Carlo error, over that without.
        bounds: Those of the quantity itself, beyond which it has no meaning.
    """

    grid: np.ndarray
    heights: np.ndarray
    inflation: float = 1.0
    bounds: Bounds = UNBOUNDED

    @property
    def highest(self) -> float:
        """Where it is greatest."""
        return float(self.grid[np.argmax(self.heights)])

    @property
    def open_sides(self) -> list[str]:
        """Whether the maximum may lie "below" the grid, or "above" it."""
        sides = zip(("below", "above"), (0, -1), self.bounds, strict=True)
        top = self.heights.max() - _FLAT
        return [side for side, i, bound in sides if self.heights[i] > top and self.grid[i] != bound]

    @property
    def estimate(self) -> float:
        """The maximum; NaN if it may lie beyond the grid."""
        return math.nan if self.open_sides else self.highest

    def cutoff(self, level: float) -> float:
        """The height above which values lie in the interval."""
        return float(self.heights.max() - self.inflation * stats.chi2.ppf(level, 1) / 2)

    def interval(self, level: float) -> tuple[float, float]:
        """The outermost crossings of the cutoff; NaN where the curve ends above it.

        Both are NaN without the maximum, from which the cutoff is measured.
        """
        if self.open_sides:
            return math.nan, math.nan
        excess = self.heights - self.cutoff(level)
        first, last = np.flatnonzero(excess >= 0)[[0, -1]]

        def crossing(inside: int, outside: int) -> float:
            if not 0 <= outside < len(excess):
                bound = self.bounds[int(outside > 0)]
                return bound if self.grid[inside] == bound else math.nan
            return float(np.interp(0, excess[[outside, inside]], self.grid[[outside, inside]]))

        return crossing(first, first - 1), crossing(last, last + 1)


def curve_through(values: np.ndarray, heights: np.ndarray, bounds: Bounds, *, noisy: bool) -> Curve:
    """The curve through the points at which the likelihood is not zero."""
    known = np.isfinite(heights)
    curve = (smoothed if noisy else interpolated)(values[known], heights[known])
    return curve._replace(bounds=bounds)


def refined(
    values: np.ndarray,
    heights: np.ndarray,
    bounds: Bounds,
    heights_at: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Exact points, with more until some lie at the maximum and at the 95% interval's ends."""
    for _ in range(_ROUNDS):
        curve = curve_through(values, heights, bounds, noisy=False)
        wanted = np.unique([curve.estimate, *curve.interval(0.95)])
        wanted = wanted[np.isfinite(wanted)]
        close = 0.02 * np.ptp(wanted if len(wanted) > 1 else values)
        if not (more := wanted[abs(wanted[:, None] - values).min(1) > close]).size:
            break
        order = np.argsort(values := np.r_[values, more])
        values, heights = values[order], np.r_[heights, heights_at(more)][order]
    return values, heights


def _grid(values: np.ndarray) -> np.ndarray:
    return np.interp(np.linspace(0, len(values) - 1, _POINTS), np.arange(len(values)), values)


def interpolated(values: np.ndarray, heights: np.ndarray) -> Curve:
    """The curve through exact points.

    The signed root of the fall from the maximum is nearly straight, so it is what is interpolated.
    """
    grid, top = _grid(values), int(np.argmax(heights))
    if top in (0, len(values) - 1):
        return Curve(grid, interpolate.PchipInterpolator(values, heights)(grid))
    near = slice(max(top - 2, 0), top + 3)
    inside = grid[(values[top - 1] <= grid) & (grid <= values[top + 1])]
    local = interpolate.CubicSpline(values[near], heights[near])(inside)
    peak, place = max(local.max(), heights[top]), inside[np.argmax(local)]
    roots = np.sign(values - place) * np.sqrt(peak - heights)
    return Curve(
        grid, peak - interpolate.Akima1DInterpolator(values, roots, method="makima")(grid) ** 2
    )


def smoothed(values: np.ndarray, heights: np.ndarray) -> Curve:
    """The curve through noisy points, with the inflation that their noise calls for.

    Ionides, Bretó, Park, Smith and King, "Monte Carlo profile confidence intervals for dynamic
    systems".
    """
    grid, knots = _grid(values), _grid(values)[::50]
    local = [_quadratic(values, heights, at)[0][0] for at in knots]
    curve = Curve(grid, interpolate.CubicSpline(knots, local)(grid))
    (_, slope, bend), covariance = _quadratic(values, heights, curve.highest)
    if bend >= 0:
        return curve._replace(inflation=math.inf)
    # The delta method, for the quadratic's maximum at -slope / (2 bend).
    gradient = np.array([0, -1, slope / bend]) / (2 * bend)
    return curve._replace(inflation=1 - 2 * bend * gradient @ covariance @ gradient)


def _quadratic(values: np.ndarray, heights: np.ndarray, at: float) -> tuple[np.ndarray, np.ndarray]:
    """A quadratic's coefficients about a point, by tricube weights, and their covariance."""
    distances = abs(values - at)
    reach = np.sort(distances)[max(math.ceil(_SPAN * len(values)), FEWEST_NOISY) - 1]
    weights = np.maximum(1 - (distances / reach) ** 3, 0) ** 3
    design, units = np.vander((values - at) / reach, 3, increasing=True), reach ** -np.arange(3.0)
    solver = np.linalg.pinv(np.sqrt(weights)[:, None] * design) * np.sqrt(weights)
    # The points are equally noisy: the weights say only which are near.
    residual = np.eye(len(values)) - design @ solver
    variance = weights @ (residual @ heights) ** 2 / (weights @ residual**2).sum()
    return units * (solver @ heights), variance * np.outer(units, units) * (solver @ solver.T)
