"""Finding where a vector field jumps or has a corner, from its traced code.

A switch is one entry of an operation such as `a > b`, `floor(a)` or `maximum(a, b)`. Its mode says
which smooth piece holds, and changes as its switching function (`a - b`, or `a`) passes a level.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._numerics.jaxpr import Operation, Traced

_COMPARISONS = ("lt", "le", "gt", "ge")
_STAIRS = ("sign", "floor", "ceil", "round", "convert_element_type")
_OTHERS = ("max", "min", "abs", "rem", "searchsorted", "argmax", "argmin")
EVERY = (*_COMPARISONS, *_STAIRS, *_OTHERS)
# These can mark a band of states, which a step could pass without any sign of error.
BANDS = (*_COMPARISONS, "abs", "searchsorted")
# All but the corners, at which equal values would pass each other by rounding.
LEVELS = tuple(name for name in EVERY if name not in ("max", "min"))


def _parts(operation: Operation, operands: list[Any]) -> tuple[Any, Any, Callable[[Any], Any]]:
    """The switching function, the mode, and the result as a function of the mode."""
    name, a, b = operation.name, operands[0], operands[-1]
    if name in ("max", "min"):
        return a - b, (a > b) == (name == "max"), lambda mode: jnp.where(mode, a, b)
    if name == "abs":
        return a, a >= 0, lambda mode: jnp.where(mode, a, -a)
    result = operation.apply(*operands)
    if name == "rem":
        mode = jnp.round((a - result) / b)
        return a / b, mode, lambda held: result + jax.lax.stop_gradient(mode - held) * b
    if name == "searchsorted":
        [result] = result
        left, right = (b - a[jnp.clip(result + side, 0, len(a) - 1)] for side in (-1, 0))
        function = jnp.where(jnp.abs(left) < jnp.abs(right), left, right)
    elif name in ("argmax", "argmin"):
        ranked = jnp.moveaxis(a if name == "argmax" else -a, operation.params["axes"][0], -1)
        best, second = jnp.moveaxis(jax.lax.top_k(ranked, 2)[0], -1, 0)
        function = best - second
    else:
        function = a - b if name in _COMPARISONS else a
    return function, result, lambda mode: mode


class Switches:
    """The switches of `field(t, y)`, in the order in which they are computed.

    Args:
        field: The field.
        on_state: The operations that count where they read `y`. On `t` alone, all do.

    Attributes:
        size: How many there are.
        on_state: Which of them read `y`. The others read `t` alone.
    """

    def __init__(self, field: Traced, on_state: tuple[str, ...]) -> None:
        self.program = program = field.program()
        by_time, by_state = (program.downstream([each]) for each in program.inputs)
        varying = program.upstream(program.outputs) & (by_time | by_state)
        self.slices: dict[int, slice] = {}
        flags: list[bool] = []
        for operation in filter(self._is_switch, program.operations):
            [result] = operation.results
            if result in varying and (operation.name in on_state or result not in by_state):
                size = math.prod(program.avals[result].shape)
                self.slices[result] = slice(len(flags), len(flags) + size)
                flags += [result in by_state] * size
        self.size, self.on_state = len(flags), np.array(flags, bool)

    def _is_switch(self, operation: Operation) -> bool:
        name, program = operation.name, self.program
        if name not in EVERY or len(operation.results) != 1:
            return False
        first, result = program.avals[operation.operands[0]], program.avals[operation.results[0]]
        if name == "convert_element_type" and not jnp.issubdtype(result.dtype, jnp.integer):
            return False
        if name in ("argmax", "argmin") and first.shape[operation.params["axes"][0]] < 2:
            return False
        if name == "searchsorted" and (first.ndim != 1 or len(operation.operands) != 2):
            return False
        return any(map(program.is_real, operation.operands))

    def _run(
        self, field: Traced, t: Array, y: Array, held: Array | None, wanted: list[int] | None
    ) -> tuple[list[Any], list[Array], list[Array]]:
        functions, modes = [], []

        def apply(operation: Operation, operands: list[Any]) -> Any:
            place = self.slices.get(operation.results[0]) if operation.results else None
            if place is None:
                return operation.apply(*operands)
            function, mode, result = _parts(operation, [jnp.asarray(each) for each in operands])
            if held is not None:
                given = held[place].reshape(mode.shape)
                mode = jnp.where(jnp.isnan(given), mode, given.astype(mode.dtype))
            functions.append(jnp.ravel(function).astype(y.dtype))
            modes.append(jnp.nan_to_num(mode.ravel().astype(y.dtype)))
            return operation.apply(*operands) if held is None else result(mode)

        return self.program.run([*field.consts, t, y], apply, wanted), functions, modes

    def field(self, field: Traced, t: Array, y: Array, held: Array | None) -> Array:
        """The field, with each switch in the mode that is `held`, or its own where that is NaN."""
        return field(t, y) if held is None else self._run(field, t, y, held, None)[0][0]

    def read(
        self, field: Traced, t: Array, y: Array, held: Array | None = None
    ) -> tuple[Float[Array, " switch"], Float[Array, " switch"]]:
        """The switching functions, and the modes."""
        _, functions, modes = self._run(field, t, y, held, list(self.slices))
        return jnp.concatenate([y[:0], *functions]), jnp.concatenate([y[:0], *modes])
