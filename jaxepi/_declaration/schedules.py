"""Parameters that change with time."""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi._base.errors import InputError
from jaxepi._declaration.alignment import Axes, Form, arrange
from jaxepi._declaration.calendar import as_times, numbers
from jaxepi._declaration.labels import Labels
from jaxepi._declaration.time_labels import by_time, require_over_time
from jaxepi._declaration.values import Function, evaluate
from jaxepi._numerics.tracing import is_traced


class Piece(eqx.Module):
    """A schedule between two of its break points, where it is constant or a straight line."""

    value: Array
    slope: Array | None
    anchor: Array | None

    def __call__(self, t: ArrayLike) -> Array:
        if self.slope is None or self.anchor is None:
            return self.value
        return self.value + self.slope * (t - self.anchor)


class Schedule(eqx.Module):
    """Values at break points, with the end values extending outwards."""

    times: Any
    values: Any
    # Those of pandas or xarray values, until a model puts the values in the order of its axes.
    labels: Labels = eqx.field(static=True, default=None)
    # If these are a fit's draws, the time from which later ones are needed; see `horizon`.
    drawn_before: float = eqx.field(static=True, default=np.inf, repr=False)

    def __init__(self, times: Any, values: Any) -> None:
        name = type(self).__name__
        what = f"{name}'s times"
        self.times = Function(times, "p", what) if callable(times) else as_times(times, what)
        # A prior may stand in for the values; `fit` replaces it with draws.
        listed = values if isinstance(values, list | tuple) else [values]
        if any(hasattr(each, "log_prob") for each in listed):
            self.values, self.labels = Undrawn(values), None
        elif callable(values):
            self.values, self.labels = Function(values, "p", f"{name}'s values"), None
        else:
            self.values, self.labels = by_time(values, times, f"{name}'s values")
        self.drawn_before = np.inf
        self._check()

    def _check(self) -> None:
        name, times = type(self).__name__, numbers(self.times)
        if isinstance(times, Function):
            return
        if times.ndim != 1 or not times.size:
            raise InputError(f"{name} needs a list of one or more times, not shape {times.shape}.")
        if not is_traced(times) and not (np.isfinite(times).all() and (np.diff(times) >= 0).all()):
            raise InputError(f"{name}'s times must be finite and in order, not {times}.")
        if hasattr(self.values, "shape") and self.values.shape[:1] != times.shape:
            raise InputError(
                f"{name} has {times.size} times but values of shape {self.values.shape}. "
                "Give one value for each time, along the first axis."
            )

    def aligned(self, axes: Axes, what: str, form: Form = "broadcast") -> Self:
        """The same schedule with labelled values in the order of the axes."""
        if self.labels is None:
            return self
        require_over_time(self.labels, axes, what)
        return type(self)(self.times, arrange(self.values, self.labels, axes, what, form, 1))

    def resolve(self, p: Any) -> Self:
        """The same schedule with arrays in place of functions of the constant parameters."""
        return type(self)(evaluate(self.times, p), evaluate(self.values, p))

    @abc.abstractmethod
    def piece(self, passed: Int[Array, ""]) -> Piece:
        """The piece that holds once so many break points have passed."""

    def piece_at(self, t: ArrayLike) -> Piece:
        """The piece that holds at a time, after any break there."""
        return self.piece(jnp.sum(jnp.asarray(self.times) <= t))

    def at(self, t: ArrayLike) -> Float[Array, "..."]:
        """The value at one time."""
        return self.piece_at(t)(t)


class Undrawn(eqx.Module):
    """A distribution, or a list of distributions and numbers, in place of a schedule's values."""

    prior: Any


class Piecewise(Schedule):
    """A parameter that jumps: `values[i]` holds from `times[i]`, and `values[0]` before that.

    It stands in for any parameter, in a model or in `params=`. Engines stop at every break point,
    and results can be differentiated in the times as well as the values.

    Args:
        times: Break points in order: numbers, dates, or a function of the parameters.
        values: One number or array for each time, or a function of the parameters. Among the
            priors of a fit they may be distributions.

    Example:
        >>> lockdown = je.Piecewise([0, 30, 60], [0.4, 0.1, 0.3])
    """

    def piece(self, passed: Int[Array, ""]) -> Piece:
        return Piece(jnp.asarray(self.values)[jnp.maximum(passed - 1, 0)], None, None)


class Interpolated(Schedule):
    """A parameter that runs in straight lines between values, and is flat beyond the ends.

    Args:
        times: Break points in order: numbers, dates, or a function of the parameters.
        values: One number or array for each time, or a function of the parameters. Among the
            priors of a fit they may be distributions.

    Example:
        >>> coverage = je.Interpolated([2004, 2014, 2024], [0.02, 0.49, 0.81])
    """

    def piece(self, passed: Int[Array, ""]) -> Piece:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        left, right = jnp.maximum(passed - 1, 0), jnp.minimum(passed, times.size - 1)
        width = times[right] - times[left]
        slope = (values[right] - values[left]) / jnp.where(width > 0, width, jnp.inf)
        return Piece(values[left], slope, times[left])
