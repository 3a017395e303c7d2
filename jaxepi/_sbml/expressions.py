"""Formulas as graphs of a fixed set of operators, so that nothing in a file is ever run."""

import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._declaration.reach import Unwatched
from jaxepi._sbml.operators import LOGICAL, OPERATORS

_made: "weakref.WeakValueDictionary[Any, Expression]" = weakref.WeakValueDictionary()


class Expression:
    """An operator with its operands, or a leaf. Equal formulas are the same object.

    A leaf is a `number`, the `time`, a `parameter` that is constant in a run, a `variable` of the
    file that is not, or a `state`, which is a compartment of the model.

    Attributes:
        value: A leaf's number or name.
        uses: The leaves in it that are not numbers.
    """

    kind: str
    value: Any
    operands: tuple["Expression", ...]
    uses: frozenset["Expression"]

    def __new__(cls, kind: str, value: Any = None, *operands: "Expression") -> "Expression":
        key = kind, repr(value), operands
        if (found := _made.get(key)) is None:
            _made[key] = found = super().__new__(cls)
            found.kind, found.value, found.operands = kind, value, operands
            own = [] if operands or kind == "number" else [found]
            found.uses = frozenset(own).union(*(each.uses for each in operands))
        return found

    @property
    def is_constant(self) -> bool:
        """Whether it depends on numbers and parameters alone."""
        return all(each.kind == "parameter" for each in self.uses)

    @property
    def is_logical(self) -> bool:
        """Whether it is true or false, and not a number."""
        return self.kind in LOGICAL or isinstance(self.value, bool)

    @property
    def variables(self) -> set[str]:
        """The names of the variables in it."""
        return {each.value for each in self.uses if each.kind == "variable"}

    def __add__(self, other: "Expression") -> "Expression":
        return apply("plus", self, other)

    def __neg__(self) -> "Expression":
        return self.operands[0] if self.kind == "negative" else apply("negative", self)

    def __sub__(self, other: "Expression") -> "Expression":
        return self + -other

    def __mul__(self, other: "Expression") -> "Expression":
        return apply("times", self, other)

    def __truediv__(self, other: "Expression") -> "Expression":
        return self if other is ONE else apply("divide", self, other)

    def __and__(self, other: "Expression") -> "Expression":
        return apply("and", self, other)

    def __or__(self, other: "Expression") -> "Expression":
        return apply("or", self, other)

    def __invert__(self) -> "Expression":
        return apply("not", self)


def number(value: float) -> Expression:
    """A number, or a truth value."""
    return Expression("number", value if isinstance(value, bool) else float(value) + 0.0)


def parameter(name: str) -> Expression:
    """A parameter of the model."""
    return Expression("parameter", name)


def variable(name: str) -> Expression:
    """A quantity of the file that changes, by its id."""
    return Expression("variable", name)


TIME = Expression("time")
ZERO, ONE, TRUE, FALSE = number(0), number(1), number(True), number(False)
_IDENTITIES = {"plus": ZERO, "times": ONE, "and": TRUE, "or": FALSE}


def as_logical(x: Expression) -> Expression:
    """A number is true unless it is 0."""
    return x if x.is_logical else apply("neq", x, ZERO)


def as_number(x: Expression) -> Expression:
    """True is 1, and false is 0."""
    return apply("if", x, ONE, ZERO) if x.is_logical else x


def apply(kind: str, *given: Expression) -> Expression:
    """An operator of `OPERATORS`, with what is known worked out. "if" is (condition, yes, no)."""
    conditions = len(given) if kind in ("and", "or", "not") else int(kind == "if")
    operands = [*map(as_logical, given[:conditions]), *map(as_number, given[conditions:])]
    if kind == "if" and (operands[0].kind == "number" or operands[1] is operands[2]):
        return operands[1 if operands[0].value else 2]
    if kind in _IDENTITIES:
        identity = _IDENTITIES[kind]
        operands = [each for each in operands if each is not identity] or [identity]
        if len(operands) == 1:
            return operands[0]
        if conditions and any(each.kind == "number" for each in operands):
            return number(kind == "or")
    if any(each.uses for each in operands):
        return Expression(kind, None, *operands)
    with np.errstate(all="ignore"):
        return number(OPERATORS[kind](np, *(each.value for each in operands)).item())


def in_order(results: Iterable[Expression]) -> list[Expression]:
    """Every part of these formulas once, after its operands."""
    done: dict[Expression, None] = {}
    pending = list(results)[::-1]
    while pending:
        if waiting := [each for each in pending[-1].operands if each not in done]:
            pending += waiting[::-1]
        else:
            done[pending.pop()] = None
    return list(done)


def rewrite(x: Expression, rule: Callable[[Expression], Expression | None]) -> Expression:
    """The formula with each part replaced by what the rule gives for it, if that is not None."""
    new: dict[Expression, Expression] = {}
    for part in in_order([x]):
        operands = tuple(new[each] for each in part.operands)
        rebuilt = part if operands == part.operands else apply(part.kind, *operands)
        new[part] = rule(rebuilt) or rebuilt
    return new[x]


class Program(Unwatched):
    """Formulas as a list of steps, to be evaluated by JAX. It never changes, and it pickles."""

    def __init__(self, results: Sequence[Expression]) -> None:
        index = {part: i for i, part in enumerate(in_order(results))}
        self._steps = [(x.kind, x.value, [index[each] for each in x.operands]) for x in index]
        self._results = [index[each] for each in results]

    def run(self, t: Any, x: Any, p: Any) -> list[Array]:
        """The value of each formula."""
        values: list[Any] = []
        for kind, value, operands in self._steps:
            if operands:
                values.append(OPERATORS[kind](jnp, *(values[i] for i in operands)))
            elif kind in ("state", "parameter"):
                values.append((x if kind == "state" else p)[value])
            else:
                values.append(jnp.asarray(t, float) if kind == "time" else value)
        return [jnp.asarray(values[i], float) for i in self._results]

    def of_state(self, t: Any, x: Any, p: Any) -> Array:
        """The one formula, as a rate or an output."""
        return self.run(t, x, p)[0]

    def of_parameters(self, p: Any) -> Array:
        """The one formula, which is constant."""
        return self.run(None, None, p)[0]


def as_parameter(x: Expression) -> Any:
    """A constant formula as a model takes it: a number, or a function of `p`."""
    return Program([x]).of_parameters if x.uses else float(x.value)
