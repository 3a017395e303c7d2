"""Solving for a steady state, given the totals that the system conserves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi._analysis.dynamics import Dynamics, Vector
from jaxepi._numerics.types import PyTree

Field = Callable[[Vector], Vector]
_ATTEMPTS = 1000


def precision(power: float) -> float:
    """A tolerance that keeps this share of the digits."""
    return float(jnp.finfo(float).eps) ** power


def size(x: Vector) -> Array:
    """The largest count, or 1 if all are 0."""
    largest = jnp.abs(x).max()
    return jnp.where(largest > 0, largest, 1.0)


def generic_state(x: Vector, which: int) -> Vector:
    """A state of about the size of `x`, with nothing empty and no two counts alike."""
    return (x + 0.1 * size(x)) * np.random.default_rng(which).uniform(0.5, 1.0, x.size)


class Invariants(NamedTuple):
    """A system's conservation laws and cumulative compartments, which make its Jacobian singular.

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
    def of(dynamics: Dynamics, field: Field, x: Vector) -> "Invariants":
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
        return Invariants(read, rows * _null_projection(scaled / rows, read) / rows.T, rate, unit)

    def pinned(self, matrix: Array, pull: Array | None = None) -> Array:
        """The Jacobian with conserved totals and cumulative compartments decaying at `pull`."""
        inner = matrix * self.read * self.read[:, None]
        held = self.conserved + jnp.diag(~self.read)
        return inner - self.conserved @ inner - (self.rate if pull is None else pull) * held

    def follow(self, matrix: Array) -> Array:
        """How every state has changed, once those that are read have changed by so much."""
        counted = jnp.linalg.solve(self.pinned(matrix).T, (matrix * ~self.read[:, None]).T).T
        return jnp.diag(self.read) + jnp.where(self.read[:, None], 0.0, counted)

    def with_cumulative(self, matrix: Array, x: Vector, start: Vector) -> Vector:
        """`x`, with what its cumulative compartments have gained on the way from `start`."""
        return jnp.where(self.read, x, start + self.follow(matrix) @ (x - start))


def _null_projection(matrix: Array, within: Array) -> Array:
    """The projection onto the left null space of a matrix, among the rows `within`."""
    known = jax.lax.stop_gradient(matrix)
    left, values, right = jnp.linalg.svd(known, full_matrices=False)
    null = values <= precision(0.75) * jnp.maximum(values[0], 1)
    projection = (left * null) @ left.T * within * within[:, None]
    inverse = jnp.where(null, 0.0, 1 / jnp.where(null, 1.0, values))
    # Zero, but with the derivative of the projection: a total's weights may hold parameters.
    turn = projection @ (matrix - known) @ (right.T * inverse) @ left.T
    return projection - turn - turn.T


class SteadyState(NamedTuple):
    """A steady state, unless not `found`. Cumulative compartments that are `growing` are finite."""

    x: Vector
    found: Bool[Array, ""]
    growing: Bool[Array, " state"]
    invariants: Invariants


def find_steady_state(
    dynamics: Dynamics,
    field: Field,
    start: Vector,
    *,
    push: Field = jnp.zeros_like,
    strengths: Sequence[float] = (),
) -> SteadyState:
    """A steady state with the totals of `start`, differentiable by the implicit function theorem.

    Args:
        dynamics: The model that `field` comes from.
        field: The drift.
        start: The state that fixes the conserved totals.
        push: More drift, which guides the search and is then withdrawn.
        strengths: Its falling multiples, relative to the fastest rate.
    """
    invariants = Invariants.of(dynamics, field, start)
    read, conserved, rate, unit = invariants

    def residual(x: Vector, strength: ArrayLike = 0.0) -> Vector:
        at = jnp.where(read, x, start)
        drift = read * (field(at) / rate + strength * push(at))
        # Projecting twice keeps the rounding of the totals out of the slow directions.
        return drift - conserved @ (conserved @ (drift + x - start)) - ~read * (x - start)

    def solve(_: Field, x: Vector) -> tuple[Vector, Array]:
        y, found = _pseudo_transient(
            dynamics, lambda y, by: residual(unit * y, by) / unit, x / unit, [*strengths, 0.0]
        )
        return unit * y, found * 1.0

    def solve_linear(linear: Field, y: Vector) -> Vector:
        return jnp.linalg.solve(dynamics.jacobian(linear, jnp.zeros_like(start)), y)

    begin = jax.lax.stop_gradient(start)
    x, found = jax.lax.custom_root(residual, begin, solve, solve_linear, has_aux=True)
    jacobian, drift = dynamics.jacobian(field, x), field(x)
    x = invariants.with_cumulative(jacobian, x, start)
    level = unit * size(x / unit)
    moving = jnp.abs(drift) > precision(0.65) * (rate * level + jnp.abs(jacobian) @ jnp.abs(x))
    found = (found > 0) & ~(moving & (read | (drift < 0))).any()
    x -= jax.lax.stop_gradient(x * (x < precision(1.25) * level))
    return SteadyState(x, found, moving & ~read, invariants)


def _pseudo_transient(
    dynamics: Dynamics,
    residual: Callable[[Vector, Array], Vector],
    x: Vector,
    strengths: list[float],
) -> tuple[Vector, Array]:
    """Pseudo-transient continuation: implicit Euler steps that lengthen into Newton's.

    It solves for each strength in turn, and shortens a step that would make a count negative.
    Newton's method alone would as soon go to an empty state from which the system grows away.
    """
    longest, scale = precision(-0.8), size(x)

    def attempt(carry: PyTree) -> PyTree:
        x, step, stage, tries = carry

        def field(x: Vector) -> Vector:
            return residual(x, jnp.asarray(strengths)[stage])

        drift, matrix = field(x), dynamics.jacobian(field, x)
        factors = lu_factor(jnp.eye(x.size) / step - matrix)
        move = lu_solve(factors, drift)
        after = jnp.maximum(x + move, 0)
        floor = precision(0.7) * jnp.maximum(x.max(), precision(0.25) * scale)
        unit = precision(0.5) * jnp.maximum(x, after) + floor
        bend = lu_solve(factors, field(after) - drift - matrix @ move)
        length, error = jnp.abs(move / unit).max(), jnp.abs(bend / unit).max()
        keep = (x + move >= -floor).all() & (error <= 0.5 * length + 1)
        done = keep & (length <= 1) & (step >= longest)
        longer = jnp.minimum(step * jnp.where(error <= 0.1 * length + 1, 8, 2), longest)
        step = jnp.where(keep, longer, jnp.minimum(step / 4, step**0.8))
        return jnp.where(keep, after, x), step, stage + done, tries + 1

    def more(carry: PyTree) -> Array:
        x, step, stage, tries = carry
        lost = (step < 1 / longest) | (x.max() > longest**2 * scale)
        return (stage < len(strengths)) & (tries < _ATTEMPTS) & ~lost

    x, _, stage, _ = jax.lax.while_loop(more, attempt, (x, jnp.asarray(longest), 0, 0))
    return x, jnp.equal(stage, len(strengths))
