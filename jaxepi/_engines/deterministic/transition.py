"""The linear noise approximation from one time to the next, and paths drawn from it."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxepi import _random
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.fluctuations import safe_sqrt
from jaxepi._engines.core.method import Solution, Stochastic, observe, require_flows
from jaxepi._engines.core.timeline import Interval, walk
from jaxepi._engines.deterministic.linear_noise import AbstractMoments, LinearNoise, stow, unstow
from jaxepi._engines.deterministic.ode_driver import ODEDriver, ODEState, Rates
from jaxepi._numerics.elementary import floor


class Transition(AbstractMoments):
    """The operations on an `ODEState` that carries what has happened since it was last restarted.

    That is the mean, the covariance that the process noise has added, and the transition matrix:
    the slope of that mean in the state at the restart.

    Attributes:
        slopes: Whether the transition matrix is wanted.
    """

    slopes: bool = eqx.field(static=True)

    def _carried(self, mean: Array, covariance: Array, matrix: Array) -> tuple[Array, ...]:
        # With these offsets the solver judges errors against one person, and against the variances
        # that bound a covariance. It would creep through entries that start from 0.
        return (*self._split(mean), stow(covariance) + 1, matrix + 2)

    def _unpacked(self, y: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        return jnp.concatenate(y[:2]), unstow(y[2] - 1), y[3] - 2

    def _identity(self, size: int) -> Array:
        return jnp.eye(size, self.driver.model.size * self.slopes)

    def start(self, times: Array, counters: int) -> ODEState:
        """The solver's state before its first interval, with the initial state's covariance."""
        mean, covariance = self._initial(times, counters)
        return self.driver.start(times, self._carried(mean, covariance, self._identity(mean.size)))

    def restart(self, carry: ODEState, mean: Array) -> ODEState:
        """The solver's state from this mean, with no noise yet."""
        none = jnp.zeros((mean.size, mean.size))
        return carry.moved(self._carried(mean, none, self._identity(mean.size)))

    def read(self, carry: ODEState) -> tuple[Float[Array, " z"], Array, Float[Array, "z z"]]:
        """The mean, the covariance, and the transition matrix with columns for the counters."""
        mean, covariance, matrix = self._unpacked(carry.y)
        return mean, covariance, jnp.eye(mean.size).at[:, : matrix.shape[1]].set(matrix)

    def advance(self, carry: ODEState, interval: Interval) -> ODEState:
        """Cross an interval."""

        def field(rates: Rates, y: tuple[Array, ...]) -> tuple[Array, ...]:
            return self._slopes(rates, y[0], jnp.hstack(self._unpacked(y)[1:]))

        return self.driver.advance(carry, interval, field)

    def jump(self, carry: ODEState, index: int, interval: Interval) -> ODEState:
        """Apply an impulse."""
        mean, covariance, matrix = self._unpacked(carry.y)
        mean, across, failure = self._impulse(mean, index, interval)
        moved = self._carried(mean, across(across(covariance)), across(matrix.T))
        return carry.moved(moved, failure)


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
        zeros, unravel, count = self.engine.counters(model, record)
        driver = ODEDriver(model, self.engine.ode.integrator(model, times))
        transition = Transition(driver, count, slopes=False)

        def one_run(run: Array) -> Solution:
            stream = _random.stream(key, run).site("linear noise")

            def save(carry: ODEState, row: Array, interval: Interval) -> tuple[ODEState, Any]:
                mean, covariance, _ = transition.read(carry)
                shock = square_root(covariance) @ _random.normal(stream.at(row), mean.shape)
                z, t = not_negative(mean + shock, covariance, n), interval.end
                p = interval.parameters(model, t)
                values = observe(model, record, t, model.unpack(z[:n]), unravel(z[n:]), p)
                return transition.restart(carry, z.at[n:].set(0)), carry.blank(values)

            start = transition.start(times, zeros.size)
            carry, values = walk(model, times, start, transition.advance, transition.jump, save)
            return Solution(values, driver.failure(carry))

        return jax.lax.map(one_run, jnp.asarray(runs))
