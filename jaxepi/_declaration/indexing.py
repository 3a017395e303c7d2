"""Refusing an index that is out of range, which JAX would move to the nearest entry."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.lax import GatherScatterMode

from jaxepi._base.errors import InputError
from jaxepi._declaration.equations import Equation, Program, Value, downstream

_SAME = {"add": "add", "sub": "subtract", "mul": "multiply", "neg": "negative", "rem": "fmod"}
_SAME |= {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal"}
_SAME |= {"ne": "not_equal", "and": "bitwise_and", "or": "bitwise_or", "not": "invert"}
_SAME |= {"min": "minimum", "max": "maximum", "copy": "asarray", "stop_gradient": "asarray"}
_SAME |= {name: name for name in ("floor", "ceil", "sign", "abs", "exp", "log", "sqrt", "sin")}
_SAME |= {"cos": "cos", "pow": "power"}
_COMPARISONS = ("lt", "le", "gt", "ge")
# The first picks a schedule's piece, which is in range. `.at[i].get(mode="clip")` is a choice.
_EXEMPT = ("Piecewise.piece", "Interpolated.piece", "_IndexUpdateRef.get")


def _as_in_numpy(function: str, /, *operands: Any, **_: Any) -> Any:
    return getattr(np, function)(*operands)


def _broadcast(a: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, np.shape(a), strict=True))
    return np.broadcast_to(np.reshape(a, [sizes.get(i, 1) for i in range(len(shape))]), shape)


def _divide(a: Any, b: Any, **_: Any) -> Any:
    return (a / b).astype(a.dtype)


def _slice(a: Any, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _dynamic_slice(a: Any, *starts: Any, slice_sizes: Any, **_: Any) -> Any:
    firsts = np.clip(starts, 0, np.subtract(a.shape, slice_sizes))
    return a[tuple(map(slice, firsts, firsts + slice_sizes))]


def _round(a: Any, *, rounding_method: Any, **_: Any) -> Any:
    return np.rint(a) if rounding_method else np.trunc(a + np.copysign(0.5, a))


# Indices are worked out in NumPy, since declaring a model must not start JAX's backend.
_RULES: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_as_in_numpy, own) for name, own in _SAME.items()},
    "broadcast_in_dim": _broadcast,
    "div": _divide,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "reduce_sum": lambda a, *, axes, **_: a.sum(tuple(axes)),
    "round": _round,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda a, *, new_dtype, **_: a.astype(new_dtype),
    "squeeze": lambda a, *, dimensions, **_: a.squeeze(dimensions),
    "reshape": lambda a, *, new_sizes, **_: a.reshape(new_sizes),
    "transpose": lambda a, *, permutation, **_: a.transpose(permutation),
    "concatenate": lambda *a, dimension, **_: np.concatenate(a, dimension),
    "stack": lambda *a, axis, **_: np.stack(a, axis),
    "iota": lambda *, shape, dimension, dtype, **_: (
        np.indices(shape, dtype, True)[dimension] + np.zeros(shape, dtype)
    ),
}


class Lookups:
    """The places where a function of `(tree, t)` indexes an array, and can be checked.

    Those with a constant index are checked at once. An index computed from the state is not known.
    """

    def __init__(self, function: Callable[[Any, Any], Any], tree: Any) -> None:
        program = Program(function, tree, 0.0)
        self._inputs, self._varying = program.inputs, []
        roots: dict[Value, frozenset[Value]] = {each: frozenset([each]) for each in program.inputs}
        roots |= {each: frozenset() for each in program.constants if each.constant is not None}
        for equation in program.equations:
            if equation.name in _RULES and all(each in roots for each in equation.inputs):
                used = frozenset[Value]().union(*(roots[each] for each in equation.inputs))
                roots[equation.outputs[0]] = used
        for equation in program.equations:
            indices = _indices(equation)
            known = [each for each in indices if each in roots]
            if known and not (used := frozenset[Value]().union(*(roots[each] for each in known))):
                _check(equation, {}, known)
            elif known and not _is_guarded(program, equation, used, roots):
                self._varying.append((equation, known, used, self._breaks(known, roots)))

    def _breaks(self, indices: list[Value], roots: Any) -> list[Value]:
        """What time is compared with on the way to these indices, as a schedule's times are."""
        found, seen, pending = [], set(), list(indices)
        while pending:
            value = pending.pop()
            if value not in seen and value.source and self._inputs[-1] in roots[value]:
                seen.add(value)
                pending += value.source.inputs
                if value.source.name in _COMPARISONS:
                    found += [a for a in value.source.inputs if self._inputs[-1] not in roots[a]]
        return found

    def check(self, leaves: Sequence[Any], times: Sequence[float]) -> None:
        """Check the indices that depend on the tree's numbers, or on time within `times`."""
        given, time = dict(zip(self._inputs, [*leaves, 0.0], strict=True)), self._inputs[-1]
        for equation, known, used, breaks in self._varying:
            if any(isinstance(given[each], jax.core.Tracer) for each in used):
                continue
            numbers = {each: np.asarray(given[each]) for each in used}
            if time not in used:
                _check(equation, numbers, known)
            elif times:
                points = {float(t) for each in breaks for t in _value(each, numbers).ravel()}
                inside = [t for t in points if times[0] <= t < times[-1]]
                for t in sorted({*times, *inside, *np.nextafter(inside, np.inf)}):
                    _check(equation, {**numbers, time: np.asarray(t)}, known, f" at t = {t:g}")


def require_in_range(function: Callable[..., Any], tree: Any, times: Sequence[float] = ()) -> None:
    """Check `function(tree, t)`, which is traced once for all trees of the same shapes."""
    leaves, structure = jax.tree.flatten(tree)
    if found := _remembered(function, structure, tuple(map(np.shape, leaves))):
        found.check(leaves, times)


class OutOfRange(InputError, IndexError):
    """An `IndexError` too, as NumPy would raise."""


@functools.lru_cache(maxsize=256)
def _remembered(function: Any, structure: Any, shapes: Any) -> Lookups | None:
    try:
        return Lookups(function, structure.unflatten([np.broadcast_to(0.0, s) for s in shapes]))
    except OutOfRange:
        raise
    except InputError:  # The run reports it; or a fit has yet to add a parameter.
        return None


def _indices(equation: Equation) -> list[Value]:
    if equation.name == "dynamic_slice":
        # These give the same equation as any `[i]`, so only the caller shows them.
        frames = equation.traceback.frames if equation.traceback else ()
        chosen = any(each.function_name.endswith(_EXEMPT) for each in frames)
        return [] if chosen else equation.inputs[1:]
    if equation.name != "gather" and not equation.name.startswith("scatter"):
        return []
    # To clip, or to fill with a number, is a choice that the user made.
    mode, fill = equation.params["mode"], equation.params.get("fill_value")
    filled = mode == GatherScatterMode.FILL_OR_DROP and fill is not None and fill == fill
    return [] if mode == GatherScatterMode.CLIP or filled else equation.inputs[1:2]


def _is_guarded(program: Program, equation: Equation, used: Any, roots: Any) -> bool:
    """Whether a `where` on the same numbers may discard the entry: `where(t < 9, v[t], 0)`."""
    later = downstream(program, equation.outputs)
    return any(
        each.name == "select_n"
        and not later.isdisjoint(each.inputs[1:])
        and used & roots.get(each.inputs[0], frozenset())
        for each in program.equations
    )


def _value(value: Value, known: dict[Value, Any]) -> Any:
    if value not in known:
        if (source := value.source) is None:
            known[value] = np.asarray(value.constant)
        else:
            operands = [_value(each, known) for each in source.inputs]
            with np.errstate(all="ignore"):
                known[value] = np.asarray(_RULES[source.name](*operands, **source.params))
    return known[value]


def _starts(equation: Equation, given: Any, known: list[Value]) -> Iterator[tuple[int, Any, int]]:
    """Each indexed axis, where the entries begin along it, and how many are taken."""
    params = equation.params
    if equation.name == "dynamic_slice":
        for axis, each in enumerate(equation.inputs[1:]):
            if each in known:
                yield axis, _value(each, given), params["slice_sizes"][axis]
        return
    numbers, gathers = params["dimension_numbers"], equation.name == "gather"
    axes = numbers.start_index_map if gathers else numbers.scatter_dims_to_operand_dims
    for column, axis in enumerate(axes):
        width = params["slice_sizes"][axis] if gathers else 1
        yield axis, _value(known[0], given)[..., column], width


def _check(equation: Equation, given: Any, known: list[Value], when: str = "") -> None:
    shape = equation.inputs[0].shape
    for axis, starts, width in _starts(equation, given, known):
        size = shape[axis]
        if (bad := starts[(starts < 0) | (starts > size - width)]).size:
            # JAX has added the size to a negative index already.
            index = int(bad[0]) - size if bad[0] < 0 else int(bad[0]) + width - 1
            raise OutOfRange(
                f"In {equation.scope or 'the parameters'}{when}: index {index} is out of range for "
                f"dimension {axis} of an array of shape {shape}. Indices count from 0, so the "
                f"last is {size - 1}. To repeat the last entry, use .at[index].get(mode='clip')."
            )
