"""What the dimensions of a recorded array are called, and the labels along them."""

from typing import Any

import numpy as np

from jaxepi._declaration.alignment import Axes, shape_of

DESCRIPTION = "long_name"  # The attribute that the CF conventions name, and xarray plots.


def described(words: str) -> dict[str, str]:
    """The attributes of an array that has this description, which may be empty."""
    return {DESCRIPTION: words} if words else {}


def dimensions(axes: Axes, name: str, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Labels by dimension. If the shape is not that of the axes, they are numbered after `name`."""
    if shape != shape_of(axes):
        axes = {f"{name}_dim_{i}": tuple(range(n)) for i, n in enumerate(shape)}
    return {axis: _coordinate(labels) for axis, labels in axes.items()}


def _coordinate(labels: tuple[Any, ...]) -> np.ndarray:
    plain = all(isinstance(label, int | float) for label in labels)
    return np.array(labels if plain else [str(label) for label in labels])
