"""Running a fitted model at each draw: from the start, or through the data and on from there."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi import _random
from jaxepi._calibration.conditioning import Conditioning, Past
from jaxepi._declaration import AbstractModel, Impulse, StepModel
from jaxepi._declaration.scenarios import changed
from jaxepi._declaration.system import State
from jaxepi._declaration.targets import Target, place
from jaxepi._engines.failure import Failure
from jaxepi._engines.method import Method, Solution, Stochastic, zero_counts
from jaxepi._engines.simulate import solve
from jaxepi._engines.stepper import Path, Stepper
from jaxepi._engines.stepping import steps_by


class Changes(NamedTuple):
    """A scenario, as `Fit.predict` is given it."""

    params: Any
    since: Any
    initial: Any

    def apply(self, model: AbstractModel) -> AbstractModel:
        """The model under this scenario."""
        return changed(model, self.params, self.since).bind(None, self.initial)


class Models(eqx.Module):
    """A fitted model, with the values of each draw along their first axis."""

    model: AbstractModel
    targets: Mapping[str, Target]
    values: Mapping[str, Any]

    def map(self, function: Any, given: Any = None) -> Any:
        """`function(model, number, given)` for each draw, and its entry of `given`."""
        numbers = jnp.arange(len(next(iter(self.values.values()))))
        return jax.lax.map(
            lambda draw: function(place(self.model, self.targets, draw[0]), *draw[1:]),
            (self.values, numbers, given),
        )


@eqx.filter_jit
def from_start(
    models: Models,
    changes: Changes,
    times: Array,
    method: Method,
    record: tuple[str, ...],
    key: PRNGKeyArray,
) -> Solution:
    """One run for each draw, which knows nothing of the data."""

    def run(model: AbstractModel, number: Array, _: None) -> Solution:
        return solve(changes.apply(model), times, method, record, (key, number[None]), True)

    return models.map(run)


def through_data(
    models: Models,
    changes: Changes,
    times: np.ndarray,
    method: Method,
    record: tuple[str, ...],
    key: PRNGKeyArray,
    conditioning: Conditioning,
    drawn: Any,
) -> Solution:
    """As `from_start`, but each run is a path given the data, which `method` carries on from."""
    grid = np.asarray(conditioning.grid)
    start, end, times = grid[0], grid[-1], _snapped(times, grid)
    if changes.since is not None:
        changes = changes._replace(since=_snapped(changes.since, grid))
    anew = changes.initial is not None or bool(
        changes.params and (changes.since is None or changes.since <= start)
    )
    early = changes if anew or (changes.params and changes.since <= end) else None
    past_key, future_key = jax.random.split(key)
    before, after = np.append(times[times <= end], end), times[times > end]
    totals, state, failure = _past(
        models, early, anew, before, record, past_key, conditioning, drawn
    )
    values = {name: np.asarray(totals[name][:, :-1]) for name in record}
    flows = [name for name in record if name in models.model.flows]
    values |= {name: np.diff(values[name], axis=1, prepend=0) for name in flows}
    if after.size:
        span = np.r_[start, end, after]
        later = _future(models, changes, span, method, record, future_key, state, failure)
        for name in record:
            rest = np.array(later.values[name])
            if name in flows:  # The first count after the data began before their end.
                rest[:, 0] += np.asarray(totals[name][:, -1] - totals[name][:, -2])
            values[name] = np.concatenate([values[name], rest], 1)
        failure = later.failure
    return Solution(values, failure)  # type: ignore[arg-type]


def _snapped(times: Any, grid: np.ndarray) -> np.ndarray:
    """Times that differ from the data's by rounding alone, as the data's."""
    slack = 64 * np.finfo(float).eps * np.abs(grid).max()
    nearest = grid[np.minimum(np.searchsorted(grid, times - slack), len(grid) - 1)]
    return np.where(np.abs(nearest - times) <= slack, nearest, times)


@eqx.filter_jit
def _past(
    models: Models,
    changes: Changes | None,
    anew: bool,
    times: Array,
    record: tuple[str, ...],
    key: PRNGKeyArray,
    conditioning: Conditioning,
    drawn: Any,
) -> Past:
    def run(model: AbstractModel, number: Array, own: Any) -> Past:
        scenario = None if changes is None else changes.apply(model)
        since = None if changes is None or anew else changes.since
        own_key = jax.random.fold_in(key, number)
        return conditioning.past(model, own, times, record, own_key, scenario, since)

    return models.map(run, drawn)


@eqx.filter_jit
def _future(
    models: Models,
    changes: Changes,
    span: Array,
    method: Method,
    record: tuple[str, ...],
    key: PRNGKeyArray,
    states: State,
    failures: Failure,
) -> Solution:
    """On from the states at `span[1]`, of runs that began at `span[0]`, to the later times."""

    def run(model: AbstractModel, number: Array, past: tuple[State, Failure]) -> Solution:
        model, (start, end), failure = changes.apply(model), span[:2], past[1]
        state = jax.tree.map(jnp.nan_to_num, past[0])
        pending = tuple(
            Impulse(jnp.where(times <= end, -jnp.inf, times), impulse.change)
            for impulse, times in zip(model.impulses, model.impulse_times(), strict=True)
        )
        model, engine, first = model._with(impulses=pending), method, end
        if isinstance(method, Stepper):
            engine = _Resumed(method, start, state)
        else:
            model = model.bind(None, {name: state[name] for name in model.compartments})
            if isinstance(model, StepModel):
                model = model._with(history={name: state[name] for name in model.history})
                first = jnp.minimum(start + model.dt * steps_by(start, end, model.dt), end)
        found = solve(model, span.at[0].set(first), engine, record, (key, number[None]), True)
        values = {n: jnp.where(failure.ok, each[2:], jnp.nan) for n, each in found.values.items()}
        return Solution(values, failure.then(found.failure))

    return models.map(run, (states, failures))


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
                state = self.engine.rounded(stream.site("rounding"), state)
            path = Path(state, zero_counts(model, record), Failure.none(), self.engine.memory())
            return self.engine.go_on(model, self.start, path, times, record, stream)

        return jax.lax.map(one_run, runs)
