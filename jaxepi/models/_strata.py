"""Checks on the options and parameters of models with any number of strata."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._base.errors import InputError, listing
from jaxepi._declaration.inputs import as_axes


def labels(axis: str, given: Any) -> tuple[Any, ...]:
    """An axis's labels, from a list of them or from their number."""
    return as_axes({axis: given})[axis]


def require_experiment(experiment: Any, choices: Any) -> None:
    """Refuse an experiment that the paper does not have."""
    if isinstance(experiment, bool) or experiment not in list(choices):
        raise InputError(f"experiment must be one of {listing(choices)}, not {experiment!r}.")


def fitted(p: Any, name: str, shape: tuple[int, ...], *, matrix: bool = False) -> Array:
    """A parameter broadcast to `shape`. A list is no `matrix`: it could mean rows or columns."""
    value = jnp.asarray(p[name])
    sizes = zip(value.shape[::-1], shape[::-1], strict=False)
    fits = value.ndim <= len(shape) and all(have in (1, need) for have, need in sizes)
    if not fits or (matrix and value.ndim == 1 and value.size > 1):
        raise InputError(
            f"Parameter {name!r} has shape {value.shape}. Give one number, or shape {shape}."
        )
    return jnp.broadcast_to(value, shape)
