"""Where each compartment's strata lie in a model's state."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi._declaration.alignment import Axes, shape_of
from jaxepi._declaration.labels import stratum_labels
from jaxepi._declaration.reshaping import among, broadcast_placed, rearranged
from jaxepi._declaration.values import Frozen
from jaxepi._numerics.vectors import sum_last

State = dict[str, Array]


@dataclass(frozen=True)
class StateLayout:
    """The shapes of the compartments, and their order in the packed state.

    The packed state is one vector: compartment by compartment, with the strata in C order. A
    compartment's array has its axes, and then a dimension for the stages of each Erlang wait in it.
    Functions and results see the totals over stages.

    Attributes:
        own_axes: The names of each compartment's axes; None if the model declares all for all.
        stages: The number of stages along each such dimension, for the compartments with any.
    """

    compartments: tuple[str, ...]
    all_axes: Axes
    own_axes: Mapping[str, tuple[str, ...]] | None = None
    stages: Mapping[str, Mapping[str, int]] = Frozen({})

    def axes(self, compartment: str) -> Axes:
        """The labels along each axis of a compartment."""
        own = self.own_axes
        return self.all_axes if own is None else among(self.all_axes, own[compartment])

    def dimensions(self, compartment: str) -> Axes:
        """The labels along each dimension of a compartment's array: its axes, then its stages."""
        stages = self.stages.get(compartment, {})
        return {**self.axes(compartment), **{a: tuple(range(1, n + 1)) for a, n in stages.items()}}

    def shape(self, compartment: str) -> tuple[int, ...]:
        """The shape of a compartment's array."""
        return self._shapes[compartment]

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: shape_of(self.dimensions(name)) for name in self.compartments}

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *np.cumsum([math.prod(each) for each in self._shapes.values()], dtype=object)]

    @property
    def size(self) -> int:
        """The number of states."""
        return self._starts[-1]

    @property
    def uniform(self) -> bool:
        """Whether every compartment has all the axes, and no stages."""
        own = (self.own_axes or {}).values()
        return not self.stages and all(len(each) == len(self.all_axes) for each in own)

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
        return compartment, jnp.asarray(row) - starts[compartment]

    def blocks(self) -> tuple[tuple[str, ...], ...]:
        """The compartments in groups of one shape, which can be stacked."""
        shapes = dict.fromkeys(self._shapes.values())
        return tuple(tuple(c for c in self.compartments if self.shape(c) == s) for s in shapes)

    def zeros(self) -> State:
        """The state with nobody in it."""
        zeros = {shape: jnp.zeros(shape) for shape in dict.fromkeys(self._shapes.values())}
        return {name: zeros[shape] for name, shape in self._shapes.items()}

    def pack(self, state: Mapping[str, Array]) -> Float[Array, " state"]:
        """The compartments as one vector."""
        if self.uniform:
            return jnp.stack([state[name] for name in self.compartments]).ravel()
        parts = [
            jnp.reshape(state[name], math.prod(self.shape(name))) for name in self.compartments
        ]
        return jnp.concatenate(parts)

    def unpack(self, vector: Float[Array, " state"]) -> State:
        """Undo `pack`."""
        if self.uniform:
            rows = vector.reshape(-1, *shape_of(self.all_axes))
            return dict(zip(self.compartments, rows, strict=True))
        parts = zip(
            self.compartments, lax.split(vector, np.diff(self._starts).tolist()), strict=True
        )
        return {name: part.reshape(self.shape(name)) for name, part in parts}

    def totals(self, state: Mapping[str, Array]) -> State:
        """The state as results show it: summed over stages. It may have leading dimensions."""
        found = dict(state)
        for name in state:
            for _ in self.stages.get(name, ()):
                found[name] = sum_last(found[name])
        return found

    def entering(self, compartment: str, value: Any, what: str) -> Array:
        """A compartment's array, from people by stratum who are all in its first stage."""
        axes = self.axes(compartment)
        people = broadcast_placed(value, axes, self.all_axes, what)
        people = jnp.broadcast_to(people, shape_of(axes))
        for count in self.stages.get(compartment, {}).values():
            people = jnp.pad(people[..., None], [(0, 0)] * people.ndim + [(0, count - 1)])
        return people

    def changing(self, compartment: str, amount: Any, people: Array, what: str) -> Array:
        """A change by stratum: arrivals join the first stage, and leavers go from all alike."""
        added = self.entering(compartment, amount, what)
        if compartment not in self.stages:
            return added
        axes, dimensions = self.axes(compartment), self.dimensions(compartment)
        change, total = (
            rearranged(rearranged(each, dimensions, axes), axes, dimensions)
            for each in (added, people)
        )
        leaving = (change < 0) & (total > 0)
        return jnp.where(leaving, people * (change / jnp.where(leaving, total, 1)), added)

    def names(self) -> list[str]:
        """A name for each entry of the packed state, such as "I[patch=north]"."""
        return [
            label
            for name in self.compartments
            for label in stratum_labels(name, self.dimensions(name), "named")
        ]
