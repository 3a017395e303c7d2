"""The settings of a random walk: numbers, names of other quantities, or either of them by date."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution

from jaxepi._base.errors import InputError
from jaxepi._declaration import Piecewise
from jaxepi._declaration.names import Names
from jaxepi._declaration.schedules import Schedule, Undrawn
from jaxepi._declaration.values import as_floats


class Fixed(eqx.Module):
    """A walk's setting, given as numbers."""

    value: Any

    def __call__(self, p: Names) -> Array:
        return jnp.asarray(self.value)


class Named(eqx.Module):
    """A walk's setting that is a parameter, or another fitted quantity."""

    name: str = eqx.field(static=True)

    def __call__(self, p: Names) -> Array:
        return p[self.name]


class Changing(eqx.Module):
    """A walk's setting that has each of some values from a given step on."""

    steps: Any
    values: Fixed | Named


Setting = Fixed | Named | Changing


def described(setting: Setting | None) -> Any:
    """A setting for JSON."""
    if isinstance(setting, Changing):
        return {"steps": np.asarray(setting.steps).tolist(), "values": described(setting.values)}
    if isinstance(setting, Fixed):
        return np.asarray(setting.value).tolist()
    return setting and setting.name


def restored(given: Any) -> Any:
    """Undo `described`."""
    if isinstance(given, dict):
        return Changing(np.array(given["steps"]), restored(given["values"]))
    if given is None:
        return None
    return Named(given) if isinstance(given, str) else Fixed(np.array(given))


def by_step(
    setting: Setting | None,
    p: Names,
    steps: Any,
    shape: tuple[int, ...],
    wide: tuple[int, ...] | None,
) -> Array:
    """A setting's value (step, *strata) at these steps, counted from 1; with None, 0."""
    if isinstance(setting, Changing):
        passed = (jnp.asarray(setting.steps) <= jnp.asarray(steps)[:, None]).sum(1)
        found = setting.values(p)[jnp.maximum(passed - 1, 0)].reshape(-1, *[1] * len(shape))
    else:
        found = broadcast(setting(p) if setting else jnp.zeros(()), shape, wide)
    return jnp.broadcast_to(found, (len(steps), *shape))


def broadcast(setting: Array, shape: tuple[int, ...], wide: tuple[int, ...] | None) -> Array:
    """A setting for each stratum of a walk, whose shape inside functions is `wide`."""
    try:
        return jnp.broadcast_to(
            setting, wide if wide and setting.ndim == len(wide) else shape
        ).reshape(shape)
    except ValueError:
        raise InputError(
            f"A setting of the walk has shape {setting.shape}, and the parameter {shape}."
        ) from None


def values_of(given: Any) -> Any:
    """The numbers or distributions in a setting, without any times."""
    values = given.values if isinstance(given, Schedule) else given
    return values.prior if isinstance(values, Undrawn) else values


def require_within(
    given: Any, what: str, low: float, high: float, *, ends: bool, timed: bool = False
) -> None:
    """Refuse a number outside these bounds, or a distribution that can give one."""
    if isinstance(given, Schedule):
        values = values_of(given)
        if not timed:
            raise InputError(f"RandomWalk's {what} holds at its start, so it cannot vary in time.")
        listed = values if isinstance(values, list | tuple) else [values]
        several = any(len(a.shape()) > (a is values) for a in listed if isinstance(a, Distribution))
        several |= isinstance(values, np.ndarray) and values.ndim > 1
        if not isinstance(given, Piecewise) or callable(given.times) or several:
            raise InputError(
                f"RandomWalk's {what} may vary in time as a Piecewise with fixed times, and one "
                "number or distribution for each."
            )
        for each in listed:
            require_within(each, what, low, high, ends=ends)
        return
    if isinstance(given, Distribution):
        support = getattr(given.support, "base_constraint", given.support)
        least = np.min(np.asarray(getattr(support, "lower_bound", -np.inf)))
        most = np.max(np.asarray(getattr(support, "upper_bound", np.inf)))
        sound, said = low <= least and most <= high, f"its {type(given).__name__} prior does not"
    elif isinstance(given, str) or callable(given):
        return
    else:
        values, said = as_floats(given, f"RandomWalk's {what}"), f"it is {given!r:.60}"
        inside = (low < values) & (values < high) | (ends & np.isin(values, [low, high]))
        sound = (inside & np.isfinite(values)).all()
    if not sound:
        raise InputError(f"RandomWalk's {what} must lie between {low:g} and {high:g}, but {said}.")
