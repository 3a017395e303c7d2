"""The one large program of a fit that uses gradients.

Compiling a model's gradient takes longer than sampling a small posterior. So the search for modes,
the sampler and the predictive draws all run the sampler's program, in which an evaluation is a
trajectory of one step of no length.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.hmc_util import dual_averaging

from jaxepi._base.runtime import cores
from jaxepi._calibration.likelihoods.likelihood import PathLikelihood
from jaxepi._calibration.posterior import Posterior
from jaxepi._execution.devices import on_this_device
from jaxepi._execution.programs import Effort, Program
from jaxepi._numerics import hamiltonian
from jaxepi._numerics.types import PyTree
from jaxepi._numerics.while_loop import choose, put, take

CHUNK = 50  # The most iterations in one call; between calls come progress and checkpoints.
STATS = ("lp", "energy", "acceptance_rate", "step_size", "n_steps", "tree_depth")
FLAGS = ("diverging", "solver_failed")
MOST_CURVED = 20  # Up to so many free values, the coordinates may bend; see `methods.metric`.
_HALVINGS = 5
# The CPU compiler makes one kernel of a loop that has small arrays and calls no library.
_SMALL_TABLE, _SMALL_MATRIX = 2**12, 64


class _Settings(NamedTuple):
    """The numbers that steer a call. They travel as one array, since each argument costs time."""

    iterations: float
    sampling: float = 0
    derivatives: float = 1
    jacobian: float = 1
    warmup: float = 0
    target_accept: float = 0
    shortest: float = 0
    max_depth: float = 1
    potential: float = 0


class Gradient:
    """A posterior's compiled gradient, with the No-U-Turn sampler around it."""

    def __init__(self, posterior: Posterior) -> None:
        self._program, size = (
            Program(_iterate, posterior, _effort(posterior)),
            posterior.priors.size,
        )
        # The seeds, the chain and its metric, for calls that do not sample.
        blank = (
            np.zeros((CHUNK, 2), np.uint32),
            np.zeros(2 * size + 5),
            np.eye(size),
            no_curvature(size),
        )
        self._size, self._blank = size, jax.device_put(blank)
        self._rows = _table_rows(posterior)

    def prepare(self) -> Callable[[], None]:
        """Trace the program, and give the job of compiling it."""
        return self._program.prepare(lambda: self._arguments(np.zeros((0, self._size)), True, 1.0))

    def _arguments(self, positions: np.ndarray, derivatives: bool, jacobian: float) -> PyTree:
        rows = np.zeros((CHUNK, self._size + 1))
        rows[: len(positions), :-1] = positions
        settings = _Settings(len(positions), derivatives=derivatives, jacobian=jacobian)
        return np.array(settings, float), rows, *self._blank

    def potential(
        self, positions: np.ndarray, jacobian: float = 1.0, derivatives: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Minus the log posterior at each row, and its gradient: inf and 0 if either is not finite.

        With `jacobian=0` it is the density of the values, whose mode is the usual MAP estimate.
        """

        def chunk(some: np.ndarray) -> np.ndarray:
            table = self._program(*self._arguments(some, derivatives, jacobian))[0]
            return np.asarray(table)[: len(some)]

        table = np.concatenate(_in_chunks(chunk, positions, CHUNK), dtype=float)
        return -table[:, 2 * self._size], table[:, self._size : 2 * self._size]

    def fitted(self, positions: np.ndarray) -> dict[str, tuple[np.ndarray, ...]]:
        """For each series, its "terms" and "expected" on the deterministic path from each row."""

        def chunk(some: np.ndarray) -> PyTree:
            found = self._program(*self._arguments(some, False, 1.0))[2]
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(some)], found)

        parts = _in_chunks(chunk, positions, self._rows)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def sample(
        self, state: dict[str, np.ndarray], random: np.random.Generator, **settings: float
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Take some `iterations` of a chain, the first `warmup` of which tune its step size.

        Returns:
            What has changed in the chain's state, and a row of its tables for each iteration.
        """
        given = _Settings(sampling=1, potential=float(state["potential"]), **settings)
        factor, size = state["factor"], self._size
        curvature = state.get("curvature", no_curvature(size))
        scales = random.uniform(0.8, 1.2, CHUNK)  # One step size can resonate with the posterior.
        table, tuning, _ = self._program(
            np.array(given._replace(shortest=float(state.get("shortest", 0))), float),
            np.column_stack([random.standard_normal((CHUNK, size)), scales]),
            random.integers(2**32, size=(CHUNK, 2), dtype=np.uint32),
            np.concatenate([state["position"], state["gradient"] @ factor, state["tuning"]]),
            factor,
            curvature,
        )
        table = np.asarray(table, float)[: int(given.iterations)]
        moves, slopes, stats = np.split(table, [size, 2 * size], 1)
        positions = state["position"] + moves @ factor.T
        if curvature.size:
            bent = np.einsum("kij,nj->nki", curvature, moves)
            positions += np.einsum("nki,ni->nk", bent, moves)
            gradients = np.linalg.solve((factor + 2 * bent).mT, slopes[..., None])[..., 0]
            factor = factor + 2 * bent[-1]  # The same coordinates, about the new position.
        else:
            gradients = np.linalg.solve(factor.T, slopes.T).T
        moved = {"position": positions[-1], "gradient": gradients[-1], "factor": factor}
        moved |= {"potential": np.array(-stats[-1, 0]), "tuning": np.asarray(tuning, float)}
        return moved, {"positions": positions, "gradients": gradients, "stats": stats}


def no_curvature(size: int) -> np.ndarray:
    """The curvature of straight coordinates, which is empty if they may not bend."""
    return np.zeros((size if size <= MOST_CURVED else 0,) * 3)


def _in_chunks(function: Callable[..., PyTree], positions: np.ndarray, size: int) -> list[PyTree]:
    first, *others = (positions[i : i + size] for i in range(0, len(positions), size))
    found = [function(first)]  # It compiles for all.
    if others:
        with ThreadPoolExecutor(cores()) as pool:
            found += pool.map(on_this_device(function), others)
    return found


def _effort(posterior: Posterior) -> Effort:
    sizes = (posterior.model.size, posterior.priors.size)
    return "moderate" if max(sizes) <= _SMALL_MATRIX else "full"


def _table_rows(posterior: Posterior) -> int:
    width = sum(2 * series.values.size for series in posterior.data.series)
    return min(max(_SMALL_TABLE // width, 1), CHUNK)


def _iterate(
    posterior: Posterior,
    numbers: Array,
    rows: Array,
    seeds: Array,
    chain: Array,
    factor: Array,
    curvature: Array,
) -> tuple[Array, Array, PyTree]:
    """Sample with `rows` for momenta, or else evaluate with them for positions.

    A last column multiplies each iteration's step size.
    """
    settings: Any = _Settings(*numbers)  # type: ignore[arg-type]
    size = len(factor)
    origin, gradient, tuning = jnp.split(chain, [size, 2 * size])
    sampling, zeros = settings.sampling > 0, jnp.zeros(size)

    @jax.jit  # One trace gives both the shapes and the program.
    def potential(position: Array) -> tuple[Array, Array, PyTree]:
        value, gradient, found = posterior.potential(
            position, settings.jacobian, settings.derivatives > 0
        )
        fitted = {"terms": found.terms, "expected": found.expected}
        on_path = isinstance(posterior.likelihood, PathLikelihood)
        return value, gradient, (found.failed, fitted if on_path else {})

    def times(matrix: Array, vector: Array) -> Array:
        if size <= _SMALL_MATRIX:
            return (matrix * vector).sum(-1)
        return jax.lax.cond(sampling, lambda: matrix @ vector, lambda: vector)

    def leapfrog(at: hamiltonian.Point, length: Array) -> tuple[hamiltonian.Point, PyTree]:
        momentum = at.momentum - length / 2 * at.gradient
        move = at.position + length * momentum
        bent = times(curvature, move) if curvature.size else 0
        value, gradient, extra = potential(origin + times(factor + bent, move))
        gradient = times((factor + 2 * bent).T, gradient)
        return hamiltonian.Point(move, momentum - length / 2 * gradient, value, gradient), extra

    def one(index: Array, carry: PyTree) -> PyTree:
        point, tuning, table, fitted = carry
        row, (scale,) = jnp.split(take(rows, index), [size])
        warming = index < settings.warmup
        given = hamiltonian.Point(row, zeros, point.potential, zeros)
        start = choose(sampling, point._replace(momentum=row), given)
        length = scale * jnp.exp(jnp.where(warming, tuning[0], tuning[1]))
        limits = (settings.shortest, settings.max_depth, _HALVINGS * sampling)
        tree = hamiltonian.transition(leapfrog, start, extra, length, take(seeds, index), *limits)
        last, accepted = tree.last, tree.accepted / (tree.size - 1)
        tuned = jnp.stack(dual_averaging()[1](settings.target_accept - accepted, tuple(tuning)))
        point = choose(sampling, tree.sample, last.end)
        stats = (-point.potential, point.energy, accepted, length, last.gradients, tree.depth)
        flags = (last.diverged, last.diverged & last.extra[0])
        row = jnp.concatenate([point.position, point.gradient, jnp.array([*stats, *flags], float)])
        tables = put(table, index, row), put(fitted, index, last.extra[1])
        return point, jnp.where(warming, tuned, tuning), *tables

    def blank(tree: PyTree, *leading: int) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), tree)

    extra = blank(jax.eval_shape(potential, zeros)[2])
    point = hamiltonian.Point(zeros, zeros, settings.potential, gradient)
    table = jnp.zeros((CHUNK, 2 * size + len(STATS + FLAGS)))
    carry = (point, tuning, table, blank(extra[1], _table_rows(posterior)))
    _, tuning, table, fitted = jax.lax.fori_loop(0, settings.iterations.astype(int), one, carry)
    return table, tuning, fitted
