"""A fit whose random walks and extrapolated covariates are drawn past the end of its data."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from jaxepi._declaration.extrapolated import Extrapolated
from jaxepi._results.fit_storage import describe_model
from jaxepi._results.labelled import labelled_draws

if TYPE_CHECKING:
    from jaxepi._fitting.fit import Fit


def drawn_covariates(settings: Mapping[str, Any]) -> set[str]:
    """The names in an extended fit's posterior that were extrapolated, and not fitted."""
    return {name for name, each in settings["model"]["targets"].items() if "extrapolated" in each}


def limits(fit: "Fit", bound: Collection[str] | None = None) -> dict[str, float]:
    """For each parameter that goes on at random, the time from which it is yet to be drawn.

    `bound` names the quantities that are given a draw; by default, all.
    """
    targets = {key: each for key, each in fit._targets.items() if bound is None or key in bound}
    found = {
        each.name: float(each.schedule.times[-1] + (1 - 1e-9) * each.walk.every)
        for each in targets.values()
        if each.walk and each.schedule
    }
    fitted = fit._targets.keys() - drawn_covariates(fit.settings)
    for name, given in fit.model.parameters.items():
        if isinstance(given, Extrapolated) and name not in fitted:
            schedule = targets[name].schedule if name in targets else given
            times = fit.model.calendar.convert(schedule).times
            seen = fit.groups["observed_data"].data_vars.values()
            last = max(times[-1], *(float(each[each.dims[0]].max()) for each in seen))
            found[name] = float(np.nextafter(last + 1e-8 * (last - times[0]), np.inf))
    return found


def extended(fit: "Fit", end: float, key: PRNGKeyArray) -> "Fit":
    """`Fit.extended`."""
    if all(end < limit for limit in limits(fit).values()):
        return fit
    model, fitted = fit.model, fit._fitted()
    later = fitted.until(end, key, model)
    leading = {name: fit.posterior[name].values for name in ("chain", "draw")}
    sizes = [len(each) for each in leading.values()]
    draws = {
        name: labelled_draws(
            model, name, later.targets[name], values.reshape(*sizes, *values.shape[1:]), leading
        )
        for name, values in later.values.items()
    }
    described = describe_model(model, later.targets)
    for name in later.values.keys() - fitted.values.keys():
        described["targets"][name]["extrapolated"] = True
    return replace(
        fit,
        groups={**fit.groups, "posterior": xr.Dataset(draws)},
        settings={**fit.settings, "model": described},
        _targets=later.targets,
    )
