"""Tolerances, and states of a given size."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def precision(power: float) -> float:
    """A tolerance that keeps this share of the digits."""
    return float(jnp.finfo(float).eps) ** power


def size(x: Array) -> Array:
    """The largest count, or 1 if all are 0."""
    largest = jnp.abs(x).max()
    return jnp.where(largest > 0, largest, 1.0)


def generic_state(x: Array, which: int) -> Array:
    """A state of about the size of `x`, with nothing empty and no two counts alike."""
    return (x + 0.1 * size(x)) * np.random.default_rng(which).uniform(0.5, 1.0, x.size)
