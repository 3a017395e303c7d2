"""Laying numpyro distributions along a model's axes, also if pandas or xarray label them."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution, ImproperUniform

from jaxepi._base.errors import InputError
from jaxepi._declaration.labels import is_labelled, labels_of


def is_labelled_distribution(distribution: object) -> bool:
    """Whether any argument of a distribution has labels."""
    return any(labels_of(leaf) is not None for leaf in jax.tree.leaves(distribution))


def aligned_distribution(
    distribution: Distribution, align: Callable[[Any], Any], what: str
) -> Distribution:
    """The distribution with `align` applied to each pandas or xarray argument."""
    leaves, structure = jax.tree.flatten(distribution)
    if not any(map(is_labelled, leaves)):
        return distribution
    new = [align(leaf) if is_labelled(leaf) else leaf for leaf in leaves]
    pairs = [(np.asarray(a), b) for a, b in zip(leaves, new, strict=True) if is_labelled(a)]
    moved = any(not np.array_equal(a, b, equal_nan=True) for a, b in pairs)
    bare = [a for a in leaves if labels_of(a) is None and np.size(a) > 1]
    if moved and any(isinstance(a, jax.core.Tracer) or np.ptp(np.asarray(a)) for a in bare):
        raise InputError(
            f"{what} mixes labelled arguments with bare arrays, whose order is then unknown. Label "
            "them all, or put them all in the order of the model's axes."
        )
    if all(a.shape == b.shape for a, b in pairs):
        return jax.tree.unflatten(structure, new)
    if bare or distribution.event_dim or any(a.shape != distribution.batch_shape for a, _ in pairs):
        raise InputError(
            f"{what} cannot be laid along the model's axes. Give each argument as one number, or "
            "with the same dimensions as the others."
        )
    # Arguments of one number were given the rank of the others.
    new = [np.reshape(a, ()) if np.size(a) == 1 and np.ndim(a) else a for a in new]
    shape = np.broadcast_shapes(*(b.shape for _, b in pairs))
    return _reshaped(jax.tree.unflatten(structure, new), shape)


def is_flat(prior: Distribution) -> bool:
    """Whether a prior is improper, and so has no draws."""
    inner = getattr(prior, "base_dist", None)
    return isinstance(prior, ImproperUniform) or (inner is not None and is_flat(inner))


def spread_over(
    key: str, prior: Any, shape: tuple[int, ...], along_first: bool = False
) -> Distribution:
    """One independent draw for each entry of an array."""
    if not isinstance(prior, Distribution):
        raise InputError(
            f"The prior of {key!r} must be a numpyro distribution, a function of p that gives "
            f"one, or a RandomWalk, not {prior!r:.60}. To fix a value, use "
            "model.replace(parameters=...)."
        )
    if prior.support.is_discrete:
        raise InputError(f"The prior of {key!r} is discrete; fit methods need continuous ones.")
    if not shape or prior.shape() == shape or (along_first and prior.shape()[:1] == shape):
        return prior
    try:
        spread = prior.expand(shape[: len(shape) - prior.event_dim])
        if spread.shape() == shape:
            return spread
    except ValueError:
        pass
    raise InputError(f"The prior of {key!r} has shape {prior.shape()}, but {key!r} has {shape}.")


def _reshaped(distribution: Distribution, shape: tuple[int, ...]) -> Distribution:
    distribution = copy.copy(distribution)
    inner = {
        n: _reshaped(v, shape) for n, v in vars(distribution).items() if isinstance(v, Distribution)
    }
    vars(distribution).update(inner, _batch_shape=shape)
    return distribution
