"""Small matrix products as sums.

The CPU compiler calls a library for a product of matrices, and then cannot make one kernel of the
loop around it. For a contact matrix of a few ages, that costs far more than the arithmetic.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi._numerics.jaxpr import Operation, Traced, contains
from jaxepi._numerics.types import PyTree

_MOST = 1024  # multiplications


def with_small_products(function: Traced, *example: PyTree) -> Traced:
    """The same function of arguments like these, with its small products written out."""
    if jax.default_backend() != "cpu" or not contains(function.code.jaxpr, "dot_general"):
        return function
    program = function.program()

    def apply(operation: Operation, operands: list[Any]) -> Any:
        if operation.name != "dot_general":
            return operation.apply(*operands)
        (left, right), (batched, _) = operation.params["dimension_numbers"]
        (a, b), result = operands, program.avals[operation.results[0]]
        terms = math.prod(jnp.shape(a)[axis] for axis in left)
        if batched or not 0 < terms * result.size <= _MOST:
            return operation.apply(a, b)
        a = jnp.moveaxis(a, left, range(len(left))).reshape(terms, -1, 1)
        b = jnp.moveaxis(b, right, range(len(right))).reshape(terms, 1, -1)
        return (a * b).sum(0).reshape(result.shape).astype(result.dtype)

    def rewritten(*arguments: PyTree) -> PyTree:
        found = program.run([*function.consts, *jax.tree.leaves(arguments)], apply)
        return jax.tree.unflatten(function.structure, found)

    return Traced.of(rewritten, *example)
