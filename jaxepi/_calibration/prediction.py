"""Running a fitted model at each draw: from the start, or through the data and on from there."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi import _random
from jaxepi._calibration.conditioning import Conditioning, Past
from jaxepi._calibration.predictive import forecast_keys
from jaxepi._declaration import AbstractModel, Impulse, StepModel
from jaxepi._declaration.inputs import DerivedInitial
from jaxepi._declaration.layout import StateLayout
from jaxepi._declaration.names import Names
from jaxepi._declaration.scenarios import Scenario
from jaxepi._declaration.system import State
from jaxepi._declaration.targets import Target, place
from jaxepi._declaration.triggers import Trigger, conditions, refuse_triggers
from jaxepi._engines.core.failure import Failure
from jaxepi._engines.core.method import Method, Solution, Stochastic, zero_counts
from jaxepi._engines.core.time_grid import steps_by
from jaxepi._engines.simulate import solve
from jaxepi._engines.stochastic.stepper import Path, Stepper
from jaxepi._numerics.types import Params, PyTree, Times


class Models(eqx.Module):
    """A fitted model, with the values of each draw along their first axis."""

    model: AbstractModel
    targets: Mapping[str, Target]
    values: Params

    def first(self) -> AbstractModel:
        """The model at the first draw."""
        return place(self.model, self.targets, {name: v[0] for name, v in self.values.items()})

    def map(self, function: Callable[..., PyTree], given: PyTree = None) -> PyTree:
        """`function(model, number, given)` for each draw, and its entry of `given`."""
        numbers = jnp.arange(len(next(iter(self.values.values()))))
        return jax.lax.map(
            lambda draw: function(place(self.model, self.targets, draw[0]), *draw[1:]),
            (self.values, numbers, given),
        )


@eqx.filter_jit
def from_start(
    models: Models,
    scenario: Scenario,
    times: Times,
    method: Method,
    record: tuple[str, ...],
    key: PRNGKeyArray,
) -> Solution:
    """One run for each draw, which knows nothing of the data."""

    def run(model: AbstractModel, number: Array, _: None) -> Solution:
        return solve(scenario.apply(model), times, method, record, (key, number[None]), True)

    return models.map(run)


def through_data(
    models: Models,
    scenario: Scenario,
    times: np.ndarray,
    method: Method,
    record: tuple[str, ...],
    key: PRNGKeyArray,
    conditioning: Conditioning,
    drawn: PyTree,
) -> Solution:
    """As `from_start`, but each run is a path given the data, which `method` carries on from."""
    grid = np.asarray(conditioning.grid)
    if scenario.since is not None:
        scenario = replace(scenario, since=_snapped(scenario.since, grid))
    begins, (before, span) = _beginning(scenario, grid), _divided(times, grid)
    early = None if begins == "later" else scenario
    # Two programs, so that the baseline and all later scenarios share the first.
    past = _pasts(models, early, begins == "start", before, record, key, conditioning, drawn)
    return _futures(models, scenario, span, method, record, key, past)


class ConditionedRuns(eqx.Module):
    """The runs of `through_data`, one at a time, for the baseline or a scenario of an ensemble.

    Attributes:
        begins: When the model that is run parts from the fitted one; see `_beginning`.
    """

    models: Models
    conditioning: Conditioning
    drawn: PyTree
    method: Method
    times: tuple[Times, Times]
    since: Array | None
    begins: str = eqx.field(static=True)

    @staticmethod
    def of(
        models: Models,
        scenario: Scenario | None,
        times: np.ndarray,
        method: Method,
        conditioning: Conditioning,
        drawn: PyTree,
    ) -> "ConditionedRuns":
        """For the fitted model under a scenario; or with None, for another model."""
        grid = np.asarray(conditioning.grid)
        begins = "start" if scenario is None else _beginning(scenario, grid)
        since = scenario.since if scenario is not None and begins == "within" else None
        divided = _divided(times, grid)
        return ConditionedRuns(models, conditioning, drawn, method, divided, since, begins)

    def __call__(
        self, model: AbstractModel, record: tuple[str, ...], key: PRNGKeyArray, run: Array
    ) -> Solution:
        """The run with this number, whose draw `model` already holds."""
        values, own = jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[run % len(leaf)], (self.models.values, self.drawn)
        )
        fitted, (before, span) = place(self.models.model, self.models.targets, values), self.times
        scenario, own_key = None if self.begins == "later" else model, _past_key(key, run)
        past = self.conditioning.past(fitted, own, before, record, own_key, scenario, self.since)
        return _carry_on(model, past, span, self.method, record, key, run)


def _beginning(scenario: Scenario, grid: np.ndarray) -> str:
    """Whether a scenario begins at the "start", "within" the data, or "later" if at all."""
    if scenario.initial is not None:
        return "start"
    if not scenario.params:
        return "later"
    if scenario.since is None or scenario.since <= grid[0]:
        return "start"
    return "within" if scenario.since <= grid[-1] else "later"


def _divided(times: np.ndarray, grid: np.ndarray) -> tuple[Times, Times]:
    """The times within the data, then their end; and the start, that end, then the later times."""
    times, end = _snapped(times, grid), grid[-1]
    return np.append(times[times <= end], end), np.r_[grid[0], end, times[times > end]]


def _snapped(times: Times, grid: np.ndarray) -> np.ndarray:
    """Times that differ from the data's by rounding alone, as the data's."""
    slack = 64 * np.finfo(float).eps * np.abs(grid).max()
    nearest = grid[np.minimum(np.searchsorted(grid, times - slack), len(grid) - 1)]
    return np.where(np.abs(nearest - times) <= slack, nearest, times)


def _past_key(key: PRNGKeyArray, number: Array) -> PRNGKeyArray:
    return jax.random.fold_in(forecast_keys(key)[0], number)


@eqx.filter_jit
def _pasts(
    models: Models,
    scenario: Scenario | None,
    anew: bool,
    times: Array,
    record: tuple[str, ...],
    key: PRNGKeyArray,
    conditioning: Conditioning,
    drawn: PyTree,
) -> Past:
    def run(model: AbstractModel, number: Array, own: PyTree) -> Past:
        changed = None if scenario is None else scenario.apply(model)
        since = None if scenario is None or anew else scenario.since
        return conditioning.past(model, own, times, record, _past_key(key, number), changed, since)

    return models.map(run, drawn)


@eqx.filter_jit
def _futures(
    models: Models,
    scenario: Scenario,
    span: Array,
    method: Method,
    record: tuple[str, ...],
    key: PRNGKeyArray,
    pasts: Past,
) -> Solution:
    def run(model: AbstractModel, number: Array, past: Past) -> Solution:
        return _carry_on(scenario.apply(model), past, span, method, record, key, number)

    return models.map(run, pasts)


def _carry_on(
    model: AbstractModel,
    past: Past,
    span: Array,
    method: Method,
    record: tuple[str, ...],
    key: PRNGKeyArray,
    number: Array,
) -> Solution:
    """A whole run: its past, from `span[0]` to `span[1]`, and then the later times."""
    (totals, state, failure), (start, end) = past, span[:2]
    values = {name: totals[name][:-1] for name in record}
    flows = [name for name in record if name in model.flows]
    values |= {name: jnp.diff(values[name], axis=0, prepend=0) for name in flows}
    if len(span) == 2:
        return Solution(values, failure)
    state = jax.tree.map(jnp.nan_to_num, state)
    pending = tuple(
        impulse
        if isinstance(impulse, Trigger)
        else Impulse(jnp.where(times <= end, -jnp.inf, times), impulse.change)
        for impulse, times in zip(model.impulses, model.impulse_times(), strict=True)
    )
    model, first = model._with(impulses=pending), end
    if isinstance(method, Stepper):
        if any(each.flag not in state for each in conditions(model)):
            refuse_triggers(
                model, "A fit with process noise had no such condition, so its scenario"
            )
        method = _Resumed(method, start, state)
    else:
        what = f"After a fit with process noise, {type(method).__name__}()"
        refuse_triggers(model, what, "use a stochastic method")
        model = model._with(
            initial_layers=(_WholeState({n: state[n] for n in model.compartments}),)
        )
        if isinstance(model, StepModel):
            model = model._with(history={name: state[name] for name in model.history})
            first = jnp.minimum(start + model.dt * steps_by(start, end, model.dt), end)
    draws = (forecast_keys(key)[1], number[None])
    found = solve(model, jnp.asarray(span).at[0].set(first), method, record, draws, True)
    for name in record:
        later = jnp.where(failure.ok, found.values[name][2:], jnp.nan)
        if name in flows:  # The first count after the data began before their end.
            later = later.at[0].add(totals[name][-1] - totals[name][-2])
        values[name] = jnp.concatenate([values[name], later])
    return Solution(values, failure.then(found.failure))


class _WholeState(DerivedInitial):
    """An initial state that is given with its stages."""

    state: State

    def declared(self, layout: StateLayout) -> Self:
        return self

    def __call__(self, model: AbstractModel, before: State, p: Names, draw: object) -> State:
        return self.state

    def stratified(self, layer: object, change: object) -> Self:
        raise NotImplementedError  # It lasts for one run.


class _Resumed(Stochastic):
    """An engine that goes on from a state, with the steps of a run that began at `start`."""

    differentiable: ClassVar[bool] = False
    engine: Stepper
    start: Array
    state: State

    def check(self, model: AbstractModel, times: np.ndarray | None) -> None:
        self.engine.check(model, times)

    def sample(
        self,
        model: AbstractModel,
        times: Array,
        record: tuple[str, ...],
        key: PRNGKeyArray,
        runs: Array,
    ) -> Solution:
        def one_run(run: Array) -> Solution:
            stream, state = _random.stream(key, run), self.state
            if not isinstance(model, StepModel):  # The filter may have counted fractions.
                state = self.engine.rounded(model, stream.site("rounding"), state)
            path = Path(state, zero_counts(model, record), Failure.none(), self.engine.memory())
            return self.engine.resume(model, self.start, path, times, record, stream)

        return jax.lax.map(one_run, runs)
