"""A flow that makes any jump of the state."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError, listing
from jaxepi._declaration.alignment import Axes, shape_of
from jaxepi._declaration.events import Events, Transfer
from jaxepi._declaration.flows import AbstractFlow
from jaxepi._declaration.layout import StateLayout
from jaxepi._declaration.names import Compartments, Names
from jaxepi._declaration.new_axis import NewAxis
from jaxepi._declaration.rates import Rate, as_rate
from jaxepi._declaration.reshaping import among, broadcast_placed
from jaxepi._declaration.values import Frozen, Function, as_mapping


@dataclass(frozen=True, init=False)
class Reaction(AbstractFlow):
    """Any jump of the state, at a total rate.

    The rate must fall to zero when there is nothing left to take, or the run stops with an error.

    Args:
        change: The whole number that one event adds to each compartment.
        rate: Events per unit of time, in each stratum: a parameter's name, a function of
            `(t, x, p)`, or a constant.

    Example:
        >>> pairing = je.Reaction({"P": -2, "P2": 1}, lambda t, x, p: p.k * x.P * (x.P - 1) / 2)
    """

    jumps: Mapping[str, int]
    rate_function: Function

    def __init__(self, change: Mapping[str, int], rate: Rate) -> None:
        sizes = as_mapping(change, "A reaction's change")
        sound = all(isinstance(n, Real) and float(n).is_integer() for n in sizes.values())
        if not sound or not any(sizes.values()):
            raise InputError(f"A reaction's change must be whole numbers, not all 0: {change!r}.")
        jumps = Frozen({name: int(size) for name, size in sizes.items()})
        self._fill(jumps=jumps, rate_function=as_rate(rate, "A reaction's rate"))

    def events(self, name: str, layout: StateLayout) -> dict[str, Events]:
        axes, takes = self._axes(layout), {c: -n for c, n in self.jumps.items() if n < 0}
        if unlike := [each for each in takes if layout.dimensions(each) != axes]:
            raise InputError(
                f"A Reaction cannot take from {listing(unlike)}, which has stages or lacks one of "
                f"the axes {listing(axes)}. Declare it as a Flow."
            )

        def intensity(t: ArrayLike, x: Compartments, p: Names) -> Array:
            rate = broadcast_placed(self.rate_function(t, x, p), axes, layout.all_axes, "The rate")
            return jnp.broadcast_to(rate, shape_of(axes))

        events = Transfer(
            flow=name,
            intensity=intensity,
            source=None,
            takes=takes,
            gives={each: size for each, size in self.jumps.items() if size > 0},
            origin=axes,
            destination={},
            event_axes=axes,
            layout=layout,
        )
        return {name: events}

    def _axes(self, layout: StateLayout) -> Axes:
        return among(layout.all_axes, [axis for each in self.jumps for axis in layout.axes(each)])

    def stratified(self, name: str, new: NewAxis) -> Self:
        if not self.jumps.keys().isdisjoint(new.compartments):
            raise InputError(
                "A Reaction has a total rate, and stratify cannot know how to share that among "
                "strata. Declare it as a Flow or an Inflow, or declare the model with this axis."
            )
        return self._with(rate_function=new.in_each(self.rate_function, self._axes(new.old)))
