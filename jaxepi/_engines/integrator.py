"""Adaptive integration across one interval, by stepping a diffrax solver.

`diffeqsolve` is not called, because its run-time checks are host callbacks: inside the walk they
would keep the loop from compiling as one kernel, and the program out of the compilation cache.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxepi._engines.loops import loop
from jaxepi._engines.timeline import Interval

Field = Callable[[Array, Array], Array]


class Progress(eqx.Module):
    """What one interval hands to the next: the step size to try, and the steps taken so far."""

    step: Array
    steps: Array

    @staticmethod
    def start() -> "Progress":
        """Before the first step, whose size is not yet known."""
        return Progress(jnp.zeros(()), jnp.zeros((), int))


class Crossing(eqx.Module):
    """Where an attempt to cross an interval ended, and why if it ended early."""

    y: Any
    time: Array
    progress: Progress
    stalled: Array
    exhausted: Array


class Integrator(eqx.Module):
    """A solver with its tolerances and limits."""

    solver: Any = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    max_step: float | None = eqx.field(static=True)
    reverse: bool = eqx.field(static=True)

    def _step(self, field: Field, s0: Array, s1: Array, y: Array) -> tuple[Array, Array]:
        """The state after one step, and the estimate of its error."""
        solver = self.solver
        if isinstance(solver, diffrax.AbstractERK):
            return _explicit_step(solver.tableau, field, s0, s1, y)
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            solver = eqx.tree_at(
                lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
                solver,
                (self.rtol, self.rtol, optimistix.max_norm),
            )
        if isinstance(solver, diffrax.AbstractRungeKutta):
            # The default loop over stages would allow no forward mode, hence no Hessians.
            kind = "bounded" if self.reverse else "lax"
            solver = eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda v: v is None)
        # In units of the step and of each entry's size, one tolerance suits the whole Newton solve.
        size, h = jax.lax.stop_gradient(jnp.abs(y)) + self.atol / self.rtol, s1 - s0
        term = diffrax.ODETerm(lambda u, z, args: h * field(s0 + u * h, z * size) / size)
        ends = (jnp.zeros(()), jnp.ones(()), y / size, None)
        z, error, _, _, result = solver.step(term, *ends, solver.init(term, *ends), False)
        return z * size, jnp.where(result == diffrax.RESULTS.successful, error * size, jnp.inf)

    def cross(
        self,
        field: Callable[[Array, Any], Any],
        y: Any,
        interval: Interval,
        progress: Progress,
        *,
        go: Array,
        halt: Callable[[Array, Any], Array],
    ) -> Crossing:
        """Solve `dy/dt = field(t, y)` over the interval if `go`, or until `halt(t, y)` is true.

        Time is rescaled to [0, 1], so the derivatives in the interval's ends are exact even when
        it is empty, and large calendar times cost no precision.
        """
        start, length = interval.start, interval.end - interval.start
        origin, span = jax.lax.stop_gradient((start, length))
        go &= interval.live & ((span != 0) | _differentiated(length))
        flat, unflatten = ravel_pytree(y)
        order = self.solver.error_order(diffrax.ODETerm(field))  # type: ignore[arg-type]
        eps = float(jnp.finfo(float).eps)

        @jax.jit
        def scaled(s: Array, y: Array) -> Array:
            return length * ravel_pytree(field(start + s * length, unflatten(y)))[0]

        def more(carry: Any) -> Array:
            s, _, progress, stalled = carry
            return go & (s < 1) & ~stalled & (progress.steps < self.max_steps)

        def attempt(carry: Any) -> Any:
            s, y, progress, _ = carry
            s, progress = jax.lax.stop_gradient((s, progress))
            wanted = jnp.where(progress.step > 0, progress.step, span / 100)
            wanted = wanted if self.max_step is None else jnp.minimum(wanted, self.max_step)
            # Equal steps, so that no sliver is left at the end.
            left = jnp.where(span > 0, jnp.ceil((1 - s) * span / wanted), 1.0)
            end = jnp.where(left > 1, s + (1 - s) / left, 1.0)
            after, error = self._step(scaled, s, end, y)
            before, now, error = jax.lax.stop_gradient((y, after, error))
            scale = self.atol + self.rtol * jnp.maximum(jnp.abs(before), jnp.abs(now))
            ratio = jnp.where(jnp.isfinite(now + error), jnp.abs(error) / scale, jnp.inf).max()
            keep, taken = ratio <= 1, (end - s) * span
            step = taken * jnp.clip(0.9 * ratio ** (-1 / order), 0.2, 10.0)
            # A step cut short by the end of the interval says little about the next one.
            step = jnp.where(keep & (left <= 1), jnp.maximum(step, progress.step), step)
            stalled = ~keep & (end - s < 8 * eps * s + eps**3) | (end <= s)
            s, y = jnp.where(keep, end, s), jnp.where(keep, after, y)
            return s, y, Progress(step, progress.steps + 1), stalled

        def inspect(carry: Any) -> Any:
            s, y, progress, stalled = carry
            halted = halt(*jax.lax.stop_gradient((origin + s * span, unflatten(y))))
            return s, y, progress, stalled | halted

        carry = (jnp.zeros(()), flat, progress, jnp.asarray(False))
        s, flat, progress, stalled = loop(
            more,
            attempt,
            carry,
            reverse=self.reverse,
            inspect=inspect,
            idle=lambda a, b: a[0] == b[0],
        )
        exhausted = go & (s < 1) & ~stalled
        return Crossing(unflatten(flat), origin + s * span, progress, stalled, exhausted)


@jax.custom_jvp
def _differentiated(value: Array) -> Array:
    """Whether a derivative in the value is being taken: if not, an empty interval needs no step."""
    return jnp.asarray(False)


_differentiated.defjvp(lambda *_: (jnp.asarray(True), np.zeros((), jax.dtypes.float0)))  # type: ignore[arg-type]


def _explicit_step(tableau: Any, field: Field, s0: Array, s1: Array, y: Array) -> Any:
    """A step from a diffrax tableau, as a plain scan: its own step is slower to differentiate."""
    stages = len(tableau.b_sol)
    # Row i of `sums` gathers the increment of stage i + 1; the last two, the step and its error.
    weights = np.zeros((stages + 1, stages))
    for row, values in enumerate([*tableau.a_lower, tableau.b_sol, tableau.b_error]):
        weights[row, : len(values)] = values
    nodes = np.concatenate([[tableau.c1], tableau.c])

    # Each stage's input is carried, or the compiler would sum it again for every compartment.
    def stage(carry: tuple[Array, Array], column: Any) -> tuple[tuple[Array, Array], None]:
        (at, sums), (index, weights, node) = carry, column
        sums += weights[:, None] * ((s1 - s0) * field(s0 + node * (s1 - s0), at))
        return (y + jax.lax.dynamic_index_in_dim(sums, index, keepdims=False), sums), None

    columns = (np.arange(stages), weights.T, nodes)
    (after, sums), _ = jax.lax.scan(stage, (y, jnp.zeros((stages + 1, y.size))), columns)
    return after, sums[-1]
