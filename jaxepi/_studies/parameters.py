"""The values that a study gives to parameters: fixed, varying in time, derived or switched."""

import math
from typing import Any

import numpy as np

import jaxepi
from jaxepi._base.errors import InputError, listing
from jaxepi._declaration.alignment import aligned
from jaxepi._declaration.schedules import Schedule
from jaxepi._studies.error_context import within
from jaxepi._studies.functions import condition_function, value_of
from jaxepi._studies.sources import Fixed
from jaxepi._studies.study import SCHEDULES, Study


def fixed_value(study: Study, fixed: Fixed, name: str | None = None) -> Any:
    """The parameter's value, or None if the study only gives a reason for the model's own."""
    if fixed.on is not None:
        off = None if fixed.off is None else condition_function(study.model, fixed.off)
        return jaxepi.Switch(condition_function(study.model, fixed.on), off, at_start=True)
    if fixed.switch is not None:
        switch, (before, after) = fixed.switch, fixed.values
        return lambda p: (1 - p[switch]) * value_of(before, p) + p[switch] * value_of(after, p)
    if fixed.product or fixed.divide_by:
        return _quotient(fixed.product, fixed.divide_by)
    if fixed.kind is not None:
        schedule = _schedule(study, fixed)
        schedule = (
            _extrapolated(study, fixed, str(name), schedule) if fixed.extrapolate else schedule
        )
        return jaxepi.By(fixed.by, schedule) if fixed.by and not fixed.table else schedule
    value = study.array(fixed, name)
    if fixed.reciprocal is None:
        return value
    people = study.document.parameters.get(fixed.reciprocal)
    if people is None or people.kind or (people.value is None and people.table is None):
        raise InputError("reciprocal must name the population, as a constant under [parameters].")
    # Numbers without labels are in the model's order, so the labelled ones are put in it too.
    given = {"The matrix": value, "The population": study.array(people, fixed.reciprocal)}
    ordered = (aligned(each, study.model.axes, what, "compact") for what, each in given.items())
    return jaxepi.reciprocal_contacts(*ordered)


def _quotient(above: list[Any], below: list[Any]) -> Any:
    return lambda p: (
        math.prod(value_of(each, p) for each in above)
        / math.prod(value_of(each, p) for each in below)
    )


def _extrapolated(study: Study, fixed: Fixed, name: str, known: Schedule) -> Schedule:
    section, panel = fixed.extrapolate, study.panel
    assert section is not None
    options = section.model_dump(exclude_none=True)
    if section.pooling:
        if panel is None or len({repr(each) for each in panel.peers(name)}) < len(panel.units):
            raise InputError(
                "pooling needs a [panel], and a table with rows for each of its units."
            )
        options["peers"] = []
        for unit, peer in zip(panel.units, panel.peers(name), strict=True):
            with within(f"For pooling, {unit}"):
                options["peers"].append(_schedule(study, peer))
    return jaxepi.Extrapolated(known.times, known.values, **options)


def _schedule(study: Study, fixed: Fixed) -> Schedule:
    times, values = np.empty(0), np.empty(0)
    if fixed.table is not None:
        times, values, axes = study.column(fixed, fixed.value)
        gaps = np.isnan(values).reshape(len(times), -1)
        keep = study.kept(fixed, times) & ~gaps.all(1)
        if not keep.any():
            raise InputError(f"{fixed.table} has no values for it.")
        for time in times[keep & gaps.any(1)]:
            raise InputError(
                f"{fixed.table} lacks a value for some of the strata of {listing(axes)} at "
                f"{study.shown(time - fixed.offset)}. Fill it in, or leave that time out."
            )
        times, values = times[keep], values[keep] * fixed.scale
        if axes:
            shape = [len(own) if axis in axes else 1 for axis, own in study.model.axes.items()]
            values = values.reshape(len(times), *shape)
    elif stray := fixed.given("scale", "offset", "first", "until"):
        raise InputError(f"{stray[0].replace('first', 'from')} applies only to a table's rows.")
    if fixed.times is not None and fixed.table is None:
        times, values = study.times(fixed.times), np.asarray(fixed.values, float)
    elif fixed.times is not None:
        if np.ndim(fixed.values) != 1 or values.ndim != 1:
            raise InputError("values that join a table's rows must be single numbers.")
        times, values = np.r_[times, study.times(fixed.times)], np.r_[values, fixed.values]
        order = np.argsort(times, kind="stable")
        times, values = times[order], values[order]
    return SCHEDULES[str(fixed.kind)](times, values)
