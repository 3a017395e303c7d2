"""The result of `ensemble`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from jaxepi._base.checks import positive
from jaxepi._base.errors import InputError, unknown
from jaxepi._base.files import Place
from jaxepi._engines.trajectory import NotRecorded
from jaxepi._ensembles.layout import Layout


class _ByName(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> np.ndarray:
        raise NotRecorded(
            f"{unknown('result', name, self)} Flows are kept only if named in record=."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """Statistics over many runs, by name: `result.mean["I"]` is a NumPy array (time, *axes).

    Each axis of a grid goes before time. Runs that failed, with `throw=False`, are left out.

    Attributes:
        runs: How many were made at each point of the grid, over all the draws.
        levels: The levels of the quantiles.
        grid: The values along each axis of the grid.
        scenarios: An `Ensemble` for each scenario.
        differences: For each scenario, an `Ensemble` of its runs less the baseline's, pair by pair.
        settings: The model's name, the method, the seed and the number of draws.

    Example:
        >>> result = je.ensemble(je.models.sir(), range(15), je.Gillespie(), runs=10_000, seed=1)
        >>> result.mean["I"], result.quantiles["I"][0], result.extinction[-1]
    """

    runs: int
    levels: tuple[float, ...]
    grid: Mapping[str, np.ndarray]
    settings: Mapping[str, Any]
    _layout: Layout
    # Shaped (*grid, cell) or (*grid, level, cell); "count" is the sound runs at each point.
    _statistics: Mapping[str, np.ndarray]
    _paired: bool = False
    scenarios: Mapping[str, "Ensemble"] = field(default_factory=dict)
    differences: Mapping[str, "Ensemble"] = field(default_factory=dict)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {each.shape}" for name, each in self.mean.items())
        failed = f", {np.sum(self.failed):,} failed" if np.any(self.failed) else ""
        scenarios = f"; scenarios {', '.join(self.scenarios)}" if self.scenarios else ""
        return f"Ensemble({shapes}; {self.runs:,} runs{failed}{scenarios})"

    def _named(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        return _ByName(self._layout.split(cells))

    @property
    def times(self) -> np.ndarray:
        """The saved times, as numbers."""
        return self._layout.times

    @property
    def names(self) -> tuple[str, ...]:
        """What was recorded."""
        return tuple(self._layout.dims)

    @property
    def failed(self) -> Any:
        """How many runs failed; with a grid, at each point."""
        return self.runs - self._statistics["count"]

    @property
    def mean(self) -> dict[str, np.ndarray]:
        """The mean over runs."""
        return self._named(self._statistics["mean"])

    @property
    def sd(self) -> dict[str, np.ndarray]:
        """The standard deviation over runs, with n - 1 as the divisor."""
        return self._named(self._statistics["sd"])

    @property
    def minimum(self) -> dict[str, np.ndarray]:
        """The least value in any run."""
        return self._named(self._statistics["minimum"])

    @property
    def maximum(self) -> dict[str, np.ndarray]:
        """The greatest value in any run."""
        return self._named(self._statistics["maximum"])

    @property
    def quantiles(self) -> dict[str, np.ndarray]:
        """The quantiles over runs, with a first axis for `levels`."""
        return self._named(np.moveaxis(self._statistics["quantiles"], -2, 0))

    @property
    def quantile_error(self) -> dict[str, np.ndarray]:
        """The most by which each quantile can differ from `numpy.quantile` of all the runs."""
        return self._named(np.moveaxis(self._statistics["quantile_error"], -2, 0))

    @property
    def extinction(self) -> np.ndarray | None:
        """At each time, the share of runs in which every infected compartment is empty.

        It is None for a deterministic method, and for a model that declares no `infected`.
        """
        share = self._statistics["mean"][..., -len(self.times) :]
        return share if self._layout.extinction else None

    def interval(self, level: float = 0.95) -> dict[str, np.ndarray]:
        """Student's confidence interval for each mean, with a first axis for its two ends.

        It measures Monte Carlo error. For the spread of the runs, see `quantiles`.
        """
        return self._named(self._student(level))

    def extinction_interval(self, level: float = 0.95) -> np.ndarray:
        """Wilson's confidence interval for `extinction`; Student's, if that is a difference."""
        if (share := self.extinction) is None:
            raise InputError(
                "Extinction needs a stochastic method, and a model that declares infected=[...]."
            )
        if self._paired:
            return self._student(level)[..., -len(self.times) :]
        count = np.maximum(self._statistics["count"], 1)[..., None]
        pull = special.ndtri(_upper(level)) ** 2 / count
        reach = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
        return np.clip((share + pull / 2 + np.stack([-reach, reach])) / (1 + pull), 0, 1)

    def _student(self, level: float) -> np.ndarray:
        count = np.maximum(self._statistics["count"], 2)[..., None]
        reach = special.stdtrit(count - 1, _upper(level)) * self._statistics["sd"] / np.sqrt(count)
        return self._statistics["mean"] + np.stack([-reach, reach])

    def to_xarray(self) -> Any:
        """An `xarray.Dataset`: each name along `statistic` ("mean", "sd", "2.5%", ...)."""
        from jaxepi._results.ensemble_storage import ensemble_dataset

        return ensemble_dataset(self)

    def plot(self, names: str | Sequence[str] | None = None) -> Any:
        """A matplotlib fan chart of these names, or of all, with the scenarios or the grid."""
        from jaxepi._plots.fan import plot_ensemble

        return plot_ensemble(self, names)

    def save(self, path: Place, *, overwrite: bool = False) -> None:
        """Write a netCDF file, or `ensemble.nc` in a folder. `je.load(path)` opens it again."""
        from jaxepi._results.ensemble_storage import save_ensemble

        save_ensemble(self, path, overwrite)


def _upper(level: float) -> float:
    if positive(level, "level") >= 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 + level) / 2


def assemble(
    statistics: Sequence[Mapping[str, np.ndarray]], scenarios: Sequence[str], *shared: Any
) -> Ensemble:
    """An ensemble from the statistics of its baseline, its scenarios and their differences."""
    parts = [Ensemble(*shared, each, i > len(scenarios)) for i, each in enumerate(statistics)]  # type: ignore[call-arg]
    others = (
        dict(zip(scenarios, parts[start:], strict=False)) for start in (1, 1 + len(scenarios))
    )
    return Ensemble(*shared, statistics[0], False, *others)  # type: ignore[call-arg]
