"""Finding the arrays that a model's functions leave to broadcasting to place along the axes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError, listing, warn
from jaxepi._declaration.alignment import Axes, fitting_axes
from jaxepi._declaration.calendar import undated
from jaxepi._declaration.equations import Program, Value, downstream
from jaxepi._declaration.names import overridden
from jaxepi._declaration.parts import Part, exercise, parts
from jaxepi._declaration.schedules import Schedule

if TYPE_CHECKING:
    from jaxepi._declaration.system import AbstractModel

_CONTRACTIONS = ("dot_general", "reduce_sum", "reduce_prod", "reduce_max", "reduce_min")


def shape_at_a_time(value: Any) -> tuple[int, ...]:
    """The shape that a parameter has in `p`; () if it is a function."""
    if isinstance(value, Schedule):
        return getattr(value.values, "shape", ())[1:]
    return getattr(value, "shape", ())


def warn_ambiguous(what: str, shape: tuple[int, ...], axes: Axes) -> None:
    """Say which axis a bare array was put along, and how to choose."""
    *others, taken = fitting_axes(shape, axes)

    def padded(chosen: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(len(labels) if axis in chosen else 1 for axis, labels in axes.items())

    warn(
        f"{what} has shape {shape}, which fits {listing(others[0])} as well as {listing(taken)}. "
        f"It is taken to run along {listing(taken)}. To choose, reshape it to {padded(others[0])} "
        f"for {listing(others[0])} or to {padded(taken)} for {listing(taken)}, or give a pandas or "
        "xarray value whose index is named for the axis."
    )


def broadcast(model: "AbstractModel") -> Mapping[str, tuple[int, ...]]:
    """The shapes of the ambiguous arrays: parameters by name, others by where they are used."""
    found: dict[str, tuple[int, ...]] = {}
    names = sorted(
        n
        for n, v in model.parameters.items()
        if n not in model.parameter_axes and fitting_axes(shape_at_a_time(v), model.axes)
    )
    for where, part in parts(model).items():
        program, state, retrace = trace_part(model, part, names)
        people = downstream(program, state)
        # A product or a sum, such as `p.contacts @ p.k`, has lost track of its axis.
        sums = [a.outputs[0] for a in program.equations if a.name in _CONTRACTIONS]
        arrays = [*program.constants, *(each for each in sums if each not in people)]
        held = [each for each in arrays if fitting_axes(each.shape, model.axes)]
        labels = [*names, *[f"An array in {where}"] * len(held)]
        for label, value in zip(labels, [*program.inputs[: len(names)], *held], strict=True):
            ends = {each for each in program.outputs if each.shape == model.shape}
            if model.layout.stages:  # The rate is reshaped for them before it is returned.
                ends |= {a for a in _reached(value) if a.shape == model.shape}
            for certain in _promotions(value, model.shape, people, ends):
                if certain or not _is_explicit(retrace):
                    found[label] = value.shape
                    break
    return found


def trace_part(
    model: "AbstractModel", part: Part, names: Sequence[str] = ()
) -> tuple[Program, list[Value], Callable[[], Program]]:
    """A part's program, with these parameters as first inputs; its state; a way to retrace."""
    arrays = [np.zeros(shape_at_a_time(model.parameters[name])) for name in names]
    model = undated(model)

    def run(arrays: Any, state: Any, t: Any, rest: Any) -> Any:
        own = eqx.combine(rest, model)
        p = overridden(own.at(t), dict(zip(names, arrays, strict=True)))
        return part(own, t, {**own.carried(p), **state}, p)

    state = {name: np.zeros(model.layout.shape(name)) for name in model.compartments}
    # As tracers, the other numbers of the model are not taken for arrays that functions hold.
    trace = partial(Program, run, arrays, state, 0.0, eqx.filter(model, eqx.is_array))
    program = trace()
    return program, program.inputs[len(names) :][: len(state)], trace


def can_trace(model: "AbstractModel") -> bool:
    """Whether the shapes of a model's parameters suit its functions."""
    try:
        jax.eval_shape(lambda: exercise(undated(model), jnp.zeros(())))
    except InputError:
        return False
    return True


def _entrywise(value: Value) -> Iterator[Value]:
    """A value, and what is computed from it entry by entry."""
    pending, seen = [value], {value}
    while pending:
        yield (current := pending.pop())
        for use in current.uses:
            same_rank = all(len(each.shape) == len(current.shape) for each in use.outputs)
            if same_rank and use.name not in ("dot_general", "transpose", "reshape", "gather"):
                pending += [each for each in use.outputs if each not in seen]
                seen.update(use.outputs)


def _reached(value: Value) -> list[Value]:
    """What broadcasting makes of a value, and of what is computed from it entry by entry."""
    uses = (use for each in _entrywise(value) for use in each.uses)
    return [use.outputs[0] for use in uses if use.name == "broadcast_in_dim"]


def _promotions(
    value: Value, strata: tuple[int, ...], people: set[Value], ends: set[Value]
) -> Iterator[bool]:
    """For each time that a value is put along the last axes, whether `[None]` cannot be why."""
    last = tuple(range(len(strata) - len(value.shape), len(strata)))
    for each in _entrywise(value):
        for use in each.uses:
            if use.name == "broadcast_in_dim" and use.params["broadcast_dimensions"] == last:
                wide = use.outputs[0]
                if any(a in people or a in ends for a in _entrywise(wide)):
                    yield wide.shape == strata


def _is_explicit(retrace: Callable[[], Program]) -> bool:
    try:
        with jax.numpy_rank_promotion("raise"):
            retrace()
    except InputError:
        return False
    return True
