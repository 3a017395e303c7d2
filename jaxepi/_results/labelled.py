"""Arrays with the names of their dimensions and the labels of their strata."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.alignment import Axes
from jaxepi._declaration.calendar import Calendar
from jaxepi._declaration.dimensions import DESCRIPTION, described, dimensions
from jaxepi._declaration.targets import Target, axes_for
from jaxepi._engines.trajectory import Trajectory

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def labelled(
    name: str, values: Any, leading: Mapping[str, Any], axes: Axes, description: str = ""
) -> xr.DataArray:
    """An array whose first dimensions are `leading` (name: labels), and the rest these axes.

    Dimensions that are not those axes are numbered after the array's name.
    """
    values = np.asarray(values)
    coords = {**leading, **dimensions(axes, name, values.shape[len(leading) :])}
    return xr.DataArray(values, coords, list(coords), name, described(description))


def description_of(array: xr.DataArray) -> str:
    """The words that the model has for a labelled array, or ""."""
    return array.attrs.get(DESCRIPTION, "")


def labelled_series(
    model: AbstractModel, series: Series, values: Any, leading: Mapping[str, Any]
) -> xr.DataArray:
    """`labelled`, for the values of a series, which may be totals over some of the axes."""
    words = model.descriptions.get(series.names[0], "") if len(series.names) == 1 else ""
    return labelled(series.label, values, leading, series.strata.axes, words)


def labelled_draws(
    model: AbstractModel, name: str, target: Target, values: Any, leading: Mapping[str, Any]
) -> xr.DataArray:
    """`labelled`, for a fitted quantity. One that varies in time has a dimension for its times."""
    times = getattr(target.schedule, "times", None)
    dated = {f"{name}_time": np.asarray(times)} if hasattr(times, "shape") else {}
    words = model.descriptions.get(target.name, "")
    words = words and words + ", at the start" * target.initial
    own = axes_for(model, target)
    found = labelled(name, values, {**leading, **dated}, model.axes if own is None else own, words)
    if target.walk is not None and model.calendar.has_dates:
        found.coords[f"{name}_date"] = (f"{name}_time", model.calendar.dates(times))
    return found


def dataset(
    model: AbstractModel, values: Mapping[str, Any], leading: Mapping[str, Any]
) -> xr.Dataset:
    """Recorded values by name, with their times and dates."""
    arrays = {
        name: labelled(name, each, leading, model.axes_of(name), model.descriptions.get(name, ""))
        for name, each in values.items()
    }
    for name in arrays.keys() & {dim for each in arrays.values() for dim in each.dims}:
        raise InputError(
            f"{name!r} names both a dimension and something that is recorded, which xarray cannot "
            "hold apart. Rename one of them, or leave it out of record."
        )
    return with_dates(xr.Dataset(arrays), model.calendar)


def with_dates(found: Labelled, calendar: Calendar) -> Labelled:
    """A result with the unit of its `time`, and a `date` beside it if the calendar has dates."""
    if calendar.unit is not None:
        found["time"].attrs["time_unit"] = calendar.unit
    if calendar.has_dates:
        found = found.assign_coords(date=("time", calendar.dates(found["time"].values)))
    return found


def trajectory_dataset(trajectory: Trajectory) -> xr.Dataset:
    """`Trajectory.to_xarray`."""
    ok, times = np.asarray(trajectory.ok), np.asarray(trajectory.times)
    if times.ndim != 1:
        raise InputError("This result was made under vmap: take one entry of the batch first.")
    leading = {"run": np.arange(len(ok)), "time": times} if ok.ndim else {"time": times}
    found = dataset(trajectory.model, dict(trajectory), leading)  # type: ignore[call-overload]
    return found.assign_coords(ok=("run", ok)) if ok.ndim else found
