"""Finding the mistakes in a model's functions by tracing them, before anything is run."""

from typing import TYPE_CHECKING, Any

import jax

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration import triggers
from jaxepi._declaration.calendar import undated
from jaxepi._declaration.dropped_labels import refuse_dropped_labels
from jaxepi._declaration.indexing import Lookups, require_in_range
from jaxepi._declaration.names import parameters_read
from jaxepi._declaration.parts import exercise
from jaxepi._declaration.placement import asked_once
from jaxepi._numerics.tracing import is_traced

if TYPE_CHECKING:
    from jaxepi._declaration.system import AbstractModel


def check(model: "AbstractModel") -> None:
    """Refuse wrong names, shapes, indices and orders of strata."""
    names = model.recordable
    for index, name in enumerate(names):
        if name in names[:index]:
            raise InputError(
                f"{name!r} names two things. Compartments, flows and outputs are all read "
                "from a result by name, so their names must differ."
            )
    for name in model.descriptions:
        if name not in names and name not in model.parameters:
            raise unknown("name", name, [*model.parameters, *names], "descriptions")
    model.check_values()
    model = undated(model.stamped())
    Lookups(exercise, model).check(jax.tree.leaves(model), ())
    refuse_dropped_labels(model)
    if changed := triggers.changed_parameters(model):
        with parameters_read() as read:
            jax.eval_shape(lambda: (model.schedules(), model.impulse_times()))
        if both := sorted(read.intersection(changed)):
            raise InputError(
                f"A Trigger changes {both[0]!r}, but a schedule or an impulse's times read it, "
                "and those are worked out before the run. Give them a parameter of their own."
            )


def check_indices(model: "AbstractModel", times: Any) -> None:
    """Refuse what a run's parameters or times make wrong: an index, or an order of strata."""
    model.check_values()
    span = []
    if not is_traced(times):
        first, last = float(times[0]), float(times[-1])
        # The rates at the last time move nobody.
        span = [first, max(first, last - getattr(model, "dt", 1e-9 * (last - first)))]
    require_in_range(exercise, model, span)
    if model.axes:
        asked_once(refuse_dropped_labels, model)
