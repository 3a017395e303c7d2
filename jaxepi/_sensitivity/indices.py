"""Global sensitivity analysis: which uncertain inputs account for the variance of a result."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError, SimulationError, unknown
from jaxepi._base.limits import require_memory
from jaxepi._base.progress import Progress
from jaxepi._declaration.values import as_floats
from jaxepi._engines.request import as_key
from jaxepi._numerics.types import Seed
from jaxepi._sensitivity import sobol
from jaxepi._sensitivity.entries import Axes, Layout, Row, entry_names
from jaxepi._sensitivity.uncertainty import Uncertainty, plain_failures, uncertainty

_METHODS = ("both", "sobol", "derivative")
_BATCH = 128
_FEWEST_DRAWS = 64


@dataclass(frozen=True, eq=False, repr=False)
class GlobalSensitivity:
    """Indices by input, each shaped (*result.shape, *input.shape). Those not asked for are empty.

    Attributes:
        first_order: The share of the variance that knowing this input would remove.
        total: The share that would remain if only this input were unknown.
        derivative: The mean square of the result's derivative in this input.
        scaled_derivative: That, times the input's variance, over the result's.
        errors: Monte Carlo standard errors, as in `errors["total"]["beta"]`.
        mean: The mean of the result.
        variance: Its variance.
        notes: Cautions, in sentences.
    """

    first_order: dict[str, np.ndarray]
    total: dict[str, np.ndarray]
    derivative: dict[str, np.ndarray]
    scaled_derivative: dict[str, np.ndarray]
    errors: dict[str, dict[str, np.ndarray]]
    mean: np.ndarray
    variance: np.ndarray
    notes: tuple[str, ...]
    _inputs: Layout
    _axes: Axes

    def __repr__(self) -> str:
        return f"GlobalSensitivity({', '.join(self.errors)} of {self._inputs.size} inputs)"

    def rows(self) -> list[Row]:
        """A table, the most influential first, with a "result" column unless it is one number."""
        columns = {}
        for kind, errors in self.errors.items():
            for key, arrays in ((kind, getattr(self, kind)), (f"{kind}_error", errors)):
                columns[key] = self._inputs.join(arrays).reshape(self.mean.size, -1)
        # Correlated inputs can each matter greatly while none adds anything of its own.
        size = np.maximum(columns.get("first_order", 0), columns.get("total", 0))
        size = size if self.total else columns["scaled_derivative"]
        names, rows = self._inputs.names(self._axes), []
        for j, result in enumerate(entry_names("result", self.mean.shape, self._axes)):
            lead = {"result": result} if self.mean.ndim else {}
            rows += [
                {**lead, "parameter": names[i], **{k: float(c[j, i]) for k, c in columns.items()}}
                for i in np.argsort(-size[j], kind="stable")
            ]
        return rows

    def plot(self, title: str | None = None, *, most: int = 12) -> Any:
        """A bar chart of the `most` influential inputs."""
        from jaxepi._plots.sensitivity import plot_indices

        return plot_indices(self.rows(), title, whole(most, "most"))


def global_sensitivity(
    function: Callable[[Any], Any],
    over: Any,
    *,
    model: Any = None,
    samples: int = 1024,
    method: str = "both",
    seed: Seed = 0,
    progress: bool = True,
) -> GlobalSensitivity:
    """Sobol and derivative-based indices of a result, over priors or a posterior.

    With d inputs, Sobol indices take `samples × (d + 2)` runs over priors, and `samples × (2d + 2)`
    over draws, whose correlation is kept. Derivative-based ones take `samples` gradients.

    Args:
        function: Gives a number or an array. It takes a dict of values; or, with a fit or
            `model=`, the model at those values. JAX must be able to trace it.
        over: A dict of numpyro priors, a dict of draws, or a `Fit`.
        model: The model that the priors or draws belong to, named as for `fit`.
        samples: The size of the base sample, rounded up to a power of two.
        method: "sobol", "derivative" or "both".
        seed: An integer or a JAX key.
        progress: Whether long work shows its progress on stderr.

    Raises:
        SimulationError: If a run fails, or the result is not finite, at any draw.

    Example:
        >>> priors = {"beta": dist.LogNormal(0.5, 0.2), "gamma": dist.Uniform(0.3, 0.7)}
        >>> found = je.global_sensitivity(je.r0, priors, model=je.models.sir())
        >>> found.total["beta"], found.errors["total"]["beta"]
    """
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)
    if not callable(function):
        raise InputError(f"global_sensitivity needs a function first, not {function!r:.60}.")
    source, key = uncertainty(over, model, function), as_key(seed)
    samples, size = whole(samples, "samples", 2 * sobol.REPLICATES), source.layout.size
    if source.draws is not None and len(source.draws) < max(_FEWEST_DRAWS, 2 * size):
        raise InputError(
            f"There are {len(source.draws)} draws, and {size} inputs need at least "
            f"{max(_FEWEST_DRAWS, 2 * size)}. Fit with NUTS(), or study the priors."
        )

    @jax.jit
    def result(row: Array) -> Array:
        return jnp.asarray(as_floats(function(source.argument(row)), "The function's result"))

    shape = jax.eval_shape(result, jax.ShapeDtypeStruct((size,), float)).shape
    require_memory(
        8 * 2 * samples * (size * (8 + 2 * math.prod(shape))),
        f"Studying {size:,} inputs and {math.prod(shape):,} results at {samples:,} samples",
        "Use fewer samples, or a function that gives fewer numbers.",
    )
    levels = sobol.uniforms(samples, 2 * size, key)
    if source.draws is None:
        base = source.from_priors(levels[..., :size], key)
    else:
        base = source.spaced(min(samples, len(source.draws)) // sobol.REPLICATES * sobol.REPLICATES)
        base = base.reshape(sobol.REPLICATES, -1, size)
    inputs, blocks = _blocks(source)
    found: dict[str, sobol.Estimate] = {}
    notes = []
    with Progress("Sampling the result", show=progress):
        evaluate = _batched(source, lambda row: result(row).ravel(), "result")
        values = evaluate(base)
        if not np.ptp(values, axis=(0, 1)).any():
            raise InputError("The result is the same at every draw: the function ignores them.")
        if method != "derivative" and source.draws is None:
            other = source.from_priors(levels[..., size:], jax.random.fold_in(key, 2**31))
            found |= sobol.independent(evaluate, base, other, values, blocks)
        elif method != "derivative" and source.draws is not None:
            estimates, imitated = sobol.correlated(evaluate, source.draws, levels)
            found |= estimates
            notes = _mismatch(values, imitated)
        if method != "sobol":
            jacobian = jax.jacrev if math.prod(shape) < size else jax.jacfwd
            slopes = _batched(source, jacobian(lambda row: result(row).ravel()), "derivative")(base)
            found |= sobol.derivative_based(base, values, slopes, blocks)
    for note in notes:
        logging.getLogger("jaxepi").warning(note)

    def named(kind: str, part: int) -> dict[str, np.ndarray]:
        return inputs.split(found[kind][part].reshape(*shape, -1)) if kind in found else {}

    return GlobalSensitivity(
        **{k: named(k, 0) for k in ("first_order", "total", "derivative", "scaled_derivative")},
        errors={kind: named(kind, 1) for kind in found},
        mean=values.mean((0, 1)).reshape(shape),
        variance=values.var((0, 1), ddof=1).reshape(shape),
        notes=tuple(notes),
        _inputs=inputs,
        _axes=source.axes,
    )


def _blocks(source: Uncertainty) -> tuple[Layout, np.ndarray]:
    """The inputs, and which columns each covers. A multivariate prior is one input."""
    if source.draws is not None:
        return source.layout, np.eye(source.layout.size, dtype=bool)
    priors = source.priors.values()
    widths = [math.prod(each.event_shape) for each in priors for _ in np.ndindex(each.batch_shape)]
    inputs = Layout(tuple((name, each.batch_shape) for name, each in source.priors.items()))
    return inputs, np.repeat(np.eye(len(widths), dtype=bool), widths, axis=1)


def _batched(source: Uncertainty, function: Callable[[Array], Array], what: str) -> sobol.Evaluate:
    """`function` at every row, in batches of one size so that it compiles once."""
    compiled = jax.jit(lambda rows: jax.lax.map(function, rows))

    def evaluate(points: np.ndarray) -> np.ndarray:
        rows = points.reshape(-1, points.shape[-1])
        padded = np.resize(rows, (-(-len(rows) // _BATCH), _BATCH, rows.shape[-1]))
        with plain_failures():
            found = np.concatenate([np.asarray(compiled(batch)) for batch in padded])[: len(rows)]
        bad = ~np.isfinite(found).reshape(len(rows), -1).all(1)
        if bad.any():
            pairs = zip(source.layout.names(source.axes), rows[bad][0], strict=True)
            where = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
            advice = ' For Sobol indices alone, use method="sobol".' * (what == "derivative")
            raise SimulationError(
                f"The {what} is not finite at {bad.sum()} of {len(rows)} draws, the first being "
                f"{where:.300}. Narrow the priors to where it is defined.{advice}"
            )
        return found.reshape(*points.shape[:-1], *found.shape[1:])

    return evaluate


def _mismatch(values: np.ndarray, imitated: np.ndarray) -> list[str]:
    """A caution if the copula misses the shape of the draws, as it does a curved ridge."""
    varies = np.ptp(values, axis=(0, 1)) > 0
    ratios = imitated.var((0, 1))[varies] / values.var((0, 1))[varies]
    worst = max(ratios, key=lambda ratio: abs(ratio - 1) / (ratio + 1))
    if 2 / 3 < worst < 3 / 2:
        return []
    return [
        f"The Gaussian copula behind the Sobol indices gives the result {worst:.2g} times the "
        "variance that the draws give it, so those indices are unreliable. The derivative-based "
        "ones use the draws themselves."
    ]
