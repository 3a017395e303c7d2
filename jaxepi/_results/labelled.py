"""Arrays with the names of their dimensions and the labels of their strata."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel, Migration, Model
from jaxepi._engines.trajectory import Trajectory


def labelled(
    model: AbstractModel, name: str, values: Any, leading: Mapping[str, Any]
) -> xr.DataArray:
    """An array whose first dimensions are `leading` (name: labels), and the rest the model's axes.

    Dimensions that are not the model's axes are numbered after the array's name.
    """
    values = np.asarray(values)
    rest, axes = values.shape[len(leading) :], dict(model.axes)
    flow = model.flows.get(name) if isinstance(model, Model) else None
    if isinstance(flow, Migration):
        axes[f"to_{flow.axis}"] = axes[flow.axis]
    if rest != tuple(map(len, axes.values())):
        axes = {f"{name}_dim_{i}": tuple(range(n)) for i, n in enumerate(rest)}
    coords = {**leading, **{axis: _coordinate(labels) for axis, labels in axes.items()}}
    return xr.DataArray(values, coords, list(coords), name)


def _coordinate(labels: tuple[Any, ...]) -> np.ndarray:
    plain = all(isinstance(label, int | float) for label in labels)
    return np.array(labels if plain else [str(label) for label in labels])


def dataset(
    model: AbstractModel, values: Mapping[str, Any], leading: Mapping[str, Any]
) -> xr.Dataset:
    """Recorded values by name; with a calendar, a `date` coordinate goes beside `time`."""
    found = xr.Dataset({name: labelled(model, name, v, leading) for name, v in values.items()})
    calendar = model.calendar
    if calendar.unit is not None:
        found["time"].attrs["time_unit"] = calendar.unit
        if calendar.origin is not None:
            found = found.assign_coords(date=("time", calendar.dates(leading["time"])))
    return found


def trajectory_dataset(trajectory: Trajectory) -> xr.Dataset:
    """`Trajectory.to_xarray`."""
    ok, times = np.asarray(trajectory.ok), np.asarray(trajectory.times)
    if times.ndim != 1:
        raise InputError("This result was made under vmap: take one entry of the batch first.")
    leading = {"run": np.arange(len(ok)), "time": times} if ok.ndim else {"time": times}
    found = dataset(trajectory.model, dict(trajectory), leading)  # type: ignore[call-overload]
    return found.assign_coords(ok=("run", ok)) if ok.ndim else found
