"""Telling whether a model that a result keeps is still the one that gave the result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation.data import Data
from jaxepi._declaration import AbstractModel
from jaxepi._engines.request import recorded_shapes
from jaxepi._execution import fingerprint


class ModelChecksum:
    """What a model, and the observation models of its data, computed when this was made.

    The model must have a value for every parameter that the observation models read.
    """

    def __init__(self, model: AbstractModel, data: Data | None = None) -> None:
        self._model, self._data = model, data
        self._of_model = self._model_stamp(), self._model_checksum()
        self._of_series: Any = self._series_stamps(), self._series_checksum()

    def __getstate__(self) -> dict[str, Any]:
        # numpyro orders a prior's arrays differently in each process, and the checksum with them.
        return vars(self) | {"_of_series": None}

    def require_model(self) -> None:
        """Refuse to go on if an outside value has changed what the model's functions compute."""
        self._of_model = _unchanged(
            self._of_model, self._model_stamp(), self._model_checksum, "The model"
        )

    def require_observation_models(self) -> None:
        """The same for the observation models, which a forecast does not use."""
        stamps = self._series_stamps()
        was = self._of_series or (stamps, self._series_checksum())
        self._of_series = _unchanged(was, stamps, self._series_checksum, "The observation model")

    def _model_stamp(self) -> Any:
        return self._model.stamped().watched.stamp

    def _model_checksum(self) -> str:
        return _checksum(fingerprint.behaviour, self._model.stamped(), np.zeros(()))

    def _series_stamps(self) -> Any:
        return jax.tree.structure(self._data and self._data.stamped())

    def _series_checksum(self) -> str:
        return (
            _checksum(_distributions, self._model.stamped(), self._data.stamped())
            if self._data
            else ""
        )


def _checksum(function: Callable[..., Any], *inputs: Any) -> str:
    """Taken once for all stamped inputs that differ only in their numbers."""
    leaves, structure = jax.tree.flatten(inputs)
    kinds = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
    return _remembered(function, structure, kinds)


@functools.lru_cache(maxsize=256)
def _remembered(function: Callable[..., Any], structure: Any, kinds: Any) -> str:
    return fingerprint.of_code(function, *structure.unflatten(np.zeros(*kind) for kind in kinds))


def _unchanged(was: Any, stamp: Any, checksum: Callable[[], str], what: str) -> Any:
    if stamp == was[0]:
        return was
    try:
        same = checksum() == was[1]
    except (InputError, TypeError, ValueError):  # The new value has another shape.
        same = False
    if not same:
        raise InputError(
            f"{what} is no longer the one that was fitted: a value that its functions read from "
            "outside, such as a global variable or an array, has changed since. Set it back, or "
            "fit again. To try other values, make it a parameter and use predict(params=...)."
        )
    return stamp, was[1]


def _distributions(model: AbstractModel, data: Data) -> Any:
    shapes = recorded_shapes(model, data.record)
    path = {name: jnp.ones((len(data.grid), *shape)) for name, shape in shapes.items()}
    found = [series.distribution(model, series.expected(path, model)) for series in data.series]
    return jax.tree.leaves(found), np.frombuffer(str(jax.tree.structure(found)).encode(), np.uint8)
