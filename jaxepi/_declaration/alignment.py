"""Putting labelled values in the order of a model's axes."""

import re
from collections.abc import Mapping
from itertools import combinations
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._declaration.labels import Dimension, Labels, Rows, key, labels_of, unstacked
from jaxepi._declaration.values import as_floats
from jaxepi._numerics.tracing import is_traced

Axes = Mapping[str, tuple[Any, ...]]
# "compact" has the value's own dimensions. "broadcast" adds one of length 1 for each later axis
# that it lacks. "strata" is for a value that must lie along the axes, and adds the earlier too.
Form = Literal["compact", "broadcast", "strata"]

_TIME = {"t", "time", "times", "date", "dates", "hour", "day", "week", "month", "year"}
_ORIGIN, _DESTINATION = {"from", "origin", "source"}, {"to", "destination", "dest", "target"}
_BY_POSITION = "or pass .to_numpy() to go by position"


class Positions(tuple[int, ...]):
    """The labels of an axis that was declared by its length alone."""


class ForeignLabels(InputError):
    """A dimension is as long as an axis, but its labels are not that axis's."""


class Aligning:
    """A `draw` that aligns labelled arguments first."""

    def __init__(self, draw: Any, axes: Axes) -> None:
        self._draw, self._axes = draw, axes

    def __getattr__(self, name: str) -> Any:
        sampler = getattr(self._draw, name)

        def align(value: Any) -> Any:
            what = f"An argument of draw.{name}"
            return value if labels_of(value) is None else aligned(value, self._axes, what)

        return lambda *args, **named: sampler(
            *map(align, args), **{key: align(value) for key, value in named.items()}
        )


def shape_of(axes: Axes) -> tuple[int, ...]:
    """The shape of an array over these axes."""
    return tuple(map(len, axes.values()))


def fitting_axes(shape: tuple[int, ...], axes: Axes) -> list[tuple[str, ...]]:
    """The choices of axes that an array fits, if broadcasting makes one of several. It is last."""
    if not 0 < len(shape) < len(axes):
        return []
    fitting = {}
    for chosen in combinations(axes, len(shape)):
        if all(n in (1, len(axes[axis])) for n, axis in zip(shape, chosen, strict=True)):
            fitting[chosen] = tuple(a for n, a in zip(shape, chosen, strict=True) if n > 1)
    taken = fitting.get(tuple(axes)[-len(shape) :])
    others = [each for each in dict.fromkeys(fitting.values()) if each != taken]
    return [*others, taken] if taken and others else []


def aligned(value: Any, axes: Axes, what: str, form: Form = "broadcast", lead: int = 0) -> Any:
    """Numbers as floats; labelled ones in the order of the axes, after `lead` other dimensions."""
    return arrange(as_floats(value, what), labels_of(value), axes, what, form, lead)


def spread(value: Any, axes: Axes, what: str, shape: tuple[int, ...] | None = None) -> Any:
    """Broadcast a value over the strata, or to `shape`, or say whose shape is wrong."""
    strata = shape_of(axes)
    shape = strata if shape is None else shape
    array = aligned(value, axes, what, "strata" if shape == strata else "compact")
    try:
        return jnp.broadcast_to(jnp.asarray(array, dtype=float), shape)
    except ValueError:
        raise InputError(
            f"{what} has shape {array.shape}, which does not broadcast to {shape}, the shape that "
            "the model's axes give it. Check the axes and the shapes of the parameters."
        ) from None


def arrange(
    array: Any, labels: Labels, axes: Axes, what: str, form: Form = "broadcast", lead: int = 0
) -> Any:
    """`aligned`, for numbers whose labels were set aside."""
    for each in labels if isinstance(labels, tuple) else ():
        if each.declared and each.name not in axes:
            raise unknown("axis", each.name, axes, what[0].lower() + what[1:])
    if labels is None or not axes:
        return array
    if isinstance(labels, Rows):
        pairs = zip(array, labels.each, strict=True)
        inner = form if lead else "compact"
        rows = [arrange(a, own, axes, what, inner, max(lead - 1, 0)) for a, own in pairs]
        if len({row.shape for row in rows}) > 1:
            raise InputError(f"{what} lists values over different axes. Label them all alike.")
        return (jnp if is_traced(rows) else np).stack(rows)
    for i in reversed(range(len(labels))):
        if any(_candidates(level, axes) for level in labels[i].levels):
            array, labels = unstacked(array, labels, i, what)
    lead = min(lead, len(labels))
    if lead:
        array, labels = _leading_first(array, labels, axes, lead)
    own = tuple(_unless_by_position(each, labels, axes) for each in labels[lead:])
    found = _assign(own, array.shape[lead:], axes, what)
    for i, (dimension, axis) in enumerate(zip(own, found, strict=True), lead):
        if axis is None:
            _refuse_foreign(dimension, array.shape[i], axes, what)
        else:
            array = array.take(_order(dimension, array.shape[i], axis, axes, what), i)
    _refuse_half_labelled(own, found, array.shape[lead:], axes, what)
    return _laid_out(array, own, found, axes, what, form)


def goes_by_position(value: Any, axes: Axes) -> bool:
    """Whether a labelled value is as good as a bare one, on axes that have no labels."""
    labels = labels_of(value)
    return isinstance(labels, tuple) and all(
        not (each.levels or each.name in axes or _unless_by_position(each, labels, axes).labels)
        for each in labels
    )


def _unless_by_position(dimension: Dimension, whole: Any, axes: Axes) -> Dimension:
    """Without its labels, if they can only belong to an axis that has none to match them with."""
    labels = dimension.labels
    if labels is None or is_time(dimension) or dimension.declared:
        return dimension
    fitting = [] if dimension.name in axes else [a for a in axes if len(axes[a]) == len(labels)]
    rivals = [axes[axis] for axis in (*fitting, *_candidates(dimension, axes))]
    if not rivals or not all(isinstance(each, Positions) for each in rivals):
        return dimension
    shuffled = _are_numbers(labels) and list(labels) != sorted(labels)
    shuffled |= any(a.labels != labels and set(a.labels or ()) == set(labels) for a in whole)
    if shuffled or any(set(map(key, labels)) == set(map(key, each)) for each in rivals):
        return dimension
    return Dimension(dimension.name)


def _leading_first(
    array: Any, labels: tuple[Dimension, ...], axes: Axes, lead: int
) -> tuple[Any, tuple[Dimension, ...]]:
    """Bring forward the dimensions that run over draws or times, and not over strata."""

    def is_axis(i: int) -> bool:
        own = labels[i]
        known = {key(label) for each in axes.values() for label in each} if own.is_text else set()
        return own.name in axes or any(key(label) in known for label in own.labels or ())

    first = sorted(sorted(range(len(labels)), key=is_axis)[:lead], key=lambda i: is_time(labels[i]))
    order = [*first, *(i for i in range(len(labels)) if i not in first)]
    return array.transpose(order), tuple(labels[i] for i in order)


def as_movements(array: Any, labels: Labels, axis: str, axes: Axes, what: str) -> Any:
    """A matrix of movements along an axis, from row to column, after any other axes."""
    if isinstance(labels, tuple):
        for i in reversed(range(len(labels))):
            if labels[i].levels:
                array, labels = unstacked(array, labels, i, what)
        found = _assign(labels, array.shape, axes, what)
        if len(found) > 1 and any(found[-2:]) and axis not in found and None not in found:
            raise InputError(f"{what} must have the labels of axis {axis!r} on rows and columns.")
        ends = [(bool(_words(a) & _DESTINATION), bool(_words(a) & _ORIGIN)) for a in labels]
        names = {(True, False): "(column)", (False, True): "(row)"}
        labels = tuple(
            Dimension(names.get(end, a.name), a.labels) if own == axis else a
            for a, end, own in zip(labels, ends, found, strict=True)
        )
        if found.count(axis) != 2:
            return arrange(array, labels, axes, what, "compact")
    return arrange(array, labels, axes, what)


def axes_named(labels: Labels, axes: Axes) -> list[str]:
    """The axes that some dimension of a labelled value lies along."""
    whole = labels if isinstance(labels, tuple) else ()
    found = [_candidates(level, axes) for each in whole for level in each.levels or (each,)]
    return [axis for axis in axes if [axis] in found]


def is_time(dimension: Dimension) -> bool:
    """Whether a dimension's name or its dates show that it runs over time."""
    first = dimension.labels[0] if dimension.labels else None
    name = (dimension.name or "").lower()
    return hasattr(first, "toordinal") or name in _TIME or name.endswith(("_time", "_date"))


def _words(dimension: Dimension) -> set[str]:
    return set(re.findall("[a-z]+", (dimension.name or "").lower()))


def _candidates(dimension: Dimension, axes: Axes) -> list[str]:
    """The axes that a dimension may lie along: by its name, or else by its labels."""
    if dimension.name is not None and dimension.name in axes:
        return [dimension.name]
    if dimension.labels is None or (is_time(dimension) and _are_numbers(dimension.labels)):
        return []
    own = set(map(key, dimension.labels))
    theirs = {axis: set(map(key, labels)) for axis, labels in axes.items()}
    if same := [axis for axis in axes if theirs[axis] == own]:
        return [axis for axis in same if axis in _words(dimension)] or same
    # Numbers overlap by chance, but names that do are a mistake, which `_order` reports.
    nearest = max(axes, key=lambda axis: len(theirs[axis] & own))
    return [nearest] if dimension.is_text and theirs[nearest] & own else []


def _assign(
    dimensions: tuple[Dimension, ...], shape: tuple[int, ...], axes: Axes, what: str
) -> list[str | None]:
    """The axis of each dimension, or None."""
    options = [_candidates(each, axes) for each in dimensions]
    found = [each[0] if len(each) == 1 else None for each in options]
    for i in reversed(range(len(found))):  # Axes with the same labels are taken in order.
        if len(options[i]) > 1:
            free = [axis for axis in options[i] if axis not in found]
            if len(found) == 1 and len({tuple(map(key, axes[a])) for a in free}) > 1:
                raise InputError(
                    f"{what} has the labels of each of the axes {listing(free)}. Name the one that "
                    f"you mean, as in .rename_axis({free[0]!r})."
                )
            found[i] = (free or options[i])[-1]
    # Unlabelled dimensions that make up the rest of the strata are the other axes, in order.
    bare = [i for i, a in enumerate(dimensions) if not (found[i] or a.labels or is_time(a))]
    rest = [axis for axis in axes if axis not in found]
    if len(found) == len(axes) and [shape[i] for i in bare] == [len(axes[a]) for a in rest]:
        for i, axis in zip(bare, rest, strict=True):
            found[i] = axis
    return found


def _order(dimension: Dimension, size: int, axis: str, axes: Axes, what: str) -> np.ndarray:
    """Where each of the axis's labels is in the dimension."""
    wanted = [key(label) for label in axes[axis]]
    if dimension.labels is None:
        if size != len(wanted) and (size != 1 or dimension.declared):
            raise InputError(f"{what} has {size} entries along {axis!r}, not {len(wanted)}.")
        return np.arange(size)
    own = [key(label) for label in dimension.labels]
    places, known = {label: i for i, label in enumerate(own)}, set(wanted)
    faults = {
        "lacks": [label for label in wanted if label not in places],
        "has the unknown": [label for label in places if label not in known],
        "repeats": list(dict.fromkeys(a for i, a in enumerate(own) if places[a] != i)),
    }
    if any(faults.values()):
        said = ", and ".join(f"{verb} {listing(each)}" for verb, each in faults.items() if each)
        raise InputError(
            f"{what} does not have the labels of axis {axis!r}: it {said}. Give one value for "
            f"each of {listing(wanted)}, {_BY_POSITION}."
        )
    return np.array([places[label] for label in wanted])


def _are_numbers(labels: Any) -> bool:
    return all(isinstance(each, int | float) for each in labels)


def _refuse_foreign(dimension: Dimension, size: int, axes: Axes, what: str) -> None:
    labels = dimension.labels
    if labels is None or size == 1 or is_time(dimension) or labels == tuple(range(size)):
        return
    for axis, theirs in axes.items():
        # Unnamed numbers are the row numbers of a table that was sorted or cut.
        meant = dimension.is_text or dimension.name not in (None, "index", "dim_0")
        if len(theirs) == size and (meant or not set(labels).isdisjoint(theirs)):
            raise ForeignLabels(
                f"{what} has the labels {listing(labels)}, but those of axis {axis!r} are "
                f"{listing(theirs)}. Give it the axis's labels, {_BY_POSITION}."
            )


def _refuse_half_labelled(
    dimensions: tuple[Dimension, ...], found: list[Any], shape: Any, axes: Axes, what: str
) -> None:
    """In a square matrix, the unlabelled side could follow the axis or the labelled side."""
    if len(found) != 2 or shape[0] != shape[1] or found.count(None) != 1:
        return
    loose = found.index(None)
    other, axis = dimensions[1 - loose], found[1 - loose]
    if dimensions[loose].labels or is_time(dimensions[loose]) or not other.labels:
        return
    if list(map(key, other.labels)) != list(map(key, axes[axis])):
        raise InputError(
            f"{what} is square, with the labels of axis {axis!r} in another order on one side and "
            f"none on the other. Label both its rows and its columns, {_BY_POSITION}."
        )


def _laid_out(
    array: Any, own: tuple[Dimension, ...], found: list[Any], axes: Axes, what: str, form: Form
) -> Any:
    """The dimensions in the order of the axes. A matrix over one axis has that axis last."""
    lead = array.ndim - len(own)
    twice = [axis for axis in axes if found.count(axis) > 1]
    if len(twice) > 1 or not any(found):
        return array
    names = [*(axis for axis in axes if axis not in twice), *twice]

    def rank(i: int) -> tuple[int, int]:
        side = {"(row)": 0, found[i]: 1, "(column)": 3}.get(own[i].name, 2)
        return names.index(found[i]), side

    # Dimensions that are no axis stay where they are.
    moved = iter(sorted((i for i, axis in enumerate(found) if axis), key=rank))
    order = [next(moved) if axis else i for i, axis in enumerate(found)]
    array = array.transpose(*range(lead), *(lead + i for i in order))
    sizes = list(zip((found[i] for i in order), array.shape[lead:], strict=True))
    if form == "strata":
        sizes = [(axis, size) for axis, size in sizes if axis or size > 1]
        slots = zip(reversed(sizes), reversed(names), strict=False)
        loose = any(axis is None for axis, _ in sizes)
        if twice or (loose and any(axis not in (None, name) for (axis, _), name in slots)):
            raise InputError(
                f"{what} must have at most one dimension for each of the axes {listing(axes)}, "
                "named for it."
            )
    if form == "compact" or any(axis is None for axis, _ in sizes):
        return array
    first = 0 if form == "strata" else names.index(sizes[0][0])
    shape = [n for a in names[first:] for n in [n for b, n in sizes if b == a] or [1]]
    return array.reshape(*array.shape[:lead], *shape)
