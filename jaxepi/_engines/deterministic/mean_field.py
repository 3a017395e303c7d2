"""The deterministic engine for step models."""

from functools import partial
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._declaration import AbstractModel, triggers
from jaxepi._declaration.expectation import Expectation
from jaxepi._declaration.names import Names
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import (
    BAD_IMPULSE,
    BAD_INITIAL,
    BAD_STATE,
    ENDLESS,
    Failure,
    check_conditions,
    check_state,
)
from jaxepi._engines.core.method import Deterministic, Solution, observe, require_step, zero_counts
from jaxepi._engines.core.time_grid import check_span, parameters_of_step, steps_by
from jaxepi._engines.core.timeline import Interval, stops, walk
from jaxepi._numerics.elementary import floor
from jaxepi._numerics.singularities import with_finite_slopes
from jaxepi._numerics.while_loop import loop

# Rounds of triggers that set each other off, beyond one for each condition.
_CASCADE = 8


class _Carry(eqx.Module):
    step: Array
    state: State
    counts: State
    failure: Failure


class MeanField(Deterministic):
    """Run a `StepModel` with every draw replaced by its mean. The result is differentiable.

    A time between two steps shows the state after the earlier one.

    Example:
        >>> out = je.simulate(je.models.hiv_risk_groups(), [0, 365], method=je.MeanField())
    """

    def check(self, model: AbstractModel, times: np.ndarray | None) -> None:
        check_span(times, require_step(self, model).dt)

    def solve(
        self, model: AbstractModel, times: Array, record: tuple[str, ...], steps: int | None = None
    ) -> Solution:
        """One path. If most intervals have no more than `steps`, a gradient is quicker for it."""
        model, start = require_step(self, model), times[0]
        state = triggers.begin(model, start, model.initial_state(first := model.at(start)), first)

        def checked(t: Array, before: State, after: State, code: int, index: int = -1) -> Any:
            # All of a compartment, taken in parts, may overdraw it by rounding.
            slack = 1e3 * jnp.finfo(float).eps * model.pack(before).max()
            failure = check_state(model, t, after, code, index=index, slack=slack)
            return {**after, **{name: floor(after[name]) for name in model.compartments}}, failure

        def added(t: Array, before: State, amounts: State, index: int) -> tuple[State, Failure]:
            after = {name: value + amounts.get(name, 0.0) for name, value in before.items()}
            return checked(t, before, after, BAD_IMPULSE, index)

        def triggered(carry: _Carry, t: Array, p: Names) -> _Carry:
            """After all the switches and triggers that are due, and those that they set off."""
            if not (listed := triggers.conditions(model)):
                return carry

            def look(state: State, failure: Failure) -> tuple[State, list[Array], Failure]:
                unknown = check_conditions(t, triggers.levels(model, t, state, p))
                return *triggers.look(model, t, state, p), failure.then(unknown)

            def fire(state: State, risen: list[Array], failure: Failure) -> Any:
                for each, where in zip(listed, risen, strict=True):
                    act = partial(triggers.fire, model, each, t, p=p, risen=where)
                    state, amounts = with_finite_slopes(act, state)
                    state, found = added(t, state, amounts, each.impulse)
                    failure = failure.then(found)
                return look(state, failure)

            def due(found: Any) -> Array:
                return jnp.stack([each.any() for each in found[1]])

            def rounds(found: Any) -> Any:
                def one(found: Any, _: None) -> Any:
                    return fire(*found), None

                return jax.lax.scan(one, found, length=len(listed) + _CASCADE)[0]

            found = look(carry.state, carry.failure)
            found = jax.lax.cond(eqxi.unvmap_any(due(found).any()), rounds, lambda f: f, found)
            endless = Failure.when(due(found).any(), ENDLESS, time=t, index=due(found).argmax())
            return _Carry(carry.step, found[0], carry.counts, found[2].then(endless))

        def one_step(carry: _Carry) -> _Carry:
            t, p = parameters_of_step(model, start, carry.step)
            after, counted = with_finite_slopes(
                lambda state: model.advance(t, state, p, Expectation()), carry.state
            )
            after, failure = checked(t + model.dt, carry.state, after, BAD_STATE)
            counts = {name: total + counted[name] for name, total in carry.counts.items()}
            carry = _Carry(carry.step + 1, after, counts, failure)
            return triggered(carry, *parameters_of_step(model, start, carry.step))

        def advance(carry: _Carry, interval: Interval) -> _Carry:
            last = steps_by(start, interval.end, model.dt)

            def more(carry: _Carry) -> Array:
                return (carry.step < last) & carry.failure.ok

            short = stops(model, times) * (steps or 512) <= 2**15
            return loop(more, one_step, carry, record=short, turns=steps)

        def jump(carry: _Carry, index: int, interval: Interval) -> _Carry:
            t, before = interval.end, carry.state
            p = interval.parameters(model, t)
            amounts = with_finite_slopes(lambda state: model.jump(index, t, state, p), before)
            after, failure = added(t, before, amounts, index)
            carry = _Carry(carry.step, after, carry.counts, carry.failure.then(failure))
            return triggered(carry, t, p)

        def save(carry: _Carry, _: Array, interval: Interval) -> tuple[_Carry, Any]:
            p = interval.parameters(model, interval.end)
            values = observe(model, record, interval.end, carry.state, carry.counts, p)
            values = {name: jnp.where(carry.failure.ok, v, jnp.nan) for name, v in values.items()}
            counts = jax.tree.map(jnp.zeros_like, carry.counts)
            return _Carry(carry.step, carry.state, counts, carry.failure), values

        failure = check_state(model, start, state, BAD_INITIAL)
        carry = _Carry(jnp.zeros((), int), state, zero_counts(model, record), failure)
        carry, values = walk(
            model, times, triggered(carry, start, first), advance, jump, save, breaks=False
        )
        return Solution(values, carry.failure)
