"""The times at which a series needs the model's path, and how much each of them counts."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._base.limits import require_memory
from jaxepi._calibration.observation import delay as delays
from jaxepi._calibration.observation import windows
from jaxepi._calibration.observation.correlation import check_spacing
from jaxepi._calibration.observation.observed import Observed
from jaxepi._calibration.observation.operator import most_open
from jaxepi._calibration.observation.options import is_fitted
from jaxepi._calibration.observation.reporting import weekdays
from jaxepi._calibration.observation.sizes import padded_rows, rounded_up
from jaxepi._declaration import AbstractModel, StepModel
from jaxepi._numerics.tracing import is_traced


class SamplingPlan:
    """One series' windows on the model's axis of time, checked against the model.

    Attributes:
        times: Of the observations.
        edges: For each, its time, the opening of its window if it has one, and those of the
            earlier windows that its delay reaches. They may lie before the start.
        nodes: The times at which an average reads the path.
    """

    def __init__(self, model: AbstractModel, each: Observed, delay: Any, start: float) -> None:
        self.each, self.delay, self.start, calendar = each, delay, start, model.calendar
        self.times = times = calendar.convert(each.times)
        self.counted = each.names[0] in model.flows
        self._check_options()
        self.edges = windows.edges(
            each.window, times, calendar, int(bool(self.counted or each.average))
        )
        self.nodes = self._weights = np.zeros(0)
        lengths = times - self.edges[:, -1]
        self._check_times(model, lengths)
        if each.average:
            windows.require_known_jumps(model, each.names)
            self.nodes, self._weights = windows.averaging_rule(
                model, self.edges, start, each.average
            )
        if delay is not None:
            # Months shorten going back, and the count is rounded so that other data share it.
            shortest = lengths.min() * (0.9 if each.window == windows.MONTH else 1)
            most = padded_rows(math.ceil((times.max() - start) / shortest - 1e-9))
            lags = delays.lags_needed(delay, each.max_delay, shortest, most)
            what = f"A delay over {lags:,} windows"
            require_memory(64 * lags * len(times), what, "Give a smaller max_delay.")
            self.edges = windows.edges(each.window, times, calendar, lags)

    def _check_options(self) -> None:
        each = self.each
        if self.counted and each.average:
            raise InputError("a flow is counted over its window, so leave out average=True.")
        if not self.counted and self.delay is not None:
            raise InputError(
                "delay= weights a flow's counts, and this is a compartment or an output. Observe "
                "the flow into it, or declare the delay as a compartment."
            )
        if not (self.counted or each.average or isinstance(each.window, float)):
            raise InputError(
                "a compartment or an output is read at one time. To average it over its window, "
                "give average=True."
            )

    def _check_times(self, model: AbstractModel, lengths: np.ndarray) -> None:
        each, times, opens, start = self.each, self.times, self.edges[:, -1], self.start
        spans = self.counted or each.average
        if spans and isinstance(model, StepModel) and lengths.min() < model.dt * (1 - 1e-9):
            raise InputError(f"the window is shorter than the model's step of {model.dt}.")
        if (early := opens < start - windows.slack([*times, start])).any():
            counts = f", counted from {opens[early][0]:g} (window={lengths[early][0]:g})" * spans
            raise InputError(
                f"the value at t = {times[early][0]:g}{counts} comes before the start, "
                f"{start:g}. Start earlier, or leave that value out."
            )
        if each.weekday is not None:
            if lengths.max() * windows.days_in_unit(model.calendar) > 1.01:
                raise InputError("weekday= needs windows of a day or less, and these are longer.")
            if np.ptp(times) > 0 and not np.ptp(weekdays(model.calendar, times)):
                days = np.ptp(times) * windows.days_in_unit(model.calendar)
                if days > 1:
                    raise InputError("weekday= has no meaning, as all rows fall on one weekday.")
        if each.correlation is not None:
            check_spacing(each.correlation, times, each.values)

    @property
    def needed(self) -> np.ndarray:
        """The times that the grid must hold."""
        return np.concatenate([np.maximum(self.edges.ravel(), self.start), self.nodes])

    def on(self, grid: np.ndarray, slack: float) -> dict[str, Any]:
        """The fields of a `Series` that place it on this grid."""
        rows = np.searchsorted(grid, self.edges - slack)
        last, first = rows[:, 0], rows[:, -1] + (rows.shape[1] > 1)
        width, counters = int((last - first).max()) + 1, most_open(first, last)
        fields = {"first": first, "last": last, "width": width, "counters": counters}
        if not (self.counted or self.each.average):
            return fields | {"counters": 1}
        if self.each.average:
            band = last[:, None] - np.arange(rounded_up(width))
            weights = np.bincount(
                np.searchsorted(grid, self.nodes - slack), self._weights, len(grid)
            )
            weights = np.where(band >= first[:, None], weights[np.maximum(band, 0)], 0)
            fields["band"] = {"weights": weights / weights.sum(1, keepdims=True)}
        elif self.delay is not None:
            lags = rows.shape[1] - 1
            fields |= self._delayed(rows, rounded_up(max(width, lags)))
            fields["counters"] = max(counters, min(lags, padded_rows(len(last))))
        return fields

    def _delayed(self, rows: np.ndarray, width: int) -> dict[str, Any]:
        window, longest = self.each.window, self.each.max_delay
        if isinstance(window, tuple) and len(set(window)) == 1:
            window = window[0]
        even = window if isinstance(window, float) else None
        # The lag of each row in the band is the number of openings at or after it.
        lags = np.array(
            [np.searchsorted(own[0] - own[1:-1], np.arange(width), "right") for own in rows]
        )
        own = np.arange(len(rows))[:, None]
        if is_fitted(self.delay):
            spans = {} if even else {"spans": delays.spans_of(self.edges)[own, lags]}
            fitted = delays.FittedDelay(self.delay, even, longest)
            return {"band": {"lags": lags, **spans}, "delay": fitted}
        shares = delays.known_shares(self.delay, longest, even, self.edges)
        xp = jnp if is_traced(shares) else np
        return {"band": {"weights": xp.asarray(shares)[own % len(shares), lags]}}
