"""Telling whether a model that a result keeps is still the one that gave the result."""

from typing import Any

import jax

from jaxepi._base.errors import InputError
from jaxepi._calibration.data import Data, observation_models
from jaxepi._declaration import AbstractModel
from jaxepi._engines import fingerprint


class Witness:
    """What a model, and the observation models of its data, computed when this was made."""

    def __init__(self, model: AbstractModel, data: Data | None = None) -> None:
        self._model, self._data = model, data
        self._stamps, self._checksum = self._stamped(), self._computed()

    def require_unchanged(self) -> None:
        """Refuse to go on if an outside value has changed what the functions compute."""
        if (stamps := self._stamped()) == self._stamps:
            return
        if self._computed() != self._checksum:
            raise InputError(
                "The model is no longer the one that was fitted: a value that its functions read "
                "from outside, such as a global variable or an array, has changed since. Set it "
                "back, or fit again. To try other values, make it a parameter and use "
                "predict(params=...)."
            )
        self._stamps = stamps

    def _stamped(self) -> Any:
        laws = [series.law for series in self._data.series] if self._data else []
        return [self._model.stamped().watched.stamp, *(law.current() for law in laws)]

    def _computed(self) -> tuple[str, str]:
        model = self._model.stamped()
        laws = fingerprint.of_code(_laws, model, self._data) if self._data else ""
        return fingerprint.of_model(model), laws


def _laws(model: AbstractModel, data: Data) -> list[Any]:
    laws = observation_models((model, data))
    return jax.tree.leaves([a.log_prob(s.values) for a, s in zip(laws, data.series, strict=True)])
