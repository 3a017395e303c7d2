"""The dimensions and coordinates of an ensemble in a dataset or a file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxepi._ensembles.layout import Layout


class Naming:
    """Names for what is added to a model's own, which may be anything and come first.

    Attributes:
        grid_dims: A dimension for each axis of the grid: "beta", or "grid.I" if "I" is taken.
    """

    def __init__(self, layout: Layout, grid: Mapping[str, np.ndarray]) -> None:
        self._layout, self._grid = layout, grid
        self._taken = {*layout.dims, *layout.labels, "time", "run"}
        self.grid_dims = [self.free(f"grid.{key}" if key in self._taken else key) for key in grid]

    def free(self, name: str) -> str:
        """This name, or one like it that nothing else has."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]:
        """Dimensions, values and attributes by name. Arrays in a grid are labelled by number."""
        layout, calendar = self._layout, self._layout.calendar
        unit = {} if calendar.unit is None else {"time_unit": calendar.unit}
        found = {"time": (("time",), layout.times, unit)}
        if calendar.has_dates:
            found[self.free("date")] = (("time",), calendar.dates(layout.times), {})
        found |= {dim: ((dim,), labels, {}) for dim, labels in layout.labels.items()}
        for dim, values in zip(self.grid_dims, self._grid.values(), strict=True):
            found[dim] = ((dim,), values if values.ndim == 1 else np.arange(len(values)), {})
        return dict(found)
