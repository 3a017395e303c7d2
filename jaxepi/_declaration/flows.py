"""The kinds of flow that a model can declare."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration.alignment import Axes, as_movements, shape_of, spread
from jaxepi._declaration.events import Events, Movement, Transfer
from jaxepi._declaration.labels import labels_of
from jaxepi._declaration.layout import StateLayout
from jaxepi._declaration.names import Names
from jaxepi._declaration.values import Frozen, Function, as_floats, as_mapping

Rate = Callable[[Any, Any, Any], ArrayLike] | ArrayLike


def _as_function(rate: Any, what: str) -> Function:
    if isinstance(rate, str):
        raise InputError(f"{what} must be a function, such as lambda t, x, p: p.{rate}.")
    if callable(rate):
        return Function(rate, "t, x, p", what)
    numbers = as_floats(rate, what)
    constant = numbers if labels_of(rate) is None else copy.deepcopy(rate)
    return Function(partial(_constant, constant), "t, x, p", what)


def _constant(value: Any, t: Any, x: Any, p: Any) -> Any:
    return value


def _intensity(function: Function, axes: Axes, t: ArrayLike, x: Names, p: Names) -> Array:
    return spread(function(t, x, p), axes, "The rate")


class AbstractFlow:
    """A flow as it is declared, before its model's axes are known.

    Attributes:
        source: The compartment whose people each run the hazard, or None for a total rate.
        jumps: The change that one event makes in the total of each compartment.
        rate_function: It gives a hazard if there is a source, and a total rate if not.
    """

    source: str | None
    jumps: Mapping[str, int]
    rate_function: Function

    def events(self, name: str, layout: StateLayout) -> dict[str, Events]:
        """The flow's events in a model, under a name for each array of them."""
        axes = layout.all_axes
        events = Transfer(
            flow=name,
            intensity=partial(_intensity, self.rate_function, axes),
            source=self.source,
            takes={each: -size for each, size in self.jumps.items() if size < 0},
            gives={each: size for each, size in self.jumps.items() if size > 0},
            origin=axes,
            destination={},
            infection=isinstance(self, Infection),
        )
        return {name: events}

    def _fill(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, init=False)
class _Transfer(AbstractFlow):
    source: str
    target: str | None
    rate_function: Function

    def __init__(self, source: str, target: str | None, hazard: Rate) -> None:
        if not isinstance(source, str):
            raise InputError(f"A flow's source is a compartment, not {source!r}; see Inflow.")
        if source == target:
            raise InputError(f"A flow from {source!r} to itself does nothing; see Migration.")
        jumps = {source: -1} if target is None else {source: -1, target: 1}
        rate_function = _as_function(hazard, "A flow's hazard")
        self._fill(source=source, target=target, jumps=Frozen(jumps), rate_function=rate_function)


class Flow(_Transfer):
    """People move from one compartment to another, each at the same hazard.

    Args:
        source: The compartment that they leave.
        target: The compartment that they join, or None if they leave the system.
        hazard: The rate per person in `source`: a function of `(t, x, p)`, or a constant.

    Example:
        >>> recovery = je.Flow("I", "R", lambda t, x, p: p.gamma)
    """


class Infection(_Transfer):
    """A flow that counts as a new infection in the next-generation matrix.

    Args:
        source: The compartment of those at risk.
        target: The infected compartment that they join.
        hazard: The force of infection per person in `source`, a function of `(t, x, p)`.

    Example:
        >>> infection = je.Infection("S", "I", lambda t, x, p: p.beta * x.I / (x.S + x.I + x.R))
    """


@dataclass(frozen=True, init=False)
class Inflow(AbstractFlow):
    """Arrivals from outside the system.

    Args:
        target: The compartment that they join.
        rate: People per unit of time, in each stratum: a function of `(t, x, p)`, or a constant.

    Example:
        >>> births = je.Inflow("S", lambda t, x, p: p.births)
    """

    target: str
    rate_function: Function

    def __init__(self, target: str, rate: Rate) -> None:
        rate_function = _as_function(rate, "An inflow's rate")
        self._fill(
            source=None, target=target, jumps=Frozen({target: 1}), rate_function=rate_function
        )


@dataclass(frozen=True, init=False)
class Reaction(AbstractFlow):
    """Any jump of the state, at a total rate.

    The rate must fall to zero when there is nothing left to take, or the run stops with an error.

    Args:
        change: The whole number that one event adds to each compartment.
        rate: Events per unit of time, in each stratum: a function of `(t, x, p)`, or a constant.

    Example:
        >>> pairing = je.Reaction({"P": -2, "P2": 1}, lambda t, x, p: p.k * x.P * (x.P - 1) / 2)
    """

    jumps: Mapping[str, int]
    rate_function: Function

    def __init__(self, change: Mapping[str, int], rate: Rate) -> None:
        sizes = as_mapping(change, "A reaction's change")
        whole = all(isinstance(n, Real) and float(n).is_integer() for n in sizes.values())
        if not whole or not any(sizes.values()):
            raise InputError(f"A reaction's change must be whole numbers, not all 0: {change!r}.")
        jumps = Frozen({name: int(size) for name, size in sizes.items()})
        self._fill(source=None, jumps=jumps, rate_function=_as_function(rate, "A reaction's rate"))


@dataclass(frozen=True, init=False)
class Migration(AbstractFlow):
    """People of one compartment move between the strata of an axis.

    When recorded, it has one more axis than a compartment: the last is the destination.

    Args:
        compartment: Who moves.
        axis: The name of the axis along which they move.
        hazards: Rates per person from row to column: a function of `(t, x, p)` or a constant,
            of shape `(n, n)`, or `(*other axes, n, n)`. The diagonal is ignored.

    Example:
        >>> travel = je.Migration("S", "patch", lambda t, x, p: p.travel)
    """

    source: str
    axis: str
    rate_function: Function

    def __init__(self, compartment: str, axis: str, hazards: Rate) -> None:
        rate_function = _as_function(hazards, "A migration's hazards")
        self._fill(source=compartment, axis=axis, jumps=Frozen({}), rate_function=rate_function)

    def events(self, name: str, layout: StateLayout) -> dict[str, Events]:
        axes = layout.axes(source := self.source)
        if self.axis not in axes:
            raise unknown("axis", self.axis, axes)
        events = Movement(
            flow=name,
            intensity=partial(self._hazards, axes),
            source=source,
            takes={source: 1},
            gives={source: 1},
            origin=axes,
            destination={f"to_{self.axis}": axes[self.axis]},
            position=list(axes).index(self.axis),
        )
        return {name: events}

    def _hazards(self, axes: Axes, t: ArrayLike, x: Names, p: Names) -> Array:
        position, others = list(axes).index(self.axis), list(shape_of(axes))
        n = others.pop(position)
        given, what = self.rate_function(t, x, p), "The matrix of hazards"
        hazards = as_movements(as_floats(given, what), labels_of(given), self.axis, axes, what)
        if hazards.ndim == 1:
            raise InputError(
                f"The hazards have shape {hazards.shape}, which could mean origins or "
                f"destinations. Give a ({n}, {n}) matrix, from row to column."
            )
        hazards = spread(hazards, {}, what, (*others, n, n))
        return jnp.moveaxis(jnp.where(jnp.eye(n, dtype=bool), 0, hazards), -2, position)
