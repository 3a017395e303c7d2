"""Summaries that add up, so that neither the order nor the grouping of runs changes them.

The first sound runs, the pilot, are kept whole. With no more, the summary is exact. Otherwise
the pilot's order statistics become the edges of bins, and its median the centre of the moments,
for every cell. Bins placed so suit any scale or shape of distribution, and bracket each quantile.
"""

from collections.abc import Sequence

import numpy as np

from jaxepi._execution.cluster import Arrays

EDGES = 255
_FEW_CELLS = 2048  # At a time, where temporary arrays would be as large as the bins.
_COMBINE = {
    "count": np.add,
    "sum": np.add,
    "squares": np.add,
    "bins": np.add,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "fractional": np.logical_or,
}


def add(total: Arrays, part: Arrays) -> None:
    """Add a batch to an accumulator: its sums, or its kept runs, named by their first place."""
    for name, value in part.items():
        if name in _COMBINE and name in total:
            with np.errstate(invalid="ignore", over="ignore"):
                _COMBINE[name](total[name], value, out=total[name], casting="unsafe")
        elif name in _COMBINE:
            total[name] = np.array(value, {"f": float, "b": bool}.get(value.dtype.kind, np.uint32))
        else:
            total[name] = value


def keep(first: int, values: np.ndarray, sound: np.ndarray) -> Arrays:
    """The sound runs of a batch shaped (cell, run), to be kept whole, from the place `first` on."""
    return {f"kept {first}": values if sound.all() else np.compress(sound, values, 1)}


def kept(total: Arrays) -> list[np.ndarray]:
    """The batches that are kept, in order."""
    firsts = sorted(int(name.split()[1]) for name in total if name.startswith("kept "))
    return [total[f"kept {first}"] for first in firsts]


def held(total: Arrays) -> int:
    """How many runs are kept."""
    return sum(values.shape[1] for values in kept(total))


def _ordered(total: Arrays, pilot: int) -> np.ndarray:
    """The pilot, sorted in each cell."""
    parts = []
    for values in kept(total):
        parts.append(values[:, :pilot])
        pilot -= parts[-1].shape[1]
    ordered = np.concatenate(parts, 1)
    ordered.sort(1)
    return ordered


def binning(total: Arrays, pilot: int, binned: bool) -> Arrays:
    """The centre of the moments and the edges of the bins, as the pilot suggests."""
    ordered = _ordered(total, pilot)
    last = ordered.shape[1] - 1
    # Closer together in the tails, in step with the sampling error of a quantile.
    ranks = np.round(last * np.sin(np.linspace(0, np.pi / 2, EDGES * binned)) ** 2).astype(int)
    return {
        "centre": np.nan_to_num(ordered[:, last // 2], posinf=0, neginf=0),
        "edges": np.nan_to_num(
            np.take(ordered, ranks, 1), nan=np.inf, posinf=np.inf, neginf=-np.inf
        ),
    }


def summarise(total: Arrays, pilot: int, levels: Sequence[float]) -> Arrays:
    """The statistics of each cell. The quantiles are NumPy's default ones, level by cell."""
    ordered = None if "centre" in total else _ordered(total, pilot)
    count = int(total["count"]) if ordered is None else ordered.shape[1]
    cells = len(total["centre"] if ordered is None else ordered)
    found = {name: np.full(cells, np.nan) for name in ("mean", "sd", "minimum", "maximum")}
    found |= {n: np.full((len(levels), cells), np.nan) for n in ("quantiles", "quantile_error")}
    position = np.array(levels) * (count - 1)
    ranks = np.concatenate([np.floor(position), np.ceil(position)]).astype(int)
    for start in range(0, cells if count else 0, _FEW_CELLS):
        rows = slice(start, start + _FEW_CELLS)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            if ordered is None:
                some = {name: each[rows] for name, each in total.items() if each.ndim}
                values, errors = _order_statistics(some, ranks, count)
            else:
                some = _sums(ordered[rows])
                values = ordered[rows][:, ranks].T.astype(float)
                errors = np.zeros_like(values)
            for name, each in _statistics(some, count, values, errors, position % 1).items():
                found[name][..., rows] = each
    return {**found, "count": np.array(count)}


def _sums(ordered: np.ndarray) -> Arrays:
    centre = np.nan_to_num(ordered[:, (ordered.shape[1] - 1) // 2], posinf=0, neginf=0)
    centred = np.subtract(ordered, centre[:, None], dtype=float)
    return {
        "centre": centre,
        "sum": centred.sum(1),
        "squares": np.einsum("ij,ij->i", centred, centred),
        "minimum": np.minimum(ordered[:, 0], ordered[:, -1]),  # NaN is sorted last.
        "maximum": ordered[:, -1],
    }


def _statistics(
    sums: Arrays, count: int, values: np.ndarray, errors: np.ndarray, weight: np.ndarray
) -> Arrays:
    undefined = np.isnan(sums["minimum"])

    def between(pairs: np.ndarray) -> np.ndarray:
        low, high = np.split(pairs, 2)
        mixed = np.where(low == high, low, low + weight[:, None] * (high - low))
        return np.where(undefined, np.nan, mixed)

    spread = np.maximum(sums["squares"] - sums["sum"] ** 2 / count, 0)
    return {
        "mean": (sums["centre"].astype(float) * count + sums["sum"]) / count,
        "sd": np.sqrt(spread / (count - 1)) if count > 1 else np.full(len(spread), np.nan),
        "minimum": sums["minimum"],
        "maximum": sums["maximum"],
        "quantiles": between(values),
        "quantile_error": between(errors),
    }


def _order_statistics(sums: Arrays, ranks: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each rank from 0 and each cell, an estimate, and the farthest that the truth can be."""
    cell = np.arange(len(sums["sum"]))
    values, errors = np.zeros((2, len(ranks), len(cell)))
    if not len(ranks):
        return values, errors
    bins = sums["bins"]
    passed, whole = np.cumsum(bins, 1, dtype=np.int64), ~sums["fractional"]
    least, most = sums["minimum"], sums["maximum"]
    walls = np.column_stack([least - whole, sums["edges"], most + whole])
    for row, rank in enumerate(ranks):
        index = (passed <= rank).sum(1)
        on_edge, inside = index % 2 == 1, bins[cell, index]
        low, high = walls[cell, (index + 1) // 2], walls[cell, index // 2 + 1]
        # Whole numbers strictly between two edges are at least one from each.
        low, high = low + (whole & ~on_edge), high - (whole & ~on_edge)
        if rank in (0, count - 1):
            low = high = most if rank else least
        share = (rank - (passed[cell, index] - inside) + 0.5) / inside
        guess = low + share * (high - low + whole)
        guess = np.where(low == high, low, np.where(whole, np.floor(guess), guess))
        values[row] = guess
        errors[row] = np.where(low == high, 0, np.maximum(guess - low, high - guess))
    return values, errors
