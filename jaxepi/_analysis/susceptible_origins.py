"""Where the infected and the recovered were before they were infected."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi._analysis.dynamics import Dynamics, Vector
from jaxepi._analysis.scales import generic_state
from jaxepi._analysis.strata import compartment_of, first_stage, same_stratum


class SusceptibleOrigins(eqx.Module):
    """What follows from the routes between compartments, for each state.

    Attributes:
        came_from: Whether those in a state (row) may once have been susceptible in another, which
            has the same label along every axis that both have.
        infected: The infected states.
        recovered: The others that are reached through infection, the dead included.
        first: The states in which people join their compartment: all but the later stages.
    """

    came_from: Bool[Array, "state state"]
    infected: Bool[Array, " state"]
    recovered: Bool[Array, " state"]
    first: Bool[Array, " state"]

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
        own, first = compartment_of(model.layout), jnp.asarray(first_stage(model.layout))
        came_from = (onward & naive[:, None]).T[own][:, own] & same_stratum(model.layout)
        return SusceptibleOrigins(came_from, infected[own], recovered[own], first)

    def restore(self, x: Vector, *, recovered: bool) -> Vector:
        """The state with the infected, and perhaps the recovered, susceptible again.

        They keep their labels, and join the states at risk in proportion to their sizes.
        """
        leaving = x * (self.infected | (recovered & self.recovered & self.came_from.any(1)))
        weights = self.came_from * x
        weights = jnp.where(weights.sum(1, keepdims=True) > 0, weights, self.came_from & self.first)
        total = weights.sum(1, keepdims=True)
        return x - leaving + leaving @ (weights / jnp.where(total > 0, total, 1))

    def importation(
        self, entries: Array | np.ndarray, start: Vector
    ) -> Float[Array, "state state+1"]:
        """The drift of infection from outside into these states, at a hazard of 1, as [A, b].

        The drift is A x + b. The constant seeds a state that no compartment at risk leads to.
        """
        routes = self.came_from * entries[:, None] * 1.0
        constant = (entries & ~self.came_from.any(1)) * 1e-3 * jnp.maximum(start.max(), 1e-3)
        return jnp.column_stack([routes - jnp.diag(routes.sum(0)), constant])


def _closure(edges: Array) -> Array:
    reach = edges | jnp.eye(len(edges), dtype=bool)
    for _ in range(len(edges).bit_length()):
        reach = reach @ reach
    return reach
