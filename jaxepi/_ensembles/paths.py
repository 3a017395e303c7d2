"""Every path of an ensemble in one netCDF file, written batch by batch.

HDF5 lays out the file, and is then left alone: it survives neither a kill nor a full disk. The
runs are written as plain bytes into the places that it reserved.
"""

import contextlib
import errno
import io
import math
import os
import secrets
import shutil
import zlib
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._base.files import Place, WriteError, as_path, publish, require_free, writing
from jaxepi._base.limits import size_text
from jaxepi._base.netcdf import safe_name, stamp
from jaxepi._declaration.scenarios import BASELINE
from jaxepi._ensembles.design import Design
from jaxepi._ensembles.naming import Naming
from jaxepi._execution.cluster import Arrays

FORMAT = 1


class PathFile:
    """A draft beside the user's file, which takes its name when every run is in.

    Attributes:
        resumable: Whether a checkpoint refers to the draft, which must then outlive a failure.
    """

    def __init__(self, path: Place, design: Design, overwrite: bool) -> None:
        self.path, self.design, self.overwrite = as_path(path, "paths"), design, overwrite
        self.resumable = False
        self._draft: Path | None = None
        self._dtype = np.dtype(jnp.result_type(float))
        self._naming = Naming(design.layout, design.grid)
        self._ok, self._draw = self._naming.free("ok"), self._naming.free("draw")

    def open(self, checkpoint: Path | None, draft: str, finished: bool) -> None:
        """Lay out a new draft, or go on with the one that the checkpoint names."""
        import h5py

        if draft and finished and self.path.exists() and not self.path.with_name(draft).exists():
            return
        require_free(self.path, self.overwrite)
        self.resumable = bool(draft)
        owner = ".partial-"
        if checkpoint is not None:
            owner += f"{zlib.crc32(os.fsencode(checkpoint.resolve())):08x}-"
            # A job that starts afresh has no use for the drafts of its earlier attempts.
            for stale in () if draft else self.path.parent.glob(f"{owner}*"):
                with contextlib.suppress(OSError):
                    stale.unlink()
        name = draft or f"{owner}{secrets.token_hex(4)}-{self.path.name[-64:]}"
        self._draft = self.path.with_name(name)
        if draft and not self._draft.exists():
            raise InputError(
                f"Cannot resume: the paths written so far, {self._draft}, are gone. Remove the "
                "checkpoint's folder to start again."
            )
        with writing(self.path):
            if not draft:
                self._create(self._draft)
            with self._draft.open("rb") as opened, h5py.File(opened, "r") as file:
                names = (
                    *self.design.layout.dims,
                    self._ok,
                    *[self._draw] * bool(self.design.draws),
                )
                self._offsets = {n: file[safe_name(n)].id.get_offset() for n in names}

    def _create(self, draft: Path) -> None:
        import h5netcdf

        design, layout, naming = self.design, self.design.layout, self._naming
        needed = len(design.variants) * design.points * design.runs
        needed *= layout.cells * self._dtype.itemsize
        draft.parent.mkdir(parents=True, exist_ok=True)
        if needed > (free := shutil.disk_usage(draft.parent).free):
            raise WriteError(
                f"The paths would take {size_text(needed)}, and the disk of {self.path} has "
                f"{size_text(free)} free. Record fewer names, times or runs, or write elsewhere."
            )
        coords, leading = naming.coordinates(), [*naming.grid_dims, "run"]
        if design.scenarios:
            leading.insert(0, dim := naming.free("scenario"))
            coords[dim] = ((dim,), np.array([BASELINE, *design.scenarios]), {})
        with _DeferredErrors(draft, "x+") as raw:
            with h5netcdf.File(raw, "w") as file:
                file.attrs.update(stamp("paths", FORMAT))
                file.dimensions["run"] = design.runs
                for name, (dims, values, attrs) in coords.items():
                    _coordinate(file, name, dims, values, attrs)
                extra = [name for name, (dims, _, _) in coords.items() if dims != (name,)]
                extra += [self._ok, *[self._draw] * bool(design.draws)]
                for name, dims in layout.dims.items():
                    variable = _reserve(file, name, [*leading, "time", *dims], self._dtype)
                    variable.attrs.update(layout.attributes(name))
                    variable.attrs["coordinates"] = " ".join(n for n in extra if " " not in n)
                _reserve(file, self._ok, leading, np.int8).attrs["dtype"] = "bool"
                if design.draws:
                    _reserve(file, self._draw, ["run"], np.int64)
            if raw.error is not None:
                raise raw.error
            if hasattr(os, "posix_fallocate"):
                _claim(raw.fileno())

    def write(self, point: int, paths: Arrays) -> None:
        """Put a batch's "values" (variant, run, cell) and "ok" in the rows of its "runs"."""
        assert self._draft is not None
        design, runs = self.design, paths["runs"]
        named = design.layout.split(paths["values"]) | {self._ok: paths["ok"].astype(np.int8)}
        if design.draws and point == 0:
            named[self._draw] = (runs % design.draw_count).astype(np.int64)[None]
        starts = np.flatnonzero(np.diff(runs, prepend=-2) != 1)
        with writing(self.path), self._draft.open("r+b") as file:
            for name, values in named.items():
                width = math.prod(values.shape[2:]) * values.itemsize
                for variant, rows in enumerate(values):
                    before = (variant * design.points + point) * design.runs
                    for start, end in zip(starts, [*starts[1:], len(runs)], strict=True):
                        file.seek(self._offsets[name] + (before + int(runs[start])) * width)
                        file.write(np.ascontiguousarray(rows[start:end]).data)

    def flush(self) -> str:
        """Make sure that what was written is on the disk, and give the draft's name."""
        assert self._draft is not None
        with writing(self.path), self._draft.open("r+b") as file:
            os.fsync(file.fileno())
        return self._draft.name

    def publish(self) -> None:
        """Give the finished draft its name."""
        if self._draft is not None:
            with writing(self.path):
                publish(self._draft, self.path, overwrite=self.overwrite)

    def close(self) -> None:
        """Remove a draft that nothing can resume."""
        if self._draft is not None and not self.resumable:
            with contextlib.suppress(OSError):
                self._draft.unlink()


class _DeferredErrors(io.FileIO):
    """A file that keeps a failure to write for later, so that HDF5 never meets it."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return size or 0


def _claim(descriptor: int) -> None:
    """Take the disk space now, where the file system can, so that a shortage shows at once."""
    try:
        os.posix_fallocate(descriptor, 0, os.fstat(descriptor).st_size)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise


def _coordinate(file: Any, name: str, dims: Any, values: np.ndarray, attrs: Any) -> None:
    import h5py

    dims = [safe_name(dim) for dim in dims]
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    if values.dtype.kind == "M":
        values, attrs = values.astype(np.int64), {"units": "seconds since 1970-01-01"}
    values = values.astype(np.int8) if values.dtype == bool else values
    dtype = h5py.string_dtype() if values.dtype.kind == "U" else values.dtype
    variable = file.create_variable(safe_name(name), dims, dtype, data=values.astype(dtype))
    variable.attrs.update(attrs)


def _reserve(file: Any, name: str, dims: list[str], dtype: Any) -> Any:
    variable = file.create_variable(safe_name(name), [safe_name(dim) for dim in dims], dtype)
    variable[(0,) * len(dims)] = 0  # HDF5 gives a variable its place when it is first written.
    return variable
