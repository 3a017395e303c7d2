"""Batching that keeps the runs on the last axis.

`vmap` puts them first, which leaves XLA's innermost loops to run over a model's few strata: too
short to vectorise, and on a CPU several times slower than all the draws of a step.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array

from jaxepi._numerics.elementary import expm1, power
from jaxepi._numerics.jaxpr import bind_all, called, interpret

T = TypeVar("T")

_ELEMENTWISE = {
    *("abs", "add", "and", "ceil", "clamp", "convert_element_type", "cos", "div", "eq", "exp"),
    *("floor", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt"),
    *("max", "min", "mul", "ne", "neg", "not", "or", "pow", "rem", "round", "select_n", "sign"),
    *("sin", "sqrt", "square", "stop_gradient", "sub", "tanh", "xor", "add_any"),
}
# These name their axes from the front, so one more at the end changes nothing.
_UNAFFECTED = frozenset({"concatenate", "split", "squeeze", "stack", "unstack"})
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_VECTOR = 16  # Lanes of float32 in the widest vector.
_UNROLLED = 16  # A reduction over no more elements is written out, and then fuses.


class Batched(NamedTuple):
    """An array, and where the runs lie in it."""

    array: Any
    axis: int | None  # Of the runs: 0, -1, or None if they share the value.


def whole_vectors(runs: int) -> int:
    """The size to pad a block of runs to, so that its rows fill vectors and share the cache."""
    if runs < _VECTOR // 2:
        return runs
    # An odd number, as rows that lie a power of two apart would evict each other.
    vectors = -(-runs // _VECTOR)
    return _VECTOR * (vectors if vectors < 8 else vectors | 1)


def runs_last(function: Callable[[], T]) -> T:
    """Call a function of no arguments. Only its speed under `vmap` changes; it has no gradient."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    @jax.custom_batching.custom_vmap
    def call(consts: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, consts)

    @call.def_vmap
    def batched(size: int, mapped: Any, consts: list[Any]) -> tuple[list[Any], list[bool]]:
        given = [Batched(a, 0 if m else None) for a, m in zip(consts, mapped[0], strict=True)]
        results = _evaluate(traced.jaxpr, given, size)
        arrays = [jnp.moveaxis(a, -1, 0) if axis == -1 else jnp.asarray(a) for a, axis in results]
        return arrays, [axis is not None for _, axis in results]

    return jax.tree.unflatten(jax.tree.structure(shapes), call(list(traced.consts)))


def repeat_runs_last(step: Callable[[T], T], going: Callable[[T], Array], carry: T, most: int) -> T:
    """Apply `step` while any run is `going`, so many times at most. It has no gradient.

    Under `vmap` the runs stay on the last axis from one step to the next. `going` must read single
    numbers only, and `step` must leave a run that has stopped as it is.
    """
    leaves, structure = jax.tree.flatten(carry)
    traced = jax.make_jaxpr(functools.partial(step))(carry)

    def repeat(body: Callable[[list[Array]], list[Array]], leaves: list[Array]) -> list[Array]:
        def more(counted: tuple[int, list[Array]]) -> Array:
            some = going(jax.tree.unflatten(structure, counted[1])).any()
            return (counted[0] < most) & eqxi.unvmap_any(some)

        return lax.while_loop(more, lambda c: (c[0] + 1, body(c[1])), (0, leaves))[1]

    @jax.custom_batching.custom_vmap
    def call(consts: list[Array], leaves: list[Array]) -> list[Array]:
        def body(leaves: list[Array]) -> list[Array]:
            given = [Batched(each, None) for each in (*consts, *leaves)]
            return [each.array for each in _evaluate(traced.jaxpr, given, 1)]

        return repeat(body, leaves)

    @call.def_vmap
    def batched(size: int, mapped: Any, *arrays: list[Array]) -> tuple[list[Array], list[bool]]:
        consts, first = (
            [Batched(a, 0 if m else None) for a, m in zip(*pair, strict=True)]
            for pair in zip(arrays, mapped, strict=True)
        )
        axes = [-1 if _is_short(var.aval.shape, size) else 0 for var in traced.jaxpr.invars]

        def arranged(values: list[Batched]) -> list[Array]:
            return [with_runs(*pair, size) for pair in zip(values, axes, strict=True)]

        def body(leaves: list[Array]) -> list[Array]:
            return arranged(_evaluate(traced.jaxpr, [*consts, *map(Batched, leaves, axes)], size))

        last = repeat(body, arranged(first))
        return list(map(jnp.moveaxis, last, axes, [0] * len(last))), [True] * len(last)

    return jax.tree.unflatten(structure, call(list(traced.consts), leaves))


def _is_short(shape: tuple[int, ...], runs: int) -> bool:
    return not shape or shape[-1] <= runs


def with_runs(value: Batched, axis: int, size: int) -> Array:
    """The array with the runs first (0) or last (-1), even if they share it."""
    if value.axis is not None:
        return jnp.moveaxis(value.array, value.axis, axis)
    shape = jnp.shape(value.array)
    if axis == 0:
        return lax.broadcast(value.array, (size,))
    return lax.broadcast_in_dim(value.array, (*shape, size), range(len(shape)))


def _evaluate(jaxpr: ClosedJaxpr | Jaxpr, given: Sequence[Batched], size: int) -> list[Batched]:
    """Run traced code. What it repeats, as flows that share a hazard do, is computed once."""
    seen: dict[Hashable, Any] = {}

    def constant(value: Any, aval: Any) -> Batched:
        key = id(value) if aval.shape else (aval, np.asarray(value).tobytes())
        return seen.setdefault(key, Batched(value, None))

    def rule(equation: Any, operands: list[Batched]) -> list[Batched]:
        if inner := called(equation):
            return interpret(inner, operands, rule, constant)
        key = (equation.primitive, *map(id, operands), *equation.params.items())
        if equation.effects or key not in seen:
            seen[key] = _apply(size, equation, operands), operands  # Keeps their ids in use.
        return seen[key][0]

    return interpret(jaxpr, given, rule, constant)


def _apply(size: int, equation: Any, operands: list[Batched]) -> list[Batched]:
    primitive, bind = equation.primitive, functools.partial(bind_all, equation)
    arrays, axes = [each.array for each in operands], tuple(each.axis for each in operands)
    if all(axis is None for axis in axes):
        return [Batched(each, None) for each in bind(*arrays)]
    if primitive.name == "expm1":  # The usual way from a hazard to a chance, and a scalar call.
        return [Batched(expm1(arrays[0]), axes[0])]
    short = all(_is_short(var.aval.shape, size) for var in (*equation.invars, *equation.outvars))
    if short and primitive.name == "pow" and _is_wide_on_cpu(equation):  # Also a scalar call.
        x, y = (
            jnp.expand_dims(each.array, -1) if each.axis is None else with_runs(each, -1, size)
            for each in operands
        )
        return [Batched(power(x, y), -1)]
    if short and (results := keep_runs_last(equation, operands, size)) is not None:
        return [Batched(each, -1) for each in results]
    return [Batched(each, 0) for each in jax.vmap(bind, axes)(*arrays)]


def _is_wide_on_cpu(equation: Any) -> bool:
    wide = all(var.aval.dtype == np.float64 for var in equation.invars)
    return wide and jax.default_backend() == "cpu"


def keep_runs_last(equation: Any, operands: list[Batched], size: int) -> list[Array] | None:
    """The results of an operation that is known to keep the layout, or else None."""
    name, params = equation.primitive.name, equation.params
    if not equation.outvars:
        return None
    shape = (*equation.outvars[0].aval.shape, size)

    def last(value: Batched) -> Array:
        return with_runs(value, -1, size)

    if name in _ELEMENTWISE:
        return bind_all(equation, *(jnp.broadcast_to(last(each), shape) for each in operands))
    if name in _UNAFFECTED:
        return bind_all(equation, *map(last, operands))
    if name == "reshape" and params["dimensions"] is None:
        return [last(operands[0]).reshape(shape)]
    if name == "transpose":
        return [last(operands[0]).transpose(*params["permutation"], len(shape) - 1)]
    if name == "slice":
        bounds = (*params["start_indices"], 0), (*params["limit_indices"], size)
        strides = params["strides"] and (*params["strides"], 1)
        return [lax.slice(last(operands[0]), *bounds, strides)]
    if name == "pad" and operands[1].axis is None:
        widths = (*params["padding_config"], (0, 0, 0))
        return [lax.pad(last(operands[0]), operands[1].array, widths)]
    if name == "broadcast_in_dim":
        dimensions = (*params["broadcast_dimensions"], len(shape) - 1)
        return [lax.broadcast_in_dim(last(operands[0]), shape, dimensions)]
    if name == "dot_general":
        (left, right), (batched, _) = params["dimension_numbers"]
        matrix, vector = operands
        if matrix.axis is not None and len(left) == equation.invars[0].aval.ndim:
            matrix, vector, left, right = vector, matrix, right, left
        if matrix.axis is None and not batched:
            numbers = ((left, right), ((), ()))
            given = {**params, "dimension_numbers": numbers}
            return [equation.primitive.bind(matrix.array, last(vector), **given)]
    if name in _REDUCTIONS:
        array, axes = last(operands[0]), params["axes"]
        lengths = [array.shape[axis] for axis in axes]
        if not 0 < math.prod(lengths) <= _UNROLLED:
            return bind_all(equation, array)
        ranges = [range(n) if a in axes else [slice(None)] for a, n in enumerate(array.shape)]
        parts = (array[index] for index in itertools.product(*ranges))
        return [functools.reduce(_REDUCTIONS[name], parts)]
    return None
