"""The state that the Kalman filter and smoother carry, and the stops at which it changes."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._calibration.likelihoods.linear_observations import LinearSeries
from jaxepi._calibration.observation.data import Data
from jaxepi._declaration import AbstractModel
from jaxepi._numerics.elementary import floor
from jaxepi._numerics.types import Times


class Stops(NamedTuple):
    """A stop for each observation; after those of one time, one at which windows open; then extras.

    Attributes:
        kind: The index of the series, or one more for an opening, or two more for an extra time.
            Padding comes last, as openings at the end, where no window opens.
        number: The place of each stop among those of its kind.
        moved: Whether it is the first at its time.
        row: The row of the grid at its time, or else the next.
        arrives: Whether it is the first at a time of the grid.
        places: For each kind, where its stops are.
    """

    times: Array
    kind: Array
    number: Array
    moved: Array
    row: Array
    arrives: Array
    places: list[Array]

    @staticmethod
    def of(data: Data, extra: Times = ()) -> "Stops":
        """The stops for these data, and for any extra times."""
        grid = jnp.asarray(data.grid)
        groups = [*(grid[series.last] for series in data.series), grid, jnp.asarray(extra, float)]
        times, lengths = jnp.concatenate(groups), [len(each) for each in groups]
        real = [*(series.real for series in data.series), data.real, jnp.ones(lengths[-1], bool)]
        kept = jnp.concatenate(real)
        order = jnp.argsort(jnp.where(kept, jax.lax.stop_gradient(times), jnp.inf), stable=True)
        kind = jnp.where(kept, np.repeat(np.arange(len(lengths)), lengths), len(data.series))[order]
        number = jnp.where(kept, np.concatenate([np.arange(n) for n in lengths]), len(grid))[order]
        times = jnp.where(kept, times, times.max())[order]
        moved = jnp.diff(times, prepend=-jnp.inf) > 0
        places = jnp.split(jnp.argsort(order), np.cumsum(lengths[:-1]))
        row = jnp.searchsorted(grid, times)
        return Stops(times, kind, number, moved, row, moved & (grid[row] == times), places)


class StateSpace:
    """The model's state, then the entries of each series, then `spare` ones.

    Attributes:
        signed: The entries that may be negative: correlated errors and averages. The solver holds
            its own at or above 0, so their means are carried beside it.
    """

    def __init__(self, model: AbstractModel, data: Data, extra: Times = (), spare: int = 0) -> None:
        self.model, self.stops, self.spare = model, Stops.of(data, extra), spare
        self.series: list[LinearSeries] = []
        signed = [False] * model.size
        for index, series in enumerate(data.series):
            self.series.append(each := LinearSeries(model, series, index, len(signed)))
            signed += [each.averaged] * (each.errors - each.first) + [True] * (
                each.end - each.errors
            )
        self.signed = np.array(signed + [False] * spare)
        self.size = len(self.signed)

    def floor(self, z: Float[Array, "... z"]) -> Array:
        """A state with no negative count."""
        return jnp.where(self.signed, z, floor(z)) if self.signed.any() else floor(z)

    def split(self, z: Array) -> tuple[Array, Array]:
        """The part of a state that the solver carries, and the signed entries."""
        return (jnp.where(self.signed, 0.0, z) if self.signed.any() else z), z[self.signed]

    def joined(self, z: Array, signed: Array) -> Array:
        """Undo `split`."""
        return z.at[self.signed].set(signed) if self.signed.any() else z

    def count(self, stop: Array, rates: Mapping[str, Array]) -> Array:
        """How fast the series' entries grow on the way to a stop."""
        row = self.stops.row[jnp.minimum(stop, len(self.stops.row) - 1)]
        return jnp.concatenate([each.count(row, rates) for each in self.series])

    def kept(self, stop: Array) -> Array:
        """0 for the counters of the windows that open at a stop, and 1 for the other entries."""
        kept = jnp.concatenate([each.kept(self.stops.number[stop]) for each in self.series])
        kept = jnp.where(self.stops.kind[stop] == len(self.series), kept, 1.0)
        return jnp.pad(kept, (self.model.size, self.spare), constant_values=1.0)

    def arrive(self, stop: Array, mean: Array, covariance: Array, *columns: Array) -> tuple:
        """A mean and covariance after `LinearSeries.arrive`, and any matrices times its slope."""
        if not self.signed.any():
            return mean, covariance, *columns

        def after(z: Array) -> tuple[Array, Array]:
            moved, added = z, jnp.zeros_like(z)
            for each in self.series:
                own, variance = each.arrive(self.stops.row[stop], self.stops.times[stop], z)
                moved = moved.at[each.first : each.end].set(own)
                added = added.at[each.first : each.end].set(variance)
            return jnp.where(self.stops.arrives[stop], moved, z), self.stops.arrives[stop] * added

        mean, slope, added = jax.linearize(after, mean, has_aux=True)
        times_slope = jax.vmap(slope, 1, 1)
        covariance = times_slope(times_slope(covariance).T) + jnp.diag(added)
        return mean, covariance, *map(times_slope, columns)
