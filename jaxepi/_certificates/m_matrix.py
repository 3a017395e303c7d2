"""Nonsingular M-matrices: matrices M with no positive entry off the diagonal, and M x > 0 for some
x > 0. Every theorem here bounds the infected by a linear system that decays if its matrix is one.
"""

import bisect
from collections.abc import Callable
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse.csgraph import connected_components

# The share of its terms by which each entry of M x must exceed 0, so that rounding cannot decide.
_MARGIN = 1e-10
# A block that others feed can be bounded only at a rate below its own.
_SLOWER = 0.95


def positive_vector(matrix: np.ndarray) -> np.ndarray | None:
    """A vector x > 0 with M x > 0, whose largest entry is 1, or None if M has none."""
    x = np.ones(len(matrix))
    for _ in range(3):  # Each pass evens out the margins, should the scales differ widely.
        try:
            x = np.linalg.solve(matrix, np.abs(matrix) @ x)
        except np.linalg.LinAlgError:
            return None
        if not (np.isfinite(x) & (x > 0)).all():
            return None
        x = x / x.max()
        if (matrix @ x > _MARGIN * (np.abs(matrix) @ x)).all():
            return x
    return None


def blocks(matrix: np.ndarray) -> list[np.ndarray]:
    """The indices of each irreducible block, with every block after those that feed it."""
    count, block = connected_components(matrix != 0, connection="strong")
    feeders: dict[int, set[int]] = {each: set() for each in range(count)}
    for row, column in np.unique(block[np.argwhere(matrix != 0)], axis=0):
        if row != column:
            feeders[row].add(column)
    return [np.flatnonzero(block == each) for each in TopologicalSorter(feeders).static_order()]


def least_eigenvalue(matrix: np.ndarray) -> float:
    """The least real part of an eigenvalue. It is an eigenvalue, positive for an M-matrix alone."""
    return float(min(np.linalg.eigvals(matrix[np.ix_(b, b)]).real.min() for b in blocks(matrix)))


def perron(block: np.ndarray) -> np.ndarray:
    """The positive eigenvector of an irreducible block, with 1 as its largest entry."""
    # Inverse iteration from just below its eigenvalue keeps even the tiny entries positive.
    least = least_eigenvalue(block)
    shift = least - 1e-8 * (np.abs(np.diag(block)).max() + abs(least) or 1)
    x = np.ones(len(block))
    for _ in range(4):
        x = np.abs(np.linalg.solve(block - shift * np.eye(len(block)), x))
        x = x / x.max()
    return x


def failing(matrix: np.ndarray) -> list[np.ndarray]:
    """The irreducible blocks that are not M-matrices."""
    return [b for b in blocks(matrix) if positive_vector(matrix[np.ix_(b, b)]) is None]


def responsible(matrix: np.ndarray) -> list[int]:
    """The states that keep M from being an M-matrix, by failing block, most influential first.

    A column whose sum within its block is not positive is a state in which one infected person is
    replaced at least as fast as lost. Every failing block has some. Of these, as few are named as
    make the block an M-matrix once their sums are raised to just above 0.
    """
    return [int(b[i]) for b in failing(matrix) for i in _responsible_within(matrix[np.ix_(b, b)])]


def _responsible_within(block: np.ndarray) -> np.ndarray:
    repair = 1e-6 * (np.abs(block).sum(0) + (not block.any())) - block.sum(0)
    order = np.argsort(-perron(block) * perron(block.T) * repair, kind="stable")
    order = order[repair[order] > 0]
    return fewest(order, len(block), lambda changed: block + np.diag(changed * repair))


def fewest(order: np.ndarray, size: int, matrix: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The shortest start of `order` whose mask makes `matrix(mask)` an M-matrix."""

    def suffices(count: int) -> bool:
        return positive_vector(matrix(np.isin(np.arange(size), order[:count]))) is not None

    return order[: bisect.bisect_left(range(len(order)), True, key=suffices)]


def least_above(matrix: np.ndarray, least: np.ndarray, supply: np.ndarray) -> np.ndarray:
    """The least x with x >= least and M x >= supply, for an M-matrix."""
    x, free = least.astype(float), np.zeros(len(matrix), bool)
    # Entries only rise, so a row that is once short stays tight (Chandrasekaran's method).
    while (short := ~free & (matrix @ x < supply)).any():
        free |= short
        rest = supply[free] - matrix[np.ix_(free, ~free)] @ least[~free]
        x[free] = np.maximum(np.linalg.solve(matrix[np.ix_(free, free)], rest), least[free])
    return x


@dataclass(frozen=True)
class Envelopes:
    """Exponential bounds on the solutions of y' <= -M y, for an M-matrix, reducible or not.

    Attributes:
        rate: The least eigenvalue r if M is irreducible. It is less if a slowest block is fed by
            another, since solutions may then go as t exp(-r t).
    """

    matrix: np.ndarray
    rate: float
    shapes: list[tuple[np.ndarray, np.ndarray]]

    @staticmethod
    def of(matrix: np.ndarray) -> "Envelopes":
        """The envelopes that decay as fast as the blocks allow."""
        rates, shapes = [], []
        for b in blocks(matrix):
            block = matrix[np.ix_(b, b)]
            # The rate is read off the vector, so it is sound however rough the vector is.
            options = [
                x for x in (perron(block), positive_vector(block)) if x is not None and x.all()
            ]
            shape = max(options, key=lambda x: (block @ x / x).min())
            fed = np.delete(matrix[b], b, axis=1).any()
            rates.append((block @ shape / shape).min() * (_SLOWER if fed else 1))
            shapes.append((b, shape))
        return Envelopes(matrix, float(min(rates)), shapes)

    def above(self, start: np.ndarray) -> np.ndarray:
        """A vector phi >= start with (M - rate) phi >= 0, so that y(t) <= phi exp(-rate t)."""
        phi = np.zeros(len(start))
        for b, shape in self.shapes:
            if (supply := -self.matrix[b] @ phi).any():
                shifted = self.matrix[np.ix_(b, b)] - self.rate * np.eye(len(b))
                phi[b] = np.linalg.solve(shifted, supply)
            phi[b] += shape * max(((start[b] - phi[b]) / shape).max(), 0)
        return np.maximum(phi, start)
