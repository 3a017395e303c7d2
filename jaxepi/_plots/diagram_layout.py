"""Placing boxes on a grid, so that arrows are short, run rightwards and seldom cross."""

import math

import numpy as np

_MOST_SEARCHED = 40  # boxes; more are laid out in rows, in the order declared


def _cost(places: np.ndarray, links: np.ndarray) -> float:
    """`places` are complex, column + i row; `links` are pairs of boxes, the earlier one first."""
    start, end = places[links.T]
    along = (end - start)[:, None]
    # Every box in the frame of every link, which runs from 0 to 1.
    seen = (places - start[:, None]) / along
    blocked = (np.abs(seen.imag * along) < 0.4) & (seen.real > 1e-9) & (seen.real < 1 - 1e-9)
    parted = seen.imag[:, links[:, 0]] * seen.imag[:, links[:, 1]] < -1e-12
    order = np.arange(len(places))
    return float(
        30 * blocked.sum()
        + 3 * (parted & parted.T).sum()
        + (np.abs(along) + 1.5 * (along.real < 0) + 0.3 * (along.real == 0)).sum()
        + 0.5 * np.ptp(places.imag)
        + 0.1 * np.ptp(places.real)
        + 0.02 * ((order[:, None] < order) & (places.imag[:, None] > places.imag)).sum()
    )


def layout(count: int, pairs: set[tuple[int, int]]) -> np.ndarray:
    """Each box's column + i row, by annealing from a fixed seed."""
    columns = count if count <= 6 else math.ceil(1.3 * math.sqrt(count))
    cells = np.add.outer(1j * np.arange(math.ceil(count / columns) + 2), np.arange(columns)).ravel()
    best = cells[:count]
    if not pairs or count > _MOST_SEARCHED:
        return best
    links, rng = np.array(sorted(pairs)), np.random.default_rng(0)
    cost = least = _cost(best, links)
    for heat in np.tile(np.geomspace(3, 0.1, min(25 * count**2, 4000)), 3):
        swap = [rng.integers(count), rng.integers(len(cells))]
        tried = cells.copy()
        tried[swap] = cells[swap[::-1]]
        if (new := _cost(tried[:count], links)) < cost + heat * rng.exponential():
            cells, cost = tried, new
            if cost < least - 1e-9:
                best, least = cells[:count], cost
    return best - best.real.min() - 1j * best.imag.min()
