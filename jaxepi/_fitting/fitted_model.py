"""Running a fitted model at its draws: with which engine, and conditioned on which data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError, warn
from jaxepi._base.limits import require_memory
from jaxepi._calibration.conditioning import Conditioning
from jaxepi._calibration.covariates import extrapolated
from jaxepi._calibration.observation.observed import Observed
from jaxepi._calibration.prediction import ConditionedRuns, Models, from_start, through_data
from jaxepi._calibration.random_walk import walked_on
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.extrapolated import Extrapolated
from jaxepi._declaration.scenarios import Scenario
from jaxepi._declaration.targets import Target
from jaxepi._engines.core.method import Method, Solution, Stochastic
from jaxepi._engines.deterministic.linear_noise import LinearNoise
from jaxepi._engines.deterministic.transition import LinearNoisePaths
from jaxepi._ensembles.variation import Variant
from jaxepi._fitting import filtered_states
from jaxepi._numerics.types import Params, PyTree
from jaxepi._results.fit_storage import has_walks, reattach, stored_targets

REPLICATES = 1000  # of each report, when a fit is a single point
_UNLIKE = (
    "The fit has process noise, but only the model that was fitted can follow its data, so these "
    "runs restart from the initial state. Give that model, with changes as params= or scenarios=; "
    "or pass draws=fit.draws() to agree."
)


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model with a fit's draws.

    Attributes:
        groups: The fit's groups, whose "posterior" holds the draws to be run.
        values: Those draws along one leading axis.
        model: None if the fit was loaded without one.
        own_engine: The engine of the fit's likelihood; None if the fit was loaded.
        single: Whether the fit has one draw only, as from `MAP`.
    """

    groups: Mapping[str, xr.Dataset]
    settings: Mapping[str, Any]
    values: Params
    model: AbstractModel | None
    targets: Mapping[str, Target]
    own_engine: Method | None
    observed: Sequence[Observed]
    single: bool

    def engine(self, method: Method | None, mean_path: bool) -> Method | None:
        """The engine asked for, or else the fit's. After a filter, `LinearNoise` draws paths."""
        filtered = "filter" in self.settings
        method = self.own_engine if method is None else method
        if method is None and filtered:
            method = filtered_states.stored_engine(self.settings)
        if filtered and isinstance(method, LinearNoise) and not mean_path:
            return LinearNoisePaths(method)
        return method

    def until(
        self, end: float, key: PRNGKeyArray, model: AbstractModel, seen_to: float = np.inf
    ) -> "FittedModel":
        """With each walk and covariate carried on to `end`. A single draw takes the mean steps.

        Args:
            end: The last time that is run to.
            key: For the later steps.
            model: The one that is run. It stands in for the fitted one, if that was not loaded.
            seen_to: Steps after this are drawn afresh, unless a filter's paths depend on them.
        """
        covariates = any(isinstance(each, Extrapolated) for each in model.parameters.values())
        if not (covariates or has_walks(self.settings["model"])):
            return self
        own, random = model if self.model is None else self.model, None if self.single else key
        targets = self.targets or stored_targets(own, self.settings["model"])
        seen_to = np.inf if "filter" in self.settings else seen_to
        targets, values = walked_on(own, targets, self.values, end, random, seen_to)
        if covariates:
            seen = self.groups["observed_data"].data_vars.values()
            last = max(float(each[each.dims[0]].max()) for each in seen)
            targets, values = extrapolated(model, targets, values, end, random, last)
        return replace(self, targets=targets, values=values)

    def run(
        self,
        scenario: Scenario,
        times: np.ndarray,
        method: Method,
        record: tuple[str, ...],
        key: PRNGKeyArray,
    ) -> Solution:
        """One run for each draw. After a fit with process noise, it is conditioned on the data."""
        if (given := self.conditioning()) is None:
            return from_start(self.models(), scenario, times, method, record, key)
        return through_data(self.models(), scenario, times, method, record, key, *given)

    def models(self) -> Models:
        """The model with the draws."""
        assert self.model is not None
        return Models(self.model, self.targets, self.values)

    def conditioning(self) -> tuple[Conditioning, PyTree] | None:
        """What the runs are conditioned on, if the fit has process noise."""
        filtered = filtered_states.GROUP in self.groups
        return self._conditioning(self.models(), self.single) if filtered else None

    def ensemble_runs(
        self, variants: Sequence[Variant], gridded: bool, times: np.ndarray, method: Method
    ) -> tuple[ConditionedRuns, ...]:
        """The runs of the baseline and each scenario given the data; none without process noise."""
        if filtered_states.lacks_states(self.settings):
            warn(filtered_states.LACKING)
        if "filter" not in self.settings:
            return ()
        model, targets = self.model, self.targets
        try:
            if model is None:
                model, stored = reattach(variants[0].model, self.settings["model"])
                targets = targets or stored
        except InputError:
            model = None
        if model is None or any(_outline(each.model) != _outline(model) for each in variants):
            warn(_UNLIKE)
            return ()
        models = Models(model, targets, self.values)
        mean_path = self.groups["posterior"].sizes["draw"] == 1 and not isinstance(
            method, Stochastic
        )
        given = self._conditioning(models, mean_path, every_path=True)

        def scenario(variant: Variant) -> Scenario | None:
            same = variant.targets.keys() == targets.keys() and eqx.tree_equal(variant.model, model)
            return variant.scenario if same and not gridded else None

        return tuple(
            ConditionedRuns.of(models, scenario(v), times, method, *given) for v in variants
        )

    def _conditioning(
        self, models: Models, mean_path: bool, every_path: bool = False
    ) -> tuple[Conditioning, PyTree]:
        """What the paths of the draws are conditioned on. Copies of one draw take a path each."""
        posterior, start = self.groups["posterior"], self.settings["start"]
        kept = self.groups[filtered_states.GROUP]
        if "path" not in kept.dims:
            kept = kept.sel(chain=posterior["chain"], draw=posterior["draw"])
        elif not every_path:
            kept = kept.isel(path=np.arange(posterior.sizes["draw"]) % kept.sizes["path"])
        engine = self.engine(None, mean_path=True)
        return filtered_states.from_group(
            kept, engine, models.first(), self.observed, start, mean_path
        )


def forecast_rows(chains: int, count: int, wanted: int | None) -> np.ndarray:
    """Which of each chain's draws a forecast uses. They are used again if it needs more."""
    if wanted is None:
        wanted = REPLICATES if chains * count == 1 else chains * count
    each = -(-whole(wanted, "draws") // chains)
    require_memory(64.0 * each * chains, "This forecast", "Use fewer draws.")
    return np.linspace(0, count - 1, each).astype(int) if each <= count else np.arange(each) % count


def pooled(draws: xr.Dataset) -> dict[str, Any]:
    """Each variable with its chains and draws along one leading axis."""
    return {str(n): a.values.reshape(-1, *a.shape[2:]) for n, a in draws.data_vars.items()}


def _outline(model: AbstractModel) -> tuple[object, ...]:
    """What two models must share if one is to meet the process noise of the other."""
    steps = getattr(model, "dt", None), tuple(getattr(model, "history", ()))
    shapes = tuple(map(model.layout.shape, model.compartments))
    return model.compartments, shapes, tuple(model.flows), steps
