"""The functions of `(t, x, p)` that a study's totals, conditions and moves stand for.

Inside a model's function every array has a dimension for each of the model's axes.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.labels import key
from jaxepi._declaration.names import Names
from jaxepi._numerics.elementary import share
from jaxepi._studies.model_sections import Move
from jaxepi._studies.sources import Condition, Total

Function = Callable[[ArrayLike, Names, Names], Any]


def value_of(given: Any, p: Names) -> Any:
    """Numbers as they are, or the parameter that a name stands for."""
    return p[given] if isinstance(given, str) else np.asarray(given, float)


def _selection(model: AbstractModel, stratum: Mapping[str, Any]) -> np.ndarray:
    """1 in the chosen strata, and 0 in the others."""
    chosen = np.ones([1] * len(model.axes))
    for axis, given in stratum.items():
        if axis not in model.axes:
            raise unknown("axis", axis, model.axes, "stratum")
        known = [key(label) for label in model.axes[axis]]
        wanted = [key(label) for label in (given if isinstance(given, list) else [given])]
        for label in (label for label in wanted or [""] if label not in known):
            raise unknown(f"label of axis {axis!r},", label, model.axes[axis], "stratum")
        shape = [-1 if each == axis else 1 for each in model.axes]
        chosen = chosen * np.reshape([label in wanted for label in known], shape)
    return chosen


def total_function(model: AbstractModel, total: Total) -> Function:
    """The people in some compartments and strata, or their share of those in others."""
    if isinstance(total.over, Total):
        above = total_function(model, total.model_copy(update={"over": None}))
        below = total_function(model, total.over)
        return lambda t, x, p: share(above(t, x, p), below(t, x, p))
    everyone = model.compartments
    if total.over is not None and {*(total.over or everyone)} == {*(total.name or everyone)}:
        raise InputError(
            "over lists the same compartments, in the same strata, so the share is always 1. For "
            'a stratum\'s share of all strata, give over as a total, such as { name = "S" }.'
        )
    for name in (*total.name, *(total.over or ())):
        if name not in model.compartments:
            raise unknown("compartment", name, model.compartments)
    for axis in (axis for axis in total.by if axis not in model.axes):
        raise unknown("axis", axis, model.axes, "by")
    chosen, names, over = _selection(model, total.stratum), total.name, total.over
    by, named = total.by, list(dict.fromkeys([*total.by, *total.stratum]))
    own = {name: tuple(model.layout.axes(name)) for name in model.compartments}
    # A share's denominator ignores an axis that it lacks, as everyone lacks a strain.
    shared = [axis for axis in named if all(axis in own[name] for name in over or own)]
    among = _selection(model, {a: labels for a, labels in total.stratum.items() if a in shared})
    summed = tuple(i for i, axis in enumerate(model.axes) if axis not in by)

    def count(x: Names, names: Sequence[str], axes: list[str], weights: np.ndarray) -> Array:
        people = x._total(*names, by=axes) * weights
        return people.sum(summed, keepdims=True) if by else people.sum()

    def function(t: ArrayLike, x: Names, p: Names) -> Array:
        people = count(x, names, named, chosen)
        return people if over is None else share(people, count(x, over, shared, among))

    return function


def condition_function(model: AbstractModel, condition: Condition) -> Function:
    """A function that rises through zero as the condition comes to hold."""
    total, above, below = total_function(model, condition), condition.above, condition.below
    if above is not None:
        return lambda t, x, p: total(t, x, p) - value_of(above, p)
    return lambda t, x, p: value_of(below, p) - total(t, x, p)


def rate_function(model: AbstractModel, rate: Any, totals: Sequence[Total]) -> Any:
    """A flow's rate, multiplied by each of the totals."""
    factors = [total_function(model, each) for each in totals]
    if not factors:
        return rate
    return lambda t, x, p: math.prod((each(t, x, p) for each in factors), start=value_of(rate, p))


def change_function(model: AbstractModel, moves: Sequence[Move]) -> Function:
    """What these moves add to each compartment. All are worked out from the state before any."""
    parts = [_move_function(model, each) for each in moves]

    def function(t: ArrayLike, x: Names, p: Names) -> dict[str, Array]:
        change: dict[str, Any] = {}
        for part in parts:
            for name, amount in part(t, x, p).items():
                change[name] = change.get(name, 0) + amount
        return change

    return function


def _move_function(model: AbstractModel, move: Move) -> Function:
    source, target, fraction, number = move.source, move.target, move.share, move.number
    model.require_compartments(filter(None, (source, target)), "the move")
    leaving, arriving = (
        model.layout.axes(str(each)) for each in (source or target, target or source)
    )
    _selection(model, move.stratum)
    into = _selection(model, move.into)
    for axis, label in move.into.items():
        if axis not in arriving or isinstance(label, list | dict):
            raise InputError(f"into must give one label, along an axis of {target!r}.")
    if source is None:
        leaving = {axis: labels for axis, labels in leaving.items() if axis not in move.into}
    for axis in move.stratum.keys() - {*leaving, *arriving}:
        raise InputError(f"stratum names {axis!r}, which is no axis of the source or the target.")
    for axis in (axis for axis in arriving if axis not in leaving and axis not in move.into):
        if axis not in move.stratum or isinstance(move.stratum[axis], list):
            raise InputError(
                f"{target!r} has the axis {axis!r} and {source!r} does not, so give the one "
                "label at which people arrive, in into."
            )

    def shape(own: Mapping[str, Any]) -> list[int]:
        return [len(labels) if axis in own else 1 for axis, labels in model.axes.items()]

    chosen = _selection(model, {a: v for a, v in move.stratum.items() if a in leaving})
    chosen = chosen * np.ones(shape(leaving))
    placed = _selection(model, {a: v for a, v in move.stratum.items() if a not in leaving})
    if not (placed := placed * into).any():
        raise InputError("stratum and into give different labels at which people arrive.")
    summed = tuple(
        i for i, axis in enumerate(model.axes) if axis not in arriving or axis in move.into
    )

    def function(t: ArrayLike, x: Names, p: Names) -> dict[str, Array]:
        each = value_of(number, p) if fraction is None else value_of(fraction, p) * x[str(source)]
        moved = jnp.asarray(each * chosen)
        if moved.shape != chosen.shape:
            raise InputError("A move's share or number varies over an axis that its source lacks.")
        arrivals = moved.sum(summed, keepdims=True) * placed
        change = {source: -moved, target: arrivals - moved if source == target else arrivals}
        return {name: amount for name, amount in change.items() if name is not None}

    return function
