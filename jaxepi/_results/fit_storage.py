"""A fit on disk: one netCDF file, with a group for each Dataset and the settings as JSON."""

import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxepi._base.errors import InputError, listing
from jaxepi._base.netcdf import check_stamp, stamp, write_netcdf
from jaxepi._calibration.random_walk import Walk
from jaxepi._declaration import AbstractModel, Interpolated, Piecewise
from jaxepi._declaration.calendar import Calendar
from jaxepi._declaration.targets import Target

FILE = "fit.nc"
# 2 adds the filtered states; 3 adds random walks, and filters of series with delays and the like.
FORMAT = 3
_STRUCTURE = "stages or axes"
_SCHEDULES = {"Piecewise": Piecewise, "Interpolated": Interpolated}


def save_fit(
    groups: Mapping[str, xr.Dataset],
    settings: Mapping[str, Any],
    model_results: Mapping[str, Any],
    folder: str | PathLike[str],
    overwrite: bool,
) -> None:
    """Write the file whole, or not at all."""
    attrs = {
        **stamp("fit", _format(settings)),
        "seed": json.dumps(settings["seed"]),
        "model_results": json.dumps(model_results),
    }
    root = xr.Dataset(attrs={**attrs, "settings": json.dumps(dict(settings))})
    tree = xr.DataTree.from_dict({"/": root, **groups})
    write_netcdf(Path(folder) / FILE, tree, overwrite=overwrite)


def _format(settings: Mapping[str, Any]) -> int:
    """The first format whose readers make no mistake with this fit."""
    plain = {"window", "stratum", "total", "distribution"}
    series = settings.get("observed", ()) if "filter" in settings else ()
    if has_walks(settings["model"]) or any(
        a.keys() - plain or isinstance(a["window"], str) for a in series
    ):
        return 3
    return 2 if "filter" in settings else 1


def read_fit(path: Path) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The groups and the settings, in memory, with the file closed."""
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        check_stamp(path, tree.attrs, "fit", newest=FORMAT)
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        return groups, json.loads(tree.attrs["settings"])


def describe_model(model: AbstractModel, targets: Mapping[str, Target]) -> dict[str, Any]:
    """What lets a loaded fit recognise its model, and put each draw in its place."""
    places = {}
    for key, target in targets.items():
        times = getattr(target.schedule, "times", None)
        places[key] = {
            "name": target.name,
            "initial": target.initial,
            "schedule": None if target.schedule is None else type(target.schedule).__name__,
            "times": np.asarray(times).tolist() if hasattr(times, "shape") else None,
        }
        if target.walk is not None:
            places[key]["walk"] = target.walk.described()
    return {
        "name": model.name,
        "time_unit": model.calendar.unit,
        "origin": model.calendar.origin,
        "targets": places,
        "parts": _parts(model, {t.name for t in targets.values() if not t.initial}),
    }


def has_walks(described: Mapping[str, Any]) -> bool:
    """Whether any fitted quantity is a random walk."""
    return any("walk" in place for place in described["targets"].values())


def stored_targets(model: AbstractModel, described: Mapping[str, Any]) -> dict[str, Target]:
    """Where the draws go."""
    targets = {}
    for key, place in described["targets"].items():
        schedule = None
        if place["times"] is not None:
            schedule = _SCHEDULES[place["schedule"]](place["times"], np.zeros(len(place["times"])))
        elif place["schedule"] is not None:
            schedule = model.parameters.get(place["name"])
        walk = Walk.restored(place["walk"]) if "walk" in place else None
        targets[key] = Target(place["name"], place["initial"], schedule, walk)
    return targets


def _parts(model: AbstractModel, fitted: set[str]) -> dict[str, str]:
    """A checksum of each named part's numbers. Functions cannot be compared across processes."""

    def checksum(tree: Any) -> str:
        numbers = [np.asarray(leaf, np.float32).tobytes() for leaf in jax.tree.leaves(tree)]
        return hashlib.sha256(b"".join(numbers)).hexdigest()[:16]

    parts = {name: checksum(v) for name, v in model.parameters.items() if name not in fitted}
    parts["compartments"] = ", ".join(model.compartments)
    parts["flows"] = ", ".join(sorted(model.flows))
    parts["initial state"] = checksum([getattr(a, "given", a) for a in model.initial_layers])
    parts["impulses"] = checksum([impulse.times for impulse in model.impulses])
    layout = model.layout
    parts[_STRUCTURE] = (
        ""
        if layout.uniform
        else repr([(*layout.axes(c), *layout.shape(c)) for c in model.compartments])
    )
    return parts


def reattach(
    model: AbstractModel, described: Mapping[str, Any]
) -> tuple[AbstractModel, dict[str, Target]]:
    """The model as it was fitted, and where the draws go; refused if it is a different model."""
    model = model._with(calendar=Calendar(described["time_unit"], described["origin"])).dated()
    targets = stored_targets(model, described)
    now = _parts(model, {t.name for t in targets.values() if not t.initial})
    if changed := [
        name
        for name, was in ({_STRUCTURE: ""} | described["parts"]).items()
        if now.get(name) != was
    ]:
        raise InputError(
            f"This is not the model that was fitted ({described['name']}): it differs in "
            f"{listing(changed)}. Load with that model, and make changes with predict(params=...)."
        )
    return model, targets
