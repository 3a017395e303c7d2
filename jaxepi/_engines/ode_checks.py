"""Telling a faulty model from the solver's own small errors, and naming the flow at fault."""

import math
from operator import itemgetter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._declaration import Model
from jaxepi._declaration.system import State
from jaxepi._engines.failure import BAD_STATE, DRAINED, Failure, check_rates, check_state
from jaxepi._engines.timeline import Interval


def floor(values: Array) -> Array:
    """Negative values as 0. Unlike `maximum`, it keeps the whole derivative at exactly 0."""
    return jnp.where(values < 0, 0.0, values)


class Watch(eqx.Module):
    """The checks on a packed state during one interval."""

    model: Model
    interval: Interval
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)

    def _intensities(self, t: Array, x: Array) -> State:
        p = self.interval.parameters(self.model, t)
        return self.model.intensities(t, self.model.unpack(floor(x)), p)

    def _settled(self, t: Array, x: Array) -> State:
        """Intensities, with 0 for those that are negative only within the error of the state.

        A rate such as r·X·(1 − X/K) dips below 0 whenever the solver overshoots K by a hair.
        """
        weights = 0.5 + (np.arange(x.size) * 0.618) % 1  # uneven, so that errors cannot cancel
        nudged = self._intensities(t, x + 100 * weights * (self.rtol * jnp.abs(x) + self.atol))
        return {
            name: jnp.where((value < 0) & (-value < jnp.abs(nudged[name] - value)), 0.0, value)
            for name, value in self._intensities(t, x).items()
        }

    def _removals(self, t: Array, x: Array) -> list[Array]:
        """What each flow adds to the packed state once negative entries are taken as empty."""
        model, state = self.model, self.model.unpack(floor(x))
        return [
            model.pack(model.change({name: model.flows[name].rate(value, state)}))
            for name, value in self._intensities(t, x).items()
        ]

    def _overdrawn(self, t: Array, x: Array) -> Array:
        """Entries too far below 0 for rounding, or below 0 and still being drained."""
        model, p = self.model, self.interval.parameters(self.model, t)
        drift = model.pack(model.drift(t, model.unpack(floor(x)), p))
        far = x < -100 * (self.atol + self.rtol * jnp.abs(x).max())
        return far | ((x < -10 * self.atol) & (drift < 0))

    def halt(self, t: Array, x: Array) -> Array:
        """Whether the model has gone wrong. Sound steps pay for one evaluation of the rates."""

        def any_bad(intensities: State) -> Array:
            good = [jnp.all((a >= 0) & (a < jnp.inf)) for a in intensities.values()]
            return ~jnp.stack([jnp.asarray(True), *good]).all()

        return jax.lax.cond(
            any_bad(self._intensities(t, x)) | (x < 0).any(),
            lambda: any_bad(self._settled(t, x)) | self._overdrawn(t, x).any(),
            lambda: jnp.asarray(False),
        )

    def diagnose(self, t: Array, x: Array, otherwise: Failure) -> Failure:
        """Why the solver stopped at this state."""
        model = self.model
        failure = check_state(model, t, model.unpack(x), BAD_STATE, slack=jnp.inf)
        if model.flows:
            drift = sum(self._removals(t, x))
            reach = (self.interval.end - self.interval.start) * jnp.finfo(float).eps

            def probe(ahead: Array) -> Failure:
                # The solver cannot step onto a NaN, so look just past where it stalled.
                later = t + ahead * (reach + jnp.abs(t) * jnp.finfo(float).eps)
                state = jnp.where(ahead > 0, x + (later - t) * drift, x)
                return check_rates(model, later, self._settled(later, state))

            probed = jax.vmap(probe)(jnp.array([0.0, 1e3]))
            now, soon = (jax.tree.map(itemgetter(i), probed) for i in range(2))
            failure = failure.then(now).then(self._drained(t, x)).then(soon)
        return failure.then(otherwise)

    def _drained(self, t: Array, x: Array) -> Failure:
        overdrawn = self._overdrawn(t, x)
        entry = jnp.argmax(overdrawn)
        middle = (self.interval.start + t) / 2  # the flow may have stopped by now
        taken = jax.vmap(lambda s: jnp.stack(self._removals(s, x))[:, entry])(
            jnp.stack([t, middle])
        )
        flow = jnp.argmin(taken.min(0))
        # The step overshot: go back along the drain to when the compartment emptied.
        emptied = t - jnp.where(taken[0].sum() < 0, x[entry] / taken[0].sum(), 0.0)
        compartment, place = jnp.divmod(entry, math.prod(self.model.shape))
        return Failure.when(
            overdrawn.any(),
            DRAINED,
            time=jnp.maximum(emptied, self.interval.start),
            index=flow,
            compartment=compartment,
            place=place,
        )
