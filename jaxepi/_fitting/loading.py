"""Opening saved results."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxepi._base.errors import InputError, listing
from jaxepi._calibration.observation.data import align, by_own_strata
from jaxepi._calibration.observation.observed import Observed
from jaxepi._declaration import AbstractModel
from jaxepi._engines.request import as_model
from jaxepi._fitting.filtered_states import stored_series
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.origins import by_label
from jaxepi._fitting.saved_model import require_same_results
from jaxepi._results.ensemble_storage import load_ensemble
from jaxepi._results.fit_storage import FILE, read_fit, reattach


def load(
    path: str | PathLike[str], model: AbstractModel | None = None, *, observed: Any = None
) -> Any:
    """Open a saved `Fit` or `Ensemble`, written by this release or an earlier one.

    Args:
        path: The folder of a fit, or a file.
        model: The model that was fitted. A saved fit holds no code, so it needs this to `predict`.
        observed: The series that were fitted. `forecast` needs them only if an observation model
            could not be saved, and then says so.

    Example:
        >>> fit = je.load("fits/boarding-school", model=je.models.sir())
    """
    file = Path(path)
    if file.is_dir():
        file = next((file / n for n in (FILE, "ensemble.nc") if (file / n).exists()), file / FILE)
    if not file.is_file():
        raise InputError(f"There is no saved result at {file}.")
    try:
        with xr.open_dataset(file, engine="h5netcdf") as root:
            kind, results = root.attrs.get("jaxepi_kind"), root.attrs.get("model_results", "{}")
        if kind == "ensemble":
            return load_ensemble(file)
        groups, settings = read_fit(file)
    except (OSError, KeyError) as error:
        raise InputError(f"{file} is damaged, or is not a jaxepi result: {error}") from error
    model, targets = (None, {}) if model is None else reattach(as_model(model), settings["model"])
    seen = (
        stored_series(settings, groups["observed_data"])
        if {"filter", "observed"} & settings.keys()
        else ()
    )
    if observed is not None:
        seen = _same_series(model, observed, settings, groups["observed_data"])
    fit = Fit(groups, settings, model, targets, _observed=tuple(seen))
    if model is not None:
        start, data = settings["start"], groups["observed_data"]
        require_same_results(json.loads(results), fit.bind(), start, data)
    return fit


def _same_series(
    model: AbstractModel | None, observed: Any, settings: dict[str, Any], saved: xr.Dataset
) -> list[Observed]:
    """The series that a user gives again, in the fit's order; refused if they hold other data."""
    if model is None:
        raise InputError("To use observed=, give the model too.")
    given = by_label(observed, "observed")
    if {label: list(each.names) for label, each in given.items()} != settings["series"]:
        raise InputError(
            f"observed must be the series that were fitted: {listing(settings['series'])}."
        )
    listed = [by_own_strata(model, given[label]) for label in settings["series"]]
    for series in align(model, listed, settings["start"])[1].series:
        rows, was = np.argsort(series.times, kind="stable"), saved[series.label]
        rows = rows[~np.isnan(series.values[rows]).reshape(len(rows), -1).all(1)]
        pairs = (series.times[rows], was[was.dims[0]].values), (series.values[rows], was.values)
        if not all(a.shape == b.shape and np.allclose(a, b, equal_nan=True) for a, b in pairs):
            raise InputError(
                f"Series {series.label!r} does not hold the data that were fitted. If they have "
                "changed since, fit again."
            )
    return listed
