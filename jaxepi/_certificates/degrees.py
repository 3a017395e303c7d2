"""Proving that a function is affine in its arguments, by reading the operations that JAX traces.

Trying a function at some points could never show that it is affine everywhere. Here anything that
is not known to keep a function affine counts as making it nonlinear.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

NONLINEAR = 2

# Indices and conditions that depend on a variable are nonlinear already, being made by rounding
# or comparing, so the operations that take them belong here too.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "slice"),
    *("concatenate", "split", "stack", "unstack", "select_n", "gather", "scatter", "scatter-add"),
    *("dynamic_slice", "dynamic_update_slice"),
}
_PRODUCTS = {"mul", "dot_general"}
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr"}


class Form(NamedTuple):
    """The arguments on which a value may depend, and its degree in them: 0, 1 or NONLINEAR."""

    uses: frozenset[str] = frozenset()
    degree: int = 0


def forms(
    function: Callable[[dict[str, Any]], dict[str, Any]],
    arguments: Mapping[str, Any],
    degrees: Mapping[str, int],
) -> dict[str, Form]:
    """The form of each result. An argument of degree 0 is followed, but counts as a constant."""
    traced, results = jax.make_jaxpr(function, return_shape=True)(dict(arguments))
    given = [Form(frozenset([name]), degrees[name]) for name in sorted(arguments)]
    return dict(zip(sorted(results), _follow(traced.jaxpr, given), strict=True))


def _follow(jaxpr: Any, given: Sequence[Form]) -> list[Form]:
    known = dict(zip(jaxpr.invars, given, strict=True)) | dict.fromkeys(jaxpr.constvars, Form())

    def read(variables: Any) -> list[Form]:
        return [Form() if isinstance(each, Literal) else known[each] for each in variables]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, read(equation.invars)
        if name in _CALLS:
            outputs = _follow(equation.params[_CALLS[name]].jaxpr, inputs)
        else:
            uses = frozenset().union(*(each.uses for each in inputs))
            degree = _degree(equation, [each.degree for each in inputs])
            outputs = [Form(uses, degree)] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _degree(equation: Any, degrees: list[int]) -> int:
    name = equation.primitive.name
    if not any(degrees):
        return 0
    if not all(jnp.issubdtype(each.aval.dtype, jnp.floating) for each in equation.outvars):
        return NONLINEAR
    if name in _LINEAR:
        return max(degrees)
    if name in _PRODUCTS:
        return min(sum(degrees), NONLINEAR)
    return degrees[0] if name == "div" and not degrees[1] else NONLINEAR
