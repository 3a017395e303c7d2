"""A model's switches and triggers as events of the ODE solver."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxepi._declaration import Model, triggers
from jaxepi._declaration.layout import State
from jaxepi._declaration.names import Names
from jaxepi._engines.core.failure import BAD_CONDITION, BAD_IMPULSE, ENDLESS, Failure, check_state
from jaxepi._engines.core.timeline import Interval
from jaxepi._numerics.elementary import floor
from jaxepi._numerics.jaxpr import Traced, guard
from jaxepi._numerics.ode import firing
from jaxepi._numerics.singularities import with_finite_slopes

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


@guard
def _zero_or_one(value: Array) -> Array:
    return (value > 0.5).astype(value.dtype)


class PackedState(eqx.Module):
    """The state as one vector: the compartments, and then what switches and triggers have set.

    Attributes:
        memory: The names and shapes of the latter.
        flags: Those of the conditions, whose signs the solver keeps apart.
    """

    model: Model
    memory: Shapes = eqx.field(static=True)
    flags: Shapes = eqx.field(static=True)

    @staticmethod
    def of(model: Model) -> "PackedState":
        """The packing of this model's state."""
        flags = [each.flag for each in triggers.conditions(model)]
        found = model.abstractly(lambda t, state, p: state) if flags else {}
        memory = [name for name in found if triggers.is_memory(name) and name not in flags]
        return PackedState(model, *(tuple((n, found[n].shape) for n in g) for g in (memory, flags)))

    def parts(self, state: State) -> list[Array]:
        """The arrays of the vector, in order. What the state lacks of the memory is 0."""
        rest = [state.get(name, jnp.zeros(shape)) for name, shape in self.memory]
        return [*(state[name] for name in self.model.compartments), *rest]

    def pack(self, state: State) -> Array:
        """The vector."""
        return jnp.concatenate([each.ravel() for each in self.parts(state)])

    def remembered(self, x: Array) -> State:
        """What switches and triggers have set, free of the solver's rounding."""
        found = _split(x[self.model.size :], self.memory) if self.memory else {}
        return {n: _zero_or_one(v) if triggers.is_binary(n) else v for n, v in found.items()}

    def unpack(self, x: Array) -> State:
        """The state that users' functions see, in which no count is negative."""
        return self.model.unpack(floor(x[: self.model.size])) | self.remembered(x)

    def above(self, t: Array, x: Array) -> Array | None:
        """Which conditions count as being above zero at the start."""
        if not self.flags:
            return None
        state = self.unpack(x) | {name: jnp.zeros(shape) for name, shape in self.flags}
        state = triggers.begin(self.model, t, state, self.model.at(t))
        return ravel_pytree([state[name] for name, _ in self.flags])[0] > 0

    def added(
        self, t: Array, before: State, amounts: State, index: int, rtol: float, atol: float
    ) -> tuple[State, Failure]:
        """The state after an impulse or a trigger. If that fails, the counts are left negative."""
        model = self.model
        after = {name: value + amounts.get(name, 0.0) for name, value in before.items()}
        # Taking all that is there may overdraw by the solver's error.
        slack = 10 * rtol * model.pack(before) + atol
        failure = check_state(model, t, after, BAD_IMPULSE, index=index, slack=slack)
        return after | {
            n: jnp.where(failure.ok, floor(after[n]), after[n]) for n in amounts
        }, failure

    def events(
        self, interval: Interval, y: Array, size: int, rtol: float, atol: float
    ) -> firing.Events | None:
        """The events of an interval, for a `y` whose first `size` entries are the packed state."""
        if not self.flags:
            return None
        model = self.model

        def seen(t: Array, y: Array) -> tuple[State, Names]:
            return self.unpack(y[:size]), interval.parameters(model, t)

        def above(t: Array, y: Array) -> Array:
            levels = with_finite_slopes(lambda: triggers.levels(model, t, *seen(t, y)))
            return ravel_pytree([jnp.where(jnp.isnan(a), jnp.nan, a > 0) for a in levels])[0]

        def reset(t: Array, y: Array, fires: Array) -> tuple[Array, Array]:
            (state, p), culprit = seen(t, y), jnp.full((), -1, int)
            masks = _split(fires, self.flags).values()
            for each, mask, first in zip(
                triggers.conditions(model), masks, _starts(self.flags), strict=False
            ):
                state, amounts = triggers.fire(model, each, t, state, p, mask)
                state, failure = self.added(t, state, amounts, each.impulse, rtol, atol)
                culprit = jnp.where((culprit < 0) & ~failure.ok, int(first), culprit)
            return jnp.concatenate([self.pack(state), y[size:]]), culprit

        t, fires = interval.start, np.zeros(_starts(self.flags)[-1], bool)
        return firing.Events(
            Traced.of(above, t, y), Traced.of(lambda *a: with_finite_slopes(reset, *a), t, y, fires)
        )

    def failure(self, t: Array, x: Array, fired: firing.Firing) -> Failure:
        """Why the events stopped the solver at this state, if they did."""
        model, x = self.model, jax.lax.stop_gradient(x)
        index = jnp.sum(_starts(self.flags)[1:] <= fired.culprit)
        code = jnp.where(fired.fault == firing.ENDLESS, ENDLESS, BAD_CONDITION)
        impulse = jnp.array([each.impulse for each in triggers.conditions(model)])[index]
        slack = jnp.where(fired.fault == firing.BAD_RESET, 0.0, jnp.inf)
        state = model.unpack(jnp.where(fired.fault > 0, x[: model.size], 0.0))
        overdrawn = check_state(model, t, state, BAD_IMPULSE, index=impulse, slack=slack)
        return overdrawn.then(Failure.when(fired.fault > 0, code, time=t, index=index))


def _starts(shapes: Shapes) -> np.ndarray:
    return np.cumsum([0, *(np.prod(shape, dtype=int) for _, shape in shapes)])


def _split(vector: Array, shapes: Shapes) -> State:
    parts = jnp.split(vector, _starts(shapes)[1:-1])
    return {name: part.reshape(shape) for (name, shape), part in zip(shapes, parts, strict=True)}
