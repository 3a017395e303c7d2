"""Scenarios: parameters set or scaled from a time on, whatever they were before."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.scenarios import BASELINE, changed
from jaxepi._studies.error_context import within
from jaxepi._studies.schema import ScenarioSection
from jaxepi._studies.study import Study, fixed_value


@dataclass(frozen=True)
class Change:
    """A scenario, in the terms of `Fit.predict`."""

    params: dict[str, Any]
    since: float | None
    description: str

    def apply(self, model: AbstractModel) -> AbstractModel:
        return changed(model, self.params, self.since)


def build_scenarios(study: Study) -> dict[str, Change]:
    """The study's scenarios by name, each tried on the model so that a mistake shows now."""
    found: dict[str, Change] = {}
    for number, scenario in enumerate(study.document.scenarios, 1):
        with within(f"scenarios[{number}]"):
            if scenario.name in (*found, BASELINE):
                raise InputError(f"The name {scenario.name!r} is taken. Choose another.")
            found[scenario.name] = change = _change(study, scenario)
            try:
                change.apply(study.model).check()
            except InputError as error:
                if "constant parameters only" not in str(error):
                    raise
                raise InputError(
                    "It changes, part of the way through, a parameter that must stay constant "
                    "because an impulse's times or a time-varying parameter are worked out from "
                    "it. Change the time-varying one, or leave out from."
                ) from None
    return found


def _change(study: Study, scenario: ScenarioSection) -> Change:
    for name in (*scenario.set, *scenario.scale):
        if name not in study.model.parameters:
            raise unknown("parameter", name, study.model.parameters)
    params = {name: fixed_value(study, fixed, name) for name, fixed in scenario.set.items()}
    params |= {name: _scaled(name, factor) for name, factor in scenario.scale.items()}
    since = None if scenario.first is None else study.time(scenario.first)
    return Change(params, since, scenario.description)


def _scaled(name: str, factor: Any) -> Callable[[Any], Any]:
    return lambda p: p[name] * np.asarray(factor, float)
