"""Adaptive integration across one interval, and its derivatives.

diffrax's solvers are driven step by step. `diffeqsolve` is not called, because its run-time checks
are host callbacks, which keep a program out of the compilation cache; and because it chooses steps
for the values alone.

A pass for derivatives takes steps that are accurate for them too. Forward mode carries the tangents
along it, and reverse mode records its steps and goes back through them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike

from jaxepi._numerics.autodiff import bounded, is_differentiated, part_like, with_derivatives
from jaxepi._numerics.deferred import deferred
from jaxepi._numerics.directions import in_first_direction
from jaxepi._numerics.jaxpr import Traced
from jaxepi._numerics.ode.adaptive_steps import Control, Steps
from jaxepi._numerics.ode.error_control import Probe
from jaxepi._numerics.ode.firing import Firing, condition_switches
from jaxepi._numerics.ode.segments import Plan, Problem, Progress, Segment
from jaxepi._numerics.ode.solvers import Step
from jaxepi._numerics.types import PyTree
from jaxepi._numerics.while_loop import backward_pass, blank_tape, choose, put, take, while_writing

# How many numbers a tape may hold. A larger one would split a small model's sampler, which the CPU
# compiler otherwise makes into one kernel.
_SMALL_TAPE, _TAPE = 2**13, 2**20


class Outcome(eqx.Module):
    """Where the integration of an interval ended, and why if it ended early."""

    time: Array
    progress: Progress
    stalled: Array
    jumped: Array
    exhausted: Array
    firing: Firing | None


def integrate(problem: Problem, spare: ArrayLike) -> tuple[Array, Array | None, Outcome]:
    """The value at the end, the table with the interval's rows filled in, and the outcome.

    `spare` is what `with_sensitivities` gave, or 0.
    """
    passes = (_run, _tangents, _cotangents)
    (y, table), outcome = with_derivatives(*passes, problem, _without_table, _together, spare)
    return y, table, outcome


def _run(problem: Problem, moving: Problem | None) -> tuple[Any, Outcome, Any]:
    if moving is not None:
        return _values(problem, moving)
    flag, above, firing = problem.go, problem.progress.above, None
    if problem.events and above is not None:
        firing = Firing.start(condition_switches(problem.events), above, problem.y)
    outcome = Outcome(problem.start, problem.progress, flag, flag, flag, firing)
    like = ((problem.y, problem.saves and problem.saves.table), outcome, None)
    return deferred(lambda problem: _values(problem, None), like, problem)


def _outcome(end: Control, derived: bool) -> Outcome:
    jumped, time = end.jumped, end.at[0]
    if derived and end.modes:
        jumped |= end.modes.chattering.any()
        time = jnp.where(jumped & ~end.jumped, end.modes.jumped.max(), time)
    exhausted = ~end.finished & ~end.stalled
    return Outcome(time, end.progress, end.stalled | jumped, jumped, exhausted, end.firing)


def _without_table(problem: Problem) -> Problem:
    if problem.saves is None:
        return problem
    return eqx.tree_at(lambda p: p.saves.table, problem, replace_fn=jnp.zeros_like)


def _fill(tables: PyTree, plan: Plan, wanted: Array, row: Callable[[Array], PyTree]) -> PyTree:
    """The tables with `row(index)` at each saved time that a step passes, if they are `wanted`."""
    if not (leaves := jax.tree.leaves(tables)):
        return tables

    def write(index: Array, tables: PyTree, active: Array) -> tuple[Array, PyTree]:
        return index + 1, put(tables, jnp.where(active, index, len(leaves[0]) - 1), row(index))

    return while_writing(lambda index: wanted & (index < plan.stop), write, plan.first, tables)[1]


def _length(problem: Problem) -> int:
    """How many steps a tape holds. Each interval clears its own, so many get short ones."""
    step = 8 * problem.y.size
    if _is_large(problem):  # A step then takes an eighth of the room.
        return max(min(max(64 * _TAPE // step, 256), 1024 // problem.intervals), 32)
    room = _SMALL_TAPE if 32 * step <= _SMALL_TAPE else _TAPE
    return max(min(room // step, 256, 512 // problem.intervals), 32)


def _is_large(problem: Problem) -> bool:
    """Whether a tape is better spent on more steps than on each step's slopes."""
    return 8 * problem.y.size * min(256, 512 // problem.intervals) > _TAPE


def _record(problem: Problem, plan: Plan, segment: Segment) -> Any:
    stages = segment.step.dense["k"] if problem.solver.dense and not _is_large(problem) else None
    return segment.before, dataclasses.replace(plan, stages=stages)


def _values(problem: Problem, moving: Problem | None) -> tuple[Any, Outcome, Any]:
    """The values. If derivatives are to follow, and there is room, their steps are recorded too."""
    length = _length(problem)
    recording = moving is not None and problem.intervals <= 4 and length > 32
    steps = Steps(problem, moving if recording else None, checks=True)
    try_step: Any = steps.attempt
    first, tape = steps.start(), None
    if recording:
        try_step = Traced.of(try_step, first)
        tape = blank_tape(_record(problem, *jax.eval_shape(try_step, first)[1:3]), length)

    def attempt(carry: tuple[Control, Array], tables: Any, active: Array) -> Any:
        (control, plan, segment, keep), (table, tape) = try_step(carry[0]), tables
        table = _fill(table, plan, active & keep, lambda i: steps.row(problem, segment, plan, i))
        if recording:
            tape = put(tape, jnp.minimum(carry[1], length), _record(problem, plan, segment))
        return (control, carry[1] + keep), (table, tape)

    tables = (problem.saves and problem.saves.table, tape)
    carry = (first, jnp.zeros((), int))
    (end, count), (table, tape) = while_writing(lambda c: steps.more(c[0]), attempt, carry, tables)
    outcome = _outcome(end, moving is not None)
    return (end.at[1], table), outcome, (tape, count) if recording else None


def _again(problem: Problem, outcome: Outcome) -> Problem:
    """The problem for a pass for derivatives, which goes only as far as the values did."""
    outcome, failed = stop_gradient(outcome), outcome.stalled | outcome.exhausted
    saves = problem.saves and dataclasses.replace(problem.saves, stop=outcome.progress.saved)
    return dataclasses.replace(
        problem,
        end=jnp.where(failed, outcome.time, problem.end),
        progress=dataclasses.replace(
            problem.progress, steps=jnp.zeros_like(problem.progress.steps)
        ),
        saves=saves,
        max_steps=4 * problem.max_steps + 1000,
    )


def _spoiled(end: Control, outcome: Outcome) -> Array:
    """NaN if the values reached the end and their derivatives did not, and otherwise 1."""
    return jnp.where(end.finished | outcome.stalled | outcome.exhausted, 1.0, jnp.nan)


def _varied(moving: Problem) -> Any:
    """The parts of a problem that a step and a saved row read."""
    saves = moving.saves
    return moving.field, moving.events, moving.end, saves and (saves.times, saves.read)


def _with(problem: Problem, varied: Any) -> Problem:
    field, events, end, saving = eqx.combine(varied, _varied(problem))
    saves = problem.saves and dataclasses.replace(problem.saves, times=saving[0], read=saving[1])
    return dataclasses.replace(problem, field=field, events=events, end=end, saves=saves)


def _forward(problem: Problem, tangents: Problem, spare: Array | None) -> Any:
    """The last control, its value's tangent, and the table beside its own.

    If there is a `spare` direction, the probe goes in it, and this is the pass for the values too.
    """
    steps, along = Steps(problem, tangents, checks=spare is not None), _varied(tangents)
    point = part_like(along, _varied(problem))
    if spare is not None:
        along = (choose(spare, Probe.direction(steps.moving), along[0]), *along[1:])

    def attempt(carry: tuple[Control, Any], tables: Any, active: Array) -> Any:
        before, (by_t, by_y) = carry
        plan, real = steps.plan(before), before.at if steps.timed else (None, before.at[1])

        def move(varied: Any, real: Any) -> tuple[Any, Segment]:
            segment = steps.move(_with(problem, varied), eqx.combine(real, before.at), plan)
            return (steps.varying(segment), segment.step.error), segment

        start = by_y if spare is None else jnp.where(spare, before.probe.tangent, by_y)  # type: ignore[union-attr]
        found = jax.jvp(move, (point, real), (along, (by_t, start)), has_aux=True)
        (varying, _), (moved, error), segment = found
        if spare is None:
            probed = steps.probed(before, plan)[1]
        else:
            probed = in_first_direction(stop_gradient(Step(moved.step.y, error, None, None)))
        control, keep = steps.judge(before, plan, segment, probed)

        def row(index: Array) -> tuple[Array, Array]:
            def read(varied: Any, varying: Segment) -> Array:
                return steps.row(_with(problem, varied), eqx.combine(varying, segment), plan, index)

            return jax.jvp(read, (point, varying), (along, moved))

        after = choose(keep, (moved.after[0], bounded(moved.after[1])), (by_t, by_y))
        return (control, after), _fill(tables, plan, active & keep, row)

    def given(tangent: Array | None, like: Array) -> Array:
        return jnp.zeros_like(like) if tangent is None else tangent

    first = (
        given(tangents.start, problem.start) if steps.timed else None,
        given(tangents.y, problem.y),
    )
    tables: PyTree = (None, None)
    if problem.saves and tangents.saves:
        tables = (problem.saves.table, given(tangents.saves.table, problem.saves.table))
    carry = (steps.start(), first)
    (end, (_, y)), tables = while_writing(lambda c: steps.more(c[0]), attempt, carry, tables)
    return end, y, tables


def _together(problem: Problem, tangents: Problem, spare: Array) -> Any:
    end, y, (table, by_table) = _forward(problem, tangents, spare)
    return (end.at[1], table), _outcome(end, True), (y, by_table)


def _tangents(problem: Problem, outcome: Outcome, tangents: Problem) -> tuple[Array, Array | None]:
    end, y, (_, table) = _forward(_again(problem, outcome), tangents, None)
    factor = _spoiled(end, outcome)
    if table is not None:
        table = jax.lax.cond(factor == 1, lambda table: table, lambda table: table * factor, table)
    return y * factor, table


def _cotangents(
    problem: Problem, outcome: Outcome, record: Any, wanted: Problem, cotangents: Any
) -> Any:
    length, whole = _length(problem), jnp.asarray(False)
    if record is not None:
        # A tape holds no derivatives of its own, so a second derivative takes the steps again.
        whole = (record[1] <= length) & ~is_differentiated(problem)
    problem = _again(problem, outcome)
    steps, (by_y, by_table) = Steps(problem, wanted), cotangents
    point = part_like(_varied(wanted), _varied(problem))

    def advance(before: Control) -> tuple[Control, Any, Array]:
        control, plan, segment, keep = steps.attempt(before)
        return control, _record(problem, plan, segment), keep

    def add(a: Any, b: Any) -> Any:
        return jax.tree.map(jnp.add, a, b)

    def undo(totals: Any, record: Any) -> Any:
        (by_varied, by_after), (at, plan) = totals, record
        real = at if steps.timed else (None, at[1])
        if plan.stages is None and problem.solver.dense:
            plan = dataclasses.replace(plan, stages=steps.move(problem, at, plan).step.dense["k"])

        def move(varied: Any, real: Any) -> tuple[Segment, Segment]:
            segment = steps.move(_with(problem, varied), eqx.combine(real, at), plan)
            return steps.varying(segment), segment

        varying, pull, segment = jax.vjp(move, point, real, has_aux=True)
        by_segment = dataclasses.replace(jax.tree.map(jnp.zeros_like, varying), after=by_after)

        def row(index: Array, totals: Any) -> Any:
            def read(varied: Any, varying: Segment) -> Array:
                return steps.row(_with(problem, varied), eqx.combine(varying, segment), plan, index)

            return add(totals, jax.vjp(read, point, varying)[1](take(by_table, index)))

        if by_table is not None:
            both = (by_varied, by_segment)
            by_varied, by_segment = jax.lax.fori_loop(plan.first, plan.stop, row, both)
        gained, (by_t, by_y) = pull(by_segment)
        return add(by_varied, gained), (by_t, bounded(by_y))

    totals = (jax.tree.map(jnp.zeros_like, point), (jnp.zeros(()) if steps.timed else None, by_y))
    options: Any = {
        "length": length,
        "most": problem.max_steps,
        "recorded": record and (*record, whole),
    }
    totals, end = backward_pass(steps.more, advance, undo, steps.start(), totals, **options)
    factor = jnp.where(whole, 1.0, _spoiled(end, outcome))
    (field, events, by_end, saving), (start, y) = jax.tree.map(lambda each: each * factor, totals)
    found = jax.tree.map(jnp.zeros_like, wanted)
    saves = found.saves and dataclasses.replace(
        found.saves, times=saving[0], read=saving[1], table=part_like(found.saves.table, by_table)
    )
    y = part_like(wanted.y, y)
    start = None if wanted.start is None else start
    return dataclasses.replace(
        found, field=field, events=events, start=start, end=by_end, y=y, saves=saves
    )
