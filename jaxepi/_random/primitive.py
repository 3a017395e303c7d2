"""A JAX primitive for random draws, so that a sampler sees a whole batch of runs at once.

Its body is traced only when a program is compiled: once for each shape, and for that device alone.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

from .._base.errors import InputError
from .inversion import unravel
from .streams import Stream, positions

Sampler = Callable[..., Array]
"""Takes `serial`, a stream, positions and arrays. Trailing axes line up with the positions'."""

_LONG_ENOUGH = 64  # An axis of this length fills the processor's vectors.

_draw = Primitive("draw_counts")


def draw(sampler: Sampler, stream: Stream, shape: tuple[int, ...], *arrays: Array) -> Array:
    """Call a sampler for an array of independent lanes. The result broadcasts all the arrays."""
    operands = (with_rank(each, len(shape)) for each in (*stream, positions(shape), *arrays))
    return _bind(*operands, sampler=sampler)


def with_rank(array: Array, rank: int) -> Array:
    """The array with leading axes of length 1 added, up to this rank."""
    return jnp.reshape(array, (1,) * (rank - jnp.ndim(array)) + jnp.shape(array))


@functools.partial(jax.jit, static_argnames="sampler", inline=True)
def _bind(*operands: Array, sampler: Sampler) -> Array:
    return _draw.bind(*operands, sampler=sampler)


def _evaluate(*operands: Array, sampler: Sampler) -> Array:
    with jax.disable_jit(False):
        return _bind(*operands, sampler=sampler)


def _result(*operands: Array, sampler: Sampler) -> jax.core.ShapedArray:
    shape = jnp.broadcast_shapes(*(each.shape for each in operands))
    return jax.core.ShapedArray(shape, operands[-1].dtype)


def _batch(
    _: object, operands: Sequence[Array], axes: Sequence[int | None], sampler: Sampler
) -> tuple[Array, int | None]:
    """Make the batch one more axis of lanes: the last, if that gives longer vectors."""
    if all(axis is None for axis in axes):
        return _draw.bind(*operands, sampler=sampler), None
    pairs = list(zip(operands, axes, strict=True))
    size = next(each.shape[axis] for each, axis in pairs if axis is not None)
    shapes = [[n for j, n in enumerate(each.shape) if j != axis] for each, axis in pairs]
    rank = len(shapes[0])
    last = max(shape[-1] for shape in shapes) if rank else 0
    to = -1 if size >= min(last, _LONG_ENOUGH) else -rank - 1
    moved = [jnp.expand_dims(a, to) if at is None else jnp.moveaxis(a, at, to) for a, at in pairs]
    counts = _draw.bind(*moved, sampler=sampler)
    return counts, to % counts.ndim


def _refuse(*_: object, **__: object) -> NoReturn:
    raise InputError(
        "A sampled integer path has no gradient. Differentiate a deterministic method instead: "
        "ODE() for a Model, or MeanField() for a StepModel."
    )


@jax.disable_jit(False)
def _sample(*operands: Array, sampler: Sampler, serial: bool) -> Array:
    """On a CPU, take long rows one at a time: each then stays in cache and has few regimes."""

    def call(*operands: Array) -> Array:
        return sampler(serial, Stream(*operands[:3]), *operands[3:])

    result = _result(*operands, sampler=sampler)
    blank = jnp.zeros(result.shape, result.dtype)
    if not blank.size:
        return blank
    lanes = result.shape[result.ndim - operands[0].ndim :]
    if not serial or math.prod(lanes[:-1]) == 1 or lanes[-1] < _LONG_ENOUGH:
        return call(*operands)
    zero, row_shape = np.uint32(0), (1,) * (len(lanes) - 1)

    def one_row(row: Array, counts: Array) -> Array:
        def corner(array: Array) -> list[ArrayLike]:
            return [zero] * (array.ndim - len(lanes)) + [*unravel(row, lanes[:-1]), zero]

        def cut(array: Array) -> Array:
            outer, last = array.shape[: -len(lanes)], array.shape[-1]
            piece = lax.dynamic_slice(array, corner(array), (*outer, *row_shape, last))
            return piece.reshape(*outer, last)

        drawn = call(*map(cut, operands))
        drawn = drawn.reshape(*drawn.shape[:-1], *row_shape, -1)
        return lax.dynamic_update_slice(counts, drawn, corner(counts))

    return lax.fori_loop(0, math.prod(lanes[:-1]), one_row, blank)


_draw.def_impl(_evaluate)
_draw.def_abstract_eval(_result)
batching.fancy_primitive_batchers[_draw] = _batch
ad.primitive_jvps[_draw] = _refuse
for _platform in ("cpu", None):
    _body = functools.partial(_sample, serial=_platform == "cpu")
    mlir.register_lowering(_draw, mlir.lower_fun(_body, multiple_results=False), _platform)
