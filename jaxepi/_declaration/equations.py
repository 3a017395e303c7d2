"""A traced function as one flat list of equations, for checks that read it without running it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxepi._numerics.jaxpr import called, interpret
from jaxepi._numerics.tracing import is_traced


@dataclass(eq=False)
class Value:
    """An array in a program: an input, a constant, or the result of an equation."""

    shape: tuple[int, ...]
    constant: Any = None
    source: "Equation | None" = None
    uses: list["Equation"] = field(default_factory=list)


@dataclass(eq=False)
class Equation:
    """One of JAX's primitive operations, and the `jax.named_scope` that it is in."""

    name: str
    params: dict[str, Any]
    inputs: list[Value]
    outputs: list[Value]
    scope: str
    traceback: Any


class Program:
    """What a function does to inputs of these shapes. Nothing is computed."""

    def __init__(self, function: Callable[..., Any], *inputs: Any) -> None:
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), float), inputs)
        traced = jax.make_jaxpr(lambda *args: _arrays(function(*args)))(*shapes)
        self.equations: list[Equation] = []
        self.constants: list[Value] = []
        self.inputs = [Value(each.shape) for each in jax.tree.leaves(shapes)]
        self.outputs = self._inline(traced, self.inputs)

    def _constant(self, value: Any, aval: Any) -> Value:
        self.constants.append(Value(aval.shape, None if is_traced(value) else value))
        return self.constants[-1]

    def _inline(self, jaxpr: Any, inputs: list[Value], scope: str = "") -> list[Value]:
        return interpret(jaxpr, inputs, partial(self._add, scope), self._constant)

    def _add(self, outer: str, each: core.JaxprEqn, operands: list[Value]) -> list[Value]:
        scope, traceback = outer or str(each.source_info.name_stack), each.source_info.traceback
        if inner := called(each):
            return self._inline(inner, operands, scope)
        for body in jax.tree.leaves(each.params):
            if isinstance(body, core.Jaxpr | core.ClosedJaxpr):
                self._inline(body, [*map(_unknown, getattr(body, "jaxpr", body).invars)], scope)
        results = [_unknown(atom) for atom in each.outvars]
        equation = Equation(each.primitive.name, each.params, operands, results, scope, traceback)
        self.equations.append(equation)
        for value in operands:
            value.uses.append(equation)
        for value in results:
            value.source = equation
        return results


def downstream(program: Program, sources: list[Value]) -> set[Value]:
    """These values, and all that is computed from them."""
    found = set(sources)
    for equation in program.equations:
        if not found.isdisjoint(equation.inputs):
            found.update(equation.outputs)
    return found


def _arrays(result: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]


def _unknown(atom: Any) -> Value:
    return Value(tuple(getattr(atom.aval, "shape", ())))
