"""A model's vector field at one time, on a packed state: all that the analyses know of it."""

import abc
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._analysis.slopes import has_corners, jacobian_from_above
from jaxepi._analysis.strata import first_stage, vacant
from jaxepi._declaration import AbstractModel, Model
from jaxepi._declaration.events import Events
from jaxepi._engines.core.failure import Failure, check_rates
from jaxepi._engines.core.fluctuations import map_columns
from jaxepi._numerics.singularities import with_finite_slopes

T = TypeVar("T")
Vector = Float[Array, " state"]


def first_failure(*failures: Failure) -> Failure:
    """The first of these that is one."""
    return functools.reduce(Failure.then, failures)


def or_nan(failure: Failure, result: T) -> T:
    """The result, or NaN throughout if there was a failure."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(failure.ok, 1, jnp.nan), result)


def forcings(model: AbstractModel) -> list[str]:
    """The flows that vary a parameter of an SBML file with time, which analyses hold still."""
    flows = model.flows.items() if isinstance(model, Model) else ()
    return [name for name, flow in flows if getattr(flow, "forcing", False)]


class Dynamics(eqx.Module):
    """A model with its parameters held at their values at `time`, and without its impulses.

    An *entry* is a state in which a new infection begins: a stratum of a compartment in `targets`,
    in its first stage.
    """

    model: eqx.AbstractVar[Any]
    time: eqx.AbstractVar[Array]

    @property
    @abc.abstractmethod
    def targets(self) -> tuple[str, ...]:
        """The compartments that new infections join."""

    @property
    def entries(self) -> np.ndarray:
        """Where the entries lie in a packed state."""
        rows = self.rows(self.targets)
        return rows[first_stage(self.model.layout)[rows]]

    @property
    def dt(self) -> float:
        """The length of a step, or 0 in continuous time."""
        return 0.0

    @property
    def memory(self) -> int:
        """Over how many steps the past can matter; 0 if the compartments are the whole state."""
        return 0

    @abc.abstractmethod
    def drift(self, x: Vector) -> Vector:
        """The change in a unit of time."""

    @abc.abstractmethod
    def open_loop(
        self, x: Vector, delta: Vector, arrivals: Array, growth: Any = 0.0, ambient: Any = None
    ) -> tuple[Vector, Array]:
        """The model with its new infections as an input and an output, at `x + delta`.

        Args:
            x: A state that has held for ever.
            delta: A change in it.
            arrivals: New infections by entry, a unit of time, in place of the model's own.
            growth: The exponential rate at which `delta` and `arrivals` grew to what they are.
            ambient: The state that sets the hazards which the infected run, if not `x + delta`.

        Returns:
            The drift, and the new infections by entry that the model would have made.
        """

    @abc.abstractmethod
    def routes(self, x: Vector) -> tuple[Array, Array]:
        """Whether people go from one compartment (row) to another, and whether by infection."""

    @abc.abstractmethod
    def check(self, x: Vector) -> Failure:
        """Whether the model makes sense at this state."""

    def check_totals(self, conserved: Array, read: Array, x: Vector, infecting: bool) -> Failure:
        """Whether the totals that look conserved at a steady state are so on the way there."""
        return Failure.none()

    def rows(self, compartments: Iterable[str]) -> np.ndarray:
        """Where these compartments lie in a packed state."""
        return self.model.layout.rows(compartments)

    def mask(self, compartments: Iterable[str]) -> np.ndarray:
        """`rows`, as a mask."""
        return np.isin(np.arange(self.model.size), self.rows(compartments))

    def without_infection(self, x: Vector) -> tuple[Vector, Array]:
        """`open_loop`, when nobody is infected anew."""
        return self.open_loop(x, jnp.zeros_like(x), jnp.zeros(len(self.entries)))

    def jacobian(self, function: Callable[[Array], Array], x: Array) -> Array:
        """The Jacobian of a function of the model."""
        return map_columns(self.model, lambda v: jax.jvp(function, (x,), (v,))[1], jnp.eye(x.size))

    def vacant(self, x: Vector) -> Array:
        """The states whose stratum has nobody in any compartment."""
        return vacant(self.model.layout, x)

    def shown(self, x: Vector) -> dict[str, Array]:
        """A packed state as results show it: by compartment, and summed over stages."""
        return self.model.layout.totals(self.model.unpack(x))

    def jacobian_from_above(self, function: Callable[..., Array], x: Array, vacant: Array) -> Array:
        """The Jacobian where some counts are 0, as they begin to grow; NaN where it is infinite."""
        if self.is_smooth():
            return self.jacobian(function, x)
        return jacobian_from_above(self.model, function, x, vacant)

    @abc.abstractmethod
    def is_smooth(self) -> bool:
        """Whether the model is known to have the same slopes on both sides of every state."""


class FlowDynamics(Dynamics):
    """The dynamics of a `Model`."""

    model: Model
    time: Array

    @property
    def targets(self) -> tuple[str, ...]:
        joined = {to for flow in self.model.events.values() for to in self._new_cases(flow)}
        return tuple(name for name in self.model.compartments if name in joined)

    def _new_cases(self, flow: Events) -> list[str]:
        """Where a flow's new infections go. A reaction may also add to a count of them."""
        own = [to for to in flow.gives if flow.source or to in self.model.infected]
        return own if flow.infection else []

    def intensities(self, x: Vector) -> dict[str, Array]:
        """Each flow's hazard or total rate."""
        model, t = self.model, self.time
        found = with_finite_slopes(lambda: model.intensities(t, model.unpack(x), model.at(t)))
        return found | {name: jnp.zeros_like(found[name]) for name in forcings(model)}

    def is_smooth(self) -> bool:
        model, state = self.model, self.model.unpack(jnp.zeros(self.model.size))
        return not has_corners(lambda x: ({}, self.intensities(model.pack(x))), state, state)

    def rates(self, x: Vector) -> dict[str, Array]:
        """Each flow's events per unit of time."""
        return self.model.rates_from(self.intensities(x), self.model.unpack(x))

    def drift(self, x: Vector) -> Vector:
        return self.model.pack(self.model.change(self.rates(x)))

    def open_loop(
        self, x: Vector, delta: Vector, arrivals: Array, growth: Any = 0.0, ambient: Any = None
    ) -> tuple[Vector, Array]:
        model, state, rates = self.model, self.model.unpack(x + delta), self.rates(x + delta)
        hazards = self.intensities(x + delta if ambient is None else ambient)
        new, lost, moves = model.layout.zeros(), model.layout.zeros(), {}
        for name, flow in model.events.items():
            own = flow.source in model.infected
            rate = flow.rate(hazards[name], state) if own else rates[name]
            if not flow.infection:
                moves[name] = rate
                continue
            for target in self._new_cases(flow):
                new[target] += flow.gives[target] * flow.by_destination(rates[name], target)
            for source in (each for each in flow.takes if each in model.infected):
                lost[source] += flow.takes[source] * flow.by_origin(rate)
        entries = self.entries
        drift = model.pack(model.change(moves)) - model.pack(lost)
        return drift.at[entries].add(arrivals), model.pack(new)[entries]

    def routes(self, x: Vector) -> tuple[Array, Array]:
        names = self.model.compartments
        moves, infections = np.zeros((2, len(names), len(names)), bool)
        for flow in self.model.events.values():
            route = np.outer(np.isin(names, list(flow.takes)), np.isin(names, list(flow.gives)))
            moves |= route & ~np.eye(len(names), dtype=bool)
            infections |= route & flow.infection
        return jnp.asarray(moves), jnp.asarray(infections)

    def check(self, x: Vector) -> Failure:
        # A rate such as r·X·(1 − X/K) is 0 at a steady state, and may come out just below it.
        exact, near = self.intensities(x), self.intensities(x * (1 + jnp.finfo(float).eps ** 0.5))
        rounded = {n: jnp.where(-v < jnp.abs(near[n] - v), jnp.abs(v), v) for n, v in exact.items()}
        return check_rates(self.model, self.time, rounded)
