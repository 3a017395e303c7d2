"""R0 over a fit's draws."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxepi._analysis import r0
from jaxepi._analysis.compiling import is_small, jit_once
from jaxepi._fitting.fit import Fit


def r0_draws(fit: Fit, times: Sequence[float]) -> np.ndarray:
    """R0 with the rates of each time, shaped (draw, time); NaN where it is not defined."""

    def at(draw: Mapping[str, Array]) -> Array:
        return jax.lax.map(
            lambda t: r0(fit._bound(draw), time=t, throw=False), np.array(times, float)
        )

    over = jit_once(lambda draws: jax.lax.map(at, draws), fit.model)
    return np.asarray(over(fit.draws(1000 if is_small(fit.model) else 100)))
