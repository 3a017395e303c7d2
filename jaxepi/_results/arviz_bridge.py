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
        copies = {name: group.copy() for name, group in groups.items()}
        return arviz.InferenceData(**copies) if _OLD else xr.DataTree.from_dict(copies)


def mixing(draws: np.ndarray) -> dict[str, float]:
    """Convergence statistics of one quantity's draws, shaped (chain, draw)."""
    if len(draws) == 1:  # R-hat needs two chains: the halves of one will do.
        half = draws.shape[1] // 2
        pair = np.stack([draws[0, :half], draws[0, -half:]])
    else:
        pair = draws
    with _arviz() as arviz:
        return {
            "mcse_mean": float(np.squeeze(arviz.mcse(draws, method="mean"))),
            "ess_bulk": float(arviz.ess(draws, method="bulk")),
            "ess_tail": float(arviz.ess(draws, method="tail", prob=(0.05, 0.95))),
            "r_hat": float(arviz.rhat(pair)),
        }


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
