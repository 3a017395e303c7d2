"""The span of time that each observation covers, and the spans before it that a delay reaches."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxepi._base.checks import positive, whole
from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel, StepModel
from jaxepi._declaration.calendar import DAYS_IN, Calendar
from jaxepi._declaration.time_labels import by_time
from jaxepi._declaration.triggers import conditions
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Times

MONTH = "month"
Window = float | tuple[float, ...] | str
"""One length for all rows, a length for each, or `MONTH`."""

# An average is taken by Gauss-Legendre quadrature, in panels of at most a week.
_POINTS, _PANEL_DAYS, _MOST_PANELS = 8, 7, 16


def as_window(window: Any, times: Times, rows: int, what: str) -> Window:
    """Check the `window` of an `Observed`."""
    if isinstance(window, str) and window != MONTH:
        raise InputError(f'{what} must be a length, one for each row, or "month", not {window!r}.')
    if isinstance(window, str) or not np.ndim(window):
        return MONTH if isinstance(window, str) else positive(window, what)
    lengths = by_time(window, times, what)[0]
    if lengths.shape != (rows,):
        raise InputError(f"{what} has shape {lengths.shape}, but there are {rows} times.")
    return tuple(positive(length, what) for length in lengths.tolist())


def as_average(average: Any) -> bool | int:
    """Check the `average` of an `Observed`."""
    if isinstance(average, bool | np.bool_) or not average:
        return bool(average)
    if not 2 <= (points := whole(average, "average")) <= 100:
        raise InputError(f"average must be True, or from 2 to 100 points, not {points}.")
    return points


def slack(times: Times) -> float:
    """Times that are closer than this differ by rounding alone."""
    return 64 * np.finfo(float).eps * float(np.abs(times).max())


def days_in_unit(calendar: Calendar) -> float:
    """The days in a unit of time. A model that declares no unit counts days."""
    return DAYS_IN[calendar.unit or "day"]


def edges(
    window: Window, times: np.ndarray, calendar: Calendar, count: int = 1
) -> Float[np.ndarray, "time edge"]:
    """Each time, when its window opens, and when the earlier ones do: `count` windows in all.

    With a length for each row, an earlier window is that of the row which closes at its end, or
    else as long as the window after it.
    """
    if isinstance(window, str):
        return _month_edges(times, calendar, count)
    if not isinstance(window, tuple):
        return times[:, None] - window * np.arange(count + 1)
    order, lengths = np.argsort(times, kind="stable"), np.array(window)
    # Lengths are often typed to a few figures, as a week of 0.01916 years is.
    near, found, length = 1e-3 * lengths.min(), [times], lengths
    for _ in range(count):
        opens = found[-1] - length
        row = order[np.minimum(np.searchsorted(times[order], opens - near), len(times) - 1)]
        follows = np.abs(times[row] - opens) <= near
        found.append(np.where(follows, times[row], opens))
        length = np.where(follows, lengths[row], length)
    return np.stack(found, 1)


def _month_edges(times: np.ndarray, calendar: Calendar, count: int) -> np.ndarray:
    if not calendar.has_dates:
        raise InputError(
            'window="month" needs dates. Declare the model\'s time_unit, and give it an origin or '
            "give the start as a date."
        )
    dates, day = calendar.dates(times)[:, None], np.timedelta64(1, "D")
    # A series of months' last days goes back to last days, as one of first days does to firsts.
    shift = day * int(((dates + day).astype("M8[M]") != dates.astype("M8[M]")).all())
    months = (dates + shift).astype("M8[M]")
    month, hour = np.timedelta64(1, "M"), dates - dates.astype("M8[D]")
    earlier = months - month * np.arange(count + 1)
    days = earlier + ((dates + shift).astype("M8[D]") - months)
    days = np.minimum(days, (earlier + month) - day) - shift
    return times[:, None] - (dates - (days + hour)) / day / days_in_unit(calendar)


def later_windows(
    times: np.ndarray, lengths: tuple, later: np.ndarray, known: Sequence[tuple[np.ndarray, tuple]]
) -> tuple[float, ...]:
    """The windows of rows added to a series. `known` lists times, and the lengths there."""
    every, found = np.unique(np.append(times, later)), []
    near, order = 1e-3 * min(lengths), np.argsort(times)
    adjoining = np.allclose(np.diff(times[order]), np.array(lengths)[order[1:]], 0, near)
    for t in later:
        same = [own[i] for at, own in known for i in np.flatnonzero(np.abs(at - t) <= near)]
        if same or len(set(lengths)) == 1:
            found.append([*same, lengths[0]][0])
        elif adjoining and t > times.max():
            found.append(float(t - every[every < t].max()))
        else:
            raise InputError(
                f"the window at t = {t:g} is unknown, as each row has its own and they do not "
                "adjoin. Give the series a row for that time, with its window and a NaN value."
            )
    return tuple(found)


def averaging_rule(
    model: AbstractModel, spans: Float[np.ndarray, "time 2"], start: float, average: bool | int
) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights, such that those within any of the windows integrate a path over it."""
    closes, opens = spans.T
    if isinstance(model, StepModel):
        steps = np.floor((spans - start + 2 * slack([start, *closes])) / model.dt).astype(int)
        ends = np.unique(np.concatenate([np.arange(a, b) + 1 for b, a in steps]))
        return start + model.dt * ends, np.full(len(ends), model.dt)
    # The path may jump or bend at a break, which a rule for smooth functions would miss.
    cuts = np.unique(np.concatenate([opens, closes, _known_breaks(model)]))
    middle = (cuts[1:] + cuts[:-1]) / 2
    inside = np.searchsorted(np.sort(opens), middle) > np.searchsorted(np.sort(closes), middle)
    inside &= np.diff(cuts) > 1e3 * slack(spans)
    panels, (points, most) = [], (_POINTS, _MOST_PANELS) if average is True else (average, 1)
    nodes, weights = np.polynomial.legendre.leggauss(points)
    for a, b in zip(cuts[:-1][inside], cuts[1:][inside], strict=True):
        count = math.ceil((b - a) * days_in_unit(model.calendar) / _PANEL_DAYS * (1 - 1e-9))
        bounds = np.linspace(a, b, min(count, most) + 1)
        panels.append(np.stack([bounds[:-1], np.diff(bounds)], 1))
    begin, length = np.concatenate(panels).T[..., None]
    return (begin + length * (nodes + 1) / 2).ravel(), (length * weights / 2).ravel()


def _known_breaks(model: AbstractModel) -> np.ndarray:
    found = [*(each.times for each in model.schedules().values()), *_impulse_times(model)]
    times = np.concatenate([[], *(each for each in found if not is_traced(each))])
    return times[np.isfinite(times)]


def _impulse_times(model: AbstractModel) -> list[Array]:
    try:
        with jax.ensure_compile_time_eval():
            return model.impulse_times()
    except InputError:  # They depend on a parameter that a prior has yet to add.
        return []


def require_known_jumps(model: AbstractModel, names: Sequence[str]) -> None:
    """Refuse to average these names if they can jump where the quadrature is not split."""
    if isinstance(model, StepModel):
        return
    causes = ["an impulse whose time is fitted or traced"] * is_traced(_impulse_times(model))
    # A switch only bends a compartment's path, but an output may read it.
    outputs = any(name not in model.compartments for name in names)
    causes += [each.label for each in conditions(model) if outputs or each.switch is None]
    if causes:
        raise InputError(
            f"An average of {names[0]!r} needs the time of every jump in advance, and it can jump "
            f"at {causes[0]}. Observe it at one time, or count a flow over the window."
        )
