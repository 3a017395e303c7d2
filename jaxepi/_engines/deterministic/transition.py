"""The linear noise approximation from one time to the next, and paths drawn from it."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxepi import _random
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.fluctuations import (
    diffusion_matrix,
    initial_covariance,
    map_columns,
    safe_sqrt,
)
from jaxepi._engines.core.method import Solution, Stochastic, observe, require_flows, zero_counts
from jaxepi._engines.core.timeline import Interval, walk
from jaxepi._engines.deterministic.linear_noise import LinearNoise
from jaxepi._engines.deterministic.ode_driver import ODEDriver, ODEState
from jaxepi._numerics.singularities import floor


class Transition(eqx.Module):
    """The moves of a `ODEState` that carries what has happened since it was last restarted.

    That is the mean of the packed state followed by counters, the covariance that the process
    noise has added, and the transition matrix: the slope of that mean in the state at the restart.

    Attributes:
        count: How fast the counters fill, from the flows' rates.
        slopes: Whether the transition matrix is wanted.
    """

    steering: ODEDriver
    count: Callable[[Mapping[str, Array]], Array] = eqx.field(static=True)
    slopes: bool = eqx.field(static=True)

    def _carried(self, mean: Array, covariance: Array, matrix: Array) -> tuple[Array, ...]:
        # With these offsets the solver judges errors against one person, and against the variances
        # that bound a covariance. It would creep through entries that start from 0.
        parts = jnp.split(mean, [self.steering.model.size])
        return (*parts, _with_variances(covariance) + 1, matrix + 2)

    def _unpacked(self, y: Any) -> tuple[Array, Array, Array]:
        stowed = y[2] - 1
        variances = jnp.diag(stowed) / 3
        covariance = (stowed + stowed.T) / 2 - (variances + variances[:, None])
        return jnp.concatenate(y[:2]), covariance, y[3] - 2

    def _identity(self, size: int) -> Array:
        return jnp.eye(size, self.steering.model.size * self.slopes)

    def start(self, times: Array, counters: int) -> ODEState:
        """The course before its first interval, with the noise of a random initial state."""
        model = self.steering.model
        mean = jnp.pad(model.pack(model.initial_state(model.at(times[0]))), (0, counters))
        covariance = jnp.pad(initial_covariance(model, times[0]), (0, counters))
        y = self._carried(mean, covariance, self._identity(mean.size))
        return self.steering.start(times, y)

    def restart(self, course: ODEState, mean: Array) -> ODEState:
        """The course from this mean, with no noise yet."""
        none = jnp.zeros((mean.size, mean.size))
        return course.moved(self._carried(mean, none, self._identity(mean.size)))

    def read(self, course: ODEState) -> tuple[Float[Array, " z"], Array, Float[Array, "z z"]]:
        """The mean, the covariance, and the transition matrix with columns for the counters."""
        mean, covariance, matrix = self._unpacked(course.y)
        return mean, covariance, jnp.eye(mean.size).at[:, : matrix.shape[1]].set(matrix)

    def advance(self, course: ODEState, interval: Interval) -> ODEState:
        """Cross an interval."""
        model, n = self.steering.model, self.steering.model.size

        def effect(rates: Mapping[str, Array]) -> Array:
            counted = self.count(model.recorded(rates, model.flows))
            return jnp.concatenate([model.pack(model.change(rates)), counted])

        def field(t: Array, y: Any) -> Any:
            rates, slope = jax.linearize(lambda x: self.steering.rates(t, x, interval), y[0])
            _, covariance, matrix = self._unpacked(y)
            both = map_columns(
                model, lambda v: effect(slope(v)), jnp.hstack([covariance, matrix])[:n]
            )
            pulled, turned = jnp.split(both, [len(covariance)], 1)
            growth = pulled + pulled.T + diffusion_matrix(model, effect, rates)
            return (*jnp.split(effect(rates), [n]), _with_variances(growth), turned)

        return self.steering.advance(course, interval, field)

    def jump(self, course: ODEState, index: int, interval: Interval) -> ODEState:
        """Apply an impulse."""
        (mean, covariance, matrix), n = self._unpacked(course.y), self.steering.model.size

        def after(z: Array) -> tuple[Array, Any]:
            x, failure = self.steering.jump(z[:n], index, interval)
            return jnp.concatenate([x, z[n:]]), failure

        mean, slope, failure = jax.linearize(after, floor(mean), has_aux=True)
        across = jax.vmap(slope, 0, 1)
        moved = self._carried(mean, across(across(covariance)), across(matrix.T))
        return course.moved(moved, failure)


def _with_variances(covariance: Array) -> Array:
    variances = jnp.diag(covariance)
    return covariance + (variances + variances[:, None])


def square_root(covariance: Float[Array, "z z"]) -> Float[Array, "z z"]:
    """A matrix L with LLᵀ = covariance, which may be singular. It changes smoothly with it."""
    sd = safe_sqrt(jnp.diag(covariance))
    scale = jnp.where(sd > 0, 1 / sd, 0.0)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(scale * covariance * scale[:, None]))
    # What rounding leaves along a conserved total is no noise.
    values = jnp.where(values > 1e3 * jnp.finfo(float).eps * len(sd), values, 0.0)
    return sd[:, None] * (vectors * jnp.sqrt(values)) @ vectors.T


def not_negative(z: Array, covariance: Array, size: int) -> Array:
    """A draw with its first `size` entries raised to 0 where they are below it.

    The others move with them as the noise would move them, so conserved totals stay conserved.
    """
    least = jnp.sqrt(jnp.finfo(float).eps) * jnp.diag(covariance)[:size]

    def short(z: Array, covariance: Array) -> Array:
        return (z[:size] < 0) & (jnp.diag(covariance)[:size] > jnp.maximum(least, 0))

    def fill(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z, covariance = carry
        j = jnp.argmin(jnp.where(short(z, covariance), z[:size], 0))
        along = covariance[j] / covariance[j, j]
        return (z - along * z[j]).at[j].set(0), covariance - jnp.outer(along, covariance[j])

    z = jax.lax.while_loop(lambda carry: short(*carry).any(), fill, (z, covariance))[0]
    return z.at[:size].set(floor(z[:size]))


class LinearNoisePaths(Stochastic):
    """Paths with the process noise of `LinearNoise`, which restarts from each saved state."""

    differentiable: ClassVar[bool] = False
    engine: LinearNoise

    def check(self, model: AbstractModel, times: np.ndarray | None) -> None:
        self.engine.check(model, times)

    def sample(
        self,
        model: AbstractModel,
        times: Array,
        record: tuple[str, ...],
        key: PRNGKeyArray,
        runs: Int[Array, " run"],
    ) -> Solution:
        model, n = require_flows(self.engine, model), model.size
        zeros, unravel = ravel_pytree(zero_counts(model, record))
        self.engine.require_room(n + zeros.size, 1)

        def count(rates: Mapping[str, Array]) -> Array:
            return ravel_pytree({name: rates[name] for name in record if name in rates})[0]

        steering = ODEDriver(model, self.engine.ode.integrator(model, times))
        moves = Transition(steering, count, slopes=False)

        def one_run(run: Array) -> Solution:
            stream = _random.stream(key, run).site("linear noise")

            def save(course: ODEState, row: Array, interval: Interval) -> tuple[ODEState, Any]:
                mean, covariance, _ = moves.read(course)
                shock = square_root(covariance) @ _random.normal(stream.at(row), mean.shape)
                z, t = not_negative(mean + shock, covariance, n), interval.end
                p = interval.parameters(model, t)
                values = observe(model, record, t, model.unpack(z[:n]), unravel(z[n:]), p)
                return moves.restart(course, z.at[n:].set(0)), course.blank(values)

            start = moves.start(times, zeros.size)
            course, values = walk(model, times, start, moves.advance, moves.jump, save)
            return Solution(values, steering.failure(course))

        return jax.lax.map(one_run, jnp.asarray(runs))
