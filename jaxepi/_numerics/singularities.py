"""Derivatives that are not lost to 0 × ∞ where a compartment is empty.

`I**0.95` has an infinite slope at 0, and `where(N > 0, I / N, 0)` a NaN in the branch not taken.
Nothing passes through either slope while the compartment stays empty, so it is taken as 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxepi._numerics.elementary import floor
from jaxepi._numerics.jaxpr import Operation, Program, Traced
from jaxepi._numerics.tracing import is_traced

# Finite themselves where their slopes are not.
_ROOTS = {"pow", "sqrt", "cbrt"}
# These can make ∞ or NaN of finite numbers.
_SOURCES = {"div", "rsqrt", "log", "log1p", "exp", "exp2", "expm1", "lgamma", *_ROOTS}
# These can make a finite number of it again.
_SINKS = {"select_n", "max", "min", "clamp", "lt", "le", "gt", "ge"}
_SINKS |= {"exp", "exp2", "expm1", "logistic", "tanh", "atan", "erf", "pow", "rsqrt"}
_NONLINEAR = _SOURCES | {"mul", "integer_pow", "square", "logistic", "tanh", "atan", "erf"}


def with_finite_slopes(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, in whose derivatives such slopes are 0. Arguments are pytrees."""
    traced = Traced.of(function, *arguments)
    program = Program(traced)
    sources, sinks = [], []
    for each in program.operations:
        reciprocal = each.name == "integer_pow" and each.params["y"] < 0
        if reciprocal or each.name in _SOURCES:
            sources += each.results
        if reciprocal or each.name in _SINKS:
            sinks += each.operands
        elif each.name == "div":
            sinks.append(each.operands[1])
    zeros = {each for each, value in program.known.items() if _is_zero(value)}
    for each in program.operations:
        if each.name == "convert_element_type" and each.operands[0] in zeros:
            zeros.update(each.results)
    between = program.downstream(sources) & program.upstream(sinks)

    def apply(operation: Operation, operands: list[Any]) -> Any:
        name, results = operation.name, operation.results
        if name == "max" and program.is_real(results[0]) and zeros.intersection(operation.operands):
            # A compartment can only rise from 0, where `maximum(x, 0)` would halve the slope.
            tiny = jnp.finfo(program.avals[results[0]].dtype).tiny
            pairs = zip(operation.operands, operands, strict=True)
            return floor(jnp.maximum(*(v - tiny if each in zeros else v for each, v in pairs)))
        at_risk = name in _ROOTS or (name in _NONLINEAR and results[0] in between)
        guarded = at_risk and program.is_real(results[0])
        return (_guard(operation.apply) if guarded else operation.apply)(*operands)

    results = program.run([*traced.consts, *jax.tree.leaves(arguments)], apply)
    return jax.tree.unflatten(traced.structure, [jnp.asarray(each) for each in results])


def _is_zero(value: Any) -> bool:
    return not is_traced(value) and np.ndim(value) == 0 and np.asarray(value) == 0


def _guard(elementwise: Callable[..., Any]) -> Callable[..., Any]:
    guarded = jax.custom_jvp(lambda *operands: elementwise(*operands))

    def slope(index: int, *operands: Any) -> Any:
        def along(value: Any) -> Any:
            return elementwise(*operands[:index], value, *operands[index + 1 :])

        value, found = jax.jvp(along, [operands[index]], [jnp.ones_like(operands[index])])
        # Reads every operand, so that under `vmap` it varies over the runs when its rule does.
        found = jax.lax.select(np.True_, found, value)
        return jnp.where(jnp.isfinite(found), found, 0)

    def rule(operands: Any, tangents: Any) -> Any:
        moving = [(i, t) for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        result = guarded(*operands)
        # The slope is guarded in turn, for second derivatives.
        terms = [_guard(partial(slope, i))(*operands) * tangent for i, tangent in moving]
        return result, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(result)

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded
