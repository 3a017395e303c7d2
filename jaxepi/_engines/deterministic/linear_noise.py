"""The linear noise approximation: a normal law about the deterministic path (Kurtz)."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxepi._base.limits import require_memory
from jaxepi._declaration import AbstractModel, Model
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
from jaxepi._engines.deterministic.ode_driver import ODEDriver, ODEState
from jaxepi._numerics.singularities import floor

_COPIES = 24  # Of the covariance, among the solver's stages and errors.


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
        require_flows(self, model)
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

    def solve(self, model: AbstractModel, times: Array, record: tuple[str, ...]) -> Solution:
        model, n = require_flows(self, model), model.size
        zeros, unravel = ravel_pytree(zero_counts(model, record))
        self.require_room(n + zeros.size, 1)

        def count(rates: Mapping[str, Array]) -> Array:
            return ravel_pytree({name: rates[name] for name in record if name in rates})[0]

        moments = Moments(ODEDriver(model, self.ode.integrator(model, times)), count)
        kept = jnp.arange(n + zeros.size) < n

        def save(course: ODEState, _: Array, interval: Interval) -> tuple[ODEState, Any]:
            mean, covariance = moments.read(course)
            t, p = interval.end, interval.parameters(model, interval.end)

            def named(z: Array, names: tuple[str, ...]) -> dict[str, Array]:
                return observe(model, names, t, model.unpack(z[:n]), unravel(z[n:]), p)

            sd = named(
                safe_sqrt(jnp.diag(covariance)), tuple(k for k in record if k not in model.outputs)
            )
            for name in record:
                if name in model.outputs:
                    sd[name] = delta_method_sd(
                        lambda z, k=name: named(z, (k,))[k], mean, covariance
                    )  # type: ignore[misc]
            saved = course.blank((named(mean, record), sd, covariance[:n, :n]))
            return moments.forget(course, kept), saved

        start = moments.start(times, zeros.size)
        course, (values, sd, covariance) = walk(
            model, times, start, moments.advance, moments.jump, save
        )
        return Solution(values, moments.steering.failure(course), sd, covariance)


class Moments(eqx.Module):
    """The moves of a `ODEState` that carries a mean and a covariance.

    They are those of the packed state followed by counters, which `count` fills from the events.
    """

    steering: ODEDriver
    count: Callable[[Mapping[str, Array]], Array] = eqx.field(static=True)

    @property
    def model(self) -> Model:
        """The model."""
        return self.steering.model

    def start(self, times: Array, counters: int) -> ODEState:
        """The course before its first interval."""
        model = self.model
        x = model.pack(model.initial_state(model.at(times[0])))
        covariance = jnp.pad(initial_covariance(model, times[0]), (0, counters))
        return self.steering.start(times, (x, jnp.zeros(counters), _stow(covariance)))

    def read(self, course: ODEState) -> tuple[Float[Array, " z"], Float[Array, "z z"]]:
        """The mean and covariance."""
        return floor(jnp.concatenate(course.y[:2])), _unstow(course.y[2])

    def write(
        self, course: ODEState, mean: Array, covariance: Array, failure: Any = None
    ) -> ODEState:
        """The course with another mean and covariance."""
        return course.moved((*jnp.split(mean, [self.model.size]), _stow(covariance)), failure)

    def forget(self, course: ODEState, kept: Array) -> ODEState:
        """The course with the counters that are not `kept` back at 0."""
        mean, covariance = self.read(course)
        return self.write(course, kept * mean, kept * covariance * kept[:, None])

    def advance(self, course: ODEState, interval: Interval) -> ODEState:
        """Solve dΣ/dt = JΣ + ΣJᵀ + noise along the path."""
        model, n = self.model, self.model.size

        def effect(rates: Mapping[str, Array]) -> Array:
            counted = self.count(model.recorded(rates, model.flows))
            return jnp.concatenate([model.pack(model.change(rates)), counted])

        def field(t: Array, y: Any) -> Any:
            rates, slope = jax.linearize(lambda x: self.steering.rates(t, x, interval), y[0])
            pulled = map_columns(model, lambda v: effect(slope(v)), _unstow(y[2])[:n])
            growth = pulled + pulled.T + diffusion_matrix(model, effect, rates)
            return (*jnp.split(effect(rates), [n]), _stow(growth))

        return self.steering.advance(course, interval, field)

    def jump(self, course: ODEState, index: int, interval: Interval) -> ODEState:
        """Apply an impulse, which moves each run by the amount that its own state gives."""
        (mean, covariance), n = self.read(course), self.model.size

        def after(z: Array) -> tuple[Array, Any]:
            x, failure = self.steering.jump(z[:n], index, interval)
            return jnp.concatenate([x, z[n:]]), failure

        mean, slope, failure = jax.linearize(after, mean, has_aux=True)
        across = jax.vmap(slope, 0, 1)
        return self.write(course, mean, across(across(covariance)), failure)


def _stow(covariance: Array) -> Array:
    """Each entry plus the two variances that bound it.

    The solver then judges the error of a covariance against those, and is not held to tiny steps
    by one that is 0 but for rounding.
    """
    variances = jnp.diag(covariance)
    return covariance + (variances + variances[:, None])


def _unstow(stowed: Array) -> Array:
    variances = jnp.diag(stowed) / 3
    return (stowed + stowed.T) / 2 - (variances + variances[:, None])
