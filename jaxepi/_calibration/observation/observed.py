"""A series of observations, and how it relates to the model."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from numpyro.distributions import Distribution

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation.correlation import as_correlation
from jaxepi._calibration.observation.delay import as_delay
from jaxepi._calibration.observation.reporting import COMPLETE, ages_of, as_completeness, as_weekday
from jaxepi._calibration.observation.windows import (
    Window,
    as_average,
    as_window,
    later_windows,
    slack,
)
from jaxepi._declaration.calendar import Calendar, as_times, numbers
from jaxepi._declaration.labels import Labels, labels_of
from jaxepi._declaration.lag_labels import by_lag
from jaxepi._declaration.names import error_context
from jaxepi._declaration.time_labels import by_time
from jaxepi._declaration.values import Function, accepts, as_mapping, as_names
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Times

OPTIONS = ("delay", "weekday", "completeness", "correlation")


class Observed(eqx.Module):
    """Measurements of a compartment, an output or a flow.

    Args:
        name: What was measured, or a list of names whose sum was.
        times: When: numbers or dates, in any order.
        values: One for each time, or an array (time, *axes). NaN values are skipped. A Series,
            DataFrame or DataArray is aligned with `times` and the model's axes by its labels.
        distribution: A function of `(mean, p)` that returns the numpyro distribution of `values`.
            `mean` is the model's value at every time, so it can be combined with other arrays
            over time, such as the number tested. A function of `(mean, p, t)` is also given the
            times, shaped to broadcast with `mean`, and so extends to a forecast.
        window: For a flow, the length of the span, ending at each time, over which it is counted.
            Also one length for each row, or "month" for the calendar month that ends then.
        stratum: The label, or labels to be summed, by axis.
        total: Whether to sum over the axes that neither `stratum` nor the values' labels name.
        label: The series' name in results; by default, `name`.
        cumulative: False says that a flow's series which never falls does count each window on its
            own, and silences the warning that it may hold running totals.
        average: Whether a compartment or an output is averaged over the window. A whole number
            takes that many points between break points, which is quicker where the path is smooth.
        delay: From a flow's event to its report: shares by lag from 0, counted in windows; or a
            continuous distribution; or a parameter's name, or a function of `p`, that gives either.
        max_delay: The longest delay, at which its distribution is cut and scaled to a total of 1.
            If it is a whole number of equal windows, it is the last lag that is kept.
        weekday: True to fit seven factors of mean 1, as the parameter "<label>_weekday". Or the
            factors, Monday first, as numbers, a name or a function of `p`.
        completeness: The share reported so far of the latest row, the one before, and so on, as
            numbers, a name or a function of `p`. Earlier rows are complete.
        correlation: Of the standardised errors of a normal or log-normal series, one unit of time
            apart: a number or a name. The errors are AR(1).

    Example:
        >>> cases = je.Observed(
        ...     "infection", [7, 14, 21], [12, 80, 41], lambda mean, p: dist.Poisson(mean), window=7
        ... )
    """

    names: tuple[str, ...] = eqx.field(static=True)
    times: Times
    values: Any
    distribution: Function
    window: Window = eqx.field(static=True)
    stratum: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    total: bool = eqx.field(static=True)
    label: str = eqx.field(static=True)
    cumulative: bool | None = eqx.field(static=True)
    # Those of pandas or xarray values, by which a fit puts their strata in the model's order.
    labels: Labels = eqx.field(static=True)
    takes_times: bool = eqx.field(static=True)
    average: bool | int = eqx.field(static=True)
    delay: Any
    max_delay: float | None = eqx.field(static=True)
    weekday: Any
    completeness: Any
    correlation: Any
    option_labels: tuple[tuple[str, Labels], ...] = eqx.field(static=True)
    # Each row's place among the latest, which it keeps when others are cut or added.
    ages: np.ndarray | None

    def __init__(
        self,
        name: str | Sequence[str],
        times: Times,
        values: Any,
        distribution: Callable[..., Distribution],
        window: float | Sequence[float] | str = 1.0,
        *,
        stratum: Mapping[str, Any] | None = None,
        total: bool = False,
        label: str | None = None,
        cumulative: bool | None = None,
        average: bool | int = False,
        delay: Any = None,
        max_delay: float | None = None,
        weekday: Any = False,
        completeness: Any = None,
        correlation: Any = None,
    ) -> None:
        self.names = as_names([name] if isinstance(name, str) else name, "Observed's name")
        self.label = " + ".join(self.names) if label is None else str(label)
        what = f"Series {self.label!r}"
        if cumulative:
            raise InputError(
                f"{what}: Observed takes each window's own count. Take differences first, as "
                "read_series(..., cumulative=True) does."
            )
        self.cumulative = cumulative
        if str(getattr(times, "dtype", "")).startswith("period"):
            raise InputError(
                f"{what}: times are periods, but a row is dated by the end of its window. For "
                'months, give (index + 1).to_timestamp() and window="month".'
            )
        self.times = as_times(times, f"{what}: times")
        self.values, self.labels = by_time(values, times, f"{what}: values")
        if hasattr(distribution, "log_prob"):
            raise InputError(f"{what} needs a function such as lambda mean, p: dist.Poisson(mean).")
        function = distribution.function if isinstance(distribution, Function) else distribution
        self.takes_times = callable(function) and not accepts(function, 2) and accepts(function, 3)
        arguments = "mean, p, t" if self.takes_times else "mean, p"
        self.distribution = Function(distribution, arguments, f"{what}: distribution")
        self.total, self.average = bool(total), as_average(average)
        self.stratum = tuple(
            (axis, tuple(chosen) if isinstance(chosen, list | tuple) else (chosen,))
            for axis, chosen in as_mapping(stratum, f"{what}: stratum").items()
        )
        when = numbers(self.times)
        if is_traced(when) or when.ndim != 1 or not when.size or not np.isfinite(when).all():
            raise InputError(f"{what} needs a list of one or more known, finite times.")
        if self.values.shape[:1] != when.shape:
            raise InputError(
                f"{what} has {when.size} times but values of shape {self.values.shape}."
            )
        if not is_traced(self.values):
            if np.isinf(self.values).any():
                raise InputError(f"{what} has an infinite value. Mark a missing one with NaN.")
            if np.isnan(self.values).all():
                raise InputError(f"{what} has no values: all are NaN.")
        self.window = as_window(window, times, when.size, f"{what}: window")
        delay = by_lag(delay, f"{what}: delay", first=0)
        weekday, completeness = by_lag(weekday, what), by_lag(completeness, what)
        self.delay, self.max_delay = as_delay(delay, max_delay, f"{what}: delay")
        self.weekday = as_weekday(weekday, f"{what}: weekday")
        self.completeness = as_completeness(completeness, f"{what}: completeness")
        self.correlation = as_correlation(correlation, f"{what}: correlation")
        self.ages = None if completeness is None else ages_of(when)
        given = zip(OPTIONS, (delay, weekday, completeness, correlation), strict=True)
        self.option_labels = tuple((name, labels_of(value)) for name, value in given)

    def _with(self, **fields: Any) -> "Observed":
        new = copy.copy(self)  # `eqx.tree_at` cannot replace static fields.
        vars(new).update(fields)
        return new

    def _take(self, rows: np.ndarray, **fields: Any) -> "Observed":
        own: dict[str, Any] = {"values": self.values[rows]}
        if isinstance(self.window, tuple):
            own["window"] = tuple(np.array(self.window)[rows].tolist())
        if self.ages is not None:
            own["ages"] = self.ages[rows]
        # Running totals were looked for in the whole series, and a part may well only rise.
        return self._with(**(own | fields), cumulative=False)

    def until(self, origin: float, calendar: Calendar) -> "Observed | None":
        """The rows dated at or before a time of the model, or None if they hold no value."""
        times = calendar.convert(self.times)
        rows = np.flatnonzero(times <= origin + slack([*times, origin]))
        if np.isnan(self.values[rows]).all():
            return None
        return self if len(rows) == len(times) else self._take(rows, times=times[rows])

    def extended(
        self, times: np.ndarray, calendar: Calendar, like: "Observed | None" = None
    ) -> "Observed":
        """The same rows, and then a missing one for each of these times of the model.

        The new rows are complete. If each row has its own window, a new row takes that of the
        row at its time, here or in `like`, or else runs from the time before it.
        """
        own, times = calendar.convert(self.times), np.asarray(times, float)
        blank = np.full((len(times), *self.values.shape[1:]), np.nan)
        fields: dict[str, Any] = {
            "times": np.append(own, times),
            "values": np.concatenate([self.values, blank]),
        }
        if self.ages is not None:
            fields["ages"] = np.append(self.ages, np.full(len(times), COMPLETE))
        if isinstance(self.window, tuple):
            known = [
                (calendar.convert(each.times), each.window)
                for each in (like, self)
                if each is not None and isinstance(each.window, tuple)
            ]
            with error_context(f"series {self.label!r}"):
                fields["window"] = self.window + later_windows(own, self.window, times, known)
        return self._take(np.arange(len(own)), **fields)
