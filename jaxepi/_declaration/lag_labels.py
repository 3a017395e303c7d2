"""Putting values that are labelled by a lag in the order of their lags."""

from typing import Any

import numpy as np

from jaxepi._base.errors import InputError, listing
from jaxepi._declaration.labels import is_labelled, labels_of


def by_lag(value: Any, what: str, first: int | None = None) -> Any:
    """A pandas or xarray value, sorted along its first dimension that is not labelled by names.

    With `first`, the labels must be every whole number from that one up. Others could count days
    or windows, and nothing says which.
    """
    labels = labels_of(value) if is_labelled(value) else None
    if not isinstance(labels, tuple) or not labels:
        return value
    axis = next((i for i, each in enumerate(labels) if not each.is_text), 0)
    if (lags := labels[axis].labels) is None:
        return value
    numeric = all(isinstance(each, int | float) for each in lags)
    if first is not None and not (numeric and set(lags) == set(range(first, first + len(lags)))):
        raise InputError(
            f"{what} is labelled {listing(map(str, lags))}, but needs a row for each lag from "
            f"{first}, counted in whole steps. Fill any gaps, as .reindex(range({first}, longest + "
            "1), fill_value=0) does, or pass .to_numpy() to go by position."
        )
    if not numeric:
        return value
    order = np.argsort(lags, kind="stable")
    return value.take(order, axis) if hasattr(value, "iloc") else value[{value.dims[axis]: order}]
