"""A model in continuous time, declared by its flows."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError
from jaxepi._declaration.alignment import Axes, shape_of
from jaxepi._declaration.events import Events
from jaxepi._declaration.flows import AbstractFlow, Infection
from jaxepi._declaration.impulse import Impulse
from jaxepi._declaration.names import Names, error_context
from jaxepi._declaration.parts import Part
from jaxepi._declaration.system import AbstractModel, State
from jaxepi._declaration.values import Frozen, Function, as_mapping, as_names


class Model(AbstractModel):
    """A compartmental model in continuous time. Names and shapes are checked when it is built.

    Args:
        compartments: Their names.
        parameters: Default values by name: numbers, arrays, `Piecewise`, `Interpolated`, or
            functions of the other parameters.
        initial: People at the start, by compartment, or a function of `p` that gives them.
            The rest start at 0.
        flows: `Flow`, `Infection`, `Inflow`, `Migration` and `Reaction`, by name.
        infected: The infected compartments; needed for R0, equilibria and extinction.
        axes: Labels (or a size) by axis. Every compartment is an array over all the axes.
        outputs: Functions of `(t, x, p)` by name, to record or observe.
        impulses: Sudden changes.
        time_unit: "hour", "day", "week", "month" or "year"; needed only to use dates.
        origin: The date of time 0. Without it, a run that starts on a date starts at time 0.
        name: A title for reports.

    Example:
        >>> decay = je.Model(
        ...     compartments=["X"],
        ...     parameters={"k": 0.5},
        ...     initial={"X": 1000},
        ...     flows={"loss": je.Flow("X", None, lambda t, x, p: p.k)},
        ... )
    """

    flows: Mapping[str, AbstractFlow] = eqx.field(static=True)
    # What the engines run: the flows' events, given the compartments' axes.
    events: Mapping[str, Events] = eqx.field(static=True)

    def __init__(
        self,
        compartments: Sequence[str],
        parameters: Mapping[str, Any] | None = None,
        initial: Any = None,
        flows: Mapping[str, AbstractFlow] | None = None,
        *,
        infected: Sequence[str] = (),
        axes: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        impulses: Sequence[Impulse] = (),
        time_unit: str | None = None,
        origin: Any = None,
        name: str = "model",
    ) -> None:
        self._declare(
            compartments=compartments,
            parameters=parameters,
            initial=initial,
            infected=infected,
            axes=axes,
            outputs=outputs,
            impulses=impulses,
            time_unit=time_unit,
            origin=origin,
            name=name,
        )
        self.flows = Frozen(as_mapping(flows, "flows"))
        events: dict[str, Events] = {}
        for label in as_names(self.flows, "flows"):
            self._check_flow(label, self.flows[label])
            with error_context(f"flow {label!r}"):
                events |= self.flows[label].events(label, self.layout)
        self.events = _Derived(events)
        self._complete(parameters)

    def _check_flow(self, name: str, flow: Any) -> None:
        if not isinstance(flow, AbstractFlow):
            raise InputError(
                f"Flow {name!r} must be a Flow, Infection, Inflow, Migration or Reaction, "
                f"not {flow!r:.80}."
            )
        self.require_compartments(flow.jumps or [str(flow.source)], f"flow {name!r}")
        if isinstance(flow, Infection) and self.infected and flow.target not in self.infected:
            raise InputError(
                f"Infection {name!r} leads to {flow.target!r}, which is not listed in infected."
            )

    def intensities(self, t: ArrayLike, state: Mapping[str, Array], p: Names) -> State:
        """Each flow's declared hazard (if it has a source) or total rate, one for each event."""
        return {name: _intensity(name, self, t, state, p) for name in self.events}

    def rates(self, t: ArrayLike, state: Mapping[str, Array], p: Names) -> State:
        """Each flow's events per unit of time."""
        return self.rates_from(self.intensities(t, state, p), state)

    def rates_from(self, intensities: Mapping[str, Array], state: Mapping[str, Array]) -> State:
        """The events per unit of time at these intensities, for any of the flows."""
        names = [name for name in self.events if name in intensities]  # Draws follow this order.
        return {name: self.events[name].rate(intensities[name], state) for name in names}

    def change(self, counts: Mapping[str, Array]) -> State:
        """What these counts of events, for any of the flows, add to every compartment."""
        total = self.layout.zeros()
        for name, count in counts.items():
            for compartment, amount in self.events[name].change(count).items():
                total[compartment] = total[compartment] + amount
        return total

    def recorded(self, counts: Mapping[str, Array], names: Iterable[str]) -> State:
        """What results show of these counts or rates of events, for the flows among `names`."""
        return {n: self.events[n].recorded(counts[n]) for n in names if n in self.flows}

    def drift(self, t: ArrayLike, state: Mapping[str, Array], p: Names) -> State:
        """The right-hand side of the model's differential equations."""
        return self.change(self.rates(t, state, p))

    def flow_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: shape_of(self.events[name].event_axes) for name in self.flows}

    def axes_of(self, name: str) -> Axes:
        return self.events[name].event_axes if name in self.flows else super().axes_of(name)

    def rate_functions(self) -> list[Function]:
        return [flow.rate_function for flow in self.flows.values()]

    def dynamics(self) -> dict[str, Part]:
        return {f"flow {name!r}": partial(_intensity, name) for name in self.events}


class _Derived(Frozen[Events]):
    """Equal to any other, as it follows from fields that JAX compares."""

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Derived)


def _intensity(
    name: str, model: Model, t: ArrayLike, state: Mapping[str, Array], p: Names
) -> Array:
    with error_context(f"flow {model.events[name].flow!r}"):
        return model.events[name].intensity(t, model.view(state), p)
