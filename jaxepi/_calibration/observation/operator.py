"""The observation operator: each observation as a weighted sum over the rows of the time grid."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

if TYPE_CHECKING:
    from jaxepi._calibration.observation.series import Series

# Up to this size a masked sum beats indexing, whose gradient splits a sampler's one CPU kernel.
SMALL = 20_000


def most_open(first: np.ndarray, last: np.ndarray) -> int:
    """How many counters these windows need, if each takes the next counter in turn as it opens."""
    order = np.argsort(first, kind="stable")
    return int((np.searchsorted(first[order], last[order], "right") - np.arange(len(first))).max())


class ObservationOperator:
    """The linear map from a series' quantity on the time grid to its value at each observation."""

    def __init__(self, series: "Series") -> None:
        self.series = series
        self.first, self.last = jnp.asarray(series.first), jnp.asarray(series.last)

    def weight(self, rows: ArrayLike) -> Bool[Array, "observation row"]:
        """How much rows of the grid count towards each observation."""
        return (self.first[:, None] <= rows) & (rows <= self.last[:, None])

    def apply(self, path: Float[Array, "row ..."]) -> Float[Array, "observation ..."]:
        """The value of each observation, from the quantity at every row."""
        if self.series.width == 1:
            return path[self.last]
        if not self.series.width:
            weights, values = self.weight(jnp.arange(len(path))), path[None]
        else:  # Summed directly: a difference of running totals would lose an epidemic's tail.
            rows = self.last[:, None] - jnp.arange(self.series.width)
            weights, values = self.weight(rows), path[jnp.maximum(rows, 0)]
        return jnp.where(weights.reshape(*weights.shape, *[1] * (path.ndim - 1)), values, 0).sum(1)


class Counters(ObservationOperator):
    """The operator for a filter, which holds no whole path but a sum for each open window.

    Attributes:
        counter: The counter of each observation.
    """

    def __init__(self, series: "Series") -> None:
        super().__init__(series)
        self.counter = jnp.zeros_like(self.last)
        if series.counters > 1:
            opens = jnp.where(series.real, self.first, self.last.max() + 1)
            self.counter = jnp.argsort(jnp.argsort(opens, stable=True)) % series.counters
        self._users = (self.counter == jnp.arange(series.counters)[:, None]) & series.real

    def kept(self, row: Array) -> Bool[Array, " counter"]:
        """Which counters go on past a row. The others restart from 0, as their windows open."""
        return ~(self._users & (self.first == row + 1)).any(1)
