"""The flows that move people between the strata of one compartment."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration.alignment import Axes, as_movements, shape_of, spread
from jaxepi._declaration.events import Events, Movement, Progression
from jaxepi._declaration.flows import AbstractFlow
from jaxepi._declaration.labels import labels_of
from jaxepi._declaration.layout import StateLayout
from jaxepi._declaration.names import Compartments, Names
from jaxepi._declaration.new_axis import NewAxis
from jaxepi._declaration.rates import Rate, as_rate, as_values, parameter_named
from jaxepi._declaration.reshaping import along, among, rearranged
from jaxepi._declaration.values import Function, as_floats, as_names
from jaxepi._numerics.tracing import is_traced


@dataclass(frozen=True, init=False)
class Migration(AbstractFlow):
    """People of one compartment move between the strata of an axis.

    When recorded, it has one more axis than the compartment: the last is the destination.

    Args:
        compartment: Who moves.
        axis: The name of the axis along which they move.
        hazards: Rates per person from row to column: a parameter's name, a function of
            `(t, x, p)` or a constant, of shape `(n, n)`, or `(*other axes, n, n)`. The diagonal
            is ignored.

    Example:
        >>> travel = je.Migration("S", "patch", "travel")
    """

    source: str
    axis: str
    rate_function: Function

    def __init__(self, compartment: str, axis: str, hazards: Rate) -> None:
        function = as_rate(hazards, "A migration's hazards")
        self._fill(source=compartment, axis=axis, rate_function=function)

    def events(self, name: str, layout: StateLayout) -> dict[str, Events]:
        source, axis, goal = self.source, self.axis, f"to_{self.axis}"
        axes, origin = layout.axes(source), layout.dimensions(source)
        if axis not in axes:
            raise unknown("axis" if layout.uniform else f"axis of {source!r},", axis, axes)
        destination = {goal: axes[axis]}

        def intensity(t: ArrayLike, x: Compartments, p: Names) -> Array:
            hazards = _matrices(axis, axes, self.rate_function(t, x, p))
            hazards = jnp.where(jnp.eye(len(axes[axis]), dtype=bool), 0, hazards)
            order = [*(each for each in axes if each != axis), axis, goal]
            return jnp.broadcast_to(rearranged(hazards, order, [*origin, goal]), events.shape)

        events = Movement(
            flow=name,
            intensity=intensity,
            source=source,
            takes={source: 1},
            gives={source: 1},
            origin=origin,
            destination=destination,
            event_axes={**axes, **destination},
            position=list(axes).index(axis),
        )
        return {name: events}

    def stratified(self, name: str, new: NewAxis) -> Self:
        if self.source not in new.compartments:
            return self._with(rate_function=new.on_totals(self.rate_function, rate=True))
        read = partial(_matrices, self.axis, new.old.axes(self.source))
        factors = new.adjust.pop(name, None)
        factors = factors if factors is None else as_values(factors, new.axis, "An adjustment")
        return self._with(rate_function=new.matrices_in_each(self.rate_function, read, factors))


def _matrices(axis: str, own: Axes, given: Any) -> Array:
    """The hazards from row to column, in the shape (*the other axes, n, n)."""
    others, n = {each: labels for each, labels in own.items() if each != axis}, len(own[axis])
    what = "The matrix of hazards"
    hazards = as_movements(as_floats(given, what), labels_of(given), axis, own, what)
    if hazards.ndim == 1:
        raise InputError(
            f"The hazards have shape {hazards.shape}, which could mean origins or "
            f"destinations. Give a ({n}, {n}) matrix, from row to column."
        )
    return spread(hazards, {}, what, (*shape_of(others), n, n))


@dataclass(frozen=True, init=False)
class Ageing(AbstractFlow):
    """Everyone moves up an axis of age groups, at a hazard of 1 over the width of their group.

    People leave the system from the last group, unless its width is infinite. When recorded, it is
    the count of those who leave each group, summed over the compartments.

    Args:
        axis: The name of the axis.
        widths: One for each group, in the model's unit of time: numbers, or a parameter's name.
        compartments: Who ages; by default, every compartment that has the axis.

    Example:
        >>> ageing = je.Ageing("age", [15, 35, float("inf")])
    """

    axis: str
    rate_function: Function
    only: tuple[str, ...] | None

    def __init__(
        self, axis: str, widths: Any, *, compartments: Sequence[str] | None = None
    ) -> None:
        only = None if compartments is None else as_names(compartments, "compartments")
        self._fill(axis=axis, rate_function=as_values(widths, axis, "The widths"), only=only)

    def compartments(self) -> list[str]:
        return list(self.only or ())

    def events(self, name: str, layout: StateLayout) -> dict[str, Events]:
        axis, axes = self.axis, layout.all_axes
        if axis not in axes:
            raise unknown("axis", axis, axes)
        having = [each for each in layout.compartments if axis in layout.axes(each)]
        ageing = having if self.only is None else self.only
        if not ageing or not set(ageing) <= set(having):
            raise InputError(f"It needs one or more compartments, all with the axis {axis!r}.")
        shared = among(axes, set(axes).intersection(*map(layout.axes, ageing)))

        def hazards(t: ArrayLike, x: Any, p: Names) -> Any:
            widths = along(self.rate_function(t, x, p), axis, shared, axes, "The list of widths")
            if not is_traced(widths) and not np.all(widths > 0):
                raise InputError(f"The widths must be positive, not {np.ravel(widths)}.")
            return 1 / widths

        def intensity(origin: Axes, t: ArrayLike, x: Compartments, p: Names) -> Array:
            return jnp.broadcast_to(rearranged(hazards(t, x, p), shared, origin), shape_of(origin))

        named = parameter_named(self.rate_function)
        return {
            f"{name} of {each}": Progression(
                flow=name,
                intensity=partial(intensity, layout.dimensions(each)),
                source=each,
                takes={each: 1},
                gives={each: 1},
                origin=layout.dimensions(each),
                destination={},
                event_axes=shared,
                checks={named: partial(hazards, 0.0, None)} if named else {},
                layout=layout,
                along=axis,
            )
            for each in ageing
        }

    def stratified(self, name: str, new: NewAxis) -> Self:
        widths = new.in_each(self.rate_function, new.old.all_axes, self.axis)
        return self._with(rate_function=widths)
