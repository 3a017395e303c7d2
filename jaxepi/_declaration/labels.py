"""The labels of strata: naming them, and reading them from pandas and xarray values."""

import datetime
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jaxepi._base.errors import InputError


@dataclass(frozen=True)
class Dimension:
    """One dimension of a labelled value.

    Attributes:
        labels: None if there are only positions, as in pandas' default index.
        levels: Those of a MultiIndex, each with a label for every entry.
        declared: Whether `By` gave the name, which must then be an axis's.
    """

    name: str | None = None
    labels: tuple[Any, ...] | None = None
    levels: tuple["Dimension", ...] = ()
    declared: bool = False

    @property
    def is_text(self) -> bool:
        """Whether the labels are names, and not numbers or dates."""
        return bool(self.labels) and not all(
            isinstance(each, int | float | datetime.date) for each in self.labels or ()
        )


@dataclass(frozen=True)
class Rows:
    """The labels of each member of a list, some of which are labelled."""

    each: tuple["Labels", ...]


Labels = tuple[Dimension, ...] | Rows | None
Style = Literal["plain", "named"]


class Declared:
    """Values that say their own dimensions. It is the base of `By`."""

    values: Any
    dimensions: tuple[Dimension, ...] | None


def bare(value: Any) -> Any:
    """The values inside a `By`, or inside each that a list holds."""
    if isinstance(value, list | tuple) and any(isinstance(each, Declared) for each in value):
        return [bare(each) for each in value]
    return value.values if isinstance(value, Declared) else value


def is_labelled(value: Any) -> bool:
    """Whether this is a Series, a DataFrame or a DataArray."""
    kind = type(value)
    return hasattr(kind, "iloc") or (hasattr(kind, "dims") and hasattr(kind, "get_axis_num"))


def labels_of(value: Any) -> Labels:
    """The labels that turning a value into an array would drop."""
    if isinstance(value, list | tuple):
        rows = tuple(None if type(each) in (int, float) else labels_of(each) for each in value)
        return Rows(rows) if any(rows) else None
    if isinstance(value, Declared):
        return value.dimensions
    if not is_labelled(value):
        return None
    if hasattr(type(value), "iloc"):
        found = tuple(_dimension(index, index.name) for index in value.axes)
    else:
        indexes = getattr(value, "indexes", {})
        found = tuple(_dimension(indexes.get(name), name) for name in value.dims)
    return found if any(each != Dimension() for each in found) else None


def _dimension(index: Any, name: Any) -> Dimension:
    name = None if name is None else str(name)
    if index is None:
        return Dimension(name)
    if index.nlevels > 1:
        levels = (index.get_level_values(i) for i in range(index.nlevels))
        return Dimension(name, None, tuple(_dimension(each, each.name) for each in levels))
    if (
        type(index).__name__ == "RangeIndex"
        and name is None
        and (index.start, index.step) == (0, 1)
    ):
        return Dimension()
    if type(index).__name__ == "PeriodIndex":
        index = index.to_timestamp()
    return Dimension(name, tuple(index.tolist()))


def key(label: Any) -> str:
    """What labels are compared by, so that 5, 5.0 and a column headed "5" are one."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    if isinstance(label, datetime.date):
        return str(label).removesuffix(" 00:00:00")
    return str(label)


def stratum_label(name: str, labels: Mapping[str, Any], style: Style = "plain") -> str:
    """The name of one stratum of an array, given its label along each axis.

    It is "I[north]" in the plain style and "I[patch=north]" in the named one. Without a name, only
    what is inside the brackets is returned.
    """
    texts = (
        f"{axis}={label}" if style == "named" else str(label) for axis, label in labels.items()
    )
    inside = ", ".join(texts)
    return f"{name}[{inside}]" if name and labels else name or inside


def stratum_labels(
    name: str, axes: Mapping[str, Iterable[Any]], style: Style = "plain"
) -> list[str]:
    """`stratum_label` for each entry of an array over these axes, in C order."""
    strata = itertools.product(*axes.values())
    return [stratum_label(name, dict(zip(axes, each, strict=True)), style) for each in strata]


def unstacked(
    array: Any, dimensions: tuple[Dimension, ...], position: int, what: str
) -> tuple[Any, tuple[Dimension, ...]]:
    """The array with a dimension for each level of the MultiIndex at `position`."""
    levels = dimensions[position].levels
    distinct = [{each: i for i, each in enumerate(dict.fromkeys(a.labels or ()))} for a in levels]
    codes = [
        [own[each] for each in a.labels or ()] for a, own in zip(levels, distinct, strict=True)
    ]
    shape = tuple(map(len, distinct))
    flat = np.ravel_multi_index(codes, shape)
    if not len(set(flat.tolist())) == len(flat) == math.prod(shape):
        raise InputError(
            f"{what} has {len(flat)} rows for {math.prod(shape)} combinations of its index's "
            "levels. Give each combination once."
        )
    array = array.take(np.argsort(flat), position)
    array = array.reshape(*array.shape[:position], *shape, *array.shape[position + 1 :])
    new = (Dimension(a.name, tuple(own)) for a, own in zip(levels, distinct, strict=True))
    return array, (*dimensions[:position], *new, *dimensions[position + 1 :])
