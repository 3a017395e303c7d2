"""Posterior and prior predictive draws, with the fitted series and pointwise log-likelihood."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi._calibration.gradient import Gradient
from jaxepi._calibration.likelihoods.kalman import KalmanFilter
from jaxepi._calibration.likelihoods.kalman_smoother import Smoother
from jaxepi._calibration.likelihoods.likelihood import PathLikelihood
from jaxepi._calibration.likelihoods.particle_filter import ParticleFilter
from jaxepi._calibration.likelihoods.particle_smoother import Replay
from jaxepi._calibration.lineages import PATHS, trace_draws, trace_point
from jaxepi._calibration.posterior import Posterior, draw_from_priors
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.method import require_flows
from jaxepi._engines.deterministic.linear_noise import LinearNoise
from jaxepi._engines.deterministic.transition import LinearNoisePaths
from jaxepi._engines.request import recorded_shapes
from jaxepi._engines.simulate import solve
from jaxepi._execution.programs import Program, side_by_side
from jaxepi._numerics.elementary import floor
from jaxepi._numerics.types import PyTree

Outputs = dict[str, PyTree]

_BATCH = 100
_SLOPES = 2**23  # Numbers that the linearised observations of a batch may take.


@jax.jit
def predictive_keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    """From a fit's key, those of the posterior predictive, the prior and the prior predictive.

    `split(key)[i]` is `fold_in(key, i)`, so a key is either split or folded, and for one purpose.
    The fit's method has the key itself, and never folds in this number.
    """
    return tuple(jax.random.split(jax.random.fold_in(key, 2**31), 3))


def forecast_keys(key: PRNGKeyArray) -> PRNGKeyArray:
    """Those of a path until the data end, and after. A forecast often has the seed of its fit."""
    return jax.random.split(jax.random.fold_in(key, 2**31 + 1))


def at_draws(
    posterior: Posterior,
    positions: np.ndarray,
    key: PRNGKeyArray,
    filter_keys: np.ndarray | None = None,
    mean_path: bool = False,
) -> Outputs:
    """For positions shaped (chain, draw, free), NumPy arrays shaped (chain, draw, ...).

    With process noise, "expected" and "fitted" follow one path given all the data, while each of
    "replicated" is drawn given only the data of earlier times.

    Args:
        posterior: What was fitted.
        positions: The draws.
        key: For all that is drawn here.
        filter_keys: For each draw, the key of the particle filter whose estimate its chain held.
        mean_path: Whether a filter gives the mean of the paths in place of one of them. The
            positions must then be equal.

    Returns:
        "values" by prior; by series, "expected", "fitted", "replicated" and, unless the likelihood
        is noisy, its "terms"; and what forecasts need: "linearised", or "lineage" and "state".
        For a single draw, those last two hold `PATHS` paths along the draws' dimension.
    """
    if isinstance(posterior.likelihood, KalmanFilter):
        slopes = sum(each.values.size * each.values[0].size for each in posterior.data.series)
        scales = np.full(positions.shape[:2], float(not mean_path))
        size = int(np.clip(_SLOPES // slopes, 1, _BATCH))
        return _in_batches(_smoothed, posterior, positions, key, scales, size)
    if isinstance(posterior.likelihood, ParticleFilter):
        return _particle_paths(posterior, positions, key, filter_keys, mean_path)
    found = Gradient(posterior).fitted(positions.reshape(-1, positions.shape[-1]))
    found = jax.tree.map(lambda leaf: leaf.reshape(*positions.shape[:2], *leaf.shape[1:]), found)
    return found | _in_batches(_deterministic, posterior, positions, key, found["expected"])


def _particle_paths(
    posterior: Posterior,
    positions: np.ndarray,
    key: PRNGKeyArray,
    filter_keys: np.ndarray | None,
    mean_path: bool,
) -> Outputs:
    (tracing, key), count = jax.random.split(key), positions.shape[1]
    if positions.shape[:2] == (1, 1):
        traced = trace_point(posterior, positions[0, 0], tracing, filter_keys)
        positions = np.repeat(positions, PATHS, 1)
    else:
        traced = trace_draws(posterior, positions, tracing, filter_keys)
    found = _in_batches(_replayed, posterior, positions, key, traced)
    if mean_path and (sound := traced[2]).any():
        for name in ("expected", "fitted"):
            found[name] = tuple(np.full(a.shape, a[sound].mean(0)) for a in found[name])
    paths = {name: found.pop(name) for name in ("lineage", "state")}
    return jax.tree.map(lambda each: each[:, :count], found) | paths


def at_prior_draws(posterior: Posterior, positions: np.ndarray, key: PRNGKeyArray) -> Outputs:
    """The "values" and "replicated" of `at_draws`, given no data."""
    if isinstance(posterior.likelihood, PathLikelihood):
        return at_draws(posterior, positions, key)
    return _in_batches(_simulated, posterior, positions, key)


def compile_ahead(posterior: Posterior, key: PRNGKeyArray) -> None:
    """Compile the programs of a fit that has a gradient side by side, the largest first."""

    def batch() -> PyTree:
        shapes = recorded_shapes(model := posterior.priors.example(posterior.model), data.record)
        path = {n: jax.ShapeDtypeStruct((len(data.grid), *s), float) for n, s in shapes.items()}
        means = jax.eval_shape(lambda x: tuple(s.expected(x, model) for s in data.series), path)
        expected = jax.tree.map(lambda a: np.zeros((_BATCH, *a.shape), a.dtype), means)
        return key, (np.zeros((_BATCH, posterior.priors.size)), np.arange(_BATCH), expected)

    def jobs() -> Iterator[Callable[[], None]]:
        yield Gradient(posterior).prepare()
        yield Program(draw_from_priors, posterior, "least").prepare(lambda: (key,))
        if isinstance(posterior.likelihood, PathLikelihood):
            yield Program(_deterministic, posterior, "least").prepare(batch)

    data = posterior.data
    if not posterior.likelihood.noisy:
        side_by_side(jobs())


def _each_draw(paths: Callable[..., Outputs]) -> Callable[..., PyTree]:
    """A batch's program, from one that gives a draw's "expected" and perhaps its "ahead"."""

    def batch(posterior: Posterior, key: PRNGKeyArray, draws: PyTree) -> PyTree:
        listed = posterior.data.series

        def at(position: Array, number: Array, given: PyTree) -> Outputs:
            model = posterior.model_at(position)
            path_key, *keys = jax.random.split(jax.random.fold_in(key, number), 1 + len(listed))
            found = paths(posterior, model, path_key, given)
            means, ahead = found["expected"], found.pop("ahead", found["expected"])
            return found | {
                "values": posterior.priors.constrain(position)[0],
                "fitted": tuple(s.fitted(model, m) for s, m in zip(listed, means, strict=True)),
                "replicated": tuple(
                    s.replicate(model, m, k) for s, m, k in zip(listed, ahead, keys, strict=True)
                ),
            }

        return jax.lax.map(lambda draw: at(*draw), draws)

    return batch


@_each_draw
def _deterministic(
    posterior: Posterior, model: AbstractModel, key: PRNGKeyArray, expected: PyTree
) -> Outputs:
    return {"expected": expected}


@_each_draw
def _simulated(posterior: Posterior, model: AbstractModel, key: PRNGKeyArray, _: None) -> Outputs:
    data, engine = posterior.data, posterior.likelihood.engine
    engine = LinearNoisePaths(engine) if isinstance(engine, LinearNoise) else engine
    path = solve(model, data.grid, engine, data.record, (key, jnp.arange(1)), True)
    return {"expected": _expected(posterior, model, path.values)}


@_each_draw
def _smoothed(
    posterior: Posterior, model: AbstractModel, key: PRNGKeyArray, scale: Array
) -> Outputs:
    engine: Any = posterior.likelihood.engine
    smoother = Smoother(engine, require_flows(engine, model), posterior.data)
    found = smoother.sample(key, scale)
    return {
        "linearised": tuple(linearised for linearised, _ in found.seen),
        "terms": tuple(terms for _, terms in found.seen),
        "expected": smoother.expected(found.path, found.noise),
        "ahead": smoother.ahead(found),
    }


@_each_draw
def _replayed(
    posterior: Posterior, model: AbstractModel, key: PRNGKeyArray, traced: PyTree
) -> Outputs:
    (lineage, ahead, sound), data = traced, posterior.data
    replay = Replay(posterior.likelihood.engine, model, data.grid, lineage)  # type: ignore[arg-type]
    path, end = replay.run(model, replay.begin(model, data.record), data.grid, data.record)
    path |= {n: jnp.diff(path[n], axis=0, prepend=0) for n in data.record if n in model.flows}
    found = {"expected": _expected(posterior, model, path), "state": model.pack(end.shown.state)}
    found = jax.tree.map(lambda each: jnp.where(sound, each, jnp.nan), found)
    return found | {"lineage": lineage, "ahead": ahead}


def _expected(posterior: Posterior, model: AbstractModel, path: PyTree) -> tuple[Array, ...]:
    # A diffusion's flows can run backwards.
    return tuple(
        floor(series.expected(path, model))
        if series.names[0] in model.flows
        else series.expected(path, model)
        for series in posterior.data.series
    )


def _in_batches(
    program: Callable[..., PyTree],
    posterior: Posterior,
    positions: np.ndarray,
    key: PRNGKeyArray,
    given: PyTree = None,
    size: int = _BATCH,
) -> Outputs:
    call = Program(program, posterior, "least" if program is _deterministic else "full")
    leading = positions.shape[:2]
    count = leading[0] * leading[1]
    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), (positions, given))
    parts = []
    # Batches of one size, so that any number of draws shares one compilation.
    for numbers in np.arange(-(-count // size) * size).reshape(-1, size):
        rows = np.minimum(numbers, count - 1)
        some, theirs = jax.tree.map(lambda leaf, rows=rows: leaf[rows], flat)
        parts.append(jax.device_get(call(key, (some, numbers, theirs))))
        if "linearised" in parts[-1]:
            parts[-1]["linearised"] = tuple(map(_compact, parts[-1]["linearised"]))

    def join(*leaves: np.ndarray) -> np.ndarray:
        most = max(leaf.ndim for leaf in leaves)  # Slopes may be diagonal in some batches only.
        whole = [a if a.ndim == most else a[..., None] * np.eye(a.shape[-1]) for a in leaves]
        return np.concatenate(whole)[:count].reshape(*leading, *whole[0].shape[1:])

    return jax.tree.map(join, *parts)


def _compact(linearised: PyTree) -> PyTree:
    """Linearised observations with only the diagonal of their slopes, if the rest is 0."""
    *_, rows, columns = linearised.slope.shape
    if rows != columns or (np.abs(linearised.slope[..., ~np.eye(rows, dtype=bool)]) > 0).any():
        return linearised
    return linearised._replace(slope=np.diagonal(linearised.slope, 0, -2, -1).copy())
