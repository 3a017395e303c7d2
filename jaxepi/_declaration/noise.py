"""Gamma white noise on a flow's hazard.

Bretó, He, Ionides and King, "Time series analysis via mechanistic models".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration.alignment import Axes, shape_of
from jaxepi._declaration.names import Names
from jaxepi._declaration.new_axis import NewAxis
from jaxepi._declaration.rates import Rate, as_rate
from jaxepi._declaration.reshaping import among, placed, rearranged
from jaxepi._declaration.values import Function, as_names
from jaxepi._numerics.jaxpr import guard
from jaxepi._numerics.tracing import is_traced


@dataclass(frozen=True)
class Noise:
    """The noise as it is declared: its sd, and the axes along which it is independent."""

    sd: Function
    by: tuple[str, ...]

    @staticmethod
    def of(sd: Rate | None, by: str | Sequence[str]) -> "Noise | None":
        """From a flow's `noise` and `noise_by`."""
        axes = as_names([by] if isinstance(by, str) else by, "noise_by")
        if sd is None and axes:
            raise InputError("noise_by needs noise, the sd of the noise on the hazard.")
        if isinstance(sd, bool | np.bool_):
            raise InputError(
                f"noise is the sd of the noise on the hazard, or a parameter's name, not {sd}."
            )
        return None if sd is None else Noise(as_rate(sd, "A flow's noise"), axes)

    def on(self, recorded: Axes, dimensions: Axes, axes: Axes) -> "EventNoise":
        """The noise of events with these dimensions, of which results show the `recorded` ones."""
        for axis in self.by:
            if axis not in recorded:
                raise unknown("axis of the flow,", axis, recorded, "noise_by")
        return EventNoise(self.sd, among(axes, self.by), dimensions, axes)

    def stratified(self, new: NewAxis) -> "Noise":
        """The same noise, which the strata of a new axis share."""
        return replace(self, sd=new.in_each(self.sd, self.by))


@dataclass(frozen=True, eq=False)
class EventNoise:
    """One independent noise for each stratum of `own`, shared by all the events that lie in it."""

    function: Function
    own: Axes
    dimensions: Axes
    axes: Axes

    def sd(self, t: ArrayLike, x: Any, p: Names) -> Any:
        """The sd of each noise. If traced, it is NaN where it is negative or infinite."""
        what = "The sd of the noise"
        given = self.function(t, x, p)
        try:
            sd = placed(given, self.own, self.axes, what)
        except InputError as error:
            cause = str(error).partition(" Sum over")[0]
            raise InputError(f"{cause} Name in noise_by each axis that it varies over.") from None
        if is_traced(sd):
            return jnp.broadcast_to(_sound_sd(sd), shape_of(self.own))
        if not np.all((sd >= 0) & (sd < np.inf)):
            raise InputError(f"The sd of the noise must be finite and not negative, not {sd}.")
        return np.broadcast_to(sd, shape_of(self.own))

    def by_event(self, values: Array, shape: tuple[int, ...]) -> Array:
        """A value for each noise, repeated over its events, which have this shape."""
        found = rearranged(values, self.own, self.dimensions)
        return jnp.broadcast_to(found, shape_of(self.dimensions)).reshape(shape)

    def summed(self, values: Array) -> Array:
        """Values of the events, summed over those that share each noise."""
        return rearranged(values.reshape(shape_of(self.dimensions)), self.dimensions, self.own)


@guard
def _sound_sd(sd: Array) -> Array:
    return jnp.where((sd >= 0) & (sd < jnp.inf), sd, jnp.nan)
