"""Opening saved results."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel
from jaxepi._engines.request import as_model
from jaxepi._fitting.filtered_states import stored_series
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.saved_model import require_same_results
from jaxepi._results.ensemble_storage import load_ensemble
from jaxepi._results.fit_storage import FILE, read_fit, reattach


def load(path: str | PathLike[str], model: AbstractModel | None = None) -> Any:
    """Open a saved `Fit` or `Ensemble`, written by this release or an earlier one.

    Args:
        path: The folder of a fit, or a file.
        model: The model that was fitted. A saved fit holds no code, so it needs this to `predict`.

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
    seen = stored_series(settings, groups["observed_data"]) if "filter" in settings else ()
    fit = Fit(groups, settings, model, targets, _observed=tuple(seen))
    if model is not None:
        start, data = settings["start"], groups["observed_data"]
        require_same_results(json.loads(results), fit.bind(), start, data)
    return fit
