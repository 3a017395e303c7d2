"""Weighing particles by one observation, and resampling them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel


def log_weights(
    model: AbstractModel, series: Series, index: Array, means: Float[Array, "particle ..."]
) -> Float[Array, " particle"]:
    """The log-density of the observation with this index, for each particle's value of it."""

    def density(mean: Array) -> Array:
        return series.log_density_at(model, index, mean, derived=False).sum()

    if means.ndim > 1:
        found = jax.vmap(density)(means)
    else:  # The awkward mean of 0 is worked out once for all particles.
        others = jax.vmap(lambda mean: series.log_prob_at(model, index, mean).sum())
        found = jnp.where(means == 0, density(jnp.zeros(())), others(means + (means == 0)))
    return jnp.where(jnp.isnan(found), -jnp.inf, found)


def mixes_times(model: AbstractModel, series: Series, mean: Float[Array, "time ..."]) -> Array:
    """Whether the distribution of some observation reads the model's value at another time."""
    count = len(mean)
    if count == 1:
        return jnp.asarray(False)
    # Any two rows differ in some bit of their number. Change the rows on one side of each bit, and
    # see whether the distributions of the others notice.
    bits = (np.arange(count) >> np.arange((count - 1).bit_length())[:, None]) % 2 == 1
    moved = np.concatenate([np.zeros((1, count), bool), bits, ~bits])
    where = moved.reshape(*moved.shape, *[1] * (mean.ndim - 1))
    base = jnp.where(jnp.isfinite(mean) & (mean != 0), mean, 0.37)
    # Both ways, in case a clip or a threshold hides one of them.
    means = jnp.concatenate([jnp.where(where, base * factor, base) for factor in (2.3, 0.03)])
    laws = jax.vmap(lambda mean: series.distribution(model, mean))(means)
    watched = ~np.tile(moved, (2, 1)) & ~jnp.isnan(series.values).reshape(count, -1).all(1)
    found = jnp.asarray(False)
    for leaf in jax.tree.leaves(laws):
        leaf = jnp.asarray(leaf, float)
        differs = jnp.abs(leaf - leaf[0]) > 100 * jnp.finfo(float).eps * jnp.abs(leaf[0])
        by_time = leaf.ndim > len(laws.batch_shape) and leaf.shape[1:2] == (count,)
        found |= (differs.reshape(len(leaf), count if by_time else 1, -1).any(2) & watched).any()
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
