"""Traced functions as data: to pass through derivative rules, and to inspect step by step."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

# Calls that are not taken apart: a switch as a whole, and two guards that hold no jump.
_WHOLE = ("searchsorted", "_floor_at_zero", "_share_of_group")


def is_real(value: Any) -> bool:
    """Whether an array can have a derivative."""
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


class Traced(eqx.Module):
    """A function as a pytree, whose leaves are the arrays that it closed over."""

    consts: list[Any]
    closed: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[..., Any], *example: Any) -> "Traced":
        """Trace a function at arguments of these shapes."""
        # A new function each time: JAX's own cache would miss a change in what it closes over.
        closed, shapes = jax.make_jaxpr(partial(function), return_shape=True)(*example)
        return Traced(list(closed.consts), _Static(closed.jaxpr), jax.tree.structure(shapes))

    def __call__(self, *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(self.closed.jaxpr, self.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, results)


class _Static:
    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr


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
        jaxpr = traced.closed.jaxpr
        self.operations: list[Operation] = []
        self.avals: list[Any] = []
        self.known: dict[int, Any] = {}
        self._seen: dict[Any, list[int]] = {}
        self.consts, self.inputs = self._new(jaxpr.constvars), self._new(jaxpr.invars)
        self.outputs = self._inline(jaxpr, [*self.consts, *self.inputs])

    def _new(self, variables: Sequence[Any]) -> list[int]:
        self.avals.extend(each.aval for each in variables)
        return list(range(len(self.avals) - len(variables), len(self.avals)))

    def _call(self, closed: Any, operands: list[int]) -> list[int]:
        consts = self._new(closed.jaxpr.constvars)
        self.known.update(zip(consts, closed.consts, strict=True))
        return self._inline(closed.jaxpr, [*consts, *operands])

    def _inline(self, jaxpr: Any, operands: list[int]) -> list[int]:
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))

        def number(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return numbers[atom]
            key = (atom.aval, np.asarray(atom.val).tobytes())
            if key not in self._seen:
                self._seen[key] = self._new([atom])
                self.known[self._seen[key][0]] = atom.val
            return self._seen[key][0]

        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            given = [number(each) for each in equation.invars]
            if name == "jit" and params["name"] not in _WHOLE:
                results = self._call(params["jaxpr"], given)
            elif name == "cond" and not equation.effects and not _may_not_end(equation):
                branches = [self._call(each, given[1:]) for each in params["branches"]]
                results = self._new(equation.outvars)
                for result, *cases in zip(results, *branches, strict=True):
                    chosen = Operation(
                        "select_n", jax.lax.select_n, [given[0], *cases], [result], {}
                    )
                    self.operations.append(chosen)
            else:
                results = self._add(equation, given)
            numbers.update(zip(equation.outvars, results, strict=True))
        return [number(each) for each in jaxpr.outvars]

    def _add(self, equation: Any, operands: list[int]) -> list[int]:
        name, params = equation.primitive.name, equation.params
        key = object() if equation.effects else (name, *operands, *params.items())
        if key not in self._seen:
            self._seen[key] = results = self._new(equation.outvars)
            name = params["name"] if name == "jit" else name
            operation = Operation(name, partial(_bind, equation), operands, results, params)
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


def _bind(equation: Any, *operands: Any) -> Any:
    primitive = equation.primitive
    with equation.ctx.manager:
        return primitive.bind(*operands, **primitive.get_bind_params(equation.params))


def _may_not_end(equation: Any) -> bool:
    return any("while[" in str(branch) for branch in equation.params["branches"])
