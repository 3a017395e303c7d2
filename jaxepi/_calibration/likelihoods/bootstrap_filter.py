"""One pass of the bootstrap filter through the data.

Gordon, Salmond and Smith, "Novel approach to nonlinear/non-Gaussian Bayesian state estimation".
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jaxepi import _random
from jaxepi._calibration.likelihoods.likelihood import Evaluation
from jaxepi._calibration.likelihoods.perturbation import Carried, Perturbation, own_interval
from jaxepi._calibration.likelihoods.resampling import (
    ancestors,
    correlated_weights,
    log_weights,
    own_log_weights,
)
from jaxepi._calibration.observation.correlation import Ahead
from jaxepi._calibration.observation.data import Data
from jaxepi._calibration.observation.mixed_times import check_own_times
from jaxepi._calibration.observation.operator import Counters
from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import Failure
from jaxepi._engines.core.timeline import Interval, check_times, walk
from jaxepi._engines.request import recorded_shapes
from jaxepi._engines.stochastic.stepper import Path, Stepper, in_blocks
from jaxepi._numerics.types import PyTree
from jaxepi._numerics.while_loop import choose


class _Scores(NamedTuple):
    """The fields of `Evaluation` and `FilterPass` for one series, by observation."""

    terms: Array
    expected: Array
    ahead: PyTree


class _Memory(NamedTuple):
    """What each particle holds of one series.

    Attributes:
        counters: Its sums over the windows that are open.
        errors: If they are correlated, its standardised error at each stratum's last observation.
    """

    counters: Array
    errors: Array | None


class _FilterState(NamedTuple):
    """The particles, and the scores of the data so far.

    Attributes:
        alive: False once the model has failed, or no particle could give an observation.
        ended: Whether only padding is left.
        carried: In iterated filtering, each particle's parameters.
    """

    state: State
    counts: State
    memories: tuple[_Memory, ...]
    scores: tuple[_Scores, ...]
    failure: Failure
    alive: Array
    ended: Array
    carried: Carried | None


class FilterPass(NamedTuple):
    """The results of one pass of the filter.

    Attributes:
        sizes: The effective number of particles at each time of the grid.
        kept: The values named in `keep` after resampling, shaped (time, particle, ...).
        ancestors: At each time, the particle that each one was resampled from.
        ahead: For each series, the values of the picked particles before they were weighted at
            that time, shaped (observation, pick, ...).
        positions: In iterated filtering, those of the particles' parameters at the end.
    """

    evaluation: Evaluation
    sizes: Array
    kept: State
    ancestors: Array
    ahead: tuple[Array | Ahead, ...]
    positions: Array | None


def filter_pass(
    model: AbstractModel,
    data: Data,
    engine: Stepper,
    particles: int,
    key: PRNGKeyArray,
    keep: tuple[str, ...] = (),
    lenient: ArrayLike = False,
    picks: Int[Array, "time pick"] | None = None,
    perturbation: Perturbation | None = None,
) -> FilterPass:
    """Run the filter once.

    The filter stops at an observation that no particle can give, or if `lenient` passes over it.
    With a `perturbation`, a particle whose own model fails is dropped.
    """
    timing = check_times(model, data.grid)
    grid, record = jnp.where(timing.ok, data.grid, 0.0), tuple(dict.fromkeys(data.record + keep))
    picks = jnp.zeros((len(grid), 0), int) if picks is None else jnp.asarray(picks)
    streams, block = _random.stream(key, jnp.arange(particles)), engine.block(model)
    operators, rows = [Counters(series, model) for series in data.series], data.real.sum()

    def model_of(values: PyTree) -> AbstractModel:
        return model if perturbation is None else perturbation.model(values)

    def own(values: PyTree, interval: Interval) -> tuple[AbstractModel, Interval]:
        found = model_of(values)
        return found, interval if perturbation is None else own_interval(found, interval)

    def failing(failures: Failure, carried: Carried | None) -> tuple[Failure, Carried | None]:
        failure = _first(failures)
        if carried is None:
            return failure, None
        failed = carried.failed | ~failures.ok
        return choose(failed.all(), failure, Failure.none()), carried._replace(failed=failed)

    def each(move: Callable[..., Path], now: _FilterState, interval: Interval) -> _FilterState:
        def one(given: PyTree) -> tuple[State, State, Failure]:
            state, counts, stream, values = given
            # Nothing drawn ahead is kept, so that copies of a particle go on independently.
            path = Path(state, counts, Failure.none(), engine.memory())
            path = move(*own(values, interval), path, stream.fold(interval.number))
            return path.state, path.counts, path.checked(model, interval.end).failure

        def moved() -> _FilterState:
            given = (now.state, now.counts, streams, now.carried and now.carried.values)
            state, counts, failures = in_blocks(one, given, block)
            failure, carried = failing(failures, now.carried)
            return now._replace(
                state=state, counts=counts, failure=failure, alive=failure.ok, carried=carried
            )

        return jax.lax.cond(now.alive & ~now.ended, moved, lambda: now)

    def advance(now: _FilterState, interval: Interval) -> _FilterState:
        return each(lambda m, i, p, s: engine.advance(m, grid[0], p, i, s), now, interval)

    def jump(now: _FilterState, index: int, interval: Interval) -> _FilterState:
        return each(lambda m, i, p, s: engine.jump(m, p, index, i, s), now, interval)

    def update(now: _FilterState, row: Array, interval: Interval) -> tuple[_FilterState, PyTree]:
        def read(state: State, counts: State, values: PyTree) -> State:
            its_model, its_interval = own(values, interval)
            return Path(state, counts, Failure.none()).read(its_model, record, its_interval)

        carried, alive, memories, scores = now.carried, now.alive, [], []
        values = jax.vmap(read)(now.state, now.counts, carried and carried.values)
        weights, density = jnp.zeros(particles), partial(log_weights, model)
        if carried is not None:
            weights = jnp.where(
                carried.failed, -jnp.inf, -jnp.log((~carried.failed).mean(dtype=float))
            )
            density = partial(own_log_weights, model_of, carried.values)
        for operator, (sums, errors), known in zip(
            operators, now.memories, now.scores, strict=True
        ):
            reduced = jax.vmap(operator.series.reduce)(values)
            sums += jax.vmap(operator.weighted, (None, 0))(row, reduced)
            weights, alive, errors, known = _weight(
                model,
                density,
                operator,
                row,
                lenient,
                picks[row],
                sums,
                (weights, alive, errors, known),
            )
            going = operator.kept(row).reshape(-1, *[1] * (sums.ndim - 2))
            memories.append(_Memory(jnp.where(going, sums, 0), errors))
            scores.append(known)
        weights = jnp.where(alive, jnp.exp(weights), 1.0)
        chosen = ancestors(weights, _random.uniform(_random.stream(key).site("resampling").at(row)))
        state, held, kept = jax.tree.map(
            lambda leaf: leaf.at[chosen].get(mode="promise_in_bounds", wrap_negative_indices=False),
            (now.state, tuple(memories), {name: values[name] for name in keep}),
        )
        counts = jax.tree.map(jnp.zeros_like, now.counts)
        size = jnp.where(alive, weights.sum() ** 2 / (weights**2).sum(), 0)
        kept = jax.tree.map(lambda leaf: jnp.where(alive, leaf, jnp.nan), kept)
        if perturbation is not None and carried is not None:
            carried = perturbation.moved(carried.position[chosen], row + 1, _random.stream(key))
        now = _FilterState(
            state, counts, held, tuple(scores), now.failure, alive, row + 1 >= rows, carried
        )
        return now, (size, kept, chosen)

    def save(now: _FilterState, row: Array, interval: Interval) -> tuple[_FilterState, PyTree]:
        shapes = recorded_shapes(model, keep)
        blank = {name: jnp.full((particles, *shapes[name]), jnp.nan) for name in keep}
        idle = (jnp.array(float(particles)), blank, jnp.arange(particles, dtype=jnp.int32))
        return jax.lax.cond(now.ended, lambda: (now, idle), lambda: update(now, row, interval))

    def begin(stream: _random.Stream, values: PyTree) -> Path:
        return engine.begin(model_of(values), grid[0], record, stream)

    carried = None
    if perturbation is not None:
        carried = perturbation.moved(perturbation.start, 0, _random.stream(key))
    paths = jax.vmap(begin)(streams, carried and carried.values)
    failure, carried = failing(paths.failure, carried)
    failure = timing.then(failure)
    blanks = (_blank(model, series, particles, picks.shape[1]) for series in data.series)
    memories, scores = zip(*blanks, strict=True)
    start = _FilterState(
        paths.state, paths.counts, memories, scores, failure, failure.ok, rows < 1, carried
    )
    end, (sizes, kept, chosen) = walk(model, grid, start, advance, jump, save)
    terms, expected, ahead = zip(*end.scores, strict=True)
    failure = end.failure.then(check_own_times(model, data.series, expected))
    evaluation = Evaluation(terms, ~failure.ok, failure, expected)
    return FilterPass(evaluation, sizes, kept, chosen, ahead, end.carried and end.carried.position)


def _blank(
    model: AbstractModel, series: Series, particles: int, picks: int
) -> tuple[_Memory, _Scores]:
    (count, *strata), shape = series.values.shape, series.value_shape(model)
    errors, ahead = None, jnp.full((count, picks, *shape), jnp.nan)
    if series.correlation is not None:
        errors = jnp.zeros((particles, *strata))
        ahead = Ahead(ahead, *jnp.zeros((2, count, picks, *strata)))  # type: ignore[assignment]
    memory = _Memory(jnp.zeros((particles, series.counters, *shape)), errors)
    return memory, _Scores(jnp.zeros(count), jnp.full((count, *shape), jnp.nan), ahead)


def _first(failures: Failure) -> Failure:
    index = jnp.where(failures.ok, 0, jnp.arange(len(failures.code))).max()
    return jax.tree.map(lambda leaf: leaf[index], failures)


def _weight(
    model: AbstractModel,
    density: Callable[[Series, Array, Array], Array],
    operator: Counters,
    row: Array,
    lenient: ArrayLike,
    picks: Array,
    counters: Array,
    before: tuple[Array, Array, Array | None, _Scores],
) -> tuple[Array, Array, Array | None, _Scores]:
    """Update the log-weights, `alive`, the errors and the scores by this row's observations.

    The weights keep a mean of 1. Where no particle can give an observation, its term is -inf and
    `expected` is what they predicted.
    """
    series, count = operator.series, len(operator.last)

    def following(index: ArrayLike) -> Array:
        rows = jnp.arange(count)
        return jnp.where((operator.last == row) & series.real & (rows > index), rows, count).min()

    def one(carry: PyTree) -> PyTree:
        index, weights, _, errors, scores = carry
        means = counters[:, operator.counter[index]]
        if series.names[0] in model.flows:  # A diffusion's flows can run backwards.
            means = jnp.maximum(means, 0)
        after = weights + density(series, index, means)
        ahead: PyTree = means[picks]
        if errors is not None:
            phi = series.last_errors(model)[1][index]
            expected = phi * errors[picks]
            ahead = Ahead(ahead, expected, jnp.sqrt(1 - phi**2) + 0 * expected)
            after, errors = correlated_weights(model, series, index, means, after, errors, phi)
        possible = jnp.isfinite(after.max())
        after = jnp.where(possible, after, weights)
        shares = jnp.exp(after - after.max())
        term = after.max() + jnp.log(shares.mean())
        mean = (shares.reshape(-1, *[1] * (means.ndim - 1)) * means).sum(0) / shares.sum()
        found = _Scores(jnp.where(possible, term, -jnp.inf), mean, ahead)
        scores = jax.tree.map(lambda rows, own: rows.at[index].set(own), scores, found)
        return following(index), after - term, possible | lenient, errors, scores

    start = (following(-1), *before)
    return jax.lax.while_loop(lambda carry: (carry[0] < count) & carry[2], one, start)[1:]
