"""The observation operator: each observation as a weighted sum over the rows of the time grid."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi._calibration.observation.options import by_stratum
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.names import error_context

if TYPE_CHECKING:
    from jaxepi._calibration.observation.series import Series

# Up to this size a masked sum beats indexing, whose gradient splits a sampler's one CPU kernel.
SMALL = 20_000


def most_open(first: np.ndarray, last: np.ndarray) -> int:
    """How many counters these windows need, if each takes the next counter in turn as it opens."""
    order = np.argsort(first, kind="stable")
    return int((np.searchsorted(first[order], last[order], "right") - np.arange(len(first))).max())


class ObservationOperator:
    """The linear map from a series' quantity on the time grid to its value at each observation.

    The rows of a window count once each, unless a delay or an average gives them weights.
    """

    def __init__(self, series: "Series", model: AbstractModel) -> None:
        self.series, self.band = series, series.band.get("weights")
        self.first, self.last = jnp.asarray(series.first), jnp.asarray(series.last)
        if series.band:
            with error_context(f"series {series.label!r}"):
                if series.delay is not None:
                    lags, spans = series.band["lags"], series.band.get("spans")
                    self.band = series.delay.weights(series.option(model, "delay"), lags, spans)
                self.band = by_stratum(self.band, 2, series.value_shape(model), "the delay")

    def covers(self, rows: ArrayLike) -> Bool[Array, "observation row"]:
        """Whether rows of the grid count towards each observation."""
        return (self.first[:, None] <= rows) & (rows <= self.last[:, None])

    def apply(self, path: Float[Array, "row ..."]) -> Float[Array, "observation ..."]:
        """The value of each observation, from the quantity at every row."""
        width = self.series.width if self.band is None else self.band.shape[1]
        if width == 1 and self.band is None:
            return path[self.last]
        if not width:
            covered, values = self.covers(jnp.arange(len(path))), path[None]
        else:  # Summed directly: a difference of running totals would lose an epidemic's tail.
            rows = self.last[:, None] - jnp.arange(width)
            covered, values = self.covers(rows), path[jnp.maximum(rows, 0)]
        values = jnp.where(covered.reshape(*covered.shape, *[1] * (path.ndim - 1)), values, 0)
        return (values if self.band is None else self.band * values).sum(1)


class Counters(ObservationOperator):
    """The operator for a filter, which holds no whole path but a sum for each open window.

    Attributes:
        counter: The counter of each observation.
    """

    def __init__(self, series: "Series", model: AbstractModel) -> None:
        super().__init__(series, model)
        self.counter = jnp.zeros_like(self.last)
        if series.counters > 1:
            opens = jnp.where(series.real, self.first, self.last.max() + 1)
            self.counter = jnp.argsort(jnp.argsort(opens, stable=True)) % series.counters
        self._users = (self.counter == jnp.arange(series.counters)[:, None]) & series.real

    def weighted(self, row: Array, value: Array) -> Float[Array, "counter ..."]:
        """What the quantity at a row of the grid adds to each counter."""
        if self.band is None:
            return jnp.broadcast_to(value, (self.series.counters, *value.shape))
        users = self._users & self.covers(row)[:, 0]
        own = jnp.argmax(users, 1)
        weights = self.band[own, jnp.clip(self.last[own] - row, 0, self.band.shape[1] - 1)]
        return jnp.where(users.any(1).reshape(-1, *[1] * value.ndim), weights, 0) * value

    def kept(self, row: Array) -> Bool[Array, " counter"]:
        """Which counters go on past a row. The others restart from 0, as their windows open."""
        return ~(self._users & (self.first == row + 1)).any(1)
