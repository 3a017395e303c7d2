"""Which compartments of a step model hold real numbers, and so must not be rounded."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.errors import warn
from jaxepi._declaration.calendar import undated
from jaxepi._declaration.expectation import Probe
from jaxepi._declaration.placement import asked_once
from jaxepi._declaration.step_model import StepModel
from jaxepi._declaration.system import AbstractModel, State
from jaxepi._numerics.jaxpr import Operation, Program, Traced
from jaxepi._numerics.tracing import is_traced

_ROUNDING = {"floor", "ceil", "round"}
_PRODUCTS = {"mul", "dot_general"}
_KEEP_WHOLE = _PRODUCTS | {
    *("add", "sub", "neg", "abs", "max", "min", "clamp", "select_n", "convert_element_type"),
    *("reduce_sum", "reduce_max", "reduce_min", "cumsum", "copy", "stop_gradient", "iota"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "slice"),
    *("concatenate", "stack", "unstack", "split", "dynamic_slice", "dynamic_update_slice"),
    *("gather", "scatter", "scatter-add", "scatter-sub"),
}
_SMALL = 50  # Below this, rounding can change an amount by over 1%.


class _Kind(IntEnum):
    """What a value is made of. A sum is of the greatest kind among its terms."""

    WHOLE = 0
    STATE = 1
    COUNT = 2
    FRACTION = 3


class _Compartments(NamedTuple):
    """What a step does with the compartments that are not the trials of any draw.

    Attributes:
        fractional: Those that it makes fractions of.
        uncounted: Those, and the ones that no count reaches.
        continuous: Whether the model has a normal or gamma draw.
    """

    fractional: tuple[str, ...]
    uncounted: tuple[str, ...]
    continuous: bool


def real_valued(model: AbstractModel) -> tuple[str, ...]:
    """The compartments that hold no counts, in a step model with a normal or gamma draw.

    A model that draws only counts has none, so that its seeded paths stay as they were released.
    """
    if not isinstance(model, StepModel):
        return ()
    found = asked_once(_classified, undated(model))
    return found.uncounted if found.continuous else ()


def warn_of_rounding(model: StepModel, start: float) -> None:
    """Say if a small fraction will be rounded, in a compartment that the step leaves fractional."""
    found = asked_once(_classified, undated(model.stamped()))
    if found.continuous or not found.fractional or is_traced(model):
        return
    state = model.initial_state(p := model.at(start))
    changes = (model.jump(index, start, state, p) for index in range(len(model.impulses)))
    for amounts in (state, *changes):
        for name in (name for name in found.fractional if name in amounts):
            values = np.zeros(0) if is_traced(amounts[name]) else np.ravel(amounts[name])
            if (odd := values[(abs(values) < _SMALL) & (abs(values - values.round()) > 1e-9)]).size:
                warn(
                    f"{'The initial value' if amounts is state else 'An impulse'} {odd[0]:g} of "
                    f"{name!r} is rounded at random to whole people, though the step makes "
                    "fractions of it. Keep a real-valued state in history=, and record it as an "
                    "output; or have the step draw from normal or gamma."
                )
                return


def _classified(model: StepModel) -> _Compartments:
    shapes, continuous = model.abstractly(lambda t, state, p: state), list[bool]()

    def step(state: State, t: Array, model: StepModel) -> Any:
        p, first, draw = model.at(t), Probe(), Probe()
        model.initial_state(p, first)
        following = model.advance(t, state, p, draw)[0]
        continuous.extend(True for _ in first.moments + draw.moments)
        return following, draw.trials

    traced, names = Traced.of(step, shapes, np.zeros(()), model), sorted(shapes)
    program = traced.program()
    before, after = program.inputs[: len(names)], program.outputs[: len(names)]
    fixed = {**program.known, **dict(zip(program.consts, traced.consts, strict=True))}
    kinds = {v: _Kind.WHOLE for v, each in fixed.items() if _is_whole(each)}
    kinds |= dict.fromkeys(before, _Kind.STATE)
    trials, last = set(program.outputs[len(names) :]), None
    while last != (last := (len(trials), [kinds[each] for each in before])):
        for operation in program.operations:
            kinds |= dict.fromkeys(operation.results, _kind(program, operation, kinds))
        for operation in reversed(program.operations):
            if operation.name in _KEEP_WHOLE and trials.intersection(operation.results):
                trials.update(filter(program.is_real, operation.operands))
        for old, new in zip(before, after, strict=True):
            kinds[old] = max(kinds[old], kinds.get(new, _Kind.FRACTION))
            trials |= {new} if old in trials else set()
    free = {
        name: kinds[value]
        for name, value in zip(names, before, strict=True)
        if name in model.compartments and value not in trials
    }
    return _Compartments(
        tuple(name for name, kind in free.items() if kind == _Kind.FRACTION),
        tuple(name for name, kind in free.items() if kind != _Kind.COUNT),
        any(continuous),
    )


def _is_whole(constant: Any) -> bool:
    if is_traced(constant) or not jnp.issubdtype(jnp.result_type(constant), jnp.floating):
        return False
    return bool((np.floor(values := np.asarray(constant)) == values).all())


def _kind(program: Program, operation: Operation, kinds: dict[int, _Kind]) -> _Kind:
    if operation.name in _ROUNDING:
        return _Kind.COUNT
    real = filter(program.is_real, operation.operands)
    *others, most = sorted([_Kind.WHOLE, *(kinds.get(each, _Kind.FRACTION) for each in real)])
    if operation.name not in _KEEP_WHOLE or (operation.name in _PRODUCTS and any(others)):
        return _Kind.FRACTION
    return most
