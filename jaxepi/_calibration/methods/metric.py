"""Adapt the coordinates in which NUTS moves to the draws and gradients of its warm-up.

From coordinates `w` about a chain's position, the step is `factor @ w + curvature @ w @ w`. The
factor is a root of the usual inverse metric. The curvature straightens a ridge that bends, as when
data fix a growth rate but not the rates that make it up. It is a triangular transport map (Parno
and Marzouk, "Transport map accelerated Markov chain Monte Carlo") whose Jacobian is constant.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_UNEVEN = 1.6  # The sd of a coordinate times that of its gradient is 1 for a normal.
_CROSSING = 4.0  # The time for a trajectory to cross the posterior, in its sds.
_PENALTY = 20  # Shrinks the quadratic terms, as so many draws with no bend would.
_EXPLAINED = 0.4  # The least share of a coordinate's variance that its bend must explain.
_ORDERS = 3  # How many of the steepest directions are tried as the last.
_GAIN = 0.85  # The cost on held-out draws, beside that with no bend, below which one is used.


def linear(factor: np.ndarray, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The factor under which draws and gradients have the same covariance.

    It minimises the Fisher divergence from a unit normal (Seyboldt's nutpie), and is exact for a
    normal posterior from few draws. Both covariances are shrunk towards the factor so far.
    """

    def covariance(rows: np.ndarray) -> np.ndarray:
        centred = rows - rows.mean(0)
        return (centred.T @ centred + 5 * np.eye(len(factor))) / (len(rows) + 5)

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, 1e-12) ** exponent @ vectors.T

    of_draws = covariance(np.linalg.solve(factor, positions.T).T)
    of_gradients = covariance(gradients @ factor)
    root = power(of_gradients, 0.5)
    return factor @ power(of_gradients, -0.5) @ power(root @ of_draws @ root, 0.25)


def shortest_trajectory(factor: np.ndarray, positions: np.ndarray, gradients: np.ndarray) -> float:
    """How long a trajectory needs to cross the widest direction; 0 if the draws look normal.

    Where no metric makes the posterior round, the narrow directions cause early U-turns.
    """
    moves = np.linalg.solve(factor, (positions - positions.mean(0)).T).T
    if (moves.std(0) * (gradients @ factor).std(0)).max() < _UNEVEN:
        return 0.0
    # The widest direction of few draws is too wide, by the Marchenko-Pastur law.
    widest = np.linalg.norm(moves, 2) / (np.sqrt(len(moves)) + np.sqrt(len(factor)))
    return float(_CROSSING * widest)


def quadratic(
    factor: np.ndarray, positions: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """A factor, a curvature and a shortest trajectory; None if a bend would not help."""
    early, late = np.split(np.arange(len(positions)), [2 * len(positions) // 3])
    held_out = (positions[late], gradients[late])

    def cost(order: int) -> float:
        trial = _Bend.fit(positions[early], orders[order])
        return _cost(*trial.straighten(*held_out)[:2])

    try:
        orders = list(_orders(positions, gradients))
        least, best = min((cost(order), order) for order in range(len(orders)))
        if not least < _GAIN * _cost(*held_out):
            return None
        bend = _Bend.fit(positions, orders[best])
    except np.linalg.LinAlgError:  # The chain has hardly moved.
        return None
    straight, slopes, jacobians = bend.straighten(positions, gradients)
    inner = linear(np.linalg.solve(jacobians[-1], factor), straight, slopes)
    curvature = np.einsum(
        "ak,kij,ib,jc->abc", bend.basis, bend.terms[:, 1:, 1:], inner, inner, optimize=True
    )
    return jacobians[-1] @ inner, curvature, shortest_trajectory(inner, straight, slopes)


def _orders(positions: np.ndarray, gradients: np.ndarray) -> Iterator[np.ndarray]:
    """Axes to try, from flat to steep: the gradients' principal axes, and the model's own.

    Along a sharp bend a free direction can seem the steepest, so others take turns to be last.
    """
    sds, size = positions.std(0), positions.shape[1]
    steepness = np.cov((gradients * sds).T)
    for axes in (np.linalg.eigh(steepness)[1], np.eye(size)[:, np.diag(steepness).argsort()]):
        for last in range(size)[-_ORDERS:]:
            yield sds[:, None] * axes[:, [*np.delete(np.arange(size), last), last]]


class _Bend(NamedTuple):
    """The map from z to `centre + basis @ (z + terms @ [1, z] @ [1, z])`."""

    centre: np.ndarray
    basis: np.ndarray
    terms: np.ndarray

    @staticmethod
    def fit(positions: np.ndarray, axes: np.ndarray) -> "_Bend":
        """Regress the coordinate along each axis on those along the axes before it."""
        centre, size = positions.mean(0), positions.shape[1]
        basis = axes @ np.linalg.cholesky(np.cov(np.linalg.solve(axes, (positions - centre).T)))
        z = np.vstack([np.ones(len(positions)), np.linalg.solve(basis, (positions - centre).T)])
        terms = np.zeros((size, size + 1, size + 1))
        for k in range(1, size):
            i, j = np.triu_indices(k + 1)
            products = z[i] * z[j]
            normal = products @ products.T + np.diag(_PENALTY * (i > 0) + 1e-9)
            weights = np.linalg.solve(normal, products @ z[k + 1])
            if (residuals := z[k + 1] - weights @ products).var() < 1 - _EXPLAINED:
                terms[k, i, j], z[k + 1] = weights, residuals
        return _Bend(centre, basis, (terms + terms.swapaxes(1, 2)) / 2)

    def straighten(self, positions: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each draw: its z, the gradient in z, and the map's Jacobian."""
        z = np.linalg.solve(self.basis, (positions - self.centre).T).T
        z = np.column_stack([np.ones(len(z)), z])
        for k, terms in enumerate(self.terms, 1):
            z[:, k] -= (z @ terms * z).sum(1)
        bent = 2 * np.einsum("kij,nj->nki", self.terms[:, 1:], z)
        jacobians = self.basis @ (np.eye(len(self.basis)) + bent)
        return z[:, 1:], np.einsum("na,nai->ni", gradients, jacobians), jacobians


def _cost(positions: np.ndarray, gradients: np.ndarray) -> float:
    """The Fisher divergence under the best linear metric, up to constants."""
    root = np.linalg.cholesky(np.cov(positions.T))
    return float(np.sqrt(np.abs(np.linalg.eigvalsh(np.cov((gradients @ root).T)))).sum())
