"""Quantile forecasts in the hubverse's format, which forecast hubs such as FluSight take."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi._base.errors import InputError, listing, unknown, warn
from jaxepi._base.files import Place, write_file
from jaxepi._declaration.calendar import DAYS_IN, Dates, as_times
from jaxepi._numerics.types import Time

_FIRST = ("reference_date", "target", "horizon", "target_end_date", "location")
_LAST = ("output_type", "output_type_id", "value")
_UNITS = ("day", "week", "month", "year")


def rows(
    quantiles: xr.DataArray,
    target: str,
    dates: Callable[[np.ndarray], np.ndarray],
    stratum: Mapping[str, Any],
    location: str | Mapping[Any, str] | None,
) -> pd.DataFrame:
    """One series' rows. Each axis that it has, or observes one `stratum` of, gives a column."""
    axes = [*map(str, quantiles.dims[2:]), *stratum]
    table = quantiles.transpose(*quantiles.dims[2:], "time", "quantile").to_series()
    found = table.rename("value").reset_index().assign(**stratum)
    found["target_end_date"] = dates(found.pop("time").to_numpy())
    found["output_type_id"] = found.pop("quantile").round(10)
    found = found.astype(dict.fromkeys(axes, str)).assign(target=target, output_type="quantile")
    if isinstance(location, str) and location not in axes:
        if "location" in quantiles.dims:
            raise InputError(f"{quantiles.name!r} has its own locations: leave out location=.")
        return found.assign(location=location)
    places = [location] if isinstance(location, str) else axes
    if isinstance(location, Mapping):
        location = {str(label): str(code) for label, code in location.items()}
        places = [axis for axis in axes if set(found[axis]) & set(location)] or axes
    places = ["location"] if "location" in places else places
    if len(places) != 1:
        choice = f"the axis of the places, among {listing(axes)}" if axes else "its code, as 'US'"
        raise InputError(f"A hub needs the place of {quantiles.name!r}: give as location {choice}.")
    found["location"] = found.pop(places[0])
    if isinstance(location, Mapping):
        if lacking := [label for label in found["location"].unique() if label not in location]:
            raise InputError(f"location has no code for {listing(lacking)}.")
        found["location"] = found["location"].map(location)
    return found


def write(
    table: pd.DataFrame, path: Place | None, reference: Time, unit: str | None, overwrite: bool
) -> pd.DataFrame:
    """The rows of all the series, with their horizons and in the hubs' order of columns."""
    ends = table["target_end_date"].dt.round("D")
    day = ends.min()
    if reference is not None:
        given = as_times(reference, "reference_date")
        if not isinstance(given, Dates) or given.days.shape:
            raise InputError(f"reference_date must be one date, not {reference!r:.60}.")
        day = pd.Timestamp(int(given.days), unit="D")
    table = table.assign(
        reference_date=f"{day:%Y-%m-%d}",
        horizon=_horizons((ends - day).dt.days.to_numpy(), unit),
        target_end_date=ends.dt.strftime("%Y-%m-%d"),
    )
    others = [name for name in table if name not in (*_FIRST, *_LAST)]
    table = table[[*_FIRST, *others, *_LAST]].reset_index(drop=True)
    if table.duplicated([*_FIRST, *others, "output_type_id"]).any():
        raise InputError(
            "Two forecasts have the same target, date, place and level. Give target as a dict, "
            "with a name for each series to be written, and forecast each date once."
        )
    if not np.isfinite(table["value"]).all():
        raise InputError("Some quantiles are not finite, as no draw has a report there.")
    if (table["value"] < 0).any():
        warn("Some quantiles are negative, which hubs refuse. Observe counts, or on a log scale.")
    if not (table["value"] % 1).any():
        table["value"] = table["value"].astype("int64")
    if path is not None:
        write_file(path, table.to_csv(index=False, lineterminator="\n"), overwrite=overwrite)
    return table


def _horizons(days: np.ndarray, unit: str | None) -> np.ndarray:
    unit = unit or ("day" if (days % 7).any() else "week")
    if unit not in _UNITS:
        raise unknown("unit", unit, _UNITS)
    whole = np.round(days / DAYS_IN[unit])
    if (np.abs(days - whole * DAYS_IN[unit]) > 3 * (unit in ("month", "year"))).any():
        raise InputError(f"The dates are not whole {unit}s after reference_date.")
    return whole.astype(int)
