"""One pass of the bootstrap filter through the data.

Gordon, Salmond and Smith, "Novel approach to nonlinear/non-Gaussian Bayesian state estimation".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jaxepi import _random
from jaxepi._calibration.likelihoods.likelihood import Evaluation
from jaxepi._calibration.likelihoods.resampling import ancestors, correlated_weights, log_weights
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
    """

    state: State
    counts: State
    memories: tuple[_Memory, ...]
    scores: tuple[_Scores, ...]
    failure: Failure
    alive: Array
    ended: Array


class FilterPass(NamedTuple):
    """The results of one pass of the filter.

    Attributes:
        sizes: The effective number of particles at each time of the grid.
        kept: The values named in `keep` after resampling, shaped (time, particle, ...).
        ancestors: At each time, the particle that each one was resampled from.
        ahead: For each series, the values of the picked particles before they were weighted at
            that time, shaped (observation, pick, ...).
    """

    evaluation: Evaluation
    sizes: Array
    kept: State
    ancestors: Array
    ahead: tuple[Array | Ahead, ...]


def filter_pass(
    model: AbstractModel,
    data: Data,
    engine: Stepper,
    particles: int,
    key: PRNGKeyArray,
    keep: tuple[str, ...] = (),
    lenient: ArrayLike = False,
    picks: Int[Array, "time pick"] | None = None,
) -> FilterPass:
    """Run the filter once.

    The filter stops at an observation that no particle can give, or if `lenient` passes over it.
    """
    timing = check_times(model, data.grid)
    grid, record = jnp.where(timing.ok, data.grid, 0.0), tuple(dict.fromkeys(data.record + keep))
    picks = jnp.zeros((len(grid), 0), int) if picks is None else jnp.asarray(picks)
    streams, block = _random.stream(key, jnp.arange(particles)), engine.block(model)
    operators, rows = [Counters(series, model) for series in data.series], data.real.sum()

    def each(
        move: Callable[[Path, _random.Stream], Path], now: _FilterState, interval: Interval
    ) -> _FilterState:
        def one(given: PyTree) -> tuple[State, State, Failure]:
            state, counts, stream = given
            # Nothing drawn ahead is kept, so that copies of a particle go on independently.
            path = move(
                Path(state, counts, Failure.none(), engine.memory()), stream.fold(interval.number)
            )
            return path.state, path.counts, path.checked(model, interval.end).failure

        def moved() -> _FilterState:
            state, counts, failures = in_blocks(one, (now.state, now.counts, streams), block)
            failure = _first(failures)
            return now._replace(state=state, counts=counts, failure=failure, alive=failure.ok)

        return jax.lax.cond(now.alive & ~now.ended, moved, lambda: now)

    def advance(now: _FilterState, interval: Interval) -> _FilterState:
        return each(lambda p, s: engine.advance(model, grid[0], p, interval, s), now, interval)

    def jump(now: _FilterState, index: int, interval: Interval) -> _FilterState:
        return each(lambda p, s: engine.jump(model, p, index, interval, s), now, interval)

    def update(now: _FilterState, row: Array, interval: Interval) -> tuple[_FilterState, PyTree]:
        values = jax.vmap(
            lambda state, counts: Path(state, counts, Failure.none()).read(model, record, interval)
        )(now.state, now.counts)
        weights, alive, memories, scores = jnp.zeros(particles), now.alive, [], []
        for operator, (sums, errors), known in zip(
            operators, now.memories, now.scores, strict=True
        ):
            own = jax.vmap(operator.series.reduce)(values)
            sums += jax.vmap(operator.weighted, (None, 0))(row, own)
            weights, alive, errors, known = _weight(
                model, operator, row, lenient, picks[row], sums, (weights, alive, errors, known)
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
        now = _FilterState(state, counts, held, tuple(scores), now.failure, alive, row + 1 >= rows)
        return now, (size, kept, chosen)

    def save(now: _FilterState, row: Array, interval: Interval) -> tuple[_FilterState, PyTree]:
        shapes = recorded_shapes(model, keep)
        blank = {name: jnp.full((particles, *shapes[name]), jnp.nan) for name in keep}
        idle = (jnp.array(float(particles)), blank, jnp.arange(particles, dtype=jnp.int32))
        return jax.lax.cond(now.ended, lambda: (now, idle), lambda: update(now, row, interval))

    paths = jax.vmap(lambda stream: engine.begin(model, grid[0], record, stream))(streams)
    failure = timing.then(_first(paths.failure))
    blanks = (_blank(model, series, particles, picks.shape[1]) for series in data.series)
    memories, scores = zip(*blanks, strict=True)
    start = _FilterState(paths.state, paths.counts, memories, scores, failure, failure.ok, rows < 1)
    end, (sizes, kept, chosen) = walk(model, grid, start, advance, jump, save)
    terms, expected, ahead = zip(*end.scores, strict=True)
    failure = end.failure.then(check_own_times(model, data.series, expected))
    return FilterPass(Evaluation(terms, ~failure.ok, failure, expected), sizes, kept, chosen, ahead)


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
        after = weights + log_weights(model, series, index, means)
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
