"""Checking what a caller asks to analyse, before any work starts."""

from typing import Any

import numpy as np

from jaxepi._analysis.dynamics import Dynamics, FlowDynamics, forcings
from jaxepi._analysis.step_dynamics import StepDynamics
from jaxepi._base.errors import InputError
from jaxepi._base.limits import require_memory
from jaxepi._declaration import Model, StepModel
from jaxepi._declaration.calendar import as_times
from jaxepi._declaration.checks import check_indices
from jaxepi._declaration.triggers import refuse_triggers, switched_off
from jaxepi._engines.core.horizon import require_drawn
from jaxepi._engines.request import as_model
from jaxepi._numerics.tracing import is_traced

_MATRICES = 16  # Dense matrices over the states that an analysis holds at once.


def dynamics_of(model: Any, params: Any, initial: Any, time: Any, what: str = "") -> Dynamics:
    """The model with its overrides applied, at one time, and before any switch or trigger fires.

    `what` names an analysis of the long run, which refuses those.
    """
    model = as_model(model).bind(params, initial)
    if what:
        refuse_triggers(model, what)
    model = switched_off(model)
    moment: Any = model.calendar.convert(as_times(time, "time"))
    if moment.shape or not (is_traced(moment) or np.isfinite(moment)):
        raise InputError(f"time must be one finite number or date, not {time!r:.80}.")
    if (driven := forcings(model)) and initial is None and (is_traced(moment) or moment != 0):
        raise InputError(
            f"The flow {driven[0]!r} varies a parameter by a rate rule, so its value is known only "
            "at time 0. Give the state at this time too, or use je.effective_r on a simulation."
        )
    require_memory(
        _MATRICES * 8 * model.size**2, f"Analysing {model.size:,} states", "Merge strata."
    )
    # Without its title, a model shares compiled code with its variants.
    model = model.dated()._with(name="model")
    moment = require_drawn(model, moment if is_traced(moment) else np.asarray(moment))
    check_indices(model, [moment])
    found: Dynamics
    if isinstance(model, StepModel):
        found = StepDynamics(model, moment)
    else:
        found = FlowDynamics(model, moment)
    for name in found.targets:
        if name not in model.infected:
            raise InputError(
                f"New infections join {name!r}, so the model must list it, with every other "
                f"infected compartment: infected=[{name!r}, ...]."
            )
    return found


def require_infection(dynamics: Dynamics) -> Dynamics:
    """Refuse a model that does not say which of its flows are new infections."""
    if not dynamics.targets:
        how = (
            "Declare them with Infection(source, target, hazard)"
            if isinstance(dynamics.model, Model)
            else "Name their counts with infections={flow: compartment}"
        )
        raise InputError(
            f"The model marks no flow as new infections. {how}, and list the infected "
            "compartments with infected=[...]."
        )
    return dynamics
