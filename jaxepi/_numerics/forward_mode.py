"""Gradients by forward sensitivities, for a solve that depends on few numbers.

Reverse mode needs three loops: the solve, the solve again from checkpoints, and the way back. With
few inputs, one loop that carries a tangent for each is faster, and far smaller to compile. Its
Jacobian then serves every mode and order of differentiation.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxepi._numerics.autodiff import bounded, jvp_in, no_change
from jaxepi._numerics.directions import map_directions
from jaxepi._numerics.jaxpr import Traced, contains, is_real
from jaxepi._numerics.types import PyTree

Solve = Callable[[list[Array], Array], tuple[PyTree, PyTree]]


def few_inputs(states: int, results: int) -> int:
    """The most inputs for which forward sensitivities pay, with so many states and results."""
    return min(max(160 // states - 1, 3), 12, 2**22 // max(results, 1))


def with_sensitivities(solve: Callable[[Array], tuple[PyTree, PyTree]], most: int) -> Any:
    """`solve(spare)`: real arrays, and notes that have no derivative.

    Its derivatives in at most so many numbers, among those that it closes over, are found together
    with one spare direction that comes first. `spare` is 0, and then has a tangent
    of 1 in that direction alone; so a loop can tell that it is to carry the tangents itself.
    """
    traced = Traced.of(solve, np.zeros(()))
    if contains(traced.code.jaxpr, "custom_vjp_call"):
        return traced(np.zeros(()))

    def run(consts: list[Array], spare: Array) -> tuple[PyTree, PyTree]:
        return Traced(consts, traced.code, traced.structure)(spare)

    return _differentiable(run, most)(traced.consts)


def _differentiable(solve: Solve, most: float) -> Callable[[list[Array]], Any]:
    zero: Any = np.zeros(())
    function = jax.custom_jvp(lambda inputs: solve(inputs, zero))

    def rule(primals: Any, tangents: Any) -> Any:
        [inputs], [given] = primals, tangents
        moving = [i for i, t in enumerate(given) if type(t) is not SymbolicZero]
        moving = [i for i in moving if is_real(inputs[i]) and jnp.size(inputs[i])]
        vectors, count = [given[i] for i in moving], sum(jnp.size(inputs[i]) for i in moving)
        if 0 < count <= most:
            # Reverse mode cannot go back through that loop, so higher orders go forward too.
            jacobian = _differentiable(partial(_jacobian, solve, moving), math.inf)
            (result, slopes), notes = jacobian(inputs)
            along = jnp.concatenate([each.ravel() for each in vectors])
            tangent = jax.tree.map(lambda each: (each * along).sum(-1), slopes)
        else:
            result, tangent, notes = jvp_in(
                lambda at: solve(at, zero), inputs, moving, vectors, True
            )
        return (result, notes), (tangent, no_change(notes))

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _jacobian(solve: Solve, moving: list[int], inputs: list[Array], _: Array) -> Any:
    """The result, beside its derivative in each entry of the moving inputs; and the notes."""
    point: list[Any] = [*inputs, np.zeros(())]
    moving = [len(inputs), *moving]
    sizes = [np.size(point[i]) for i in moving]
    count = sum(sizes)
    # Directions of zeros fill the last vector.
    rows = np.split(
        np.eye(count, count if count < 3 else -(-count // 4) * 4), np.cumsum(sizes)[:-1]
    )
    directions = [
        jnp.asarray(each.reshape(*np.shape(point[i]), -1), jnp.result_type(point[i]))
        for i, each in zip(moving, rows, strict=True)
    ]
    push = partial(jvp_in, lambda at: solve(at[:-1], at[-1]), point, moving, has_aux=True)
    result, slopes, notes = map_directions(push, directions)
    return (result, jax.tree.map(lambda each: bounded(each[..., 1:count]), slopes)), notes
