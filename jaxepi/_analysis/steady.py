"""Solving for a steady state, given the totals that the system conserves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool

from jaxepi._analysis.compiling import SMALL
from jaxepi._analysis.dynamics import Dynamics, Vector
from jaxepi._analysis.invariants import Invariants
from jaxepi._analysis.scales import precision, size
from jaxepi._numerics.types import PyTree

Field = Callable[[Vector], Vector]
Solve = Callable[[Vector, Array | None], tuple[Vector, Array]]
_ATTEMPTS, _EXPLICIT_STEPS = 1000, 100
# Hazards of infection from outside, relative to the fastest rate, that keep the search off the
# disease-free state until it has found any other.
_IMPORTATION = (0.125, 0.25, 0.375, 0.5, 0.625)  # As powers of the precision.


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
    importation: Array | None = None,
    search: Callable[[Solve, Invariants], tuple[Vector, Array]] | None = None,
) -> SteadyState:
    """A steady state with the totals of `start`, differentiable by the implicit function theorem.

    Args:
        dynamics: The model that `field` comes from.
        field: The drift.
        start: The state that fixes the conserved totals, and where the search begins.
        importation: [A, b], for more drift A x + b that guides the search and is then withdrawn.
        search: Gives the state and whether it was found, in place of `solve(start, importation)`.
    """
    invariants = Invariants.of(dynamics, field, start)
    read, _, rate, unit = invariants

    def drift_of_read(x: Vector) -> Vector:
        return read * field(jnp.where(read, x, start)) / rate

    def pinned(drift: Array, moved: Array) -> Array:
        # Projecting twice keeps the rounding of the totals out of the slow directions.
        return drift - invariants.totals(invariants.totals(drift + moved)) - (~read * moved.T).T

    def solve(x: Vector, importation: Array | None) -> tuple[Vector, Array]:
        def guided(x: Vector, strength: Array | float) -> Vector:
            pushed = 0.0 if importation is None else importation @ jnp.append(read * x, 1)
            return drift_of_read(x) + read * strength * pushed

        # In units of a person, so that tolerances mean the same for every state.
        def residual(y: Vector, strength: Array) -> Vector:
            return pinned(guided(unit * y, strength), unit * y - start) / unit

        def jacobian(y: Vector, strength: Array) -> Array:
            matrix = dynamics.jacobian(drift_of_read, unit * y)
            if importation is not None:
                matrix += read[:, None] * strength * importation[:, :-1] * read
            return pinned(matrix, jnp.eye(y.size)) * unit / unit[:, None]

        strengths = [] if importation is None else [precision(power) for power in _IMPORTATION]
        if strengths and x.size > SMALL:  # Explicit steps pass the first epidemic more cheaply.
            x = along_path(lambda x: guided(x, strengths[0]), x, 1.0, _EXPLICIT_STEPS)
        y, found = _pseudo_transient(residual, jacobian, x / unit, [*strengths, 0.0])
        return unit * y, found

    def find(_: Field, x: Vector) -> tuple[Vector, Array]:
        x, found = solve(x, importation) if search is None else search(solve, invariants)
        return x, found * 1.0

    def solve_linear(linear: Field, y: Vector) -> Vector:
        return jnp.linalg.solve(dynamics.jacobian(linear, jnp.zeros_like(start)), y)

    x, found = jax.lax.custom_root(
        lambda x: pinned(drift_of_read(x), x - start),
        jax.lax.stop_gradient(start),
        find,
        solve_linear,
        has_aux=True,
    )
    jacobian, drift = dynamics.jacobian(field, x), field(x)
    x = invariants.with_cumulative(jacobian, x, start)
    level = unit * size(x / unit)
    moving = jnp.abs(drift) > precision(0.65) * (rate * level + jnp.abs(jacobian) @ jnp.abs(x))
    found = (found > 0) & ~(moving & (read | (drift < 0))).any()
    x -= jax.lax.stop_gradient(x * (x < precision(1.25) * level))
    return SteadyState(x, found, moving & ~read, invariants)


def along_path(field: Field, start: Vector, rate: Array | float, steps: int) -> Vector:
    """The state after so many adaptive steps of Heun's method, which follows the path roughly."""
    floor = jnp.where(start > 0, start, jnp.inf).min(initial=1.0) / 100

    def attempt(_: int, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        x, step = carry
        slope = field(x)
        correction = step / 2 * (field(jnp.maximum(x + step * slope, 0)) - slope)
        after = x + step * slope + correction
        error = (jnp.abs(correction) / (jnp.maximum(x, after) + floor)).max() / 0.01
        keep = (error <= 1) & (after >= -floor / 100).all()
        growth = jnp.where(keep, jnp.minimum(0.9 * error**-0.5, 3), 0.5)
        return jnp.where(keep, jnp.maximum(after, 0), x), jnp.minimum(step * growth, 1e6 / rate)

    return jax.lax.fori_loop(0, steps, attempt, (start, jnp.asarray(0.01 / rate)))[0]


def _pseudo_transient(
    residual: Callable[[Vector, Array], Vector],
    jacobian: Callable[[Vector, Array], Array],
    x: Vector,
    strengths: list[float],
) -> tuple[Vector, Array]:
    """Pseudo-transient continuation: implicit Euler steps that lengthen into Newton's.

    It solves for each strength in turn, and shortens a step that would make a count negative.
    Newton's method alone would as soon go to an empty state from which the system grows away.
    A large system keeps its Jacobian's factors for as long as they serve (the chord method).
    """
    longest, scale, large = precision(-0.8), size(x), x.size > SMALL

    def attempt(carry: PyTree) -> PyTree:
        x, step, stage, tries, fresh, kept = carry
        strength = jnp.asarray(strengths)[stage]

        def factorise() -> PyTree:
            matrix = jacobian(x, strength)
            return matrix, lu_factor(jnp.eye(x.size) / step - matrix)

        matrix, factors = jax.lax.cond(fresh, factorise, lambda: kept) if large else factorise()
        drift = residual(x, strength)
        move = lu_solve(factors, drift)
        after = jnp.maximum(x + move, 0)
        floor = precision(0.7) * jnp.maximum(x.max(), precision(0.25) * scale)
        unit = precision(0.5) * jnp.maximum(x, after) + floor
        bend = lu_solve(factors, residual(after, strength) - drift - matrix @ move)
        length, error = jnp.abs(move / unit).max(), jnp.abs(bend / unit).max()
        keep = (x + move >= -floor).all() & (error <= 0.5 * length + 1)
        close = keep & (length <= 1) & (step >= longest)
        last = close & (stage == len(strengths) - 1)  # Its last step is Newton's, for every digit.
        serves = large & keep & (step >= longest) & (error <= 0.3 * length + 1) & ~last
        longer = jnp.minimum(step * jnp.where(error <= 0.1 * length + 1, 8, 2), longest)
        shorter = jnp.minimum(step / 4, step ** (0.25 if large else 0.8))
        if large:  # Each new length costs a factorisation, so they change by leaps.
            newton = (error <= 0.1 * length + 1) & (size(move) < 0.3 * step * size(drift))
            longer, shorter = jnp.where(newton, longest, longer), jnp.where(fresh, shorter, step)
        x, step = jnp.where(keep, after, x), jnp.where(keep, longer, shorter)
        stage += close & (fresh | ~last)
        return x, step, stage, tries + 1, ~serves, (matrix, factors) if large else None

    def more(carry: PyTree) -> Array:
        x, step, stage, tries = carry[:4]
        lost = (step < 1 / longest) | (x.max() > longest**2 * scale)
        return (stage < len(strengths)) & (tries < _ATTEMPTS) & ~lost

    empty = jnp.zeros((x.size, x.size))
    kept = (empty, (empty, jnp.zeros(x.size, jnp.int32))) if large else None
    first = (x, jnp.asarray(longest), 0, 0, jnp.asarray(True), kept)
    x, _, stage, *_ = jax.lax.while_loop(more, attempt, first)
    return x, jnp.equal(stage, len(strengths))
