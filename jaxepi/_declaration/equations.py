"""A traced function as one flat list of equations, for checks that read it without running it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat"}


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

    def _constant(self, value: Any) -> Value:
        self.constants.append(Value(np.shape(value), None if _is_tracer(value) else value))
        return self.constants[-1]

    def _inline(self, traced: Any, inputs: list[Value] | None, outer: str = "") -> list[Value]:
        jaxpr = getattr(traced, "jaxpr", traced)
        inputs = [_unknown(each) for each in jaxpr.invars] if inputs is None else inputs
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        constants = map(self._constant, getattr(traced, "consts", ()))
        known.update(zip(jaxpr.constvars, constants, strict=False))

        def read(atom: Any) -> Value:
            return self._constant(atom.val) if isinstance(atom, core.Literal) else known[atom]

        for each in jaxpr.eqns:
            operands, name = [read(atom) for atom in each.invars], each.primitive.name
            scope = outer or str(each.source_info.name_stack)
            traceback = each.source_info.traceback
            listed = [a for v in each.params.values() for a in (v if type(v) is tuple else [v])]
            inner = [a for a in listed if isinstance(a, core.Jaxpr | core.ClosedJaxpr)]
            if name in _CALLS and len(inner) == 1:
                results = self._inline(inner[0], operands, scope)
            else:
                for body in inner:
                    self._inline(body, None, scope)
                results = [_unknown(atom) for atom in each.outvars]
                equation = Equation(name, each.params, operands, results, scope, traceback)
                self.equations.append(equation)
                for value in operands:
                    value.uses.append(equation)
                for value in results:
                    value.source = equation
            known.update(zip(each.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]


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


def _is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
