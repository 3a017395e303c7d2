"""A function that returns arrays or a distribution, written as arithmetic that JSON can hold.

Reading one runs no stored code: a step can only be one of the operations listed here, and a
distribution one of numpyro's or this package's.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.export import is_symbolic_dim
from jax.extend.core import Literal

from jaxepi._calibration.observation import link_normal, rounded_normal
from jaxepi._calibration.observation.row_by_row import CALLS, ELEMENTWISE, any_length

Expression = dict[str, Any]
_KINDS = {"b": "bool", "i": "int", "u": "int", "f": "float"}
_TYPES = {"bool": bool, "int": int, "float": float}
_ROWS = "rows"


class NotExpressible(Exception):
    """The function does something that an expression cannot hold."""


def _gather(a: Any, indices: Any, numbers: Any, sizes: Any, mode: str) -> Any:
    dimensions = lax.GatherDimensionNumbers(*numbers)
    return lax.gather(a, indices, dimensions, sizes, mode=lax.GatherScatterMode[mode])


def _joining(join: Callable) -> Callable:
    return lambda *given: join(given[:-1], given[-1])


# By primitive: a public function of its operands and then of these parameters.
_OPERATIONS: dict[str, tuple[Any, ...]] = {
    **{
        name: (getattr(lax, name, None) or getattr(lax, f"bitwise_{name}"),) for name in ELEMENTWISE
    },
    **{f"reduce_{name}": (getattr(jnp, name), "axes") for name in ("sum", "prod", "max", "min")},
    "reduce_and": (jnp.all, "axes"),
    "reduce_or": (jnp.any, "axes"),
    "copy": (jnp.asarray,),
    "integer_pow": (lax.integer_pow, "y"),
    "round": (lambda a, method: lax.round(a, lax.RoundingMethod(method)), "rounding_method"),
    "convert_element_type": (lambda a, kind: jnp.asarray(a).astype(_TYPES[kind]), "new_dtype"),
    "iota": (
        lambda kind, *a: lax.broadcasted_iota(_TYPES[kind], *a),
        "dtype",
        "shape",
        "dimension",
    ),
    "broadcast_in_dim": (lax.broadcast_in_dim, "shape", "broadcast_dimensions"),
    "reshape": (lax.reshape, "new_sizes", "dimensions"),
    "squeeze": (lax.squeeze, "dimensions"),
    "transpose": (lax.transpose, "permutation"),
    "rev": (lax.rev, "dimensions"),
    "slice": (lax.slice, "start_indices", "limit_indices", "strides"),
    "dynamic_slice": (lambda a, *b: lax.dynamic_slice(a, b[:-1], b[-1]), "slice_sizes"),
    "split": (lax.split, "sizes", "axis"),
    "pad": (lax.pad, "padding_config"),
    "concatenate": (_joining(jnp.concatenate), "dimension"),
    "stack": (_joining(jnp.stack), "axis"),
    "cumsum": (lax.cumsum, "axis", "reverse"),
    "cumprod": (lax.cumprod, "axis", "reverse"),
    "dot_general": (lax.dot_general, "dimension_numbers"),
    "gather": (_gather, "dimension_numbers", "slice_sizes", "mode"),
}


def write(function: Callable[..., Any], *example: Any) -> Expression:
    """The expression of a function of arrays like these, whose first axis may be `any_length`."""
    outline: list[Any] = []

    def arrays(*given: Any) -> list[Any]:
        found: list[Any] = []
        outline.append(_outline(function(*given), found))
        return found

    steps: list[Any] = []
    results = _write(
        jax.make_jaxpr(arrays)(*example), list(range(len(example))), steps, len(example)
    )
    return {"steps": steps, "results": results, "outline": outline[0]}


def _outline(value: Any, arrays: list[Any]) -> Any:
    """How to build a value from arrays, which are added to the list."""
    if isinstance(value, list | tuple):
        return [_outline(each, arrays) for each in value]
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, float | np.ndarray | np.number | jax.Array):
        arrays.append(jnp.asarray(value))
        return {"array": len(arrays) - 1}
    family = type(value)
    if _family(family.__name__) is not family:
        raise NotExpressible(family.__name__)
    names = [n for n in inspect.signature(family.__init__).parameters if n not in _NOT_ARGUMENTS]
    return {
        "family": family.__name__,
        "of": {n: _outline(getattr(value, n), arrays) for n in names},
    }


_NOT_ARGUMENTS = ("self", "validate_args")


def _family(name: str) -> Any:
    theirs = (dist, dist.continuous, dist.discrete, dist.conjugate, dist.truncated)
    homes = (*theirs, link_normal, rounded_normal)
    found = next((getattr(home, name) for home in homes if hasattr(home, name)), None)
    return found if isinstance(found, type) and issubclass(found, dist.Distribution) else None


def _write(closed: Any, operands: list[int], steps: list[Any], inputs: int) -> list[int]:
    """Add a traced function's steps. Values are numbered: the inputs, then each step's results."""

    def add(step: list[Any], count: int = 1) -> list[int]:
        first = steps[-1][0][-1] + 1 if steps else inputs
        steps.append([numbers := list(range(first, first + count)), *step])
        return numbers

    def constant(value: Any) -> int:
        array = np.asarray(value)
        # As text, since JSON has no infinity.
        text = [repr(each) for each in array.astype(float).ravel().tolist()]
        return add(["constant", [], [text, list(array.shape), _plain(array.dtype)]])[0]

    jaxpr = closed.jaxpr
    given = [*map(constant, closed.consts), *operands]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def number(atom: Any) -> int:
        if isinstance(atom, Literal):
            return constant(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return known[atom]

    for equation in jaxpr.eqns:
        name, params, given = (
            equation.primitive.name,
            equation.params,
            [*map(number, equation.invars)],
        )
        if name in CALLS:
            results = _write(params[CALLS[name]], given, steps, inputs)
        elif name in _OPERATIONS:
            plain = [_plain(params[each]) for each in _OPERATIONS[name][1:]]
            results = add([name, given, plain], len(equation.outvars))
        else:
            raise NotExpressible(name)
        known.update(zip(equation.outvars, results, strict=True))
    return [number(each) for each in jaxpr.outvars]


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.dtype):
        return _KINDS[value.kind]
    if isinstance(value, lax.GatherScatterMode):
        return value.name
    if is_symbolic_dim(value):
        if value != any_length():
            raise NotExpressible(str(value))
        return _ROWS
    return value if value is None or isinstance(value, bool) else int(value)


def evaluate(expression: Expression, inputs: Sequence[Any], rows: int = 0) -> Any:
    """Undo `write`, at these inputs. `rows` is the length of a first axis that could have any."""

    def restored(value: Any) -> Any:
        return (
            tuple(map(restored, value))
            if isinstance(value, list)
            else rows
            if value == _ROWS
            else value
        )

    values = dict(enumerate(inputs))
    for numbers, name, operands, params in expression["steps"]:
        if name == "constant":
            array = np.array(params[0], float).reshape(params[1])
            found = jnp.asarray(array.astype(_TYPES[params[2]]))
        else:
            found = _OPERATIONS[name][0](*(values[each] for each in operands), *restored(params))
        values.update(
            zip(numbers, found if isinstance(found, list | tuple) else [found], strict=True)
        )

    def built(outline: Any) -> Any:
        if not isinstance(outline, dict):
            return [built(each) for each in outline] if isinstance(outline, list) else outline
        if "array" in outline:
            return values[expression["results"][outline["array"]]]
        return _family(outline["family"])(**{n: built(each) for n, each in outline["of"].items()})

    return built(expression["outline"])
