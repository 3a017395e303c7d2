"""Locating the events inside an interval, and carrying derivatives across a switch.

An event is a switch that changes mode, or a check that halts the run. A step that passes one is
taken back and the event is bracketed, so that only a step of negligible length straddles it.

The time of a switch moves with the parameters. Just before it, a pass for derivatives takes steps
of length 0 whose ends carry that movement: two chord iterations up to the switch, which are exact
to second order, and one step back in the new mode. Together they apply the saltation matrix.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.jaxpr import Traced
from jaxepi._numerics.ode.switches import Switches

_ORDINARY, _FIRST_CHORD, _SECOND_CHORD, _ACROSS = range(4)


class Bracket(eqx.Module):
    """What is known of the next event.

    Attributes:
        limit: A time by which it seems to have happened, or infinity.
        halve: Whether the next step should go halfway there, and not all the way.
    """

    limit: Array
    halve: Array

    def aim(self, t: Array, target: Array) -> Array:
        """The end of the next step, which is `target` unless an event comes first."""
        return jnp.minimum(target, jnp.where(self.halve, t + (self.limit - t) / 2, self.limit))

    def after(self, t: Array, moved: Array, event: Array, limit: Array) -> "Bracket":
        """After a step to `t` that `moved`, or that is taken back for an event before `limit`."""
        limit = jnp.where(event & ~moved, limit, self.limit)
        limit = jnp.where(moved & (t >= limit), jnp.inf, limit)
        return Bracket(limit, ~moved & (event | self.halve))


class Modes(eqx.Module):
    """What is known of the field's switches.

    Attributes:
        now: Their modes.
        dormant: Switches on the state that have stood exactly at their level from the start. They
            guard against 0/0 in an empty group, and are not crossed as it fills.
        jumped: When the field last jumped at each switch on the state.
        chatter: How often it has lately done so again at once.
    """

    now: Array
    dormant: Array
    jumped: Array
    chatter: Array

    @staticmethod
    def start(switches: Switches, functions: Array, modes: Array) -> "Modes":
        """At the start of an interval, or after a reset."""
        dormant, never = (functions == 0) & switches.on_state, jnp.full_like(modes, -jnp.inf)
        return Modes(modes, dormant, never, jnp.zeros_like(modes))

    @property
    def chattering(self) -> Array:
        """Which switches jump back and forth too fast to be located, as in a sliding mode."""
        return self.chatter >= 16

    def switched(self, modes: Array) -> Array:
        """Which switches have been passed, if these are the modes."""
        return (modes != self.now) & ~self.dormant & ~self.chattering

    def passed(
        self, t: Array, functions: Array, modes: Array, jumps: Array, soon: Array
    ) -> "Modes":
        """After a step to `t` is accepted, in which the field `jumps` at some switches."""
        chatter = jnp.where(t - self.jumped < soon, self.chatter + 1, self.chatter * 0.9)
        return Modes(
            now=modes,
            dormant=self.dormant & (functions == 0),
            jumped=jnp.where(jumps, t, self.jumped),
            chatter=jnp.where(jumps, chatter, self.chatter),
        )


def before_switch(
    switches: Switches, field: Traced, t: Array, y: Array, target: Array, resolution: Array
) -> Array:
    """Cut a step short at the first switch on time alone, which needs no trial steps to find.

    The step ends just before it; or just after it, if it starts just before.
    """
    now = switches.read(field, t, y)[1]

    def changed(later: Array) -> Array:
        return (switches.read(field, later, y)[1] != now).any()

    def bisect(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] + (ends[1] - ends[0]) / 2
        passed = changed(middle)
        return jnp.where(passed, ends[0], middle), jnp.where(passed, middle, ends[1])

    ends = (jnp.where(changed(target), t, target), target)
    low, high = jax.lax.while_loop(lambda ends: ends[1] - ends[0] > resolution / 2, bisect, ends)
    return jnp.where(high - t <= resolution, high, low)


class Chord(eqx.Module):
    """What a step needs to know of a crossing.

    Attributes:
        held: The modes of the switches that have been crossed, and NaN for the rest.
        switch: The switch that the step ends on, or -1.
        lag: The time for its switching function to rise by 1.
    """

    held: Array
    switch: Array
    lag: Array

    def end(self, switches: Switches, field: Traced, t: Array, y: Array, otherwise: Array) -> Array:
        """Where the step ends: `t` in value, but with the derivatives of the switch's time."""
        functions = switches.read(field, t, y, self.held)[0]
        function = jnp.where(self.switch >= 0, functions[self.switch], 0.0)
        moved = t - (function - jax.lax.stop_gradient(function)) * self.lag
        return jnp.where(self.switch >= 0, moved, otherwise)


class Crossing(eqx.Module):
    """How far a pass for derivatives is through the steps that cross a switch.

    Switches that change at one time are crossed in turn. One that changes only because an earlier
    one did goes with that one.
    """

    stage: Array
    held: Array
    beyond: Array

    @staticmethod
    def none(modes: Array) -> "Crossing":
        """No switch is being crossed."""
        return Crossing(jnp.asarray(_ORDINARY, int), jnp.full_like(modes, jnp.nan), modes)

    def towards(self, modes: Array) -> "Crossing":
        """Begin to cross into these modes."""
        return Crossing(jnp.asarray(_FIRST_CHORD, int), self.held, modes)

    @property
    def shifting(self) -> Array:
        """Whether the next step is one of length 0."""
        return (self.stage == _FIRST_CHORD) | (self.stage == _SECOND_CHORD)

    @property
    def across(self) -> Array:
        """Whether the next step is the one that straddles the switch."""
        return self.stage == _ACROSS

    def chord(self, switches: Switches, field: Traced, t: Array, y: Array, dormant: Array) -> Chord:
        """The next step's part in the crossing."""

        def find() -> Chord:
            def read(t: Array, y: Array) -> tuple[Array, Array]:
                return switches.read(field, t, y, self.held)

            along = (jnp.ones_like(t), switches.field(field, t, y, self.held))
            _, speeds, modes = jax.jvp(read, (t, y), along, has_aux=True)
            due = (modes != self.beyond) & ~dormant
            switch = jnp.where(due.any(), jnp.argmax(due), -1).astype(int)
            lag = 1 / speeds[switch]
            return Chord(self.held, switch, jnp.where(jnp.isfinite(lag), lag, 0.0))

        idle = Chord(self.held, jnp.asarray(-1, int), jnp.zeros_like(t))
        return jax.lax.cond(self.shifting, find, lambda: idle)

    def after(self, chord: Chord) -> "Crossing":
        """After the step that `chord` describes."""
        back = self.shifting & (chord.switch < 0)
        crossed = (self.stage == _SECOND_CHORD) & (jnp.arange(self.held.size) == chord.switch)
        held = jnp.where(back, jnp.nan, jnp.where(crossed, self.beyond, self.held))
        stage = jnp.where(self.shifting, _FIRST_CHORD + _SECOND_CHORD - self.stage, _ORDINARY)
        return dataclasses.replace(self, stage=jnp.where(back, _ACROSS, stage), held=held)
