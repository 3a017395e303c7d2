"""All the observed series of a fit, on one grid of times."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi._base.errors import InputError, unknown, warn
from jaxepi._calibration.observation.observed import Observed
from jaxepi._calibration.observation.operator import SMALL, most_open
from jaxepi._calibration.observation.row_by_row import is_row_by_row
from jaxepi._calibration.observation.running_totals import look_cumulative
from jaxepi._calibration.observation.series import Series
from jaxepi._calibration.observation.sizes import padded_rows, rounded_up
from jaxepi._declaration import AbstractModel, StepModel
from jaxepi._declaration.alignment import arrange, axes_named
from jaxepi._declaration.calendar import as_times, numbers
from jaxepi._declaration.checks import check_indices
from jaxepi._declaration.indexing import require_in_range
from jaxepi._declaration.time_labels import require_over_time
from jaxepi._engines.request import recorded_shapes
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Time, Times


class Data(eqx.Module):
    """The series, and what a model must record for them.

    Attributes:
        grid: The start, every observed time, and the opening of every window, in order. Padding
            repeats the last.
        record: The compartments, outputs and flows observed.
    """

    grid: Float[Array, " time"]
    series: tuple[Series, ...]
    record: tuple[str, ...] = eqx.field(static=True)

    def stamped(self) -> "Data":
        """The data for one run, stamped with the outside values that observation models read."""
        series = (
            replace(
                a, observation_model=a.observation_model.with_stamp(a.observation_model.current())
            )
            for a in self.series
        )
        return Data(self.grid, tuple(series), self.record)

    @property
    def real(self) -> Bool[Array, " time"]:
        """False for the times of the grid that are padding."""
        return jnp.diff(self.grid, prepend=-jnp.inf) > 0

    def padded(self, model: AbstractModel, like: "Data | None" = None) -> "Data":
        """The same data in arrays of a few standard sizes, which share compiled programs.

        A series gains missing observations, unless its observation model might notice them.

        Args:
            model: With every parameter that the series read.
            like: Data with the same series, whose sizes are the least to be used.
        """
        plain, like = self.unpadded(), (like or self).unpadded()
        # A series needs the start and the opening of its first window beside its own times.
        times = padded_rows(max(len(plain.grid), len(like.grid)) - 2) + 2
        others = {series.label: series for series in like.series}
        listed = (_padded(model, a, others.get(a.label, a), times) for a in plain.series)
        grid = np.pad(plain.grid, (0, times - len(plain.grid)), "edge")
        return Data(grid, tuple(listed), self.record)  # type: ignore[arg-type]

    def unpadded(self) -> "Data":
        """Undo `padded`, outside any trace."""
        listed = (
            a if a.size is None else replace(a.take(np.arange(int(a.size))), size=None)
            for a in self.series
        )
        return Data(np.unique(self.grid), tuple(listed), self.record)  # type: ignore[arg-type]


def _padded(model: AbstractModel, series: Series, like: Series, times: int) -> Series:
    count, counters = len(series.times), max(series.counters, like.counters)
    # The sizes that matter only to speed are left out of the proof, which is then made once.
    if is_row_by_row(model, replace(series, width=0, counters=0)):
        rows = np.arange(padded_rows(max(count, len(like.times))))
        series = series.take(np.where(rows < count, rows, np.argmax(series.times)))
        real = (rows < count).reshape(-1, *[1] * (series.values.ndim - 1))
        values = (jnp if is_traced(series.values) else np).where(real, series.values, np.nan)
        series = replace(series, values=values, size=np.array(count))
    width = max(int(np.max(each.last - each.first)) + 1 for each in (series, like))
    width = 0 if series.values.size * times <= SMALL else rounded_up(width)
    return replace(series, width=width, counters=counters)


def align(model: AbstractModel, observed: Any, start: Time) -> tuple[AbstractModel, Data]:
    """The model with its dates converted, and the observations checked against it."""
    listed = [observed] if isinstance(observed, Observed) else observed
    if not isinstance(listed, Sequence) or not all(isinstance(o, Observed) for o in listed):
        raise InputError(f"The data must be a list of Observed, not {observed!r:.80}.")
    if not listed:
        raise InputError("There is nothing to fit: give at least one Observed.")
    start = as_times(start, "start")
    if is_traced(start) or numbers(start).shape or not np.isfinite(numbers(start)):
        raise InputError("start must be one known, finite time or date.")
    model = model.dated(start)
    start = float(model.calendar.convert(start))
    listed = [by_own_strata(model, each) for each in listed]
    spans = [_span(model, each, start) for each in listed]

    # Times that differ by rounding alone, such as 0.3 - 0.1 and 0.2, share a row.
    every = np.unique(np.concatenate([[start], *(edge for span in spans for edge in span)]))
    slack = _slack(every)
    grid = np.maximum(every[np.append(np.diff(every) > slack, True)], start)
    grid[0] = start

    series: list[Series] = []
    for each, (opens, times) in zip(listed, spans, strict=True):
        last = np.searchsorted(grid, times - slack)
        counted = each.names[0] in model.flows
        if counted and each.cumulative is None and not is_traced(each.values):
            _warn_of_totals(each, times)
        first = np.searchsorted(grid, opens - slack) + 1 if counted else last
        series.append(
            Series(
                label=_distinct(each.label, [earlier.label for earlier in series]),
                names=each.names,
                times=times,  # type: ignore[arg-type]
                values=_values(model, each),
                first=first,
                last=last,
                width=int((last - first).max()) + 1,
                counters=rounded_up(most_open(first, last)) if counted else 1,
                picks=_picks(model, each),
                total=each.total,
                observation_model=each.distribution.with_stamp(each.distribution.current()),
            )
        )
    record = tuple(dict.fromkeys(name for each in listed for name in each.names))
    data = Data(grid, tuple(series), record)
    check_indices(model, grid)
    check_indices_of_series(model, data)
    return model, data


def by_own_strata(model: AbstractModel, each: Observed) -> Observed:
    """A total whose values are labelled by some axes, as a sum over all strata of the others."""
    free = {axis: own for axis, own in model.axes.items() if axis not in dict(each.stratum)}
    kept = axes_named(each.labels, free) if each.total and each.values.ndim > 1 else []
    if not kept:
        return each
    summed = tuple((axis, tuple(own)) for axis, own in free.items() if axis not in kept)
    each = copy.copy(each)  # `eqx.tree_at` cannot replace static fields.
    object.__setattr__(each, "stratum", each.stratum + summed)
    object.__setattr__(each, "total", False)
    return each


def check_indices_of_series(model: AbstractModel, data: Data) -> None:
    """Refuse an index out of range in an observation model, if all its parameters are there."""
    require_in_range(_call_observation_models, (model, data))


def unit_means(model: AbstractModel, data: Data) -> list[Array]:
    """Ones in the shape of each series' means, with which checks trace its observation model."""
    return [jnp.ones((len(each.times), *each.value_shape(model))) for each in data.series]


def _call_observation_models(given: tuple[AbstractModel, Data], t: Array) -> None:
    model, data = given
    for series, mean in zip(data.series, unit_means(model, data), strict=True):
        with jax.named_scope(f"series {series.label!r}"):
            series.distribution(model, mean)


def _warn_of_totals(each: Observed, times: np.ndarray) -> None:
    if look_cumulative(times, each.values):
        warn(
            f"Series {each.label!r} never falls, or hardly, so it may hold running totals, but a "
            "flow is counted afresh in each window. Take differences, as read_series(..., "
            "cumulative=True) does; or give Observed cumulative=False if these are the counts."
        )


def _slack(times: Times) -> float:
    return 64 * np.finfo(float).eps * float(np.abs(times).max())


def _span(model: AbstractModel, each: Observed, start: float) -> tuple[np.ndarray, np.ndarray]:
    """When each observation's window opens and closes; the same, unless a flow is observed."""
    what = f"series {each.label!r}"
    for name in each.names:
        if name not in model.recordable:
            raise unknown("compartment, output or flow", name, model.recordable, what)
    counted = {name in model.flows for name in each.names}
    if len(counted) > 1:
        raise InputError(f"In {what}, flows cannot be added to compartments or outputs.")
    times = model.calendar.convert(each.times)
    opens = times - each.window if True in counted else times
    if True in counted and isinstance(model, StepModel) and each.window < model.dt * (1 - 1e-9):
        raise InputError(f"In {what}, the window is shorter than the model's step of {model.dt}.")
    early = opens < start - _slack([*times, start])
    if early.any():
        counts = f", counted from {opens[early][0]:g} (window={each.window:g})" * (True in counted)
        raise InputError(
            f"In {what}, the value at t = {times[early][0]:g}{counts} comes before the start, "
            f"{start:g}. Start earlier, or leave that value out."
        )
    return opens, times


def _values(model: AbstractModel, each: Observed) -> Array:
    """The observations, with labelled strata in the order of the axes that are not summed."""
    if each.labels is None:
        return each.values
    what = f"Series {each.label!r}"
    require_over_time(each.labels, model.axes, what)
    own = {} if each.total else model.axes_of(each.names[0])
    axes = {axis: labels for axis, labels in own.items() if axis not in dict(each.stratum)}
    return arrange(each.values, each.labels, axes, what, "compact", 1)


def _picks(model: AbstractModel, each: Observed) -> tuple[tuple[int, ...] | None, ...]:
    what = f"series {each.label!r}"
    if not each.stratum and len(each.names) == 1:
        return ()
    shapes = set(recorded_shapes(model, each.names).values())
    if len(shapes) > 1:
        raise InputError(f"In {what}, the names to be added have different shapes: {shapes}.")
    if each.stratum and shapes.pop()[: len(model.shape)] != model.shape:
        raise InputError(f"In {what}, stratum= needs a quantity that has the model's axes.")
    picks: dict[str, tuple[int, ...]] = {}
    for axis, chosen in each.stratum:
        if axis not in model.axes:
            raise unknown("axis", axis, model.axes, what)
        labels = [str(label) for label in model.axes[axis]]
        for label in chosen:
            if str(label) not in labels:
                raise unknown(f"label of axis {axis!r},", label, labels, what)
        picks[axis] = tuple(labels.index(str(label)) for label in chosen)
    return tuple(picks.get(axis) for axis in model.axes)


def _distinct(label: str, taken: list[str]) -> str:
    # netCDF and xarray read "/" as a path, so a division slash stands in for it.
    label = label.replace("/", "∕")
    options = (label, *(f"{label} ({n})" for n in range(2, len(taken) + 2)))
    return next(option for option in options if option not in taken)
