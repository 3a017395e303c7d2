"""The section that introduces the model: its diagram, and each parameter in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxepi._base.digits import is_share
from jaxepi._base.errors import listing
from jaxepi._declaration import AbstractModel, Flow, Inflow, Model, Transmission
from jaxepi._declaration.rates import constant_of, parameter_named
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.triggers import Switch
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.summary import independent_draws, point_estimate, search_errors
from jaxepi._reports.brief import Brief
from jaxepi._reports.observation import observation_table
from jaxepi._reports.parts import MOST_ROWS, Block, Section, Table, Text, estimate, number
from jaxepi._reports.pictures import Drawing
from jaxepi._results.labelled import description_of

_RATES = {
    Flow: "Rate of {flows}, per person per {unit}",
    Inflow: "Rate of {flows}, per {unit}",
    Transmission: "Transmission rate of {flows}, per {unit}",
}
_NOISE = "Sd of the white noise on the rate of {flows}, over one {unit}"


def meanings(fit: Fit, brief: Brief) -> dict[str, str]:
    """Words for each name: the model's own, or else words for the part that it plays."""
    found = dict(_roles(fit)) | dict(brief.meanings)
    if fit._model is not None:
        found |= dict(_rates(fit.model)) | dict(fit.model.descriptions)
    own = {str(name): description_of(each) for name, each in fit.posterior.data_vars.items()}
    return found | {name: words for name, words in own.items() if words}


def _roles(fit: Fit) -> Iterator[tuple[str, str]]:
    unit, readers = fit._calendar.unit or "unit of time", dict[str, list[str]]()
    described = list(zip(fit.settings["series"], fit.settings.get("observed", ()), strict=False))
    for label, given in described:
        for name in (given["distribution"] or {}).get("reads", ()):
            readers.setdefault(name, []).append(label)
    for name, labels in readers.items():
        yield name, f"Part of the observation model of {', '.join(labels)}"
    for label, given in described:
        options = {
            "correlation": f"Correlation of the errors of {label}, one {unit} apart",
            "weekday": f"Weekday factors of {label}, from Monday",
            "completeness": f"Share of each of the latest rows of {label} that has been reported",
            "delay": f"Share of {label} that is reported after each delay",
        }
        for option, words in options.items():
            name = f"{label}_{option}" if given.get(option) is True else given.get(option)
            yield from [(name, words)] if isinstance(name, str) else ()
    for key, place in fit.settings["model"]["targets"].items():
        if place["initial"]:
            yield key, f"Initial value of {place['name']}"
        walk = place.get("walk", {})
        if isinstance(walk.get("scale"), str):
            yield walk["scale"], f"Sd of a step of the walk of {key}, on the {walk['link']} scale"
        if isinstance(walk.get("damping"), str):
            yield walk["damping"], f"Part of each step of the walk of {key} that carries on"


def _rates(model: AbstractModel) -> Iterator[tuple[str, str]]:
    """The parameters that are, as they stand, the rates of some flows or the sd of their noise."""
    unit, uses = model.calendar.unit or "unit of time", dict[tuple[str, str], list[str]]()
    for name, flow in model.flows.items() if isinstance(model, Model) else ():
        if type(flow) in _RATES and (named := parameter_named(flow.rate_function)):
            uses.setdefault((named, _RATES[type(flow)]), []).append(name)
        if (noise := getattr(flow, "noise", None)) and (named := parameter_named(noise.sd)):
            uses.setdefault((named, _NOISE), []).append(name)
    for (named, words), flows in uses.items():
        yield named, words.format(flows=listing(flows, 3).replace("'", ""), unit=unit)


def _constant_rates(model: AbstractModel) -> Iterator[list[str]]:
    """A row for each flow whose rate is written as a number, and so is no parameter."""
    unit = model.calendar.unit or "unit of time"
    for name, flow in model.flows.items() if isinstance(model, Model) else ():
        if type(flow) in _RATES and (rate := constant_of(flow.rate_function)) is not None:
            said = _RATES[type(flow)].format(flows=name, unit=unit)
            yield [name, said, fixed_value(np.asarray(getattr(rate, "values", rate)))]


def fixed_value(value: Any, words: str = "") -> str:
    """A parameter that was not fitted, as it was given."""
    if isinstance(value, Schedule):
        return "varies in time"
    if isinstance(getattr(value, "function", None), Switch):
        return "switched by the state"
    if not hasattr(value, "shape"):
        return "derived from others"
    if not (flat := np.ravel(value)).size:
        return "none"
    scale, sign = (100, "%") if is_share(words, flat.min(), flat.max()) else (1, "")
    if flat.size > 6:
        low, high = (number(scale * each) + sign for each in (flat.min(), flat.max()))
        return f"{flat.size:,} values, {low} to {high}"
    shown = (f"{v:,.0f}" if abs(v) >= 1e5 else f"{v:,.6g}" for v in scale * flat)
    return ", ".join(each.replace("-", "−") + sign for each in shown)


def model_section(fit: Fit, brief: Brief) -> Section:
    """The diagram, then the fitted parameters and the fixed ones."""
    words, worth = meanings(fit, brief), independent_draws(fit.posterior, fit.settings)
    blocks: list[Block] = []
    fitted, fixed = [], []
    for key, draws in fit.posterior.data_vars.items():
        said, size = words.get(str(key), ""), draws[0, 0].size
        share = is_share(said, draws.values.min(), draws.values.max())
        error = search_errors(fit.settings).get(str(key), 0)
        value = estimate(draws.values, share=share, worth=worth, error=error) if size == 1 else ""
        fitted.append([str(key), said, value or f"{size:,} values; see Estimates"])
    if fit._model is not None:
        model, targets = fit.model, {t.name for t in fit._targets.values() if not t.initial}
        blocks.append(Drawing(model.plot, "The model's compartments and flows."))
        for name in (each for each in model.parameters if each not in targets):
            axes = " and ".join(dict.fromkeys(model.parameter_axes.get(name, ())))
            said = words.get(name, "")
            value = brief.formulas.get(name) or fixed_value(model.parameters[name], said)
            fixed.append([name + f", by {axes}" * bool(axes), said, value])
        fixed += _constant_rates(model)
    if unit := fit._calendar.unit:
        blocks.append(Text(f"Time is in {unit}s."))
    single = point_estimate(fit.posterior, fit.settings)
    value = single.capitalize() or "Median (95% credible interval)"
    blocks.append(Table(["Name", "Meaning", value], fitted[:MOST_ROWS], (2,), "Fitted parameters"))
    if fixed:
        blocks.append(
            Table(["Name", "Meaning", "Value"], fixed[:MOST_ROWS], (2,), "Fixed parameters")
        )
    if bare := [row[0] for row in (*fitted, *fixed) if not row[1]]:
        blocks.append(
            Text(
                f"The model does not describe {listing(bare, 6)}. To see the meaning and unit of "
                "each here, add it to the model's descriptions."
            )
        )
    blocks += observation_table(fit)
    bare_estimates = f"The figures are those at the {single}, and leave out its uncertainty."
    return Section("The model", blocks, [bare_estimates] * bool(single))
