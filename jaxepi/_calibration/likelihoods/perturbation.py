"""Parameters that each particle carries and perturbs, for iterated filtering."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi import _random
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.timeline import Interval


class Carried(NamedTuple):
    """What each particle holds of the parameters.

    Attributes:
        position: On the unconstrained scale.
        values: The same by name, on the model's own scale.
        failed: Whether its model has failed since it was last resampled.
    """

    position: Float[Array, "particle free"]
    values: dict[str, Array]
    failed: Bool[Array, " particle"]


class Perturbation(eqx.Module):
    """A random walk of the parameters through one pass of a filter.

    Attributes:
        start: Each particle's position before the pass.
        sds: The sd of each coordinate's step before the start, and then after each row of the grid.
    """

    start: Float[Array, "particle free"]
    sds: Float[Array, "row free"]

    @abc.abstractmethod
    def constrained(self, position: Array) -> dict[str, Array]:
        """The values at one position."""

    @abc.abstractmethod
    def model(self, values: dict[str, Array]) -> AbstractModel:
        """The model with one particle's values."""

    def moved(self, position: Array, row: Array | int, stream: _random.Stream) -> Carried:
        """The particles' parameters after the step with this number."""
        stream = stream.site("perturbation").at(row)
        position += _random.rough_normal(stream, self.sds[row], len(position))
        values = jax.vmap(self.constrained)(position)
        return Carried(position, values, jnp.zeros(len(position), bool))


def own_interval(model: AbstractModel, interval: Interval) -> Interval:
    """An interval with the pieces of one particle's time-varying parameters."""
    pieces = {
        name: each.piece(jnp.sum(jnp.asarray(each.times) <= interval.start))
        for name, each in model.schedules().items()
    }
    return eqx.tree_at(lambda each: each.pieces, interval, pieces) if pieces else interval
