"""Forward and reverse derivatives of a loop of unknown length.

JAX differentiates a `while_loop` in forward mode only. `with_derivatives` joins a tangent pass and
an adjoint pass in one linear primitive, which evaluates by the first and transposes by the second.
So `grad` and `jacfwd` each get the fast one, unasked, and they nest in any order.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError
from jaxepi._numerics.jaxpr import is_real
from jaxepi._numerics.types import PyTree

Arrays = list[Any]


@dataclasses.dataclass(frozen=True, eq=False)
class _Jacobian:
    """A matrix J that depends on some primal values, known by its products.

    Attributes:
        push: J v, from the primals and v.
        pull: Jᵀ w, from the primals and w.
        curve: The gradient of wᵀ J v in the primals with the given indices, from the primals, v,
            w and the indices.
        columns: The shapes of v.
        rows: The shapes of w.
    """

    push: Callable[[Arrays, Arrays], Arrays]
    pull: Callable[[Arrays, Arrays], Arrays]
    curve: Callable[[Arrays, Arrays, Arrays, list[int]], Arrays]
    columns: Arrays
    rows: Arrays

    def split(self, operands: Sequence[Any]) -> tuple[Arrays, Arrays]:
        count = len(operands) - len(self.columns)
        return list(operands[:count]), list(operands[count:])


# Its operands are the primals, and then v.
_product = Primitive("jaxepi_jacobian_product")
_product.multiple_results = True


def _evaluate(*operands: Any, jacobian: _Jacobian) -> Arrays:
    return jacobian.push(*jacobian.split(operands))


def _transpose(cotangents: Sequence[Any], *operands: Any, jacobian: _Jacobian) -> Arrays:
    primals, vectors = jacobian.split(operands)
    transposed = _Jacobian(
        jacobian.pull,
        jacobian.push,
        lambda at, w, v, wanted: jacobian.curve(at, v, w, wanted),
        jacobian.rows,
        jacobian.columns,
    )
    pulled = _product.bind(*primals, *map(ad.instantiate_zeros, cotangents), jacobian=transposed)
    pairs = zip(vectors, pulled, strict=True)
    return [None] * len(primals) + [c if ad.is_undefined_primal(v) else None for v, c in pairs]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, jacobian: _Jacobian) -> Any:
    size = next(o.shape[axis] for o, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [o if a is None else jnp.moveaxis(o, a, 0) for o, a in zip(operands, axes, strict=True)]
    (primals, vectors), (own, _) = jacobian.split(moved), jacobian.split(axes)
    mapped = [None if axis is None else 0 for axis in own]

    def stacked(avals: Arrays) -> Arrays:
        return [each.update(shape=(size, *each.shape)) for each in avals]

    def curve(at: Arrays, v: Arrays, w: Arrays, wanted: list[int]) -> Arrays:
        found = jax.vmap(lambda at, v, w: jacobian.curve(at, v, w, wanted), (mapped, 0, 0))(
            at, v, w
        )
        return [g.sum(0) if mapped[i] is None else g for i, g in zip(wanted, found, strict=True)]

    push, pull = (jax.vmap(each, (mapped, 0)) for each in (jacobian.push, jacobian.pull))
    batched = _Jacobian(push, pull, curve, stacked(jacobian.columns), stacked(jacobian.rows))
    vectors = [jnp.broadcast_to(v, a.shape) for v, a in zip(vectors, batched.columns, strict=True)]
    return _product.bind(*primals, *vectors, jacobian=batched), [0] * len(batched.rows)


def _differentiate(operands: Sequence[Any], tangents: Sequence[Any], *, jacobian: _Jacobian) -> Any:
    results = _product.bind(*operands, jacobian=jacobian)
    count = len(operands) - len(jacobian.columns)
    moving = [i for i, t in enumerate(tangents) if type(t) is not ad.Zero and is_real(operands[i])]
    own = [i for i in moving if i < count]
    if not own:
        vectors = map(ad.instantiate_zeros, tangents[count:])
        return results, _product.bind(*operands[:count], *vectors, jacobian=jacobian)

    def push(at: Arrays, vectors: Arrays) -> Arrays:
        return jvp_in(lambda given: _evaluate(*given, jacobian=jacobian), at, moving, vectors)[1]

    def pull(at: Arrays, w: Arrays) -> Arrays:
        pulled = jacobian.pull(at[:count], w)
        curved = jacobian.curve(at[:count], at[count:], w, own)
        return curved + [pulled[i - count] for i in moving[len(own) :]]

    def curve(*_: Any) -> Arrays:
        raise InputError("Take third and higher derivatives of a simulation with jax.jacfwd.")

    second = _Jacobian(push, pull, curve, _avals(operands[i] for i in moving), jacobian.rows)
    return results, _product.bind(*operands, *(tangents[i] for i in moving), jacobian=second)


_product.def_impl(_evaluate)
_product.def_abstract_eval(lambda *operands, jacobian: jacobian.rows)
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_product] = _transpose
ad.primitive_jvps[_product] = _differentiate
batching.primitive_batchers[_product] = _batch


def _avals(arrays: Any) -> Arrays:
    return [jax.core.ShapedArray(np.shape(each), jnp.result_type(each)) for each in arrays]


def no_change(tree: PyTree) -> PyTree:
    """The tangents of results that have no derivative."""
    return zero_from_primal(tree, symbolic_zeros=True)


def jvp_in(
    function: Callable[[Arrays], PyTree],
    at: Arrays,
    moving: list[int],
    vectors: Arrays,
    has_aux: bool = False,
) -> Any:
    """`jax.jvp` of a function of a list, in the entries with these indices."""

    def restricted(values: Arrays) -> PyTree:
        changed = dict(zip(moving, values, strict=True))
        return function([changed.get(i, each) for i, each in enumerate(at)])

    return jax.jvp(restricted, ([at[i] for i in moving],), (list(vectors),), has_aux=has_aux)


def bounded(slopes: Array) -> Array:
    """With nobody infected, the effect of one case grows without bound, and ∞ × 0 is NaN."""
    largest = float(jnp.finfo(slopes.dtype).max) ** 0.8
    return jnp.where(jnp.abs(slopes) > largest, largest * jnp.sign(slopes), slopes)


def with_derivatives(
    run: Callable[[Any, Any], tuple[Any, Any, Any]],
    push: Callable[[Any, Any, Any], Any],
    pull: Callable[[Any, Any, Any, Any, Any], Any],
    inputs: PyTree,
    forget: Callable[[Any], Any] = lambda inputs: inputs,
    together: Callable[[Any, Any, Array], tuple[Any, Any, Any]] | None = None,
    spare: ArrayLike = 0.0,
) -> tuple[Any, Any]:
    """The results and notes of `run`, with derivatives of one's own.

    None of the functions may close over tracers. Below, a part of a pytree is that pytree with None
    in place of the other leaves.

    Args:
        run: Takes the inputs, and the part of them in which derivatives will be taken, or None.
            Gives a pytree of real results; notes, which have no derivative; and a record or None.
        push: Gives the results' tangents from the inputs, the notes, and the tangents of a part of
            the inputs.
        pull: Gives the cotangents of a part of the inputs from the inputs, the notes, the record
            or None, that part, and the results' cotangents.
        inputs: A pytree of arrays.
        forget: Puts zeros in place of inputs that the derivatives never read, to save memory.
        together: Under `with_sensitivities`, gives the results, the notes and the results' tangents
            from the inputs, the tangents of a part of them, and whether theirs is the spare
            direction.
        spare: What `with_sensitivities` gave.
    """
    joined = jax.custom_jvp(lambda inputs, spare: run(inputs, None)[:2])

    def choose_rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> Any:
        if together is None or type(tangents[1]) is SymbolicZero:
            return rule(primals[:1], tangents[:1])
        given = jax.tree.map(
            lambda p, t: t if type(t) is not SymbolicZero and is_real(p) else None,
            primals[0],
            tangents[0],
        )
        results, notes, pushed = together(primals[0], given, tangents[1] > 0)
        return (results, notes), (pushed, no_change(notes))

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> Any:
        moving = jax.tree.map(
            lambda p, t: type(t) is not SymbolicZero and is_real(p), primals, tangents
        )[0]
        recording = jax.custom_jvp(lambda inputs: run(inputs, eqx.filter(inputs, moving)))

        def again(primals: tuple[Any], tangents: tuple[Any]) -> Any:
            found = recording(*primals)
            return found, (linearise(primals, tangents, *found[:2], None), *no_change(found[1:]))

        recording.defjvp(again, symbolic_zeros=True)
        found = recording(*primals)
        return found[:2], (linearise(primals, tangents, *found), no_change(found[1]))

    def linearise(primals: Any, tangents: Any, results: Any, notes: Any, record: Any) -> Any:
        leaves, whole = jax.tree.flatten((forget(*primals), notes, record))
        given = jax.tree.leaves(tangents)
        moving = [
            i for i, t in enumerate(given) if type(t) is not SymbolicZero and is_real(leaves[i])
        ]
        outputs, shape = jax.tree.flatten(results)
        if not moving:
            return no_change(results)
        size = len(leaves)

        def part(indices: list[int], values: Arrays) -> Any:
            placed = dict(zip(indices, values, strict=True))
            return jax.tree.unflatten(whole, [placed.get(i) for i in range(size)])[0]

        def forward(at: Arrays, v: Arrays) -> Arrays:
            inputs, notes, _ = jax.tree.unflatten(whole, at)
            return jax.tree.leaves(push(inputs, notes, part(moving, v)))

        def backward(at: Arrays, w: Arrays, wanted: list[int] = moving) -> Arrays:
            chosen = part(wanted, [at[i] for i in wanted])
            inputs, notes, record = jax.tree.unflatten(whole, at)
            found = jax.tree.leaves(
                pull(inputs, notes, record, chosen, jax.tree.unflatten(shape, w))
            )
            return found + [jnp.zeros_like(at[i]) for i in wanted[len(found) :]]

        def curve(at: Arrays, v: Arrays, w: Arrays, wanted: list[int]) -> Arrays:
            # Second derivatives are symmetric.
            return jvp_in(lambda point: backward(point, w, wanted), at, moving, v)[1]

        columns = _avals(leaves[i] for i in moving)
        # Jitted, so that all the programs that hold this product share one trace of it.
        jacobian = _Jacobian(jax.jit(forward), jax.jit(backward), curve, columns, _avals(outputs))
        pushed = _product.bind(*leaves, *(given[i] for i in moving), jacobian=jacobian)
        return jax.tree.unflatten(shape, pushed)

    joined.defjvp(choose_rule, symbolic_zeros=True)
    return joined(jax.tree.map(jnp.asarray, inputs), spare)


@jax.custom_jvp
def is_differentiated(tree: Any) -> Any:
    """Whether a derivative in any of these arrays is being taken."""
    return jnp.asarray(False)


is_differentiated.defjvp(lambda *_: (jnp.asarray(True), np.zeros((), jax.dtypes.float0)))


def part_like(part: Any, whole: Any) -> Any:
    """The leaves of `whole` in the places that `part` fills."""
    return jax.tree.map(
        lambda a, b: None if a is None else b, part, whole, is_leaf=lambda a: a is None
    )


def reals(tree: Any) -> Any:
    """The part of a pytree that can have a derivative."""
    return eqx.filter(tree, is_real)


def no_gradient(tree: Any, message: str) -> Any:
    """The same values, but any attempt to differentiate through them raises the message."""

    @jax.custom_jvp
    def guard(values: Any) -> Any:
        return values

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise InputError(message)

    return guard(tree)
