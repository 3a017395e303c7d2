"""Choosing the numbers of a model, or of a dict, that a derivative is taken in."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError, SimulationError, listing, unknown
from jaxepi._declaration import AbstractModel, By
from jaxepi._declaration.inputs import DerivedInitial
from jaxepi._declaration.layout import State, StateLayout
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.targets import Target, read_key
from jaxepi._numerics.types import Params, Time


class _Added(DerivedInitial):
    """Amounts added to an initial state, which keeps whatever it owes to the parameters."""

    given: dict[str, Array]

    def declared(self, layout: StateLayout) -> Self:
        return self

    def stratified(self, layer: Any, change: Any) -> Self:
        raise InputError("Stratify the model before varying its initial state.")

    def __call__(self, model: AbstractModel, before: State, p: Any, draw: Any) -> State:
        added = {name: model.layout.entering(name, v, name) for name, v in self.given.items()}
        return before | {name: before[name] + each for name, each in added.items()}


def _numbers(value: Any) -> Any:
    """A parameter's own numbers, or None if it is a function of the others."""
    if isinstance(value, Schedule | By):
        return _numbers(value.values)
    return None if callable(value) else value


def select_values(
    parameters: Params, wrt: str | Sequence[str] | None, initial: Callable[[], Params] = dict
) -> dict[str, Any]:
    """The values of the parameters and initial states named; by default, of all parameters."""
    found = {name: _numbers(value) for name, value in parameters.items()}
    if wrt is None:
        wrt = [name for name, value in found.items() if value is not None]
    names = [wrt] if isinstance(wrt, str) else list(wrt)
    if not names:
        raise InputError("There is nothing to vary: give at least one parameter that is a number.")
    for name, value in (initial() if {*names} - {*found} else {}).items():
        found.setdefault(name, value)
        found[f"initial.{name}"] = value
    for name in names:
        if name not in found:
            raise unknown("parameter", name, found, "wrt")
        if found[name] is None:
            raise InputError(
                f"Parameter {name!r} is a function of other parameters: vary those instead."
            )
    return {name: found[name] for name in names}


def select_from_model(model: AbstractModel, wrt: str | Sequence[str] | None, time: Time) -> Params:
    """`select_values` among a model's parameters, and its initial state at this time."""

    def initial() -> Params:
        state = model.layout.totals(model.initial_state(model.at(time)))
        return {name: state[name] for name in model.compartments}

    return select_values(model.parameters, wrt, initial)


def refilled(parameters: Params, values: Params) -> dict[str, Any]:
    """The parameters with new numbers in those that `values` names."""

    def fill(old: Any, new: Any) -> Any:
        if isinstance(old, By):
            return By(old.axes, fill(old.values, new))
        return eqx.tree_at(lambda s: s.values, old, new) if isinstance(old, Schedule) else new

    return {n: fill(old, values[n]) if n in values else old for n, old in parameters.items()}


def with_values(model: AbstractModel, at: Params, values: Params) -> AbstractModel:
    """The model with `values` in place of `at`, which `select_values` gave."""
    amounts = {
        name.removeprefix("initial."): value - at[name]
        for name, value in values.items()
        if name not in model.parameters
    }
    layers = (*model.initial_layers, _Added(amounts)) if amounts else model.initial_layers
    return model._with(parameters=refilled(model.parameters, values), initial_layers=layers)


def as_targets(model: AbstractModel, given: Params) -> dict[str, Target]:
    """Where each value goes in a model, when named as a prior would be."""
    targets = {}
    for key, value in given.items():
        name, initial = read_key(model, key, "params")
        targets[key] = Target(name, initial, value if isinstance(value, Schedule) else None)
    return targets


def relative(slope: Array, result: Array, value: Array) -> Array:
    """d log f / d log p from df / dp, shaped (*f.shape, *p.shape); NaN where f is 0."""
    result = jnp.reshape(result, jnp.shape(result) + (1,) * jnp.ndim(value))
    # An infinite parameter, such as a wait that never ends, has no effect and not 0 × inf.
    change = slope * jnp.where(jnp.isinf(value) & (slope == 0), 0.0, value)
    return jnp.where(result == 0, jnp.nan, change / jnp.where(result == 0, 1.0, result))


def require_finite(slopes: Iterable[tuple[str, ArrayLike]]) -> None:
    """Refuse derivatives, given with their parameters' names, that are not finite."""
    if bad := dict.fromkeys(name for name, slope in slopes if not np.isfinite(slope).all()):
        raise SimulationError(
            f"The result has no finite derivative in {listing(bad)}. Look for a root, power or "
            "logarithm of 0 in the model, or leave these out with wrt=."
        )
