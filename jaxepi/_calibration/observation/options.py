"""Options of a series that may be fitted: each is numbers, a name, or a function of `p`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.names import Names, UnknownName, error_context
from jaxepi._declaration.values import Function, floats_or_function


class Named(eqx.Module):
    """An option that is the value of a parameter."""

    name: str = eqx.field(static=True)


def as_option(value: Any, what: str) -> Any:
    """An option in a form that a pytree can hold."""
    if value is None or isinstance(value, Named):
        return value
    if isinstance(value, bool | type) or hasattr(value, "cdf"):
        raise InputError(
            f"{what} cannot be {value!r:.60}. To fit it, name a parameter and give that a prior."
        )
    return Named(value) if isinstance(value, str) else floats_or_function(value, what)


def is_fitted(option: Any) -> bool:
    """Whether an option depends on the parameters."""
    return isinstance(option, Named | Function)


def value_of(option: Any, model: AbstractModel, p: Names, what: str) -> Any:
    """An option at the model's constant parameters `p`."""
    if not is_fitted(option):
        return option
    with error_context(what):
        try:
            if isinstance(option, Function):
                return option(p)
            # The dimensions of a parameter with axes are strata, so it is one row of a table.
            one_row = option.name in model.parameter_axes and what != "correlation"
            return p[option.name][None] if one_row else p[option.name]
        except UnknownName as error:
            if varying := [name for name in model.schedules() if repr(name) in str(error)]:
                raise InputError(f"{varying[0]!r} varies in time, but must be constant.") from None
            raise


def by_stratum(table: Any, lead: int, shape: tuple[int, ...], what: str) -> Array:
    """An array whose axes after the first `lead` line up with the strata of one observation."""
    table = jnp.asarray(table)
    own = table.shape[lead:]
    fits = all(size in (1, theirs) for size, theirs in zip(own[::-1], shape[::-1], strict=False))
    if len(own) > len(shape) or not fits:
        raise InputError(
            f"{what} varies over strata of shape {own}, but an observation has shape {shape}. "
            "With stratum= or total=True, give only the values of what is observed: strata that "
            "are summed must share them."
        )
    return table.reshape(*table.shape[:lead], *[1] * (len(shape) - len(own)), *own)
