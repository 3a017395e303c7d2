"""The deterministic engine for flow models."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.errors import unknown
from jaxepi._declaration import AbstractModel, Model
from jaxepi._engines.course import Course, Steering
from jaxepi._engines.integrator import Integrator
from jaxepi._engines.method import (
    Deterministic,
    Solution,
    observe,
    positive,
    require_flows,
    whole,
    zero_counts,
)
from jaxepi._engines.ode_checks import floor
from jaxepi._engines.timeline import Interval, stops, walk

_SOLVERS = {"explicit": diffrax.Tsit5, "stiff": diffrax.Kvaerno5}


class ODE(Deterministic):
    """Solve the model's differential equations with diffrax, adapting the step to the error.

    The solver stops exactly at every saved time, impulse and break point. Results can be
    differentiated in forward and reverse mode.

    Args:
        solver: "explicit" (Tsit5), "stiff" (Kvaerno5), or any adaptive diffrax solver.
        rtol: The relative error allowed in a step.
        atol: The absolute error allowed in a step, in people.
        max_steps: The most steps that a run may take, beyond one for each stop.
        max_step: The longest step. Set it when a rate has a brief feature in `t` that is not
            declared by `Piecewise` or `Interpolated`, or the solver may step over it.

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
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver) and solver not in [*_SOLVERS]:
            raise unknown("solver", solver, _SOLVERS)
        self.solver = solver
        self.rtol, self.atol = positive(rtol, "rtol"), positive(atol, "atol")
        self.max_steps = whole(max_steps, "max_steps")
        self.max_step = None if max_step is None else positive(max_step, "max_step")

    def check(self, model: AbstractModel, times: np.ndarray | None) -> None:
        require_flows(self, model)

    def integrator(self, model: Model, times: Array, reverse: bool) -> Integrator:
        """The integrator for a walk through `times`."""
        return Integrator(
            solver=_SOLVERS[self.solver]() if isinstance(self.solver, str) else self.solver,
            rtol=max(self.rtol, 30 * float(jnp.finfo(float).eps)),
            atol=self.atol,
            max_steps=self.max_steps + stops(model, times),
            max_step=self.max_step,
            reverse=reverse,
        )

    def solve(
        self, model: AbstractModel, times: Array, record: tuple[str, ...], reverse: bool
    ) -> Solution:
        model = require_flows(self, model)
        state = model.initial_state(model.at(times[0]))
        y = (model.pack(state), zero_counts(model, record))
        steering = Steering(model, self.integrator(model, times, reverse))

        def advance(course: Course, interval: Interval) -> Course:
            def field(t: Array, y: Any) -> Any:
                rates = steering.rates(t, y[0], interval)
                return model.pack(model.change(rates)), {name: rates[name] for name in y[1]}

            return steering.advance(course, interval, field)

        def jump(course: Course, index: int, interval: Interval) -> Course:
            x, failure = steering.jump(course.y[0], index, interval)
            return course.moved((x, course.y[1]), failure)

        def save(course: Course, _: Array, interval: Interval) -> tuple[Course, Any]:
            x, counts = jax.tree.map(floor, course.y)
            p = interval.parameters(model, interval.end)
            values = observe(model, record, interval.end, model.unpack(x), counts, p)
            reset = (course.y[0], jax.tree.map(jnp.zeros_like, counts))
            return course.moved(reset), course.blank(values)

        course, values = walk(model, times, steering.start(times, y), advance, jump, save)
        return Solution(values, steering.failure(course))
