"""Where the infected and the recovered were before they were infected."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi._analysis.dynamics import Dynamics, Vector
from jaxepi._analysis.steady import generic_state


class SusceptibleOrigins(eqx.Module):
    """What follows from the routes between compartments.

    Attributes:
        came_from: Whether those in a compartment (row) were once susceptible in another.
        infected: The infected compartments.
        recovered: The others that are reached through infection, the dead included.
    """

    came_from: Bool[Array, "compartment compartment"]
    infected: Bool[Array, " compartment"]
    recovered: Bool[Array, " compartment"]

    @staticmethod
    def of(dynamics: Dynamics, x: Vector) -> "SusceptibleOrigins":
        """Read the routes of a model, at a state of about the size of `x`."""
        model = dynamics.model
        moves, infections = dynamics.routes(jax.lax.stop_gradient(generic_state(x, 0)))
        infected = jnp.asarray(np.isin(model.compartments, model.infected))
        reach, at_risk = _closure(moves), infections.any(1) & ~infected
        # Those at risk only of reinfection, with no way back, are not where people begin.
        later = ((reach & infected) @ reach) & ~reach.T & at_risk[:, None]
        naive = at_risk & ~later.any(0)
        onward = _closure(moves & ~naive)
        recovered = (onward & infected[:, None]).any(0) & ~infected
        return SusceptibleOrigins((onward & naive[:, None]).T, infected, recovered)

    def restore(self, x: Vector, *, recovered: bool) -> Vector:
        """The state with the infected, and perhaps the recovered, susceptible again.

        They stay in their strata, and join the compartments at risk in proportion to their sizes.
        """
        people = x.reshape(len(self.infected), -1)
        moving = self.infected | (recovered & self.recovered & self.came_from.any(1))
        weights = self.came_from[..., None] * people
        weights = jnp.where(weights.sum(1, keepdims=True) > 0, weights, self.came_from[..., None])
        total = weights.sum(1, keepdims=True)
        leaving = moving[:, None] * people
        arriving = (leaving[:, None] * weights / jnp.where(total > 0, total, 1)).sum(0)
        return (people - leaving + arriving).ravel()

    def importation(self, x: Vector, targets: np.ndarray) -> Vector:
        """The drift when everyone at risk is infected from outside, at a hazard of 1."""
        people, routes = x.reshape(len(targets), -1), self.came_from * targets[:, None] * 1.0
        return (routes @ people - routes.sum(0)[:, None] * people).ravel()


def _closure(edges: Array) -> Array:
    reach = edges | jnp.eye(len(edges), dtype=bool)
    for _ in range(len(edges).bit_length()):
        reach = reach @ reach
    return reach
