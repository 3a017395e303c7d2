"""The one module that knows ArviZ, whose interface differs between 0.x and 1.x."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from jaxepi._base.runtime import version

_OLD = version("arviz").startswith("0.")


@contextmanager
def _arviz() -> Iterator[Any]:
    # Its notices of the coming rewrite, and of things that our own diagnostics report, are hushed.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        yield arviz


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """What the installed ArviZ works on: an `InferenceData`, or from 1.0 a `DataTree`."""
    with _arviz() as arviz:
        copies = {name: group.copy() for name, group in without_missing(groups).items()}
        return arviz.InferenceData(**copies) if _OLD else xr.DataTree.from_dict(copies)


def data_points(groups: Mapping[str, xr.Dataset], label: Any) -> np.ndarray:
    """Which observations of a series count. One of several values counts only if it is whole."""
    seen = ~np.isnan(groups["observed_data"][label].values)
    if "log_likelihood" not in groups:
        return seen
    return seen.all(tuple(range(groups["log_likelihood"][label].ndim - 2, seen.ndim)))


def without_missing(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The groups, in which a series with missing cells lists the others along one dimension."""
    found = dict(groups)
    for label, values in groups.get("observed_data", {}).items():
        if (counted := data_points(groups, label)).all():
            continue
        time, point = values.dims[0], f"{label}_point"
        for name, group in found.items():
            if label not in group or time not in group[label].dims:
                continue
            array = group[label]
            dims = array.dims[array.dims.index(time) :][: counted.ndim]
            rows = (xr.DataArray(each, dims=point) for each in np.nonzero(counted))
            picked = array.isel(dict(zip(dims, rows, strict=True)))
            # Other series may still have these axes as dimensions.
            picked = picked.rename({dim: f"{label}_{dim}" for dim in dims[1:]})
            others = group.drop_vars([label, time])
            found[name] = others.assign(
                {label: picked.assign_coords({point: range(counted.sum())})}
            )
    return found


def pareto_k(log_ratios: np.ndarray) -> float:
    """The shape of the tail of importance ratios; above 0.7 they cannot be trusted."""
    with _arviz() as arviz:
        if _OLD:
            return float(arviz.psislw(log_ratios.ravel().copy())[1])
        from arviz_stats.base import array_stats

        return float(array_stats.psislw(-log_ratios.ravel())[1])


def leave_one_out(posterior: xr.Dataset, pointwise: xr.DataArray) -> dict[str, Any]:
    """PSIS-LOO of a log-likelihood shaped (chain, draw, point)."""
    data = inference_data(
        {"posterior": posterior, "log_likelihood": pointwise.to_dataset(name="y")}
    )
    with _arviz() as arviz:
        result = arviz.loo(data, pointwise=True)
    each, effective = (result.loo_i, result.p_loo) if _OLD else (result.elpd_i, result.p)
    return {"elpd": np.asarray(each), "p": float(effective), "k": np.asarray(result.pareto_k)}
