"""Derivatives at an empty compartment, taken from the side on which there are people.

JAX gives `maximum(I, 0)` half its slope at I = 0, and `where(I > 0, f(I), 0)` none of it.
"""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_all
from jaxtyping import Array

from jaxepi._analysis.compiling import is_small
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.system import State
from jaxepi._engines.core.fluctuations import map_columns
from jaxepi._numerics.jaxpr import Program, Traced
from jaxepi._numerics.types import PyTree

_CORNERS = {"max", "min", "clamp", "abs", "sign", "lt", "le", "gt", "ge", "eq", "ne"}
_CORNERS |= {"reduce_max", "reduce_min", "argmax", "argmin", "sort", "searchsorted"}


def has_corners(
    function: Callable[[State], PyTree], state: State, compartments: Iterable[str]
) -> bool:
    """Whether a slope in the compartments may jump, or be infinite. Loops and calls may.

    `function(state)` gives the next values of any history by name, and its other results.
    """
    traced = Traced.of(function, state)
    program = Program(traced)
    inputs = dict(zip(sorted(state), program.inputs, strict=True))
    history = jax.tree.unflatten(traced.structure, program.outputs)[0]
    moving = program.downstream(inputs[name] for name in compartments)
    for _ in history:  # A counter of days, for one, is never reached.
        moving |= program.downstream(inputs[name] for name in history if history[name] in moving)
    return any(
        (each.name in _CORNERS or any("jaxpr" in key or "branches" in key for key in each.params))
        and not moving.isdisjoint(each.operands)
        for each in program.operations
    )


def trace_amount(power: float = 0.25) -> float:
    """A count too small to change any other: a power of 2, so that it scales without rounding."""
    return float(2.0 ** np.round(power * jnp.finfo(float).minexp))


def jacobian_from_above(
    model: AbstractModel, function: Callable[[Array], Array], x: Array, vacant: Array
) -> Array:
    """Each column's limit as its own entry of `x` is approached from above; NaN if it has none.

    `vacant` marks the entries that lie in a stratum with nobody in it.
    """
    steps = jnp.array([0.0, trace_amount(), trace_amount(0.4)])
    tolerance = jnp.finfo(float).eps ** 0.5

    def slope(start: Array, v: Array) -> Array:
        return jax.jvp(function, (start,), (v,))[1]

    def by_column(step: Array) -> Array:
        return map_columns(model, lambda v: slope(x + step * v, v), jnp.eye(x.size))

    def limits() -> Array:
        at, near, nearer = jax.lax.map(by_column, steps)
        converged = jnp.abs(nearer - near) <= tolerance * jnp.fmax(jnp.abs(nearer), jnp.abs(at))
        # The slope of I**1.05 nears its value at 0 slowly, and that of I**0.95 leaves it.
        nearing = jnp.abs(nearer - at) < jnp.abs(near - at)
        # In a vacant stratum I / N jumps to 1, so its slope goes as 1 / step, if only by rounding.
        jumps = vacant & (jnp.abs(nearer) * (steps[2] / steps[1]) ** 0.5 > jnp.abs(near))
        return jnp.where(converged, nearer, jnp.where(nearing | jumps, at, jnp.nan))

    if is_small(model):
        return limits()
    # Mostly no corner lies at x. Then one Jacobian, from just above, gives the slope at x itself.
    direction = np.random.default_rng(0).uniform(0.5, 1.0, x.size)
    above = map_columns(model, partial(slope, x + steps[2] * direction), jnp.eye(x.size))
    gap = jnp.abs(above @ direction - slope(x, jnp.asarray(direction)))
    smooth = gap <= tolerance**1.5 * (jnp.abs(above) @ direction) + steps[1]
    return jax.lax.cond(unvmap_all((smooth & jnp.isfinite(gap)).all()), lambda: above, limits)
