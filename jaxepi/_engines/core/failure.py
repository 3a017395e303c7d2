"""Failure as data: engines carry it through their loops, and it is raised once, at the edge."""

import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import SimulationError
from jaxepi._declaration import AbstractModel, Model
from jaxepi._declaration.labels import stratum_labels
from jaxepi._declaration.triggers import conditions
from jaxepi._numerics.tracing import is_traced

T = TypeVar("T")
_MESSAGES: dict[int, str] = {}


def cause(message: str) -> int:
    """Define a cause of failure by its message, and return its code.

    The message may use `{time}`, `{value}`, `{flow}`, `{compartment}`, `{index}` and `{stratum}`,
    and `{condition}` for the condition of a switch or trigger with that index.
    The code is a checksum, so that compiled programs do not depend on the order of imports.
    """
    code = zlib.crc32(message.encode()) >> 2 | 1
    _MESSAGES[code] = message
    return code


BAD_RATE = cause(
    "Flow {flow} has a rate of {value} at t = {time}{stratum}. Rates must be finite and not "
    "negative: check its parameters, and guard any division by an empty group."
)
DRAINED = cause(
    "Flow {flow} takes people from {compartment}{stratum} when none are left, at t = {time}. "
    "Make its rate fall to 0 as the compartment empties, or declare it as a Flow with a hazard."
)
BAD_INITIAL = cause(
    "The initial value of {compartment}{stratum} is {value}. It must be finite and not negative."
)
BAD_IMPULSE = cause(
    "Impulse {index} leaves {value} in {compartment}{stratum} at t = {time}. Limit what it takes "
    "to what is there, for example with jnp.minimum."
)
BAD_STATE = cause(
    "{compartment}{stratum} became {value} in the step that ends at t = {time}. Check that "
    "probabilities lie in [0, 1], that means are not negative, and that no more leave than are "
    "there."
)
BAD_TIMES = cause(
    "The saved times, and the times of Piecewise and Interpolated parameters, must be finite and "
    "in order, and an impulse's times must not be NaN."
)
ENDLESS = cause(
    "The {condition} rises through zero again and again at t = {time}, without end. Leave a gap "
    "between the levels at which a Switch goes on and off, or let a Trigger's change take its "
    "condition well below zero."
)
BAD_CONDITION = cause("The {condition} is NaN at t = {time}. Guard any division by an empty group.")
TOO_LARGE = cause(
    "{compartment}{stratum} holds {value} at t = {time}, past the largest count that this "
    "precision holds exactly (2^24 in float32, 2^53 in float64). For float64, unset JAX_ENABLE_X64."
)


class Failure(eqx.Module):
    """Why a run stopped; `code` is 0 while it has not. Each field has one entry a run.

    `index` is a flow's or an impulse's position, and `place` a flat index over the strata (over
    the flow's events if no compartment is named).
    """

    code: Array
    time: Array
    value: Array
    index: Array
    compartment: Array
    place: Array

    @staticmethod
    def when(
        condition: ArrayLike,
        code: ArrayLike,
        *,
        time: ArrayLike = 0.0,
        value: ArrayLike = 0.0,
        index: ArrayLike = -1,
        compartment: ArrayLike = -1,
        place: ArrayLike = 0,
    ) -> "Failure":
        """The failure `code` if the condition holds, and no failure otherwise."""
        real = [jax.lax.stop_gradient(jnp.asarray(each, float)) for each in (time, value)]
        whole = [jnp.asarray(each, jnp.int32) for each in (index, compartment, place)]
        return Failure(jnp.where(condition, code, 0).astype(jnp.int32), *real, *whole)

    @staticmethod
    def none() -> "Failure":
        """No failure."""
        return Failure.when(False, 0)

    @property
    def ok(self) -> Array:
        """Whether the run is sound."""
        return self.code == 0

    def then(self, later: "Failure") -> "Failure":
        """The first of two failures."""
        return jax.tree.map(lambda a, b: jnp.where(self.ok, b, a), self, later)

    # A process that unpickles a failure may not have imported the module that defines its cause.
    def __getstate__(self) -> tuple[dict[str, Array], dict[int, str]]:
        return vars(self), _MESSAGES

    def __setstate__(self, state: tuple[dict[str, Array], dict[int, str]]) -> None:
        vars(self).update(state[0])
        _MESSAGES.update(state[1])


def first_bad(
    arrays: list[Array], is_bad: list[Array]
) -> tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]:
    """Whether any entry is bad; and the first such entry's array, flat index and value."""
    if not arrays:
        return False, -1, 0, 0.0
    bad = jnp.concatenate([each.ravel() for each in is_bad])
    values = jnp.concatenate([each.ravel() for each in arrays])
    starts = jnp.asarray(np.cumsum([0, *[each.size for each in arrays[:-1]]]))
    first = jnp.argmax(bad)
    which = jnp.sum(starts <= first) - 1
    return bad.any(), which, first - starts[which], values[first]


def check_rates(model: Model, t: ArrayLike, intensities: Mapping[str, Array]) -> Failure:
    """A failure that names the first flow whose hazard or rate is NaN, infinite or negative."""
    arrays = [intensities[name] for name in model.events]
    bad, flow, place, value = first_bad(arrays, [~((a >= 0) & (a < jnp.inf)) for a in arrays])
    return Failure.when(bad, BAD_RATE, time=t, value=value, index=flow, place=place)


def check_conditions(t: ArrayLike, levels: list[Array]) -> Failure:
    """A failure that names the first condition of a switch or trigger that is NaN."""
    bad = jnp.stack([jnp.isnan(each).any() for each in levels])
    return Failure.when(bad.any(), BAD_CONDITION, time=t, index=bad.argmax())


def count_limit(dtype: Any = float) -> float:
    """In float32, the count at which one person more makes no difference; otherwise infinity."""
    return 2.0**24 if jnp.result_type(dtype) == jnp.float32 else jnp.inf


def check_state(
    model: AbstractModel,
    t: ArrayLike,
    state: Mapping[str, Array],
    code: int,
    *,
    index: ArrayLike = -1,
    slack: ArrayLike = 0.0,
) -> Failure:
    """A failure that names the first compartment that is not finite, or is below `-slack`.

    In float32 it also refuses counts so large that one person more makes no difference.
    """
    values = model.pack(state)
    limit = count_limit(values.dtype)
    first = jnp.argmin(good := (values + slack >= 0) & (values < limit))
    value = values[first]
    compartment, place = model.layout.locate(first)
    reason = jnp.where(jnp.isfinite(value) & (value >= limit), TOO_LARGE, code)
    return Failure.when(
        ~good.all(), reason, time=t, value=value, index=index, compartment=compartment, place=place
    )


def flow_names(model: AbstractModel) -> list[str]:
    """The flow that each value of `Failure.index` stands for."""
    return [a.flow for a in model.events.values()] if isinstance(model, Model) else [*model.flows]


def describe(model: AbstractModel, failure: Failure) -> str:
    """The message for the first failed run among any number, or "" if none failed."""
    failed = np.flatnonzero(np.asarray(failure.code))
    if not failed.size:
        return ""
    shape = np.shape(failure.code)
    one = jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape).flat[failed[0]].item(), failure)
    flows, compartment, place = flow_names(model), model.compartments[one.compartment], one.place
    flow = flows[one.index] if 0 <= one.index < len(flows) else None
    axes = model.layout.dimensions(compartment)
    if one.compartment < 0 and isinstance(model, Model) and flow is not None:
        events = list(model.events.values())[one.index]
        axes, place = events.origin, place // events.destinations
    strata = stratum_labels("", axes, "named")
    code = one.code
    if code == BAD_INITIAL and math.isnan(one.value):  # A derived layer says why it gives NaN.
        code = next((a.failure for a in model.initial_layers if hasattr(a, "failure")), code)
    message = _MESSAGES[code].format(
        time=f"{one.time:.8g}",
        value=f"{one.value:.8g}",
        index=one.index,
        condition=dict(enumerate(each.label for each in conditions(model))).get(one.index),
        flow=repr(flow),
        compartment=repr(compartment),
        stratum=f" ({strata[place % len(strata)]})" if axes else "",
    )
    if (runs := math.prod(shape)) == 1:
        return message
    return f"{failed.size} of {runs} runs failed, the first being run {failed[0]}. {message}"


def raise_if(failed: ArrayLike, details: Any, message: Callable[[Any], str], result: T) -> T:
    """Return `result`, or raise `SimulationError(message(details))` if anything failed.

    Under `jit` or `vmap` the error comes from a callback that runs only on failure; JAX wraps it
    in its own runtime error, with the same message. `message` must close over no traced value.
    """
    if not is_traced(failed) and not is_traced(details):
        if np.any(failed):
            raise SimulationError(message(details))
        return result

    def fail(known: Any) -> Any:
        raise SimulationError(message(known))

    def report() -> Array:
        flag = jax.ShapeDtypeStruct((), bool)
        known = jax.lax.stop_gradient(details)
        return jax.pure_callback(fail, flag, known, vmap_method="broadcast_all")

    raised = jax.lax.cond(eqxi.unvmap_any(jnp.any(failed)), report, lambda: jnp.asarray(False))
    # The result must depend on the callback, or the compiler would drop it.
    return jax.tree.map(lambda leaf: jnp.where(raised, jnp.zeros_like(leaf), leaf), result)


def raise_failure(model: AbstractModel, failure: Failure, result: T) -> T:
    """Return `result` unless a run failed."""
    names = jax.tree.map(lambda leaf: None, model)
    return raise_if(~failure.ok, failure, lambda known: describe(names, known), result)
