"""Naming the flat directions of an information matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, qr
from scipy.sparse.csgraph import connected_components

# A parameter that moves less than this share of the leading one is left out of a direction.
_NEGLIGIBLE = 0.1
_MOST_NAMED = 8


@dataclass(frozen=True)
class Confounded:
    """Parameters that the data cannot separate, or one that they say little about.

    Attributes:
        names: The parameters.
        directions: Changes that leave the fit nearly the same, each by name, on the parameters'
            scales: {"a": 1, "b": -1} multiplies a and divides b by one factor.
        determined: The combinations that the data do inform, as powers by name.
        sd: The data's standard deviation along the flattest direction; inf if they say nothing.
        text: The same in a sentence.
    """

    names: tuple[str, ...]
    directions: tuple[dict[str, float], ...]
    determined: tuple[dict[str, float], ...]
    sd: float
    text: str


def _sparse(basis: np.ndarray) -> np.ndarray:
    """Rows that span the same space, each with a 1 where the others have 0."""
    if not len(basis):
        return basis
    pivots = np.sort(qr(basis.round(9), pivoting=True)[2][: len(basis)])
    rows = np.linalg.solve(basis[:, pivots], basis)
    return np.where(abs(rows) < _NEGLIGIBLE, 0.0, rows)


def confounded(
    names: Sequence[str], logged: np.ndarray, units: np.ndarray, flat: np.ndarray, sds: np.ndarray
) -> tuple[Confounded, ...]:
    """Split the flat directions into groups that share no parameter.

    Args:
        names: The entries.
        logged: Which are on a log scale.
        units: The length of one step in each of the others.
        flat: Orthonormal directions, shaped (direction, entry), the flattest first.
        sds: The standard deviation along each.
    """
    rows = _sparse(flat)
    used = (rows != 0).astype(float)
    count, labels = connected_components(used @ used.T, directed=False)
    groups = []
    for label in range(count):
        own = rows[labels == label]
        members = np.flatnonzero(own.any(0))
        # Each eigenvector speaks for the groups that hold a fair part of it.
        shares = ((flat @ np.linalg.qr(own.T)[0]) ** 2).sum(1)
        first = int(np.argmax(shares >= min(0.5 / count, shares.max())))
        own, scale = own[:, members], np.where(logged, 1.0, units)[members]
        here = [names[int(i)] for i in members]
        directions = tuple(_by_name(here, row * scale) for row in own)
        determined = tuple(_by_name(here, row / scale) for row in _sparse(null_space(own).T))
        in_logs = dict(zip(here, logged[members], strict=True))
        text = _sentence(in_logs, directions, determined, np.isinf(sds[first]))
        groups.append(Confounded(tuple(here), directions, determined, float(sds[first]), text))
    return tuple(sorted(groups, key=lambda group: -group.sd))


def _by_name(names: Sequence[str], row: np.ndarray) -> dict[str, float]:
    """The entries that are not 0, scaled so that the first of the largest is 1."""
    row = row / row[np.argmax(abs(row) >= 0.999 * abs(row).max())]
    return {name: float(value) for name, value in zip(names, row, strict=True) if value}


def _listed(words: Sequence[str]) -> str:
    if len(words) > _MOST_NAMED:
        words = [*words[: _MOST_NAMED - 1], f"{len(words) - _MOST_NAMED + 1} more"]
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def _formula(weights: dict[str, float], logged: dict[str, bool]) -> str:
    """A product of powers, or a weighted sum if some of the parameters may be negative."""
    product = all(logged[name] for name in weights)
    text = ""
    for name, weight in sorted(weights.items(), key=lambda pair: pair[1] < 0):
        size = f"{abs(weight):.2g}"
        if product:
            sign, term = "×" if weight > 0 else "/", name if size == "1" else f"{name}^{size}"
        else:
            term = f"log {name}" if logged[name] else name
            sign, term = "+" if weight > 0 else "−", term if size == "1" else f"{size} {term}"
        text += f" {sign} {term}" if text else term
    return text


def _sentence(
    logged: dict[str, bool],
    directions: Sequence[dict[str, float]],
    determined: Sequence[dict[str, float]],
    exact: bool,
) -> str:
    names = _listed(list(logged))
    if not determined:
        return f"The data say {'nothing' if exact else 'little'} about {names}."
    opening = f"The data {'cannot' if exact else 'can hardly'} separate {names}"
    if len(determined) <= 2 and len(logged) <= _MOST_NAMED:
        return f"{opening}: they inform only {_listed([_formula(d, logged) for d in determined])}."

    def change(name: str, size: float) -> str:
        return f"{name} by {10 * size:+.2g}%" if logged[name] else f"{name} by {size / 10:+.2g}"

    moves = [
        _listed([change(name, way[name]) for name in sorted(way, key=lambda n: -abs(way[n]))])
        for way in directions[:3]
    ]
    rest = f"; or in {len(directions) - 3} more ways" if len(directions) > 3 else ""
    return f"{opening}. The fit is much the same after changing {'; or '.join(moves)}{rest}."
