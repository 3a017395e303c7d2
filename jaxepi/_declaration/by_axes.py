"""Parameters that are known to lie along particular axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._declaration.alignment import Axes, aligned, axes_named, shape_of
from jaxepi._declaration.by import By
from jaxepi._declaration.labels import Labels, Rows, labels_of
from jaxepi._declaration.reshaping import among, as_contacts
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.values import Function

if TYPE_CHECKING:
    from jaxepi._declaration.system import AbstractModel


def by_axes(model: "AbstractModel", name: str, value: Any) -> Any:
    """A parameter's value in the order of its axes, or None if it has no axes of its own.

    The result is a `By` if they are not those that the model already knows it to have.
    """
    known, axes, what = model.parameter_axes.get(name, ()), model.axes, f"Parameter {name!r}"
    inner = value.values if isinstance(value, By) and value.dimensions is None else value
    if len(known) == 2 and known[0] == known[1] and not callable(inner):
        return _matrix(inner, known[0], axes, f"The contact matrix {name!r}")
    labels = _at_a_time(inner)
    if isinstance(value, By):
        for axis in value.axes:
            if axis not in axes:
                raise unknown("axis", axis, axes, f"parameter {name!r}")
        given = value.axes
    elif model.layout.own_axes is not None or known or any(a.declared for a in labels):
        given = tuple(axes_named(labels, axes))
        if not given or len(given) != len([b for a in labels for b in a.levels or (a,)]):
            return None
    else:
        return None
    # In the order of the model's axes, but that of a matrix comes last.
    own = tuple(sorted(given, key=lambda axis: (given.count(axis), list(axes).index(axis))))
    found = _ordered(inner, given, own, among(axes, own), what)
    return found if own == known else By(own, found)


def _at_a_time(value: Any) -> Any:
    """The labelled dimensions of a value, or of each of a schedule's values."""
    if not isinstance(value, Schedule):
        labels: Labels = labels_of(value)
    elif isinstance(value.labels, Rows):
        labels = next(filter(None, value.labels.each))
    else:
        labels = value.labels and value.labels[1:]
    return labels if isinstance(labels, tuple) else ()


def _ordered(value: Any, given: Any, own: tuple[str, ...], axes: Axes, what: str) -> Any:
    shape = tuple(len(axes[axis]) for axis in own)
    if isinstance(value, Schedule) and value.labels is not None:
        return value.aligned(axes, what, "compact")
    if isinstance(value, Schedule) or callable(value):
        if tuple(given) != own:
            raise InputError(f"{what} must list its axes in the model's order: {listing(own)}.")
        return value if isinstance(value, Schedule) else Function(value, "p", what)
    found = aligned(value, axes, what, "compact")
    if found.shape not in ((), shape):
        raise InputError(f"{what} has shape {found.shape}, but its axes give it {shape}.")
    return found * np.ones(shape) if not found.ndim else found


def _matrix(value: Any, axis: str, axes: Axes, what: str) -> Any:
    if isinstance(value, Schedule):
        return value.aligned(among(axes, [axis]), what, "compact")
    return as_contacts(value, axis, axes, what)


def aligned_along(value: Any, own: tuple[str, ...], axes: Axes, what: str, lead: int) -> Any:
    """Values for a parameter with these axes, after `lead` other dimensions."""
    if others := [axis for axis in axes_named(labels_of(value), axes) if axis not in own]:
        raise InputError(f"{what} varies over {listing(others)}, not over {listing(own)}.")
    found = aligned(
        value, among(axes, own), what, "strata" if len(set(own)) == len(own) else "compact", lead
    )
    if labels_of(value) is None or found.ndim != lead + len(set(own)):
        return found
    return found * np.ones(shape_of(among(axes, own)))
