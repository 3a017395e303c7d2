"""Joining and reducing arrays, in the forms that the CPU compiler makes fast code of."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

LONG = 256  # From this length, what the compiler does not vectorise is slow.


def sum_last(values: Array) -> Array:
    """The sum over a last axis. A short one is written out: the CPU compiler reduces it slowly."""
    if not 0 < values.shape[-1] <= 4:
        return values.sum(-1)
    return functools.reduce(operator.add, (values[..., i] for i in range(values.shape[-1])))


def largest(values: Array) -> Array:
    """The largest entry of a vector. A long one is folded first, which vectorises."""
    while values.size > LONG:
        part = -(-values.size // 8)
        starts = (min(start, values.size - part) for start in range(0, values.size, part))
        values = functools.reduce(jnp.maximum, (values[each : each + part] for each in starts))
    return values.max()


def joined(arrays: Sequence[Array]) -> Array:
    """The arrays, flattened, as one vector.

    The CPU compiler would concatenate with a branch for each entry. That works out again whatever
    a few numbers share, so they are selected into place; and it keeps long arrays from being
    vectorised, so they are written into place.
    """
    if sum(each.size for each in arrays) > LONG * len(arrays):
        return _join.bind(*(each.ravel().astype(jnp.result_type(*arrays)) for each in arrays))
    if not 1 < len(arrays) <= 16 or any(each.size != 1 for each in arrays):
        return jnp.concatenate([each.ravel() for each in arrays])
    places = np.arange(len(arrays))
    vector, *others = (jnp.broadcast_to(each.ravel(), places.shape) for each in arrays)
    for place, each in enumerate(others, 1):
        vector = lax.select(places == place, each, vector)
    return vector


def _written(*vectors: Array) -> Array:
    starts = np.cumsum([0, *map(len, vectors)]).tolist()
    whole = jnp.zeros(starts[-1], vectors[0].dtype)
    for start, each in zip(starts, vectors, strict=False):
        whole = lax.dynamic_update_slice(whole, each, (start,))
    return whole


def _concatenated(*vectors: Array) -> Array:
    return lax.concatenate(vectors, 0)


def _split(whole: Array, *vectors: Any) -> Sequence[Array]:
    sizes = [(each.aval if ad.is_undefined_primal(each) else each).size for each in vectors]
    return lax.split(ad.instantiate_zeros(whole), sizes)


# A primitive, because under `vmap` the writes would become scatters, which are slower still.
_join = Primitive("jaxepi_join")
_join.def_impl(_concatenated)
_join.def_abstract_eval(lambda *each: each[0].update(shape=(sum(one.size for one in each),)))
mlir.register_lowering(_join, mlir.lower_fun(_written, multiple_results=False))
batching.primitive_batchers[_join] = lambda each, axes: (jax.vmap(_concatenated, axes)(*each), 0)
ad.deflinear2(_join, _split)
