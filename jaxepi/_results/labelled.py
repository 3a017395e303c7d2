"""Arrays with the names of their dimensions and the labels of their strata."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.dimensions import dimensions
from jaxepi._declaration.layout import StateLayout
from jaxepi._engines.trajectory import Trajectory


def labelled(
    model: AbstractModel, name: str, values: Any, leading: Mapping[str, Any]
) -> xr.DataArray:
    """An array whose first dimensions are `leading` (name: labels), and the rest the model's axes.

    Dimensions that are not the model's axes are numbered after the array's name.
    """
    values = np.asarray(values)
    coords = {**leading, **dimensions(model, name, values.shape[len(leading) :])}
    return xr.DataArray(values, coords, list(coords), name)


def labelled_series(
    model: AbstractModel, series: Series, values: Any, leading: Mapping[str, Any]
) -> xr.DataArray:
    """`labelled`, for the values of a series, which may be totals over some of the axes."""
    picks = dict(zip(model.axes, series.picks, strict=False))
    kept = {a: own for a, own in model.axes.items() if len(picks.get(a) or ()) < len(own)}
    return labelled(
        model._with(layout=StateLayout(model.compartments, kept)), series.label, values, leading
    )


def dataset(
    model: AbstractModel, values: Mapping[str, Any], leading: Mapping[str, Any]
) -> xr.Dataset:
    """Recorded values by name; with a calendar, a `date` coordinate goes beside `time`."""
    found = xr.Dataset({name: labelled(model, name, v, leading) for name, v in values.items()})
    calendar = model.calendar
    if calendar.unit is not None:
        found["time"].attrs["time_unit"] = calendar.unit
    if calendar.has_dates:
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
