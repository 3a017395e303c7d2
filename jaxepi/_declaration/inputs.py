"""Checking the parts of a declaration and putting each in the one form that the rest expects."""

import abc
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxepi._base.errors import InputError, listing, unknown, warn
from jaxepi._base.limits import MAX_STATES
from jaxepi._declaration.alignment import Aligning, Positions, aligned, fitting_axes
from jaxepi._declaration.broadcasting import warn_ambiguous
from jaxepi._declaration.impulse import Impulse
from jaxepi._declaration.labels import bare, labels_of
from jaxepi._declaration.layout import State, StateLayout
from jaxepi._declaration.reshaping import filled, placed
from jaxepi._declaration.schedules import Schedule, Undrawn
from jaxepi._declaration.triggers import Trigger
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


def as_layout(compartments: Any, axes: Any) -> StateLayout:
    """The layout of a list of compartments, or of a dict of each one's axes."""
    names, axes = as_names(compartments, "compartments", attributes=True), as_axes(axes)
    if not names:
        raise InputError("A model needs at least one compartment.")
    if not isinstance(compartments, Mapping):
        return StateLayout(names, axes)
    own = {}
    for name, given in compartments.items():
        listed = [given] if isinstance(given, str) else () if given is None else given
        own[name] = as_names(listed, what := f"the axes of compartment {name!r}")
        for axis in own[name]:
            if axis not in axes:
                raise unknown("axis", axis, axes, what)
        if list(own[name]) != (order := [axis for axis in axes if axis in own[name]]):
            raise InputError(f"List {what} in the order that axes= has: {order}.")
    return StateLayout(names, axes, Frozen(own))


def as_descriptions(descriptions: Any) -> dict[str, str]:
    """Text by name."""
    for name, text in as_mapping(descriptions, "descriptions").items():
        if not isinstance(text, str):
            raise InputError(f"The description of {name!r} must be text, not {text!r:.60}.")
    return dict(descriptions or {})


def as_outputs(outputs: Any) -> Frozen[Function]:
    """Functions of `(t, x, p)` by name."""
    names = as_names(as_mapping(outputs, "outputs"), "outputs")
    return Frozen({n: Function(outputs[n], "t, x, p", f"Output {n!r}") for n in names})


def as_parameters(parameters: Any) -> dict[str, Any]:
    """Arrays, schedules and functions of the other parameters, by name."""
    found = {}
    for name in as_names(as_mapping(parameters, "parameters"), "parameters"):
        value = bare(parameters[name])
        if hasattr(value, "log_prob") or isinstance(getattr(value, "values", None), Undrawn):
            raise InputError(f"Parameter {name!r} is a distribution: that belongs in priors.")
        if isinstance(value, Trigger):
            raise InputError(f"Parameter {name!r} is a Trigger: that belongs in impulses.")
        is_schedule = isinstance(value, Schedule)
        found[name] = value if is_schedule else floats_or_function(value, f"Parameter {name!r}")
    return found


def as_impulses(impulses: Any) -> tuple[Impulse | Trigger, ...]:
    """A tuple of impulses and triggers."""
    kinds = Impulse | Trigger
    listed = [impulses] if isinstance(impulses, kinds) else impulses or ()
    if not isinstance(listed, Sequence) or not all(isinstance(each, kinds) for each in listed):
        raise InputError(
            f"impulses must be a list of Impulse and Trigger, not {impulses!r:.80}. A Switch goes "
            "among the parameters."
        )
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


class DerivedInitial(eqx.Module):
    """A layer of the initial state that is worked out from the model and the layers before it."""

    @abc.abstractmethod
    def declared(self, layout: StateLayout) -> Self:
        """The layer with its own initial values checked, as `as_initial` checks them."""

    @abc.abstractmethod
    def __call__(self, model: Any, before: State, p: Any, draw: Any) -> State:
        """The compartments' arrays, stages included."""

    @abc.abstractmethod
    def stratified(
        self, layer: Callable[[Any], Any], change: Callable[[Function], Function]
    ) -> Self:
        """The layer for a model with one more axis, given how to make its own parts so."""


def as_initial(
    initial: Any, layout: StateLayout, *, ambiguity: bool = True
) -> Initial | DerivedInitial:
    """One layer of the initial state."""
    compartments, axes = layout.compartments, layout.all_axes
    if isinstance(initial, DerivedInitial):
        return initial.declared(layout)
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
        own = layout.axes(name)
        if len(own) < len(axes) and labels_of(value) is not None:
            value = filled(value, own, axes, what)
        found[name] = value = aligned(value, axes, what, "strata")
        if ambiguity and not is_traced(value) and fitting_axes(value.shape, own):
            warn_ambiguous(what, value.shape, own)
        require_people(name, value)
    return Initial(found, False)


def warn_of_repeats(initial: Any, layout: StateLayout, infected: Sequence[str]) -> None:
    """Warn of a population that is labelled by only some of its axes, and so is counted again.

    Seeds of infection are usually meant to be repeated, and are left alone.
    """
    healthy = set(layout.compartments if infected else layout.compartments[:1]) - set(infected)
    for name, value in initial.items() if isinstance(initial, Mapping) else ():
        if name not in healthy or labels_of(value) is None or len(layout.axes(name)) < 2:
            continue
        own, what = layout.axes(name), f"The initial value of {name!r}"
        array = placed(value, own, layout.all_axes, what)
        lacking = [a for a, size in zip(own, array.shape, strict=True) if size < len(own[a])]
        if lacking and not is_traced(array) and array.any():
            times = math.prod(len(own[axis]) for axis in lacking)
            warn(
                f"{what} does not vary over {listing(lacking)}, so it is repeated in each group: "
                f"{times * array.sum():,.6g} people in all, not {array.sum():,.6g}. Say where they "
                f"start, with je.By({list(own)}, ...)."
            )


def require_people(name: str, value: Any) -> None:
    """Refuse known initial values of a compartment that cannot be numbers of people."""
    if not is_traced(value) and not (np.isfinite(value) & (value >= 0)).all():
        raise InputError(
            f"The initial value of {name!r} must be finite and not negative, not {value}."
        )
