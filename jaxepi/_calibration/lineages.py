"""Running a particle filter at a fit's draws, to trace paths that are given all the data."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi._base.runtime import cores
from jaxepi._calibration.likelihoods.bootstrap_filter import filter_pass
from jaxepi._calibration.likelihoods.particle_filter import ParticleFilter
from jaxepi._calibration.likelihoods.particle_smoother import Lineage, trace_back
from jaxepi._calibration.posterior import Posterior
from jaxepi._execution.devices import on_this_device
from jaxepi._execution.programs import Program
from jaxepi._numerics.types import PyTree

PATHS = 1000  # That a fit keeps, if it has one draw.
_FILTERS = 40  # That those come from, since the paths of one filter share their early ancestors.
_PICKS = 8  # Paths traced in one run of a filter, for a chain that stays where it is.
_RETRIES = 50  # Of a filter that collapses.


def _filtered(posterior: Posterior, position: Array, key: Array, picking: PRNGKeyArray) -> PyTree:
    return _picked(posterior, position, key, picking, _PICKS)


def _filtered_at_point(
    posterior: Posterior, position: Array, key: Array, picking: PRNGKeyArray
) -> PyTree:
    return _picked(posterior, position, key, picking, PATHS // _FILTERS)


def _picked(
    posterior: Posterior, position: Array, key: Array, picking: PRNGKeyArray, count: int
) -> PyTree:
    method, data = posterior.likelihood, posterior.data
    assert isinstance(method, ParticleFilter)
    picks = jax.random.randint(picking, (len(data.grid) + 1, count), 0, method.particles)
    model = posterior.model_at(position)
    found = filter_pass(model, data, method.engine, method.particles, key, picks=picks[:-1])
    places = jax.vmap(trace_back, (None, 0))(found.ancestors, picks[data.real.sum()])
    sound = jnp.repeat(found.evaluation.total > -jnp.inf, count)
    ahead = jax.tree.map(lambda each: jnp.swapaxes(each, 0, 1), found.ahead)
    return (Lineage(jnp.tile(key, (count, 1)), places), ahead, sound), found.evaluation.failed


def trace_draws(
    posterior: Posterior, positions: np.ndarray, key: PRNGKeyArray, filter_keys: np.ndarray | None
) -> PyTree:
    """For each draw a lineage, the values ahead of each observation, and whether all is well."""
    call, flat = Program(_filtered, posterior), positions.reshape(-1, positions.shape[-1])
    held = np.zeros((len(flat), 0)) if filter_keys is None else filter_keys.reshape(len(flat), -1)
    moves = np.flatnonzero(np.diff(np.hstack([flat, held]), axis=0).any(1)) + 1
    stays = np.split(np.arange(len(flat)), moves)
    jobs = [stay[first : first + _PICKS] for stay in stays for first in range(0, len(stay), _PICKS)]

    @on_this_device
    def trace(rows: np.ndarray) -> PyTree:
        keys = jax.random.split(jax.random.fold_in(key, rows[0]), 1 + _RETRIES)
        tries = np.array(jax.random.key_data(keys)[1:])
        for own in tries if filter_keys is None else [held[rows[0]], *tries]:
            found, failed = jax.device_get(call(flat[rows[0]], own, keys[0]))
            if failed or found[2].all():
                break
        return jax.tree.map(lambda leaf: leaf[: len(rows)], found)

    with ThreadPoolExecutor(cores()) as pool:
        parts = [trace(jobs[0]), *pool.map(trace, jobs[1:])]  # The first compiles for all.
    return jax.tree.map(
        lambda *leaves: np.concatenate(leaves).reshape(*positions.shape[:2], *leaves[0].shape[1:]),
        *parts,
    )


def trace_point(
    posterior: Posterior, position: np.ndarray, key: PRNGKeyArray, filter_key: np.ndarray | None
) -> PyTree:
    """The same for `PATHS` paths at one position. Neighbours come from different filters."""
    call = Program(_filtered_at_point, posterior)
    keys = jax.random.split(key, (2, _FILTERS))
    own = np.array(jax.random.key_data(keys[0]))
    if filter_key is not None:  # This filter is known to reach the end.
        own[0] = filter_key.ravel()

    @on_this_device
    def trace(index: int) -> PyTree:
        return jax.device_get(call(position, own[index], keys[1, index]))[0]

    with ThreadPoolExecutor(cores()) as pool:
        parts = [trace(0), *pool.map(trace, range(1, _FILTERS))]
    parts = [each for each in parts if each[2].all()] or parts

    def join(*leaves: np.ndarray) -> np.ndarray:
        return np.resize(np.stack(leaves, 1), (1, PATHS, *leaves[0].shape[1:]))

    return jax.tree.map(join, *parts)
