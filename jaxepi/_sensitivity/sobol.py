"""Sobol indices by the pick-freeze method, with errors from independent replicates.

Independent inputs use the estimators of Saltelli and others ("Variance based sensitivity analysis
of model output"). Correlated ones follow Kucherenko, Tarantola and Annoni ("Estimation of global
sensitivity indices for models with dependent variables"), on a Gaussian copula.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import ndtr, ndtri
from scipy.stats import qmc, rankdata

from jaxepi._calibration.posterior import generator

REPLICATES = 16
Evaluate = Callable[[np.ndarray], np.ndarray]
Estimate = tuple[np.ndarray, np.ndarray]


def uniforms(count: int, size: int, key: PRNGKeyArray, replicates: int = REPLICATES) -> np.ndarray:
    """Independently scrambled Sobol points, at least `count` in all: (replicate, point, size)."""
    power = max(math.ceil(math.log2(count / replicates)), 1)
    engines = (qmc.Sobol(size, seed=generator(key, i)) for i in range(replicates))
    # The points lie on a grid of step 2^-30 that includes 0, whose quantile may be infinite.
    return np.stack([engine.random_base2(power) for engine in engines]) + 2.0**-31


def jackknife(statistic: Callable[..., np.ndarray], *means: np.ndarray) -> Estimate:
    """A statistic of means over equal replicates, on the first axis, and its standard error."""
    count = len(means[0])
    with np.errstate(invalid="ignore", divide="ignore"):
        left_out = statistic(*((each.sum(0) - each) / (count - 1) for each in means))
        return statistic(*(each.mean(0) for each in means)), left_out.std(0) * math.sqrt(count - 1)


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each replicate's mean and mean square, about the common mean: (replicate, column, 1)."""
    centred = (values - values.mean((0, 1)))[..., None]
    return centred.mean(1), (centred**2).mean(1)


def _share(part: np.ndarray, values: np.ndarray) -> Estimate:
    return jackknife(lambda part, mean, square: part / (square - mean**2), part, *_moments(values))


def derivative_based(
    inputs: np.ndarray, values: np.ndarray, slopes: np.ndarray, blocks: np.ndarray
) -> dict[str, Estimate]:
    """Mean square derivatives, from arrays that lead with (replicate, point)."""

    def scaled(squares: Any, spreads: Any, mean: Any, square: Any) -> np.ndarray:
        return (squares * spreads) @ blocks.T / (square - mean**2)

    squares, spreads = (slopes**2).mean(1), _moments(inputs)[1].swapaxes(1, 2)
    return {
        "derivative": jackknife(lambda mean: mean, squares @ blocks.T),
        "scaled_derivative": jackknife(scaled, squares, spreads, *_moments(values)),
    }


def _indices(at_a: np.ndarray, at_b: np.ndarray, pairs: Any) -> dict[str, Estimate]:
    """Each pair is the result with only one input as in A, and its change on redrawing only it."""
    both = np.concatenate([at_a, at_b], 1)
    centred, first, total = at_a - both.mean((0, 1)), [], []
    for kept, change in pairs:
        first.append((centred * (kept - at_b)).mean(1))
        total.append((change**2).mean(1) / 2)
    return {
        "first_order": _share(np.stack(first, -1), both),
        "total": _share(np.stack(total, -1), both),
    }


def independent(
    evaluate: Evaluate, a: np.ndarray, b: np.ndarray, at_a: np.ndarray, blocks: np.ndarray
) -> dict[str, Estimate]:
    """The indices of blocks of columns, from two independent samples and the results at one."""
    at_b = evaluate(b)
    mixed = (evaluate(np.where(block, a, b)) for block in blocks)
    return _indices(at_a, at_b, ((each, each - at_b) for each in mixed))


def correlated(
    evaluate: Evaluate, draws: np.ndarray, levels: np.ndarray
) -> tuple[dict[str, Estimate], np.ndarray]:
    """The indices of each column of correlated draws, and results at draws from their copula."""
    count, size = draws.shape
    scores, ordered = ndtri((rankdata(draws, axis=0) - 0.5) / count), np.sort(draws, 0)
    scores /= np.where(np.ptp(draws, axis=0) > 0, scores.std(0), np.inf)
    correlation = scores.T @ scores / count
    # A constant column stands alone, and columns that move as one must not make this singular.
    np.fill_diagonal(correlation, 1 + 1e-9)
    precision, root = np.linalg.inv(correlation), np.linalg.cholesky(correlation)
    a, b = (ndtri(half) @ root.T for half in np.split(levels, 2, -1))

    def at(normal: np.ndarray) -> np.ndarray:
        ranks = ndtr(normal) * count - 0.5
        columns = [np.interp(ranks[..., i], np.arange(count), ordered[:, i]) for i in range(size)]
        return evaluate(np.stack(columns, -1))

    at_a, at_b = at(a), at(b)

    def pair(i: int) -> tuple[np.ndarray, np.ndarray]:
        kept = b + (a - b)[..., i, None] * correlation[i]
        redrawn = a + ((b - a) @ precision[i] / precision[i, i])[..., None] * (np.arange(size) == i)
        return at(kept), at(redrawn) - at_a

    return _indices(at_a, at_b, map(pair, range(size))), at_a
