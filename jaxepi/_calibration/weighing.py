"""Weighing particles by one observation, and resampling them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi._base.errors import InputError
from jaxepi._calibration.series import Series
from jaxepi._declaration import AbstractModel


def log_weights(
    model: AbstractModel, series: Series, index: Array, means: Float[Array, "particle ..."]
) -> Float[Array, " particle"]:
    """The log-density of the observation with this index, for each particle's value of it."""

    def pick(array: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(jnp.asarray(array), index, 1)

    row = dataclasses.replace(series, times=pick(series.times), values=pick(series.values))
    zero = jnp.zeros((1, *means.shape[1:]))
    try:
        plain = jax.eval_shape(lambda: row.log_density(model, zero)).shape == zero.shape
    except InputError:  # The law holds an array over all times, such as the numbers tested.
        row, plain = series, False

    def density(mean: Array) -> Array:
        if plain:
            # As `log_density`, but the awkward mean of 0 is worked out once for all particles.
            at_zero = row.log_density(model, zero)
            found = row.distribution(model, jnp.where(mean == 0, 1, mean)[None]).log_prob(
                row.values
            )
            return jnp.where((mean == 0) | jnp.isnan(row.values), at_zero, found).sum()
        found = row.log_density(model, jnp.broadcast_to(mean, (len(row.times), *mean.shape)))
        return (pick(found) if row is series else found).sum()

    found = jax.vmap(density)(means)
    return jnp.where(jnp.isnan(found), -jnp.inf, found)


def mixes_times(model: AbstractModel, series: Series, mean: Float[Array, "time ..."]) -> Array:
    """Whether the law of an observation reads the model's value at some other time."""
    rows = jnp.arange(len(mean)).reshape(-1, *[1] * (mean.ndim - 1))
    base = jnp.where(jnp.isfinite(mean), mean, 0)
    whole = series.distribution(model, base)
    found = jnp.asarray(False)
    # Change the values on one side of the middle, and see whether the other side's law notices.
    for early in (True, False):
        kept = (rows < len(mean) // 2) == early
        moved = series.distribution(model, jnp.where(kept, base, 2 * base + 1))
        for a, b in zip(jax.tree.leaves(whole), jax.tree.leaves(moved), strict=True):
            if jnp.shape(a)[:1] == mean.shape[:1]:
                differs = (jnp.abs(a * 1.0 - b) > 1e-5 * jnp.abs(a)).reshape(len(mean), -1).any(1)
                found |= (differs & kept.ravel()).any()
    return found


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
