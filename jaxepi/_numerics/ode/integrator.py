"""Adaptive integration across one interval, and its derivatives.

diffrax's solver, step-size controller and interpolant are driven step by step. `diffeqsolve` is not
called, because its run-time checks are host callbacks, which keep a program out of the compilation
cache; and because it chooses steps for the values alone.

Derivatives come from a pass of their own, whose steps are accurate for them too. Forward mode
carries the tangent along it, and reverse mode records its steps and goes back through them.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.autodiff import is_differentiated, part_like, with_derivatives
from jaxepi._numerics.jaxpr import Traced
from jaxepi._numerics.ode.adaptive_steps import Control, Steps
from jaxepi._numerics.ode.segments import Plan, Problem, Progress, Segment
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


def integrate(problem: Problem) -> tuple[Array, Array | None, Outcome]:
    """The value at the end, the table with the interval's rows filled in, and the outcome."""
    (y, table), outcome = with_derivatives(_values, _tangents, _cotangents, problem, _without_table)
    return y, table, outcome


def _without_table(problem: Problem) -> Problem:
    if problem.saves is None:
        return problem
    return eqx.tree_at(lambda p: p.saves.table, problem, replace_fn=jnp.zeros_like)


def _fill(table: Array | None, plan: Plan, wanted: Array, row: Any) -> Array | None:
    """The table with `row(index)` at each saved time that a step passes, if they are `wanted`."""
    if table is None:
        return None

    def write(index: Array, table: Array, active: Array) -> tuple[Array, Array]:
        return index + 1, put(table, jnp.where(active, index, len(table) - 1), row(index))

    return while_writing(lambda index: wanted & (index < plan.stop), write, plan.first, table)[1]


def _length(problem: Problem) -> int:
    """How many steps a tape holds. Each interval clears its own, so many get short ones."""
    step = 8 * problem.y.size
    room = _SMALL_TAPE if 32 * step <= _SMALL_TAPE else _TAPE
    return max(min(room // step, 256, 512 // problem.intervals), 32)


def _record(problem: Problem, plan: Plan, segment: Segment) -> Any:
    stages = segment.step.dense["k"] if problem.solver.dense else None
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
    jumped = end.jumped | ((moving is not None) & end.bracket.chattering.any())
    time = jnp.where(jumped & ~end.jumped, jnp.max(end.bracket.jumped, initial=-jnp.inf), end.at[0])
    outcome = Outcome(
        time, end.progress, end.stalled | jumped, jumped, ~end.finished & ~end.stalled
    )
    return (end.at[1], table), outcome, (tape, count) if recording else None


def _again(problem: Problem, outcome: Outcome) -> Problem:
    """The problem for a pass for derivatives, which goes only as far as the values did."""
    outcome, failed = jax.lax.stop_gradient(outcome), outcome.stalled | outcome.exhausted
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
    return moving.field, moving.end, saves and (saves.times, saves.read)


def _with(problem: Problem, varied: Any) -> Problem:
    field, end, saving = eqx.combine(varied, _varied(problem))
    saves = problem.saves and dataclasses.replace(problem.saves, times=saving[0], read=saving[1])
    return dataclasses.replace(problem, field=field, end=end, saves=saves)


def _tangents(problem: Problem, outcome: Outcome, tangents: Problem) -> tuple[Array, Array | None]:
    problem = _again(problem, outcome)
    steps, along = Steps(problem, tangents), _varied(tangents)
    point = part_like(along, _varied(problem))

    def attempt(carry: tuple[Control, Any], table: Any, active: Array) -> Any:
        before, tangent = carry
        control, plan, _, keep = steps.attempt(before)

        def move(varied: Any, at: Any) -> Segment:
            return steps.move(_with(problem, varied), at, plan)

        segment, moved = jax.jvp(move, (point, before.at), (along, tangent))

        def row(index: Array) -> Array:
            def read(varied: Any, segment: Segment) -> Array:
                return steps.row(_with(problem, varied), segment, plan, index)

            return jax.jvp(read, (point, segment), (along, moved))[1]

        return (control, choose(keep, moved.after, tangent)), _fill(table, plan, active & keep, row)

    def given(tangent: Array | None, like: Array) -> Array:
        return jnp.zeros_like(like) if tangent is None else tangent

    first = (given(tangents.start, problem.start), given(tangents.y, problem.y))
    table = problem.saves and given(tangents.saves.table, problem.saves.table)  # type: ignore[union-attr]
    carry = (steps.start(), first)
    (end, (_, y)), table = while_writing(lambda c: steps.more(c[0]), attempt, carry, table)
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
        # With nobody infected, the effect of one case grows without bound, and ∞ × 0 is NaN.
        largest = float(jnp.finfo(float).max) ** 0.8
        return add(by_varied, gained), (
            by_t,
            jnp.where(jnp.abs(by_y) > largest, largest * jnp.sign(by_y), by_y),
        )

    totals = (jax.tree.map(jnp.zeros_like, point), (jnp.zeros(()) if steps.timed else None, by_y))
    options: Any = {
        "length": length,
        "most": problem.max_steps,
        "recorded": record and (*record, whole),
    }
    totals, end = backward_pass(steps.more, advance, undo, steps.start(), totals, **options)
    factor = jnp.where(whole, 1.0, _spoiled(end, outcome))
    (field, by_end, saving), (start, y) = jax.tree.map(lambda each: each * factor, totals)
    found = jax.tree.map(jnp.zeros_like, wanted)
    saves = found.saves and dataclasses.replace(
        found.saves, times=saving[0], read=saving[1], table=part_like(found.saves.table, by_table)
    )
    y = part_like(wanted.y, y)
    start = None if wanted.start is None else start
    return dataclasses.replace(found, field=field, start=start, end=by_end, y=y, saves=saves)
