"""Telling running totals from counts by interval, which a flow needs."""

import numpy as np
from numpy.typing import ArrayLike

_FEWEST = 6  # Fewer values than this often rise throughout, early in an epidemic.


def look_cumulative(times: ArrayLike, values: ArrayLike) -> bool:
    """Whether every stratum of values (time, ...) never falls, bar rare corrections."""
    ordered = np.asarray(values, float)[np.argsort(times, kind="stable")]
    columns = [each[~np.isnan(each)] for each in ordered.reshape(len(ordered), -1).T]
    steps = np.concatenate([np.diff(each) for each in columns])
    rises, falls = steps[steps > 0], -steps[steps < 0]
    enough = max(map(len, columns)) >= _FEWEST and len(rises) >= 3
    return bool(enough and 20 * len(falls) <= len(rises) and 20 * falls.sum() <= rises.sum())
