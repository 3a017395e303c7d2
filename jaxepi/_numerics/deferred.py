"""A call that is traced only if it is compiled.

Under `jit`, JAX traces a function with a derivative rule even when only the rule is then used.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxepi._numerics.types import PyTree

_deferred = Primitive("jaxepi_deferred")
_deferred.multiple_results = True


def deferred(function: Callable[[PyTree], PyTree], like: PyTree, inputs: PyTree) -> PyTree:
    """`function(inputs)`, whose result has the shapes of `like`. It may close over no tracer."""
    (leaves, structure), (examples, results) = jax.tree.flatten(inputs), jax.tree.flatten(like)
    avals = tuple(jax.core.ShapedArray(jnp.shape(each), jnp.result_type(each)) for each in examples)

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(jax.tree.unflatten(structure, leaves)))

    return jax.tree.unflatten(results, _deferred.bind(*leaves, function=flat, avals=avals))


def _call(*leaves: Any, function: Any, avals: Any) -> Any:
    return function(*leaves)


def _batch(leaves: Sequence[Any], axes: Sequence[Any], *, function: Any, avals: Any) -> Any:
    size = next(a.shape[axis] for a, axis in zip(leaves, axes, strict=True) if axis is not None)
    stacked = tuple(each.update(shape=(size, *each.shape)) for each in avals)
    found = _deferred.bind(*leaves, function=jax.vmap(function, tuple(axes)), avals=stacked)
    return found, [0] * len(avals)


def _differentiate(
    leaves: Sequence[Any], tangents: Sequence[Any], *, function: Any, **_: Any
) -> Any:
    return jax.jvp(function, tuple(leaves), tuple(map(ad.instantiate_zeros, tangents)))


_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *leaves, function, avals: avals)
mlir.register_lowering(_deferred, mlir.lower_fun(_call, multiple_results=True))
batching.primitive_batchers[_deferred] = _batch
ad.primitive_jvps[_deferred] = _differentiate
