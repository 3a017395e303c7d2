"""An ensemble as it was asked for, checked. Nothing here depends on the hardware."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.checks import check_indices
from jaxepi._declaration.names import error_context
from jaxepi._declaration.scenarios import Scenario
from jaxepi._declaration.values import as_floats, as_mapping, as_names
from jaxepi._engines.core.horizon import require_drawn
from jaxepi._engines.core.method import Method, Stochastic
from jaxepi._engines.deterministic.transition import LinearNoisePaths
from jaxepi._engines.request import as_key, as_record, prepare, recorded_shapes
from jaxepi._ensembles.layout import Layout
from jaxepi._ensembles.variation import Variant, as_draws, as_grid
from jaxepi._execution import fingerprint
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Params, Times

DEFAULT_RUNS = 1000
_MOST_RUNS = 2**32 - 1  # A run's number is one word of its random key.
_PILOT_VALUES, _PILOT_RUNS = 2**23, (256, 16_384)


@dataclass(frozen=True, eq=False)
class Design:
    """Every point of the grid runs every variant `runs` times, with common random numbers.

    Attributes:
        variants: The baseline, then the scenarios.
        scenarios: The scenarios' names.
        runs: At each point of the grid, over all the draws. Run `i` uses draw `i % draw_count`.
        levels: Of the quantiles.
        conditioned: After a fit with process noise, what runs each variant given the data.
    """

    variants: tuple[Variant, ...]
    scenarios: tuple[str, ...]
    method: Method
    layout: Layout
    grid: dict[str, np.ndarray]
    draws: dict[str, np.ndarray]
    runs: int
    key: PRNGKeyArray
    levels: tuple[float, ...]
    throw: bool
    conditioned: tuple[Any, ...] = ()

    @property
    def grid_shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.grid.values())

    @property
    def points(self) -> int:
        return math.prod(self.grid_shape)

    @property
    def draw_count(self) -> int:
        return len(next(iter(self.draws.values()), [0]))

    @property
    def streams(self) -> int:
        """How many things are summarised: the variants, then each scenario less the baseline."""
        return 2 * len(self.variants) - 1

    @cached_property
    def pilot(self) -> int:
        """How many runs of a point are kept whole, to place the bins for the rest."""
        room = _PILOT_VALUES // (self.layout.cells * self.streams)
        return min(self.runs, int(np.clip(room, *_PILOT_RUNS)) if self.levels else 1)

    def point(self, number: int) -> dict[str, np.ndarray]:
        """The values at a point of the grid."""
        where = zip(self.grid.items(), np.unravel_index(number, self.grid_shape), strict=True)
        return {key: np.asarray(values[i]) for (key, values), i in where}

    def run_numbers(self, places: np.ndarray) -> np.ndarray:
        """The runs at these places in the order of work.

        If there are more draws than the pilot holds, a golden-ratio stride spreads it over them.
        """
        count = self.draw_count
        if count <= self.pilot or not self.levels:
            return places
        stride = next(n for n in range(int(0.618 * count), count) if math.gcd(n, count) == 1)
        return places - places % count + places % count * stride % count

    def identity(self) -> dict[str, str]:
        """A checksum of each part."""
        values = self.point(0) | {key: each[0] for key, each in self.draws.items()}
        code = [fingerprint.of_model(variant.at(values)) for variant in self.variants]
        parts = {
            "model": code[0],
            "scenarios": (self.scenarios, code[1:]),
            "times": self.layout.times,
            "method": fingerprint.of_settings(self.method),
            "recorded names": tuple(self.layout.dims),
            "grid": list(self.grid.items()),
            "draws": self.draws,
            "number of runs": self.runs,
            "seed": self.key,
            "quantiles": self.levels,
            "throw": self.throw,
        }
        if self.conditioned:
            parts["fit's data"] = self.conditioned[0].drawn
        return {name: fingerprint.of_values(part) for name, part in parts.items()}


def design(model: Any, times: Times, method: Method | None, **given: Any) -> Design:
    """Check the arguments of `ensemble`."""
    if is_traced((model, times, given["params"], given["initial"], given["seed"])):
        raise InputError("ensemble cannot run under jit, vmap or grad. Use simulate there.")
    params, initial, asked = given["params"], given["initial"], times
    fit = given["draws"] if hasattr(given["draws"], "_fitted") else None
    if fit is not None and "filter" in fit.settings:
        method = fit._engine(method)
    model, times, method = prepare(model, times, method, params, initial)
    if fit is not None:
        fit._require_unchanged_in(model)
    record = as_record(given["record"], model)

    grid, targets = as_grid(given["grid"], model)
    places = [(name, False) for name in params or ()] + [
        (t.name, t.initial) for t in targets.values()
    ]
    places += [(name, True) for name in (() if callable(initial) else initial or ())]
    key = as_key(given["seed"])
    fitted = None
    if fit is not None:
        posterior = fit._by_path(None) if given["runs"] is None else None
        fitted = fit._fitted(posterior).until(times[-1], key, model)
    draws, drawn = as_draws(fitted or given["draws"], model, float(times[0]), set(places))
    places += [(t.name, t.initial) for t in drawn.values()]
    if twice := [name for name, kind in places if places.count((name, kind)) > 1]:
        raise InputError(f"{twice[0]!r} is set twice among params, initial, grid and draws.")

    variants = [Variant(model, targets | drawn, Scenario())]
    first = {key: each[0] for key, each in (grid | draws).items()}
    (example := variants[0].at(first)).check()
    require_drawn(example, times)
    shapes = recorded_shapes(example, record)
    scenarios = as_mapping(given["scenarios"], "scenarios")
    for name in as_names(scenarios, "scenarios"):
        with error_context(f"scenario {name!r}"):
            if isinstance(scenarios[name], AbstractModel):
                other, own, _ = prepare(scenarios[name], asked, method, params, initial)
                if not np.array_equal(own, times):
                    raise InputError("Its model must have the baseline's calendar.")
                as_grid(grid, other)  # for its checks
                if other.axes != model.axes and _reordered(model, other):
                    raise InputError("Its axes and their labels must be in the baseline's order.")
                variants.append(Variant(other, targets | drawn, Scenario()))
            else:
                variants.append(
                    Variant(model, targets | drawn, Scenario.of(scenarios[name], model))
                )
            (changed := variants[-1].at(first)).check()
            require_drawn(changed, times)
            if recorded_shapes(changed, as_record(record, changed)) != shapes or _other_axes(
                example, changed, record
            ):
                raise InputError(
                    "What it records must have the same shapes and axes as the baseline's."
                )

    for variant, values in itertools.product(variants, _extremes(grid, draws)):
        check_indices(variant.at(values), times)

    # The linear noise approximation knows nothing of extinction.
    random = isinstance(method, Stochastic) and not isinstance(method, LinearNoisePaths)
    extinction = random and all(variant.model.infected for variant in variants)
    layout = Layout.of(example, times, record, extinction)
    runs = _count(given["runs"], method, grid, draws)
    levels = _levels(given["quantiles"])
    return Design(
        tuple(variants),
        tuple(scenarios),
        method,
        layout,
        grid,
        draws,
        runs,
        key,
        levels,
        bool(given["throw"]),
        () if fitted is None else fitted.ensemble_runs(variants, bool(grid), times, method),
    )


def _extremes(grid: Params, draws: Params) -> list[dict[str, np.ndarray]]:
    """The grid's two far corners, with each draw that holds a name's least or greatest number."""

    def row(values: np.ndarray, pick: Any) -> int:
        return int(np.unravel_index(pick(values), values.shape)[0])

    return [
        {key: each[row(each, pick)] for key, each in grid.items()}
        | {key: each[number] for key, each in draws.items()}
        for pick in (np.argmin, np.argmax)
        for number in sorted({row(each, pick) for each in draws.values()}) or [0]
    ]


def _reordered(model: AbstractModel, other: AbstractModel) -> bool:
    own, theirs = ({axis: set(labels) for axis, labels in m.axes.items()} for m in (model, other))
    return own == theirs


def _other_axes(model: AbstractModel, other: AbstractModel, record: tuple[str, ...]) -> bool:
    """Whether one name lies along different ones of the axes that two models share."""
    shared = model.layout != other.layout and model.axes == other.axes
    return shared and any(list(model.axes_of(n)) != list(other.axes_of(n)) for n in record)


def _count(runs: Any, method: Method, grid: Params, draws: Params) -> int:
    if not isinstance(method, Stochastic):
        if runs not in (None, 1) or not (grid or draws):
            raise InputError(
                f"{type(method).__name__}() gives the same path every time, so it takes no runs= "
                "and needs grid= or draws=. For random paths choose a stochastic method, such as "
                "Gillespie() or ChainBinomial()."
            )
        runs = 1
    each = whole((1 if draws else DEFAULT_RUNS) if runs is None else runs, "runs")
    if (total := each * len(next(iter(draws.values()), [0]))) > _MOST_RUNS:
        raise InputError(
            f"That is {total:,} runs, and the limit for one seed is {_MOST_RUNS:,}. Ask for fewer."
        )
    return total


def _levels(quantiles: Any) -> tuple[float, ...]:
    levels = np.atleast_1d(as_floats(() if quantiles is None else quantiles, "quantiles"))
    if levels.ndim != 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(
            f"quantiles must list levels from 0 to 1, such as [0.05, 0.5, 0.95], not {quantiles!r}."
        )
    return tuple(levels.tolist())
