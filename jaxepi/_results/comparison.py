"""Comparing fits by leave-one-out cross-validation."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi._base.errors import InputError
from jaxepi._declaration.values import as_mapping
from jaxepi._results.arviz_bridge import leave_one_out
from jaxepi._results.diagnostics import MAX_PARETO_K
from jaxepi._results.fit import Fit


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same data by PSIS-LOO, through ArviZ; the best comes first.

    Returns:
        A row for each fit: `elpd`, the expected log predictive density, and its `se`; `p_loo`, the
        effective number of parameters; `difference` from the best, and its `difference_se`; and
        `unreliable`, the number of observations whose Pareto k is above 0.7.

    Example:
        >>> table = je.compare({"SIR": sir_fit, "SEIR": seir_fit})
    """
    if not as_mapping(fits, "fits"):
        raise InputError("There is nothing to compare: give fits by name.")
    points = {name: _points(name, fit) for name, fit in fits.items()}
    (first, (reference, _)), *_ = points.items()
    for name, (observed, _) in points.items():
        if not np.array_equal(observed, reference):
            raise InputError(f"{name!r} and {first!r} were fitted to different data.")
    scores = {name: leave_one_out(fits[name].posterior, lp) for name, (_, lp) in points.items()}
    best = max(scores.values(), key=lambda score: score["elpd"].sum())["elpd"]
    rows = {
        name: {
            "elpd": score["elpd"].sum(),
            "se": np.sqrt(best.size) * score["elpd"].std(),
            "p_loo": score["p"],
            "difference": (score["elpd"] - best).sum(),
            "difference_se": np.sqrt(best.size) * (score["elpd"] - best).std(),
            "unreliable": int((score["k"] > MAX_PARETO_K).sum()),
        }
        for name, score in scores.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("fit")
    return table.sort_values("elpd", ascending=False)


def _points(name: str, fit: Fit) -> tuple[np.ndarray, xr.DataArray]:
    """The observations as (time, value) rows in a fixed order, and their log-likelihoods."""
    if not isinstance(fit, Fit) or "log_likelihood" not in fit.groups:
        raise InputError(f"{name!r} has no pointwise log-likelihood; a particle filter gives none.")
    if fit.posterior.sizes["draw"] < 100:
        raise InputError(f"{name!r} has too few draws for LOO: fit it with NUTS or SVI.")
    observed, terms = [], []
    for label, values in fit.groups["observed_data"].data_vars.items():
        density = fit.groups["log_likelihood"][label].values
        # A multivariate observation has one density for several values.
        first = values.values.reshape(*density.shape[2:], -1)[..., 0]
        times = values[values.dims[0]].values.reshape(-1, *[1] * (first.ndim - 1))
        seen = ~np.isnan(first)
        observed.append(np.stack(np.broadcast_arrays(times, first), -1)[seen])
        terms.append(density[:, :, seen])
    rows = np.concatenate(observed)
    order = np.lexsort(rows.T)
    pointwise = np.concatenate(terms, -1)[..., order]
    return rows[order], xr.DataArray(pointwise, dims=("chain", "draw", "point"))
