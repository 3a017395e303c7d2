"""The grid of fixed steps, shared by the engines that take them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.limits import require_steps
from jaxepi._declaration import StepModel
from jaxepi._declaration.names import Names


def check_span(times: np.ndarray | None, dt: float) -> None:
    """Refuse a span of too many steps."""
    if times is not None:
        require_steps(times[-1] - times[0], dt)


def _slack(start: Array, t: Array, dt: float) -> Array:
    # 0.3 / 0.1 is just under 3, and is meant as 3.
    return jnp.minimum(16 * jnp.finfo(float).eps * (jnp.abs(start) + jnp.abs(t) + dt), dt / 4)


def steps_by(start: Array, t: Array, dt: float) -> Array:
    """The whole steps that end by `t`. Between steps the state is that after the last one."""
    start, t = jax.lax.stop_gradient((start, t))
    return jnp.floor((t - start + _slack(start, t, dt)) / dt).astype(int)


def parameters_of_step(model: StepModel, start: Array, step: Array) -> tuple[Array, Names]:
    """The time at which a step begins, and the `p` that holds then."""
    t = start + step * model.dt
    late = jax.lax.stop_gradient(t + _slack(start, t, model.dt))
    return t, model.along({n: each.piece_at(late) for n, each in model.schedules().items()}, t)
