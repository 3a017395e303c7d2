"""The dynamics of a `StepModel`: its mean field, with any history at a steady state.

History may hold rings that turn with time, counters and running totals, so it has no equilibrium
of its own. It is instead run forward under fixed compartments until the next values converge.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var
from jaxtyping import Array, ArrayLike

from jaxepi._analysis.dynamics import Dynamics, Vector
from jaxepi._analysis.slopes import has_corners
from jaxepi._base.errors import InputError
from jaxepi._declaration import StepModel
from jaxepi._declaration.expectation import Expectation
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import BAD_STATE, Failure, cause, check_state
from jaxepi._numerics.singularities import with_finite_slopes
from jaxepi._numerics.types import PyTree

UNSTEADY_HISTORY = cause(
    "The model's history keeps changing when its compartments are held fixed, so it has no "
    "steady state. Check for a step that varies with t, or a history that fades very slowly."
)
HIDDEN = cause(
    "A total that the model conserves is held partly in its history, so the compartments alone do "
    "not fix a steady state. Declare the stages as compartments, or simulate until it settles."
)
_FADING = 4096  # Steps allowed for a history that fades, beyond the length of those that shift.


class _Unchecked(Expectation):
    """Means without the checks of their arguments, which would be taken for corners."""

    def binomial(self, n: ArrayLike, probability: ArrayLike) -> Array:
        return jnp.asarray(n, float) * jnp.asarray(probability, float)

    def multinomial(self, n: ArrayLike, probabilities: ArrayLike) -> Array:
        return self.binomial(jnp.asarray(n, float)[..., None], probabilities)

    def poisson(self, mean: ArrayLike) -> Array:
        return jnp.asarray(mean, float)

    def normal(self, mean: ArrayLike, sd: ArrayLike) -> Array:
        return self.poisson(mean) + jnp.zeros(jnp.shape(sd))

    def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> Array:
        return self.binomial(shape, scale)


class StepDynamics(Dynamics):
    """The drift is the change over one step, divided by its length."""

    model: StepModel
    time: Array

    @property
    def targets(self) -> tuple[str, ...]:
        return tuple(n for n in self.model.compartments if n in self.model.infections.values())

    @property
    def dt(self) -> float:
        return self.model.dt

    @property
    def memory(self) -> int:
        lengths = [max(each.shape, default=1) for each in jax.eval_shape(self._history).values()]
        return sum(lengths) + _FADING if lengths else 0

    def _history(self) -> State:
        state = self.model.initial_state(self.model.at(self.time))
        return {name: state[name] for name in self.model.history}

    def is_smooth(self) -> bool:
        model, t = self.model, self.time

        def step(state: State) -> PyTree:
            found = with_finite_slopes(lambda: model.advance(t, state, model.at(t), _Unchecked()))
            return {name: found[0][name] for name in model.history}, found

        return not has_corners(step, model.initial_state(model.at(t)), model.compartments)

    def _advance(self, t: Array, state: State, arrivals: Array | None) -> tuple[State, Array]:
        """The next state and the new infections. `arrivals` take the place of those, if given."""
        model, p = self.model, self.model.at(self.time)

        def step(state: State) -> tuple[State, State]:
            after, counts = with_finite_slopes(lambda: model.advance(t, state, p, Expectation()))
            return after, {name: counts[name] for name in model.infections}

        if arrivals is None:
            return step(state)[0], jnp.zeros(0)
        joining = dict(
            zip(self.targets, arrivals.reshape(len(self.targets), *model.shape), strict=True)
        )
        ways = list(model.infections.values())
        given = {
            name: joining[to] * self.dt / ways.count(to) for name, to in model.infections.items()
        }
        after, counts, uncut = _cut(step, state, given)
        new = model.layout.zeros()
        for name, target in model.infections.items():
            new[target] += counts[name]
            after[target] += given[name] - counts[name] if name in uncut else 0.0
        return after, model.pack(new)[self.entries] / self.dt

    def _run(self, inputs: Callable[[Array], tuple[Vector, Array | None]]) -> tuple[Vector, Array]:
        """The drift and new infections at every step, given the inputs so many steps before now."""

        def step(history: State, number: Array) -> tuple[State, tuple[Vector, Array]]:
            x, arrivals = inputs(self.memory - number)
            state = {**self.model.unpack(x), **history}
            after, new = self._advance(self.time + number * self.dt, state, arrivals)
            drift = (self.model.pack(after) - x) / self.dt
            return {name: after[name] for name in history}, (drift, new)

        if not self.memory:
            return jax.tree.map(lambda leaf: leaf[None], step({}, jnp.zeros(()))[1])
        return jax.lax.scan(step, self._history(), jnp.arange(self.memory + 1.0))[1]

    def drift(self, x: Vector) -> Vector:
        return self._run(lambda ago: (x, None))[0][-1]

    def open_loop(
        self, x: Vector, delta: Vector, arrivals: Array, growth: Any = 0.0, ambient: Any = None
    ) -> tuple[Vector, Array]:
        def inputs(ago: Array) -> tuple[Vector, Array]:
            then = jnp.exp(jnp.minimum(-growth * self.dt * ago, np.log(jnp.finfo(float).max) / 3))
            return x + then * delta, then * arrivals

        drift, new = self._run(inputs)
        return drift[-1], new[-1]

    def routes(self, x: Vector) -> tuple[Array, Array]:
        names, entries = self.model.compartments, self.entries
        count = len(names)

        def totals(more: Array) -> Array:
            delta, arrivals = jnp.repeat(more.reshape(2, count), x.size // count, axis=1)
            drift, new = self.open_loop(x, delta, arrivals[entries] / self.dt)
            both = jnp.stack([drift, jnp.zeros_like(x).at[entries].set(new)])
            return both.reshape(2, count, -1).sum(2)

        moved, infected = self.dt * jax.jacfwd(totals)(jnp.zeros(2 * count))
        least = 1e3 * x.size * jnp.finfo(float).eps
        moves = (moved.T.reshape(2, count, count) > least).any(0)
        infections = (infected.T[:count] > least) & ~np.isin(names, self.model.infected)[:, None]
        return moves | infections, infections

    def check(self, x: Vector) -> Failure:
        drift = self._run(lambda ago: (x, None))[0]
        after, eps = x + self.dt * drift[-1], jnp.finfo(float).eps
        slack = eps**0.5 * jnp.abs(x).max()
        failure = check_state(
            self.model, self.time, self.model.unpack(after), BAD_STATE, slack=slack
        )
        moving = jnp.abs(drift[-_FADING // 8 :] - drift[-1]).max() * self.dt
        return failure.then(Failure.when(moving > eps**0.7 * jnp.abs(x).max(), UNSTEADY_HISTORY))

    def check_totals(self, conserved: Array, read: Array, x: Vector, infecting: bool) -> Failure:
        if not self.memory:
            return Failure.none()
        arrivals = None if infecting else jnp.zeros(len(self.entries))

        def after_jump(now: Vector) -> Vector:
            return self._run(lambda ago: (jnp.where(ago > 0, x, now), arrivals))[0][-1]

        steady, doubled, unread = jax.lax.map(after_jump, jnp.stack([x, 2 * x, x + ~read * x]))
        lost = (jnp.abs(conserved @ doubled) + jnp.abs(unread - steady)).max() * self.dt
        return Failure.when(lost > jnp.finfo(float).eps ** 0.6 * x.max(), HIDDEN)


def _cut(
    step: Callable[[State], tuple[State, State]], state: State, given: State
) -> tuple[State, State, set[str]]:
    """Run a step with `given` wherever it uses one of its counts, such as in a history of cases.

    Returns the next state, the counts that the step made, and the names of those that it only
    reports, which the caller must then move itself.
    """
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(state)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)
    after, counts = jax.tree.unflatten(structure, jaxpr.outvars)
    for name, shape in shapes[1].items():
        if shape.shape != given[name].shape:
            raise InputError(
                f"The infections {name!r} have shape {shape.shape}. R0 needs a count for each "
                f"stratum, of shape {given[name].shape}."
            )
    needed = set(map(id, after.values()))
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    made = needed.intersection(id(var) for equation in jaxpr.eqns for var in equation.outvars)
    cut = {name: var for name, var in counts.items() if id(var) in made}
    fresh = {id(var): Var(var.aval) for var in cut.values()}
    changed = jaxpr.replace(
        eqns=[e.replace(outvars=[fresh.get(id(v), v) for v in e.outvars]) for e in jaxpr.eqns],
        invars=[*jaxpr.invars, *cut.values()],
        outvars=jax.tree.leaves((after, {n: fresh.get(id(v), v) for n, v in counts.items()})),
    )
    inputs = [*jax.tree.leaves(state), *(given[name] for name in cut)]
    after, counts = jax.tree.unflatten(
        structure, jax.core.eval_jaxpr(changed, traced.consts, *inputs)
    )
    return after, counts, set(counts) - set(cut)
