"""Putting named values, such as those of priors, grids and draws, in their places in a model."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx

from jaxepi._base.errors import unknown
from jaxepi._declaration.alignment import Axes, aligned
from jaxepi._declaration.by_axes import aligned_along
from jaxepi._declaration.inputs import as_initial, as_parameters
from jaxepi._declaration.labels import labels_of
from jaxepi._declaration.placement import form_of, note_use
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.system import AbstractModel
from jaxepi._declaration.values import as_floats


class Target(eqx.Module):
    """Where a named value goes: a parameter, the values of a schedule, or an initial state.

    Attributes:
        walk: If the schedule is a random walk, how it goes on.
    """

    name: str = eqx.field(static=True)
    initial: bool = eqx.field(static=True)
    schedule: Schedule | None = None
    walk: Any = None


def read_key(model: AbstractModel, key: str, where: str) -> tuple[str, bool]:
    """The name that a key such as "beta" or "initial.I" means, and whether it is a compartment."""
    name = key.removeprefix("initial.")
    if name != key:
        model.require_compartments([name], where)
    return name, name != key or (name in model.compartments and name not in model.parameters)


def place(
    model: AbstractModel, targets: Mapping[str, Target], values: Mapping[str, Any]
) -> AbstractModel:
    """The model with these values, named as the targets are, put in their places."""
    note_use(model)
    params: dict[str, Any] = {}
    initial: dict[str, Any] = {}
    for key, value in values.items():
        if key not in targets:
            raise unknown("fitted quantity", key, targets)
        target = targets[key]
        if labels_of(value) is not None:
            value = aligned_for(model, target, value, key)
        if target.schedule is not None:
            value = eqx.tree_at(lambda s: s.values, target.schedule, as_floats(value, key))
        (initial if target.initial else params)[target.name] = value
    # These values have been through the warnings of `bind`, so they go round it.
    layers = (as_initial(initial, model.layout, ambiguity=False),) if initial else ()
    return model._with(
        parameters={**model.parameters, **as_parameters(params)},
        initial_layers=(*model.initial_layers, *layers),
    )


def aligned_for(model: AbstractModel, target: Target, value: Any, what: str, lead: int = 0) -> Any:
    """Values for a target, along `lead` first dimensions, in the order of the model's axes."""
    if target.initial:
        own = tuple(model.layout.axes(target.name))
        if len(own) < len(model.axes):
            return aligned_along(value, own, model.axes, what, lead)
        return aligned(value, model.axes, what, "strata", lead)
    lead += target.schedule is not None
    if target.name in model.parameter_axes:
        return aligned_along(value, model.parameter_axes[target.name], model.axes, what, lead)
    return aligned(value, model.axes, what, form_of(model, target.name, value, lead), lead)


def axes_for(model: AbstractModel, target: Target) -> Axes | None:
    """The axes that a target's values are declared to lie along, if any."""
    return (
        model.layout.axes(target.name) if target.initial else model.axes_of_parameter(target.name)
    )


def shape_in_functions(model: AbstractModel, target: Target) -> tuple[int, ...] | None:
    """If a target lacks some axes, its shape with a dimension of length 1 for each of those."""
    own = axes_for(model, target)
    if own is None or not own.keys() < model.axes.keys():
        return None
    return tuple(len(labels) if axis in own else 1 for axis, labels in model.axes.items())
