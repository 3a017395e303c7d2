"""What every stored result shares: netCDF with a kind, a format version and package versions."""

import io
from collections.abc import Mapping
from typing import Any

from jaxepi._base.errors import InputError
from jaxepi._base.files import Place, write_file
from jaxepi._base.runtime import version


def stamp(kind: str, format_version: int) -> dict[str, Any]:
    """The attributes that say what a file holds, and what wrote it."""
    versions = {f"{name}_version": version(name) for name in ("jaxepi", "jax", "jaxlib", "numpy")}
    return {"jaxepi_kind": kind, "jaxepi_format": format_version, **versions}


def check_stamp(path: Place, attributes: Mapping[Any, Any], kind: str, newest: int) -> None:
    """Refuse a file of another kind, or in a format newer than this release knows."""
    if attributes.get("jaxepi_kind") != kind or "jaxepi_format" not in attributes:
        raise InputError(f"{path} is not a saved {kind} from jaxepi.")
    if (found := int(attributes["jaxepi_format"])) > newest:
        raise InputError(
            f"{path} is in format {found}, written by jaxepi "
            f"{attributes.get('jaxepi_version', 'of a later release')}, and this release reads "
            f"formats up to {newest}. Upgrade jaxepi to open it."
        )


def write_netcdf(path: Place, data: Any, *, overwrite: bool = False) -> None:
    """Write an xarray dataset or tree atomically.

    It is encoded in memory first, because HDF5 can crash the process when a disk fills.
    """
    content = io.BytesIO()
    data.to_netcdf(content, engine="h5netcdf")
    write_file(path, content.getvalue(), overwrite=overwrite)


def safe_name(name: str) -> str:
    """A name for a variable. netCDF reads "/" as a path, so a division slash stands in for it."""
    return name.replace("/", "∕")
