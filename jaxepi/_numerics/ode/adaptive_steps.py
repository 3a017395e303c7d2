"""The adaptive steps across one interval: where each ends, and whether it is accepted."""

import dataclasses
from typing import Any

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
from jaxepi._numerics.ode.error_control import Probe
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
            chord = crossing.chord(self.switches, problem.field, t, y, control.bracket.resting)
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

    def _probed(self, control: Control, plan: Plan) -> tuple[Segment, Step]:
        """A step, and the probe's tangent of it."""
        assert control.probe is not None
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

    def attempt(self, control: Control) -> tuple[Control, Plan, Segment, Array]:
        """Try a step. The last result says whether it was accepted."""
        problem, fixed, at = self.fixed, stop_gradient(control), control.at
        (t, y), progress = fixed.at, fixed.progress
        bracket, crossing = fixed.bracket, fixed.crossing
        size = jnp.where(progress.step > 0, progress.step, (problem.end - problem.start) / 100)
        resolution = _shortest(t) + 1e-10 * jnp.minimum(size, problem.end - problem.start)
        plan = self._plan(fixed, size, resolution)
        if fixed.probe is None:
            segment = self.move(self.problem, at, plan)
        else:
            segment, tangent = self._probed(control, plan)

        step, length, rtol = stop_gradient(segment.step), plan.target - t, progress.tolerance.rtol
        allowed, raised, tolerance = progress.tolerance.judge(
            self._from(y), step, t == problem.start, self.saving
        )
        finite = jnp.isfinite(step.y + step.error).all()
        ratios, probe = jnp.abs(step.error) / allowed, fixed.probe
        if probe is not None:
            probed, probe = probe.judge(step.y, tangent, allowed, rtol)
            ratios = jnp.maximum(ratios, probed)
        accurate, proposed = _adapt(problem.solver, length, jnp.where(finite, ratios, jnp.inf))
        # Across a jump, an entry that starts from 0 has the same relative error in any step.
        shortest = length <= _shortest(t)
        accurate |= shortest & finite & (jnp.abs(step.error).max() <= rtol * jnp.abs(y).max())

        functions, modes = self.switches.read(problem.field, plan.target, raised)
        passed = finite & bracket.switched(modes)
        switched, halted = passed.any(), jnp.asarray(False)
        if self.checks:
            halted = (accurate | switched) & problem.halt(plan.target, raised)
        event, located = switched | halted, length <= resolution
        keep, ordinary = jnp.where(event, located, accurate), jnp.asarray(True)
        if crossing is not None:
            assert plan.chord is not None
            ordinary = ~crossing.shifting
            special = crossing.shifting | crossing.across
            begun = choose(event & located, crossing.towards(modes), crossing)
            crossing = choose(special, crossing.after(plan.chord), begun)
            keep, event = jnp.where(special, finite, keep & ~event), event & ~special
            probe = choose(special, fixed.probe, probe)

        moved = keep & ordinary
        bracket = choose(event, bracket.overshot(plan.target), bracket)
        size = jnp.where(keep | event, jnp.maximum(size, jnp.where(event, 0, proposed)), proposed)
        progress = Progress(
            step=size,
            steps=progress.steps + 1,
            saved=jnp.where(keep, plan.stop, plan.first),
            tolerance=choose(moved, tolerance, progress.tolerance),
        )
        finished = keep & plan.arrives
        if self.saving and not self.dense:
            finished &= plan.stop == plan.first
        jumps, soon = self._jumps(passed, step), 1e-4 * (problem.end - problem.start)
        onward = fixed.bracket.passed(plan.target, functions, modes, jumps, soon)
        bracket = choose(moved, onward, bracket)
        # A linearised field cannot be carried across a jump, nor a derivative along a chatter.
        jumped = problem.linearised & moved & jumps.any()
        jumped |= (probe is not None) & bracket.chattering.any()
        broken = halted | jumped | tolerance.underflow.regrown.any()
        after = Control(
            at=choose(keep, (segment.after[0], segment.after[1] + (raised - step.y)), at),
            progress=progress,
            finished=finished,
            stalled=jnp.where(keep, broken, ~event & shortest),
            jumped=jumped,
            bracket=bracket,
            crossing=crossing,
            probe=choose(keep, probe, fixed.probe),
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
