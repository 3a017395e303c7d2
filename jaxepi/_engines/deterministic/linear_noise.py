"""The linear noise approximation: a normal distribution about the deterministic path (Kurtz)."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxepi._base.limits import require_memory
from jaxepi._declaration import AbstractModel, Model
from jaxepi._declaration.triggers import refuse_triggers
from jaxepi._engines.core.failure import Failure
from jaxepi._engines.core.fluctuations import (
    delta_method_sd,
    diffusion_matrix,
    initial_covariance,
    map_columns,
    safe_sqrt,
)
from jaxepi._engines.core.method import Deterministic, Solution, observe, require_flows, zero_counts
from jaxepi._engines.core.timeline import Interval, walk
from jaxepi._engines.deterministic.ode import ODE
from jaxepi._engines.deterministic.ode_driver import ODEDriver, ODEState, Rates
from jaxepi._numerics.elementary import floor

_COPIES = 24  # Of the covariance, among the solver's stages and errors.
Count = Callable[[Mapping[str, Array]], Array]
Unravel = Callable[[Array], dict[str, Array]]


class LinearNoise(Deterministic):
    """The mean and covariance of a large population through time, with no sampling.

    The mean is the ODE's path, and fluctuations about it are normal: read `out.sd[name]` and
    `out.covariance`. It is accurate while the counts that matter are in the tens or more, and knows
    nothing of extinction. As the `method` of `log_likelihood`, or the `likelihood` of `fit`, it is
    a Kalman filter. Results can be differentiated in forward and reverse mode.

    Args:
        solver: As for `ODE`, like `rtol`, `atol`, `max_steps` and `max_step`.

    Example:
        >>> out = je.simulate(je.models.sir(), range(15), je.LinearNoise(), initial={"I": 50})
        >>> upper = out["I"] + 1.96 * out.sd["I"]
    """

    ode: ODE

    def __init__(
        self,
        solver: Any = "explicit",
        *,
        rtol: float = 1e-7,
        atol: float = 1e-14,
        max_steps: int = 100_000,
        max_step: float | None = None,
    ) -> None:
        self.ode = ODE(solver, rtol=rtol, atol=atol, max_steps=max_steps, max_step=max_step)

    def check(self, model: AbstractModel, times: np.ndarray | None) -> None:
        require_flows(self, model).require_events("LinearNoise")
        # Runs fire at different times, so about each firing they are far from normal.
        refuse_triggers(
            model, "LinearNoise()", "use ODE(), a stochastic engine or a ParticleFilter"
        )
        self.require_room(model.size, 1 if times is None else len(times))

    def require_room(self, states: int, times: int) -> None:
        """Refuse covariances that cannot fit in memory."""
        # An implicit solver factors a Jacobian over every entry of the covariance.
        implicit = 0 if self.ode.solver == "explicit" else 4 * states**2
        require_memory(
            8 * states**2 * (_COPIES + 2 * times + implicit),
            f"The covariance of {states:,} states and counts at {times:,} times",
            "Save fewer times, record fewer flows, use the explicit solver, or use je.ensemble.",
        )

    def counters(self, model: Model, record: tuple[str, ...]) -> tuple[Array, Unravel, Count]:
        """The recorded flows' counters as one vector, a way to name them, and how they fill."""
        zeros, unravel = ravel_pytree(zero_counts(model, record))
        self.require_room(model.size + zeros.size, 1)
        return zeros, unravel, lambda r: ravel_pytree({k: r[k] for k in record if k in r})[0]

    def solve(self, model: AbstractModel, times: Array, record: tuple[str, ...]) -> Solution:
        model, n = require_flows(self, model), model.size
        zeros, unravel, count = self.counters(model, record)
        moments = Moments(ODEDriver(model, self.ode.integrator(model, times)), count)
        kept, summed = jnp.arange(n + zeros.size) < n, {*model.outputs, *model.layout.stages}

        def save(carry: ODEState, _: Array, interval: Interval) -> tuple[ODEState, Any]:
            mean, covariance = moments.read(carry)
            t, p = interval.end, interval.parameters(model, interval.end)

            def named(z: Array, names: tuple[str, ...]) -> dict[str, Array]:
                return observe(model, names, t, model.unpack(z[:n]), unravel(z[n:]), p)

            def output(name: str, z: Array) -> Array:
                return named(z, (name,))[name]

            sd = named(safe_sqrt(jnp.diag(covariance)), tuple(k for k in record if k not in summed))
            for name in record:
                if name in summed:
                    sd[name] = delta_method_sd(partial(output, name), mean, covariance)
            saved = carry.blank((named(mean, record), sd, covariance[:n, :n]))
            return moments.forget(carry, kept), saved

        start = moments.start(times, zeros.size)
        carry, (values, sd, covariance) = walk(
            model, times, start, moments.advance, moments.jump, save
        )
        return Solution(values, moments.driver.failure(carry), sd, covariance)


class AbstractMoments(eqx.Module):
    """The equations of the mean and covariance of the packed state, followed by counters.

    Attributes:
        count: How fast the counters fill, from the flows' rates.
    """

    driver: ODEDriver
    count: Count = eqx.field(static=True)

    def _initial(self, times: Array, counters: int) -> tuple[Array, Array]:
        model = self.driver.model
        mean = jnp.pad(model.pack(model.initial_state(model.at(times[0]))), (0, counters))
        return mean, jnp.pad(initial_covariance(model, times[0]), (0, counters))

    def _split(self, mean: Array) -> list[Array]:
        return jnp.split(mean, [self.driver.model.size])

    def _slopes(self, rates_at: Rates, x: Array, matrix: Array) -> tuple[Array, ...]:
        """The slopes of the mean, of the covariance, and of the columns after it in `matrix`.

        The covariance follows dΣ/dt = JΣ + ΣJᵀ + noise, and any other column dv/dt = Jv.
        """
        model = self.driver.model

        def effect(rates: Mapping[str, Array]) -> Array:
            counted = self.count(model.recorded(rates, model.flows))
            return jnp.concatenate([model.pack(model.change(rates)), counted])

        rates, slope = jax.linearize(rates_at.at, x)
        both = map_columns(model, lambda v: effect(slope(v)), matrix[: model.size])
        pulled, turned = jnp.split(both, [len(matrix)], 1)
        growth = pulled + pulled.T + diffusion_matrix(model, effect, rates, rates_at.noise_sds(x))
        return *self._split(effect(rates)), stow(growth), turned

    def _impulse(self, mean: Array, index: int, interval: Interval) -> tuple[Array, Any, Failure]:
        """The mean after an impulse, and the map from a matrix M to (its Jacobian times Mᵀ)."""

        def after(z: Array) -> tuple[Array, Failure]:
            x, counters = self._split(z)
            x, failure = self.driver.jump(x, index, interval)
            return jnp.concatenate([x, counters]), failure

        mean, slope, failure = jax.linearize(after, floor(mean), has_aux=True)
        return mean, jax.vmap(slope, 0, 1), failure


class Moments(AbstractMoments):
    """The operations on an `ODEState` that carries a mean and a covariance."""

    def start(self, times: Array, counters: int) -> ODEState:
        """The solver's state before its first interval."""
        mean, covariance = self._initial(times, counters)
        return self.driver.start(times, (*self._split(mean), stow(covariance)))

    def read(self, carry: ODEState) -> tuple[Float[Array, " z"], Float[Array, "z z"]]:
        """The mean and covariance."""
        return floor(jnp.concatenate(carry.y[:2])), unstow(carry.y[2])

    def write(
        self, carry: ODEState, mean: Array, covariance: Array, failure: Failure | None = None
    ) -> ODEState:
        """The solver's state with another mean and covariance."""
        return carry.moved((*self._split(mean), stow(covariance)), failure)

    def forget(self, carry: ODEState, kept: Array) -> ODEState:
        """The solver's state with the counters that are not `kept` back at 0."""
        mean, covariance = self.read(carry)
        return self.write(carry, kept * mean, kept * covariance * kept[:, None])

    def advance(self, carry: ODEState, interval: Interval) -> ODEState:
        """Cross an interval."""

        def field(rates: Rates, y: tuple[Array, ...]) -> tuple[Array, ...]:
            return self._slopes(rates, y[0], unstow(y[2]))[:3]

        return self.driver.advance(carry, interval, field)

    def jump(self, carry: ODEState, index: int, interval: Interval) -> ODEState:
        """Apply an impulse, which moves each run by the amount that its own state gives."""
        mean, covariance = self.read(carry)
        mean, across, failure = self._impulse(mean, index, interval)
        return self.write(carry, mean, across(across(covariance)), failure)


def stow(covariance: Array) -> Array:
    """Each entry plus the two variances that bound it.

    The solver then judges the error of a covariance against those, and is not held to tiny steps
    by one that is 0 but for rounding.
    """
    variances = jnp.diag(covariance)
    return covariance + (variances + variances[:, None])


def unstow(stowed: Array) -> Array:
    """Undo `stow`."""
    variances = jnp.diag(stowed) / 3
    return (stowed + stowed.T) / 2 - (variances + variances[:, None])
