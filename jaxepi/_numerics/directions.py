"""Mapping a solve over the directions of its tangents, which stay on the last axis through loops.

`vmap` would put them first, where the CPU compiler cannot vectorise over them, and would trace each
loop's body again until it knew which of the carried values they reach.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive
from jax.interpreters import batching
from jaxtyping import Array

from jaxepi._numerics.batching import Batched, keep_runs_last, with_runs
from jaxepi._numerics.jaxpr import bind_all, called, interpret, scan_inputs
from jaxepi._numerics.types import PyTree

# It lasts only until the map over directions meets it.
_first = Primitive("jaxepi_first_direction")
_first.def_abstract_eval(lambda tangent: tangent)
batching.primitive_batchers[_first] = lambda operands, axes: (
    lax.index_in_dim(operands[0], 0, axes[0], keepdims=False),
    None,
)


def in_first_direction(tangents: PyTree) -> PyTree:
    """The tangents of the first direction, for every direction to see."""
    return jax.tree.map(_first.bind, tangents)


def map_directions(
    push: Callable[[list[Array]], tuple[Any, Any, Any]], directions: list[Any]
) -> Any:
    """As `vmap(push, -1, (None, -1, None))(directions)`."""
    size, examples = (
        directions[0].shape[-1],
        [jax.ShapeDtypeStruct(d.shape[:-1], d.dtype) for d in directions],
    )
    traced, shapes = jax.make_jaxpr(partial(push), return_shape=True)(examples)
    found = _evaluate(traced, [Batched(each, -1) for each in directions], size)
    kinds = tuple(jax.tree.map(lambda _, i=i: i == 1, each) for i, each in enumerate(shapes))
    arrays = _arrays(found, jax.tree.leaves(kinds), size)
    return jax.tree.unflatten(jax.tree.structure(shapes), arrays)


def _arrays(values: Sequence[Batched], mapped: Sequence[bool], size: int) -> list[Array]:
    """The arrays with the directions last where they are `mapped`, and elsewhere without them."""
    return [
        with_runs(v, -1, size) if m else v.array if v.axis is None else v.array[..., 0]
        for v, m in zip(values, mapped, strict=True)
    ]


def _values(arrays: Sequence[Array], mapped: Sequence[bool]) -> list[Batched]:
    return [Batched(a, -1 if m else None) for a, m in zip(arrays, mapped, strict=True)]


def _reached(jaxpr: ClosedJaxpr | Jaxpr, mapped: Sequence[bool]) -> list[bool]:
    """Which results differ by direction, if these inputs do."""
    return interpret(jaxpr, mapped, _reach, lambda *_: False)


def _carried(body: ClosedJaxpr, mapped: list[bool], first: int, count: int) -> list[bool]:
    """The same for a loop's body, once its `count` carried inputs from `first` have settled."""
    carry = mapped[first : first + count]
    while True:
        found = _reached(body, [*mapped[:first], *carry, *mapped[first + count :]])
        if (grown := [a or b for a, b in zip(carry, found, strict=False)]) == carry:
            return [*carry, *found[count:]]
        carry = grown


def _reach(equation: Any, mapped: list[bool]) -> list[bool]:
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    if not any(mapped) or equation.primitive is _first:
        return [False] * count
    if inner := called(equation):
        return _reached(inner, mapped)
    if name == "scan":
        return _carried(params["jaxpr"], mapped, *scan_inputs(params))
    if name == "cond" and not mapped[0]:
        found = (_reached(branch, mapped[1:]) for branch in params["branches"])
        return list(map(any, zip(*found, strict=True)))
    if name == "while":
        own = params["cond_nconsts"]
        carry = _carried(params["body_jaxpr"], mapped[own:], params["body_nconsts"], count)
        if not _reached(params["cond_jaxpr"], [*mapped[:own], *carry])[0]:
            return carry
    return [True] * count


def _evaluate(jaxpr: ClosedJaxpr | Jaxpr, given: Sequence[Batched], size: int) -> list[Batched]:
    return interpret(jaxpr, given, partial(_apply, size), lambda a, _: Batched(a, None))


def _apply(size: int, equation: Any, operands: list[Batched]) -> list[Batched]:
    name, params = equation.primitive.name, equation.params
    arrays, given = [each.array for each in operands], [each.axis is not None for each in operands]
    if equation.primitive is _first:
        return _values(_arrays(operands, [False], size), [False])
    if not any(given):
        return [Batched(each, None) for each in bind_all(equation, *arrays)]
    if inner := called(equation):
        return _evaluate(inner, operands, size)
    mapped, found = _reach(equation, given), None
    if name in _CONTROL and not all(mapped):
        found = _CONTROL[name](params, operands, mapped, size)
    elif name == "dynamic_slice" and not any(given[1:]):
        starts, sizes = [*arrays[1:], 0 * arrays[1]], (*params["slice_sizes"], size)
        found = [lax.dynamic_slice(arrays[0], starts, sizes, allow_negative_indices=False)]
    elif name == "dynamic_update_slice" and not any(given[2:]):
        table, row = _arrays(operands[:2], [True, True], size)
        starts = [*arrays[2:], 0 * arrays[2]]
        found = [lax.dynamic_update_slice(table, row, starts, allow_negative_indices=False)]
    else:
        found = keep_runs_last(equation, operands, size)
    if found is None:
        axes = tuple(each.axis for each in operands)
        found = jax.vmap(partial(bind_all, equation), axes, -1)(*arrays)
    return _values(found, mapped)


def _while(params: Any, operands: list[Batched], mapped: list[bool], size: int) -> list[Array]:
    own, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def more(carry: list[Array]) -> Array:
        given = [*operands[:own], *_values(carry, mapped)]
        return _evaluate(params["cond_jaxpr"], given, size)[0].array

    def body(carry: list[Array]) -> list[Array]:
        given = [*operands[own:fixed], *_values(carry, mapped)]
        return _arrays(_evaluate(params["body_jaxpr"], given, size), mapped, size)

    return lax.while_loop(more, body, _arrays(operands[fixed:], mapped, size))


def _scan(params: Any, operands: list[Batched], mapped: list[bool], size: int) -> list[Array]:
    fixed, count = scan_inputs(params)
    first, rows = operands[fixed : fixed + count], operands[fixed + count :]
    by_row = [each.axis is not None for each in rows]

    def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        given = [*operands[:fixed], *_values(carry, mapped[:count]), *_values(row, by_row)]
        found = _arrays(_evaluate(params["jaxpr"], given, size), mapped, size)
        return found[:count], found[count:]

    given = _arrays(first, mapped[:count], size), [each.array for each in rows]
    last, stacked = lax.scan(body, *given, params["length"], params["reverse"])
    return [*last, *stacked]


def _cond(params: Any, operands: list[Batched], mapped: list[bool], size: int) -> list[Array]:
    def branch(jaxpr: ClosedJaxpr) -> list[Array]:
        return _arrays(_evaluate(jaxpr, operands[1:], size), mapped, size)

    return lax.switch(operands[0].array, [partial(branch, each) for each in params["branches"]])


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
