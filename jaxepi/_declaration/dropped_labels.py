"""Refusing a function that uses a table by position, when its labels are in another order.

`jnp.asarray(table)` and `table.values` drop the labels where no model can see it. So the arrays in
the traced function are compared with the tables that it can reach.
"""

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._base.errors import InputError, listing
from jaxepi._declaration.alignment import Axes
from jaxepi._declaration.broadcasting import trace_part
from jaxepi._declaration.equations import Program, Value
from jaxepi._declaration.labels import is_labelled, key, labels_of
from jaxepi._declaration.parts import parts
from jaxepi._declaration.reach import Reach
from jaxepi._declaration.values import AS_PARAMETER

if TYPE_CHECKING:
    from jaxepi._declaration.system import AbstractModel

# With these, a function may have put the entries in the right order itself.
_PICKING = ("gather", "scatter", "slice", "dynamic", "concatenate", "stack", "rev", "sort", "split")
_SUMMING = ("reduce", "dot_general", "arg")
_MOST_LINES = 256  # rows or columns that are compared one by one


def refuse_dropped_labels(model: "AbstractModel") -> None:
    """Check a stamped model."""
    if not model.axes:
        return
    reached = Reach(model.watched.watch.functions).objects.values()
    tables = [found for each in reached for found in _out_of_order(each, model.axes)]
    for where, part in parts(model).items() if tables else ():
        try:
            program, state, _ = trace_part(model, part)
        except InputError:  # The run reports it.
            continue
        for value in program.constants:
            if value.constant is None:
                continue
            in_order = max(_likeness(value, right) for *_, right in tables)
            for axis, labels, given, _ in tables:
                if _likeness(value, given) > in_order and _meets_strata(program, value, state):
                    raise InputError(
                        f"In {where}: the numbers of a table are used without its labels, which "
                        f"are in the order {listing(labels)}, but axis {axis!r} has the order "
                        f"{listing(model.axes[axis])}. {AS_PARAMETER}; or reorder it with .loc."
                    )


def _out_of_order(table: Any, axes: Axes) -> Iterator[tuple[str, Any, np.ndarray, np.ndarray]]:
    """For a table and its lines: an axis, its labels there, and the numbers in both orders."""
    sizes = {len(labels) for labels in axes.values()}
    if not is_labelled(table) or sizes.isdisjoint(table.shape):
        return
    orders = {axis: [key(label) for label in labels] for axis, labels in axes.items()}
    found, moves = None, {}
    for i, dimension in enumerate(labels_of(table) or ()):  # type: ignore[arg-type]
        own = [key(label) for label in dimension.labels or ()] if table.shape[i] in sizes else []
        same = [axis for axis, order in orders.items() if sorted(order) == sorted(own)]
        if same and all(orders[axis] != own for axis in same):
            found = same[0], dimension.labels
            moves[i] = [own.index(label) for label in orders[same[0]]]
    if found is None:
        return
    given = right = np.asarray(table)
    for i, order in moves.items():
        right = right.take(order, i)
    pairs = [(given, right), (given.T, right.T)]
    if given.ndim == 2:
        pairs += [row for a, b in pairs if len(a) <= _MOST_LINES for row in zip(a, b, strict=True)]
    for a, b in pairs:
        try:
            yield *found, a.astype(float), b.astype(float)
        except (TypeError, ValueError):  # text
            continue


def _likeness(value: Value, array: np.ndarray) -> int:
    """How surely a constant was made from an array, or its reciprocal or complement; 0 if not."""
    if [n for n in value.shape if n > 1] != [n for n in array.shape if n > 1] or array.size < 2:
        return 0
    own, other = np.asarray(value.constant, float).ravel(), array.ravel()
    with np.errstate(all="ignore"):
        forms = [other, 1 / other, 1 - other]
        # Of two numbers, the reciprocals are a multiple of the pair reversed: so equality is first.
        pairs = [(own, each) for each in forms]
        pairs += [(own / abs(own).max(), each / abs(each).max()) for each in forms[:2]]
        alike = [np.allclose(a, b, rtol=1e-6, atol=0) for a, b in pairs]
    return len(alike) - alike.index(True) if any(alike) else 0


def _meets_strata(program: Program, value: Value, state: list[Value]) -> bool:
    """Whether an array is returned, or combined with the state, with its entries where they are."""
    own, people = _in_place([value], _PICKING + _SUMMING), _in_place(state, _PICKING)
    return not own.isdisjoint(program.outputs) or any(
        each is not other and other in people and not use.name.startswith(_PICKING)
        for each in own
        for use in each.uses
        for other in use.inputs
    )


def _in_place(sources: Iterable[Value], stops: tuple[str, ...]) -> set[Value]:
    found, pending = set(), list(sources)
    while pending:
        if (value := pending.pop()) not in found and math.prod(value.shape) > 1:
            found.add(value)
            pending += [
                a for use in value.uses if not use.name.startswith(stops) for a in use.outputs
            ]
    return found
