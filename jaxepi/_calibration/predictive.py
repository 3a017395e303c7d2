"""What the model says at each draw: its values, fitted series, replicated data and likelihood."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi._calibration.posterior import Posterior, compiled
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.scenarios import changed
from jaxepi._declaration.targets import Target, place
from jaxepi._engines.method import Deterministic, Method, Solution
from jaxepi._engines.simulate import solve

_BATCH = 100


def _at_draws(posterior: Posterior, positions: Array, key: PRNGKeyArray, numbers: Array) -> Any:
    data, likelihood = posterior.data, posterior.likelihood

    def at(position: Array, number: Array) -> dict[str, Any]:
        model, own = posterior.model_at(position), jax.random.fold_in(key, number)
        found: dict[str, Any] = {"values": posterior.priors.constrain(position)[0]}
        if not likelihood.noisy:
            evaluation = posterior.evaluate(position)
            found |= {"terms": evaluation.terms, "expected": evaluation.expected}
        if likelihood.noisy or not isinstance(likelihood.engine, Deterministic):
            path = solve(
                model, data.grid, likelihood.engine, data.record, (key, number[None]), True
            )
            found["expected"] = tuple(series.expected(path.values) for series in data.series)
        pairs = list(enumerate(zip(data.series, found["expected"], strict=True)))
        found["fitted"] = tuple(series.centre(model, mean) for _, (series, mean) in pairs)
        found["replicated"] = tuple(
            series.replicate(model, mean, jax.random.fold_in(own, i)) for i, (series, mean) in pairs
        )
        return found

    return jax.lax.map(lambda pair: at(*pair), (positions, numbers))


def at_draws(posterior: Posterior, positions: np.ndarray, key: PRNGKeyArray) -> dict[str, Any]:
    """For positions shaped (chain, draw, free), NumPy arrays shaped (chain, draw, ...).

    Returns:
        "values" by prior; and by series, "expected", "fitted", "replicated" and, unless the
        likelihood is noisy, its "terms".
    """
    call, flat = compiled(_at_draws, posterior), positions.reshape(-1, positions.shape[-1])
    # Batches of one size, so that any number of draws shares one compilation.
    numbers = np.arange(-(-len(flat) // _BATCH) * _BATCH).reshape(-1, _BATCH)
    parts = [call(flat[np.minimum(rows, len(flat) - 1)], key, rows) for rows in numbers]

    def join(*leaves: Any) -> np.ndarray:
        whole = np.concatenate(leaves)[: len(flat)]
        return whole.reshape(*positions.shape[:2], *whole.shape[1:])

    return jax.tree.map(join, *parts)


@eqx.filter_jit
def forecast(
    model: AbstractModel,
    targets: Mapping[str, Target],
    values: Mapping[str, Any],
    changes: tuple[Any, Any, Any],
    times: Array,
    method: Method,
    record: tuple[str, ...],
    key: PRNGKeyArray,
) -> Solution:
    """One run for each draw in `values`, under `changes`: (params, since, initial)."""
    params, since, initial = changes

    def run(drawn: Mapping[str, Array], number: Array) -> Solution:
        scenario = changed(place(model, targets, drawn), params, since).bind(None, initial)
        return solve(scenario, times, method, record, (key, number[None]), True)

    count = len(next(iter(values.values())))
    return jax.lax.map(lambda pair: run(*pair), (values, jnp.arange(count)))
