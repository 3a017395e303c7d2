"""An initial state at the equilibrium to which a model settles."""

import copy
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._analysis.disease_free import is_read
from jaxepi._analysis.dynamics import Dynamics, FlowDynamics, Vector
from jaxepi._analysis.invariants import Invariants
from jaxepi._analysis.scales import generic_state, precision, size
from jaxepi._analysis.steady import Field, Solve, along_path, find_steady_state
from jaxepi._analysis.step_dynamics import StepDynamics
from jaxepi._analysis.susceptible_origins import SusceptibleOrigins
from jaxepi._base.errors import InputError
from jaxepi._base.limits import require_memory
from jaxepi._declaration import AbstractModel, By, Model
from jaxepi._declaration.alignment import aligned
from jaxepi._declaration.inputs import DerivedInitial, Initial, as_initial, as_parameters
from jaxepi._declaration.labels import labels_of
from jaxepi._declaration.layout import State, StateLayout
from jaxepi._declaration.names import Names
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.triggers import switched_off
from jaxepi._declaration.values import Function, as_mapping, evaluate
from jaxepi._engines.core.failure import cause
from jaxepi._numerics.types import Params, PyTree

NOT_SETTLED = cause(
    "AtEquilibrium found no stable equilibrium: from its initial state the model does not settle. "
    "It may grow for ever or cycle, its rates may not be valid, or where it ends may depend on its "
    "path, as after an epidemic with no new susceptibles. See je.equilibrium, or simulate a "
    "burn-in period instead."
)
_PATH_STEPS = 400


class AtEquilibrium(DerivedInitial):
    """An initial state at the stable equilibrium to which the model settles from `initial`.

    That is endemic above the threshold and disease-free below it. A strain that `initial` does not
    seed stays absent. Results can be differentiated through it, by the implicit function theorem.

    Parameters are held at their values at the start of the run, switches are off, and impulses are
    left out. Cumulative compartments, which no rate reads, keep their values from `initial`.

    Args:
        initial: The state to settle from, in any form that `initial=` takes.
        params: Values that hold only while the model settles, by name. A function of `p` sees the
            run's own parameters.
        change: What to add at the start, as for an `Impulse`: a function of `(t, x, p)` that
            returns `{compartment: amount}`, or that dict itself.

    Example:
        >>> endemic = je.AtEquilibrium({}, params={"beta": 0.3})
        >>> out = je.simulate(je.models.hiv_two_sex(), range(30), initial=endemic)
    """

    initial: Any
    params: Any
    change: Function | None
    failure: ClassVar[int] = NOT_SETTLED  # what a state of NaN means

    def __init__(
        self,
        initial: Any,
        params: Params | Callable[[Names], Params] | None = None,
        change: Callable[..., Params] | Params | None = None,
    ) -> None:
        self.initial, what = initial, "AtEquilibrium's params"
        if callable(params):
            self.params = Function(params, "p", what)
        else:
            self.params = {n: _held(n, v) for n, v in as_mapping(params, what).items()}
        if isinstance(change, Mapping):
            change = functools.partial(_constant, copy.deepcopy(change))
        what = "AtEquilibrium's change"
        self.change = None if change is None else Function(change, "t, x, p", what)

    @property
    def given(self) -> PyTree:
        """Its numbers, for a stored fit's checksum."""
        return self.initial, self.params

    def declared(self, layout: StateLayout) -> Self:
        return self._with(initial=as_initial(self.initial, layout))

    def stratified(
        self, layer: Callable[[Any], Any], change: Callable[[Function], Function]
    ) -> Self:
        return self._with(initial=layer(self.initial), change=self.change and change(self.change))

    def _with(self, **fields: Initial | DerivedInitial | Function | None) -> Self:
        new = copy.copy(self)
        vars(new).update(fields)
        return new

    def __call__(self, model: AbstractModel, before: State, p: Names, draw: Any) -> State:
        if getattr(model, "history", None):
            raise InputError(
                "AtEquilibrium cannot set a StepModel's history. Simulate a burn-in period instead."
            )
        require_memory(128 * model.size**2, f"Settling {model.size:,} states", "Merge strata.")
        held, t = self._settling(model, p), jnp.asarray(p._time, float)
        earlier = list(itertools.takewhile(lambda each: each is not self, model.initial_layers))
        if any(isinstance(each, AtEquilibrium) for each in earlier):
            # It takes their place: compartments that it does not name start as they did there.
            before = model.layered([getattr(a, "initial", a) for a in earlier], {}, p, draw)
        start = model.layered([self.initial], before, held.at(t), draw)
        kind: Any = FlowDynamics if isinstance(model, Model) else StepDynamics
        state = model.unpack(_settled(kind(held, t), model.pack(start)))
        if self.change is None:
            return state
        given = self.change(t, model.view(state), p)
        amounts = model.amounts(given, state, "AtEquilibrium's change")
        return state | {name: state[name] + each for name, each in amounts.items()}

    def _settling(self, model: AbstractModel, p: Names) -> AbstractModel:
        """The model with constant parameters, and with no initial state or impulses."""
        held = switched_off(model._with(initial_layers=(), name="model"))
        now = {name: p._values[name] for name in model.schedules()}
        held = held._with(parameters=held.parameters | now, impulses=())
        given = as_mapping(evaluate(self.params, p), "AtEquilibrium's params")
        model.require_parameters(given)
        values = {name: evaluate(value, p) for name, value in given.items()}
        labelled = {n: v for n, v in values.items() if isinstance(v, By) or labels_of(v)}
        bare = {
            n: aligned(v, {}, f"Parameter {n!r}") for n, v in values.items() if n not in labelled
        }
        return held.with_parameters(bare | (held.arranged(labelled) if labelled else {}))


def _constant(value: Any, *_: Any) -> Any:
    return value


def _held(name: str, value: Any) -> Any:
    """A parameter's value as a part of a pytree."""
    checked = as_parameters({name: value})[name]
    if isinstance(checked, Schedule):
        raise InputError(f"AtEquilibrium needs a constant for {name!r}, not one that varies.")
    if isinstance(value, By):
        return checked if callable(value.values) else value
    if labels_of(value) is None:
        return checked
    return Function(functools.partial(_constant, copy.deepcopy(value)), "p", name)


@eqx.filter_jit
def _settled(dynamics: Dynamics, start: Vector) -> Vector:
    """The stable equilibrium, or NaN if none is found."""
    possible = _reachable(dynamics.drift, start)
    infected = dynamics.mask(dynamics.model.infected)
    entries = possible & jnp.zeros(start.size, bool).at[dynamics.entries].set(True)
    origins = SusceptibleOrigins.of(dynamics, start)
    importation = origins.importation(entries, start)

    def field(x: Vector) -> Vector:
        return possible * dynamics.drift(possible * x)

    def search(solve: Solve, invariants: Invariants) -> tuple[Vector, Array]:
        # The path decides between stable equilibria. Where it leads to an unstable one, as the
        # trough after a first epidemic does, infection from outside steers the search away.
        def attempt(carry: PyTree) -> PyTree:
            again = carry[2] > 0
            x, found = solve(jnp.where(again, start, near), again * importation)
            return x, found & _attracts(dynamics, field, x, invariants), carry[2] + 1

        near = along_path(field, start, invariants.rate, _PATH_STEPS)
        near, first = jnp.where(invariants.read, near, start), (start, jnp.asarray(False), 0)
        return jax.lax.while_loop(lambda c: ~c[1] & (c[2] < 2), attempt, first)[:2]

    x, found, growing, invariants = find_steady_state(dynamics, field, start, search=search)
    read = is_read(dynamics, jax.lax.stop_gradient(generic_state(x, 0)), invariants.rate)
    counts = ~read & (growing | ((infected & possible).any() & ~origins.came_from.any(0)))
    x = jnp.where(counts, start, x)
    # What rounding leaves of an infection that has died out must not seed a later epidemic.
    x -= jax.lax.stop_gradient(x * (infected & read & (x < precision(0.75) * size(x))))
    sound = found & ~(growing & read).any() & dynamics.check(jax.lax.stop_gradient(x)).ok
    # The engine names a bad initial value, which the search would hide.
    return jnp.where((start < 0).any(), start, x * jnp.where(sound, 1, jnp.nan))


def _reachable(drift: Field, start: Vector) -> Array:
    """The states that hold people at the start, or can come to."""
    generic = jax.lax.stop_gradient(generic_state(start, 0))

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # An inflow may need few people, as logistic births do, or many.
        drifts = jax.vmap(drift)(carry[0] * generic * jnp.array([[1.0], [precision(0.5)]]))
        more = carry[0] | (drifts > 0).any(0)
        return more, (more != carry[0]).any()

    return jax.lax.while_loop(lambda carry: carry[1], spread, (start > 0, jnp.asarray(True)))[0]


def _attracts(dynamics: Dynamics, field: Field, x: Vector, invariants: Invariants) -> Array:
    """Whether every small disturbance fades, so that the equilibrium is also an isolated one."""
    infected, rate = dynamics.mask(dynamics.model.infected), invariants.rate
    matrix = invariants.pinned(dynamics.jacobian_from_above(field, x, dynamics.vacant(x)))
    # At the threshold itself an infection still dies out, though not exponentially.
    free = (x * infected).max() <= precision(0.6) * size(x)
    matrix -= jnp.diag(free * infected * precision(0.5) * rate)
    sound = jnp.isfinite(matrix).all()
    values = jnp.linalg.eigvals(jnp.where(sound, matrix, 0.0))
    growth = (jnp.abs(1 + dynamics.dt * values) - 1) / dynamics.dt if dynamics.dt else values.real
    return sound & (growth.max() < -precision(0.75) * rate)
