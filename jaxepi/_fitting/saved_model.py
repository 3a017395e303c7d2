"""Telling whether the model given with a saved fit computes what the fitted one did.

Code cannot be compared across processes and versions, so the file keeps some of its results.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError, listing
from jaxepi._declaration import AbstractModel, Model, StepModel
from jaxepi._declaration.expectation import Expectation
from jaxepi._declaration.triggers import all_fired, conditions, levels

_TIMES = 7
_NOISE = "the noise on "


def model_results(model: AbstractModel, start: float, seen: xr.Dataset) -> dict[str, Any]:
    """What each function of the model gives, at some times within the observed data."""
    end = max(np.max(each[each.dims[0]].values, initial=start) for each in seen.data_vars.values())
    times = start + (end - start) * (np.arange(_TIMES) + 0.37) / _TIMES
    found = _results(model.stamped(), np.asarray(start), times)
    return {_precision(): {name: np.asarray(each).tolist() for name, each in found.items()}}


def require_same_results(
    saved: Mapping[str, Any], model: AbstractModel, start: float, seen: xr.Dataset
) -> None:
    """Refuse a model whose results are not the saved ones, if any are of this precision."""
    if _precision() not in saved:
        return
    was, now = saved[_precision()], model_results(model, start, seen)[_precision()]
    tolerance = float(jnp.finfo(float).eps) ** 0.4
    changed = [
        name
        for name, values in was.items()
        if name not in now or not np.allclose(now[name], values, tolerance, 0, equal_nan=True)
    ]
    if changed := changed + [name for name in now if name.startswith(_NOISE) and name not in was]:
        raise InputError(
            f"This is not the model that was fitted: it computes other values for "
            f"{listing(changed)}. A function has changed, or a value that it reads from outside, "
            "such as a global variable. Load with that model, and make changes with "
            "predict(params=...)."
        )


def _precision() -> str:
    return jnp.result_type(float).name


@eqx.filter_jit
def _results(model: AbstractModel, start: ArrayLike, times: ArrayLike) -> dict[str, Array]:
    initial = model.initial_state(model.at(start))
    # Nobody's rate is hidden by an empty compartment.
    filled = initial | {name: initial[name] + 7.0 + i for i, name in enumerate(model.compartments)}

    def at(t: Array) -> dict[str, Any]:
        p = model.at(t)
        state = all_fired(model, t, filled, p)
        found: dict[str, Any] = {"initial state": model.pack(initial)}
        found |= {f"impulse {i}": model.jump(i, t, state, p) for i in range(len(model.impulses))}
        found |= zip(
            (each.label for each in conditions(model)), levels(model, t, state, p), strict=True
        )
        if isinstance(model, StepModel):
            found["step"] = model.pack(model.advance(t, state, p, Expectation())[0])
        if isinstance(model, Model):
            found |= model.intensities(t, state, p)
            found |= {_NOISE + name: sd for name, sd in model.noise_sds(t, state, p).items()}
        return {name: sum(map(_weighted, jax.tree.leaves(a)), 0.0) for name, a in found.items()}

    return jax.lax.map(at, times)


def _weighted(values: Array) -> Array:
    """A sum that changes if the entries are moved about."""
    return jnp.abs(values).ravel() @ np.linspace(1.0, 2.0, values.size)
