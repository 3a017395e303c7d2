"""The result of `fit`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError, warn
from jaxepi._base.limits import require_memory
from jaxepi._calibration.methods.method import FitMethod, Options
from jaxepi._calibration.observation.observed import Observed
from jaxepi._calibration.posterior import Posterior
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.calendar import Calendar, as_times
from jaxepi._declaration.scenarios import Scenario
from jaxepi._declaration.targets import Target, place
from jaxepi._declaration.values import Function
from jaxepi._engines.core.failure import raise_failure
from jaxepi._engines.core.horizon import drawn_before, horizon
from jaxepi._engines.core.method import Method
from jaxepi._engines.request import as_key, as_record, prepare, recorded_bytes
from jaxepi._fitting import filtered_states, later_steps
from jaxepi._fitting.arviz_bridge import inference_data
from jaxepi._fitting.diagnostics import Diagnostics, diagnose
from jaxepi._fitting.fitted_model import FittedModel, forecast_rows, pooled
from jaxepi._fitting.forecast import Forecast, forecast
from jaxepi._fitting.holdout import Holdout, hold_out
from jaxepi._fitting.model_checksum import ModelChecksum
from jaxepi._fitting.predictive_checks import FittedSeries, fitted_series
from jaxepi._fitting.residuals import Residuals, residuals_of
from jaxepi._fitting.saved_model import model_results
from jaxepi._fitting.scores import error_note
from jaxepi._fitting.summary import rounded, summarise
from jaxepi._numerics.types import Params, PyTree, Seed, Time, Times
from jaxepi._results.fit_storage import save_fit
from jaxepi._results.labelled import dataset, description_of, labelled

if TYPE_CHECKING:
    from jaxepi._fitting.backtest import Backtest


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Draws from a posterior, with what is needed to check them and to forecast.

    `print(fit)` shows the summary, to the digits that the Monte Carlo error supports.

    Attributes:
        groups: xarray Datasets under ArviZ's names: "posterior", "sample_stats", "prior",
            "observed_data", "posterior_predictive", "prior_predictive" and "log_likelihood";
            "expected", the model's value at each observation; and "fitted", the mean of that
            observation, which differs from it when, say, only some cases are reported.
            With process noise those two follow a path given all the data, or the mean of such paths
            if the fit has one draw; "posterior_predictive" is given the earlier data only; and
            "conditioning" holds what `predict` needs.
        settings: The method, seed, start and package versions.

    Example:
        >>> fit.summary()
        >>> halved = fit.predict(range(30), params={"beta": lambda p: p.beta / 2}, since=14)
    """

    groups: Mapping[str, xr.Dataset]
    settings: Mapping[str, Any]
    _model: AbstractModel | None = None
    _targets: Mapping[str, Target] = field(default_factory=dict)
    _problem: Posterior | None = None
    _method: FitMethod | None = None
    _observed: Sequence[Observed] = ()
    _checksum: ModelChecksum | None = None

    def __post_init__(self) -> None:
        if self._model is not None and self._checksum is None:
            data = None if self._problem is None else self._problem.data
            object.__setattr__(self, "_checksum", ModelChecksum(self._bound(), data))

    def __repr__(self) -> str:
        chains, draws = (self.posterior.sizes[name] for name in ("chain", "draw"))
        size = f"{chains} chains of " * (chains > 1) + f"{draws} draw" + "s" * (draws > 1)
        names = ", ".join(map(str, self.posterior.data_vars))
        return f"Fit({names}; {self.settings['method']}, {size})"

    def __str__(self) -> str:
        table = rounded(self._summary, self.posterior, self.settings)
        return f"{self!r}\n{table.to_string(max_rows=60)}"

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of each fitted quantity, shaped (chain, draw, ...)."""
        return self.groups["posterior"]

    @property
    def model(self) -> AbstractModel:
        """The model that was fitted, with its own values still in place of the fitted ones."""
        if self._model is None:
            raise InputError(
                "A saved fit holds numbers and no code. To run its model, open it with "
                "je.load(folder, model=...)."
            )
        if self._checksum is not None:
            self._checksum.require_model()
        return self._model

    def _require_unchanged(self) -> None:
        """Refuse to use the likelihood again if a value that it reads from outside has changed."""
        if self._checksum is not None:
            self._checksum.require_model()
            self._checksum.require_observation_models()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summarise(self.posterior, chains=self.settings["chains"])

    def summary(self, *, descriptions: bool = False) -> pd.DataFrame:
        """A row for each fitted number: mean, sd, credible interval, and R-hat and ESS.

        With `descriptions`, a last column has the model's words for each.
        """
        table, arrays = self._summary.copy(), self.posterior.data_vars.values()
        if descriptions:
            words = [description_of(each) for each in arrays]
            table["description"] = np.repeat(words, [each[0, 0].size for each in arrays])
        return table

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The checks in plain words; `.passed` says whether all are met."""
        return diagnose(self._summary, self.groups["sample_stats"], self.settings["notes"])

    def residuals(self) -> Residuals:
        """How far each observation lies from the fit, with checks that the error model holds."""
        return residuals_of(self)

    @property
    def searches(self) -> xr.Dataset:
        """The searches of `IF2`: each parameter by search and iteration, and how each ended.

        `log_likelihood` and `log_likelihood_se` come from fresh filters at the ends.
        `perturbed_log_likelihood` is that of each pass, without the observations that no particle
        could give, which `collapses` counts.
        """
        if (found := self.settings["notes"].get("searches")) is None:
            raise InputError(f"Only IF2 has searches, and this fit used {self.settings['method']}.")
        own = {name: each for name, each in found.items() if name != "traces"}
        arrays = {name: np.array(each, float) for name, each in (own | found["traces"]).items()}
        dims = dict(zip(("search", "iteration"), arrays["collapses"].shape, strict=True))
        variables = {name: (list(dims)[: each.ndim], each) for name, each in arrays.items()}
        return xr.Dataset(variables, {dim: np.arange(size) for dim, size in dims.items()})

    def plot_searches(self) -> Any:
        """A matplotlib figure of the traces of `searches`."""
        from jaxepi._plots.likelihood import plot_searches

        return plot_searches(self.searches)

    def to_arviz(self) -> Any:
        """All the groups, as the installed ArviZ wants them."""
        return inference_data(self.groups)

    def _thinned(self, count: int | None) -> xr.Dataset:
        sizes = self.posterior.sizes
        if count is None:
            return self.posterior
        each = min(-(-whole(count, "draws") // sizes["chain"]), sizes["draw"])
        return self.posterior.isel(draw=np.linspace(0, sizes["draw"] - 1, each).astype(int))

    def _by_path(self, count: int | None) -> xr.Dataset:
        """As `_thinned`; but a draw that has many paths through the data is repeated."""
        if (paths := filtered_states.count_paths(self.groups)) == 1:
            return self._thinned(count)
        rows = forecast_rows(1, 1, paths if count is None else count)
        return self.posterior.isel(draw=rows).assign_coords(draw=np.arange(len(rows)))

    def draws(self, count: int | None = None) -> dict[str, np.ndarray]:
        """All the draws, or at most `count` evenly spaced ones, along one leading axis."""
        flat = pooled(self.posterior)
        total = len(next(iter(flat.values())))
        count = total if count is None else min(whole(count, "count"), total)
        return {n: v[np.linspace(0, total - 1, count).astype(int)] for n, v in flat.items()}

    def bind(self, values: Params | None = None) -> AbstractModel:
        """The model at one draw, given by name; by default, at the posterior medians.

        A `RandomWalk` ends with the data, and a run past it is refused: see `extended`.
        """
        return drawn_before(self._bound(values), later_steps.limits(self, values))

    def _bound(self, values: Params | None = None) -> AbstractModel:
        if values is None:
            values = {name: np.median(v, axis=0) for name, v in pooled(self.posterior).items()}
        return place(self.model, self._targets, values)

    def extended(self, until: Time, *, seed: Seed = 0) -> "Fit":
        """The fit with the later steps of each `RandomWalk` drawn, up to this time or date.

        It is for `bind` and `draws`. `predict`, `forecast`, `apply`, ensembles and analyses `over=`
        a fit draw the steps that they need. After `MAP`, each step takes its mean. Extrapolated
        covariates are drawn too, and join the posterior.
        """
        end = self.model.calendar.convert(as_times(until, "until"))
        if np.ndim(end) or not np.isfinite(end):
            raise InputError(f"until must be one finite time or date, not {until!r:.60}.")
        return later_steps.extended(self, float(end), as_key(seed))

    def _extended_for(self, function: Callable[[Any], Any]) -> "Fit":
        """The fit with later steps drawn as far as `function(model)` needs them."""
        end = horizon(function, self.bind())
        return self if end is None else self.extended(end)

    def apply(self, function: Callable[[Any], Any], *, draws: int | None = None) -> xr.DataArray:
        """`function(model)` at each draw, shaped (chain, draw, ...): `fit.apply(je.r0)`.

        If it runs or analyses the model past the data, each `RandomWalk` goes on at random.
        """
        traced = Function(function, "model", "The function")
        fit = self._extended_for(traced)
        posterior, limits = fit._thinned(draws), later_steps.limits(fit)
        values = np.asarray(_apply(traced, fit.model, fit._targets, limits, pooled(posterior)))
        name = getattr(function, "__name__", "value").strip("<>")
        return labelled(name, _by_chain(posterior, values), _leading(posterior), self.model.axes)

    def predict(
        self,
        times: Times,
        params: Params | None = None,
        *,
        since: Time = None,
        initial: Any = None,
        method: Method | None = None,
        record: str | Sequence[str] | None = None,
        draws: int | None = None,
        seed: Seed = 0,
        throw: bool = True,
    ) -> xr.Dataset:
        """Run the model once for each draw, as it stands or under a scenario.

        The result is the model's own values; `forecast` gives what will be reported. After a fit
        with process noise, each run is a path given all the data, which goes on with new noise
        after they end. A scenario that begins earlier meets the noise that the data imply.

        Args:
            times: Times or dates to keep, none before the start.
            params: Values that replace the fitted or fixed ones. A function of `p` sees the
                draw's own values, as in `{"beta": lambda p: 0.5 * p.beta}`.
            since: The time or date from which `params` hold; by default, from the start.
            initial: Initial values that replace the fitted or fixed ones.
            method: The engine; by default, the fit's own. With process noise, it takes over where
                the data end.
            record: As for `simulate`. A flow is counted since the previous time; 0 at first.
            draws: About how many evenly spaced draws to use; by default, all. After `IF2`, how
                many paths at its one draw; by default, 1000.
            seed: For process noise, and for the steps of a `RandomWalk` after the data end.
            throw: If False, a run that fails is NaN and raises nothing.

        Returns:
            A Dataset shaped (chain, draw, time, *axes).
        """
        start, posterior = self.settings["start"], self._by_path(draws)
        fitted = self._fitted(posterior)
        times = self.model.calendar.convert(as_times(times, "times"))
        if times.ndim != 1 or not times.size or times[0] < start:
            raise InputError(f"times must be a list of times from the fit's start, {start:g}, on.")
        method = fitted.engine(method, fitted.single)
        scenario = Scenario(params, since, initial).checked(model := self._bound())
        model, grid, method = prepare(
            scenario.apply(model), np.append(start, times), method, None, None
        )
        names, count = as_record(record, model), posterior.sizes["chain"] * posterior.sizes["draw"]
        require_memory(
            2 * count * len(grid) * recorded_bytes(model, names),
            "This forecast",
            "Use fewer draws, or record fewer names or times.",
        )
        key = as_key(seed)
        solution = fitted.until(grid[-1], key, model).run(scenario, grid, method, names, key)
        if throw:
            raise_failure(model, solution.failure, None)
        kept = {
            name: _by_chain(posterior, np.array(solution.values[name][:, 1:])) for name in names
        }
        for name in set(names) & set(model.flows):
            kept[name][:, :, 0] *= 0
        found = dataset(model, kept, {**_leading(posterior), "time": times})
        if filtered_states.lacks_states(self.settings):
            warn(filtered_states.LACKING)
            found.attrs["warning"] = filtered_states.LACKING
        return found

    def forecast(
        self,
        times: Times,
        params: Params | None = None,
        since: Time = None,
        draws: int | None = None,
        seed: Seed = 0,
        *,
        series: str | Sequence[str] | None = None,
        throw: bool = True,
    ) -> Forecast:
        """Draw what each observed series will report at some times.

        The draws vary with the parameters, the filtered state, later process noise, later steps of
        a random walk, delays and the error of observing. After `MAP` or `IF2` the parameters do
        not vary.

        Args:
            times: Times or dates, in order. A flow is counted over its series' window before each.
            params: A scenario, as for `predict`.
            since: The time or date from which `params` hold; by default, from the start.
            draws: About how many; by default, as many as the fit has, or 1000 if it has one.
            seed: An integer or a JAX key.
            series: The labels of those to forecast; by default, all that can be.
            throw: If False, a run that fails is NaN and raises nothing.
        """
        scenario = Scenario(params, since).checked(self._bound())
        if filtered_states.lacks_states(self.settings):
            raise InputError(filtered_states.LACKING)
        if not self._observed:
            raise InputError(
                "This saved fit does not say how its series were observed. Give them again, as "
                "je.load(path, model, observed=...)."
            )
        self._require_unchanged()
        rows = forecast_rows(self.posterior.sizes["chain"], self.posterior.sizes["draw"], draws)
        fitted = replace(self._fitted(self.posterior.isel(draw=rows)), single=False)
        return forecast(fitted, times, scenario, series, as_key(seed), throw)

    def _require_unchanged_in(self, model: AbstractModel) -> None:
        """Refuse a model that has functions of the fitted one, if that is no longer as it was."""
        if self._model is not None and self._checksum is not None:
            own, other = (
                map(id, a.stamped().watched.watch.functions) for a in (self._model, model)
            )
            if not set(own).isdisjoint(other):
                self._checksum.require_model()

    def _fitted(self, posterior: xr.Dataset | None = None) -> FittedModel:
        """The model with these of the draws; by default, all."""
        posterior = self.posterior if posterior is None else posterior
        model = None if self._model is None else self.model
        engine = None if self._problem is None else self._problem.likelihood.engine
        single = self.posterior.sizes["chain"] * self.posterior.sizes["draw"] == 1
        groups, values = {**self.groups, "posterior": posterior}, pooled(posterior)
        afresh = later_steps.drawn_covariates(self.settings)  # Each run draws these for itself.
        values, targets = (
            {n: v for n, v in each.items() if n not in afresh} for each in (values, self._targets)
        )
        return FittedModel(
            groups, self.settings, values, model, targets, engine, self._observed, single
        )

    def _engine(self, method: Method | None) -> Method | None:
        return self._fitted().engine(method, mean_path=False)

    @cached_property
    def _series(self) -> list[FittedSeries]:
        return fitted_series(self.groups, self.settings["series"])

    @property
    def _calendar(self) -> Calendar:
        return Calendar(self.settings["model"]["time_unit"], self.settings["model"]["origin"])

    def holdout(
        self,
        after: Time,
        *,
        progress: bool = True,
        checkpoint: str | PathLike[str] | None = None,
        overwrite: bool = False,
        device: str | None = None,
    ) -> Holdout:
        """Fit afresh to the data up to a time or date, and score the forecast of the rest.

        The other arguments are those of `fit`. The result has `.table()` and `.plot()`.
        """
        self._require_unchanged()
        if self._problem is None or self._method is None:
            raise InputError(
                "A saved fit does not hold its priors or its observation models, so it cannot be "
                "refitted. Call holdout on the result of je.fit."
            )
        options, seed = Options(progress, checkpoint, overwrite, device), self.settings["seed"]
        return hold_out(
            self._problem, self._method, self.groups["observed_data"], after, seed, options
        )

    def report(
        self,
        path: str | PathLike[str],
        *,
        title: str | None = None,
        until: Time = None,
        holdout: Holdout | None = None,
        backtest: "Backtest | None" = None,
        overwrite: bool = False,
    ) -> None:
        """Write one self-contained HTML page: the fit, its estimates and its checks.

        Args:
            path: The file.
            title: By default, the model's name.
            until: A time or date to forecast to.
            holdout: A result of `holdout`, to be shown.
            backtest: A result of `je.backtest`, to be shown.
            overwrite: Whether an earlier file may be replaced.
        """
        from jaxepi._reports.page import write_report

        write_report(self, path, title, until, holdout, backtest, overwrite)

    def plot(self) -> Any:
        """A matplotlib figure of the data inside the fit's bands."""
        from jaxepi._plots.fit import plot_fit

        return plot_fit(self._series, self._calendar, error_note, "filter" in self.settings)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `fit.nc` into a folder, as netCDF. `je.load(folder)` opens it again."""
        try:
            results = model_results(
                self._bound(), self.settings["start"], self.groups["observed_data"]
            )
        except InputError:  # The model is not there, or has changed. The draws are worth saving.
            results = {}
        save_fit(self.groups, self.settings, results, folder, overwrite)


def _leading(posterior: xr.Dataset) -> dict[str, Any]:
    return {name: posterior[name].values for name in ("chain", "draw")}


def _by_chain(posterior: xr.Dataset, values: np.ndarray) -> np.ndarray:
    return values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *values.shape[1:])


@eqx.filter_jit
def _apply(
    function: Function,
    model: AbstractModel,
    targets: PyTree,
    limits: Mapping[str, float],
    values: Params,
) -> PyTree:
    def at(drawn: Params) -> PyTree:
        return function(drawn_before(place(model, targets, drawn), limits))

    return jax.lax.map(at, values)
