"""A series' log-density where values are missing, or the model gives exactly 0."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution, Independent, MultivariateNormal, constraints

from jaxepi._calibration.observation import missing as gaps
from jaxepi._calibration.observation.densities import log_prob
from jaxepi._declaration import AbstractModel
from jaxepi._numerics.tracing import is_traced


def valid_where_seen(built: Any, values: Any) -> bool:
    """False if some known argument of a distribution is invalid where there is a value."""
    if not isinstance(built, Distribution) or built.shape() != values.shape:
        return False
    if is_traced(values):  # The density is then -inf, and `log_likelihood` looks again.
        return True
    seen = ~np.isnan(values).reshape(*built.batch_shape, -1).any(-1)
    with jax.ensure_compile_time_eval():
        valid = [
            built.arg_constraints[name](value)
            for name, value in built.get_args().items()
            if not is_traced(value) and not constraints.is_dependent(built.arg_constraints[name])
        ]
    inner = [each for each in vars(built).values() if isinstance(each, Distribution)]
    return all(np.all(np.asarray(each) | ~seen) for each in valid) and all(
        valid_where_seen(each, values) for each in inner if each.shape() == built.shape()
    )


def log_prob_of_seen(built: Distribution, values: Array) -> Array:
    """The log-density of each value, or of each vector of them; 0 where there is none."""
    missing, built = jnp.isnan(values), gaps.checking_support(built)
    while isinstance(built, Independent):
        built = built.base_dist
    if isinstance(built, MultivariateNormal):
        return log_prob(gaps.marginal(built, missing), jnp.where(missing, 0, values))
    # A missing entry borrows a value that is in the distribution's support.
    sound = jnp.nan_to_num(jnp.ravel(values)[jnp.argmin(missing)], nan=1.0)
    found = log_prob(built, jnp.where(missing, sound, values))
    skipped = missing.any(tuple(range(found.ndim, missing.ndim)))
    return jnp.where(skipped, 0.0 if found.ndim else jnp.nan, found)


def safe_at_zero(
    density: Callable[[AbstractModel, Array, bool], Array],
    model: AbstractModel,
    mean: Array,
    values: Array,
    for_grad: bool = True,
) -> Array:
    """The density, also at a mean of exactly 0, where many are NaN or have a NaN gradient."""
    exact = density(*jax.lax.stop_gradient((model, mean)), False)
    empty, slight = mean == 0, (mean > 0) & (mean < tiny())
    if empty.shape != exact.shape:
        return density(model, jnp.where(empty, tiny(), mean), for_grad)
    # In a deep trough 1 / mean² overflows, so the slope in log(mean) is taken higher up.
    ratio = mean / jax.lax.stop_gradient(jnp.where(slight, mean, 1))
    soft = density(model, jnp.where(empty, tiny(), jnp.where(slight, tiny(), 1) * ratio), for_grad)
    soft += jnp.where(slight & jnp.isfinite(soft), exact - jax.lax.stop_gradient(soft), 0)
    limit = jnp.where(jnp.isnan(exact) & (values != 0), -jnp.inf, exact)
    agree = jnp.isnan(limit) | (jnp.isfinite(limit) & jnp.isfinite(soft))
    return jnp.where(empty & ~agree, limit, soft)


def tiny() -> float:
    """What stands in for a mean of 0."""
    return float(jnp.finfo(float).tiny) ** (1 / 3)
