"""The flows that move people between compartments, or into and out of the system."""

import abc
import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration.alignment import Axes, shape_of
from jaxepi._declaration.events import Events, Progression, Transfer
from jaxepi._declaration.labels import key
from jaxepi._declaration.layout import StateLayout
from jaxepi._declaration.names import Compartments, Names
from jaxepi._declaration.new_axis import NewAxis
from jaxepi._declaration.noise import Noise
from jaxepi._declaration.rates import Rate, as_rate, as_values, parameter_named
from jaxepi._declaration.reshaping import (
    along,
    among,
    as_shares,
    broadcast_placed,
    rearranged,
)
from jaxepi._declaration.values import Frozen, Function, as_mapping


class AbstractFlow(abc.ABC):
    """A flow as it is declared, before its model's axes are known.

    Attributes:
        source: The compartment whose people each run the hazard, if there is one.
        jumps: The change that one event makes in the total of each compartment.
        rate_function: It gives a hazard if there is a source, and a total rate if not.
        stages: The number of stages in the wait for this flow.
        continuous: Why the flow is not made of whole events, if it is not.
    """

    source: str | None = None
    jumps: Mapping[str, int] = Frozen({})
    rate_function: Function
    stages: int = 1
    continuous: str | None = None

    @abc.abstractmethod
    def events(self, name: str, layout: StateLayout) -> dict[str, Events]:
        """The flow's events in a model, under a name for each array of them."""

    def stratified(self, name: str, new: NewAxis) -> Self:
        """The same flow in a model with one more axis."""
        raise InputError(f"A {type(self).__name__} cannot be stratified.")

    def compartments(self) -> list[str]:
        """The compartments that it names."""
        return [*self.jumps] or [str(self.source)]

    def functions(self) -> list[Function]:
        """All the functions that it holds."""
        return [self.rate_function]

    def matrices(self) -> dict[str, str]:
        """The parameters that it takes for contact matrices, with the axis of each."""
        return {}

    def _fill(self, **fields: Any) -> Self:
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        return self

    def _with(self, **fields: Any) -> Self:
        return copy.copy(self)._fill(**fields)


@dataclass(frozen=True, init=False)
class _Transfer(AbstractFlow):
    """People move one at a time from a source to a target, either of which may be the outside.

    Attributes:
        into: By axis, the label at which people arrive or a function that gives their shares.
        factors: By axis, a function that gives the factors by which `stratify` scales the rate.
    """

    source: str | None
    target: str | None
    rate_function: Function
    into: Mapping[str, Any]
    stages: int
    factors: Mapping[str, Function]
    noise: Noise | None

    def _declare(self, source: str | None, target: Any, rate: Function, into: Any) -> None:
        if source == target and not into:
            raise InputError(
                f"A flow from {source!r} to itself does nothing without into=; see also Migration."
            )
        ends = {source: -1, target: 1} if source != target else {source: 0}
        jumps = Frozen({end: size for end, size in ends.items() if end is not None})
        arrivals = {a: as_arrivals(v, a) for a, v in as_mapping(into, "into").items()}
        self._fill(source=source, target=target, jumps=jumps, rate_function=rate)
        self._fill(into=Frozen(arrivals), stages=1, factors=Frozen({}), noise=None)

    def functions(self) -> list[Function]:
        held = (
            self.rate_function,
            *self.into.values(),
            *self.factors.values(),
            self.noise and self.noise.sd,
        )
        return [each for each in held if isinstance(each, Function)]

    def events(self, name: str, layout: StateLayout) -> dict[str, Events]:
        axes, source = layout.all_axes, self.source
        own, varying = self._axes(layout)
        labels, shares = self._arrivals(layout)
        destination = {a: axes[a] for a in axes if a not in own and (a in varying or a in shares)}
        again = {f"to_{axis}": axes[axis] for axis in shares if axis in own}
        origin = own if source is None else layout.dimensions(source)
        dimensions = {**origin, **destination, **again}
        hazard, shown = self._hazard(layout, varying), among(axes, [*own, *destination])
        noise = self.noise.on(shown, dimensions, axes) if self.noise else None

        def shares_of(axis: str, t: ArrayLike, x: Any, p: Names) -> Any:
            over, what = among(axes, [*varying, axis]), f"into[{axis!r}]"
            if (named := parameter_named(shares[axis])) and named not in p:
                raise unknown("label or parameter", named, [*axes[axis], *p], what)
            found = as_shares(
                along(shares[axis](t, x, p), axis, over, axes, what), axis, over, what
            )
            return rearranged(
                found, [f"to_{a}" if a == axis and a in own else a for a in over], dimensions
            )

        def unmoved(axis: str) -> np.ndarray:
            same = np.eye(len(axes[axis]))
            if axis in labels:
                return rearranged(same[labels[axis]], [axis], dimensions)
            return rearranged(same, [axis, f"to_{axis}"], dimensions)

        def intensity(t: ArrayLike, x: Compartments, p: Names) -> Array:
            value = hazard(t, x, p)
            for (axis, strata), size in zip(varying.items(), value.shape, strict=True):
                if axis not in own and size < len(strata):
                    raise InputError(
                        f"{self.target!r} has the axis {axis!r} and {source!r} does not, so say "
                        f"where people arrive: give into={{{axis!r}: a label or shares}}, or a "
                        f"hazard for each {axis}, with je.By."
                    )
            value = jnp.asarray(rearranged(value, varying, dimensions), float)
            for axis in shares:
                value = value * shares_of(axis, t, x, p)
            for axis, factors in self.factors.items():
                found = along(factors(t, x, p), axis, among(axes, [axis]), axes, "The adjustment")
                value = value * rearranged(found, [axis], dimensions)
            if source == self.target:  # Those who would stay where they are do not move.
                value = value * (1 - math.prod(unmoved(axis) for axis in self.into))
            value = value * self.stages if self.stages > 1 else value
            value = jnp.broadcast_to(value, shape_of(dimensions)).reshape(events.shape)
            # A bad sd is NaN, and so spoils the hazard, where every engine looks.
            return value + 0 * noise.by_event(noise.sd(t, x, p), events.shape) if noise else value

        checks = {parameter_named(v): partial(shares_of, a, 0.0, None) for a, v in shares.items()}
        checks |= {parameter_named(noise.function): partial(noise.sd, 0.0, None)} if noise else {}
        kind: Any = partial(Progression, along=stage_axis(name)) if self.stages > 1 else Transfer
        staying = {source: 1} if self.stages > 1 else {}
        events = kind(
            flow=name,
            intensity=intensity,
            source=source,
            takes={source: 1} if source else {},
            gives=staying | ({self.target: 1} if self.target else {}),
            origin=origin,
            destination=destination | again,
            event_axes={**shown, **again},
            infection=isinstance(self, Infection),
            noise=noise,
            checks={parameter: check for parameter, check in checks.items() if parameter},
            layout=layout,
            into=labels,
        )
        return {name: events}

    def _axes(self, layout: StateLayout) -> tuple[Axes, Axes]:
        """The axes of the origin, and those over which the rate may vary."""
        theirs = {} if self.target is None else layout.axes(self.target)
        for axis in self.into:
            if axis not in theirs:
                raise unknown("axis of the target,", axis, theirs, "into")
        free = {axis: labels for axis, labels in theirs.items() if axis not in self.into}
        own = free if self.source is None else layout.axes(self.source)
        return own, among(layout.all_axes, [*own, *free])

    def _arrivals(self, layout: StateLayout) -> tuple[dict[str, int], dict[str, Function]]:
        """By axis, the position of the label that `into` gives, or else the shares."""
        labels, shares = {}, {}
        for axis, given in self.into.items():
            known = [key(label) for label in layout.all_axes[axis]]
            if isinstance(given, Function):
                shares[axis] = given
            elif key(given) in known:
                labels[axis] = known.index(key(given))
            elif isinstance(given, str):
                shares[axis] = as_rate(given, "The shares")
            else:
                raise unknown(f"label of axis {axis!r},", given, known, "into")
        return labels, shares

    def _hazard(self, layout: StateLayout, varying: Axes) -> Callable[..., Any]:
        """The function that gives the hazard or rate, with a dimension for each of these axes."""
        function, axes = self.rate_function, layout.all_axes
        return lambda t, x, p: broadcast_placed(function(t, x, p), varying, axes, "The rate")

    def stratified(self, name: str, new: NewAxis) -> Self:
        varying, into, factors = self._axes(new.old)[1], dict(self.into), dict(self.factors)
        for axis, shares in self._arrivals(new.old)[1].items():
            into[axis] = new.in_each(shares, among(new.old.all_axes, [*varying, axis]), axis)
        factors = {axis: new.in_each(each, [axis], axis) for axis, each in factors.items()}
        if self.target in new.compartments and name in new.into:
            into[new.axis] = as_arrivals(new.into.pop(name), new.axis)
        elif self.target in new.compartments and not self._keeps(new):
            into[new.axis] = as_arrivals(new.shares, new.axis)
        if name in new.adjust and not {self.source, self.target}.isdisjoint(new.compartments):
            factors[new.axis] = as_values(new.adjust.pop(name), new.axis, "An adjustment")
        rate = new.in_each(self.rate_function, varying)
        noise = self.noise and self.noise.stratified(new)
        return self._with(
            rate_function=rate, into=Frozen(into), factors=Frozen(factors), noise=noise
        )

    def _keeps(self, new: NewAxis) -> bool:
        """Whether those who arrive already have a place along the new axis."""
        return self.source in new.compartments


def stage_axis(flow: str) -> str:
    """The name of the dimension along which the stages of a flow's wait lie."""
    return f"{flow}_stage"


def as_arrivals(given: Any, axis: str) -> Any:
    """A label or a parameter's name as it is, and shares as a function."""
    plain = isinstance(given, str) or (not callable(given) and np.isscalar(given))
    return given if plain else as_values(given, axis, f"into[{axis!r}]")


def _as_source(source: Any) -> str:
    if not isinstance(source, str):
        raise InputError(f"A flow's source is a compartment, not {source!r}; see Inflow.")
    return source


class Flow(_Transfer):
    """People move from one compartment to another, each at the same hazard.

    They keep their stratum along the axes that both have, and are summed over the source's others.

    Args:
        source: The compartment that they leave.
        target: The compartment that they join, or None if they leave the system.
        hazard: The rate per person in `source`: a parameter's name, a function of `(t, x, p)`, or
            a constant. It varies over any axis that only the target has and `into` does not name.
        into: For an axis of the target, the label at which people arrive or their shares by label.
        stages: The wait for this flow is Erlang with so many stages, and the same mean.
        noise: The hazard is multiplied by gamma white noise: over a step δ, an increment of mean δ
            and variance `noise`² δ. It takes the same forms as `hazard`. The ODE takes its mean.
        noise_by: The axes along which the noise is independent. By default all strata share it.

    Example:
        >>> recovery = je.Flow("I", "R", "gamma")
        >>> onset = je.Flow("E", "I", 1 / 3, stages=2, into={"form": [0.8, 0.2]})
    """

    def __init__(
        self,
        source: str,
        target: str | None,
        hazard: Rate,
        *,
        into: Mapping[str, Any] | None = None,
        stages: int = 1,
        noise: Rate | None = None,
        noise_by: str | Sequence[str] = (),
    ) -> None:
        self._declare(_as_source(source), target, as_rate(hazard, "A flow's hazard"), into)
        self._fill(stages=whole(stages, "stages"), noise=Noise.of(noise, noise_by))
        if source == target and self.stages > 1:
            raise InputError("A flow within one compartment cannot have stages.")


class Infection(_Transfer):
    """A flow that counts as a new infection in the next-generation matrix.

    Args:
        source: The compartment of those at risk.
        target: The infected compartment that they join.
        hazard: The force of infection per person in `source`, a function of `(t, x, p)`.
        into: As for `Flow`, like `noise` and `noise_by`.

    Example:
        >>> infection = je.Infection("S", "I", lambda t, x, p: p.beta * x.I / (x.S + x.I + x.R))
    """

    def __init__(
        self,
        source: str,
        target: str | None,
        hazard: Rate,
        *,
        into: Mapping[str, Any] | None = None,
        noise: Rate | None = None,
        noise_by: str | Sequence[str] = (),
    ) -> None:
        if source == target:
            raise InputError(f"An infection from {source!r} to itself cannot be counted in R0.")
        self._declare(_as_source(source), target, as_rate(hazard, "A flow's hazard"), into)
        self._fill(noise=Noise.of(noise, noise_by))


class Inflow(_Transfer):
    """Arrivals from outside the system.

    Args:
        target: The compartment that they join.
        rate: People per unit of time, in each stratum of the axes that `into` does not name: a
            parameter's name, a function of `(t, x, p)`, or a constant.
        into: For an axis of the target, the label at which people arrive or their shares by label.

    Example:
        >>> births = je.Inflow("S", "births", into={"age": "0-19"})
    """

    def __init__(self, target: str, rate: Rate, *, into: Mapping[str, Any] | None = None) -> None:
        if not isinstance(target, str):
            raise InputError(f"An inflow's target is a compartment, not {target!r}.")
        self._declare(None, target, as_rate(rate, "An inflow's rate"), into)
