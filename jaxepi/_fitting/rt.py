"""The effective reproduction number through time, over a fit's draws."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array

from jaxepi._analysis import effective_r
from jaxepi._analysis.compiling import is_small, jit_once
from jaxepi._declaration.triggers import switches
from jaxepi._engines.core.failure import Failure
from jaxepi._engines.core.method import Solution
from jaxepi._engines.trajectory import Trajectory
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.fitted_model import pooled


def rt_draws(fit: Fit, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Times up to `end`, and Rt at them, shaped (draw, time); NaN where it is not defined.

    After a fit with process noise, it follows paths that are given the data.
    """
    model, start = fit.model, fit.settings["start"]
    count, points = (400, 100) if is_small(model) else (60, 30)
    times = np.linspace(start, end, points + 1)
    if step := getattr(model, "dt", 0.0):
        times = np.unique(start + step * np.floor((times - start) / step + 1e-9))
    names = (*model.compartments, *switches(model))
    paths = fit.predict(times, record=names, draws=count, throw=False)

    def along(given: tuple[Mapping[str, Array], dict[str, Array]]) -> Array:
        draw, states = given
        path = Trajectory(times, names, fit._bound(draw), Solution(states, Failure.none()), False)  # type: ignore[arg-type]
        return effective_r(path, throw=False)

    over = jit_once(lambda given: jax.lax.map(along, given), model)
    return times, np.asarray(over((pooled(fit._by_path(count)), pooled(paths))))
