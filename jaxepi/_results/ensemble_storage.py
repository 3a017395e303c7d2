"""An ensemble as labelled arrays, and on disk: one netCDF file that xarray opens too."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxepi._base.files import Place, as_path
from jaxepi._base.netcdf import check_stamp, safe_name, stamp, write_netcdf
from jaxepi._declaration.calendar import Calendar
from jaxepi._ensembles.layout import Layout
from jaxepi._ensembles.naming import Naming
from jaxepi._ensembles.result import Ensemble, assemble
from jaxepi._results.labelled import description_of

FILE = "ensemble.nc"
FORMAT = 1
_PLAIN = ("mean", "sd", "minimum", "maximum")


def ensemble_dataset(result: Ensemble) -> xr.Dataset:
    """`Ensemble.to_xarray`."""
    layout, statistics = result._layout, result._statistics
    naming = Naming(layout, result.grid)
    levels = [f"{100 * level:.10g}%" for level in result.levels]
    coords: dict[str, Any] = naming.coordinates()
    statistic, extinction, failed = map(naming.free, ("statistic", "extinction", "failed"))
    coords[statistic] = [*_PLAIN, *levels, *(f"{level} error" for level in levels)]
    rows = [statistics[name][..., None, :] for name in _PLAIN]
    rows += [statistics["quantiles"], statistics["quantile_error"]]
    table = np.moveaxis(np.concatenate(rows, -2), -2, 0)
    leading = [statistic, *naming.grid_dims, "time"]
    arrays: dict[str, Any] = {
        n: ([*leading, *layout.dims[n]], v, layout.attributes(n))
        for n, v in layout.split(table).items()
    }
    if layout.extinction:
        arrays[extinction] = (leading[1:], np.asarray(result.extinction))
    arrays[failed] = (naming.grid_dims, result.failed)
    return xr.Dataset(arrays, coords, {"runs": result.runs})


def save_ensemble(result: Ensemble, path: Place, overwrite: bool) -> None:
    """The baseline is at the root; groups "scenario_0", "difference_0", ... hold the rest."""
    path, layout = as_path(path), result._layout
    path = path / FILE if path.is_dir() or not path.suffix else path
    parts = {"/": result}
    parts |= {f"scenario_{i}": each for i, each in enumerate(result.scenarios.values())}
    parts |= {f"difference_{i}": each for i, each in enumerate(result.differences.values())}
    groups = {}
    for place, each in parts.items():
        data = ensemble_dataset(each)
        if layout.extinction:
            sd = each._statistics["sd"][..., -len(layout.times) :]
            data[_extras(layout)] = (data[list(data.data_vars)[-2]].dims, sd)
        names = {*map(str, data.variables), *map(str, data.dims)}
        groups[place] = data.rename({name: safe_name(name) for name in names if "/" in name})
    described = {
        "settings": dict(result.settings),
        "levels": result.levels,
        "grid": {key: values.tolist() for key, values in result.grid.items()},
        "scenarios": list(result.scenarios),
        "paired": result._paired,
        "dims": dict(layout.dims),
        "flows": layout.flows,
        "calendar": (layout.calendar.unit, layout.calendar.origin),
        "extinction": layout.extinction,
    }
    groups["/"].attrs |= {**stamp("ensemble", FORMAT), "description": json.dumps(described)}
    for index, name in enumerate(result.scenarios):
        for kind in ("scenario", "difference"):
            groups[f"{kind}_{index}"].attrs["scenario"] = name
    write_netcdf(path, xr.DataTree.from_dict(groups), overwrite=overwrite)


def load_ensemble(path: Path) -> Ensemble:
    """Undo `save_ensemble`."""
    with xr.open_datatree(path, engine="h5netcdf", decode_times=False) as tree:
        check_stamp(path, tree.attrs, "ensemble", newest=FORMAT)
        described, root = json.loads(tree.attrs["description"]), tree.to_dataset().load()
        numbers = range(len(described["scenarios"]))
        places = [f"{kind}_{i}" for kind in ("scenario", "difference") for i in numbers]
        groups = [root, *(tree[place].to_dataset().load() for place in places)]
    dims = {name: tuple(each) for name, each in described["dims"].items()}
    labels = {
        dim: np.array(root[safe_name(dim)].values.tolist())
        for each in dims.values()
        for dim in each
    }
    flows, calendar = tuple(described["flows"]), Calendar(*described["calendar"])
    words = {name: text for name in dims if (text := description_of(root[safe_name(name)]))}
    layout = Layout(
        root["time"].values, dims, labels, flows, calendar, described["extinction"], words
    )
    grid = {key: np.array(values) for key, values in described["grid"].items()}
    runs, levels = int(root.attrs["runs"]), tuple(described["levels"])
    statistics = [_statistics(group, layout, grid, runs, len(levels)) for group in groups]
    shared = (runs, levels, grid, described["settings"], layout)
    if described["paired"]:
        return Ensemble(*shared, statistics[0], True)
    return assemble(statistics, described["scenarios"], *shared)


def _extras(layout: Layout) -> str:
    return Naming(layout, {}).free("extinction sd")


def _statistics(data: xr.Dataset, layout: Layout, grid: Any, runs: int, levels: int) -> Any:
    naming = Naming(layout, grid)
    extinction, failed = map(naming.free, ("extinction", "failed"))
    arrays = [data[safe_name(name)].values for name in layout.dims]
    parts = [each.reshape(*each.shape[: 1 + len(grid)], -1) for each in arrays]
    if layout.extinction:
        parts.append(np.full((*parts[0].shape[:-1], len(layout.times)), np.nan))
        parts[-1][:2] = data[extinction].values, data[_extras(layout)].values
    table = np.concatenate(parts, -1)
    quantiles, errors = np.split(np.moveaxis(table[len(_PLAIN) :], 0, -2), [levels], -2)
    found = {"quantiles": quantiles, "quantile_error": errors, "count": runs - data[failed].values}
    return dict(zip(_PLAIN, table, strict=False)) | found
