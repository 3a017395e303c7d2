"""The deterministic engine for flow models."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jaxepi._base.checks import positive, whole
from jaxepi._declaration import AbstractModel, Model
from jaxepi._engines.core.method import Deterministic, Solution, observe, require_flows, zero_counts
from jaxepi._engines.core.timeline import Interval, apply_impulses, intervals_of, stops
from jaxepi._engines.deterministic.ode_driver import Integrator, ODEDriver, ODEState, Rates
from jaxepi._numerics.elementary import floor
from jaxepi._numerics.forward_mode import few_inputs, with_sensitivities
from jaxepi._numerics.jaxpr import Traced
from jaxepi._numerics.ode.segments import Saves
from jaxepi._numerics.ode.solvers import Solver, check_solver
from jaxepi._numerics.types import PyTree


class ODE(Deterministic):
    """Solve the model's differential equations with diffrax, adapting the step to the error.

    The solver stops exactly at every impulse and break point. Results can be differentiated in
    forward and reverse mode, and twice, with the error of the derivatives controlled too.

    Args:
        solver: "explicit" (Tsit5), "stiff" (Kvaerno5), or any adaptive diffrax solver.
        rtol: The relative error allowed in a step, however small a compartment is.
        atol: The absolute error allowed in a step, in people, for counts of flows and for a
            compartment that is filling from empty.
        max_steps: The most steps that a run may take, beyond two for each stop.
        max_step: The longest step. Set it when a rate has a smooth pulse in `t` that is brief
            beside both the run and the gaps between saved times.

    Example:
        >>> out = je.simulate(je.models.sir(), range(15), method=je.ODE("stiff", rtol=1e-6))
    """

    solver: Any = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    max_step: float | None = eqx.field(static=True)

    def __init__(
        self,
        solver: Any = "explicit",
        *,
        rtol: float = 1e-7,
        atol: float = 1e-14,
        max_steps: int = 1_000_000,
        max_step: float | None = None,
    ) -> None:
        check_solver(solver)
        self.solver = solver
        self.rtol, self.atol = positive(rtol, "rtol"), positive(atol, "atol")
        self.max_steps = whole(max_steps, "max_steps")
        self.max_step = None if max_step is None else positive(max_step, "max_step")

    def check(self, model: AbstractModel, times: np.ndarray | None) -> None:
        require_flows(self, model)

    def integrator(self, model: Model, times: Array, spare: ArrayLike = 0.0) -> Integrator:
        """The integrator for a run through `times`."""
        rtol = max(self.rtol, 30 * float(jnp.finfo(float).eps))
        return Integrator(
            solver=Solver(self.solver, rtol),
            rtol=rtol,
            atol=self.atol,
            max_steps=self.max_steps + 2 * stops(model, times),
            max_step=self.max_step or np.inf,
            stops=stops(model, times),
            span=jax.lax.stop_gradient(times[-1] - times[0]),
            spare=spare,
        )

    def solve(self, model: AbstractModel, times: Array, record: tuple[str, ...]) -> Solution:
        model, times = require_flows(self, model), jnp.asarray(times)
        counts = zero_counts(model, record)
        shapes = model.abstractly(lambda t, state, p: observe(model, record, t, state, counts, p))
        blank, unravel = ravel_pytree({name: np.zeros(v.shape) for name, v in shapes.items()})
        most = few_inputs(
            model.size + sum(each.size for each in counts.values()), len(times) * blank.size
        )
        table, carry = with_sensitivities(
            partial(self._table, model, times, record, blank.size), most
        )
        values = jax.vmap(unravel)(table)
        failure = ODEDriver(model, self.integrator(model, times)).failure(carry)
        return Solution({name: values[name] for name in record}, failure)

    def _table(
        self, model: Model, times: Array, record: tuple[str, ...], width: int, spare: Array
    ) -> tuple[Array, ODEState]:
        """A row of the recorded values at each time, and the solver's last state."""
        driver = ODEDriver(model, self.integrator(model, times, spare))
        packing, state = driver.packing, model.initial_state(model.at(times[0]))
        carry = driver.start(times, (packing.pack(state), zero_counts(model, record)))
        flat, unravel = ravel_pytree(carry.y)

        def field(rates_at: Rates, y: PyTree) -> PyTree:
            rates = rates_at(y[0])
            return packing.parts(model.change(rates)), model.recorded(rates, y[1])

        def jump(carry: ODEState, index: int, interval: Interval) -> ODEState:
            x, failure = driver.jump(carry.y[0], index, interval)
            return carry.moved((x, carry.y[1]), failure)

        def visit(both: tuple[ODEState, Any], stop: tuple[Interval, Array]) -> tuple[Any, None]:
            (carry, table), (interval, kind) = both, stop

            def read(t: Array, y: Array) -> Array:
                (x, counts), p = unravel(y), interval.parameters(model, t)
                values = observe(
                    model, record, t, packing.unpack(x), jax.tree.map(floor, counts), p
                )
                return ravel_pytree({name: v.astype(float) for name, v in values.items()})[0]

            # A time on a break point or an impulse is saved after it, by a later interval.
            last = jnp.where(interval.final, len(times), _count_before(times, interval.end))
            saves = Saves(times, last, Traced.of(read, times[0], flat), table)
            carry, table = driver.advance_saving(carry, interval, field, saves)
            return (apply_impulses(model, carry, interval, kind, jump), table), None

        ends = jnp.stack([times[0], times[-1]])
        both = (carry, jnp.zeros((len(times) + 1, width)))
        if stops(model, ends) == 2:
            yes, zero = jnp.asarray(True), jnp.zeros((), int)
            whole = Interval(ends[0], ends[1], zero, yes, yes, {})
            carry, table = visit(both, (whole, zero - 1))[0]
        else:
            carry, table = jax.lax.scan(visit, both, intervals_of(model, ends)[:2])[0]
        kept = jnp.minimum(carry.progress.saved, len(times) - 1)
        lost = ~carry.failure.ok & (jnp.arange(len(times)) >= kept)
        return jnp.where(lost[:, None], jnp.nan, table[:-1]), carry


def _count_before(times: Array, t: Array) -> Array:
    few = len(times) <= 256
    return jnp.searchsorted(times, t, method="compare_all" if few else "scan_unrolled").astype(int)
