"""Where each compartment's strata lie in a model's state."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._declaration.alignment import Axes, shape_of
from jaxepi._declaration.labels import stratum_labels

State = dict[str, Array]


@dataclass(frozen=True)
class StateLayout:
    """The shapes of the compartments, and their order in the packed state.

    The packed state is one vector: compartment by compartment, with the strata in C order.
    """

    compartments: tuple[str, ...]
    all_axes: Axes

    def axes(self, compartment: str) -> Axes:
        """The labels along each axis of a compartment."""
        return self.all_axes

    def shape(self, compartment: str) -> tuple[int, ...]:
        """The shape of a compartment's array."""
        return shape_of(self.axes(compartment))

    @cached_property
    def _starts(self) -> list[int]:
        sizes = [math.prod(self.shape(name)) for name in self.compartments]
        return [0, *np.cumsum(sizes, dtype=object)]

    @property
    def size(self) -> int:
        """The number of states."""
        return self._starts[-1]

    def slice(self, compartment: str) -> slice:
        """Where a compartment lies in the packed state."""
        index = self.compartments.index(compartment)
        return slice(*self._starts[index : index + 2])

    def rows(self, compartments: Iterable[str]) -> np.ndarray:
        """The indices of these compartments' states in the packed state."""
        return np.r_[(np.zeros(0, int), *map(self.slice, compartments))]

    def locate(self, row: ArrayLike) -> tuple[Array, Array]:
        """The position of a state's compartment, and the state's flat index within it."""
        starts = jnp.asarray(self._starts)
        compartment = jnp.sum(starts[1:-1] <= row)
        return compartment, row - starts[compartment]

    def blocks(self) -> tuple[tuple[str, ...], ...]:
        """The compartments in groups of one shape, which can be stacked."""
        shapes = dict.fromkeys(map(self.shape, self.compartments))
        return tuple(tuple(c for c in self.compartments if self.shape(c) == s) for s in shapes)

    def zeros(self) -> State:
        """The state with nobody in it."""
        blocks = [dict.fromkeys(each, jnp.zeros(self.shape(each[0]))) for each in self.blocks()]
        return {name: each[name] for name in self.compartments for each in blocks if name in each}

    def pack(self, state: Mapping[str, Array]) -> Float[Array, " state"]:
        """The compartments as one vector."""
        return jnp.stack([state[name] for name in self.compartments]).ravel()

    def unpack(self, vector: Float[Array, " state"]) -> State:
        """Undo `pack`."""
        rows = vector.reshape(-1, *shape_of(self.all_axes))
        return dict(zip(self.compartments, rows, strict=True))

    def names(self) -> list[str]:
        """A name for each entry of the packed state, such as "I[patch=north]"."""
        return [
            label
            for name in self.compartments
            for label in stratum_labels(name, self.axes(name), "named")
        ]
