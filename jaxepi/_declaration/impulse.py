"""Jumps of the state at given times."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._declaration.calendar import as_times, numbers
from jaxepi._declaration.values import Function
from jaxepi._numerics.tracing import is_traced


class Impulse(eqx.Module):
    """A sudden change, such as a vaccination day or the arrival of a ship.

    Output at an impulse's time is the state after the jump. Impulses at one time act in the order
    declared, and those outside the simulated span do nothing.

    Args:
        times: One time or several: numbers, dates, or a function of the parameters.
        change: A function of `(t, x, p)` that returns `{compartment: amount}` to add.

    Example:
        >>> campaign = je.Impulse([10, 40], lambda t, x, p: {"S": -0.6 * x.S, "R": 0.6 * x.S})
    """

    times: Any
    change: Function

    def __init__(self, times: Any, change: Callable[..., Mapping[str, Any]]) -> None:
        what = "An impulse's times"
        self.times = Function(times, "p", what) if callable(times) else as_times(times, what)
        self.change = Function(change, "t, x, p", "An impulse's change")
        known = numbers(self.times)
        if not callable(times) and not is_traced(known) and np.isnan(known).any():
            raise InputError(f"{what} must not be NaN: {known}.")
