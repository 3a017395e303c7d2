"""What the dimensions of a recorded array are called, and the labels along them."""

from typing import Any

import numpy as np

from jaxepi._declaration.alignment import shape_of
from jaxepi._declaration.system import AbstractModel


def dimensions(model: AbstractModel, name: str, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Labels by dimension. Dimensions that are not the model's axes are numbered after `name`."""
    axes = model.axes_of(name)
    if shape != shape_of(axes):
        axes = {f"{name}_dim_{i}": tuple(range(n)) for i, n in enumerate(shape)}
    return {axis: _coordinate(labels) for axis, labels in axes.items()}


def _coordinate(labels: tuple[Any, ...]) -> np.ndarray:
    plain = all(isinstance(label, int | float) for label in labels)
    return np.array(labels if plain else [str(label) for label in labels])
