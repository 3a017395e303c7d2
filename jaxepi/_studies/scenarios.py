"""A study's scenarios: parameters set or scaled from a time on, whatever they were before."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration.names import Names, NotConstant
from jaxepi._declaration.scenarios import BASELINE, Scenario
from jaxepi._studies.error_context import within
from jaxepi._studies.parameters import fixed_value
from jaxepi._studies.study import Study


def build_scenarios(study: Study) -> dict[str, Scenario]:
    """The study's scenarios by name, each tried on the model so that a mistake shows now."""
    found: dict[str, Scenario] = {}
    for number, section in enumerate(study.document.scenarios, 1):
        with within(f"scenarios[{number}]"):
            if section.name in (*found, BASELINE):
                raise InputError(f"The name {section.name!r} is taken. Choose another.")
            for name in (*section.set, *section.scale):
                if name not in study.model.parameters:
                    raise unknown("parameter", name, study.model.parameters)
            params = {name: fixed_value(study, fixed, name) for name, fixed in section.set.items()}
            params |= {name: _scaled(name, factor) for name, factor in section.scale.items()}
            since = None if section.first is None else study.time(section.first)
            found[section.name] = Scenario(params, since, description=section.description)
            try:
                found[section.name].apply(study.model).check()
            except NotConstant:
                raise InputError(
                    "It changes, part of the way through, a parameter that must stay constant "
                    "because an impulse's times or a time-varying parameter are worked out from "
                    "it. Change the time-varying one, or leave out from."
                ) from None
    return found


def _scaled(name: str, factor: object) -> Callable[[Names], Array]:
    return lambda p: p[name] * np.asarray(factor, float)
