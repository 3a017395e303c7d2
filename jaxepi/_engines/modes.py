"""Forward and reverse derivatives of one loop of unknown length.

JAX differentiates a `while_loop` in forward mode only, and the loop of `loops.py` in reverse mode
only. `either_mode` joins the two forms: its derivative is a linear primitive that evaluates by the
first and transposes by the second, so `grad` and `jacfwd` each get the fast one, unasked.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxepi._base.errors import InputError

Flat = Callable[..., list[Any]]

# Operands: the primal inputs, then the tangents. `push` and `pull` both take (primals, vectors).
_tangent = Primitive("jaxepi_tangent")
_tangent.multiple_results = True


def _evaluate(*operands: Any, push: Flat, count: int, **_: Any) -> list[Any]:
    return push(list(operands[:count]), list(operands[count:]))


def _transpose(cotangents: Sequence[Any], *operands: Any, pull: Flat, count: int, **_: Any) -> Any:
    pulled = pull(list(operands[:count]), [ad.instantiate_zeros(each) for each in cotangents])
    pairs = zip(operands[count:], pulled, strict=True)
    return [None] * count + [c if ad.is_undefined_primal(t) else None for t, c in pairs]


def _batch(
    operands: Sequence[Any], axes: Sequence[Any], *, push: Flat, pull: Flat, count: int, avals: Any
) -> Any:
    size = next(o.shape[axis] for o, axis in zip(operands, axes, strict=True) if axis is not None)
    tangents = [
        jnp.broadcast_to(each, (size, *each.shape)) if axis is None else jnp.moveaxis(each, axis, 0)
        for each, axis in zip(operands[count:], axes[count:], strict=True)
    ]
    mapped = (list(axes[:count]), 0)
    results = _tangent.bind(
        *operands[:count],
        *tangents,
        push=jax.vmap(push, mapped),
        pull=jax.vmap(pull, mapped),
        count=count,
        avals=tuple(jax.core.ShapedArray((size, *a.shape), a.dtype) for a in avals),
    )
    return results, [0] * len(results)


def _second_order(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    filled = [_zero(p) if type(t) is ad.Zero else t for p, t in zip(primals, tangents, strict=True)]
    return jax.jvp(lambda *operands: _evaluate(*operands, **params), list(primals), filled)


_tangent.def_impl(_evaluate)
_tangent.def_abstract_eval(lambda *operands, avals, **_: list(avals))
mlir.register_lowering(_tangent, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_tangent] = _transpose
ad.primitive_jvps[_tangent] = _second_order
batching.primitive_batchers[_tangent] = _batch


def is_real(value: Any) -> bool:
    """Whether an array can have a derivative."""
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _zero(value: Any) -> Any:
    return jnp.zeros_like(value) if is_real(value) else np.zeros(value.shape, jax.dtypes.float0)


def either_mode(solve: Callable[[Any, bool], Any], inputs: Any) -> Any:
    """`solve(inputs, reverse)`, differentiable both ways.

    Args:
        solve: Gives the same pytree of arrays whatever `reverse` is, with loops that suit that
            mode. It should take traced values from `inputs`; closing over them is slower to trace.
        inputs: A pytree of arrays.
    """
    leaves, structure = jax.tree.flatten(inputs)
    count = len(leaves)

    def flat(reverse: bool) -> Callable[..., Any]:
        return lambda *given: solve(jax.tree.unflatten(structure, given[:count]), reverse)

    def reverse(*given: Any) -> list[Any]:
        return jax.tree.leaves(flat(True)(*given))

    traced, shapes = jax.make_jaxpr(flat(False), return_shape=True)(*leaves)
    forward, hoisted = hoist(traced, count, count)
    if hoisted:
        # A user's function closed over traced values: both forms must take them as arguments.
        reverse, more = hoist(jax.make_jaxpr(reverse)(*leaves), count, count + len(hoisted))
        leaves = [*leaves, *hoisted, *more]
    results = _join(forward, reverse)(*map(jnp.asarray, leaves))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def hoist(traced: Any, count: int, offset: int) -> tuple[Any, list[Any]]:
    """A traced function that finds the traced values it closed over among its arguments."""
    jaxpr = traced.jaxpr
    hoisted = [c for c in traced.consts if isinstance(c, jax.core.Tracer)]
    fixed = [None if isinstance(c, jax.core.Tracer) else c for c in traced.consts]

    def call(*given: Any) -> list[Any]:
        passed = iter(given[offset:])
        consts = [next(passed) if each is None else each for each in fixed]
        return jax.core.eval_jaxpr(jaxpr, consts, *given[:count])

    return call, hoisted


def _join(forward: Flat, reverse: Flat) -> Any:
    joined = jax.custom_jvp(forward)

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
        results = joined(*primals)
        moving = [i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]
        real = [i for i, each in enumerate(results) if is_real(each)]

        def restrict(function: Flat, at: list[Any]) -> Flat:
            def restricted(values: list[Any]) -> list[Any]:
                changed = dict(zip(moving, values, strict=True))
                found = function(*(changed.get(i, each) for i, each in enumerate(at)))
                return [found[i] for i in real]

            return restricted

        def push(at: list[Any], vectors: list[Any]) -> list[Any]:
            return jax.jvp(restrict(forward, at), ([at[i] for i in moving],), (vectors,))[1]

        def pull(at: list[Any], vectors: list[Any]) -> list[Any]:
            return jax.vjp(restrict(reverse, at), [at[i] for i in moving])[1](vectors)[0]

        pushed = _tangent.bind(
            *primals,
            *(tangents[i] for i in moving),
            push=push,
            pull=pull,
            count=len(primals),
            avals=tuple(jax.core.ShapedArray(results[i].shape, results[i].dtype) for i in real),
        )
        by_index = dict(zip(real, pushed, strict=True))
        return results, [by_index[i] if i in real else _zero(r) for i, r in enumerate(results)]

    joined.defjvp(rule, symbolic_zeros=True)
    return joined


def no_gradient(tree: Any, message: str) -> Any:
    """The same values, but any attempt to differentiate through them raises the message."""

    @jax.custom_jvp
    def guard(values: Any) -> Any:
        return values

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise InputError(message)

    return guard(tree)
