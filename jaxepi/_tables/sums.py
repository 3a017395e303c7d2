"""Which rows of numbers are the sums of others."""

from collections.abc import Iterator

import numpy as np

_MOST_PAIRS = 60_000  # In a long table only the largest rows are tried as totals.
_MOST_SUBSET, _MOST_SOLVED = 20, 100


class Sums:
    """A table (label, time), with NaN at gaps and 0 where a row is not `present`."""

    def __init__(self, table: np.ndarray, present: np.ndarray) -> None:
        self.gaps = np.isnan(table)
        self.table, self.known = np.nan_to_num(table), present & ~self.gaps
        self.sizes = abs(self.table).sum(1)

    def totals(self, worded: list[int]) -> tuple[list[int], list[int]]:
        """The rows that are surely totals, and those that may be. `worded` say that they are."""
        sure = set(worded) | _subtotals(self.table)
        for whole in sorted(sure, key=lambda i: -self.sizes[i])[:1]:
            if _equal(*self._compared(whole, self._others({whole}))):
                return sorted({whole, *worded}), []  # It takes all the others to make it up.
        likely, searched = [], max(20, _MOST_PAIRS // len(self.table))
        for row in np.argsort(self.sizes)[-searched:].tolist():
            odds = 0.0 if row in sure else self._odds(row, self._others({*sure, row}))
            sure |= {row} if odds > 10 else set()
            likely += [row] * (4 < odds <= 10)
        remaining = self._others(sure)
        if len(remaining) < 3:
            return sorted(sure), likely
        largest = max(remaining, key=self._level)
        own, others = self._compared(largest, self._others({*sure, largest}))
        if _equal(own, others) and _is_distinctive(own, 2, 10):
            return sorted({*sure, largest}), [i for i in likely if i != largest]
        # Rounding, or cases of no known place, keep a total a little from the sum.
        slack = 0.2 if len(remaining) > 4 and (own >= others).all() else 0.05
        near = abs(own - others).sum() <= slack * abs(own).sum() and _is_distinctive(own, 3, 0)
        return sorted(sure), sorted({*likely, *[largest] * bool(near or _equal(own, others))})

    def overcounted(self, totals: list[int]) -> tuple[int, int] | None:
        """A row of which the others, less these totals, make up a whole multiple; and that."""
        row = max(range(len(self.table)), key=self._level)
        remaining = self._others({*totals, row})
        own, others = self._compared(row, remaining)
        times = round(others.sum() / own.sum()) if own.sum() else 0
        exact = times > 1 and _equal(times * own, others)
        return (row, times) if exact and self._evidence(row, remaining) > 10 else None

    def _level(self, row: int) -> float:
        return float(self.sizes[row] / max(self.known[row].sum(), 1))

    def _others(self, without: set[int]) -> list[int]:
        return [i for i in np.flatnonzero(self.sizes).tolist() if i not in without]

    def _times(self, row: int, parts: list[int]) -> np.ndarray:
        """When a row can be compared with others: at no gap of theirs, unless that leaves few."""
        whole = self.known[row] & ~self.gaps[parts].any(0)
        return whole if whole.sum() >= 3 else self.known[row]

    def _compared(self, row: int, parts: list[int]) -> tuple[np.ndarray, np.ndarray]:
        times = self._times(row, parts)
        return self.table[row, times], self.table[parts].sum(0)[times]

    def _evidence(self, row: int, parts: list[int]) -> float:
        """The bits of luck that counts would need to match this row's by chance."""
        times = self._times(row, parts)
        own = self.table[row, times]
        # Rows that are multiples of one another match at every time if they do at one.
        scaled = np.outer(self.table[parts].sum(1, where=times), own)
        if np.allclose(scaled, self.table[parts][:, times] * own.sum()):
            return 0.0
        return float(np.log2(1 + abs(np.unique(own))).sum() / 2)

    def _odds(self, row: int, others: list[int]) -> float:
        """The log2 of the odds that a row is the total of some of the others, wherever they are."""
        times = np.flatnonzero(self._times(row, others))
        times = times[np.argsort(-abs(self.table[row, times]))[: 2 * _MOST_SOLVED]]
        own, table = self.table[row, times], self.table[:, times][others]
        fit = (table <= own + 1e-9 * abs(own)).mean(1) >= 0.9 if times.size else []
        fitting = np.array(others, int)[np.flatnonzero(fit)]
        if len(fitting) < 2:
            return 0.0
        for chosen, tries in _subsets(own, table[fit]):
            parts = fitting[chosen].tolist()
            if len(parts) > 1 and _equal(*self._compared(row, parts)):
                return self._evidence(row, parts) - tries
        return 0.0


def _subsets(own: np.ndarray, table: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Sets of rows that may add up to `own`, each with the log2 of how many such were tried."""
    count, weights = len(table), np.sqrt(np.arange(2.0, len(own) + 2))
    keys, wanted, places = table @ weights, own @ weights, np.arange(count)

    def pairs(left: np.ndarray, right: np.ndarray) -> Iterator[tuple[int, int]]:
        order, slack = np.argsort(right), 1e-11 * abs(keys).sum()
        near = order[np.searchsorted(right[order], wanted - left - slack).clip(max=len(right) - 1)]
        for i in np.flatnonzero(abs(left + right[near] - wanted) <= slack)[:20]:
            yield int(i), int(near[i])

    running = np.r_[0, keys.cumsum()]
    for first, last in pairs(-running, running):
        yield places[first:last], float(np.log2(count * (count - 1) / 2))
    if count <= _MOST_SUBSET:  # Each half's subsets are listed, and matched with the other's.
        halves = np.array_split(places, 2)
        a, b = ((np.arange(2 ** len(h))[:, None] >> np.arange(len(h))) & 1 for h in halves)
        for i, j in pairs(a @ keys[halves[0]], b @ keys[halves[1]]):
            yield np.flatnonzero(np.r_[a[i], b[j]]), count
    elif count <= min(len(own), _MOST_SOLVED):
        yield np.flatnonzero(np.linalg.lstsq(table.T, own, rcond=None)[0] > 0.5), count


def _equal(own: np.ndarray, others: np.ndarray) -> bool:
    return bool(own.any()) and np.allclose(own, others, rtol=1e-9, atol=0)


def _subtotals(table: np.ndarray) -> set[int]:
    """The rows that equal the sum of two or more rows just above or just below them."""
    running = np.vstack([np.zeros(table.shape[1]), table.cumsum(0)])
    filled = np.r_[0, table.any(1).cumsum()]
    sums = running.sum(1)
    edges = {round(float(each), 6): i for i, each in enumerate(sums)}
    found = set()
    for i, row in enumerate(table):
        for edge, sign in ((i, -1), (i + 1, 1)):
            other = edges.get(round(float(sums[edge] + sign * row.sum()), 6))
            if other is None or sign * (filled[other] - filled[edge]) < 2:
                continue
            if _is_distinctive(row, 3, 20) and np.allclose(
                sign * (running[other] - running[edge]), row
            ):
                found.add(i)
    return found


def _is_distinctive(row: np.ndarray, count: int, size: float) -> bool:
    """Whether a row has enough different and large numbers that a match is no coincidence."""
    return len(set(row.tolist()) - {0.0}) >= count and abs(row).max() >= size
