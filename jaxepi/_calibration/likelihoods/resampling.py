"""Importance weighting of particles by one observation, and systematic resampling."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi._calibration.observation.correlation import NormalErrors, conditioned
from jaxepi._calibration.observation.log_density import tiny
from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel
from jaxepi._numerics.types import PyTree


def log_weights(
    model: AbstractModel, series: Series, index: Array, means: Float[Array, "particle ..."]
) -> Float[Array, " particle"]:
    """The log-density of the observation with this index, for each particle's value of it."""

    def density(mean: Array) -> Array:
        return series.log_density_at(model, index, mean, for_grad=False).sum()

    if means.ndim > 1:
        found = jax.vmap(density)(means)
    else:  # The awkward mean of 0 is worked out once for all particles.
        others = jax.vmap(lambda mean: series.log_prob_at(model, index, mean).sum())
        found = jnp.where(means == 0, density(jnp.zeros(())), others(means + (means == 0)))
    return jnp.where(jnp.isnan(found), -jnp.inf, found)


def own_log_weights(
    model_of: Callable[[PyTree], AbstractModel],
    values: PyTree,
    series: Series,
    index: Array,
    means: Array,
) -> Float[Array, " particle"]:
    """`log_weights`, for particles that each have their own values of the parameters."""

    def density(own: PyTree, mean: Array) -> Array:
        return series.log_density_at(model_of(own), index, mean, for_grad=False).sum()

    def plain(own: PyTree, mean: Array) -> Array:
        return series.log_prob_at(model_of(own), index, mean).sum()

    # Only a mean of 0 needs the density to be worked out twice.
    found = jax.lax.cond((means == 0).any(), jax.vmap(density), jax.vmap(plain), values, means)
    return jnp.where(jnp.isnan(found), -jnp.inf, found)


def correlated_weights(
    model: AbstractModel,
    series: Series,
    index: Array,
    means: Float[Array, "particle ..."],
    weights: Float[Array, " particle"],
    earlier: Float[Array, "particle ..."],
    phi: Array,
) -> tuple[Array, Array]:
    """Log-weights for independent errors, as those given each particle's last; and its new ones."""
    values = jnp.asarray(series.values)[index]

    def one(mean: Array, weight: Array, earlier: Array) -> tuple[Array, Array]:
        every = jnp.broadcast_to(
            jnp.where(mean == 0, tiny(), mean), (len(series.times), *mean.shape)
        )
        errors = NormalErrors.of(series.distribution(model, every)).at(index).standardised(values)
        missing = jnp.isnan(values)
        change = conditioned(jnp.zeros(()), errors, earlier, jnp.where(missing, 0.0, phi))
        return weight + change.sum(), jnp.where(missing, earlier, errors)

    return jax.vmap(one)(means, weights, earlier)


def ancestors(weights: Float[Array, " particle"], offset: Array) -> Int[Array, " particle"]:
    """Systematic resampling: the particle under each of evenly spaced points, shifted by `offset`.

    A particle of no weight is never chosen.
    """
    count = len(weights)
    entries = jnp.arange(count, dtype=np.int32)
    before = jnp.cumsum(weights) - weights
    first_point = jnp.ceil(before * (count / weights.sum()) - offset).astype(np.int32)
    # Each particle marks its first point, and holds the later ones until the next mark.
    marks = jnp.where(weights > 0, jnp.maximum(first_point, 0), count)
    least = jnp.where(weights > 0, entries, count - 1).min()
    return jax.lax.cummax(jnp.full(count, least).at[marks].max(entries, mode="drop"))
