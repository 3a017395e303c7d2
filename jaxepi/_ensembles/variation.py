"""What varies within an ensemble: points of a grid, draws of parameters, and scenarios."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.inputs import require_people
from jaxepi._declaration.labels import labels_of
from jaxepi._declaration.placement import warn_if_ambiguous
from jaxepi._declaration.scenarios import Scenario
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.targets import Target, aligned_for, place, read_key
from jaxepi._declaration.values import as_floats, as_mapping, as_names
from jaxepi._numerics.types import Params


class Variant(eqx.Module):
    """The baseline or a scenario, waiting for the values of a grid point and of a draw."""

    model: AbstractModel
    targets: dict[str, Target]
    scenario: Scenario

    def at(self, values: Params) -> AbstractModel:
        """The model to run. The scenario's changes come last, so they see the values."""
        return self.scenario.apply(place(self.model, self.targets, values))


def as_grid(grid: Any, model: AbstractModel) -> tuple[dict[str, np.ndarray], dict[str, Target]]:
    """The values along each axis of a grid, and where they go."""
    return _placed(model, _named(grid, "grid"), "grid")


def as_draws(
    draws: Any, model: AbstractModel, start: float, fixed: set[tuple[str, bool]]
) -> tuple[dict[str, np.ndarray], dict[str, Target]]:
    """Draws along one leading axis, and where they go. `fixed` places override a fit's draws."""
    # A fit knows its start and the place of each value.
    targets: dict[str, Target] = {}
    began = start
    if hasattr(draws, "own_engine"):
        draws, targets, began = draws.values, draws.targets, draws.settings["start"]
    if not math.isclose(began, start, abs_tol=1e-9):
        raise InputError(
            f"The fit's initial state is that at t = {began:g}, but times begins at {start:g}. "
            "Begin times with the fit's start."
        )
    if hasattr(draws, "data_vars") and {"chain", "draw"} <= set(draws.dims):
        pooled = draws.stack({"(draw)": ("chain", "draw")}, create_index=False)
        draws = dict(pooled.transpose("(draw)", ...).data_vars)
    if targets:
        values = {k: _listed(each, f"draws[{k!r}]") for k, each in _named(draws, "draws").items()}
    else:
        values, places = _placed(model, _named(draws, "draws"), "draws")
    if len({len(each) for each in values.values()}) > 1:
        counts = ", ".join(f"{len(each)} of {key!r}" for key, each in values.items())
        raise InputError(f"draws needs as many draws of each name as of the others, not {counts}.")
    if not targets:
        return values, places
    if not any(t.name in (*model.parameters, *model.compartments) for t in targets.values()):
        raise InputError(f"The model has none of the fitted quantities, {listing(targets)}.")
    kept = {k: t for k, t in targets.items() if k in values and (t.name, t.initial) not in fixed}
    return {key: values[key] for key in kept}, kept


def _named(given: Any, what: str) -> Mapping[str, Any]:
    as_names(found := as_mapping(given, what), what)
    return found


def _placed(
    model: AbstractModel, given: Mapping[str, Any], where: str
) -> tuple[dict[str, np.ndarray], dict[str, Target]]:
    """Lists of values in the order of the model's axes, and where they go."""
    values, targets = {}, {}
    for key, each in given.items():
        array = _listed(each, what := f"{where}[{key!r}]")
        name, initial = read_key(model, key, where)
        current = None if initial else model.parameters.get(name)
        schedule = current if isinstance(current, Schedule) and array.ndim > 1 else None
        if labels_of(each) is not None:
            array = aligned_for(model, Target(name, initial, schedule), each, what, 1)
        elif schedule is None:
            warn_if_ambiguous(model, name, array.shape[1:], initial=initial)
        values[key], targets[key] = array, _target(model, key, array, where)
    return values, targets


def _listed(values: Any, what: str) -> np.ndarray:
    array = as_floats(values, what)
    if not array.ndim or not array.size:
        raise InputError(f"{what} must list one or more values, not {values!r:.60}.")
    if np.isnan(array).any():
        raise InputError(f"{what} holds NaN, at entry {np.argwhere(np.isnan(array))[0, 0]}.")
    return array


def _target(model: AbstractModel, key: str, values: np.ndarray, where: str) -> Target:
    """A name is read as that of a prior is."""
    name, initial = read_key(model, key, where)
    if initial:
        require_people(name, values)
        return Target(name, True)
    if name not in model.parameters:
        raise unknown(
            "parameter or compartment", name, (*model.parameters, *model.compartments), where
        )
    current = model.parameters[name]
    if not isinstance(current, Schedule) or values.ndim == 1:
        return Target(name, False)
    if hasattr(current.times, "shape") and values.shape[1] != len(current.times):
        raise InputError(
            f"{name!r} changes at {len(current.times)} times, but each entry of {where}[{key!r}] "
            f"has {values.shape[1]} values. Give one for each time, or a single constant."
        )
    return Target(name, False, current)
