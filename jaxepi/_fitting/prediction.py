"""Choosing how a fit's model is run: by which engine, and conditioned on what."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
import xarray as xr

from jaxepi._base.errors import InputError, warn
from jaxepi._calibration.conditioning import Conditioning
from jaxepi._calibration.prediction import Changes, ConditionedRuns, Models
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.targets import place
from jaxepi._engines.core.method import Method, Stochastic
from jaxepi._engines.deterministic.linear_noise import LinearNoise
from jaxepi._engines.deterministic.transition import LinearNoisePaths
from jaxepi._ensembles.variation import Variant
from jaxepi._fitting import filtered_states
from jaxepi._results.fit_storage import reattach

if TYPE_CHECKING:
    from jaxepi._fitting.fit import Fit

_UNLIKE = (
    "The fit has process noise, but only the model that was fitted can follow its data, so these "
    "runs restart from the initial state. Give that model, with changes as params= or scenarios=; "
    "or pass draws=fit.draws() to agree."
)


def engine_of(fit: "Fit", method: Method | None, mean_path: bool) -> Method | None:
    """The engine asked for, or else the fit's own. After a filter, `LinearNoise` draws paths."""
    filtered = "filter" in fit.settings
    if method is None and fit._problem is not None:
        method = fit._problem.likelihood.engine
    elif method is None and filtered:
        method = filtered_states.stored_engine(fit.settings)
    if filtered and isinstance(method, LinearNoise) and not mean_path:
        return LinearNoisePaths(method)
    return method


def conditioning_of(
    fit: "Fit", model: AbstractModel, posterior: xr.Dataset, mean_path: bool
) -> tuple[Conditioning, Any]:
    """What the paths of these draws are conditioned on."""
    group = fit.groups[filtered_states.GROUP].sel(chain=posterior["chain"], draw=posterior["draw"])
    seen = filtered_states.stored_series(fit.settings, fit.groups["observed_data"])
    engine = engine_of(fit, None, mean_path=True)
    return filtered_states.from_group(group, engine, model, seen, fit.settings["start"], mean_path)


def ensemble_runs(
    fit: "Fit", variants: Sequence[Variant], gridded: bool, times: np.ndarray, method: Method
) -> tuple[ConditionedRuns, ...]:
    """For the baseline and each scenario, its runs given the data; none without process noise."""
    if filtered_states.lacks_states(fit.settings):
        warn(filtered_states.LACKING)
    if "filter" not in fit.settings:
        return ()
    model, targets = None if fit._model is None else fit.model, fit._targets
    try:
        if model is None:
            model, targets = reattach(variants[0].model, fit.settings["model"])
    except InputError:
        model = None
    if model is None or any(_outline(each.model) != _outline(model) for each in variants):
        warn(_UNLIKE)
        return ()
    models, single = Models(model, targets, fit.draws()), fit.posterior.sizes["draw"] == 1
    first = place(model, targets, {name: each[0] for name, each in models.values.items()})
    given = conditioning_of(
        fit, first, fit.posterior, single and not isinstance(method, Stochastic)
    )

    def changes(variant: Variant) -> Changes | None:
        same = variant.targets.keys() == targets.keys() and eqx.tree_equal(variant.model, model)
        return (
            Changes(variant.params, variant.since, variant.initial)
            if same and not gridded
            else None
        )

    return tuple(ConditionedRuns.of(models, changes(v), times, method, *given) for v in variants)


def _outline(model: AbstractModel) -> tuple[Any, ...]:
    """What two models must share if one is to meet the process noise of the other."""
    steps = getattr(model, "dt", None), tuple(getattr(model, "history", ()))
    return model.compartments, model.shape, tuple(model.flows), steps
