"""The observation operator: each observation as a weighted sum over the rows of the time grid."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

if TYPE_CHECKING:
    from jaxepi._calibration.observation.series import Series

# Up to this size a masked sum beats indexing, whose gradient splits a sampler's one CPU kernel.
_SMALL = 20_000


class ObservationOperator:
    """The linear map from a series' quantity on the time grid to its value at each observation.

    A filter, which never holds a whole path, keeps a counter for each window that is open.

    Attributes:
        counters: How many windows can be open at once.
        counter: The counter of each observation.
    """

    def __init__(self, series: "Series") -> None:
        self.series, count = series, len(series.times)
        self.first, self.last = jnp.asarray(series.first), jnp.asarray(series.last)
        self.counters = min(series.width, count)
        self.counter = jnp.arange(count) if self.counters == count else self.last % series.width

    def weight(self, rows: ArrayLike) -> Bool[Array, "observation row"]:
        """How much rows of the grid count towards each observation."""
        return (self.first[:, None] <= rows) & (rows <= self.last[:, None])

    def apply(self, path: Float[Array, "row ..."]) -> Float[Array, "observation ..."]:
        """The value of each observation, from the quantity at every row."""
        if self.series.consecutive:
            return jax.lax.dynamic_slice_in_dim(path, self.last[0], len(self.last))
        if len(self.last) * path.size <= _SMALL:
            weights, values = self.weight(jnp.arange(len(path))), path[None]
        else:  # Summed directly: a difference of running totals would lose an epidemic's tail.
            rows = self.last[:, None] - jnp.arange(self.series.width)
            weights, values = self.weight(rows), path[jnp.maximum(rows, 0)]
        return jnp.where(weights.reshape(*weights.shape, *[1] * (path.ndim - 1)), values, 0).sum(1)

    def kept(self, row: Array) -> Bool[Array, " counter"]:
        """Which counters go on past a row. The others restart from 0, as their windows open."""
        own = self.counter == jnp.arange(self.counters)[:, None]
        return ~(own & (self.first == row + 1)).any(1)
