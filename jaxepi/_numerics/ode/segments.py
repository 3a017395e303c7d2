"""An initial value problem, and a step through it as a function that can be differentiated."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from jaxepi._numerics.autodiff import part_like
from jaxepi._numerics.jaxpr import Traced
from jaxepi._numerics.ode.crossings import Chord
from jaxepi._numerics.ode.error_control import Tolerance
from jaxepi._numerics.ode.firing import Aim, Events, condition_switches
from jaxepi._numerics.ode.solvers import Solver, Step
from jaxepi._numerics.ode.switches import BANDS, EVERY, Switches
from jaxepi._numerics.while_loop import take


class Progress(eqx.Module):
    """What one interval hands to the next.

    Attributes:
        step: The step size to try; 0 until it is known.
        steps: How many steps have been tried.
        saved: How many of the saved times have been passed.
        above: Which of the events' conditions were above zero when last looked at.
    """

    step: Array
    steps: Array
    saved: Array
    tolerance: Tolerance
    above: Array | None


class Saves(eqx.Module):
    """The saved times, and what is kept at them.

    The entries of `y` after the state are then counts since the last saved time.

    Attributes:
        times: All of the run's saved times.
        stop: How many of them come before the interval's end, or belong to it.
        read: Gives a row of the table from `t` and `y`.
        table: One row for each time, and a spare one.
    """

    times: Array
    stop: Array
    read: Traced
    table: Array


class Problem(eqx.Module):
    """`dy/dt = field(t, y)` from `start` to `end`, if `go`, or until `halt(t, y)` is true.

    Attributes:
        longest: The longest step.
        intervals: How many intervals the whole run has.
        forced: Whether the field reads `t` by a function that may have brief features.
        linearised: Whether the field holds its own slope in the state, which a jump would spoil.
    """

    field: Traced
    halt: Traced
    y: Array
    start: Array
    end: Array
    go: Array
    longest: Array
    progress: Progress
    saves: Saves | None
    events: Events | None
    solver: Solver = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    intervals: int = eqx.field(static=True)
    forced: bool = eqx.field(static=True)
    linearised: bool = eqx.field(static=True)


class Plan(eqx.Module):
    """A step as the controller chose it.

    Attributes:
        target: Where it ends.
        arrives: Whether that is the next stop, whose own derivatives the end then has.
        first: The first saved time that it passes.
        stop: One more than the last.
        least: The size below which an entry's error is absolute.
        stages: Its slopes, once it has been taken, if the solver can use them again.
    """

    target: Array
    arrives: Array
    first: Array
    stop: Array
    least: Array | None
    chord: Chord | None
    aim: Aim | None
    stages: Array | None = None


class Segment(eqx.Module):
    """A step that has been taken, from `before` to `after`. Both are pairs of `t` and `y`."""

    before: tuple[Any, Array]
    after: tuple[Any, Array]
    step: Step


class Pass:
    """One pass through a problem: for its values, or else for its derivatives.

    Args:
        problem: The problem.
        moving: In a pass for derivatives, the part of the problem in which they are taken.
        checks: Whether it looks for faults in the model, which one pass through a problem does.
    """

    def __init__(
        self, problem: Problem, moving: Problem | None = None, checks: bool = False
    ) -> None:
        self.checks = checks
        self.problem, self.fixed = problem, stop_gradient(problem)
        self.size, self.saving = problem.progress.tolerance.size, problem.saves is not None
        self.on_time = Switches(problem.field, on_state=())
        every = moving is not None or problem.linearised
        self.switches = Switches(problem.field, EVERY if every else BANDS)
        self.conditions: Any = problem.events and condition_switches(problem.events)
        self.dense = self.saving and problem.solver.dense
        self.moving: Any = None
        self.timed = False
        if moving is not None:
            self.moving = part_like(moving.field, self.fixed.field)
            # An interpolant's slope in time is less accurate than its value.
            times = [moving.start, moving.end, moving.saves and moving.saves.times]
            self.dense &= all(each is None for each in times)
            self.timed = bool(self.switches.size or problem.events) or any(
                each is not None for each in times
            )

    def varying(self, segment: Segment) -> Segment:
        """The part of a segment that has derivatives in this pass."""
        step: Any = segment.step
        step = dataclasses.replace(
            step, error=None, slope=None, dense=step.dense if self.dense else None
        )
        if self.timed:
            return dataclasses.replace(segment, step=step)
        return Segment((None, segment.before[1]), (None, segment.after[1]), step)

    def _from(self, y: Array) -> Array:
        """Counts start each step at 0, so that a small one is not lost beside a running total."""
        return jnp.where(jnp.arange(y.size) < self.size, y, 0.0) if self.saving else y

    def _next_stop(self, problem: Problem, saved: Array) -> Array:
        if problem.saves is None or self.dense:
            return problem.end
        return jnp.where(saved < problem.saves.stop, take(problem.saves.times, saved), problem.end)

    def move(self, problem: Problem, at: tuple[Array, Array], plan: Plan) -> Segment:
        """Take a step. Its derivatives in `problem` and `at` are those of the solution."""
        (t, y), chord, n = at, plan.chord, self.size
        end = jnp.where(plan.arrives, self._next_stop(problem, plan.first), plan.target)
        if chord is not None:
            end = chord.end(self.switches, problem.field, t, y, end)
        if plan.aim and problem.events:
            end = plan.aim.end(self.conditions, problem.events, t, y, end)
        held = None if chord is None else chord.held

        def field(t: Array, y: Array) -> Array:
            return self.switches.field(problem.field, t, y, held)

        step = problem.solver.step(field, t, end, self._from(y), plan.least, plan.stages)
        if plan.aim and problem.events:
            step = dataclasses.replace(step, y=plan.aim.fired(problem.events, end, step.y))
        segment = Segment(at, (end, step.y), step)
        if not self.saving or y.size == n:
            return segment
        after = step.y - self._counted(problem, segment, plan, plan.stop)
        return Segment(at, (end, after), step)

    def _interpolate(self, problem: Problem, segment: Segment, t: Array) -> Array:
        if not self.dense:
            return segment.step.y
        start, length = segment.before[0], segment.after[0] - segment.before[0]
        return problem.solver.interpolate(
            segment.step, (t - start) / jnp.where(length > 0, length, 1)
        )

    def _counted(self, problem: Problem, segment: Segment, plan: Plan, row: Array) -> Array:
        """The step's counts at the saved time before this one, and 0 for the state."""
        assert problem.saves is not None
        before = jnp.maximum(row - 1, 0)
        t = jnp.where(row > plan.first, take(problem.saves.times, before), segment.before[0])
        found = jnp.where(
            row > plan.first, self._interpolate(problem, segment, t), -segment.before[1]
        )
        return jnp.where(jnp.arange(found.size) < self.size, 0.0, found)

    def row(self, problem: Problem, segment: Segment, plan: Plan, row: Array) -> Array:
        """What is kept at a saved time that the step passes."""
        assert problem.saves is not None
        t = take(problem.saves.times, row)
        y = self._interpolate(problem, segment, t)
        if y.size > self.size:
            y -= self._counted(problem, segment, plan, row)
        return problem.saves.read(t, y)
