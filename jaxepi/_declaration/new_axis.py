"""Running a model's functions, unchanged, in a copy of the model that has one more axis.

The new axis is the last. A function sees the compartments summed over it, and so the shapes that
it was written for.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._declaration.alignment import Axes
from jaxepi._declaration.layout import StateLayout
from jaxepi._declaration.names import Compartments, Names, VariesByStratum, without
from jaxepi._declaration.reshaping import along, among, placed, rearranged
from jaxepi._declaration.values import Function, accepts


@dataclass(frozen=True)
class NewAxis:
    """The arguments of `stratify`. Each flow takes from `adjust` and `into` what is meant for it.

    Attributes:
        old: The layout before the axis is added.
        mixed: The flows that have taken `contacts`.
    """

    old: StateLayout
    axis: str
    compartments: tuple[str, ...]
    shares: np.ndarray
    adjust: dict[str, Any]
    into: dict[str, Any]
    contacts: Any
    mixed: set[str] = field(default_factory=set)

    def on_totals(self, function: Function, *, rate: bool = False) -> Function:
        """The function of the totals over the new axis. A `rate` must ask for those by name."""
        barred = self.compartments if rate else ()
        return wrapped(_on_totals, function, self.axis, barred)

    def in_each(self, function: Function, own: Iterable[str], axis: str | None = None) -> Function:
        """A rate over the `own` axes, or values along `axis`, in each stratum of the new axis."""
        axes = self.old.all_axes
        read = partial(_over_all, among(axes, own), axes, axis)
        return wrapped(_in_each, function, self.axis, self.compartments, read, -1)

    def matrices_in_each(
        self, function: Function, read: Callable[[Any], Array], factors: Function | None
    ) -> Function:
        """`in_each`, for the hazards of a migration, which `read` puts in their full shape."""
        each = wrapped(_in_each, function, self.axis, self.compartments, read, -3)
        return each if factors is None else wrapped(_scaled, each, self.axis, factors.function)


def wrapped(wrapper: Callable[..., Any], function: Function, *settings: Any) -> Function:
    """`wrapper(function, *settings, ...)`, which can be watched and pickled if the function can."""
    found: Any = partial(wrapper, function.function, *settings)
    found.original = function.function
    return Function(found, "t, x, p" if accepts(found, 3) else "p", "The function")


def _on_totals(function: Callable[..., Any], axis: str, barred: Any, *arguments: Any) -> Any:
    return function(*(_without(each, axis, barred, None) for each in arguments))


def _without(argument: Any, axis: str, barred: Any, index: Any) -> Any:
    if isinstance(argument, Compartments):
        return argument._summed_over(axis, barred)
    return without(argument, {axis: index}) if isinstance(argument, Names) else argument


def _over_all(own: Axes, axes: Axes, axis: str | None, value: Any) -> Any:
    what = "The rate"
    found = placed(value, own, axes, what) if axis is None else along(value, axis, own, axes, what)
    return rearranged(found, own, axes)


def _in_each(
    function: Callable[..., Any],
    axis: str,
    barred: Any,
    read: Callable[[Any], Any],
    position: int,
    t: Any,
    x: Any,
    p: Names,
) -> Any:
    def one(index: Any) -> Any:
        return read(function(t, *(_without(each, axis, barred, index) for each in (x, p))))

    try:
        same = one(None)
    except VariesByStratum as error:
        if error.axis != axis:
            raise
        return jax.vmap(one, out_axes=position)(jnp.arange(len(p._axes[axis])))
    return (np if isinstance(same, np.ndarray | np.generic) else jnp).expand_dims(same, position)


def _scaled(function: Any, axis: str, factors: Any, t: Any, x: Any, p: Names) -> Array:
    found = along(factors(t, x, p), axis, among(p._axes, [axis]), p._axes, "The adjustment")
    return function(t, x, p) * found[:, None, None]
