"""A covariate that is known up to some time, and whose trend forecasts carry on from there."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError
from jaxepi._declaration.alignment import Axes, Form
from jaxepi._declaration.calendar import numbers
from jaxepi._declaration.schedules import Interpolated, Schedule
from jaxepi._declaration.values import as_floats


class Extrapolated(Interpolated):
    """An `Interpolated` covariate, such as treatment coverage, whose later values are uncertain.

    After the data end, a fit and a backtest draw it, as they do the steps of a `RandomWalk`: its
    recent trend goes on, plus a random walk, and slows as it nears a limit. Elsewhere it keeps its
    last value. Later steps are as far apart as its recent times.

    Args:
        times: Numbers or dates, in order.
        values: One number or array for each time.
        scale: The sd of the new part of a step of the walk, in the values' own unit.
        damping: The AR(1) coefficient of the walk's steps.
        over: The trend is the mean slope over so many of the last gaps between times.
        low: A limit that it nears and does not pass, like `high`.
        peers: The same covariate in other places, each an `Interpolated` of single numbers.
        pooling: The weight that the trend gives to the peers' mean trend at the time.

    Example:
        >>> coverage = je.Extrapolated([2021, 2022, 2023], [0.7, 0.74, 0.77], 0.02, low=0, high=1)
    """

    scale: float = eqx.field(static=True, default=0.0)
    damping: float = eqx.field(static=True, default=0.0)
    over: int = eqx.field(static=True, default=3)
    limits: tuple[float, float] = eqx.field(static=True, default=(-np.inf, np.inf))
    pooling: float = eqx.field(static=True, default=0.0)
    # For each time, the peers' mean rise over the span of the trend that ends then; or NaN.
    peers_rise: Any = None

    def __init__(
        self,
        times: Any,
        values: Any,
        scale: float,
        *,
        damping: float = 0,
        over: int = 3,
        low: float = -np.inf,
        high: float = np.inf,
        peers: Sequence[Schedule] = (),
        pooling: float = 0,
    ) -> None:
        Interpolated.__init__(self, times, values)
        if not _is_numeric(self) or not np.isfinite(self.values).all():
            raise InputError("Extrapolated needs known, finite numbers for its times and values.")
        if (np.diff(numbers(self.times)) == 0).any():
            raise InputError("Extrapolated needs times that all differ.")
        self.scale, self.over = _within(scale, "scale", 0, np.inf), whole(over, "over")
        self.damping = _within(damping, "damping", -1, 1)
        self.pooling = _within(pooling, "pooling", 0, 1)
        self.limits = (_within(low, "low", -np.inf, np.inf), _within(high, "high", low, np.inf))
        if np.isinf(self.scale) or low == high:
            raise InputError("Extrapolated needs a finite scale, and low below high.")
        if bool(self.pooling) != bool(len(peers)):
            raise InputError("Extrapolated needs both peers and pooling to pool, or else neither.")
        for each in (self, *peers) if self.pooling else ():
            alike = _is_numeric(each) and type(each.times) is type(self.times)
            if not alike or each.values.ndim != 1:
                raise InputError(
                    "To be pooled, a covariate and its peers must each be an Interpolated of "
                    "single numbers, and all have dates or none."
                )
        self.peers_rise = _peers_rise(numbers(self.times), peers, self.over)

    def aligned(self, axes: Axes, what: str, form: Form = "broadcast") -> Self:
        if self.labels is None:
            return self
        new = copy.copy(self)
        vars(new).update(values=self._plain().aligned(axes, what, form).values, labels=None)
        return new

    def resolve(self, p: Any) -> Any:
        return self._plain()

    def _plain(self) -> Interpolated:
        new = object.__new__(Interpolated)
        vars(new).update(times=self.times, values=self.values, labels=self.labels)
        return new

    def trend(self) -> tuple[float, np.ndarray]:
        """The usual gap between its recent times, and its rise over such a gap."""
        times, rows = np.unique(self.times, return_index=True)  # A backtest repeats the last.
        times, rows = times[-self.over - 1 :], rows[-self.over - 1 :]
        if len(times) < 2:
            raise InputError("It needs values at two times or more, to have a trend.")
        values, gap = np.asarray(self.values), float(np.median(np.diff(times)))
        rise, peers = values[rows[-1]] - values[rows[0]], float(self.peers_rise[rows[-1]])
        rise = rise if np.isnan(peers) else rise + self.pooling * (peers - rise)
        return gap, rise * gap / (times[-1] - times[0])

    def later(self, noise: np.ndarray) -> np.ndarray:
        """Its values after each later step, from standard normals shaped (step, draw, *strata)."""
        last, rise, (low, high) = np.asarray(self.values)[-1], self.trend()[1], self.limits
        steps, step = np.empty_like(noise), 0.0
        for row, new in enumerate(noise):
            steps[row] = step = self.damping * step + self.scale * new
        moved = np.cumsum(rise + steps, 0)
        room = np.maximum(np.where(moved > 0, high - last, last - low), 1e-300)
        with np.errstate(all="ignore"):
            slowed = -np.sign(moved) * room * np.expm1(-np.abs(moved) / room)
        return last + np.where(np.isinf(room), moved, slowed)


def _is_numeric(given: Any) -> bool:
    parts = (numbers(given.times), given.values) if isinstance(given, Schedule) else (None,)
    return all(isinstance(each, np.ndarray) for each in parts)


def _within(given: Any, name: str, low: float, high: float) -> float:
    value = as_floats(given, f"Extrapolated's {name}")
    if value.ndim or not low <= value <= high:
        raise InputError(
            f"Extrapolated's {name} must be one number from {low:g} to {high:g}, not {given!r:.60}."
        )
    return float(value)


def _peers_rise(times: np.ndarray, peers: Sequence[Schedule], over: int) -> np.ndarray:
    """A peer counts at each time by its values up to then, if the last falls within the span."""
    begins = times[np.maximum(np.arange(len(times)) - over, 0)]
    total, count = np.zeros((2, len(times)))
    for peer in peers:
        own = numbers(peer.times)
        last = np.maximum(np.searchsorted(own, times, "right") - 1, 0)
        first = np.maximum(last - over, 0)
        used = (own[last] > own[first]) & (own[last] > begins)
        span = np.where(used, own[last] - own[first], np.inf)
        total, count = total + (peer.values[last] - peer.values[first]) / span, count + used
    return np.where(count > 0, total / np.maximum(count, 1) * (times - begins), np.nan)
