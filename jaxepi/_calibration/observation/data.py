"""All the observed series of a fit, on one grid of times."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi._base.errors import InputError, unknown, warn
from jaxepi._calibration.observation.observed import Observed
from jaxepi._calibration.observation.options import Named
from jaxepi._calibration.observation.padding import padded
from jaxepi._calibration.observation.reporting import OwnWeekdays, WeekdayFactors
from jaxepi._calibration.observation.running_totals import look_cumulative
from jaxepi._calibration.observation.sampling_plan import SamplingPlan
from jaxepi._calibration.observation.series import Series
from jaxepi._calibration.observation.sizes import padded_rows, usual_steps
from jaxepi._calibration.observation.strata import Strata, by_own_strata
from jaxepi._calibration.observation.windows import slack
from jaxepi._declaration import AbstractModel, StepModel
from jaxepi._declaration.alignment import Form, arrange
from jaxepi._declaration.calendar import as_times, numbers
from jaxepi._declaration.checks import check_indices
from jaxepi._declaration.indexing import require_in_range
from jaxepi._declaration.names import error_context
from jaxepi._declaration.time_labels import require_over_time
from jaxepi._declaration.values import Function, as_mapping
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Time


class Data(eqx.Module):
    """The series, and what a model must record for them.

    Attributes:
        grid: The start, every observed time, and the opening of every window, in order. Padding
            repeats the last.
        record: The compartments, outputs and flows observed.
        steps: Of padded data, a round number of a step model's steps that most intervals fit in.
    """

    grid: Float[Array, " time"]
    series: tuple[Series, ...]
    record: tuple[str, ...] = eqx.field(static=True)
    steps: int | None = eqx.field(static=True, default=None)

    def stamped(self) -> "Data":
        """The data for one run, stamped with the outside values that observation models read."""

        def stamp(leaf: Any) -> Any:
            return leaf.with_stamp(leaf.current()) if isinstance(leaf, Function) else leaf

        return jax.tree.map(stamp, self, is_leaf=lambda leaf: isinstance(leaf, Function))

    def with_priors(self, model: AbstractModel, priors: Any) -> Mapping[str, Any]:
        """The priors, and one for each set of weekday factors that has neither prior nor value."""
        priors = dict(as_mapping(priors, "priors"))
        for series in self.series:
            if isinstance(series.weekday, Named) and series.weekday.name not in model.parameters:
                priors.setdefault(series.weekday.name, WeekdayFactors())
        return priors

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
        plain = self.unpadded()
        like = plain if like is None else like.unpadded()
        # A series needs the start and the opening of its first window beside its own times.
        times = padded_rows(max(len(plain.grid), len(like.grid)) - 2) + 2
        others = {series.label: series for series in like.series}
        listed = (padded(model, a, others.get(a.label, a), times) for a in plain.series)
        grid = np.pad(plain.grid, (0, times - len(plain.grid)), "edge")
        steps = usual_steps(like.grid, model.dt) if isinstance(model, StepModel) else None
        return Data(grid, tuple(listed), self.record, steps)  # type: ignore[arg-type]

    def unpadded(self) -> "Data":
        """Undo `padded`, outside any trace."""
        listed = (
            a if a.size is None else replace(a.take(np.arange(int(a.size))), size=None)
            for a in self.series
        )
        return Data(np.unique(self.grid), tuple(listed), self.record)  # type: ignore[arg-type]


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
    checked = [_checked(model, each, start) for each in listed]

    # Times that differ by rounding alone, such as 0.3 - 0.1 and 0.2, share a row.
    every = np.unique(np.concatenate([[start], *(plan.needed for _, plan in checked)]))
    near = slack(every)
    grid = np.maximum(every[np.append(np.diff(every) > near, True)], start)
    grid[0] = start

    series: list[Series] = []
    for each, (strata, plan) in zip(listed, checked, strict=True):
        if plan.counted and each.cumulative is None and not is_traced(each.values):
            _warn_of_totals(each, plan.times)
        label = distinct_label(each.label, [earlier.label for earlier in series])
        own = isinstance(each.weekday, OwnWeekdays)
        with error_context(f"series {label!r}"):
            placed = plan.on(grid, near)
        series.append(
            Series(
                label=label,
                names=each.names,
                times=plan.times,
                values=arranged(model, each, strata, "values"),
                strata=strata,
                observation_model=each.distribution,
                takes_times=each.takes_times,
                weekday=OwnWeekdays.of(label) if own else arranged(model, each, strata, "weekday"),
                completeness=arranged(model, each, strata, "completeness"),
                ages=each.ages,
                correlation=arranged(model, each, strata, "correlation"),
                **placed,
            )
        )
    record = tuple(dict.fromkeys(name for each in listed for name in each.names))
    data = Data(grid, tuple(series), record).stamped()
    check_indices(model, grid)
    check_indices_of_series(model, data)
    return model, data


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


def _checked(model: AbstractModel, each: Observed, start: float) -> tuple[Strata, SamplingPlan]:
    what = f"series {each.label!r}"
    for name in each.names:
        if name not in model.recordable:
            raise unknown("compartment, output or flow", name, model.recordable, what)
    counted = {name in model.flows for name in each.names}
    if len(counted) > 1:
        raise InputError(f"In {what}, flows cannot be added to compartments or outputs.")
    with error_context(what):
        strata = Strata.of(model, each)
        return strata, SamplingPlan(model, each, arranged(model, each, strata, "delay"), start)


def arranged(model: AbstractModel, each: Observed, strata: Strata, field: str) -> Any:
    """The values or an option, with labelled strata in the order of the axes not summed."""
    value, labels = getattr(each, field), dict(each.option_labels, values=each.labels)[field]
    if labels is None:
        return value
    what = f"Series {each.label!r}" + f": {field}" * (field != "values")
    if lead := int(field != "correlation"):
        require_over_time(labels, model.axes, what)
    form: Form = "compact" if field == "values" else "broadcast"
    return arrange(value, labels, strata.axes, what, form, lead)


def distinct_label(label: str, taken: list[str]) -> str:
    # netCDF and xarray read "/" as a path, so a division slash stands in for it.
    label = label.replace("/", "∕")
    options = (label, *(f"{label} ({n})" for n in range(2, len(taken) + 2)))
    return next(option for option in options if option not in taken)
