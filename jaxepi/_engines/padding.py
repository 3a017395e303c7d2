"""Running `simulate` at a few standard sizes, so that more times or runs seldom need compiling.

The last saved time is repeated, and runs are sampled block by block. NumPy then cuts the result to
size, because JAX would compile a slice for every new shape.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PRNGKeyArray

from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.method import Method, Solution
from jaxepi._engines.request import recorded_bytes
from jaxepi._engines.stochastic.stepper import Stepper, block_size
from jaxepi._numerics.types import PyTree

Solve = Callable[..., Solution]
_BUFFERS = (2**18, 2**22)  # The bytes that one call returns, for small jobs and for the others.
_ALIGNMENT = 64  # JAX takes over an array that begins at a multiple of this, with no copy.


def padded_length(times: int, numbers: int) -> int:
    """How many times to save, if each holds so many numbers. Large results are padded less."""
    eighth = 2 ** max(times.bit_length() - 4, 0)
    if times <= 2:
        return 2
    if times > 1024 or times * numbers > 2**22:
        return times + -times % max(eighth, 4 if times > 12 else 1)
    if times <= 40:
        return times + (8 - times) % 16
    return times + -times % max(2 * eighth, 32)


def solve_padded(
    solve: Solve,
    model: AbstractModel,
    times: np.ndarray,
    method: Method,
    record: tuple[str, ...],
    key: PRNGKeyArray | None,
    runs: int | None,
) -> tuple[Array, Solution]:
    """The times in JAX, and what `solve` gives. Without `runs` there is no run axis."""
    arrays, static = eqxi.hashable_partition((model, method, record), eqx.is_array)
    program = _program(solve, static, tuple(getattr(each, "shape", None) for each in arrays))
    # A deterministic engine may save a covariance matrix at each time.
    numbers = model.size * (model.size if key is None else runs or 1)
    padded = np.full(padded_length(len(times), numbers), times[-1])
    padded[: len(times)] = times
    if isinstance(method, Stepper):
        program.sizes = program.sizes or (method.block(model), recorded_bytes(model, record))
        leaves, structure = _sample(program, (arrays, padded, key), runs or 1, len(times))
        leaves = leaves if runs else [leaf[0] for leaf in leaves]
    else:
        leaves, structure = jax.tree.flatten(program.one_path(arrays, padded))
        leaves = [np.asarray(a)[: len(times)] if a.ndim else np.asarray(a) for a in leaves]
    # The failures, which have no time axis, stay in NumPy: checking them then compiles nothing.
    timed = [leaf.ndim > bool(runs) for leaf in leaves]
    moved = iter(jax.device_put([times, *itertools.compress(leaves, timed)]))
    return next(moved), structure.unflatten(
        next(moved) if is_timed else leaf for leaf, is_timed in zip(leaves, timed, strict=True)
    )


def _sample(
    program: "_Program", inputs: tuple[PyTree, np.ndarray, Array | None], runs: int, times: int
) -> tuple[list[np.ndarray], PyTreeDef]:
    """The flattened solution of so many runs at so many times, a buffer of blocks at a time."""
    assert program.sizes is not None
    block, row_bytes = program.sizes
    size = block_size(runs, block)
    blocks, block_bytes = -(-runs // size), max(size * len(inputs[1]) * row_bytes, 1)
    small, large = (max(each // block_bytes, 1) for each in _BUFFERS)
    # A size of half a block or less serves only jobs of one block.
    room = 1 if 2 * size <= block and blocks == 1 else small if blocks <= 4 * small else large
    whole: list[np.ndarray] = []
    for first in range(0, blocks, room):
        span = np.array([first, min(first + room, blocks)])
        leaves, structure = jax.tree.flatten(program.blocks(size, room, *inputs, span))
        parts = [np.asarray(a)[:, :times] if a.ndim > 1 else np.asarray(a) for a in leaves]
        whole = whole or [_empty((runs, *part.shape[1:]), part.dtype) for part in parts]
        for target, part in zip(whole, parts, strict=True):
            target[first * size :][: len(part)] = part[: runs - first * size]
    return whole, structure


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


class _Program:
    """`solve` for one model, engine and list of names, whose arrays are passed to each call.

    Attributes:
        sizes: The engine's block, and the bytes of a saved time. Finding them traces the model.
    """

    def __init__(self, solve: Solve, static: Hashable, shapes: Hashable) -> None:
        def run(arrays: PyTree, times: Array, *draws: tuple[PRNGKeyArray, Array]) -> Solution:
            model, method, record = eqxi.hashable_combine(arrays, static)
            return solve(model, times, method, record, *draws)

        def run_blocks(
            size: int, room: int, arrays: PyTree, times: Array, key: PRNGKeyArray, span: Array
        ) -> Solution:
            """The blocks from `span[0]` to before `span[1]`, in a buffer with `room` for more."""

            def sample(block: Array) -> Solution:
                return run(arrays, times, (key, block * size + np.arange(size)))

            def write(block: Array, buffer: Solution) -> Solution:
                def put(rows: Array, new: Array) -> Array:
                    return jax.lax.dynamic_update_slice_in_dim(rows, new, start, 0)

                start = (block - span[0]) * size
                return jax.tree.map(put, buffer, sample(block))

            if room == 1:
                return sample(span[0])
            one = jax.eval_shape(sample, span[0])
            blank = jax.tree.map(lambda a: jnp.zeros((room * size, *a.shape[1:]), a.dtype), one)
            return jax.lax.fori_loop(span[0], span[1], write, blank)

        self.one_path, self.blocks = jax.jit(run), jax.jit(run_blocks, static_argnums=(0, 1))
        self.sizes: tuple[int, int] | None = None


_program = functools.lru_cache(maxsize=1024)(_Program)
