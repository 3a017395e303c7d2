"""Counter-based streams of random bits.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, "Parallel random
numbers: as easy as 1, 2, 3"), which is also JAX's. It is written out here so that XLA fuses it
with the arithmetic that uses its bits.
"""

import functools
import hashlib
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 17), (15, 29), (26, 16), (6, 24))  # In even and odd groups of four rounds.
_PARITY = np.uint32(0x1BD11BDA)


@functools.partial(jax.jit, static_argnames="rolled")
def threefry(
    key0: Array, key1: Array, x0: Array, x1: Array, rolled: bool = False
) -> tuple[Array, Array]:
    """Encrypt the counter (x0, x1) under a key. All four are uint32 and broadcast.

    Rolled into a loop, it is slower, but compiles sooner and is not repeated for each of its users.
    """
    keys = (key0, key1, key0 ^ key1 ^ _PARITY)
    x0, x1 = jnp.broadcast_arrays(x0 + key0, x1 + key1)

    def four_rounds(group: int | Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
        pick = lax.select_n if rolled else lambda which, *cases: cases[which]
        x0, x1 = x
        for pair in _ROTATIONS:
            by = pick(group % 2, *np.array(pair, np.uint32))
            x0 = lax.add(x0, x1)
            turned = lax.bitwise_or(lax.shift_left(x1, by), lax.shift_right_logical(x1, 32 - by))
            x1 = lax.bitwise_xor(turned, x0)
        first, second = (pick((group + j) % 3, *jnp.broadcast_arrays(*keys)) for j in (1, 2))
        return x0 + first, x1 + (second + _word(group + 1))

    if rolled:
        return lax.fori_loop(0, 5, four_rounds, (x0, x1))
    return functools.reduce(lambda x, group: four_rounds(group, x), range(5), (x0, x1))


class Stream(NamedTuple):
    """One run's source of randomness: a key and a step counter, with no hidden state.

    Drawing twice from one stream gives the same numbers. Give each draw its own `site`, and each
    pass of a loop its own step with `at`. Use `jax.vmap` for many runs.
    """

    key0: UInt32[Array, ""]
    key1: UInt32[Array, ""]
    step: UInt32[Array, ""]

    def at(self, step: ArrayLike) -> "Stream":
        """This stream with its counter set to `step` (modulo 2^32). It costs nothing."""
        return self._replace(step=_word(step))

    def site(self, name: int | str) -> "Stream":
        """The independent stream of one place in the code, at the same step. Sites nest.

        The name is static. It picks an affine bijection of the key, so this costs next to nothing.
        """
        digest = hashlib.blake2s(str(name).encode(), digest_size=16).digest()
        a, b, c, d = np.frombuffer(digest, "<u4")
        return Stream(self.key0 * (a | 1) + b, self.key1 * (c | 1) + d, self.step)

    def fold(self, index: ArrayLike) -> "Stream":
        """An independent stream for this step and a traced index, for loops within loops.

        It costs one hash. The new stream's counter is 0.
        """
        parent = self.site("fold")
        key0, key1 = threefry(parent.key0, parent.key1, parent.step, _word(index), rolled=True)
        return Stream(key0, key1, jnp.zeros_like(key0))


def stream(key: PRNGKeyArray | ArrayLike, run: ArrayLike = 0) -> Stream:
    """The stream of one run.

    Args:
        key: A JAX key of any kind, or its raw data.
        run: The run's index, below 2^32. An array of them gives streams to map over.
    """
    key = jnp.asarray(key)
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    key0, key1 = key[0], key[1]
    for start in range(2, len(key), 2):
        key0, key1 = threefry(key0, key1, key[start], key[start + 1], rolled=True)
    return Stream(key0, key1, _word(0)).fold(run)


def positions(shape: tuple[int, ...]) -> Array:
    """Each element's place in row-major order, which is the second word of its counter."""
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _word(value: ArrayLike) -> Array:
    if isinstance(value, int):
        value = np.uint32(value % 2**32)
    return jnp.asarray(value).astype(np.uint32)
