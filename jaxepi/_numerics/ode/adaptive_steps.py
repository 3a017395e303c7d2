"""The adaptive steps across one interval: where each ends, and whether it is accepted."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax.lax import stop_gradient
from jaxtyping import Array

from jaxepi._numerics.autodiff import part_like
from jaxepi._numerics.jaxpr import Traced
from jaxepi._numerics.ode.crossings import Bracket, Crossing, before_switch
from jaxepi._numerics.ode.error_control import Probe, Tolerance
from jaxepi._numerics.ode.segments import Pass, Plan, Progress, Segment
from jaxepi._numerics.ode.solvers import Solver, Step
from jaxepi._numerics.while_loop import choose, take

# It is given each error over the error allowed.
_CONTROLLER = diffrax.PIDController(rtol=0.0, atol=1.0, norm=optimistix.max_norm)


class Control(eqx.Module):
    """The carry of the loop over steps. Only `at`, the pair of `t` and `y`, has derivatives."""

    at: tuple[Array, Array]
    progress: Progress
    finished: Array
    stalled: Array
    jumped: Array
    bracket: Bracket
    crossing: Crossing | None
    probe: Probe | None


class _Estimate(NamedTuple):
    """What the error test finds: the value to go on with, and the size of the next step."""

    y: Array
    finite: Array
    accurate: Array
    proposed: Array
    tolerance: Tolerance
    probe: Probe | None


class _Verdict(NamedTuple):
    """Whether a step is kept, whether time moved in it, and whether it passed an event."""

    keep: Array
    moved: Array
    event: Array
    halted: Array
    jumped: Array
    bracket: Bracket
    crossing: Crossing | None
    probe: Probe | None


class Steps(Pass):
    """A pass that chooses its own steps."""

    def start(self) -> Control:
        """Before the first step."""
        problem, fixed, derived = self.problem, self.fixed, self.moving is not None
        bracket = Bracket.start(self.switches, fixed.field, fixed.start, fixed.y)
        # Even an empty interval carries the derivatives in its ends.
        needed = (fixed.end > fixed.start) | derived
        if fixed.saves is not None:
            needed |= fixed.progress.saved < fixed.saves.stop
        return Control(
            at=(problem.start, problem.y),
            progress=fixed.progress,
            finished=~(fixed.go & needed),
            stalled=jnp.asarray(False),
            jumped=jnp.asarray(False),
            bracket=bracket,
            crossing=Crossing.none(bracket.modes) if derived and self.switches.size else None,
            probe=Probe.start(self._from(fixed.y), self.size) if derived else None,
        )

    def more(self, control: Control) -> Array:
        """Whether another step is to be tried."""
        spent = control.progress.steps >= self.problem.max_steps
        return ~(control.finished | control.stalled | spent)

    def _plan(self, control: Control, size: Array, resolution: Array) -> Plan:
        problem, (t, y), first = self.fixed, control.at, control.progress.saved
        stop, saves = self._next_stop(problem, first), problem.saves
        size = jnp.minimum(size, problem.longest)
        if saves is not None and problem.forced:
            # A feature that shows in the saved values is not stepped over.
            ahead = take(saves.times, jnp.minimum(first + 3, len(saves.times) - 1))
            size = jnp.minimum(size, ahead - t)
        # Equal steps, so that no sliver is left at the end.
        left = jnp.ceil((stop - t) / jnp.maximum(size, _shortest(t) / 2))
        target = control.bracket.aim(t, jnp.where(left > 1, t + (stop - t) / left, stop))
        if self.on_time.size:
            target = before_switch(self.on_time, problem.field, t, y, target, resolution)
        chord, shifting = None, jnp.asarray(False)
        if (crossing := control.crossing) is not None:
            chord = crossing.chord(self.switches, problem.field, t, y, control.bracket.dormant)
            shifting = crossing.shifting
            target = jnp.where(
                crossing.across, control.bracket.limit, jnp.where(shifting, t, target)
            )
        arrives, last = (target == stop) & ~shifting, first
        if saves is not None and self.dense:
            last = jax.lax.while_loop(
                lambda row: (row < saves.stop) & (take(saves.times, row) <= target) & ~shifting,
                lambda row: row + 1,
                first,
            )
        elif saves is not None:
            last = first + (arrives & (first < saves.stop))
        tolerance = control.progress.tolerance
        return Plan(target, arrives, first, last, tolerance.absolute(y) / tolerance.rtol, chord)

    def _probed(self, control: Control, plan: Plan) -> tuple[Segment, Step | None]:
        """A step, and in a pass for derivatives the probe's tangent of it."""
        if control.probe is None:
            return self.move(self.problem, control.at, plan), None
        (t, y), problem = control.at, self.problem

        def move(y: Array, moving: Traced) -> tuple[Step, Segment]:
            field = eqx.combine(moving, problem.field)
            segment = self.move(dataclasses.replace(problem, field=field), (t, y), plan)
            return dataclasses.replace(segment.step, dense=None), segment

        point = (y, part_like(self.moving, problem.field))
        direction = (control.probe.tangent, Probe.direction(self.moving))
        _, tangent, segment = jax.jvp(move, point, direction, has_aux=True)
        return segment, stop_gradient(tangent)

    def _jumps(self, switched: Array, step: Step) -> Array:
        """The switches on the state at which the field jumps, in a step that straddles them."""
        # So short a step has an error only where the slope jumps.
        error, slope = (jnp.abs(each[: self.size]).max() for each in (step.error, step.slope))
        on_time = (switched & ~self.switches.on_state).any()
        return switched & ~on_time & (error > 1e-8 * slope)

    def _error_test(
        self, control: Control, length: Array, step: Step, tangent: Step | None
    ) -> _Estimate:
        """Compare a step's errors, and those of the probe's tangent, with the tolerances."""
        (t, y), tolerance, probe = control.at, control.progress.tolerance, control.probe
        first, rtol = t == self.fixed.start, tolerance.rtol
        allowed, raised, tolerance = tolerance.judge(self._from(y), step, first, self.saving)
        finite, ratios = jnp.isfinite(step.y + step.error).all(), jnp.abs(step.error) / allowed
        if probe is not None and tangent is not None:
            probed, probe = probe.judge(step.y, tangent, allowed, rtol)
            ratios = jnp.maximum(ratios, probed)
        accurate, proposed = _adapt(self.fixed.solver, length, jnp.where(finite, ratios, jnp.inf))
        # Across a jump, an entry that starts from 0 has the same relative error in any step.
        small = jnp.abs(step.error).max() <= rtol * jnp.abs(y).max()
        accurate |= (length <= _shortest(t)) & finite & small
        return _Estimate(raised, finite, accurate, proposed, tolerance, probe)

    def _event_test(
        self, control: Control, plan: Plan, step: Step, estimate: _Estimate, located: Array
    ) -> _Verdict:
        """Accept an accurate step, unless it passes an event that is not yet `located`."""
        problem, bracket, crossing = self.fixed, control.bracket, control.crossing
        functions, modes = self.switches.read(problem.field, plan.target, estimate.y)
        passed = estimate.finite & bracket.switched(modes)
        switched, halted = passed.any(), jnp.asarray(False)
        if self.checks:
            halted = (estimate.accurate | switched) & problem.halt(plan.target, estimate.y)
        event = switched | halted
        moved = keep = jnp.where(event, located, estimate.accurate)
        probed = keep
        if crossing is not None:
            assert plan.chord is not None
            special = crossing.shifting | crossing.across
            keep = jnp.where(special, estimate.finite, keep & ~event)
            moved, probed = keep & ~crossing.shifting, keep & ~special
            begun = choose(event & located, crossing.towards(modes), crossing)
            crossing, event = choose(special, crossing.after(plan.chord), begun), event & ~special
        jumps, soon = self._jumps(passed, step), 1e-4 * (problem.end - problem.start)
        onward = bracket.passed(plan.target, functions, modes, jumps, soon)
        bracket = choose(moved, onward, choose(event, bracket.overshot(plan.target), bracket))
        # A linearised field cannot be carried across a jump, nor a derivative along a chatter.
        jumped = problem.linearised & moved & jumps.any()
        jumped |= (control.probe is not None) & bracket.chattering.any()
        probe = choose(probed, estimate.probe, control.probe)
        return _Verdict(keep, moved, event, halted, jumped, bracket, crossing, probe)

    def attempt(self, control: Control) -> tuple[Control, Plan, Segment, Array]:
        """Try a step. The last result says whether it was accepted."""
        fixed, span = stop_gradient(control), self.fixed.end - self.fixed.start
        t, progress = fixed.at[0], fixed.progress
        size = jnp.where(progress.step > 0, progress.step, span / 100)
        resolution = _shortest(t) + 1e-10 * jnp.minimum(size, span)
        plan = self._plan(fixed, size, resolution)
        segment, tangent = self._probed(control, plan)
        step, length = stop_gradient(segment.step), plan.target - t
        estimate = self._error_test(fixed, length, step, tangent)
        verdict = self._event_test(fixed, plan, step, estimate, length <= resolution)

        keep, event, proposed = verdict.keep, verdict.event, estimate.proposed
        size = jnp.where(keep | event, jnp.maximum(size, jnp.where(event, 0, proposed)), proposed)
        tolerance = choose(verdict.moved, estimate.tolerance, progress.tolerance)
        saved, finished = jnp.where(keep, plan.stop, plan.first), keep & plan.arrives
        if self.saving and not self.dense:
            finished &= plan.stop == plan.first
        broken = verdict.halted | verdict.jumped | estimate.tolerance.underflow.regrown.any()
        reached = (segment.after[0], segment.after[1] + (estimate.y - step.y))
        after = Control(
            at=choose(keep, reached, control.at),
            progress=Progress(size, progress.steps + 1, saved, tolerance),
            finished=finished,
            stalled=jnp.where(keep, broken, ~event & (length <= _shortest(t))),
            jumped=verdict.jumped,
            bracket=verdict.bracket,
            crossing=verdict.crossing,
            probe=verdict.probe,
        )
        return after, plan, segment, keep


def _shortest(t: Array) -> Array:
    """The shortest step that rounding allows at a time."""
    eps = jnp.finfo(float).eps
    return 16 * eps * jnp.abs(t) + float(eps) ** 3


def _adapt(solver: Solver, length: Array, ratios: Array) -> tuple[Any, Any]:
    """Whether a step's errors are small enough, and the size of the next step."""
    zero, state = jnp.zeros_like(length), (jnp.ones_like(length), jnp.ones_like(length), False)
    given: Any = (zero, length, zero, zero, None, ratios, solver.error_order, state)
    keep, start, end, *_ = _CONTROLLER.adapt_step_size(*given)
    return keep, end - start
