"""How far a fit's random walks have been drawn, and how far a function of its model looks."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.schedules import Schedule
from jaxepi._engines.core.failure import raise_if
from jaxepi._numerics.tracing import is_traced

M = TypeVar("M", bound=AbstractModel)
T = TypeVar("T")


class NotDrawn(InputError):
    """A run or an analysis goes on to `end`, which is past the draws of some parameter."""

    end: float


def drawn_before(model: M, limits: Mapping[str, float]) -> M:
    """The model with these of its schedules refusing any time from their limit on."""
    marked = {name: copy.copy(model.parameters[name]) for name in limits}
    for name, schedule in marked.items():
        vars(schedule).update(drawn_before=float(limits[name]))
    return model.with_parameters(marked) if marked else model


def _limits(model: AbstractModel) -> dict[str, float]:
    schedules = ((n, v) for n, v in model.parameters.items() if isinstance(v, Schedule))
    return {name: each.drawn_before for name, each in schedules if each.drawn_before < np.inf}


def require_drawn(model: AbstractModel, times: T) -> T:
    """Return the times, unless one of them needs a step that has not been drawn."""
    if not (limits := _limits(model)):
        return times
    name, end = min(limits, key=limits.__getitem__), times.max()  # type: ignore[attr-defined]
    limit = limits[name]

    def message(end: Any) -> str:
        end = float(np.max(end))
        return (
            f"The fit has drawn {name.partition(' (')[0]!r} only as far as t = {limit:.8g}, and "
            f"this needs it at t = {end:.8g}. Draw the later steps first, with "
            f"fit = fit.extended({end:.10g}); or use fit.predict, which does so itself."
        )

    if is_traced(end):
        return raise_if(end >= limit, end, message, times)
    if end >= limit:
        error = NotDrawn(message(end))
        error.end = float(end)
        raise error
    return times


def horizon(function: Callable[[Any], Any], model: AbstractModel) -> float | None:
    """The last time at which `function` runs or analyses the model, if that is past its draws."""
    end = None
    while limits := _limits(model):
        try:
            jax.eval_shape(lambda m=model: (function(m), None)[1])
        except NotDrawn as error:
            if end is None or error.end > end:  # Otherwise it is some other model's.
                end = error.end
                after = np.nextafter(end, np.inf)
                model = drawn_before(model, {n: max(v, after) for n, v in limits.items()})
                continue
        except Exception:  # The call itself will report it.
            pass
        break
    return end
