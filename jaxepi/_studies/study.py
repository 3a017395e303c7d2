"""A study ready to run: its model with the fixed values applied, and its calendar."""

import datetime
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._declaration import AbstractModel, Interpolated, Piecewise
from jaxepi._declaration.calendar import as_times
from jaxepi._declaration.labels import stratum_labels
from jaxepi._numerics.types import Params, Time, Times
from jaxepi._studies.error_context import within
from jaxepi._studies.model_source import build_model, relative
from jaxepi._studies.schema import Document, Span
from jaxepi._studies.sources import Fixed, ReaderOptions, Source, Tabled

SCHEDULES: dict[str, Any] = {"piecewise": Piecewise, "interpolated": Interpolated}
MOST_TIMES = 10**6


@dataclass(frozen=True)
class Study:
    """A checked study file. `folder` is where its paths start."""

    document: Document
    folder: Path
    model: AbstractModel
    start: float
    chosen: tuple[str, ...] = ()  # What was set from outside, named as in priors.
    _read: dict[str, Any] = field(default_factory=dict, repr=False)  # Each column is read once.

    def time(self, time: Time) -> float:
        """A number or a date as a model time."""
        return float(self.times([time])[0])

    def times(self, times: Times) -> np.ndarray:
        return np.asarray(self.model.calendar.convert(as_times(times, "The times")), float)

    @property
    def dated(self) -> bool:
        return self.model.calendar.has_dates

    def shown(self, time: float) -> str:
        """A model time as the study would write it."""
        if not self.dated:
            return f"{time:.10g}"
        return str(self.model.calendar.dates(time)).removesuffix("T00:00:00")

    def with_values(self, values: Params) -> "Study":
        """The study with parameters, or initial values named as in priors, set from outside."""
        model, parameters, initial = self.model, {}, {}
        for key, value in values.items():
            name = key.removeprefix("initial.")
            if name == key and name in model.parameters:
                parameters[name] = value
            elif name in model.compartments:
                initial[name] = value
            else:
                known = [*model.parameters, *model.compartments]
                raise unknown("parameter or compartment", key, known, "--set")
        if not values:
            return self
        model = model.replace(parameters=parameters, initial=initial or None)
        chosen = (*parameters, *initial, *(f"initial.{name}" for name in initial))
        return replace(self, model=model, chosen=chosen)

    def unfitted(self) -> list[str]:
        """A note, if the model's own values stand in for quantities that the study would fit."""
        own = {*self.model.parameters, *self.model.compartments}
        priors = (name for name in self.document.priors if name not in self.chosen)
        names = [name for name in priors if name.removeprefix("initial.") in own]
        note = f"The model's own values are used for {listing(names)}. --fit DIR uses fitted ones."
        return [note] if names else []

    def tables(self) -> list[Path]:
        """The files of data that the study reads."""
        sources: list[Tabled] = [*self.document.observed, *self.document.parameters.values()]
        sources += self.document.initial.values()
        sources += [fixed for each in self.document.scenarios for fixed in each.set.values()]
        return [relative(self.folder, each.table) for each in sources if each.table]

    def read(self, source: Source, value: Any, bound: Any = None) -> Any:
        """What the reader finds in a column of a source's table."""
        from jaxepi._tables.reading import read
        from jaxepi._tables.request import checked_request

        options = {name: getattr(source, name) for name in ReaderOptions.model_fields}
        path = relative(self.folder, str(source.table))
        key = repr((path, value, bound, options))
        if key not in self._read:
            # A censored bound says little of the error, and half of it would be a guess.
            options |= {"censored": "missing"} if bound else {}
            self._read[key] = read(checked_request(path, value=value, bound=bound, **options))
        return self._read[key]

    def array(self, source: Tabled, parameter: str | None = None) -> Any:
        """A constant value: as the study writes it, or from its table."""
        if source.table is None:
            return source.value
        from jaxepi._studies.strata import table_array

        return table_array(self.model, relative(self.folder, source.table), source, parameter)

    def column(
        self, source: Source, value: Any, bound: Any = None
    ) -> tuple[Any, np.ndarray, list[str]]:
        """The model times, with the offset; the unscaled numbers (time, *axes); and those axes."""
        from jaxepi._studies.strata import over_axes

        data, path = self.read(source, value, bound).data, relative(self.folder, str(source.table))
        index = data.index.to_numpy()
        years = index.dtype.kind != "M" and 1500 < index.min() <= index.max() < 2500
        if years and self.dated and abs(index.min() + source.offset - self.start) > 500:
            raise InputError(
                f"The times in {path} look like years, but the model counts "
                f"{self.model.calendar.unit}s from a date. Give start as a year and no origin, "
                'or read the years as dates with time_format = "%Y".'
            )
        if index.dtype.kind == "M" and not self.dated:
            raise InputError(
                f"The times in {path} are dates. Under [model], give start as the date of the "
                "initial state, and time_unit if the model declares none."
            )
        summed = getattr(source, "stratum", None) or {}
        axes = {axis: labels for axis, labels in self.model.axes.items() if axis not in summed}
        values, used = (data.to_numpy(), []) if data.ndim == 1 else over_axes(data, axes, path)
        return self.times(index) + source.offset, values, used

    def kept(self, source: Source, times: np.ndarray) -> np.ndarray:
        """Which of these times, offset included, lie between a source's `from` and `until`."""
        first = -math.inf if source.first is None else self.time(source.first) + source.offset
        until = source.until
        if type(until) is datetime.date:  # A day is included to its end.
            until = datetime.datetime.combine(until, datetime.time(23, 59, 59, 990_000))
        last = math.inf if until is None else self.time(until) + source.offset
        return (first <= times) & (times <= last)

    def grid(self, span: Span, end: float) -> np.ndarray:
        """The times of a span, beginning with the start. It runs to `end` unless it says not."""
        if span.times is not None:
            times = self.times(span.times)
            if not times.size or times[0] < self.start:
                raise InputError(
                    f"times must not begin before the start, {self.shown(self.start)}."
                )
            return times if times[0] == self.start else np.r_[self.start, times]
        end = end if span.until is None else self.time(span.until)
        if end <= self.start:
            raise InputError(f"until must come after the start, {self.shown(self.start)}.")
        step = span.step or _default_step(end - self.start, getattr(self.model, "dt", 0.0))
        count = math.ceil(min((end - self.start) / step, 1e300) - 1e-9)
        if count > MOST_TIMES:
            raise InputError(
                f"That is {count:,.15g} saved times, and the limit is {MOST_TIMES:,}. "
                "Use a longer step."
            )
        return np.r_[self.start + step * np.arange(count), end]


def entries(model: AbstractModel, name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of an array, such as "I[patch=north]"."""
    if shape == model.shape:
        return stratum_labels(name, model.axes, "named")
    return stratum_labels(name, {str(i): range(size) for i, size in enumerate(shape)})


def _default_step(span: float, dt: float) -> float:
    """The model's own step, or else 1, times a power of ten that gives 5 to 1000 rows."""
    unit = dt or 1.0
    power = max(0, math.ceil(math.log10(span / unit / 1000)))
    return unit * 10.0 ** (power if dt or span >= 5 else math.floor(math.log10(span / 5)))


def open_study(document: Document, folder: Path) -> Study:
    """Build a study's model. If it names a Python file, that file is run."""
    section = document.model
    with within("model"):
        model = build_model(section.name, section.options, folder)
        declared = model.calendar.unit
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
        study = Study(document, folder, model, float(model.calendar.convert(start)[0]))

    used = {name for each in document.observed for name in (each.spread, each.reporting, each.df)}
    parameters = {}
    for name, fixed in document.parameters.items():
        if name in model.compartments:
            raise InputError(f"parameters: {name!r} is a compartment. Set it under [initial].")
        if name not in model.parameters and (
            name not in used or (fixed.value is None and not fixed.table)
        ):
            raise unknown("parameter", name, model.parameters, "[parameters]")
        if name in document.priors:
            raise InputError(f"{name!r} is both fixed and given a prior. Remove one of them.")
        with within(f"parameters.{name}"):
            if (value := fixed_value(study, fixed, name)) is not None:
                parameters[name] = value
    initial = {}
    for name, each in document.initial.items():
        if f"initial.{name}" in document.priors:
            raise InputError(f"initial.{name} is both fixed and given a prior. Remove one of them.")
        with within(f"initial.{name}"):
            initial[name] = study.array(each)
    if parameters or initial:
        model = model.replace(parameters=parameters, initial=initial or None)
    return replace(study, model=model)


def fixed_value(study: Study, fixed: Fixed, name: str | None = None) -> Any:
    """Numbers, a schedule, or None if the study only gives a reason for the model's own value."""
    if fixed.kind is None:
        return study.array(fixed, name)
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
