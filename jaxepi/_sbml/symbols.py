"""What each id in an SBML model stands for, during a run and at its start."""

import functools
import keyword
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration.names import error_context
from jaxepi._sbml.document import unsupported
from jaxepi._sbml.expressions import (
    ONE,
    TIME,
    ZERO,
    Expression,
    apply,
    as_number,
    number,
    parameter,
    rewrite,
    variable,
)
from jaxepi._sbml.mathml import MathReader

_RESERVED = ("time", "run", "chain", "draw")  # the dimensions of results


def _by_id(pairs: Iterable[tuple[str, Any]], twice: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, each in pairs:
        if name in found:
            raise InputError(f"{name!r} {twice}.")
        found[name] = each
    return found


def _references(reaction: Any) -> list[tuple[Expression, Any]]:
    reactants = [(-ONE, each) for each in reaction.getListOfReactants()]
    return reactants + [(ONE, each) for each in reaction.getListOfProducts()]


class Symbols:
    """A model's quantities. Assignment rules are written out wherever their ids are used.

    Attributes:
        elements: The libsbml compartments, species, parameters, reactions and so on, by id.
        variables: The ids of those that reactions, rate rules or events can change. A species'
            variable is its amount, unless it is in `concentrations`.
        concentrations: The species with a rate rule in a compartment whose size varies.
        parameters: The constant formula of each parameter of the model.
    """

    def __init__(self, model: Any) -> None:
        self.model, self._math = model, MathReader(model, self._rate_of)
        self.reactions = list(model.getListOfReactions())
        listed = [*model.getListOfSpecies(), *model.getListOfParameters()]
        listed += [*model.getListOfCompartments(), *self.reactions]
        listed += [each for r in self.reactions for _, each in _references(r) if each.isSetId()]
        self.elements = _by_id(((each.getId(), each) for each in listed), "is the id of two things")
        self.species = [each.getId() for each in model.getListOfSpecies()]
        rules = [(each.getVariable(), each) for each in model.getListOfRules() if each.isSetMath()]
        self.rate_rules = {n: r for n, r in _by_id(rules, "has two rules").items() if r.isRate()}
        self.assigned = {name: rule for name, rule in rules if not rule.isRate()}
        starts = [(a.getSymbol(), a) for a in model.getListOfInitialAssignments() if a.isSetMath()]
        self._starts = _by_id(starts, "has two initial assignments")
        events = [a for each in model.getListOfEvents() for a in each.getListOfEventAssignments()]
        changed = [*self.rate_rules, *(each.getVariable() for each in events if each.isSetMath())]
        for name in (*changed, *self._starts, *self.assigned):
            if self._kind(name) == "reaction":
                raise InputError(f"{name!r} is a reaction, and cannot be assigned.")
        if both := [name for name in (*changed, *self._starts) if name in self.assigned]:
            raise InputError(f"{both[0]!r} has an assignment rule, so nothing else may set it.")
        reacting = [name for name in self.species if self._reacts(name)]
        self.variables = [name for name in self.elements if name in {*changed, *reacting}]
        self.parameters: dict[str, Expression] = {}
        self._taken = {*self.elements, *_RESERVED}
        self._known: dict[tuple[str, str], Expression | None] = {}
        self.name = functools.cache(self._name)
        self.concentrations = [
            name
            for name in self.rate_rules
            if name in self.species and not self.volume(name).is_constant
        ]
        for name, each in self.elements.items():
            if self._kind(name) == "parameter" and each.isSetValue() and name not in self.assigned:
                self.initial(name)

    def _kind(self, name: str) -> str:
        if name not in self.elements:
            raise unknown("id", name, self.elements)
        return self.elements[name].getElementName()

    def _reacts(self, name: str) -> bool:
        each = self.elements[name]
        return not (each.getBoundaryCondition() or each.getConstant() or name in self.assigned)

    def _once(self, what: str, name: str, work: Callable[[str], Expression]) -> Expression:
        if (what, name) not in self._known:
            self._known[what, name] = None
            self._known[what, name] = work(name)
        if (found := self._known[what, name]) is None:
            raise InputError(f"The {what} of {name!r} is defined by itself.")
        return found

    def fresh(self, name: str) -> str:
        """A name that nothing else has, and that can be read as `x.name`."""
        name = f"id{name}" if name.startswith("_") else name
        while name in self._taken or keyword.iskeyword(name):
            name += "_"
        self._taken.add(name)
        return name

    def _name(self, name: str) -> str:
        """What results call the quantity with this id."""
        usable = not (name.startswith("_") or keyword.iskeyword(name) or name in _RESERVED)
        return name if usable else self.fresh(name)

    def read(
        self, node: Any, where: str, local: Mapping[str, Expression] | None = None
    ) -> Expression:
        """A formula of the file, in which `local` parameters hide the ids of the model."""
        with error_context(where):
            if node is None:
                raise InputError("There is no formula.")
            return self._math.read(node, lambda name: (local or {}).get(name) or self.value(name))

    def value(self, name: str) -> Expression:
        """What an id means in a formula."""
        return self._once("value", name, self._value)

    def _value(self, name: str) -> Expression:
        kind = self._kind(name)
        if name in self.assigned:
            return as_number(self.read(self.assigned[name].getMath(), f"the rule for {name!r}"))
        if kind == "reaction":
            return self._kinetic_law(name)
        own = variable(name) if name in self.variables else self.initial(name)
        if kind != "species":
            return own
        volume = self.volume(name)
        return own if name in self.rate_rules and not volume.is_constant else own / volume

    def amount(self, name: str) -> Expression:
        """A species' amount, or any other quantity's value."""
        if name in self.assigned or name in self.concentrations:
            return self.value(name) * self.volume(name)
        return variable(name) if name in self.variables else self.initial(name)

    def volume(self, name: str) -> Expression:
        """What turns a quantity's value into an amount: 1, or the size of its compartment."""
        each = self.elements[name]
        if self._kind(name) != "species" or each.getHasOnlySubstanceUnits():
            return ONE
        return self._size(each)

    def _size(self, species: Any) -> Expression:
        if self._kind(name := species.getCompartment()) != "compartment":
            raise InputError(f"Species {species.getId()!r} is in {name!r}, not a compartment.")
        own = self.elements[name]
        point = own.getSpatialDimensionsAsDouble() == 0 and not own.isSetSize()
        return ONE if point else self.value(name)

    def _kinetic_law(self, name: str) -> Expression:
        law, local = self.elements[name].getKineticLaw(), {}
        if law is None or not law.isSetMath():
            raise InputError(f"Reaction {name!r} has no kinetic law, so it has no rate.")
        for each in map(law.getParameter, range(law.getNumParameters())):
            if not each.isSetValue():
                raise InputError(f"The parameter {each.getId()!r} of {name!r} has no value.")
            own = self.fresh(f"{name}_{each.getId()}")
            self.parameters[own], local[each.getId()] = number(each.getValue()), parameter(own)
        return as_number(self.read(law.getMath(), f"reaction {name!r}", local))

    def initial(self, name: str) -> Expression:
        """The constant formula of a quantity at the start; for a species, as its variable is."""
        return self._once("initial value", name, self._initial)

    def _initial(self, name: str) -> Expression:
        each, kind = self.elements[name], self._kind(name)
        if name in self._starts:
            given = self.read(self._starts[name].getMath(), f"the initial assignment of {name!r}")
            found = self.at_start(given * self.volume(name))
        elif kind == "species" and each.isSetInitialAmount():
            found = number(each.getInitialAmount())
        elif kind == "species" and each.isSetInitialConcentration():
            found = number(each.getInitialConcentration()) * self.at_start(self._size(each))
        elif kind == "compartment":
            found = number(each.getSize() if each.isSetSize() else 1)
        elif kind == "parameter" and each.isSetValue():
            found = number(each.getValue())
        elif kind == "speciesReference":
            return _stoichiometry(each)
        else:
            raise InputError(f"The {kind} {name!r} has no value.")
        if kind == "species" and name in self.variables:
            volume = self.volume(name)
            varies = name in self.rate_rules and not volume.is_constant
            return found / self.at_start(volume) if varies else found
        self.parameters[name] = found
        return parameter(name)

    def at_start(self, x: Expression) -> Expression:
        """A formula at time 0, before any event."""
        start = {variable(name): self.initial(name) for name in sorted(x.variables)}
        return rewrite(x, (start | {TIME: ZERO}).get)

    def in_file(self, x: Expression) -> float:
        """The value of a formula at time 0, with the file's parameters."""
        x = self.at_start(x)
        return rewrite(
            x, {a: self._once("number", a.value, self._number) for a in x.uses}.get
        ).value

    def _number(self, name: str) -> Expression:
        return number(self.in_file(self.parameters[name]))

    def changes(self, reaction: Any) -> dict[str, Expression]:
        """What one unit of a reaction adds to the amount of each species that it changes."""
        found: dict[str, Expression] = {}
        for sign, each in _references(reaction):
            if self._kind(name := each.getSpecies()) != "species":
                raise InputError(f"Reaction {reaction.getId()!r} changes {name!r}, not a species.")
            if each.isSetStoichiometryMath():
                size = self.read(each.getStoichiometryMath().getMath(), "a stoichiometry")
            else:
                size = self.value(each.getId()) if each.isSetId() else _stoichiometry(each)
            species = self.elements[name]
            if (name in self.assigned or name in self.rate_rules) and not (
                species.getBoundaryCondition()
            ):
                raise InputError(f"{name!r} is changed by both a rule and a reaction.")
            if self._reacts(name):
                factor = species.getConversionFactor() or self.model.getConversionFactor()
                size = size * self.value(factor) if factor else size
                found[name] = found.get(name, ZERO) + sign * size
        return {name: size for name, size in found.items() if size is not ZERO}

    def rate_rule(self, name: str) -> Expression:
        """The derivative in time of a variable that has a rate rule."""
        rate = self._rate_of(name)
        return rate if name in self.concentrations else rate * self.volume(name)

    def _rate_of(self, name: str) -> Expression:
        return self._once("rate of change", name, self._derivative)

    def _derivative(self, name: str) -> Expression:
        if name in self.rate_rules:
            return as_number(self.read(self.rate_rules[name].getMath(), f"the rule for {name!r}"))
        if name not in self.variables or not self.volume(name).is_constant:
            raise unsupported(f"rateOf({name}), which follows a rule or a compartment's size,")
        terms = [
            size * self.value(each.getId())
            for each in self.reactions
            if (size := self.changes(each).get(name))
        ]
        return apply("plus", *terms) / self.volume(name)


def _stoichiometry(reference: Any) -> Expression:
    if reference.getLevel() > 2 and not reference.isSetStoichiometry():
        raise InputError(f"A stoichiometry of {reference.getSpecies()!r} has no value.")
    return number(reference.getStoichiometry() / reference.getDenominator())
