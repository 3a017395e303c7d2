"""A model in continuous time, declared by its flows."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration.alignment import Axes, shape_of
from jaxepi._declaration.events import Events
from jaxepi._declaration.flows import AbstractFlow, Infection, stage_axis
from jaxepi._declaration.impulse import Impulse
from jaxepi._declaration.layout import StateLayout
from jaxepi._declaration.names import Names, error_context
from jaxepi._declaration.noise import EventNoise
from jaxepi._declaration.parts import Part
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.stratification import stratified
from jaxepi._declaration.system import AbstractModel, State
from jaxepi._declaration.transmission import warn_of_counters
from jaxepi._declaration.triggers import Trigger, in_force
from jaxepi._declaration.values import Frozen, Function, as_mapping, as_names


class Model(AbstractModel):
    """A compartmental model in continuous time. Names and shapes are checked when it is built.

    Args:
        compartments: Their names, if all have every axis; or a dict of each one's own axes.
        parameters: Default values by name: numbers, arrays, `By`, `Piecewise`, `Interpolated`,
            `Switch`, or functions of the other parameters.
        initial: People at the start, by compartment, or a function of `p` that gives them.
            The rest start at 0.
        flows: `Flow`, `Transmission`, `Infection`, `Inflow`, `Ageing`, `Migration` and `Reaction`,
            by name.
        infected: The infected compartments; needed for R0, equilibria and extinction.
        axes: Labels (or a size) by axis of stratification.
        outputs: Functions of `(t, x, p)` by name, to record or observe.
        impulses: Sudden changes.
        time_unit: "hour", "day", "week", "month" or "year"; needed only to use dates.
        origin: The date of time 0. Without it, a run that starts on a date starts at time 0.
        name: A title for reports.
        descriptions: Words, with units, for parameters, compartments, flows and outputs, by name.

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
    events: "_AllEvents" = eqx.field(static=True)

    def __init__(
        self,
        compartments: Sequence[str] | Mapping[str, Sequence[str]],
        parameters: Mapping[str, Any] | None = None,
        initial: Any = None,
        flows: Mapping[str, AbstractFlow] | None = None,
        *,
        infected: Sequence[str] = (),
        axes: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        impulses: Sequence[Impulse | Trigger] = (),
        time_unit: str | None = None,
        origin: Any = None,
        name: str = "model",
        descriptions: Mapping[str, str] | None = None,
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
            descriptions=descriptions,
        )
        self._declare_flows(as_mapping(flows, "flows"))
        self._complete(parameters)

    def _with_flows(self, changes: Mapping[str, Any]) -> Self:
        removed = [name for name, flow in changes.items() if flow is None]
        for name in set(removed) - set(self.flows):
            raise unknown("flow", name, self.flows, "flows")
        described = {name: text for name, text in self.descriptions.items() if name not in removed}
        # A paper's theorem does not cover other flows.
        new = self._with(structure=None, descriptions=Frozen(described))
        new._declare_flows({n: v for n, v in {**self.flows, **changes}.items() if v is not None})
        return new

    def _declare_flows(self, flows: Mapping[str, AbstractFlow]) -> None:
        object.__setattr__(self, "flows", Frozen(flows))
        stages: dict[str, dict[str, int]] = {}
        for label in as_names(self.flows, "flows"):
            self._check_flow(label, flow := self.flows[label])
            if flow.stages > 1:
                stages.setdefault(str(flow.source), {})[stage_axis(label)] = flow.stages
        staged = Frozen({name: Frozen(each) for name, each in stages.items()})
        object.__setattr__(self, "layout", dataclasses.replace(self.layout, stages=staged))
        self._bind_flows()
        warn_of_counters(self.flows)

    def _bind_flows(self) -> None:
        self._require_room()
        matrices = {n: (a, a) for flow in self.flows.values() for n, a in flow.matrices().items()}
        object.__setattr__(self, "events", _AllEvents(self.flows, self.layout))
        object.__setattr__(self, "parameter_axes", Frozen({**self.parameter_axes, **matrices}))

    def _check_flow(self, name: str, flow: Any) -> None:
        if not isinstance(flow, AbstractFlow):
            raise InputError(
                f"Flow {name!r} must be a Flow, Infection, Inflow, Migration, Reaction, "
                f"Transmission or Ageing, not {flow!r:.80}."
            )
        self.require_compartments(flow.compartments(), f"flow {name!r}")
        if flow.stages > 1 and stage_axis(name) in self.axes:
            raise InputError(
                f"The stages of {name!r} need the name {stage_axis(name)!r}: rename it."
            )
        if isinstance(flow, Infection) and self.infected and flow.target not in self.infected:
            raise InputError(
                f"Infection {name!r} leads to {flow.target!r}, which is not listed in infected."
            )

    def stratify(
        self,
        axis: str,
        labels: Any,
        *,
        compartments: Sequence[str] | None = None,
        shares: Any = None,
        adjust: Mapping[str, Any] | None = None,
        contacts: Any = None,
        into: Mapping[str, Any] | None = None,
    ) -> "Model":
        """A copy with one more axis, which comes last.

        With neither `adjust` nor `contacts`, people mix evenly, and totals and R0 do not change.
        A rate that reads a stratified compartment, other than by `x.total`, is refused.

        Args:
            axis: Its name.
            labels: Its labels, or their number.
            compartments: Those that get it; by default, all.
            shares: How the initial state is divided among the labels, and so are people who
                arrive from outside these compartments; by default, equally.
            adjust: By flow, the factor by which its rate is scaled in each stratum.
            contacts: The contact matrix along the axis, for every `Transmission`.
            into: By flow, the label at which people arrive, or their shares.

        Example:
            >>> by_age = je.models.sir().stratify(
            ...     "age", ["child", "adult"], shares=[0.4, 0.6], adjust={"recovery": [1.2, 1]}
            ... )
        """
        options = {"shares": shares, "adjust": adjust, "contacts": contacts, "into": into}
        new = stratified(self, axis, labels, compartments=compartments, **options)
        new._bind_flows()
        return new.replace()

    def check_values(self) -> None:
        for events in self.events.values():
            for name, check in events.checks.items():
                value = self.parameters.get(name)
                rows = value.values if isinstance(value, Schedule) else [value]
                for row in rows if isinstance(rows, list | np.ndarray) else ():
                    if isinstance(row, np.ndarray | np.generic):
                        with error_context(f"flow {events.flow!r}"):
                            given = {name: np.asarray(row)}
                            check(Names("parameter", given, self.axes, self.parameter_axes))

    def require_events(self, user: str) -> None:
        """Refuse a flow that has a meaning in the differential equations alone."""
        for name, flow in self.flows.items():
            if flow.continuous:
                raise InputError(
                    f"{user} needs flows made of whole events, and {name!r} is not: "
                    f"{flow.continuous}. Use ODE()."
                )

    def intensities(self, t: ArrayLike, state: Mapping[str, Array], p: Names) -> State:
        """Each flow's declared hazard (if it has a source) or total rate, one for each event."""
        return {name: _intensity(name, self, t, state, p) for name in self.events}

    @property
    def noises(self) -> dict[str, EventNoise]:
        """The noise on each hazard that has any."""
        return {name: each.noise for name, each in self.events.items() if each.noise}

    def _without_noise(self) -> "Model":
        """The model whose hazards have no noise."""
        flows = {
            name: flow._with(noise=None) if getattr(flow, "noise", None) else flow
            for name, flow in self.flows.items()
        }
        return self._with(flows=Frozen(flows), events=_AllEvents(flows, self.layout))

    def noise_sds(self, t: ArrayLike, state: Mapping[str, Array], p: Names) -> State:
        """The sd of each independent noise, by flow."""
        return {n: jnp.asarray(each.sd(t, self.view(state), p)) for n, each in self.noises.items()}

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
        found = {}
        for name in filter(self.flows.__contains__, names):
            first, *others = (self.events[a].recorded(counts[a]) for a in self.events.of_flow[name])
            found[name] = sum(others, first)
        return found

    def drift(self, t: ArrayLike, state: Mapping[str, Array], p: Names) -> State:
        """The right-hand side of the model's differential equations."""
        return self.change(self.rates(t, state, p))

    def flow_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: shape_of(self.axes_of(name)) for name in self.flows}

    def axes_of(self, name: str) -> Axes:
        if name not in self.flows:
            return super().axes_of(name)
        return self.events[self.events.of_flow[name][0]].event_axes

    def rate_functions(self) -> list[Function]:
        return [each for flow in self.flows.values() for each in flow.functions()]

    def dynamics(self) -> dict[str, Part]:
        return {f"flow {name!r}": partial(_intensity, name) for name in self.events}


class _AllEvents(Frozen[Events]):
    """The events of every flow. It equals any other, as it follows from fields that JAX compares.

    Attributes:
        of_flow: The names of each declared flow's events.
    """

    def __init__(self, flows: Mapping[str, AbstractFlow], layout: StateLayout) -> None:
        found: dict[str, Events] = {}
        self._from, self.of_flow = (flows, layout), dict[str, list[str]]()
        for name, flow in flows.items():
            with error_context(f"flow {name!r}"):
                own = flow.events(name, layout)
            if clash := own.keys() & found.keys():
                raise InputError(
                    f"The flow {clash.pop()!r} has a name that ageing needs: rename it."
                )
            found |= own
            self.of_flow[name] = list(own)
        super().__init__(found)

    def __reduce__(self) -> tuple[Any, ...]:
        return _AllEvents, self._from

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _AllEvents)


def _intensity(
    name: str, model: Model, t: ArrayLike, state: Mapping[str, Array], p: Names
) -> Array:
    with error_context(f"flow {model.events[name].flow!r}"):
        return model.events[name].intensity(t, model.view(state), in_force(model, state, p))
