"""A fit's table of estimates."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi._base.digits import summary_cells, to_errors
from jaxepi._fitting.convergence import mixing
from jaxepi._fitting.diagnostics import near_best


def scalars(draws: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Each number in a group, as (chain, draw), with a name such as "beta[north]"."""
    for name, array in draws.data_vars.items():
        labels = [array[dim].values for dim in array.dims[2:]]
        for index in np.ndindex(array.shape[2:]):
            where = ", ".join(_text(each[i]) for each, i in zip(labels, index, strict=True))
            yield f"{name}[{where}]" if index else str(name), array.values[:, :, *index]


def _text(label: object) -> str:
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def summarise(draws: xr.Dataset, *, chains: bool) -> pd.DataFrame:
    """Means, sds and quantiles; and convergence statistics if the draws are Markov chains."""
    rows = {}
    for name, values in scalars(draws):
        many = values.size > 1
        low, median, high = np.quantile(values, [0.025, 0.5, 0.975])
        rows[name] = {
            "mean": values.mean(),
            "sd": values.std(ddof=1) if many else np.nan,
            "2.5%": low if many else np.nan,
            "50%": median,
            "97.5%": high if many else np.nan,
        }
        if chains:
            unknown = dict.fromkeys(("mcse_mean", "ess_bulk", "ess_tail", "r_hat"), np.nan)
            rows[name] |= mixing(values) if np.ptp(values) > 0 and values.shape[1] >= 8 else unknown
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def independent_draws(posterior: xr.Dataset, settings: Mapping[str, Any]) -> float:
    """The most that a fit's draws can be worth: their number, or less if they were resampled."""
    count, importance = (
        posterior.sizes["chain"] * posterior.sizes["draw"],
        settings["notes"].get("importance"),
    )
    resampled = importance and importance["corrected"]
    return float(min(count, importance["effective_draws"]) if resampled else count)


def point_estimate(posterior: xr.Dataset, settings: Mapping[str, Any]) -> str:
    """What the one draw of an optimiser's fit is. A sample has no such words."""
    if posterior.sizes["chain"] * posterior.sizes["draw"] > 1:
        return ""
    return "maximum likelihood estimate" if "searches" in settings["notes"] else "posterior mode"


def search_errors(settings: Mapping[str, Any]) -> dict[str, float]:
    """The Monte Carlo error of each of IF2's estimates: the sd of where its best searches ended."""
    searches = settings["notes"].get("searches")
    if searches is None or len(searches["log_likelihood"]) < 2:
        return {}
    kept = best if len(best := near_best(searches)) > 1 else slice(None)
    ends = {name: np.array(each, float)[kept, -1] for name, each in searches["traces"].items()}
    return {name: float(each.std(ddof=1)) for name, each in ends.items()}


def rounded(
    summary: pd.DataFrame, posterior: xr.Dataset, settings: Mapping[str, Any]
) -> pd.DataFrame:
    """A summary as text, with the digits that the Monte Carlo error supports."""
    if single := point_estimate(posterior, settings):
        errors = search_errors(settings)
        cells = [to_errors([v], [errors.get(str(n), 0)]) for n, v in summary["50%"].items()]
        return pd.DataFrame(cells, summary.index.rename(None), [single])
    draws = independent_draws(posterior, settings)
    rows = [summary_cells(row.dropna().to_dict(), draws) for _, row in summary.iterrows()]
    table = pd.DataFrame(rows, summary.index.rename(None), summary.columns)
    return table.dropna(axis=1, how="all").fillna("")
