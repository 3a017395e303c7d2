"""Laying arrays along some of a model's axes, and moving them between sets of named dimensions."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.errors import InputError, listing
from jaxepi._declaration.alignment import Axes, aligned, axes_named, fitting_axes, shape_of
from jaxepi._declaration.labels import labels_of
from jaxepi._declaration.values import as_floats
from jaxepi._numerics.jaxpr import guard
from jaxepi._numerics.tracing import is_traced

_SLACK = 1e-6  # Shares that should sum to 1 may miss it by rounding.


def among(axes: Axes, names: Iterable[str]) -> Axes:
    """Those of the axes that are named, in their own order."""
    wanted = set(names)
    return {axis: labels for axis, labels in axes.items() if axis in wanted}


def rearranged(values: Any, have: Iterable[str], want: Iterable[str]) -> Any:
    """An array with other dimensions: summed over those that go, and of length 1 along new ones."""
    have, want = list(have), list(want)
    if have == want:
        return values
    if gone := tuple(i for i, name in enumerate(have) if name not in want):
        values = (
            values.sum(gone) if any(values.shape[i] > 1 for i in gone) else values.squeeze(gone)
        )
    have = [name for name in have if name in want]
    sizes = dict(zip(have, values.shape, strict=True))
    order = [have.index(name) for name in want if name in have]
    values = values if order == sorted(order) else values.transpose(order)
    return values.reshape([sizes.get(name, 1) for name in want])


def placed(value: Any, own: Axes, axes: Axes, what: str) -> Any:
    """A value with a dimension for each of the `own` axes, of length 1 where it does not vary.

    It may be labelled, have those dimensions already, or broadcast over all the model's `axes`.
    """
    array = aligned(value, axes, what, "strata")
    readings = {}
    for over in (axes, own) if array.ndim < len(axes) else (axes,):
        sizes = dict(zip(reversed(list(over)), reversed(array.shape), strict=False))
        if array.ndim <= len(over) and all(n in (1, len(over[a])) for a, n in sizes.items()):
            varying = tuple(axis for axis in over if sizes.get(axis, 1) > 1)
            readings[varying] = [sizes.get(axis, 1) for axis in own]
    sound = [varying for varying in readings if set(varying) <= own.keys()]
    if len(sound) == 1 and array.ndim < len(own) < len(axes):
        sound = fitting_axes(array.shape, own) or sound
    if len(sound) == 1:
        shape = readings[sound[0]]
        return array if list(array.shape) == shape else array.reshape(shape)
    if sound:
        raise InputError(
            f"{what} has shape {array.shape}, which could run along {listing(sound[0])} or along "
            f"{listing(sound[1])}. Say which with je.By."
        )
    if readings:
        extra = [axis for axis in next(iter(readings)) if axis not in own]
        raise InputError(
            f"{what} varies over {listing(extra)}, but the axes that it may vary over are: "
            f"{listing(own)}. Sum over the others, as x.total(..., by=...) does."
        )
    raise InputError(
        f"{what} has shape {array.shape}, which does not broadcast to {shape_of(own)}, the shape "
        "that the model's axes give it. Check the axes and the shapes of the parameters; je.By "
        "says which axes a parameter varies over."
    )


def broadcast_placed(value: Any, own: Axes, axes: Axes, what: str) -> Array:
    """`placed` as a JAX array, in which the check for ambiguous arrays can see any broadcasting."""
    array = aligned(value, axes, what, "strata")
    found = placed(array, own, axes, what)
    if 0 < array.ndim < len(own) == len(axes):
        return jnp.broadcast_to(jnp.asarray(array), shape_of(own))[tuple(map(slice, found.shape))]
    return jnp.asarray(found, float)


def filled(value: Any, own: Axes, axes: Axes, what: str) -> Any:
    """`placed`, and then repeated along the axes over which it does not vary."""
    array = placed(value, own, axes, what)
    return (jnp if is_traced(array) else np).broadcast_to(array, shape_of(own))


def along(value: Any, axis: str, own: Axes, axes: Axes, what: str) -> Any:
    """`placed`, for a value whose one bare dimension is known to lie along `axis`."""
    if labels_of(value) is None and (array := as_floats(value, what)).ndim == 1:
        if len(array) != len(axes[axis]):
            raise InputError(
                f"{what} has {len(array)} entries, but axis {axis!r} has {len(axes[axis])} labels."
            )
        return rearranged(array, [axis], own)
    return placed(value, own, axes, what)


def as_shares(shares: Any, axis: str, own: Axes, what: str) -> Any:
    """Shares along one of the `own` axes. If traced, they are NaN unless they sum to 1."""
    position = list(own).index(axis)
    shares = shares * rearranged(np.ones(len(own[axis])), [axis], own)
    total = shares.sum(position, keepdims=True)
    if is_traced(shares):
        return _sound_shares(shares, total)
    if not ((shares >= 0).all() and (abs(total - 1) <= _SLACK).all()):
        raise InputError(
            f"{what} must be shares that are not negative and sum to 1 over {axis!r}, not "
            f"{np.array2string(shares.squeeze(), threshold=12)}."
        )
    return shares


@guard
def _sound_shares(shares: Any, total: Any) -> Any:
    return jnp.where((shares >= -_SLACK) & (abs(total - 1) <= _SLACK), shares, jnp.nan)


@guard
def sound_contacts(matrix: Any) -> Any:
    """A traced contact matrix, with NaN for what is negative beyond rounding."""
    return jnp.where(matrix >= -1e-12 * abs(matrix).max(), matrix, jnp.nan)


def as_contacts(value: Any, axis: str, axes: Axes, what: str) -> Any:
    """A contact matrix in the order of an axis, checked as far as its numbers are known."""
    array, labels, size = as_floats(value, what), labels_of(value), len(axes[axis])
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise InputError(
            f"{what} has shape {array.shape}, but a contact matrix is square: ({size}, {size}) for "
            f"axis {axis!r}, with those at risk in the rows."
        )
    if others := [each for each in axes_named(labels, axes) if each != axis]:
        raise InputError(f"{what} has the labels of axis {others[0]!r}, not those of {axis!r}.")
    matrix = aligned(value, {axis: axes[axis]}, what, "compact")
    if matrix.shape != (size, size):
        raise InputError(f"{what} has shape {array.shape}, but axis {axis!r} has {size} labels.")
    if not is_traced(matrix) and not (sound := np.isfinite(matrix) & (matrix >= 0)).all():
        row, column = np.argwhere(~sound)[0]
        raise InputError(
            f"{what} holds {matrix[row, column]:g} in row {axes[axis][row]!r}, column "
            f"{axes[axis][column]!r}. Contacts must be finite and not negative."
        )
    return matrix
