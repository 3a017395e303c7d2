"""Finding a posterior's mode from that of a similar one, whose curvature guides the search."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from jaxepi._calibration.posterior import Posterior
from jaxepi._numerics import lbfgs

# Gives minus the log posterior and its gradient, at a position or at each row of positions.
Potential = Callable[[np.ndarray], tuple[Any, np.ndarray]]

_ROUNDS = 4
_SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4)


def with_earlier_data(posterior: Posterior) -> Iterator[Posterior]:
    """The posterior given ever more of its data, in order of time, but never all."""
    listed = posterior.data.series
    seen = [~np.isnan(each.values).reshape(len(each.times), -1).all(1) for each in listed]
    times = np.unique(np.concatenate([a.times[own] for a, own in zip(listed, seen, strict=True)]))
    for count in sorted({int(share * len(times)) for share in _SHARES} - {0}):
        kept: Any = (np.where(a.times < times[count], a.values.T, np.nan).T for a in listed)
        series = tuple(replace(a, values=own) for a, own in zip(listed, kept, strict=True))
        yield replace(posterior, data=replace(posterior.data, series=series))


def nearby_mode(
    potential: Potential, point: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The mode near a point, a root of the covariance and the log density; None if not reached.

    `factor` is a guess at that root.
    """
    if not np.isfinite(potential(point)[0]):
        return None
    for _ in range(_ROUNDS):
        point = point + factor @ descent(potential, point, factor)
        before, factor = factor, covariance_root(potential, point, factor)
        value, gradient = potential(point)
        # Differences that were taken over the wrong lengths must be taken again.
        stretches = np.linalg.svd(np.linalg.solve(before, factor), compute_uv=False)
        if np.sum((gradient @ factor) ** 2) < 0.02 and stretches[0] < 3 and stretches[-1] > 0.05:
            # The triangular root is unique, so the draws do not depend on the way here.
            root = np.linalg.qr(factor.T).R.T
            return point, root * np.sign(np.diag(root)), -value
    return None


def inverse_root(matrix: np.ndarray, least: float) -> np.ndarray:
    """A root of a symmetric matrix's inverse, with its scaled eigenvalues at least `least`."""
    units = np.sqrt(np.maximum(np.abs(np.diag(matrix)), least))
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(units, units))
    return vectors / np.sqrt(np.maximum(np.abs(values), least)) / units[:, None]


def descent(potential: Potential, point: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The way to the nearest mode, in units of the factor's columns."""

    def at(moved: np.ndarray) -> lbfgs.Iterate:
        value, gradient = potential(point + factor @ moved)
        return lbfgs.Iterate(moved, value, gradient @ factor)

    def step(start: lbfgs.Iterate, direction: np.ndarray) -> lbfgs.Iterate | None:
        return lbfgs.line_search(at, start, direction, 3.0, tries=20, factor=2)

    last = at(np.zeros(len(point)))
    for moved in islice(lbfgs.descend(last, 20, step), 300):
        last = moved or last
        if moved is None or last.gradient @ last.gradient < 1e-4:
            break
    return last.x


def covariance_root(potential: Potential, point: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """A root of the inverse Hessian, from gradients a small part of an sd apart."""
    reach = 0.01
    values, gradients = potential(np.vstack([point, point + reach * factor.T]))
    slopes = (gradients[1:] - gradients[0]) @ factor / reach
    hessian = np.where(np.isfinite(values[1:, None]), slopes, np.eye(len(point)))
    return factor @ inverse_root(hessian, 1e-3)
