"""Events that reset the state when a condition rises through zero.

A step that passes one is taken back until a step of negligible length straddles it. Steps of length
0 follow: for each condition that rose, two chord iterations whose ends carry the derivatives of its
time, and then its reset; resets that those set off; and one step back to a time that stands still.
Together they apply the saltation matrix, and are exact to second order.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.jaxpr import Traced
from jaxepi._numerics.ode.switches import LEVELS, Switches
from jaxepi._numerics.while_loop import choose

_IDLE, _FIRST_CHORD, _SECOND_CHORD, _AT_ONCE, _BACK = range(5)
BAD_RESET, ENDLESS, UNDEFINED = 1, 2, 3
# A condition that fires so often, each time within this share of the interval, does so for ever.
_REPEATS, _SOON = 8, 1e-6


class Events(eqx.Module):
    """Conditions on `t` and `y`, and what happens when they rise.

    Attributes:
        above: Gives 1 for each condition that is above zero, 0 if it is not, and NaN if it is NaN.
        reset: From `t`, `y` and a mask of conditions, gives the next `y`; and the first condition
            whose reset left a state that cannot be, or -1.
    """

    above: Traced
    reset: Traced


class Aim(eqx.Module):
    """What a step needs to know of a firing.

    Attributes:
        stays: Whether the step has length 0, and ends at a time that has derivatives.
        switch: The switch of the conditions whose time that is.
        lag: The time for its switching function to rise by 1; 0 to keep the time of the start.
        fires: The conditions that fire at its end.
    """

    stays: Array
    switch: Array
    lag: Array
    fires: Array

    def end(
        self, switches: Switches, events: Events, t: Array, y: Array, otherwise: Array
    ) -> Array:
        """Where the step ends."""
        if switches.size:
            function = switches.read(events.above, t, y)[0][self.switch]
            function = jnp.where(self.lag != 0, function, 0.0)
            t -= (function - jax.lax.stop_gradient(function)) * self.lag
        return jnp.where(self.stays, t, otherwise)

    def fired(self, events: Events, t: Array, y: Array) -> Array:
        """The value at the step's end, after its resets."""
        return jax.lax.cond(self.fires.any(), lambda: events.reset(t, y, self.fires)[0], lambda: y)


class Firing(eqx.Module):
    """How far a pass is through the steps that fire events.

    Attributes:
        above: Which conditions were above zero when last looked at.
        queue: Which of them have risen, and are yet to fire.
        modes: Of the conditions' switches.
        before: Their modes before the step in which the queue rose.
        origin: The value at the end of that step.
        last: When each condition last fired.
        repeats: How often in a row it has done so again at once.
        fault: Why the pass must stop, or 0.
        culprit: The condition at fault.
    """

    stage: Array
    above: Array
    queue: Array
    modes: Array
    before: Array
    origin: Array
    last: Array
    repeats: Array
    fault: Array
    culprit: Array

    @staticmethod
    def start(switches: Switches, above: Array, y: Array) -> "Firing":
        """An interval begins with a look, since a jump may have carried a condition over zero."""
        zero, modes = jnp.zeros((), int), jnp.zeros(switches.size, y.dtype)
        never, none = jnp.full(above.shape, -jnp.inf, y.dtype), jnp.zeros(above.shape, int)
        return Firing(zero + _AT_ONCE, above, none > 0, modes, modes, y, never, none, zero, zero)

    @property
    def busy(self) -> Array:
        """Whether the next step is one of length 0."""
        return self.stage != _IDLE

    def aim(
        self, switches: Switches, events: Events, field: Traced, t: Array, y: Array, near: Array
    ) -> Aim:
        """The next step's part in the firing. Times within `near` count as the same."""
        entry, zero = jnp.argmax(self.queue), jnp.zeros_like(t)
        chord = (self.stage == _FIRST_CHORD) | (self.stage == _SECOND_CHORD)

        def find() -> tuple[Array, Array]:
            changed, index = self.modes != self.before, jnp.arange(switches.size)

            def not_its_cause(switch: Array) -> Array:
                held = jnp.where(changed & (index <= switch), self.before, jnp.nan)
                rises = switches.field(events.above, t, self.origin, held)[entry] > 0
                return rises & (changed & (index > switch)).any()

            def following(switch: Array) -> Array:
                return jnp.argmax(changed & (index > switch))

            def function(t: Array, y: Array) -> Array:
                return switches.read(events.above, t, y)[0][switch]

            switch = jax.lax.while_loop(not_its_cause, following, jnp.argmax(changed))
            value, speed = jax.jvp(function, (t, y), (jnp.ones_like(t), field(t, y)))
            # If an earlier reset has moved it off its level, it shares that reset's time.
            on_level = jnp.abs(value - function(t, self.origin)) < near * jnp.abs(speed)
            return switch, jnp.where(on_level, 1 / speed, 0.0)

        switch, lag = jnp.zeros_like(entry), zero
        if switches.size:
            switch, lag = jax.lax.cond(chord, find, lambda: (switch, lag))
        own = (self.stage == _SECOND_CHORD) & (jnp.arange(self.queue.size) == entry)
        fires = self.queue & (own | (self.stage == _AT_ONCE))
        return Aim(chord | (self.stage == _AT_ONCE), switch, lag, fires)

    def after(
        self, events: Events, aim: Aim, t: Array, ys: tuple[Array, Array], modes: Array, span: Array
    ) -> "Firing":
        """After an accepted step to `t`, between these values, that ends in these modes."""
        again = jnp.where(t - self.last <= _SOON * span, self.repeats + 1, 0)
        repeats, left = jnp.where(aim.fires, again, self.repeats), self.queue & ~aim.fires
        found = events.above(t, ys[1])
        risen = (found > 0) & ~self.above
        stage = jnp.where(risen.any(), _FIRST_CHORD, _IDLE)
        stage = jnp.where(aim.stays, jnp.where(risen.any(), _AT_ONCE, _BACK), stage)
        looked = Firing(stage, found > 0, risen, modes, self.modes, ys[1], *[t] * 4)
        waiting = replace(looked, above=self.above, queue=left, modes=self.modes)
        stage = jnp.where(self.stage == _FIRST_CHORD, _SECOND_CHORD, _FIRST_CHORD)
        waiting = replace(waiting, stage=stage, before=self.before, origin=self.origin)

        none = jnp.full_like(self.culprit, -1)
        bad = jax.lax.cond(
            aim.fires.any(), lambda: events.reset(t, ys[0], aim.fires)[1], lambda: none
        )
        # A state that is not finite is the fault of a rate.
        undefined = jnp.isnan(found) & jnp.isfinite(ys[1]).all()
        faults = [bad >= 0, (repeats >= _REPEATS).any(), undefined.any()]
        return replace(
            choose(left.any(), waiting, looked),
            last=jnp.where(aim.fires, t, self.last),
            repeats=repeats,
            fault=jnp.select(faults, [BAD_RESET, ENDLESS, UNDEFINED], jnp.zeros_like(none)),
            culprit=jnp.select(faults, [bad, repeats.argmax(), undefined.argmax()], none),
        )


def condition_switches(events: Events) -> Switches:
    """The switches of the conditions: their own comparisons with zero, and any inside them."""
    return Switches(events.above, LEVELS)


def watch(
    switches: Switches, events: Events, field: Traced, t: Array, y: Array, before: Array
) -> tuple[Array, Array, Array, Array]:
    """Look for the conditions' switches along a step, whose two ends `t` and `y` hold.

    Returns:
        The modes at its end. The share of the step at which the first switch seems to be passed,
        or NaN if the modes are as `before`. Whether one may have been passed and passed back. And
        how far the switching functions bend, beside their distance from zero.
    """

    def read(t: Array, y: Array) -> tuple[Array, Array, Array]:
        along = (jnp.ones_like(t), field(t, y))
        return jax.jvp(lambda *at: switches.read(events.above, *at), (t, y), along, has_aux=True)

    (first, last), speeds, (_, modes) = jax.vmap(read)(t, y)
    leaving, arriving = speeds * (t[1] - t[0])
    changed = modes != before
    secant = jnp.where(first * last <= 0, first / (first - last), 0.5)
    secant = jnp.clip(0.999 * jnp.nan_to_num(secant, nan=0.5), 1e-3, 0.99)
    share = jnp.where(changed.any(), jnp.min(secant, initial=1, where=changed), jnp.nan)
    # A cubic stays within its Bézier points, a third of the way along each tangent. Half is safe.
    turns = (first * (first + leaving / 2) < 0) | (last * (last - arriving / 2) < 0)
    bend = jnp.abs(leaving - (last - first)) + jnp.abs(arriving - (last - first))
    bend = jnp.nan_to_num(bend / (jnp.abs(first) + jnp.abs(last)), posinf=0.0)
    return modes, share, (turns & (first != 0)).any(), jnp.max(bend, initial=0, where=first != 0)
