"""Division that is safe for an empty group."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def share(part: ArrayLike, whole: ArrayLike) -> Array:
    """`part / whole`, or 0 with a finite gradient where the group is empty."""
    present = jnp.asarray(whole) > 0
    return jnp.where(present, part / jnp.where(present, whole, 1.0), 0.0)
