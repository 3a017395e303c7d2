"""A series of observations, and how it relates to the model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from numpyro.distributions import Distribution

from jaxepi._base.checks import positive
from jaxepi._base.errors import InputError
from jaxepi._declaration.calendar import as_times, numbers
from jaxepi._declaration.labels import Labels
from jaxepi._declaration.time_labels import by_time
from jaxepi._declaration.values import Function, as_mapping, as_names
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Times


class Observed(eqx.Module):
    """Measurements of a compartment, an output or a flow.

    Args:
        name: What was measured, or a list of names whose sum was.
        times: When: numbers or dates, in any order.
        values: One for each time, or an array (time, *axes). NaN values are skipped. A Series,
            DataFrame or DataArray is aligned with `times` and the model's axes by its labels.
        distribution: A function of `(mean, p)` that returns the numpyro distribution of `values`.
            `mean` is the model's value at every time, so it can be combined with other arrays
            over time, such as the number tested.
        window: For a flow, the length of the span, ending at each time, over which it is counted.
        stratum: The label, or labels to be summed, by axis.
        total: Whether to sum over the axes that neither `stratum` nor the values' labels name.
        label: The series' name in results; by default, `name`.
        cumulative: False says that a flow's series which never falls does count each window on its
            own, and silences the warning that it may hold running totals.

    Example:
        >>> cases = je.Observed(
        ...     "infection", [7, 14, 21], [12, 80, 41], lambda mean, p: dist.Poisson(mean), window=7
        ... )
    """

    names: tuple[str, ...] = eqx.field(static=True)
    times: Times
    values: Any
    distribution: Function
    window: float = eqx.field(static=True)
    stratum: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    total: bool = eqx.field(static=True)
    label: str = eqx.field(static=True)
    cumulative: bool | None = eqx.field(static=True)
    # Those of pandas or xarray values, by which a fit puts their strata in the model's order.
    labels: Labels = eqx.field(static=True)

    def __init__(
        self,
        name: str | Sequence[str],
        times: Times,
        values: Any,
        distribution: Callable[..., Distribution],
        window: float = 1.0,
        *,
        stratum: Mapping[str, Any] | None = None,
        total: bool = False,
        label: str | None = None,
        cumulative: bool | None = None,
    ) -> None:
        self.names = as_names([name] if isinstance(name, str) else name, "Observed's name")
        self.label = " + ".join(self.names) if label is None else str(label)
        what = f"Series {self.label!r}"
        if cumulative:
            raise InputError(
                f"{what}: Observed takes each window's own count. Take differences first, as "
                "read_series(..., cumulative=True) does."
            )
        self.cumulative = cumulative
        self.times = as_times(times, f"{what}: times")
        self.values, self.labels = by_time(values, times, f"{what}: values")
        if hasattr(distribution, "log_prob"):
            raise InputError(f"{what} needs a function such as lambda mean, p: dist.Poisson(mean).")
        self.distribution = Function(distribution, "mean, p", f"{what}: distribution")
        self.window, self.total = positive(window, f"{what}: window"), bool(total)
        self.stratum = tuple(
            (axis, tuple(chosen) if isinstance(chosen, list | tuple) else (chosen,))
            for axis, chosen in as_mapping(stratum, f"{what}: stratum").items()
        )
        when = numbers(self.times)
        if is_traced(when) or when.ndim != 1 or not when.size or not np.isfinite(when).all():
            raise InputError(f"{what} needs a list of one or more known, finite times.")
        if self.values.shape[:1] != when.shape:
            raise InputError(
                f"{what} has {when.size} times but values of shape {self.values.shape}."
            )
        if not is_traced(self.values):
            if np.isinf(self.values).any():
                raise InputError(f"{what} has an infinite value. Mark a missing one with NaN.")
            if np.isnan(self.values).all():
                raise InputError(f"{what} has no values: all are NaN.")
