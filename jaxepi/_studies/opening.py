"""Building a study's model: finding or declaring it, and applying the study's values to it."""

import datetime
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import jaxepi
from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration import AbstractModel, Model
from jaxepi._declaration.calendar import as_times
from jaxepi._declaration.labels import bare
from jaxepi._declaration.schedules import Schedule
from jaxepi._studies.error_context import within
from jaxepi._studies.families import build_distribution
from jaxepi._studies.fields import spelt_as
from jaxepi._studies.functions import (
    change_function,
    condition_function,
    rate_function,
    total_function,
)
from jaxepi._studies.model_sections import FlowSection, ImpulseSection, Stratify
from jaxepi._studies.model_source import build_model, built_in_models, call
from jaxepi._studies.panel import Panel
from jaxepi._studies.parameters import fixed_value
from jaxepi._studies.priors import inner_prior, typical_value
from jaxepi._studies.schema import Document
from jaxepi._studies.study import Study

# The flows whose arguments in Python have other names than a study's keys.
_ARGUMENTS = {
    "Flow": {"rate": "hazard"},
    "Infection": {"rate": "hazard"},
    "Migration": {"source": "compartment", "rate": "hazards"},
}


def open_study(document: Document, folder: Path) -> Study:
    """Build a study's model, for one unit of a panel. If it names a Python file, that is run."""
    if document.panel is None:
        return _opened(document, folder, None)
    panel = Panel(document, folder)
    return _of_unit(document, folder, panel, panel.only())


def open_units(document: Document, folder: Path) -> dict[str | None, Study]:
    """The study of each unit that is asked for; without a panel, the one study, under None."""
    if document.panel is None:
        return {None: open_study(document, folder)}
    panel = Panel(document, folder)
    return {unit: _of_unit(document, folder, panel, unit) for unit in panel.chosen}


def _of_unit(document: Document, folder: Path, panel: Panel, unit: str) -> Study:
    with within(f"For {unit}"):
        return _opened(panel.narrowed(document, unit), folder, panel)


def _opened(document: Document, folder: Path, panel: Panel | None) -> Study:
    section = document.model
    among: dict[str, Any] = {"panel": panel, "_read": panel.cache} if panel else {}
    with within("model"):
        if section.compartments is None:
            marked = {key: getattr(section, key) for key in section.given("infected", "infections")}
            model = build_model(section.name, _options(document, folder) | marked, folder)
        else:  # Its flows come later, since their parameters are read against its axes and dates.
            model = Model(section.compartments, axes=section.axes)
        study = replace(_started(document, folder, model), **among)
    for number, step in enumerate(section.stratify, 1):
        with within(f"model.stratify[{number}]"):
            study = replace(study, model=_stratified(study, step))
    parameters = _parameters(study)
    medians = tuple(name for name in parameters if name in document.priors)
    if section.compartments is not None:
        study = replace(_started(document, folder, _declared(study, parameters)), **among)
        parameters = {}
    return replace(study, model=_completed(study, parameters), medians=medians)


def _options(document: Document, folder: Path) -> dict[str, Any]:
    """The model's options. For a built-in model, one with a `family` is a distribution."""
    options, named = dict(document.model.options), []
    if not spelt_as(document.model.name, built_in_models()):
        return options
    for key, given in document.model.options.items():
        if isinstance(given, dict) and "family" in given:
            with within(f"options.{key}"):
                options[key] = build_distribution(prior := inner_prior(given), [*document.priors])
                named += prior.reads()
    if named:
        study = Study(document, folder, Model(["X"]), 0.0)
        typical = {name: typical_value(study, name) for name in named}
        options["parameters"] = typical | options.get("parameters", {})
    return options


def _started(document: Document, folder: Path, model: AbstractModel) -> Study:
    """The study of a model, with the calendar and the start that [model] gives."""
    section, declared = document.model, model.calendar.unit
    if declared and section.time_unit not in (None, declared):
        raise InputError(
            f"time_unit is {section.time_unit!r}, but the model's rates are per {declared}. "
            "Leave it out, or declare the model in that unit."
        )
    if section.origin is not None and not isinstance(section.origin, datetime.date):
        raise InputError("origin must be a date, such as 2020-03-01.")
    if section.time_unit or section.origin:
        model = model.replace(time_unit=section.time_unit, origin=section.origin)
    start = as_times([section.start or 0], "start")
    model = model.dated(start)
    return Study(document, folder, model, float(model.calendar.convert(start)[0]))


def _parameters(study: Study) -> dict[str, Any]:
    """The values under [parameters], and one for each new parameter that has only a prior."""
    document, model, used = study.document, study.model, set(study.document.all_reads())
    found = {}
    for name, fixed in document.parameters.items():
        if name in model.compartments:
            raise InputError(f"parameters: {name!r} is a compartment. Set it under [initial].")
        if name not in model.parameters and (name not in used or fixed.is_only_a_reason):
            raise unknown("parameter", name, [*model.parameters, *used - {name}], "[parameters]")
        if name in document.priors:
            raise InputError(f"{name!r} is both fixed and given a prior. Remove one of them.")
        with within(f"parameters.{name}"):
            if (value := fixed_value(study, fixed, name)) is not None:
                found[name] = value
    sections = (document.model, *document.parameters.values())
    new = {name for each in sections for name in each.all_reads()} - {*model.parameters}
    for name, prior in document.priors.items():
        if name in new or prior.by:
            with within(f"priors.{name}"):
                if name.removeprefix("initial.") in model.compartments:
                    raise InputError("by is for a parameter. A compartment has its own axes.")
                varies = prior.times or spelt_as(prior.family, ["RandomWalk"])
                if isinstance(model.parameters.get(name), Schedule) and not varies:
                    raise InputError("It varies in time, so with by it needs kind and times too.")
                found[name] = typical_value(study, name)
    return found


def _declared(study: Study, parameters: dict[str, Any]) -> Model:
    section, flows = study.document.model, {}
    for name, flow in section.flows.items():
        with within(f"model.flows.{name}"):
            flows[name] = _flow(study.model, flow)
    with within("model"):
        named = {"infected": section.infected, "axes": section.axes, "name": section.name}
        return Model(section.compartments, parameters, None, flows, **named)  # type: ignore[arg-type]


def _flow(model: AbstractModel, flow: FlowSection) -> Any:
    given = {key: getattr(flow, key) for key in flow.model_fields_set - {"kind", "proportional_to"}}
    if "rate" in given:
        given["rate"] = rate_function(model, flow.rate, flow.proportional_to)
    if flow.kind == "Flow":
        given.setdefault("target", None)
    names = _ARGUMENTS.get(flow.kind, {})
    return call(
        getattr(jaxepi, flow.kind), {names.get(k, k): v for k, v in given.items()}, flow.kind
    )


def _stratified(study: Study, step: Stratify) -> Model:
    if not isinstance(model := study.model, Model):
        raise InputError("Only a model that is declared by its flows can be stratified.")
    # The model cannot yet read labels along the new axis, so they are put in order here.
    axis = replace(study, model=Model(["X"], axes={step.axis: step.labels}))
    document, early = study.document, {}
    for name in sorted({*step.reads()} - {*model.parameters}):
        if name in document.priors:
            early[name] = bare(typical_value(axis, name))
        elif (fixed := document.parameters.get(name)) is not None:
            if fixed.kind or fixed.reads() or fixed.on:  # Any sound numbers hold its place.
                size = len(axis.model.axes[step.axis])
                early[name] = np.full((size,) * (1 + (name == step.contacts)), 1 / size)
            else:
                early[name] = axis.model.arranged({name: fixed_value(axis, fixed, name)})[name]
    model = model.replace(parameters={name: bare(value) for name, value in early.items()})
    options = {key: getattr(step, key) for key in step.model_fields_set}
    return call(model.stratify, options, "stratify")


def _completed(study: Study, parameters: dict[str, Any]) -> AbstractModel:
    """The model with the study's values, outputs, impulses and descriptions."""
    document, model, section = study.document, study.model, study.document.model
    initial: Any = {}
    for name, each in document.initial.items():
        if f"initial.{name}" in document.priors:
            raise InputError(f"initial.{name} is both fixed and given a prior. Remove one of them.")
        with within(f"initial.{name}"):
            initial[name] = study.array(each)
    if (settled := section.equilibrium) is not None:
        with within("model.equilibrium"):
            change = change_function(model, settled.change) if settled.change else None
            initial = jaxepi.AtEquilibrium(initial, settled.set or None, change)
    outputs, impulses = {}, []
    for name, total in section.outputs.items():
        with within(f"model.outputs.{name}"):
            outputs[name] = total_function(model, total)
    for number, impulse in enumerate(section.impulses, 1):
        with within(f"model.impulses[{number}]"):
            impulses.append(_impulse(study, impulse))
    if not (parameters or initial or outputs or impulses or document.descriptions):
        return model
    return model.replace(
        parameters=parameters,
        initial=initial or None,
        outputs=outputs,
        impulses=[*model.impulses, *impulses] if impulses else None,
        descriptions=document.descriptions,
    )


def _impulse(study: Study, section: ImpulseSection) -> Any:
    change = change_function(study.model, [section])
    if section.when is not None:
        return jaxepi.Trigger(condition_function(study.model, section.when), change, at_start=True)
    return jaxepi.Impulse(study.times(section.times), change)
