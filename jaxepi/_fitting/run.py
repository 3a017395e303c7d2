"""`fit`, the entry point of Bayesian inference, and the labelling of its draws."""

import logging
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from jaxepi._base.errors import InputError, shown
from jaxepi._base.runtime import version
from jaxepi._calibration import NUTS, Observed
from jaxepi._calibration.methods.method import Draws, FitMethod, Options
from jaxepi._calibration.methods.reparameterisation import reparameterised
from jaxepi._calibration.observation.series import Series
from jaxepi._calibration.observation.storage import describe_series
from jaxepi._calibration.observation.strata import by_own_strata
from jaxepi._calibration.posterior import Posterior, prior_positions
from jaxepi._calibration.predictive import at_draws, at_prior_draws, compile_ahead, predictive_keys
from jaxepi._declaration import AbstractModel
from jaxepi._engines.request import as_key
from jaxepi._execution.devices import on_device
from jaxepi._fitting import filtered_states
from jaxepi._fitting.fit import Fit
from jaxepi._numerics.types import Seed, Time
from jaxepi._results.fit_storage import describe_model
from jaxepi._results.labelled import labelled_draws, labelled_series

Coords = dict[str, np.ndarray]
_PACKAGES = ("jaxepi", "jax", "diffrax", "numpyro", "arviz")


def fit(
    model: AbstractModel,
    observed: Observed | Sequence[Observed],
    priors: Mapping[str, Any],
    *,
    start: Time = 0,
    method: FitMethod | None = None,
    likelihood: Any = None,
    seed: Seed = 0,
    progress: bool = True,
    checkpoint: str | PathLike[str] | None = None,
    overwrite: bool = False,
    device: str | None = None,
) -> Fit:
    """Fit a model to data by Bayesian inference. A fit that fails its diagnostics only warns.

    Args:
        model: A `Model` or a `StepModel`. Whatever has no prior keeps the model's value.
        observed: The series.
        priors: numpyro distributions by name. A name is a parameter; or a compartment, for its
            initial value ("initial.B" if a parameter has the same name); or an extra quantity that
            a series reads from `p`. A prior on an array or on a time-varying parameter is drawn
            independently for each value. `Piecewise(times, distribution)` makes one time-varying,
            and so does a `RandomWalk`. A function of `p` that gives a distribution is a hierarchy.
        start: The time, or date, of the initial state.
        method: `NUTS()` (the default), `MAP()`, `Laplace()`, `SVI()`, `PMMH(filter)` or
            `IF2(filter)`.
        likelihood: `ODE()` or `MeanField()` (the default), or `LinearNoise()` for process noise.
        seed: An integer or a JAX key.
        progress: Whether a long fit shows its progress on stderr.
        checkpoint: A folder where chains are saved as they run. The same call resumes from it.
        overwrite: Whether a checkpoint of a different fit may be discarded.
        device: "cpu" or "gpu"; by default, JAX's choice.

    Raises:
        InputError: If a name or shape is wrong, or nothing reads a prior.
        SimulationError: If the data are impossible wherever the fit looks.

    Example:
        >>> seen = je.Observed("I", [1, 2, 3], [3, 8, 26], lambda mean, p: dist.Poisson(mean))
        >>> fit = je.fit(je.models.sir(), seen, {"beta": dist.LogNormal(0, 1)}, seed=1)
    """
    method, likelihood = method_and_likelihood(method, likelihood)
    posterior = Posterior.of(model, observed, priors, start, likelihood)
    key = as_key(seed)
    with on_device(device):
        compile_ahead(posterior, key)
        tuned = reparameterised(posterior, key)
        draws = method.run(tuned, key, Options(progress, checkpoint, overwrite, device))
        groups = _groups(tuned, draws, key, method.bayesian)
    settings = {
        "method": type(method).__name__,
        "method_settings": eqx.tree_pformat(method, width=10_000),
        "likelihood": eqx.tree_pformat(posterior.likelihood, width=10_000),
        "chains": method.makes_chains,
        "seed": seed if isinstance(seed, int) else np.asarray(jax.random.key_data(key)).tolist(),
        "versions": {name: version(name) for name in _PACKAGES},
        "start": float(posterior.data.grid[0]),
        "notes": draws.notes,
        "series": {series.label: list(series.names) for series in posterior.data.series},
        "model": describe_model(posterior.model, posterior.priors.targets),
    }
    listed = (observed,) if isinstance(observed, Observed) else tuple(observed)
    listed = tuple(by_own_strata(posterior.model, each) for each in listed)
    some = posterior.priors.example(posterior.model)
    pairs = zip(listed, posterior.data.series, strict=True)
    settings["observed"] = [describe_series(some, *pair) for pair in pairs]
    if filtered_states.GROUP in groups:
        settings["filter"] = filtered_states.describe_filter(posterior.likelihood.engine, listed)
    targets = posterior.priors.targets
    result = Fit(groups, settings, posterior.model, targets, posterior, method, listed)
    for finding in result.diagnostics.findings:
        if not finding.passed:
            logging.getLogger("jaxepi").warning(finding.text)
    return result


def method_and_likelihood(method: Any, likelihood: Any) -> tuple[FitMethod, Any]:
    """The method asked for, and the likelihood that goes with it."""
    method = NUTS() if method is None else method
    if not isinstance(method, FitMethod):
        raise InputError(
            "method must be NUTS(), MAP(), Laplace(), SVI(), PMMH() or IF2(), not "
            f"{shown(method)}. An engine or a filter is passed as likelihood=."
        )
    if (own := method.default_likelihood()) is not None and likelihood is not None:
        raise InputError(f"{type(method).__name__} has its own likelihood: leave out likelihood=.")
    return method, likelihood if own is None else own


def numpyro_model(
    model: AbstractModel,
    observed: Observed | Sequence[Observed],
    priors: Mapping[str, Any],
    *,
    start: Time = 0,
    likelihood: Any = None,
) -> Callable[[], None]:
    """The posterior that `fit` explores, as a numpyro model for a sampler of your own.

    The arguments are those of `fit`. The model takes no arguments, and has a site for each prior.

    Example:
        >>> kernel = numpyro.infer.BarkerMH(je.numpyro_model(model, seen, priors))
    """
    return Posterior.of(model, observed, priors, start, likelihood).numpyro_model()


def _groups(
    posterior: Posterior, draws: Draws, key: PRNGKeyArray, with_prior: bool
) -> dict[str, xr.Dataset]:
    posterior_key, prior_key, prior_predictive_key = predictive_keys(key)
    single = draws.positions.shape[:2] == (1, 1)
    found = at_draws(posterior, draws.positions, posterior_key, draws.keys, single)
    leading = _leading(draws.positions)
    groups = {
        "posterior": _values(posterior, found["values"], leading),
        "sample_stats": xr.Dataset(
            {n: (list(leading), v) for n, v in draws.stats.items()}, leading
        ),
        "observed_data": _series(posterior, [s.values for s in posterior.data.series], {}),
        "expected": _series(posterior, found["expected"], leading),
        "fitted": _series(posterior, found["fitted"], leading),
        "posterior_predictive": _series(posterior, found["replicated"], leading),
    }
    if "terms" in found:
        groups["log_likelihood"] = _series(posterior, found["terms"], leading)
    if "linearised" in found or "lineage" in found:
        rows = [_rows(series) for series in posterior.data.series]
        groups[filtered_states.GROUP] = filtered_states.as_group(
            found, posterior.data, rows, leading
        )
    if with_prior and posterior.priors.proper:
        positions = prior_positions(posterior, prior_key)[0][None]
        found = at_prior_draws(posterior, positions, prior_predictive_key)
        leading = _leading(positions)
        groups["prior"] = _values(posterior, found["values"], leading)
        groups["prior_predictive"] = _series(posterior, found["replicated"], leading)
    return groups


def _leading(positions: np.ndarray) -> Coords:
    return {"chain": np.arange(positions.shape[0]), "draw": np.arange(positions.shape[1])}


def _values(posterior: Posterior, values: Mapping[str, Any], leading: Coords) -> xr.Dataset:
    model, targets = posterior.model, posterior.priors.targets
    names = posterior.priors.names
    return xr.Dataset({n: labelled_draws(model, n, targets[n], values[n], leading) for n in names})


def _rows(series: Series) -> np.ndarray:
    """A series' observations in order of time, without those that are wholly missing."""
    seen = ~np.isnan(series.values).reshape(len(series.times), -1).all(1)
    return np.flatnonzero(seen)[np.argsort(series.times[seen], kind="stable")]


def _series(posterior: Posterior, values: Sequence[Any], leading: Coords) -> xr.Dataset:
    """A variable for each series. Times with no observation at all are left out."""
    arrays = {}
    for series, each in zip(posterior.data.series, values, strict=True):
        rows = _rows(series)
        kept, times = np.take(each, rows, len(leading)), np.asarray(series.times)[rows]
        dims = {**leading, f"{series.label}_time": times}
        arrays[series.label] = labelled_series(posterior.model, series, kept, dims)
    return xr.Dataset(arrays)
