"""Detecting an observation model that reads other times than its own, which no filter can score."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.failure import Failure, cause

MIXED_TIMES = cause(
    "The distribution of series {index} (counting from 1) reads the model's value at other times, "
    "which a filter cannot score. Give Observed delay= for a lag, or window= for a sum."
)


def check_own_times(
    model: AbstractModel, listed: Sequence[Series], means: Sequence[Array]
) -> Failure:
    """The failure of the first series that reads other times, given the model's values for each."""
    failure = Failure.none()
    for index, pair in enumerate(zip(listed, means, strict=True), 1):
        if pair[0].size is not None:  # It was padded, so it is known to be row by row.
            continue
        mixed = mixes_times(*jax.lax.stop_gradient((model, *pair)))
        failure = failure.then(Failure.when(mixed, MIXED_TIMES, time=-jnp.inf, index=index))
    return failure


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
    built = jax.vmap(lambda mean: series.distribution(model, mean))(means)
    watched = ~np.tile(moved, (2, 1)) & ~jnp.isnan(series.values).reshape(count, -1).all(1)
    found = jnp.asarray(False)
    for leaf in jax.tree.leaves(built):
        leaf = jnp.asarray(leaf, float)
        differs = jnp.abs(leaf - leaf[0]) > 100 * jnp.finfo(float).eps * jnp.abs(leaf[0])
        by_time = leaf.ndim > len(built.batch_shape) and leaf.shape[1:2] == (count,)
        found |= (differs.reshape(len(leaf), count if by_time else 1, -1).any(2) & watched).any()
    return found
