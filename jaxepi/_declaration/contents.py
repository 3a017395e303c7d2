"""Checksums of arrays and tables, which are quick to take again while they have not changed."""

import hashlib
import os
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_SMALL = 4096  # bytes, up to which a checksum is quicker than looking one up
_kept: dict[int, dict[Any, Any]] = {}


def of_array(array: np.ndarray, owner: Any = None, part: Any = None) -> tuple[Any, ...]:
    """What a NumPy array holds now. A view that is made afresh is known by its owner and part.

    NumPy records no writes, so a large array is compared with a copy, which is ten times as fast
    as any checksum that cannot miss a change.
    """
    if isinstance(array, np.ma.MaskedArray):
        return of_array(array.data, array, "data"), of_array(np.ma.getmaskarray(array), array)
    kind = (str(array.dtype) if array.dtype.names else array.dtype.str, array.shape)
    if array.nbytes <= _SMALL and not array.dtype.hasobject:
        return *kind, array.tobytes()
    if isinstance(array, np.memmap) and array.mode == "r" and os.path.exists(array.filename or ""):
        status = os.stat(array.filename or "")  # The file may be larger than memory.
        return *kind, array.ctypes.data, array.strides, status.st_mtime_ns, status.st_size
    memo = _memo(array if owner is None else owner)
    if by_column := array.flags.f_contiguous and not array.flags.c_contiguous:
        array = array.T
    plain = array.flags.c_contiguous and not array.dtype.hasobject
    content = np.asarray(array).reshape(-1).view(np.uint8).data if plain else array.tobytes()
    if part not in memo or memo[part][0] != content:
        # Objects are compared by address, so they are kept from being freed.
        objects = array.tolist() if array.dtype.hasobject else None
        digest = hashlib.sha256(content if objects is None else repr(objects).encode()).digest()
        memo[part] = bytearray(content), digest, objects
    return *kind, by_column, memo[part][1]


def of_jax_array(array: jax.Array) -> Any:
    """What a JAX array holds, which cannot change."""
    return _once(array, lambda: _digest(np.asarray(array)))


def of_table(table: Any) -> tuple[Any, ...]:
    """The numbers and labels of a Series, a DataFrame or a DataArray."""
    if not hasattr(type(table), "iloc"):
        coords = getattr(table, "coords", {})
        held = {None: table, **getattr(coords, "variables", {})}
        return table.dims, *((n, of_array(v.values, table, n)) for n, v in held.items())
    labels = tuple((_of_index(index), tuple(index.names)) for index in table.axes)
    if table.ndim == 1 or len(set(table.dtypes.tolist())) == 1:
        return labels, of_array(np.asarray(table), table)
    return labels, *(of_array(np.asarray(v), table, i) for i, (_, v) in enumerate(table.items()))


def _of_index(index: Any) -> Any:
    if type(index).__name__ == "RangeIndex":
        return index.start, index.stop, index.step
    return _once(index, lambda: _digest(np.asarray(index)))


def _digest(array: np.ndarray) -> tuple[Any, ...]:
    content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return str(array.dtype), array.shape, hashlib.sha256(content).digest()


def _once(owner: Any, compute: Callable[[], Any]) -> Any:
    memo = _memo(owner)
    if "once" not in memo:
        memo["once"] = compute()
    return memo["once"]


def _memo(owner: Any) -> dict[Any, Any]:
    """Notes that last as long as their owner, which need not be hashable."""
    if id(owner) not in _kept:
        _kept[id(owner)] = {}
        weakref.finalize(owner, _kept.pop, id(owner), None)
    return _kept.get(id(owner), {})
