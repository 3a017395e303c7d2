"""Translating libsbml's trees of MathML into expressions."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from jaxepi._base.errors import InputError
from jaxepi._sbml.document import library, unsupported
from jaxepi._sbml.expressions import FALSE, ONE, TIME, TRUE, Expression, apply, as_logical, number
from jaxepi._sbml.operators import COMPARISONS, TRIGONOMETRIC

Lookup = Callable[[str], Expression]
_MOST_NODES = 500_000  # Functions that call each other can double a formula at every level.
# COPASI and others mark a random draw or a special symbol so, and give its function a dummy body.
_ANNOTATED = re.compile(r"sbml\.org/annotations/(distribution|symbols)")
_CONSTANTS = {
    "name_time": TIME,
    "name_avogadro": number(6.02214179e23),  # the value that SBML fixes
    "constant_e": number(math.e),
    "constant_pi": number(math.pi),
    "constant_true": TRUE,
    "constant_false": FALSE,
}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {f"{a}h": f"{b}h" for a, b in _RECIPROCALS.items()}
_UNARY = {*TRIGONOMETRIC, "abs", "exp", "floor", "ceiling", "ln", "factorial", "not"}


@functools.cache
def _kinds() -> dict[int, str]:
    """libsbml's types of node, by names such as "function_exp"."""
    return {v: name[4:].lower() for name, v in vars(library()).items() if name.startswith("AST_")}


class MathReader:
    """Reads formulas, with the calls of a model's function definitions written out.

    Args:
        model: The libsbml model.
        rate_of: Gives the derivative in time of the quantity with an id.
    """

    def __init__(self, model: Any, rate_of: Lookup) -> None:
        self._functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._rate_of, self._nodes = rate_of, 0

    def read(self, node: Any, lookup: Lookup, calls: tuple[str, ...] = ()) -> Expression:
        """The formula, in which `lookup` gives the meaning of each name."""
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            raise unsupported(f"A model whose formulas have over {_MOST_NODES:,} terms")
        kind = _kinds().get(node.getType(), "unknown")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return number(_value(node, kind))
        if kind == "name":
            return lookup(node.getName())
        if kind == "function_delay":
            raise unsupported("The delay function", "Give the wait stages of its own.")
        children = _children(node)
        if kind == "function_rate_of" or (kind == "function" and self._is_derivative(node)):
            if calls or len(children) != 1 or _kinds()[children[0].getType()] != "name":
                raise unsupported("rateOf inside a function definition, or of a formula,")
            name = children[0].getName()
            return number(0) if lookup(name).is_constant else self._rate_of(name)
        operands = [self.read(each, lookup, calls) for each in children]
        if kind == "function":
            return self._call(node.getName(), operands, calls)
        name = kind.rpartition("_")[2]
        if (found := _operator(name, operands)) is None:
            raise unsupported(f"The MathML <{node.getName() or name}> of {len(operands)} operands")
        return found

    def _is_derivative(self, call: Any) -> bool:
        function = self._functions.get(call.getName())
        return function is not None and "wiki/Derivative" in function.getAnnotationString()

    def _call(self, name: str, operands: list[Expression], calls: tuple[str, ...]) -> Expression:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            raise InputError(f"The function {name!r} has no definition.")
        if name in calls:
            raise InputError(f"The function {name!r} calls itself.")
        if _ANNOTATED.search(function.getAnnotationString()):
            raise unsupported(f"The function {name!r}, whose meaning is in its annotation,")
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise InputError(f"{name!r} takes {len(names)} arguments, not {len(operands)}.")
        given = dict(zip(names, operands, strict=True))
        return self.read(function.getBody(), functools.partial(_argument, given), (*calls, name))


def _argument(given: Mapping[str, Expression], name: str) -> Expression:
    if name not in given:
        raise InputError(f"A function definition uses {name!r}, which is none of its arguments.")
    return given[name]


def _value(node: Any, kind: str) -> float:
    if kind == "real_e" and math.isfinite(mantissa := node.getMantissa()):
        return float(f"{mantissa:.17f}e{node.getExponent()}")  # rounded once, as it is written
    return float(node.getValue())


def _children(node: Any) -> list[Any]:
    """The operands. libsbml nests a long sum or product in pairs, which is undone."""
    found: list[Any] = []
    chain = _kinds().get(node.getType()) in ("plus", "times")
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if not (chain and children and children[0].getType() == node.getType()):
            return children + found
        node, found = children[0], children[1:] + found


def _operator(name: str, operands: list[Expression]) -> Expression | None:
    """None if there is no such operator of so many operands."""
    if name in ("plus", "times", "and", "or") or (name in ("max", "min") and operands):
        return apply(name, *operands)
    if name in COMPARISONS and (name != "neq" or len(operands) == 2):
        return apply("and", *(apply(name, *pair) for pair in itertools.pairwise(operands)))
    if name == "xor":
        return functools.reduce(lambda a, b: (a & ~b) | (~a & b), map(as_logical, operands), FALSE)
    if name == "piecewise":
        found = operands[-1] if len(operands) % 2 else number(math.nan)
        for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
            both = value.is_logical and found.is_logical
            logical = (condition & value) | (~condition & found)
            found = logical if both else apply("if", condition, value, found)
        return found
    if len(operands) == 1:
        return _unary(name, *operands)
    return _binary(name, *operands) if len(operands) == 2 else None


def _unary(name: str, x: Expression) -> Expression | None:
    if name in _UNARY:
        return apply(name, x)
    if name in _RECIPROCALS:
        return ONE / apply(_RECIPROCALS[name], x)
    if name.removeprefix("arc") in _RECIPROCALS:
        return apply(f"arc{_RECIPROCALS[name[3:]]}", ONE / x)
    if name in ("root", "log"):
        return _binary(name, number(2 if name == "root" else 10), x)
    return -x if name == "minus" else None


def _binary(name: str, a: Expression, b: Expression) -> Expression | None:
    if name in ("divide", "power", "root", "rem"):
        return apply(name, a, b)
    if name == "log":
        return apply("log10", b) if a is number(10) else apply("ln", b) / apply("ln", a)
    if name == "quotient":
        return apply("trunc", a / b)
    return a - b if name == "minus" else ~a | b if name == "implies" else None
