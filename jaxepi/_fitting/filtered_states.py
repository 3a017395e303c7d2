"""How a fit with process noise holds what its forecasts are conditioned on, as plain numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import numpy as np
import xarray as xr

from jaxepi._calibration.conditioning import Ancestry, Conditioning, Smoothing
from jaxepi._calibration.likelihoods.linear_observations import Linearised
from jaxepi._calibration.likelihoods.particle_smoother import Lineage
from jaxepi._calibration.observation.data import Data, align
from jaxepi._calibration.observation.observed import Observed
from jaxepi._calibration.observation.storage import restore_series
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.calendar import numbers
from jaxepi._engines.core.method import Method
from jaxepi._engines.deterministic.linear_noise import LinearNoise
from jaxepi._engines.stochastic.chain_binomial import ChainBinomial
from jaxepi._engines.stochastic.diffusion import Diffusion
from jaxepi._engines.stochastic.gillespie import Gillespie
from jaxepi._engines.stochastic.tau_leap import TauLeap

GROUP = "conditioning"
LACKING = (
    "This fit has process noise, but was saved without its filtered states. Its forecasts restart "
    "from the initial state, so they are not conditioned on the data, and they leave out process "
    "noise unless given a stochastic method. Fit it again for forecasts that follow the data."
)
_ENGINES = {
    each.__name__: each for each in (LinearNoise, Gillespie, TauLeap, ChainBinomial, Diffusion)
}


def has_process_noise(settings: Mapping[str, Any]) -> bool:
    """Whether a fit's likelihood was a filter."""
    return settings["likelihood"].startswith(("KalmanFilter", "ParticleFilter"))


def lacks_states(settings: Mapping[str, Any]) -> bool:
    """Whether a fit with process noise comes from format 1, which has nothing to condition on."""
    return has_process_noise(settings) and "filter" not in settings


def describe_filter(engine: Any, observed: Sequence[Observed]) -> dict[str, Any]:
    """The filter's engine and how each series relates to the model, for JSON."""
    if isinstance(engine, LinearNoise):
        given = {n: getattr(engine.ode, n) for n in ("rtol", "atol", "max_steps", "max_step")}
        implicit = isinstance(solver := engine.ode.solver, diffrax.AbstractImplicitSolver)
        given["solver"] = solver if isinstance(solver, str) else "stiff" if implicit else "explicit"
    else:
        given = {n: getattr(engine, n) for n in ("dt", "max_events") if hasattr(engine, n)}
    series = [
        {
            "window": each.window,
            "stratum": {axis: list(map(str, chosen)) for axis, chosen in each.stratum},
            "total": each.total,
        }
        for each in observed
    ]
    return {"engine": type(engine).__name__, "arguments": given, "series": series}


def stored_engine(settings: Mapping[str, Any]) -> Method:
    """Undo `describe_filter`, for the engine."""
    return _ENGINES[settings["filter"]["engine"]](**settings["filter"]["arguments"])


def stored_series(settings: Mapping[str, Any], seen: xr.Dataset) -> list[Observed]:
    """The series of a saved fit. Format 2 describes those of a filter only, without functions."""
    described = settings.get("observed") or settings["filter"]["series"]
    return [
        restore_series(given, names, label, seen[f"{label}_time"].values, seen[label].values)
        for (label, names), given in zip(settings["series"].items(), described, strict=True)
    ]


def as_group(
    found: Mapping[str, Any], data: Data, rows: Sequence[np.ndarray], leading: Mapping[str, Any]
) -> xr.Dataset:
    """The group, from what `at_draws` found. `rows` are the observations that each series keeps."""
    if "lineage" in found:
        grid = data.unpadded().grid
        if (count := found["state"].shape[1]) > len(leading["draw"]):
            leading = {"chain": leading["chain"], "path": np.arange(count)}
        arrays = {
            "key": ((*leading, "word"), found["lineage"].key),
            "particle": ((*leading, "time"), found["lineage"].particle[..., : len(grid)]),
            "state": ((*leading, "entry"), found["state"]),
        }
        return xr.Dataset(arrays, {**leading, "time": grid})
    arrays = {}
    for index, (linearised, kept) in enumerate(zip(found["linearised"], rows, strict=True)):
        dims = (*leading, *(f"{name}_{index}" for name in ("time", "entry", "stratum")))
        for name, each in linearised._asdict().items():
            arrays[f"{name}_{index}"] = (dims[: each.ndim], each[:, :, kept])
    return xr.Dataset(arrays, leading)


def count_paths(groups: Mapping[str, xr.Dataset]) -> int:
    """How many paths a fit keeps for each draw: many, if it is one point and filters particles."""
    return groups[GROUP].sizes.get("path", 1) if GROUP in groups else 1


def from_group(
    group: xr.Dataset,
    engine: Any,
    model: AbstractModel,
    observed: Sequence[Observed],
    start: float,
    mean_path: bool,
) -> tuple[Conditioning, Any]:
    """Undo `as_group`: the conditioning, and what it needs of each draw along one leading axis."""
    flat: dict[Any, Any] = {
        name: a.values.reshape(-1, *a.shape[2:]) for name, a in group.data_vars.items()
    }
    if "particle" in flat:
        drawn = Lineage(flat["key"], flat["particle"]), flat["state"]
        return Ancestry(engine, group["time"].values), drawn
    linearised = tuple(
        _by_row(Linearised(*(flat[f"{name}_{index}"] for name in Linearised._fields)), each)
        for index, each in enumerate(observed)
    )
    data = align(model, observed, start)[1]
    return Smoothing(engine, data.grid, data, np.array(float(not mean_path))), linearised


def _by_row(stored: Linearised, each: Observed) -> Linearised:
    """Linearised observations for every row of a series, from those of its rows with a value."""
    seen = ~np.isnan(each.values).reshape(len(each.values), -1).all(1)
    order = np.argsort(numbers(each.times), kind="stable")
    places = np.zeros(len(seen), int)
    places[order] = np.maximum(np.cumsum(seen[order]) - 1, 0)
    found = Linearised(*(array[:, places] for array in stored))
    return found._replace(value=np.where(seen[:, None], found.value, np.nan))  # type: ignore[arg-type]
