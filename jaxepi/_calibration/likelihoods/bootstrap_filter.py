"""One pass of the bootstrap filter through the data.

Gordon, Salmond and Smith, "Novel approach to nonlinear/non-Gaussian Bayesian state estimation".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jaxepi import _random
from jaxepi._calibration.likelihoods.likelihood import Evaluation
from jaxepi._calibration.likelihoods.resampling import ancestors, log_weights, mixes_times
from jaxepi._calibration.observation.data import Data
from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import Failure, cause
from jaxepi._engines.core.timeline import Interval, check_times, walk
from jaxepi._engines.request import recorded_shapes
from jaxepi._engines.stochastic.stepper import Path, Stepper, in_blocks

MIXED_TIMES = cause(
    "The distribution of series {index} (counting from 1) reads the model's value at other times, "
    "which a particle filter cannot score. Put the delay in the model, or use window= for a sum."
)


class _FilterState(NamedTuple):
    """The particles, and what they have made of the data so far.

    Attributes:
        recent: For each series, each particle's values at the latest rows that a window can span.
        alive: False once the model has failed, or no particle could give an observation.
    """

    state: State
    counts: State
    recent: tuple[Array, ...]
    terms: tuple[Array, ...]
    expected: tuple[Array, ...]
    ahead: tuple[Array, ...]
    failure: Failure
    alive: Array


class Sweep(NamedTuple):
    """What a pass gives.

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
    ahead: tuple[Array, ...]


def sweep(
    model: AbstractModel,
    data: Data,
    engine: Stepper,
    particles: int,
    key: PRNGKeyArray,
    keep: tuple[str, ...] = (),
    lenient: ArrayLike = False,
    picks: Int[Array, "time pick"] | None = None,
) -> Sweep:
    """Run the filter once.

    The filter stops at an observation that no particle can give, or if `lenient` passes over it.
    """
    timing = check_times(model, data.grid)
    grid, record = jnp.where(timing.ok, data.grid, 0.0), tuple(dict.fromkeys(data.record + keep))
    picks = jnp.zeros((len(grid), 0), int) if picks is None else jnp.asarray(picks)
    streams, block = _random.stream(key, jnp.arange(particles)), engine.block(model)

    def each(
        move: Callable[[Path, Any], Path], swarm: _FilterState, interval: Interval
    ) -> _FilterState:
        def one(given: Any) -> tuple[State, State, Failure]:
            state, counts, stream = given
            # Nothing drawn ahead is kept, so that copies of a particle go on independently.
            path = move(
                Path(state, counts, Failure.none(), engine.memory()), stream.fold(interval.number)
            )
            return path.state, path.counts, path.checked(model, interval.end).failure

        def moved() -> _FilterState:
            state, counts, failures = in_blocks(one, (swarm.state, swarm.counts, streams), block)
            failure = _first(failures)
            return swarm._replace(state=state, counts=counts, failure=failure, alive=failure.ok)

        return jax.lax.cond(swarm.alive, moved, lambda: swarm)

    def advance(swarm: _FilterState, interval: Interval) -> _FilterState:
        return each(lambda p, s: engine.advance(model, grid[0], p, interval, s), swarm, interval)

    def jump(swarm: _FilterState, index: int, interval: Interval) -> _FilterState:
        return each(lambda p, s: engine.jump(model, p, index, interval, s), swarm, interval)

    def save(swarm: _FilterState, row: Array, interval: Interval) -> tuple[_FilterState, Any]:
        values = jax.vmap(
            lambda state, counts: Path(state, counts, Failure.none()).read(model, record, interval)
        )(swarm.state, swarm.counts)
        recent = tuple(
            jnp.concatenate([jax.vmap(series.reduce)(values)[:, None], earlier[:, :-1]], 1)
            for series, earlier in zip(data.series, swarm.recent, strict=True)
        )
        weights, alive, scored = jnp.zeros(particles), swarm.alive, []
        parts = zip(data.series, recent, swarm.terms, swarm.expected, swarm.ahead, strict=True)
        for series, *known in parts:
            settings = (model, series, row, lenient, picks[row])
            weights, alive, *found = _weigh(*settings, weights, alive, *known)
            scored.append(found)
        terms, expected, ahead = zip(*scored, strict=True)
        weights = jnp.where(alive, jnp.exp(weights), 1.0)
        chosen = ancestors(weights, _random.uniform(_random.stream(key).site("resampling").at(row)))
        state, recent, kept = jax.tree.map(
            lambda leaf: leaf.at[chosen].get(mode="promise_in_bounds", wrap_negative_indices=False),
            (swarm.state, recent, {name: values[name] for name in keep}),
        )
        counts = jax.tree.map(jnp.zeros_like, swarm.counts)
        size = jnp.where(alive, weights.sum() ** 2 / (weights**2).sum(), 0)
        kept = jax.tree.map(lambda leaf: jnp.where(alive, leaf, jnp.nan), kept)
        swarm = _FilterState(state, counts, recent, terms, expected, ahead, swarm.failure, alive)
        return swarm, (size, kept, chosen)

    paths = jax.vmap(lambda stream: engine.begin(model, grid[0], record, stream))(streams)
    blank = {name: jnp.zeros(shape) for name, shape in recorded_shapes(model, record).items()}
    shapes = [series.reduce(blank).shape for series in data.series]
    failure = timing.then(_first(paths.failure))
    swarm = _FilterState(
        paths.state,
        paths.counts,
        tuple(
            jnp.zeros((particles, s.width, *n)) for s, n in zip(data.series, shapes, strict=True)
        ),
        tuple(jnp.zeros(len(series.times)) for series in data.series),
        tuple(
            jnp.full((len(s.times), *n), jnp.nan) for s, n in zip(data.series, shapes, strict=True)
        ),
        tuple(
            jnp.full((len(s.times), picks.shape[1], *n), jnp.nan)
            for s, n in zip(data.series, shapes, strict=True)
        ),
        failure,
        failure.ok,
    )
    swarm, (sizes, kept, chosen) = walk(model, grid, swarm, advance, jump, save)
    failure = swarm.failure
    for index, (series, mean) in enumerate(zip(data.series, swarm.expected, strict=True), 1):
        mixed = mixes_times(model, series, mean)
        failure = failure.then(Failure.when(mixed, MIXED_TIMES, time=-jnp.inf, index=index))
    evaluation = Evaluation(swarm.terms, ~failure.ok, failure, swarm.expected)
    return Sweep(evaluation, sizes, kept, chosen, swarm.ahead)


def _first(failures: Failure) -> Failure:
    index = jnp.where(failures.ok, 0, jnp.arange(len(failures.code))).max()
    return jax.tree.map(lambda leaf: leaf[index], failures)


def _weigh(
    model: AbstractModel,
    series: Series,
    row: Array,
    lenient: ArrayLike,
    picks: Array,
    weights: Array,
    alive: Array,
    recent: Array,
    terms: Array,
    expected: Array,
    ahead: Array,
) -> tuple[Array, ...]:
    """Score the series' observations at this row, if any. The log-weights have a mean weight of 1.

    Where no particle can give an observation, its term is -inf and `expected` what they predicted.
    """
    last, count = jnp.asarray(series.last), len(series.times)

    def following(index: Any) -> Array:
        rows = jnp.arange(count)
        return jnp.where((last == row) & (rows > index), rows, count).min()

    def one(carry: Any) -> Any:
        index, weights, _, terms, expected, ahead = carry
        within = jnp.arange(series.width) <= row - jnp.asarray(series.first)[index]
        means = jnp.where(within.reshape(-1, *[1] * (recent.ndim - 2)), recent, 0).sum(1)
        if series.names[0] in model.flows:  # A diffusion's flows can run backwards.
            means = jnp.maximum(means, 0)
        after = weights + log_weights(model, series, index, means)
        possible = jnp.isfinite(after.max())
        after = jnp.where(possible, after, weights)
        shares = jnp.exp(after - after.max())
        term = after.max() + jnp.log(shares.mean())
        mean = (shares.reshape(-1, *[1] * (means.ndim - 1)) * means).sum(0) / shares.sum()
        terms = terms.at[index].set(jnp.where(possible, term, -jnp.inf))
        return (
            following(index),
            after - term,
            possible | lenient,
            terms,
            expected.at[index].set(mean),
            ahead.at[index].set(means[picks]),
        )

    start = (following(-1), weights, alive, terms, expected, ahead)
    return jax.lax.while_loop(lambda carry: (carry[0] < count) & carry[2], one, start)[1:]
