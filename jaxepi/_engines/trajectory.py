"""The result of `simulate`."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.failure import Failure, describe
from jaxepi._engines.core.method import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


class NotRecorded(InputError, KeyError):
    """A `KeyError` too, as users of a mapping expect."""

    __str__ = ValueError.__str__


class Trajectory(eqx.Module):
    """Simulated paths, by name: `out["I"]` is (time, *axes), or (run, time, *axes) with `runs=`.

    A recorded flow is its count since the previous time, and 0 at the first. Counts of people are
    floats, whole ones from the integer engines. A run that failed is NaN from the failure on.

    Attributes:
        times: The saved times, as numbers.
        names: What was recorded.
        model: The model that was run, with its parameters.

    Example:
        >>> out = je.simulate(je.models.sir(), range(15), record=["I", "infection"])
        >>> peak = out["I"].max()
    """

    times: Float[Array, " time"]
    names: tuple[str, ...] = eqx.field(static=True)
    model: AbstractModel
    _solution: Solution
    _has_runs: bool = eqx.field(static=True)

    def __getitem__(self, name: str) -> Array:
        if name in self.names:
            return self._solution.values[name]
        if name in self.model.recordable:
            raise NotRecorded(f"{name!r} was not recorded. Ask for it with record=[{name!r}].")
        raise NotRecorded(*unknown("result", name, self.names).args)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {jnp.shape(self[name])}" for name in self.names)
        return f"Trajectory({shapes})"

    def keys(self) -> tuple[str, ...]:
        """The recorded names, so that `dict(out)` works."""
        return self.names

    @property
    def _failure(self) -> Failure:
        return self._solution.failure

    @property
    def ok(self) -> Array:
        """Whether each run reached the end. It can be False only with `throw=False`."""
        return jax.device_put(self._failure.ok)

    @property
    def message(self) -> str:
        """Why the first failed run failed, or "" if none failed."""
        return describe(self.model, self._failure)

    @property
    def mean(self) -> dict[str, Array]:
        """By name, the mean over runs; without runs, the values themselves."""
        return {name: self[name].mean(0) if self._has_runs else self[name] for name in self.names}

    @property
    def sd(self) -> dict[str, Array]:
        """By name, the standard deviation over runs, or the one that `LinearNoise()` computes."""
        if self._solution.sd is not None:
            return {name: self._solution.sd[name] for name in self.names}
        if not self._has_runs:
            raise InputError("One path has no sd. Simulate with runs=, or use LinearNoise().")
        return {name: self[name].std(0, ddof=1) for name in self.names}

    @property
    def covariance(self) -> Float[Array, "time state state"]:
        """From `LinearNoise()`, the covariance of the states in `model.state_names()`."""
        if self._solution.covariance is None:
            raise InputError("Only method=LinearNoise() gives a covariance.")
        return self._solution.covariance

    def to_xarray(self) -> "Dataset":
        """An `xarray.Dataset` with labelled runs, times and strata."""
        from jaxepi._results.labelled import trajectory_dataset

        return trajectory_dataset(self)

    def plot(self, names: str | Sequence[str] | None = None) -> "Figure":
        """A matplotlib figure of these names, or of all: lines for a path, bands for many runs."""
        from jaxepi._plots.paths import plot_trajectory

        return plot_trajectory(self, names)
