"""A study ready to run: its model with the fixed values applied, and its calendar."""

import datetime
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._declaration import AbstractModel, Interpolated, Migration, Model, Piecewise
from jaxepi._declaration.alignment import shape_of
from jaxepi._declaration.by import By
from jaxepi._declaration.calendar import as_times
from jaxepi._declaration.labels import stratum_labels
from jaxepi._numerics.types import Params, Time, Times
from jaxepi._studies.model_source import relative
from jaxepi._studies.panel import Panel
from jaxepi._studies.schema import Document, Series, Span
from jaxepi._studies.sources import ReaderOptions, Source, Tabled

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
    medians: tuple[str, ...] = ()  # The parameters that are held at their priors' medians.
    as_of: float | None = None  # The past time at which revised data are seen, if any.
    panel: Panel | None = None  # The units, if the study is that of one among them.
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
        sources = {
            "model's own values": [name for name in names if name not in self.medians],
            "priors' medians": [name for name in names if name in self.medians],
        }
        said = [f"The {whose} are used for {listing(x)}." for whose, x in sources.items() if x]
        return [" ".join([*said, "--fit DIR uses fitted ones."])] if said else []

    def tables(self) -> list[Path]:
        """The files of data that the study reads."""
        sources: list[Tabled] = [*self.document.observed, *self.document.parameters.values()]
        sources += [*self.document.initial.values(), *self.document.validation]
        sources += [fixed for each in self.document.scenarios for fixed in each.set.values()]
        names = [each.table for each in sources] + [a.vintages for a in self.document.observed]
        return [relative(self.folder, name) for name in names if name]

    def read(self, source: Source, value: Any, bound: Any = None) -> Any:
        """What the reader finds in a column of a source's table."""
        from jaxepi._studies import vintages
        from jaxepi._tables.reading import read
        from jaxepi._tables.request import checked_request

        options = {name: getattr(source, name) for name in ReaderOptions.model_fields}
        table, as_of = source.table, None
        if isinstance(source, Series) and (self.as_of is not None or not source.vintages):
            table, as_of = source.vintages or table, source.as_of
        options |= {"by": vintages.with_axis(source.by, vintages.AXIS, as_of)} if as_of else {}
        path = relative(self.folder, str(table))
        key = repr((path, value, bound, options))
        if key not in self._read:
            # A censored bound says little of the error, and half of it would be a guess.
            options |= {"censored": "missing"} if bound else {}
            self._read[key] = read(checked_request(path, value=value, bound=bound, **options))
        if not (as_of and isinstance(source, Series)):
            return self._read[key]
        time = math.inf if self.as_of is None else self.as_of + source.as_of_lag
        return vintages.known_at(self._read[key], time, source, self.model.calendar)

    def array(self, source: Tabled, parameter: str | None = None) -> Any:
        """A constant value: as the study writes it, or from its table."""
        if source.table is None:
            return By(source.by, source.value) if source.by else source.value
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
        names = getattr(source, "name", None)
        own = self.model.axes_of(names[0]) if names else self.model.axes
        axes = {a: labels for a, labels in own.items() if a not in summed and a in self.model.axes}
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
    axes, flow = model.axes_of(name), isinstance(model, Model) and model.flows.get(name)
    # A migration's entries have been numbered since the first release.
    if shape == shape_of(axes) and not isinstance(flow, Migration):
        return stratum_labels(name, axes, "named")
    return stratum_labels(name, {str(i): range(size) for i, size in enumerate(shape)})


def _default_step(span: float, dt: float) -> float:
    """The model's own step, or else 1, times a power of ten that gives 5 to 1000 rows."""
    unit = dt or 1.0
    power = max(0, math.ceil(math.log10(span / unit / 1000)))
    return unit * 10.0 ** (power if dt or span >= 5 else math.floor(math.log10(span / 5)))
