"""The linearised infected subsystem, its next-generation matrix and its growth rate."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, ArrayLike, Float

from jaxepi._analysis.dynamics import Dynamics, Vector
from jaxepi._analysis.scales import precision, size
from jaxepi._analysis.spectrum import leading
from jaxepi._engines.core.failure import Failure, cause
from jaxepi._numerics.types import PyTree

MULTIPLIES = cause(
    "R0 is not defined: the infected multiply by flows that are not marked as new infections, or "
    "a rate of transmission is negative. Mark every flow that makes new cases as an infection."
)
NO_SLOPE = cause(
    "R0 is not defined: the rates have no finite derivative where nobody is infected. A power of "
    "the infected below 1 makes R0 infinite. Guard any division by an empty group, as in "
    "jnp.where(N > 0, I / N, 0)."
)


class Linearised(eqx.Module):
    """With y infected and u new infections, y changes by `moves y + joins u`, and they make
    `infects y + recalled u` new infections. The last term comes from a step model's history."""

    moves: Float[Array, "infected infected"]
    joins: Float[Array, "infected entry"]
    infects: Float[Array, "entry infected"]
    recalled: Float[Array, "entry entry"]

    @staticmethod
    def at(
        dynamics: Dynamics, x: Vector, growth: ArrayLike = 0.0, ambient: Vector | None = None
    ) -> "Linearised":
        """About a state with nobody infected; the other arguments are those of `open_loop`."""
        rows = dynamics.rows(dynamics.model.infected)
        n, entries = len(rows), len(dynamics.entries)

        def response(v: Array) -> Array:
            delta = jnp.zeros_like(x).at[rows].set(v[:n])
            drift, new = dynamics.open_loop(x, delta, v[n:], growth, ambient)
            return jnp.concatenate([drift[rows], new])

        vacant = dynamics.vacant(x)[np.concatenate([rows, dynamics.entries])]
        whole = dynamics.jacobian_from_above(response, jnp.zeros(n + entries), vacant)
        return Linearised(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])


class Generation(eqx.Module):
    """The offspring of one new infection in each entry (column).

    Attributes:
        matrix: By their entry.
        made_in: By the infected state in which they are caused.
        endless: Whether some stay infectious for ever, so that these are infinite.
    """

    matrix: Float[Array, "entry entry"]
    made_in: Float[Array, "infected entry"]
    endless: Array

    @staticmethod
    def at(dynamics: Dynamics, x: Vector, ambient: Vector | None = None) -> "Generation":
        """The limit of `discounted` as the discount vanishes.

        Taking a limit lets a state that nobody leaves be harmless if it does not transmit.
        """
        if dynamics.memory:
            rates = precision(0.25) / (dynamics.memory * dynamics.dt) * jnp.arange(1.0, 4.0)
            each = jax.lax.map(lambda rate: discounted(dynamics, x, rate), rates)
            matrix, made_in = (3 * a[0] - 3 * a[1] + a[2] for a in each)
            return Generation(matrix, made_in, each[0][0].sum() > 1.5 * each[0][1].sum())
        system = Linearised.at(dynamics, x, ambient=ambient)
        fastest = jnp.maximum(size(jnp.diag(system.moves)), 1 / (dynamics.dt or np.inf))
        discount = 16 * precision(1) * jax.lax.stop_gradient(fastest)
        factors = lu_factor(discount * jnp.eye(len(system.moves)) - system.moves)
        sojourn = lu_solve(factors, system.joins)
        missed = discount * lu_solve(factors, sojourn)
        matrix = system.infects @ (sojourn + missed) + system.recalled
        endless = jnp.abs(system.infects @ missed).sum() > 0.1 * jnp.abs(matrix).sum()
        return Generation(matrix, system.infects.sum(0)[:, None] * (sojourn + missed), endless)

    def number(self, scale: ArrayLike = 1.0) -> tuple[Array, Failure]:
        """The reproduction number, with the rows of the matrix scaled."""
        matrix = jnp.reshape(scale, (-1, 1)) * self.matrix
        negative = ~self.endless & (matrix.min() < -precision(0.4) * size(matrix))
        failure = Failure.when(~jnp.isfinite(matrix).all(), NO_SLOPE)
        value = jnp.where(self.endless, jnp.inf, leading(matrix))
        return value, failure.then(Failure.when(negative, MULTIPLIES))


def discounted(dynamics: Dynamics, x: Vector, rate: Array) -> tuple[Array, Array]:
    """A step model's `matrix` and `made_in`, with offspring after a time t worth exp(−rate t)."""
    system = Linearised.at(dynamics, x, rate)
    discount = jnp.expm1(rate * dynamics.dt) / dynamics.dt
    sojourn = jnp.linalg.solve(discount * jnp.eye(len(system.moves)) - system.moves, system.joins)
    entries = np.equal.outer(dynamics.rows(dynamics.model.infected), dynamics.entries)
    made_in = system.infects.sum(0)[:, None] * sojourn + entries * system.recalled.sum(0)
    return system.infects @ sojourn + system.recalled, made_in


def growth_rate(dynamics: Dynamics, x: Vector) -> Array:
    """The exponential rate at which a small outbreak grows."""
    if dynamics.memory:
        return _euler_lotka(dynamics, x)
    system = Linearised.at(dynamics, x)
    rate = leading(system.moves + system.joins @ system.infects)
    return jnp.log1p(rate * dynamics.dt) / dynamics.dt if dynamics.dt else rate


def _euler_lotka(dynamics: Dynamics, x: Vector) -> Array:
    """The discount at which one infection is worth exactly one more, by a guarded Newton method."""
    least = precision(0.25) / (dynamics.memory * dynamics.dt)

    def excess(rate: Array) -> Array:
        matrix = discounted(dynamics, x, rate)[0]
        # Past the rate at which the infected fade, the sum over their lives diverges.
        return jnp.where(
            matrix.min() < -precision(0.4) * size(matrix), jnp.nan, jnp.log(leading(matrix))
        )

    def solve(function: Callable[[Array], Array], rate: Array) -> Array:
        def attempt(carry: PyTree) -> PyTree:
            rate, move, tries = carry
            value, slope = jax.jvp(function, (rate + move,), (jnp.ones(()),))
            sound = jnp.isfinite(value) & (slope < 0)
            rate = jnp.where(sound, rate + move, rate)
            return rate, jnp.where(sound, -value / slope, move / 2), tries + 1

        def more(carry: PyTree) -> Array:
            rate, move, tries = carry
            return (jnp.abs(move) > precision(0.5) * jnp.abs(rate) + 1e-3 * least) & (tries < 100)

        rate, move, tries = jax.lax.while_loop(more, attempt, (0 * rate, rate, 0))
        return jnp.where((tries < 100) & (rate != 0), rate + move, jnp.nan)

    return jax.lax.custom_root(excess, jnp.asarray(least), solve, lambda g, y: y / g(jnp.ones(())))
