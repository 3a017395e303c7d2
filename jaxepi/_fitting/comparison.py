"""Comparing fits by leave-one-out cross-validation."""

import logging
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi._base.errors import InputError
from jaxepi._declaration.values import as_mapping
from jaxepi._fitting.arviz_bridge import data_points, leave_one_out
from jaxepi._fitting.diagnostics import MAX_PARETO_K
from jaxepi._fitting.fit import Fit


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same data by PSIS-LOO, through ArviZ; the best comes first.

    It warns if a fit failed its diagnostics, or only some have process noise in their likelihood.

    Returns:
        A row for each fit: `elpd`, the expected log predictive density, and its `se`; `p_loo`, the
        effective number of parameters; `difference` from the best, and its `difference_se`; and
        `unreliable`, the number of observations whose Pareto k is above 0.7.

    Raises:
        InputError: If the data differ.

    Example:
        >>> table = je.compare({"SIR": sir_fit, "SEIR": seir_fit})
    """
    if not as_mapping(fits, "fits"):
        raise InputError("There is nothing to compare: give fits by name.")
    points = {name: _points(name, fit) for name, fit in fits.items()}
    (first, (reference, _)), *_ = points.items()
    for name, (observed, _) in points.items():
        if observed != reference or _misplaced(fits[name], fits[first]):
            raise InputError(
                f"{name!r} and {first!r} were fitted to different data, or group its values into "
                "different observations. Fit both to the same series."
            )
    warn = logging.getLogger("jaxepi").warning
    for name, fit in fits.items():
        if _kind(fit) != _kind(fits[first]):
            warn(
                f"{name!r} and {first!r} have different kinds of likelihood, so their ranks cannot "
                "be trusted. With process noise each observation is scored given the earlier ones "
                "only, and without it given all the others. Fit both with the same likelihood=, "
                "or compare their holdout()."
            )
        if failed := [each.text for each in fit.diagnostics.findings if not each.passed]:
            warn(f"The fit {name!r} failed its diagnostics, so its rank may be wrong. {failed[0]}")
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


def _kind(fit: Fit) -> str:
    """The name of the likelihood's class, which a stored fit has too."""
    return fit.settings["likelihood"].partition("(")[0]


def _misplaced(fit: Fit, other: Fit) -> bool:
    """Whether a series that both fits have gives the same strata and times different values."""
    ours, theirs = (each.groups["observed_data"] for each in (fit, other))
    for label in {*ours.data_vars} & {*theirs.data_vars}:
        if {*ours[label].dims} == {*theirs[label].dims}:
            a, b = xr.align(ours[label], theirs[label])
            if (abs(a - b) > 0).any():
                return True
    return False


def _points(name: str, fit: Fit) -> tuple[list[tuple[float, ...]], xr.DataArray]:
    """The observations as (time, *values) in a fixed order, and their log-likelihoods."""
    if not isinstance(fit, Fit) or "log_likelihood" not in fit.groups:
        raise InputError(f"{name!r} has no pointwise log-likelihood; a particle filter gives none.")
    if fit.posterior.sizes["draw"] < 100:
        raise InputError(f"{name!r} has too few draws for LOO: fit it with NUTS, Laplace or SVI.")
    rows, terms = [], []
    for label in sorted(map(str, fit.groups["observed_data"].data_vars)):
        values, counted = fit.groups["observed_data"][label], data_points(fit.groups, label)
        times = values[values.dims[0]].values[np.nonzero(counted)[0]]
        # A multivariate observation has one density for several values.
        pairs = zip(times, values.values[counted], strict=True)
        rows += [(time, *np.sort(each, axis=None)) for time, each in pairs]
        terms.append(fit.groups["log_likelihood"][label].values[:, :, counted])
    order = sorted(range(len(rows)), key=rows.__getitem__)
    pointwise = np.concatenate(terms, -1)[..., order]
    return [rows[i] for i in order], xr.DataArray(pointwise, dims=("chain", "draw", "point"))
