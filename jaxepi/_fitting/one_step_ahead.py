"""Draws of each observation given the earlier ones, against which its residual is measured."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation.data import align
from jaxepi._calibration.observation.series import Series
from jaxepi._calibration.predictive import at_draws
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.targets import place
from jaxepi._fitting.filtered_states import has_process_noise, lacks_states
from jaxepi._fitting.fitted_model import REPLICATES, pooled
from jaxepi._numerics.types import PyTree

if TYPE_CHECKING:
    from jaxepi._fitting.fit import Fit

_LEAST = 100  # Stored draws that are enough to rank an observation among.
_FILTERED = 200  # Fresh ones from a filter, which cost far more than others.
_NEEDS_MODEL = "The saved fit does not hold what they need. Open it with je.load(folder, model)."


def one_step_ahead(fit: "Fit") -> Iterator[tuple[str, np.ndarray | str]]:
    """Each series' label, with draws shaped (draw, time, ...), or else why there are none."""
    stored, fresh = pooled(fit.groups["posterior_predictive"]), None
    noisy, few = has_process_noise(fit.settings), len(next(iter(stored.values()))) < _LEAST
    described = fit.settings.get("observed", [{}] * len(stored))
    for index, (label, given) in enumerate(zip(fit.settings["series"], described, strict=True)):
        try:
            if lacks_states(fit.settings):
                raise InputError("The fit was saved without its filtered states. Fit it again.")
            series = None  # Earlier formats do not describe their series.
            if fit._model is not None and given:
                own = fit._observed[index]._with(label=label, cumulative=False)
                (series,) = align(fit.bind(), own, fit.settings["start"])[1].series
            elif given and not given["distribution"]:  # Its values may be censored.
                raise InputError(_NEEDS_MODEL)
            if noisy and few:
                fresh = fresh or _filtered(fit)
                draws = fresh[label]
            elif noisy or not (few or "correlation" in given):
                draws = stored[label]
            else:
                draws = _given_earlier(fit, series)
            yield label, draws if series is None else _as_recorded(fit, series, draws)
        except InputError as error:
            yield label, str(error)


def _rows(series: Series) -> np.ndarray:
    """The rows that a fit's groups hold, in their order."""
    seen = ~np.isnan(series.values).reshape(len(series.times), -1).all(1)
    return np.flatnonzero(seen)[np.argsort(series.times[seen], kind="stable")]


def _expected(fit: "Fit", series: Series, chosen: np.ndarray) -> np.ndarray:
    """The model's value at some draws, for every row of a series; NaN in those with no data."""
    kept = pooled(fit.groups["expected"])[series.label][chosen]
    found = np.full((len(chosen), len(series.times), *kept.shape[2:]), np.nan)
    found[:, _rows(series)] = kept
    return found


def _given_earlier(fit: "Fit", series: Series | None) -> np.ndarray:
    """New draws for a fit without process noise. Each error goes on from the last one seen."""
    if series is None:
        raise InputError(_NEEDS_MODEL)
    fit._require_unchanged()
    values = pooled(fit.posterior)
    chosen = np.linspace(0, len(next(iter(values.values()))) - 1, REPLICATES).astype(int)
    draws = {name: each[chosen] for name, each in values.items()}, _expected(fit, series, chosen)
    found = _draw(fit.model, fit._targets, series, draws, jax.random.key(0))
    reports, means = (np.asarray(each)[:, _rows(series)] for each in found)
    fitted = pooled(fit.groups["fitted"])[series.label][chosen]
    if not np.allclose(means, fitted, rtol=1e-4, equal_nan=True):
        raise InputError("Its observation model reads the rows that have no data.")
    return reports


@eqx.filter_jit
def _draw(
    model: AbstractModel, targets: PyTree, series: Series, draws: PyTree, key: PRNGKeyArray
) -> tuple[Array, Array]:
    def at(given: PyTree) -> tuple[Array, Array]:
        (values, mean), key = given
        placed = place(model, targets, values)
        return series.forecast(placed, mean, key), series.fitted(placed, mean)

    return jax.lax.map(at, (draws, jax.random.split(key, REPLICATES)))


def _filtered(fit: "Fit") -> dict[str, np.ndarray]:
    """New draws from the filter, at the first of a fit's few draws."""
    if (problem := fit._problem) is None:
        raise InputError(
            "A saved estimate holds too few draws. Ask for them before saving the fit."
        )
    fit._require_unchanged()
    values = {name: each[0] for name, each in fit.draws(1).items()}
    position = problem.priors.start(values)
    again = problem.priors.constrain(position)[0]
    if not all(np.allclose(again[name], each, rtol=1e-4) for name, each in values.items()):
        raise InputError("The fit has too few draws. Use Laplace() or NUTS().")
    found = at_draws(problem, np.tile(position, (1, _FILTERED, 1)), jax.random.key(0))
    pairs = zip(problem.data.series, found["replicated"], strict=True)
    return {series.label: each[0][:, _rows(series)] for series, each in pairs}


def _as_recorded(fit: "Fit", series: Series, draws: np.ndarray) -> np.ndarray:
    """The draws as the data would show them: one that passes a censored value equals it."""
    model, mean = fit.bind(), np.nan_to_num(_expected(fit, series, np.zeros(1, int))[0], nan=1.0)
    kinds: list[Any] = []

    def censored(model: AbstractModel) -> Any:
        built = series.distribution(model, mean)
        while isinstance(built, dist.Independent):
            built = built.base_dist
        kinds[:] = type(built), built.batch_shape
        return getattr(built, "censored", None)

    eqx.filter_eval_shape(censored, model)
    kind, batch = kinds
    if issubclass(kind, dist.IntervalCensoredDistribution):
        raise InputError("Its values are intervals.")
    if not batch:
        raise InputError("One distribution covers all its times.")
    if not issubclass(kind, dist.LeftCensoredDistribution | dist.RightCensoredDistribution):
        return draws
    rows, bound = _rows(series), np.maximum if kind is dist.LeftCensoredDistribution else np.minimum
    hidden = np.broadcast_to(censored(model), series.values.shape)[rows]
    return np.where(hidden, bound(draws, series.values[rows]), draws)
