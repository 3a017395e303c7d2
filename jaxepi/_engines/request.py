"""Checking what a caller asks to run, before any work starts."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError, shown, unknown
from jaxepi._declaration import AbstractModel, Model
from jaxepi._declaration.alignment import shape_of
from jaxepi._declaration.calendar import as_times
from jaxepi._declaration.checks import check_indices
from jaxepi._engines.core.method import Method
from jaxepi._engines.deterministic.mean_field import MeanField
from jaxepi._engines.deterministic.ode import ODE
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Params, Times


def as_model(model: Any) -> AbstractModel:
    """Refuse what is not a model."""
    if not isinstance(model, AbstractModel):
        called = f" Call it: {model.__name__}()." if hasattr(model, "__name__") else ""
        raise InputError(f"Expected a Model or a StepModel, not {model!r:.80}.{called}")
    return model


def as_method(method: Any, model: AbstractModel) -> Method:
    """The engine asked for, or the model's deterministic one."""
    if method is None:
        return ODE() if isinstance(model, Model) else MeanField()
    if not isinstance(method, Method):
        raise InputError(
            f"method must be an engine, such as je.ODE() or je.Gillespie(), not {shown(method)}."
        )
    return method


def as_key(seed: Any) -> PRNGKeyArray:
    """A typed key from an integer, a typed key or a raw one."""
    dtype, shape = getattr(seed, "dtype", None), getattr(seed, "shape", ())
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and not shape:
        return seed
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(seed)
    if is_traced(seed) and jnp.issubdtype(dtype, jnp.integer) and not shape:  # type: ignore[arg-type]
        return jax.random.key(seed)
    if whole(seed, "seed, unless it is a JAX key,", 0) >= 2**63:
        raise InputError(f"seed must be less than 2^63, not {seed}.")
    return jax.random.key(int(seed))


def as_record(record: str | Sequence[str] | None, model: AbstractModel) -> tuple[str, ...]:
    """The names to record: by default, the compartments and outputs."""
    if record is None:
        return (*model.compartments, *model.outputs)
    names = (record,) if isinstance(record, str) else tuple(dict.fromkeys(record))
    if not names:
        raise InputError("record is empty: name at least one compartment, output or flow.")
    for name in names:
        if name not in model.recordable:
            raise unknown("compartment, output or flow", name, model.recordable, "record")
    return names


def prepare(
    model: Any, times: Times, method: Any, params: Params | None = None, initial: Any = None
) -> tuple[AbstractModel, Times, Method]:
    """The model with its overrides and dates applied, the times as numbers, and the engine."""
    times = as_times(times, "times")
    model = as_model(model).bind(params, initial).dated(times)
    times = model.calendar.convert(times)
    if times.ndim != 1 or not times.size:
        raise InputError(
            f"times must be a list that begins with the start, such as [0, 10], not {times!r:.80}."
        )
    known = None if is_traced(times) else times
    if known is not None and not np.isfinite(known).all():
        raise InputError(f"times must be finite, but include {known[~np.isfinite(known)][0]}.")
    if known is not None and (back := np.flatnonzero(np.diff(known) < 0)).size:
        raise InputError(f"times must be in order: {known[back[0] + 1]} follows {known[back[0]]}.")
    method = as_method(method, model)
    method.check(model, known)
    check_indices(model, times)
    return model, times, method


def recorded_shapes(model: AbstractModel, record: tuple[str, ...]) -> dict[str, tuple[int, ...]]:
    """The shape of each recorded name, in one run at one time."""
    shapes = {name: shape_of(model.layout.axes(name)) for name in model.compartments}
    shapes |= {name: model.outline_of(name)[1] for name in record if name in model.outputs}
    shapes |= model.flow_shapes() if set(record) & set(model.flows) else {}
    return {name: shapes[name] for name in record}


def recorded_bytes(model: AbstractModel, record: tuple[str, ...]) -> int:
    """The size of what one run records at one time."""
    count = sum(math.prod(shape) for shape in recorded_shapes(model, record).values())
    return count * jnp.dtype(jnp.result_type(float)).itemsize
