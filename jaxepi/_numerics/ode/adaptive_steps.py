"""The adaptive steps across one interval: where each ends, and whether it is accepted."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from jaxepi._numerics.autodiff import part_like
from jaxepi._numerics.jaxpr import Traced
from jaxepi._numerics.ode.crossings import Bracket, Crossing, Modes, before_switch
from jaxepi._numerics.ode.error_control import Probe, Tolerance
from jaxepi._numerics.ode.firing import Firing, watch
from jaxepi._numerics.ode.segments import Pass, Plan, Progress, Segment
from jaxepi._numerics.ode.solvers import Solver, Step
from jaxepi._numerics.vectors import largest
from jaxepi._numerics.while_loop import choose, take


class Control(eqx.Module):
    """The carry of the loop over steps. Only `at`, the pair of `t` and `y`, has derivatives."""

    at: tuple[Array, Array]
    progress: Progress
    finished: Array
    stalled: Array
    jumped: Array
    bracket: Bracket
    modes: Modes | None
    crossing: Crossing | None
    firing: Firing | None
    probe: Probe | None


class _Estimate(NamedTuple):
    """What the error test finds: the value to go on with, and the size of the next step."""

    y: Array
    finite: Array
    accurate: Array
    proposed: Array
    tolerance: Tolerance
    probe: Probe | None


class Steps(Pass):
    """A pass that chooses its own steps."""

    def start(self) -> Control:
        """Before the first step."""
        problem, fixed, derived = self.problem, self.fixed, self.moving is not None
        modes = firing = None
        if self.switches.size:
            modes = Modes.start(
                self.switches, *self.switches.read(fixed.field, fixed.start, fixed.y)
            )
        if fixed.progress.above is not None:
            firing = Firing.start(self.conditions, fixed.progress.above, fixed.y)
        # Even an empty interval carries the derivatives in its ends.
        needed = (fixed.end > fixed.start) | (derived or firing is not None)
        if fixed.saves is not None:
            needed |= fixed.progress.saved < fixed.saves.stop
        return Control(
            at=(problem.start, problem.y),
            progress=fixed.progress,
            finished=~(fixed.go & needed),
            stalled=jnp.asarray(False),
            jumped=jnp.asarray(False),
            bracket=Bracket(jnp.full_like(fixed.start, jnp.inf), jnp.asarray(False)),
            modes=modes,
            crossing=Crossing.none(modes.now) if derived and modes else None,
            firing=firing,
            probe=Probe.start(self._from(fixed.y), self.size) if derived else None,
        )

    def more(self, control: Control) -> Array:
        """Whether another step is to be tried."""
        spent = control.progress.steps >= self.problem.max_steps
        return ~(control.finished | control.stalled | spent)

    def _sizes(self, control: Control) -> tuple[Array, Array]:
        """The size of step to try, and the length within which an event counts as located."""
        span, step = self.fixed.end - self.fixed.start, control.progress.step
        # A condition that reads the time may swing while the state stands still.
        size = jnp.where(step > 0, step, span / (1e4 if control.firing else 100))
        return size, _shortest(control.at[0]) + 1e-10 * jnp.minimum(size, span)

    def plan(self, control: Control) -> Plan:
        """Choose the next step."""
        control = stop_gradient(control)
        problem, (t, y), first = self.fixed, control.at, control.progress.saved
        stop, saves = self._next_stop(problem, first), problem.saves
        size, resolution = self._sizes(control)
        size = jnp.minimum(size, problem.longest)
        if saves is not None and problem.forced:
            # A feature that shows in the saved values is not stepped over.
            ahead = take(saves.times, jnp.minimum(first + 3, len(saves.times) - 1))
            size = jnp.minimum(size, jnp.maximum(ahead - t, 4 * resolution))
        # Equal steps, so that no sliver is left at the end.
        left = jnp.ceil((stop - t) / jnp.maximum(size, _shortest(t) / 2))
        target = control.bracket.aim(t, jnp.where(left > 1, t + (stop - t) / left, stop))
        if self.on_time.size:
            target = before_switch(self.on_time, problem.field, t, y, target, resolution)
        chord = aim = None
        ordinary: Any = True
        if (crossing := control.crossing) and control.modes:
            chord = crossing.chord(self.switches, problem.field, t, y, control.modes.dormant)
            ordinary = ~crossing.shifting
            target = jnp.where(
                crossing.across, control.bracket.limit, jnp.where(ordinary, target, t)
            )
        if (firing := control.firing) and problem.events:
            aim = firing.aim(self.conditions, problem.events, problem.field, t, y, 100 * resolution)
            target = jnp.where(firing.busy, t, target)
            # A step that may straddle an event leaves its saved times until after the firing.
            ordinary &= ~firing.busy & ((target == t) | (target - t > resolution))
        arrives, last = (target == stop) & ordinary, first
        if saves is not None and self.dense:
            last = jax.lax.while_loop(
                lambda row: (row < saves.stop) & (take(saves.times, row) <= target) & ordinary,
                lambda row: row + 1,
                first,
            )
        elif saves is not None:
            last = first + (arrives & (first < saves.stop))
        tolerance = control.progress.tolerance
        least = None if problem.solver.dense else tolerance.absolute(y) / tolerance.rtol
        return Plan(target, arrives, first, last, least, chord, aim)

    def probed(self, control: Control, plan: Plan) -> tuple[Segment, Step | None]:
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
        accurate, proposed = _adapt(
            self.fixed.solver, length, jnp.where(finite, largest(ratios), jnp.inf)
        )
        # Across a jump, an entry that starts from 0 has the same relative error in any step.
        small = largest(jnp.abs(step.error)) <= rtol * largest(jnp.abs(y))
        accurate |= (length <= _shortest(t)) & finite & small
        return _Estimate(raised, finite, accurate, proposed, tolerance, probe)

    def _watch(
        self, control: Control, plan: Plan, estimate: _Estimate
    ) -> tuple[_Estimate, Array, Array]:
        """Shorten a step that could hide a condition's brief rise, and find the first switch."""
        assert control.firing and self.fixed.events
        (t, y), problem = control.at, self.fixed
        ends, length = (jnp.stack([t, plan.target]), jnp.stack([y, estimate.y])), plan.target - t
        modes, share, hidden, bend = watch(
            self.conditions, self.fixed.events, problem.field, *ends, control.firing.modes
        )
        proposed = estimate.proposed
        if problem.forced:
            hidden |= bend > 4
            proposed = jnp.minimum(proposed, length / jnp.sqrt(jnp.minimum(bend, 1)))
        hidden &= jnp.isnan(share) & (
            length > 1e-9 * (problem.end - problem.start) + 4 * _shortest(t)
        )
        proposed = jnp.where(hidden, jnp.minimum(proposed, length / 2), proposed)
        estimate = estimate._replace(accurate=estimate.accurate & ~hidden, proposed=proposed)
        return estimate, modes, jnp.where(estimate.finite & ~control.firing.busy, share, jnp.nan)

    def _event_test(
        self, control: Control, plan: Plan, step: Step, estimate: _Estimate
    ) -> tuple[Control, _Estimate, Array, Array]:
        """Accept an accurate step, unless it passes an event that is not yet located.

        Returns:
            The control with what is then known of events, whose `stalled` says whether the step
            ends at a fault; the estimate; whether the step is kept; and whether it passed an event.
        """
        problem, (t, y), (_, resolution) = self.fixed, control.at, self._sizes(control)
        modes, crossing, firing = control.modes, control.crossing, control.firing
        length, limit, span = plan.target - t, plan.target, problem.end - problem.start
        located, event = length <= resolution, jnp.asarray(False)
        halted = jumped = special = busy = event
        if firing:
            estimate, levels, share = self._watch(control, plan, estimate)
            event, busy = ~jnp.isnan(share), firing.busy
            guess = t + jnp.clip(2 * share * length, 0.9 * resolution, 2 * length - resolution)
            limit = jnp.where(event & ~located, guess, limit)
        if modes:
            functions, now = self.switches.read(problem.field, plan.target, estimate.y)
            passed = estimate.finite & modes.switched(now) & ~busy
            event |= passed.any()
        if self.checks:
            halted = (estimate.accurate | event) & problem.halt(plan.target, estimate.y)
            event |= halted
        moved = keep = jnp.where(event, located, estimate.accurate)
        if crossing and plan.chord:
            special = crossing.shifting | crossing.across
            keep = jnp.where(special, estimate.finite, keep & ~event)
            moved = keep & ~crossing.shifting
            begun = choose(event & located & ~busy, crossing.towards(now), crossing)
            crossing, event = choose(special, crossing.after(plan.chord), begun), event & ~special
        if firing and problem.events and plan.aim:
            keep, moved, special = keep | busy, moved | busy, special | busy
            onward = firing.after(
                problem.events, plan.aim, plan.target, (y, estimate.y), levels, span
            )
            firing = choose(moved, onward, firing)
            halted |= firing.fault > 0
        if modes:
            jumps = self._jumps(passed, step)
            modes = choose(
                moved, modes.passed(plan.target, functions, now, jumps, 1e-4 * span), modes
            )
            if firing:
                modes = choose(busy, Modes.start(self.switches, functions, now), modes)
            # A linearised field cannot be carried across a jump, nor a derivative along a chatter.
            jumped = problem.linearised & moved & jumps.any()
            jumped |= (control.probe is not None) & modes.chattering.any()
        bracket = control.bracket.after(plan.target, moved, event, limit)
        tolerance = choose(moved & ~busy, estimate.tolerance, control.progress.tolerance)
        progress = dataclasses.replace(control.progress, tolerance=tolerance)
        probe = choose(keep & ~special, estimate.probe, control.probe)
        known = (halted | jumped, jumped, bracket, modes, crossing, firing, probe)
        return Control(control.at, progress, control.finished, *known), estimate, keep, event

    def judge(
        self, control: Control, plan: Plan, segment: Segment, tangent: Step | None
    ) -> tuple[Control, Array]:
        """The control after a step with this tangent of the probe, and whether it was accepted."""
        fixed, step = stop_gradient((control, dataclasses.replace(segment.step, dense=None)))
        t, (size, _) = fixed.at[0], self._sizes(fixed)
        estimate = self._error_test(fixed, plan.target - t, step, tangent)
        after, estimate, keep, event = self._event_test(fixed, plan, step, estimate)
        proposed = estimate.proposed
        size = jnp.where(keep | event, jnp.maximum(size, jnp.where(event, 0, proposed)), proposed)
        saved, finished = jnp.where(keep, plan.stop, plan.first), keep & plan.arrives
        if self.saving and not self.dense:
            finished &= plan.stop == plan.first
        if after.firing:
            finished &= ~after.firing.busy & ~after.stalled
        above = after.firing.above if after.firing else None
        broken = after.stalled | estimate.tolerance.underflow.regrown.any()
        reached = segment.after[1] + jnp.where(estimate.finite, estimate.y - step.y, 0.0)
        return dataclasses.replace(
            after,
            at=choose(keep, (segment.after[0], reached), control.at),
            progress=Progress(
                size, fixed.progress.steps + 1, saved, after.progress.tolerance, above
            ),
            finished=finished,
            stalled=jnp.where(keep, broken, ~event & (plan.target - t <= _shortest(t))),
        ), keep

    def attempt(self, control: Control) -> tuple[Control, Plan, Segment, Array]:
        """Try a step. The last result says whether it was accepted."""
        plan = self.plan(control)
        segment, tangent = self.probed(control, plan)
        after, keep = self.judge(control, plan, segment, tangent)
        return after, plan, segment, keep


def _shortest(t: Array) -> Array:
    """The shortest step that rounding allows at a time."""
    eps = jnp.finfo(float).eps
    return 16 * eps * jnp.abs(t) + float(eps) ** 3


def _adapt(solver: Solver, length: Array, ratio: Array) -> tuple[Array, Array]:
    """Whether a step's error, over that allowed, is small enough; and the size of the next step.

    This is the elementary controller of Hairer, Nørsett and Wanner, "Solving ordinary differential
    equations I", section II.4.
    """
    keep, factor = ratio < 1, 0.9 * ratio ** (-1 / solver.error_order)
    return keep, length * jnp.clip(factor, jnp.where(keep, 1.0, 0.2), 10.0)
