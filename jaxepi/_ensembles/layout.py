"""Where each recorded number lies among a run's cells, and what its dimensions are called."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi._declaration import AbstractModel
from jaxepi._declaration.calendar import Calendar
from jaxepi._declaration.dimensions import described, dimensions
from jaxepi._engines.request import recorded_shapes


@dataclass(frozen=True, eq=False)
class Layout:
    """A run is one vector of cells: each name's (time, *axes) in turn, then its extinction.

    Attributes:
        times: The saved times.
        dims: For each recorded name, its dimensions after time.
        labels: The labels along each of those dimensions.
        flows: The names that are counts since the previous time.
        calendar: How the times are to be read.
        extinction: Whether the last cells say, for each time, that nobody is infected.
        descriptions: The model's words for the recorded names that have any.
    """

    times: np.ndarray
    dims: Mapping[str, tuple[str, ...]]
    labels: Mapping[str, np.ndarray]
    flows: tuple[str, ...]
    calendar: Calendar
    extinction: bool
    descriptions: Mapping[str, str]

    @staticmethod
    def of(model: AbstractModel, times: Any, record: tuple[str, ...], extinction: bool) -> "Layout":
        """The layout of these names of a model."""
        dims: dict[str, tuple[str, ...]] = {}
        labels: dict[str, np.ndarray] = {}
        for name, shape in recorded_shapes(model, record).items():
            own = dimensions(model.axes_of(name), name, shape)
            dims[name] = tuple(own)
            labels |= own
        flows = tuple(name for name in record if name in model.flows)
        words = {name: text for name, text in model.descriptions.items() if name in record}
        return Layout(np.asarray(times), dims, labels, flows, model.calendar, extinction, words)

    def attributes(self, name: str) -> dict[str, str]:
        """Those of a name's array in a dataset or a file."""
        return described(self.descriptions.get(name, ""))

    def shape(self, name: str) -> tuple[int, ...]:
        """(time, *axes) of a name."""
        return (len(self.times), *(len(self.labels[dim]) for dim in self.dims[name]))

    @property
    def cells(self) -> int:
        """How many numbers one run gives."""
        named = sum(math.prod(self.shape(name)) for name in self.dims)
        return named + len(self.times) * self.extinction

    def split(self, array: np.ndarray) -> dict[str, np.ndarray]:
        """An array with the cells on its last axis, by name."""
        found, used = {}, 0
        for name in self.dims:
            shape = self.shape(name)
            part = array[..., used : (used := used + math.prod(shape))]
            found[name] = part.reshape(*array.shape[:-1], *shape)
        return found
