"""Putting values that are labelled by time in the order of the times given with them."""

from typing import Any

import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._declaration.alignment import is_time
from jaxepi._declaration.calendar import Dates, as_times, numbers
from jaxepi._declaration.labels import Dimension, Labels, Rows, labels_of, unstacked
from jaxepi._declaration.values import as_floats
from jaxepi._numerics.tracing import is_traced

_UNEVEN = 0.15  # of a typical gap: months differ in length by less.


def by_time(values: Any, given: Any, what: str) -> tuple[Any, Labels]:
    """The values with a row for each of the `given` times, and the labels of their strata."""
    array, labels = as_floats(values, what), labels_of(values)
    if labels is None or isinstance(labels, Rows):
        return array, labels
    times = None if callable(given) else as_times(given, what)
    known = times is not None and not is_traced(times) and numbers(times).ndim == 1
    if known and labels[0].levels and len(array) != len(numbers(times)):
        array, labels = unstacked(array, labels, 0, what)

    def rank(i: int) -> tuple[bool, bool, bool]:
        own = labels[i]
        fits = not known or array.shape[i] == len(numbers(times))
        return not fits, not is_time(own), own.is_text and _as_times(own) is None

    first = min(range(len(labels)), key=rank)
    order = [first, *(i for i in range(len(labels)) if i != first)]
    array, own = array.transpose(order), labels[first]
    if known and len(array) == len(numbers(times)):
        array = array[_rows(own, times, labels_of(given), what)]
    # The labels are kept only if they could be an axis's, so that a model can refuse them.
    kept = own if own.is_text and not is_time(own) and _as_times(own) is None else Dimension()
    rest = (kept, *(labels[i] for i in order[1:]))
    return array, rest if any(each != Dimension() for each in rest) else None


def require_over_time(labels: Labels, axes: Any, what: str) -> None:
    """Refuse values by stratum that stand where values by time should."""
    if isinstance(labels, tuple) and labels[0].labels:
        for axis, theirs in axes.items():
            if set(map(str, labels[0].labels)) == set(map(str, theirs)):
                raise InputError(
                    f"{what} has an entry for each label of axis {axis!r}, where one for each "
                    "time is needed. Give a table with a row for each time."
                )


def _as_times(dimension: Dimension) -> Any:
    try:
        return as_times(list(dimension.labels), "") if dimension.labels else None
    except InputError:
        return None


def _rows(own: Dimension, times: Any, index: Labels, what: str) -> np.ndarray:
    """The row of the values that belongs to each time."""
    wanted = numbers(times)
    same = np.arange(len(wanted))
    # Two columns of one table share an index, whatever it holds.
    shared = (index[0].labels or tuple(range(len(wanted)))) if isinstance(index, tuple) else None
    if own.labels is None or own.labels == shared:
        return same
    labelled = _as_times(own)
    alike = labelled is not None and isinstance(labelled, Dates) == isinstance(times, Dates)
    if alike and np.allclose(np.sort(numbers(labelled)), np.sort(wanted), rtol=1e-13, atol=0):
        return np.argsort(numbers(labelled), kind="stable")[_ranks(wanted)]
    if shared and len(set(shared)) == len(shared) and set(shared) == set(own.labels):
        places = {label: i for i, label in enumerate(own.labels)}
        return np.array([places[label] for label in shared])
    if labelled is None or not (is_time(own) or isinstance(labelled, Dates)):
        return same
    if not _in_step(numbers(labelled), wanted, alike):
        raise InputError(
            f"{what} are labelled by other times than those given. Give their own index as the "
            "times, or pass .to_numpy() to go by position."
        )
    return same


def _ranks(times: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(times, kind="stable"))


def _in_step(labelled: np.ndarray, wanted: np.ndarray, alike: bool) -> bool:
    """Whether these could be the same times from another origin, or in another unit."""
    if not np.array_equal(_ranks(labelled), _ranks(wanted)):
        return False
    if not alike or not np.ptp(labelled) or not np.ptp(wanted):
        return True
    a, b = (np.sort(each - each.min()) / np.ptp(each) for each in (labelled, wanted))
    return bool(abs(a - b).max() <= _UNEVEN * np.median(np.diff(np.unique(b))))
