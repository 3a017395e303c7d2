"""Proving that a function is affine in its arguments, by reading the operations that JAX traces.

Trying a function at some points could never show that it is affine everywhere. Here anything that
is not known to keep a function affine counts as making it nonlinear.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxepi._numerics.jaxpr import called, interpret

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
    return dict(zip(sorted(results), _follow(traced, given), strict=True))


def _follow(jaxpr: ClosedJaxpr | Jaxpr, given: Sequence[Form]) -> list[Form]:
    return interpret(jaxpr, given, _apply, lambda *_: Form())


def _apply(equation: JaxprEqn, inputs: list[Form]) -> list[Form]:
    if inner := called(equation, keep_derivatives=True):
        return _follow(inner, inputs)
    uses = frozenset[str]().union(*(each.uses for each in inputs))
    return [Form(uses, _degree(equation, [each.degree for each in inputs]))] * len(equation.outvars)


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
