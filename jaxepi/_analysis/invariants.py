"""A system's conservation laws and cumulative compartments, which make its Jacobian singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi._analysis.compiling import unless_needless
from jaxepi._analysis.dynamics import Dynamics, Vector
from jaxepi._analysis.scales import generic_state, precision, size


class Invariants(NamedTuple):
    """The directions in which a system has no pull towards a steady state.

    Attributes:
        read: The states on which some rate depends. The others are cumulative, as the dead are.
        conserved: The projection onto the totals of those states that never change. It is found
            from the rates, so that it includes a population whose births match its deaths.
        rate: The size of the fastest rates.
        unit: How many of each state count as one person: more than 1 for what people shed in
            quantity, such as bacteria.
    """

    read: Bool[Array, " state"]
    conserved: Float[Array, "state state"]
    rate: Float[Array, ""]
    unit: Vector

    @staticmethod
    def of(dynamics: Dynamics, field: Callable[[Vector], Vector], x: Vector) -> "Invariants":
        """Probe the system at two states of about the size of `x`."""

        def probe(at: Vector) -> Array:
            return jnp.column_stack([dynamics.jacobian(field, at), field(at) / size(at)])

        points = jax.lax.stop_gradient(jnp.stack([generic_state(x, 0), generic_state(x, 1)]))
        probes = jax.lax.map(probe, points)
        # A rate that is not defined somewhere says nothing about what is conserved.
        probes = jnp.where(jnp.isfinite(probes), probes, 0.0)
        known = jax.lax.stop_gradient(jnp.abs(probes[..., :-1]))
        rate = jnp.maximum(size(jnp.diagonal(known, 0, 1, 2)), 1 / (dynamics.dt or np.inf))
        unit = jnp.maximum(known.max((0, 2)) / rate, 1)
        read = (known * unit).max((0, 1)) > 16 * precision(1) * rate
        scaled = jnp.hstack(read[:, None] * probes * jnp.append(unit, 1) / rate)
        rows = jnp.maximum(jax.lax.stop_gradient(jnp.abs(scaled)).max(1), 1)[:, None]
        scaled = scaled / rows
        conserved = unless_needless(
            lambda: _is_regular(jax.lax.stop_gradient(scaled[:, : x.size]) + jnp.diag(~read)),
            lambda: rows * _null_projection(scaled, read) / rows.T,
            jnp.zeros((x.size, x.size)),
        )
        return Invariants(read, conserved, rate, unit)

    def totals(self, matrix: Array) -> Array:
        """`conserved @ matrix`."""
        if matrix.ndim == 1:
            return self.conserved @ matrix
        none = jnp.zeros_like(matrix)
        return unless_needless(lambda: ~self.conserved.any(), lambda: self.conserved @ matrix, none)

    def pinned(self, matrix: Array, pull: Array | None = None) -> Array:
        """The Jacobian with conserved totals and cumulative compartments decaying at `pull`."""
        inner = matrix * self.read * self.read[:, None]
        held = self.conserved + jnp.diag(~self.read)
        return inner - self.totals(inner) - (self.rate if pull is None else pull) * held

    def follow(self, matrix: Array, change: Array) -> Array:
        """How every state has changed, once those that are read have changed as in each column."""

        def with_counts() -> Array:
            counted = matrix @ jnp.linalg.solve(self.pinned(matrix), change)
            return jnp.where(self.read, change.T, counted.T).T

        return unless_needless(self.read.all, with_counts, change)

    def with_cumulative(self, matrix: Array, x: Vector, start: Vector) -> Vector:
        """`x`, with what its cumulative compartments have gained on the way from `start`."""
        return jnp.where(self.read, x, start + self.follow(matrix, x - start))


def _is_regular(matrix: Array) -> Array:
    """Whether a square matrix is far from singular, judged by a few solves."""
    vectors = np.random.default_rng(0).normal(size=(len(matrix), 4))
    return jnp.abs(jnp.linalg.solve(matrix, vectors)).max() < precision(-0.45)


def _null_projection(matrix: Array, within: Array) -> Array:
    """The projection onto the left null space of a matrix, among the rows `within`."""
    known = jax.lax.stop_gradient(matrix)
    left, values, right = jnp.linalg.svd(known, full_matrices=False)
    null = values <= precision(0.75) * jnp.maximum(values[0], 1)
    projection = (left * null) @ left.T * within * within[:, None]
    inverse = jnp.where(null, 0.0, 1 / jnp.where(null, 1.0, values))
    return _turning(matrix, projection, right.T * inverse, left.T)


@jax.custom_jvp
def _turning(matrix: Array, projection: Array, *pseudo_inverse: Array) -> Array:
    """The projection, with its derivative in the matrix: a total's weights may hold parameters."""
    return projection


@_turning.defjvp
def _turn(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    _, projection, right, left = primals
    turn = projection @ tangents[0] @ right @ left
    return projection, -turn - turn.T
