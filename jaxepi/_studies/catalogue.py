"""Describing the built-in models."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import models
from jaxepi._base.errors import listing
from jaxepi._declaration.calendar import as_times
from jaxepi._declaration.triggers import Switch, before_start
from jaxepi._studies.model_source import build_model, built_in_models
from jaxepi._studies.outcome import Outcome, Table


def list_models() -> Outcome:
    """Each built-in model, with its options and their defaults."""
    rows = []
    for name in built_in_models():
        function = getattr(models, name)
        options = inspect.signature(function).parameters.values()
        simple = [each for each in options if isinstance(each.default, str | int | float)]
        summary = " ".join((inspect.getdoc(function) or "").split("\n\n")[0].split())
        rows.append([name, ", ".join(f"{each.name}={each.default}" for each in simple), summary])
    table = Table("models", "", ["name", "options", "description"], rows)
    return Outcome([table], ["`jaxepi models NAME` lists a model's compartments and parameters."])


def describe_model(name: str, options: dict[str, Any]) -> Outcome:
    """All that a study may name in one model."""
    model = build_model(name, options, Path())
    # A model whose dates wait for a start is shown as it is before all of them.
    dated = model.dated(as_times(["1000-01-01"], "start"))
    initial = dated.initial
    compartments = [[n, n in model.infected, _brief(initial[n])] for n in model.compartments]
    now = before_start(dated, dated.at(0.0))
    parameters = [
        [n, _brief(now[n]), "fixed" if hasattr(given, "shape") else _kind(given)]
        for n, given in model.parameters.items()
    ]
    others = [[n, "flow"] for n in model.flows] + [[n, "output"] for n in model.outputs]
    tables = [
        Table("compartments", model.name, ["compartment", "infected", "initial"], compartments),
        Table("parameters", "", ["parameter", "default", "kind"], parameters),
        Table("recordable", "", ["name", "kind"], others),
    ]
    notes = [f"Axis {axis}: {', '.join(map(str, labels))}." for axis, labels in model.axes.items()]
    notes += [f"Time is in {model.calendar.unit}s."] if model.calendar.unit else []
    if any(own != model.axes for own in map(model.axes_of, model.compartments)):
        notes += [f"{n} has the axes: {listing(model.axes_of(n))}." for n in model.compartments]
    facts = {"name": model.name, "axes": dict(model.axes)}
    return Outcome(tables, notes, facts, descriptions=model.descriptions)


def _kind(given: Any) -> str:
    if isinstance(getattr(given, "function", None), Switch):
        return "switch"
    return "derived" if callable(given) else type(given).__name__.lower()


def _brief(value: Any) -> float | str:
    array = np.asarray(value, float)
    if array.size == 1 or (array == array.flat[0]).all():
        return float(array.flat[0])
    return f"{' x '.join(map(str, array.shape))} values, {array.min():g} to {array.max():g}"
