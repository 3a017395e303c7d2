"""The compartment, stratum and stage of each entry of a packed state."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi._declaration.labels import stratum_labels
from jaxepi._declaration.layout import StateLayout


def compartment_of(layout: StateLayout) -> np.ndarray:
    """The position of each state's compartment."""
    sizes = [math.prod(layout.shape(name)) for name in layout.compartments]
    return np.repeat(np.arange(len(sizes)), sizes)


def _positions(layout: StateLayout, dimension: str) -> np.ndarray:
    """Each state's position along an axis or a flow's stages; -1 if its compartment lacks that."""
    parts = []
    for name in layout.compartments:
        own, shape = list(layout.dimensions(name)), layout.shape(name)
        found = np.indices(shape)[own.index(dimension)] if dimension in own else np.full(shape, -1)
        parts.append(found.ravel())
    return np.concatenate(parts)


def first_stage(layout: StateLayout) -> np.ndarray:
    """Whether each state is in the first stage of every Erlang wait in its compartment."""
    first = np.ones(layout.size, bool)
    for stages in layout.stages.values():
        for dimension in stages:
            first &= _positions(layout, dimension) <= 0
    return first


def same_stratum(layout: StateLayout) -> Bool[Array, "state state"]:
    """Whether two states have the same label along every axis that both have."""
    same = jnp.ones((layout.size,) * 2, bool)
    for axis in layout.all_axes:
        own = jnp.asarray(_positions(layout, axis))
        same &= (own == own[:, None]) | (own < 0) | (own[:, None] < 0)
    return same


def vacant(layout: StateLayout, x: Array) -> Bool[Array, " state"]:
    """The states whose stratum has nobody in any compartment that has strata."""
    stratified = np.array(
        [bool(layout.axes(c)) or not layout.all_axes for c in layout.compartments]
    )
    return ~(same_stratum(layout) & (x != 0) & stratified[compartment_of(layout)]).any(1)


def over_stages(layout: StateLayout, values: Array) -> Array:
    """Values by state along the first dimension, summed over the stages of each stratum."""
    if not layout.stages:
        return values
    group = np.cumsum(first := first_stage(layout)) - 1
    return jnp.zeros((first.sum(), *values.shape[1:]), values.dtype).at[group].add(values)


def names_without_stages(layout: StateLayout, compartments: tuple[str, ...]) -> list[str]:
    """A name for each stratum of these compartments, such as "I[patch=north]"."""
    return [each for c in compartments for each in stratum_labels(c, layout.axes(c), "named")]
