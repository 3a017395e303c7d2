"""A flow in a model: an array of events, their rates, and what they change.

The events have the dimensions of their origin. If they have several destinations, those lie along
one more, which is last.
"""

import abc
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxepi._declaration.alignment import Axes, shape_of
from jaxepi._declaration.layout import State, StateLayout
from jaxepi._declaration.names import Names
from jaxepi._declaration.noise import EventNoise
from jaxepi._declaration.reshaping import rearranged


@dataclass(frozen=True, eq=False, kw_only=True)
class Events(abc.ABC):
    """What engines and analyses know of a flow.

    Attributes:
        flow: The name of the declared flow. Ageing has events for each compartment.
        intensity: A function of `(t, x, p)` that gives each event's hazard if there is a source,
            and its total rate if not.
        source: The compartment whose people each run the hazard, or None.
        takes: How many people an event takes from its origin, by compartment.
        gives: How many it adds to its destination, if that lies in the compartment.
        origin: The labels along each dimension of the origins.
        destination: Those of the dimensions that only the destinations have.
        event_axes: Those of the dimensions of the recorded counts.
        infection: Whether the events are new infections.
        noise: The gamma white noise on the hazard, if any.
        checks: For a parameter that the flow names, a function of `p` that refuses a bad value.
    """

    flow: str
    intensity: Callable[[ArrayLike, Any, Names], Array]
    source: str | None
    takes: Mapping[str, int]
    gives: Mapping[str, int]
    origin: Axes
    destination: Axes
    event_axes: Axes
    infection: bool = False
    noise: EventNoise | None = None
    checks: Mapping[str, Callable[[Names], Any]] = field(default_factory=dict)

    @abc.abstractmethod
    def by_destination(self, values: Array, compartment: str) -> Array:
        """Values of the events, summed over those that lead to each stratum of a compartment."""

    @property
    def destinations(self) -> int:
        """How many events begin at each origin."""
        return math.prod(shape_of(self.destination))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the events."""
        return (*shape_of(self.origin), *[self.destinations] * bool(self.destination))

    def by_origin(self, values: Array) -> Array:
        """Values of the events, summed over their destinations."""
        return values.sum(-1) if self.destination else values

    def at_origin(self, values: Array) -> Array:
        """A value for each origin, in a shape that broadcasts over the events."""
        return values[..., None] if self.destination else values

    def at_destination(self, values: Array, compartment: str, outside: float) -> Array:
        """For each event, the value in the stratum to which it leads, if it leads to one."""
        like = jax.ShapeDtypeStruct(self.shape, values.dtype)
        read = jax.linear_transpose(lambda each: self.by_destination(each, compartment), like)
        return jnp.where(read(jnp.ones_like(values))[0] > 0, read(values)[0], outside)

    def rate(self, intensity: Array, state: Mapping[str, Array]) -> Array:
        """Events per unit of time."""
        return intensity if self.source is None else intensity * self.at_origin(state[self.source])

    def change(self, counts: Array) -> State:
        """What so many of each event add to each compartment. It is linear in `counts`."""
        found = {name: -size * self.by_origin(counts) for name, size in self.takes.items()}
        for name, size in self.gives.items():
            arrivals = self.by_destination(counts if size == 1 else size * counts, name)
            found[name] = arrivals + found[name] if name in found else arrivals
        return found

    def recorded(self, counts: Array) -> Array:
        """Counts of the events as results show them. It is linear in `counts`."""
        return rearranged(self._unfolded(counts), self._dimensions, self.event_axes)

    def one(self, place: Array, goal: Array, happens: Array) -> Array:
        """Counts that are 1 for the event with this origin and destination, if it happens."""
        chosen = happens & (self._places() == place) if self.origin else happens
        if self.destination:
            chosen = chosen[..., None] & (lax.iota(np.int32, self.destinations) == goal)
        return jnp.where(chosen, 1.0, 0.0)

    def fire(self, place: Array, goal: Array, happens: Array) -> State:
        """What that one event adds to each compartment."""
        return self.change(self.one(place, goal, happens))

    @property
    def _dimensions(self) -> Axes:
        return {**self.origin, **self.destination}

    def _unfolded(self, values: Array) -> Array:
        return values.reshape(shape_of(self._dimensions)) if len(self.destination) > 1 else values

    def _places(self) -> Array:
        shape = shape_of(self.origin)
        return lax.iota(np.int32, math.prod(shape)).reshape(shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class Transfer(Events):
    """Events that move people between compartments, or into or out of the system.

    People keep their place along each axis that both ends have, and begin in the first stage.

    Attributes:
        into: The position at which they arrive along an axis, where it is always the same.
    """

    layout: StateLayout
    into: Mapping[str, int] = field(default_factory=dict)

    def by_destination(self, values: Array, compartment: str) -> Array:
        return self._arrivals(self._unfolded(values), compartment)

    def _arrivals(self, values: Array, compartment: str) -> Array:
        target = self.layout.dimensions(compartment)
        carried = [self._carried(axis) for axis in target]
        values = rearranged(values, self._dimensions, carried)
        for position, (axis, labels) in enumerate(target.items()):
            if carried[position] not in self._dimensions:
                there = np.arange(len(labels)) == self.into.get(axis, 0)
                values = values * rearranged(there.astype(float), [axis], target)
        return values

    def _carried(self, axis: str) -> str:
        """The dimension of the events that says where people arrive along an axis."""
        return f"to_{axis}" if axis in self.into or f"to_{axis}" in self.destination else axis


@dataclass(frozen=True, eq=False, kw_only=True)
class Progression(Transfer):
    """Events that move people on by one age group or stage. Only from the last do they leave.

    Attributes:
        along: The dimension of the source along which they move.
    """

    along: str

    def by_destination(self, values: Array, compartment: str) -> Array:
        if compartment != self.source:
            return self._arrivals(self._last(values), compartment)
        shift = [(1, -1, 0) if each == self.along else (0, 0, 0) for each in self.origin]
        return lax.pad(self.by_origin(values), jnp.zeros((), values.dtype), shift)

    def recorded(self, counts: Array) -> Array:
        kept = self._unfolded(counts) if self.along in self.event_axes else self._last(counts)
        return rearranged(kept, self._dimensions, self.event_axes)

    def _last(self, values: Array) -> Array:
        return lax.index_in_dim(self._unfolded(values), -1, list(self.origin).index(self.along))


@dataclass(frozen=True, eq=False, kw_only=True)
class Movement(Events):
    """Events that move people from any stratum of an axis to any other.

    Attributes:
        position: That of the axis among the origin's dimensions.
    """

    position: int

    def by_destination(self, values: Array, compartment: str) -> Array:
        return jnp.moveaxis(values.sum(self.position), -1, self.position)

    def fire(self, place: Array, goal: Array, happens: Array) -> State:
        # Unlike counts for all events, this costs no more than the compartment's size.
        stride = math.prod(shape_of(self.origin)[self.position + 1 :])
        origin = lax.rem(lax.div(place, np.int32(stride)), np.int32(self.destinations))
        here, there = (self._places() == at for at in (place, place + (goal - origin) * stride))
        moved = jnp.where(happens & there, 1.0, 0.0) - jnp.where(happens & here, 1.0, 0.0)
        return dict.fromkeys(self.takes, moved)
