"""Infection by contact, with its force of infection worked out from the declaration."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError, listing, unknown, warn
from jaxepi._declaration.alignment import Axes
from jaxepi._declaration.events import Events
from jaxepi._declaration.flows import AbstractFlow, Infection
from jaxepi._declaration.layout import StateLayout
from jaxepi._declaration.names import Compartments, Names
from jaxepi._declaration.new_axis import NewAxis
from jaxepi._declaration.rates import Rate, as_rate, as_values, parameter_named
from jaxepi._declaration.reshaping import as_contacts, placed, rearranged, sound_contacts
from jaxepi._declaration.values import Frozen, Function, as_mapping, as_names
from jaxepi._numerics.elementary import share


@dataclass(frozen=True, init=False)
class Transmission(Infection):
    """An `Infection` by contact with the infectious.

    The hazard in group a is rate × Σ contacts[a, b] × infectious[b] / everyone[b].

    An axis that only the target has, and `into` does not name, is passed on from the infectious,
    as a strain is. Along any other axis with no contact matrix, people mix evenly.

    Args:
        source: The compartment of those at risk.
        target: The infected compartment that they join.
        rate: The rate of transmission: a parameter's name, a function of `(t, x, p)`, or a
            constant. It may vary over the source's axes, and over those that are passed on.
        infectious: A list of compartments, or a dict of their relative infectiousness. That takes
            the same forms as `rate`, and may vary over the compartment's own axes.
        contacts: By axis, a contact matrix with those at risk in the rows, in the same forms.
        per: "share" divides by everyone in the group, and "count" does not.
        into: As for `Flow`, like `noise` and `noise_by`.
        population: The compartments that make up everyone; by default, all. Leave out the dead,
            and any cumulative compartment.

    Example:
        >>> infection = je.Transmission("S", "E", "beta", infectious={"I": 1, "A": 0.5})
    """

    infectious: Mapping[str, Function | None]
    contacts: Mapping[str, Function]
    per: str
    population: tuple[str, ...]

    def __init__(
        self,
        source: str,
        target: str,
        rate: Rate,
        *,
        infectious: Sequence[str] | Mapping[str, Rate],
        contacts: Mapping[str, Rate] | None = None,
        per: str = "share",
        into: Mapping[str, Any] | None = None,
        population: Sequence[str] | None = None,
        noise: Rate | None = None,
        noise_by: str | Sequence[str] = (),
    ) -> None:
        Infection.__init__(self, source, target, rate, into=into, noise=noise, noise_by=noise_by)
        if per not in ("share", "count"):
            raise unknown("value", per, ("share", "count"), "per")
        weights: dict[str, Any] = dict.fromkeys(as_names(infectious, "infectious"))
        everyone = () if population is None else as_names(population, "population")
        if not weights or not isinstance(target, str) or (population is not None and not everyone):
            raise InputError("Transmission needs a target, and lists that name a compartment.")
        if everyone and per == "count":
            raise InputError('With per="count" nothing is divided by population: leave one out.')
        if isinstance(infectious, Mapping):
            weights = {c: as_rate(v, f"The infectiousness of {c!r}") for c, v in infectious.items()}
        matrices = {a: _as_matrix(v, a) for a, v in as_mapping(contacts, "contacts").items()}
        self._fill(infectious=Frozen(weights), contacts=Frozen(matrices), per=per)
        self._fill(population=everyone)

    def compartments(self) -> list[str]:
        return [*self.jumps, *self.infectious, *self.population]

    def functions(self) -> list[Function]:
        weights = filter(None, self.infectious.values())
        return [*super().functions(), *weights, *self.contacts.values()]

    def matrices(self) -> dict[str, str]:
        return {name: a for a, each in self.contacts.items() if (name := parameter_named(each))}

    def events(self, name: str, layout: StateLayout) -> dict[str, Events]:
        events = super().events(name, layout)[name]
        checks = {
            named: partial(self._matrix, axis, layout.all_axes, 0.0, None)
            for named, axis in self.matrices().items()
        }
        return {name: replace(events, checks={**events.checks, **checks})}

    def _hazard(self, layout: StateLayout, varying: Axes) -> Callable[..., Any]:
        axes, rate = layout.all_axes, super()._hazard(layout, varying)
        passed = [axis for axis in varying if axis not in layout.axes(str(self.source))]
        everyone = (self.population or layout.compartments) if self.per == "share" else ()
        self._require_axes(layout, passed, everyone)
        kept = [axis for axis in axes if axis in self.contacts or axis in passed]

        def infectious(name: str, t: ArrayLike, x: Compartments, p: Names) -> Array:
            own = layout.axes(name)
            people = x._over(name, own)
            if (weight := self.infectious[name]) is not None:
                people = people * placed(
                    weight(t, x, p), own, axes, f"The infectiousness of {name!r}"
                )
            return rearranged(people, own, kept)

        def hazard(t: ArrayLike, x: Compartments, p: Names) -> Array:
            first, *others = (infectious(name, t, x, p) for name in self.infectious)
            pressure = sum(others, first)
            if everyone:
                total = x._total(*everyone, by=list(self.contacts))
                pressure = share(pressure, rearranged(total, axes, kept) if total.ndim else total)
            for axis in self.contacts:
                position = kept.index(axis)
                mixed = jnp.tensordot(self._matrix(axis, axes, t, x, p), pressure, (1, position))
                pressure = jnp.moveaxis(mixed, 0, position)
            return rate(t, x, p) * rearranged(pressure, kept, varying)

        return hazard

    def _require_axes(self, layout: StateLayout, passed: list[str], everyone: Any) -> None:
        def lacking(names: Any, axis: str) -> str:
            found = [each for each in names if axis not in layout.axes(each)]
            return listing(found) if found else ""

        for axis in self.contacts:
            if axis not in layout.all_axes:
                raise unknown("axis", axis, layout.all_axes, "contacts")
            if names := lacking([self.source, *self.infectious], axis):
                raise InputError(f"It has contacts by {axis!r}, but {names} lacks that axis.")
            if names := lacking(everyone, axis):
                raise InputError(
                    f"It divides by everyone in each group of {axis!r}, but {names} lacks that "
                    "axis. List the compartments that count with population=."
                )
        for axis in passed:
            if names := lacking(self.infectious, axis):
                raise InputError(
                    f"Only the target has the axis {axis!r}, and {names} has none to pass on. Say "
                    f"where people arrive with into={{{axis!r}: a label or shares}}."
                )

    def _matrix(self, axis: str, axes: Axes, t: ArrayLike, x: Any, p: Names) -> Any:
        named = parameter_named(self.contacts[axis])
        what = f"The contact matrix {named!r}" if named else f"The contact matrix for {axis!r}"
        matrix = as_contacts(self.contacts[axis](t, x, p), axis, axes, what)
        checked = named and not isinstance(p._values[named], Function)  # before the run
        return matrix if checked or isinstance(matrix, np.ndarray) else sound_contacts(matrix)

    def stratified(self, name: str, new: NewAxis) -> Self:
        weights = {
            c: weight and new.in_each(weight, new.old.axes(c))
            for c, weight in self.infectious.items()
        }
        contacts = {a: new.on_totals(each, rate=True) for a, each in self.contacts.items()}
        if new.contacts is not None and self.source in new.compartments:
            contacts[new.axis] = _as_matrix(new.contacts, new.axis)
            new.mixed.add(name)
        flow = super().stratified(name, new)
        return flow._with(infectious=Frozen(weights), contacts=Frozen(contacts))

    def _keeps(self, new: NewAxis) -> bool:
        return super()._keeps(new) or set(self.infectious) <= set(new.compartments)


def warn_of_counters(flows: Mapping[str, AbstractFlow]) -> None:
    """Warn if "everyone" takes in, by default, what flows fill apart from the people at risk."""
    filled = {name for flow in flows.values() for name, size in flow.jumps.items() if size > 0}
    for label, flow in flows.items():
        if not isinstance(flow, Transmission) or flow.population or flow.per != "share":
            continue
        linked, before = {*flow.jumps}, 0
        while len(linked) > before:
            before = len(linked)
            linked = linked.union(*(a.jumps for a in flows.values() if linked & a.jumps.keys()))
        if apart := sorted(filled - linked - flow.infectious.keys()):
            warn(
                f"Transmission {label!r} divides by everyone, which includes {listing(apart)}, "
                f"though no flow links that to {flow.source!r}. If it is a counter or another "
                "species, list the compartments that count with population=."
            )


def _as_matrix(contacts: Any, axis: str) -> Function:
    what = f"The contact matrix for {axis!r}"
    return as_values(contacts, axis, what) if callable(contacts) else as_rate(contacts, what)
