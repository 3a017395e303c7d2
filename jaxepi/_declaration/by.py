"""A value that says which axes it varies over."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._declaration.labels import Declared, Dimension, Labels, Rows, labels_of
from jaxepi._numerics.tracing import is_traced


@jax.tree_util.register_pytree_node_class
class By(Declared):
    """A value that varies over some of a model's axes.

    Inside a function, such a parameter has a dimension for each of the model's axes, of length 1
    where it does not vary, so that products align by name. Values that later replace it, in
    `params=` or from a prior, lie along the same axes.

    Args:
        axis: The name of an axis, or a list of names.
        values: An array with a dimension for each, or a dict by label. For a parameter, also a
            `Piecewise` or `Interpolated` of such arrays, or a function of the other parameters.

    Example:
        >>> beta = je.By("strain", [0.4, 0.5])
        >>> people = je.By("age", {"child": 4000, "adult": 6000})
    """

    def __init__(self, axis: str | Sequence[str], values: Any) -> None:
        self.axes = (axis,) if isinstance(axis, str) else tuple(_listed(axis))
        if not self.axes or not all(isinstance(each, str) for each in self.axes):
            raise InputError(f"By takes an axis's name or a list of names first, not {axis!r:.60}.")
        self.dimensions = None
        self.values = values
        if hasattr(values, "log_prob"):
            raise InputError(
                "By takes values, not a distribution. Declare the parameter with By, and its prior "
                "then lies along the same axes."
            )
        if callable(values) or hasattr(values, "piece"):
            return
        what = f"By({axis!r}, ...)"
        own: Labels
        values, own = _from_dict(values, what) if isinstance(values, Mapping) else (values, None)
        own = own or labels_of(values)
        if isinstance(own, Rows):
            raise InputError(f"{what} has a list of labelled values. Join them in one table.")
        try:
            self.values = (jnp if is_traced(values) else np).asarray(values, float)
        except (TypeError, ValueError):
            raise InputError(
                f"{what} needs a regular array of numbers, not {values!r:.60}."
            ) from None
        if self.values.ndim:
            self.dimensions = _named(own or (Dimension(),) * self.values.ndim, self.axes, what)

    def __neg__(self) -> "By":
        return jax.tree.map(lambda values: -values, self)

    def __repr__(self) -> str:
        return f"By({self.axes[0] if len(self.axes) == 1 else list(self.axes)!r}, {self.values!r})"

    def tree_flatten(self) -> tuple[tuple[Any], Any]:
        return (self.values,), (self.axes, self.dimensions)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "By":
        new = object.__new__(cls)
        (new.axes, new.dimensions), (new.values,) = static, children
        return new


def _listed(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else ()


def _from_dict(values: Mapping[Any, Any], what: str) -> tuple[Any, tuple[Dimension, ...]]:
    """The rows of a dict by label, which may hold dicts by the labels of the next axis."""
    rows, own = list(values.values()), Dimension(None, tuple(values))
    if not any(isinstance(row, Mapping) or labels_of(row) for row in rows):
        return rows, (own, *[Dimension()] * (_rank(rows) - 1))
    if not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
        raise InputError(f"{what} needs dicts with the same labels under each of its own.")
    inner = [_from_dict({label: row[label] for label in rows[0]}, what) for row in rows]
    return [each[0] for each in inner], (own, *inner[0][1])


def _named(own: tuple[Dimension, ...], axes: tuple[str, ...], what: str) -> tuple[Dimension, ...]:
    """The dimensions under the names of the axes: by their own names if they have them."""
    flat = [level for each in own for level in each.levels or (each,)]
    if len(flat) != len(axes):
        raise InputError(f"{what} needs values of {len(axes)} dimensions, not of {len(flat)}.")
    kept = [each.name if each.name in axes else None for each in flat]
    spare = list(axes)
    for name in kept:
        if name in spare:
            spare.remove(name)
    names = iter([name or spare.pop(0) for name in kept])

    def renamed(each: Dimension) -> Dimension:
        if each.levels:
            return Dimension(each.name, None, tuple(map(renamed, each.levels)))
        return Dimension(next(names), each.labels, declared=True)

    return tuple(map(renamed, own))


def _rank(values: Any) -> int:
    if isinstance(values, list | tuple):
        return 1 + (_rank(values[0]) if values else 0)
    return getattr(values, "ndim", 0)
