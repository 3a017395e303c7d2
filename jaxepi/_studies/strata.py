"""Matching the labels in a study's tables with those of its model's axes."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxepi._base.errors import InputError, listing
from jaxepi._declaration import AbstractModel
from jaxepi._studies.sources import ArrayOptions, Tabled
from jaxepi._tables.advice import written
from jaxepi._tables.dates import is_dated
from jaxepi._tables.matrices import label_key, read_grid
from jaxepi._tables.request import checked_request
from jaxepi._tables.words import unit

Axes = Mapping[str, Sequence[Any]]


def _axis_of(name: Any, labels: Sequence[Any], axes: Axes) -> str | None:
    """The axis of that name, or else the only one that has most of these labels."""
    for axis in axes:
        if name is not None and label_key(name) == label_key(axis):
            return axis
    keys = set(map(label_key, labels))
    shared = {axis: len(keys & set(map(label_key, own))) for axis, own in axes.items()}
    best = [axis for axis in axes if 0 < shared[axis] == max(shared.values())]
    return best[0] if len(best) == 1 else None


def _places(labels: Sequence[Any], axis: str, axes: Axes, table: Path) -> list[int]:
    """Where on the axis each label is."""
    own = {label_key(label): i for i, label in enumerate(axes[axis])}
    if strange := [str(each) for each in dict.fromkeys(labels) if label_key(each) not in own]:
        raise InputError(
            f"{table} has the labels {listing(strange)}, and the model's axis {axis!r} has "
            f"{listing(map(str, axes[axis]))}. Give exclude = {written(strange)} to leave them "
            f'out, or match them with rename = {{ {written(strange[0])} = "..." }}.'
        )
    return [own[label_key(each)] for each in labels]


def over_axes(frame: pd.DataFrame, axes: Axes, table: Path) -> tuple[np.ndarray, list[str]]:
    """A frame's strata as an array (time, *axes), NaN where it lacks one, and those axes."""
    places: dict[str, list[int]] = {}
    for level, name in enumerate(frame.columns.names):
        labels = list(frame.columns.get_level_values(level))
        free = {axis: own for axis, own in axes.items() if axis not in places}
        axis = _axis_of(name, labels, free) or (next(iter(free)) if len(free) == 1 else None)
        if axis is None:
            advice = (
                'Say which, as in by = { axis = "column" }.' if free else "Choose one with where."
            )
            raise InputError(
                f"{table} has the strata {listing(dict.fromkeys(labels))}, and it is unclear which "
                f"of the model's axes they are on. Those free are: {listing(free)}. {advice}"
            )
        places[axis] = _places(labels, axis, axes, table)
    used = [axis for axis in axes if axis in places]
    if len(set(zip(*places.values(), strict=True))) < frame.shape[1]:
        raise InputError(f"{table} spells one label in two ways. Make them one with rename.")
    array = np.full((len(frame), *(len(axes[axis]) for axis in used)), np.nan)
    at = tuple(np.asarray(places[axis]) for axis in used)
    np.moveaxis(array, 0, -1)[at] = frame.to_numpy().T
    return array, used


def table_array(model: AbstractModel, path: Path, source: Tabled, name: str | None) -> Any:
    """A parameter or an initial value from a table, with its labels as the model spells them."""
    options = {key: getattr(source, key) for key in ArrayOptions.model_fields}
    array = read_grid(checked_request(path, value=source.value, **options)) * source.scale
    if getattr(source, "transpose", False):
        if array.ndim != 2:
            raise InputError(f"transpose is for a matrix, and {path} has shape {array.shape}.")
        array = array.T
    if array.ndim > 2:
        return array.assign_coords({d: _spelt(model, i, path) for d, i in array.indexes.items()})
    side = array.index
    timed = is_dated(str(side[0])) or unit(str(side.name)) or side.name in ("t", "time")
    if timed and _axis_of(side.name, list(side), model.axes) is None and array.size > 1:
        raise InputError(
            f'{path} varies in time, so it needs kind = "piecewise" or "interpolated".'
        )
    if array.size == 1:
        return float(array.to_numpy().item())
    own = np.shape(model.parameters.get(name, 0)) if name else ()
    if not model.axes and not own:
        raise InputError(
            f"{path} holds an array of shape {array.shape}, but the model has no axes. Choose one "
            'number with where and value; or, if it varies in time, give kind = "piecewise" or '
            '"interpolated".'
        )
    sizes = {len(each) for each in model.axes.values()} | {math.prod(model.shape), *own}
    for i, index in enumerate(array.axes):
        if index.dtype.kind != "i":
            array = array.set_axis(_spelt(model, index, path), axis=i)
        elif len(index) not in sizes:
            raise InputError(
                f"{path} has no labels, and its shape {array.shape} does not suit the model's "
                f"axes, of lengths {model.shape}. Choose a column with value; or, if it varies in "
                "time, give kind."
            )
    return array


def _spelt(model: AbstractModel, index: pd.Index, path: Path) -> pd.Index:
    axis = _axis_of(index.name, list(index), model.axes)
    if axis is None:
        return index
    labels = [model.axes[axis][i] for i in _places(list(index), axis, model.axes, path)]
    return type(index)(labels, name=index.name)
