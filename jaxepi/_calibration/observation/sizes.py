"""The few sizes to which data are padded, so that similar data share compiled programs."""

import numpy as np
from jaxtyping import ArrayLike

# They avoid the usual lengths of a series, such as 14, 30, 52, 100 and 365 rows.
_SIZES = (1, 2, 4, 8, 16, 24, 40, 80, 160)
_FEWEST_ROWS = 24


def rounded_up(count: int) -> int:
    """The least size that holds `count`. Large sizes grow by a half and a third in turn."""
    size = next((size for size in _SIZES if size >= count), _SIZES[-1])
    while size < count:
        size += size // (2 if size % 3 else 3)
    return size


def padded_rows(count: int) -> int:
    """The length to which a series of `count` rows is padded."""
    return rounded_up(max(count, _FEWEST_ROWS))


def usual_steps(grid: ArrayLike, dt: float) -> int | None:
    """8 or 32, if most intervals of the grid hold no more steps than that."""
    steps = np.median(np.diff(np.asarray(grid), prepend=-np.inf)) / dt
    return next((size for size in (8, 32) if steps < size), None)
