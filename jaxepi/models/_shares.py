"""Division that is safe for an empty group."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.jaxpr import guard


def _share_of_group(part: ArrayLike, whole: ArrayLike) -> Array:
    """`part / whole`, or 0 with a finite gradient where the group is empty."""
    present = jnp.asarray(whole) > 0
    return jnp.where(present, part / jnp.where(present, whole, 1.0), 0.0)


# The name above is part of a model's fingerprint.
share = guard(_share_of_group)
