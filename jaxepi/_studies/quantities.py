"""The numbers that a study asks about, as differentiable functions of its model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxepi
from jaxepi._base.errors import InputError, unknown
from jaxepi._calibration.observation.data import align
from jaxepi._declaration import AbstractModel
from jaxepi._studies.analysis_sections import Result
from jaxepi._studies.fields import spelling
from jaxepi._studies.schema import Span
from jaxepi._studies.simulating import study_times
from jaxepi._studies.study import Study


@dataclass(frozen=True)
class Quantity:
    """A number and its name."""

    label: str
    of: Callable[[AbstractModel], Array]


def is_keyword(result: Result, word: str, model: AbstractModel) -> bool:
    """Whether a result is this special word. The model's own names come first."""
    names = result.name
    return len(names) == 1 and spelling(names[0]) == word and names[0] not in model.recordable


def refuse_keys(result: Result, what: str, *keys: str) -> None:
    """Refuse a key that would be ignored."""
    if stray := result.given(*keys):
        raise InputError(f"{what} takes no {stray[0].replace('first', 'from')}.")


def build_quantity(study: Study, result: Result) -> Quantity:
    """R0, or a summary of the sum of some names over the chosen strata."""
    model = study.model
    time = study.start if result.at is None else study.time(result.at)
    when = "" if result.at is None else f" at {study.shown(time)}"
    if is_keyword(result, "r0", model):
        refuse_keys(result, "R0", "summary", "first", "until", "step", "stratum")
        return Quantity(result.label or f"R0{when}", lambda m: jaxepi.r0(m, time=time))
    for name in result.name:
        if name not in model.recordable:
            raise unknown("result", name, [*model.recordable, "R0"])
    # A series knows how to add names and strata, and refuses what cannot be added.
    series = jaxepi.Observed(
        result.name,
        [study.start + (window := getattr(model, "dt", 1))],
        [0],
        lambda mean, p: None,
        window,
        stratum=result.stratum,
        total=True,
    )
    reduce = align(model, series, study.start)[1].series[0].reduce
    counted = result.name[0] in model.flows
    summary = result.summary or ("total" if counted else "final")
    if summary not in (("total", "peak") if counted else ("final", "peak", "mean", "equilibrium")):
        choices = '"total" or "peak"' if counted else '"final", "peak", "mean" or "equilibrium"'
        raise InputError(f"The summary of {series.label!r} is {choices}, not {summary!r}.")
    strata = "".join(f", {axis} {labels}" for axis, labels in result.stratum.items())
    if summary == "equilibrium":
        refuse_keys(result, "An equilibrium", "first", "until", "step")

        def at_equilibrium(m: AbstractModel) -> Array:
            found = jaxepi.equilibrium(m, time=time)
            return reduce({**found.state, **found.outputs})

        return Quantity(result.label or f"Endemic {series.label}{strata}{when}", at_equilibrium)

    unused = {"total": ("step",), "final": ("first", "step")}.get(summary, ())
    refuse_keys(result, f"A {summary} value", "at", *unused)
    times = _times(study, result, summary in ("peak", "mean"))

    def summarised(m: AbstractModel) -> Array:
        out = jaxepi.simulate(m, np.r_[study.start, times], record=result.name)
        path = jax.vmap(reduce)({name: out[name][1:] for name in result.name})
        if summary == "mean":
            return jnp.trapezoid(path, times) / (times[-1] - times[0])
        # A flow's first count is of what came before the span.
        return path[int(counted) :].max() if summary == "peak" else path[-1]

    span = f"{study.shown(times[0])} to {study.shown(times[-1])}"
    span = study.shown(times[-1]) if summary == "final" else span
    label = f"{summary.capitalize()} {series.label}{strata}, {span}"
    return Quantity(result.label or label, summarised)


def _times(study: Study, result: Result, between: bool) -> Any:
    first = study.start if result.first is None else study.time(result.first)
    last = study_times(study)[-1] if result.until is None else study.time(result.until)
    if not study.start <= first < last:
        raise InputError(
            f"The span from {study.shown(first)} until {study.shown(last)} must run forwards, and "
            f"not begin before the start, {study.shown(study.start)}."
        )
    if not between:
        return np.array([first, last])
    return replace(study, start=first).grid(Span(step=result.step), last)
