"""Checking the parts of a declaration and putting each in the one form that the rest expects."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import equinox as eqx
import numpy as np

from jaxepi._base.errors import InputError, unknown
from jaxepi._base.limits import MAX_STATES
from jaxepi._declaration.alignment import Aligning, Axes, Positions, aligned
from jaxepi._declaration.broadcasting import fitting_axes, warn_ambiguous
from jaxepi._declaration.impulse import Impulse
from jaxepi._declaration.schedules import Schedule, Undrawn
from jaxepi._declaration.values import (
    Frozen,
    Function,
    as_mapping,
    as_names,
    evaluate,
    floats_or_function,
)
from jaxepi._numerics.tracing import is_traced

_RESERVED_AXES = ("time", "run", "chain", "draw")


def as_axes(axes: Any) -> Frozen[tuple[Any, ...]]:
    """Labels by axis; a number stands for that many strata, labelled from 0."""
    found = {}
    for axis in as_names(as_mapping(axes, "axes"), "axes"):
        labels = axes[axis]
        if axis in _RESERVED_AXES:
            raise InputError(f"Results use {axis!r} as a dimension: give the axis another name.")
        counted = isinstance(labels, Integral | Positions)
        if isinstance(labels, Integral):
            labels = range(int(labels))
        if isinstance(labels, range) and len(labels) > MAX_STATES:
            raise InputError(f"Axis {axis!r} is too long: the limit is {MAX_STATES:,} states.")
        if isinstance(labels, str) or not isinstance(labels, Iterable):
            raise InputError(f"Axis {axis!r} needs a list of labels or a size, not {labels!r}.")
        labels = tuple(each.item() if hasattr(each, "item") else each for each in labels)
        if not labels or len(set(map(str, labels))) < len(labels):
            raise InputError(f"Axis {axis!r} needs one or more labels, all different.")
        found[axis] = Positions(labels) if counted else labels
    return Frozen(found)


def as_outputs(outputs: Any) -> Frozen[Function]:
    """Functions of `(t, x, p)` by name."""
    names = as_names(as_mapping(outputs, "outputs"), "outputs")
    return Frozen({n: Function(outputs[n], "t, x, p", f"Output {n!r}") for n in names})


def as_parameters(parameters: Any) -> dict[str, Any]:
    """Arrays, schedules and functions of the other parameters, by name."""
    found = {}
    for name in as_names(as_mapping(parameters, "parameters"), "parameters"):
        value = parameters[name]
        if hasattr(value, "log_prob") or isinstance(getattr(value, "values", None), Undrawn):
            raise InputError(f"Parameter {name!r} is a distribution: that belongs in priors.")
        is_schedule = isinstance(value, Schedule)
        found[name] = value if is_schedule else floats_or_function(value, f"Parameter {name!r}")
    return found


def as_impulses(impulses: Any) -> tuple[Impulse, ...]:
    """A tuple of impulses."""
    listed = [impulses] if isinstance(impulses, Impulse) else impulses or ()
    if not isinstance(listed, Sequence) or not all(isinstance(i, Impulse) for i in listed):
        raise InputError(f"impulses must be a list of Impulse, not {impulses!r:.80}.")
    return tuple(listed)


class Initial(eqx.Module):
    """Initial values by name, or a function of `p`, or of `(p, draw)`, that gives them."""

    given: Any
    random: bool = eqx.field(static=True)

    def __call__(self, p: Any, draw: Any) -> Mapping[str, Any]:
        if not isinstance(self.given, Function):
            return {name: evaluate(value, p) for name, value in self.given.items()}
        draw = Aligning(draw, p._axes)
        return as_mapping(self.given(p, draw) if self.random else self.given(p), "The result")


def as_initial(initial: Any, compartments: tuple[str, ...], axes: Axes) -> Initial:
    """One layer of the initial state."""
    if isinstance(initial, Initial):
        return initial
    if callable(initial):
        arguments = inspect.signature(initial).parameters.values()
        random = sum(each.default is each.empty for each in arguments) == 2
        return Initial(Function(initial, "p, draw" if random else "p", "initial"), random)
    found = {}
    for name, value in as_mapping(initial, "initial").items():
        if name not in compartments:
            raise unknown("compartment", name, compartments, "the initial state")
        what = f"The initial value of {name!r}"
        if callable(value):
            found[name] = Function(value, "p", what)
            continue
        found[name] = value = aligned(value, axes, what, "strata")
        if is_traced(value):
            continue
        if fitting_axes(value.shape, axes):
            warn_ambiguous(what, value.shape, axes)
        if not (np.isfinite(value) & (value >= 0)).all():
            raise InputError(
                f"The initial value of {name!r} must be finite and not negative, not {value}."
            )
    return Initial(found, False)
