"""Telling a faulty model from the solver's own small errors, and naming the flow at fault."""

from collections.abc import Callable
from operator import itemgetter

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._declaration import Model
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import BAD_STATE, DRAINED, Failure, check_rates, check_state
from jaxepi._engines.core.timeline import Interval
from jaxepi._numerics.elementary import floor
from jaxepi._numerics.ode.error_control import uneven


class StateChecks(eqx.Module):
    """The checks on a packed state during one interval.

    Attributes:
        intensities: The flows' intensities, from the time and the packed compartments.
    """

    model: Model
    interval: Interval
    intensities: Callable[[Array, Array], State]
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)

    def _significant(self, t: Array, x: Array, intensities: State) -> State:
        """The intensities, with 0 for those that are negative only within the error of the state.

        A rate such as r·X·(1 − X/K) dips below 0 whenever the solver overshoots K by a hair.
        """
        nudged = self.intensities(
            t, x + 100 * uneven(x.size) * (self.rtol * jnp.abs(x) + self.atol)
        )
        return {
            name: jnp.where((value < 0) & (-value < jnp.abs(nudged[name] - value)), 0.0, value)
            for name, value in intensities.items()
        }

    def _change(self, x: Array, intensities: State) -> Array:
        """What these flows add to the packed state once negative entries are taken as empty."""
        model, state = self.model, self.model.unpack(floor(x))
        return model.pack(model.change(model.rates_from(intensities, state)))

    def _overdrawn(self, x: Array, intensities: State) -> Array:
        """Entries too far below 0 for rounding, or below 0 and still being drained."""
        far = x < -100 * (self.atol + self.rtol * jnp.abs(x).max())
        return far | ((x < -10 * self.atol) & (self._change(x, intensities) < 0))

    def halt(self, t: Array, x: Array) -> Array:
        """Whether the model has gone wrong. Sound steps pay for one evaluation of the rates."""

        def any_bad(intensities: State) -> Array:
            good = [jnp.all((a >= 0) & (a < jnp.inf)) for a in intensities.values()]
            return ~jnp.stack([jnp.asarray(True), *good]).all()

        found = self.intensities(t, x)
        return jax.lax.cond(
            eqxi.unvmap_any(any_bad(found) | (x < 0).any()),
            lambda: any_bad(self._significant(t, x, found)) | self._overdrawn(x, found).any(),
            lambda: jnp.asarray(False),
        )

    def diagnose(self, t: Array, x: Array, otherwise: Failure) -> Failure:
        """Why the solver stopped at this state."""
        model = self.model
        failure = check_state(model, t, model.unpack(x), BAD_STATE, slack=jnp.inf)
        if model.flows:
            found, eps = self.intensities(t, x), jnp.finfo(float).eps
            drift = self._change(x, found)
            reach = (self.interval.end - self.interval.start + jnp.abs(t)) * eps

            def probe(ahead: Array) -> Failure:
                # The solver cannot step onto a NaN, so look just past where it stalled.
                later = t + ahead * reach
                state = jnp.where(ahead > 0, x + (later - t) * drift, x)
                settled = self._significant(later, state, self.intensities(later, state))
                return check_rates(model, later, settled)

            probed = jax.vmap(probe)(jnp.array([0.0, 1e3]))
            now, soon = (jax.tree.map(itemgetter(i), probed) for i in range(2))
            failure = failure.then(now).then(self._drained(t, x, found)).then(soon)
        return failure.then(otherwise)

    def _drained(self, t: Array, x: Array, intensities: State) -> Failure:
        overdrawn = self._overdrawn(x, intensities)
        entry = jnp.argmax(overdrawn)
        taken = [self._change(x, {name: intensities[name]})[entry] for name in self.model.events]
        compartment, place = self.model.layout.locate(entry)
        flow = jnp.argmin(jnp.stack(taken))
        return Failure.when(
            overdrawn.any(), DRAINED, time=t, index=flow, compartment=compartment, place=place
        )
