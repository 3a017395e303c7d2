"""Named arrays as the entries of one vector, and as the rows of a table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxepi._declaration import AbstractModel
from jaxepi._declaration.values import Frozen

Row = dict[str, Any]
Axes = Mapping[str, Sequence[Any]]


class ModelAxes(Frozen[Sequence[Any]]):
    """A model's axes, and those of each parameter, compartment and flow that has its own."""

    def __init__(self, model: AbstractModel) -> None:
        super().__init__(model.axes)
        named = model.recordable if model.layout.own_axes is not None else ()
        self.own: dict[str, Axes | None] = {name: model.axes_of(name) for name in named}
        self.own |= {f"initial.{name}": model.axes_of(name) for name in model.compartments}
        self.own |= {name: model.axes_of_parameter(name) for name in model.parameter_axes}


def entry_names(name: str, shape: tuple[int, ...], axes: Axes | None = None) -> list[str]:
    """A name for each entry, such as "beta[north]" if the array lies along the model's axes."""
    if not shape:
        return [name]
    own = axes.own.get(name) if isinstance(axes, ModelAxes) else None
    labels = list((own or axes or {}).values())
    if own and len(shape) == len(own) + 1:  # The values of a schedule, or a path.
        labels.insert(0, range(shape[0]))
    elif len(labels) == 1:
        labels *= len(shape)
    if len(labels) == len(shape) and 1 in shape and max(shape) > 1:
        labels = [axis for axis, size in zip(labels, shape, strict=True) if size > 1]
        shape = tuple(size for size in shape if size > 1)
    if tuple(map(len, labels)) != shape:
        labels = [range(size) for size in shape]
    return [
        f"{name}[{', '.join(str(axis[i]) for axis, i in zip(labels, index, strict=True))}]"
        for index in np.ndindex(shape)
    ]


@dataclass(frozen=True)
class Layout:
    """Where each named array lies along the last axis of a vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, arrays: Mapping[str, Any], leading: int = 0) -> Self:
        """The layout of these arrays, apart from their leading axes."""
        return cls(tuple((name, np.shape(each)[leading:]) for name, each in arrays.items()))

    @property
    def size(self) -> int:
        """The number of entries."""
        return sum(math.prod(shape) for _, shape in self.shapes)

    def names(self, axes: Axes | None = None) -> list[str]:
        """A name for each entry."""
        return [entry for name, shape in self.shapes for entry in entry_names(name, shape, axes)]

    def join(self, arrays: Mapping[str, Any]) -> np.ndarray:
        """Known arrays side by side, keeping any leading axes."""
        parts = []
        for name, shape in self.shapes:
            array = np.asarray(arrays[name], float)
            parts.append(array.reshape(*array.shape[: array.ndim - len(shape)], math.prod(shape)))
        return np.concatenate(parts, -1)

    def split(self, vector: Any) -> dict[str, Any]:
        """Undo `join`."""
        found, used = {}, 0
        for name, shape in self.shapes:
            part = vector[..., used : (used := used + math.prod(shape))]
            found[name] = part.reshape((*vector.shape[:-1], *shape))
        return found
