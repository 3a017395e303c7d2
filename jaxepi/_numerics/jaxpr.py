"""Traced functions as data: to pass through derivative rules, and to inspect step by step."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxepi._numerics.types import PyTree

T = TypeVar("T")

# The primitives that only call another function, and whether they replace its derivative.
_CALLS = {"jit": False, "closed_call": False, "remat2": False}
_CALLS |= {"custom_jvp_call": True, "custom_vjp_call": True}
# The functions that a `Program` lists as one operation.
_WHOLE = {"searchsorted"}


def guard(function: Callable[..., T]) -> Callable[..., T]:
    """Mark a function whose comparisons only guard an edge case, so the ODE locates none."""
    _WHOLE.add(function.__name__)
    return jax.jit(function)


def called(equation: JaxprEqn, keep_derivatives: bool = False) -> ClosedJaxpr | Jaxpr | None:
    """The function that an equation calls, or None if it is no call.

    With `keep_derivatives`, a call that has a derivative rule of its own also gives None.
    """
    custom = _CALLS.get(equation.primitive.name)
    if custom is None or (custom and keep_derivatives):
        return None
    return equation.params.get("call_jaxpr") or equation.params["jaxpr"]


def interpret(
    jaxpr: ClosedJaxpr | Jaxpr,
    inputs: Sequence[T],
    rule: Callable[[JaxprEqn, list[T]], Sequence[T]],
    constant: Callable[[Any, Any], T] = lambda value, aval: value,
) -> list[T]:
    """Run traced code on values of any kind, with `rule(equation, operands)` for each equation.

    `constant` makes such a value from a constant and its type. The inputs may begin with values to
    use in place of all the jaxpr's own constants.
    """
    code: Any = getattr(jaxpr, "jaxpr", jaxpr)
    variables = [*code.constvars, *code.invars]
    held = getattr(jaxpr, "consts", ()) if len(inputs) < len(variables) else ()
    consts = [constant(value, v.aval) for value, v in zip(held, variables, strict=False)]
    known = dict(zip(variables, [*consts, *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[T]:
        return [constant(a.val, a.aval) if isinstance(a, Literal) else known[a] for a in atoms]

    for equation in code.eqns:
        known.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(code.outvars)


def scan_inputs(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's inputs are fixed, and how many after them are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = map(len, params["ft_in"].unpack())  # From JAX 0.12.
    return fixed, carried


def contains(code: Any, primitive: str) -> bool:
    """Whether a jaxpr or an equation uses a primitive, at any depth."""
    if isinstance(code, JaxprEqn):
        inner = jax.tree.leaves(code.params)
        return code.primitive.name == primitive or any(contains(each, primitive) for each in inner)
    return isinstance(code, ClosedJaxpr | Jaxpr) and any(contains(e, primitive) for e in code.eqns)


def bind(equation: JaxprEqn, *operands: Any) -> Any:
    """Apply an equation's primitive to other operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        return primitive.bind(*operands, **primitive.get_bind_params(equation.params))


def bind_all(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """The same as `bind`, but one result also comes in a list."""
    found = bind(equation, *operands)
    return list(found) if equation.primitive.multiple_results else [found]


def is_real(value: Any) -> bool:
    """Whether an array can have a derivative."""
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


class Traced(eqx.Module):
    """A function as a pytree, whose leaves are the arrays that it closed over."""

    consts: list[Any]
    code: "_Static" = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[..., Any], *example: PyTree) -> "Traced":
        """Trace a function at arguments of these shapes."""
        # A new function each time: JAX's own cache would miss a change in what it closes over.
        closed, shapes = jax.make_jaxpr(partial(function), return_shape=True)(*example)
        return Traced(list(closed.consts), _Static(closed.jaxpr), jax.tree.structure(shapes))

    def program(self) -> "Program":
        """Its operations as one list."""
        self.code.program = self.code.program or Program(self)
        return self.code.program

    def __call__(self, *arguments: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(self.code.jaxpr, self.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, results)


class _Static:
    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.program: Program | None = None


class Operation(NamedTuple):
    """One operation of a `Program`. Its operands and results are numbered values."""

    name: str
    apply: Callable[..., Any]
    operands: list[int]
    results: list[int]
    params: dict[str, Any]


class Program:
    """A traced function as one list of operations, with its calls and branches written out.

    An operation that is repeated, as when several flows share a force of infection, is listed once.

    Attributes:
        consts: The numbers of the values that the function closed over.
        inputs: Those of its arguments.
        outputs: Those of its results.
        avals: The shape and type of each value.
        known: The values that are literals.
    """

    def __init__(self, traced: Traced) -> None:
        jaxpr = traced.code.jaxpr
        self.operations: list[Operation] = []
        self.avals: list[Any] = []
        self.known: dict[int, Any] = {}
        self._seen: dict[Any, list[int]] = {}
        self.consts, self.inputs = self._new(jaxpr.constvars), self._new(jaxpr.invars)
        self.outputs = self._inline(jaxpr, self.consts + self.inputs)

    def _new(self, variables: Sequence[Any]) -> list[int]:
        self.avals.extend(each.aval for each in variables)
        return list(range(len(self.avals) - len(variables), len(self.avals)))

    def _inline(self, jaxpr: ClosedJaxpr | Jaxpr, operands: list[int]) -> list[int]:
        return interpret(jaxpr, operands, self._add, self._constant)

    def _constant(self, value: Any, aval: Any) -> int:
        plain = not aval.shape and not isinstance(value, jax.Array)
        key = (aval, np.asarray(value).tobytes()) if plain else object()
        if key not in self._seen:
            self._seen[key] = [len(self.avals)]
            self.known[len(self.avals)] = value
            self.avals.append(aval)
        return self._seen[key][0]

    def _add(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        name, params = equation.primitive.name, equation.params
        name = params["name"] if name == "jit" else name
        if name not in _WHOLE and (inner := called(equation, keep_derivatives=True)):
            return self._inline(inner, operands)
        if name == "cond" and not equation.effects and not contains(equation, "while"):
            branches = [self._inline(each, operands[1:]) for each in params["branches"]]
            results = self._new(equation.outvars)
            for result, *cases in zip(results, *branches, strict=True):
                given = [operands[0], *cases]
                self.operations.append(Operation("select_n", jax.lax.select_n, given, [result], {}))
            return results
        key = object() if equation.effects else (name, *operands, *params.items())
        if key not in self._seen:
            self._seen[key] = results = self._new(equation.outvars)
            operation = Operation(name, partial(bind, equation), operands, results, params)
            self.operations.append(operation)
        return self._seen[key]

    def is_real(self, value: int) -> bool:
        """Whether a value is a floating-point array."""
        return jnp.issubdtype(self.avals[value].dtype, jnp.floating)

    def downstream(self, values: Iterable[int]) -> set[int]:
        """These values, and all that depend on them."""
        found = set(values)
        for operation in self.operations:
            if found.intersection(operation.operands):
                found.update(operation.results)
        return found

    def upstream(self, values: Iterable[int]) -> set[int]:
        """These values, and all that they depend on."""
        found = set(values)
        for operation in reversed(self.operations):
            if found.intersection(operation.results):
                found.update(operation.operands)
        return found

    def run(
        self,
        arguments: Sequence[Any],
        apply: Callable[[Operation, list[Any]], Any],
        wanted: Sequence[int] | None = None,
    ) -> list[Any]:
        """The `wanted` values, or else the outputs, with each operation done by `apply`.

        `arguments` are the values closed over, followed by the function's own.
        """
        needed = None if wanted is None else self.upstream(wanted)
        values = {**self.known, **dict(zip(self.consts + self.inputs, arguments, strict=True))}
        for operation in self.operations:
            if needed is None or needed.intersection(operation.results):
                found = apply(operation, [values[each] for each in operation.operands])
                found = found if isinstance(found, list | tuple) else [found]
                values.update(zip(operation.results, found, strict=True))
        return [values[each] for each in (self.outputs if wanted is None else wanted)]
