"""Proving that an observation model treats each row on its own, whatever the number of rows.

Only then may rows be added to its series. The function is traced with a symbolic number of rows,
which fails if it reads that number or holds an array with a value for each row.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.export import is_symbolic_dim, symbolic_shape
from jax.extend.core import Jaxpr, JaxprEqn

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel

ELEMENTWISE = frozenset(
    {"add", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp", "pow"}
    | {"square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "logistic"}
    | {"sin", "cos", "tan", "atan", "tanh", "erf", "erfc", "erf_inv", "lgamma", "digamma"}
    | {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "xor", "not", "is_finite", "floor", "ceil"}
    | {"select_n", "stop_gradient"}
)
# These cannot move a value to another row while the rows stay the leading axis.
_WITHIN_ROWS = ELEMENTWISE.union(
    {"integer_pow", "round", "convert_element_type", "copy", "copy_p", "broadcast_in_dim"},
    {"reshape", "squeeze", "transpose", "slice", "split", "concatenate", "stack", "dot_general"},
    {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"},
)
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def is_row_by_row(model: AbstractModel, series: Series) -> bool:
    """Whether the distribution of each row depends on that row alone."""
    return _proved(*outline_of(model, series))


def outline_of(model: AbstractModel, series: Series) -> tuple[Any, tuple]:
    """The structure and shapes of a model and of one row of a series, which can be hashed."""
    # What the observation model never sees is left out, so that one outline serves for any data.
    bare = replace(series, width=0, counters=0, band={}, delay=None, size=None)
    leaves, structure = jax.tree.flatten((model, bare.take(np.zeros(1, int))))
    return structure, tuple((np.shape(each), jnp.result_type(each)) for each in leaves)


@functools.cache
def any_length() -> Any:
    """The symbolic number of rows."""
    return symbolic_shape("rows")[0]


def any_rows(structure: Any, kinds: tuple) -> tuple[AbstractModel, Series, Any]:
    """From an outline: the shapes of the model, the series, and its inputs at `any_length`."""

    def inputs(model: AbstractModel, series: Series) -> Any:
        return series.inputs(model, jnp.ones((1, *series.value_shape(model))))

    def lengthened(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct((any_length(), *leaf.shape[1:]), leaf.dtype)

    model, series = structure.unflatten(jax.ShapeDtypeStruct(*kind) for kind in kinds)
    return model, series, jax.tree.map(lengthened, jax.eval_shape(inputs, model, series))


@functools.lru_cache(maxsize=256)
def _proved(structure: Any, kinds: tuple) -> bool:
    def build(model: AbstractModel, series: Series, given: Any) -> Any:
        built = series.observe(model, *given)
        if built.shape() != (any_length(), *series.values.shape[1:]) or not built.batch_shape:
            raise InputError("The rows do not have a distribution each.")
        return jax.tree.leaves(built)

    try:
        return _keeps_rows(jax.make_jaxpr(build)(*any_rows(structure, kinds)).jaxpr)
    except Exception:  # Whatever the cause, the series is left as it is, and runs or fails so.
        return False


def _keeps_rows(jaxpr: Jaxpr) -> bool:
    return all(map(_stays_in_row, jaxpr.eqns))


def _stays_in_row(equation: JaxprEqn) -> bool:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return _keeps_rows(params[CALLS[name]].jaxpr)
    given, found = ([a.aval.shape for a in side] for side in (equation.invars, equation.outvars))  # type: ignore[attr-defined]
    by_row = [shape for shape in given + found if any(map(is_symbolic_dim, shape))]
    if not by_row:
        return "dim_as_value" not in str(equation)
    leading = all(s[0] == any_length() and not any(map(is_symbolic_dim, s[1:])) for s in by_row)
    if not leading or not all(shape in by_row for shape in found):
        return False
    if name == "gather":
        return given[0] not in by_row or 0 not in params["dimension_numbers"].start_index_map
    return name in _WITHIN_ROWS
