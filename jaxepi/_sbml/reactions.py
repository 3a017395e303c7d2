"""Reactions and rate rules as flows, whose rates are never negative."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from jaxepi._base.errors import InputError
from jaxepi._declaration import Flow, Infection, Reaction
from jaxepi._declaration.events import Events
from jaxepi._declaration.flows import AbstractFlow
from jaxepi._declaration.layout import StateLayout
from jaxepi._declaration.rates import Rate
from jaxepi._declaration.values import Frozen
from jaxepi._sbml.algebra import divided
from jaxepi._sbml.document import unsupported
from jaxepi._sbml.expressions import ZERO, Expression, variable
from jaxepi._sbml.symbols import Symbols
from jaxepi._sbml.variables import Variables, positive_and_negative

Flows = Iterator[tuple[str, AbstractFlow]]


class SBMLReaction(Reaction):
    """A `Reaction` that may count as new infections, or be a term of the ODE with no events."""

    infection: bool

    def __init__(
        self, change: Mapping[str, float], rate: Rate, infection: bool, continuous: str | None
    ) -> None:
        super().__init__(dict.fromkeys(change, 1), rate)
        jumps = Frozen({name: int(n) if n % 1 == 0 else n for name, n in change.items()})
        self._fill(jumps=jumps, infection=infection, continuous=continuous)

    def events(self, name: str, layout: StateLayout) -> dict[str, Events]:
        found = super().events(name, layout)
        return {key: replace(each, infection=self.infection) for key, each in found.items()}


def flows(variables: Variables, infected: Collection[str], infections: Collection[str]) -> Flows:
    """The flows of all the reactions and rate rules. The infected and infections are ids."""
    symbols = variables.symbols
    for reaction in symbols.reactions:
        yield from _of_reaction(variables, reaction, infected, reaction.getId() in infections)
    forcings = _forcings(symbols)
    for name in symbols.rate_rules:
        rate, why = symbols.rate_rule(name), "it comes from a rate rule"
        for label, flow in _of_derivative(variables, name, name, rate, why):
            yield label, flow._with(forcing=name in forcings)


def _forcings(symbols: Symbols) -> set[str]:
    """The parameters whose rate rules drive the reactions, and depend on no species."""
    reacting = any(symbols.changes(each) for each in symbols.reactions)
    found = {name for name in symbols.variables if reacting and name not in symbols.species}
    rules = {name: symbols.rate_rule(name).variables for name in symbols.rate_rules}
    while driven := {name for name in found if not rules.get(name, set()) <= found}:
        found -= driven
    return found


def _of_reaction(
    variables: Variables, reaction: Any, infected: Collection[str], infects: bool
) -> Flows:
    symbols, name = variables.symbols, reaction.getId()
    rate, sizes = symbols.value(name), symbols.changes(reaction)
    if any(size.uses for size in sizes.values()):
        if infects:
            raise unsupported(
                f"Marking {name!r}, whose stoichiometry is a formula, as an infection"
            )
        why = "its stoichiometry is a formula, or has a conversion factor"
        for species, size in sizes.items():
            yield from _of_derivative(variables, f"{name}_{species}", species, size * rate, why)
        return
    change = {species: size.value for species, size in sizes.items()}
    if infects and not any(change.get(species, 0) > 0 for species in infected):
        raise InputError(
            f"Reaction {name!r} is listed in infections, but makes none of the species in infected."
        )
    if not change:
        return
    forward, backward = _directions(variables, rate, change, reaction.getReversible() or infects)
    yield symbols.name(name), _flow(variables, change, forward, infects)
    if backward is not ZERO:
        undo = {species: -size for species, size in change.items()}
        yield symbols.fresh(f"{name}_reverse"), _flow(variables, undo, backward, False)


def _directions(
    variables: Variables, rate: Expression, change: Mapping[str, float], reversible: bool
) -> tuple[Expression, Expression]:
    """The rates forwards and backwards: a reversible law's two terms, or else by its sign."""
    parts = variables.signs.parts(rate)
    if parts is not None and ZERO in parts:
        return parts
    taken = [variable(name) for name, size in change.items() if size < 0]
    if parts is not None and reversible:
        # In k A (1 - q), the second term is a part of the forward rate, and no reaction of its own.
        term, species = (parts[1], taken) if taken else (parts[0], [*map(variable, change)])
        if any(divided(term, each) is None for each in species):
            return parts
    return positive_and_negative(rate)


def _flow(
    variables: Variables, change: Mapping[str, float], rate: Expression, infects: bool
) -> AbstractFlow:
    """A `Flow` or `Infection` with a hazard where the rate has one, as every engine prefers."""
    names = {species: variables.compartments[species][0] for species in change}
    taken, given = ([s for s, size in change.items() if size == one] for one in (-1, 1))
    simple = len(taken) == 1 and len(given) == len(change) - 1 <= 1
    if simple and (hazard := divided(rate, variable(taken[0]))) is not None:
        source, target = names[taken[0]], names[given[0]] if given else None
        return (Infection if infects else Flow)(
            source, target, variables.function(hazard, breaks=True)
        )
    why = "its stoichiometry is not whole" if any(size % 1 for size in change.values()) else None
    jumps = {names[species]: size for species, size in change.items()}
    return SBMLReaction(jumps, variables.function(rate, breaks=True), infects, why)


def _of_derivative(
    variables: Variables, label: str, name: str, derivative: Expression, why: str
) -> Flows:
    """A term of one variable's differential equation, as a gain and a loss."""
    own = variables.compartments[name]
    gain, loss = variables.signs.parts(derivative) or positive_and_negative(derivative)
    if len(own) > 1:  # Both would otherwise grow, and the difference lose its digits.
        gain, loss = positive_and_negative(derivative)
    ways = ("gain", gain, {own[0]: 1}), ("loss", loss, {own[-1]: 1 if len(own) > 1 else -1})
    for word, rate, change in ways:
        if rate is not ZERO:
            flow = SBMLReaction(change, variables.function(rate, breaks=True), False, why)
            yield variables.symbols.fresh(f"{label}_{word}"), flow
