"""The work of a backtest: a fit and a forecast at each origin, all in arrays of the same sizes."""

import contextlib
import json
import zlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi._base.errors import InputError, SimulationError, listing, unknown
from jaxepi._calibration.conditioning import Ancestry, Conditioning, Smoothing
from jaxepi._calibration.covariates import extrapolated
from jaxepi._calibration.methods.method import Draws, FitMethod, Options
from jaxepi._calibration.observation.data import Data, align, by_own_strata
from jaxepi._calibration.posterior import Posterior
from jaxepi._calibration.prediction import Models
from jaxepi._calibration.predictive import at_draws, predictive_keys
from jaxepi._calibration.random_walk import walked_on
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.calendar import as_times
from jaxepi._declaration.scenarios import Scenario
from jaxepi._engines.core.method import Deterministic
from jaxepi._engines.deterministic.linear_noise import LinearNoise
from jaxepi._engines.deterministic.transition import LinearNoisePaths
from jaxepi._engines.request import as_model
from jaxepi._execution.cluster import Arrays
from jaxepi._fitting.alike_posteriors import AlikePosteriors
from jaxepi._fitting.diagnostics import Diagnostics, Finding
from jaxepi._fitting.fitted_model import forecast_rows
from jaxepi._fitting.forecast import Forecast, assemble, count_failed
from jaxepi._fitting.future_reports import Future, draw_reports, why_fixed
from jaxepi._fitting.origins import Cut, by_label, complete_rows
from jaxepi._fitting.refit import FollowedModes, refit
from jaxepi._numerics.types import PyTree, Time

REFITTED = "It was fitted again, by the fallback"


@dataclass(frozen=True)
class _Origin:
    """What is fitted at one origin, and the series with rows for what is forecast from it."""

    time: float
    posterior: Posterior
    futures: dict[str, Future]
    data: Data


@dataclass(frozen=True)
class Settings:
    """The arguments of `backtest` that hold for every unit and origin."""

    horizon: float
    start: Time
    known: Sequence[str]
    methods: Sequence[FitMethod]
    posteriors: AlikePosteriors
    draws: int | None
    key: PRNGKeyArray


class RollingOrigin:
    """Every origin of one unit's backtest, checked before any is fitted.

    Args:
        unit: Its name, or None if it is the only one.
        given: For each origin, the user's model, series and priors.
    """

    def __init__(
        self,
        unit: Any,
        given: Sequence[Sequence[Any]],
        origins: Any,
        truth: Any,
        settings: Settings,
    ) -> None:
        self.unit, self.key = unit, settings.key
        self.methods, self.draws = settings.methods, settings.draws
        if unit is not None:
            self.key = jax.random.fold_in(self.key, zlib.crc32(str(unit).encode()))
        horizon, known, self._posteriors = settings.horizon, settings.known, settings.posteriors
        start = as_times(settings.start, "start")
        self.calendar = calendar = as_model(given[0][0]).dated(start).calendar
        self.start, times = float(calendar.convert(start)), calendar.convert(origins)
        if not np.isfinite(times).all() or len(set(times)) < len(times) or times.min() < self.start:
            raise InputError(
                f"origins must all differ, and none precede the start, {self.start:g}."
            )
        self.end, self.truth = times.max() + horizon, by_label(truth, "truth")
        self._sized: Posterior | None = None
        self._resizable: dict[str, bool] = {}
        planned = {}
        for index in np.argsort(-times):  # The last origin has the most data, and sets the sizes.
            model, seen, priors = given[index]
            cut = Cut(times[index], self.start + 1e6 * (self.end - self.start), known, calendar)
            with self._context(times[index]):
                planned[index] = self._plan(cut, model, seen, priors, start, times[index] + horizon)
        like = max((own.data for own, _ in planned.values()), key=lambda data: len(data.grid))
        self.origins = [
            replace(own, data=own.data.padded(some, like))
            for own, some in map(planned.__getitem__, range(len(times)))
        ]
        self._places = np.argsort(np.argsort(times))
        ordered = sorted(self.origins, key=lambda each: each.time)
        steps = getattr(self.methods[0], "steps", 1000)
        self._modes = FollowedModes([(a.posterior, self._key(a)) for a in ordered], steps)
        self.has_forecasts = any(len(a.rows) for own in self.origins for a in own.futures.values())

    def _plan(
        self, cut: Cut, model: Any, seen: Any, priors: Any, start: Time, end: float
    ) -> tuple[_Origin, AbstractModel]:
        model, priors = as_model(model).dated(start), cut.priors(priors)
        if model.calendar != self.calendar:
            raise InputError("The model must have the same time_unit and origin at every origin.")
        model = cut.model(model, priors)
        seen = {n: by_own_strata(model, each) for n, each in by_label(seen, "observed").items()}
        if unseen := [label for label in seen if label not in self._resizable]:
            some = self._posteriors.of(model, [*seen.values()], priors, self.start, None)[1]
            self._resizable |= {n: not why_fixed(some, seen[n], self.start) for n in unseen}
        seen = {label: cut.series(each, self._resizable[label]) for label, each in seen.items()}
        if all(np.isnan(each.values).all() for each in seen.values()):
            raise InputError("There are no data yet. Choose later origins.")
        posterior, some = self._posteriors.of(
            model, [*seen.values()], priors, self.start, self._sized
        )
        self._sized = self._sized or posterior
        for label in self.truth.keys() - self._resizable.keys():
            raise unknown("series", label, self._resizable, "truth")
        self.truth = {n: complete_rows(some, each, self.start) for n, each in self.truth.items()}
        futures = {
            label: cut.future(model, each, self.truth[label], end, self._resizable[label])
            for label, each in seen.items()
            if label in self.truth
        }
        if not futures:
            raise InputError(f"observed has none of the series of truth, {listing(self.truth)}.")
        data = align(model, [each.series for each in futures.values()], self.start)[1]
        return _Origin(float(cut.origin), posterior, futures, data), some

    @contextlib.contextmanager
    def _context(self, time: float) -> Iterator[None]:
        try:
            yield
        except (InputError, SimulationError) as error:
            calendar = self.calendar
            kind = InputError if isinstance(error, InputError) else SimulationError
            shown = (
                str(calendar.dates(time)).removesuffix("T00:00:00")
                if calendar.has_dates
                else f"{time:g}"
            )
            unit = "" if self.unit is None else f" for {self.unit}"
            raise kind(f"At the origin {shown}{unit}: {error}") from error

    def _key(self, own: _Origin) -> PRNGKeyArray:
        return jax.random.fold_in(self.key, zlib.crc32(np.float64(own.time).tobytes()))

    def _fit(self, index: int) -> tuple[PRNGKeyArray, Posterior, Draws, Any, list[Finding]]:
        """The fit by the first method that passes its diagnostics, or else by the last."""
        own, findings = self.origins[index], []
        for number, method in enumerate(self.methods):
            key = jax.random.fold_in(self._key(own), 2**30 + number) if number else self._key(own)
            posterior, search = own.posterior, None
            if FollowedModes.suit(method, posterior):
                posterior, search = self._modes[self._places[index]]
            posterior, draws, values, checks = refit(posterior, method, key, Options(search=search))
            if checks.passed or number + 1 == len(self.methods):
                break
            fault = next(each.text for each in checks.findings if not each.passed)
            name = type(self.methods[number + 1]).__name__
            findings.append(Finding(True, f"{REFITTED} {name}. The fit before had failed: {fault}"))
        return key, posterior, draws, values, [*findings, *checks.findings]

    def forecast(self, index: int) -> Arrays:
        """Fit at an origin and forecast. The result holds each series' reports, and the checks."""
        own = self.origins[index]
        with self._context(own.time):
            key, posterior, draws, values, findings = self._fit(index)
            chains, count = draws.positions.shape[:2]
            rows = (
                count * np.arange(chains)[:, None] + forecast_rows(chains, count, self.draws)
            ).ravel()
            given, engine = _conditioning(posterior, draws, key, rows), posterior.likelihood.engine
            fitted_to = own.time if given is None else float(posterior.data.grid[-1])
            drawn = {name: each[rows] for name, each in values.items()}
            until = max(self.end, float(own.data.grid[-1]))
            walked = walked_on(
                posterior.model, posterior.priors.targets, drawn, until, key, fitted_to
            )
            walked = extrapolated(posterior.model, *walked, until, key, own.time)
            engine = LinearNoisePaths(engine) if isinstance(engine, LinearNoise) else engine
            reports, _ = draw_reports(
                Models(posterior.model, *walked), given, Scenario(), own.data, engine, key
            )
        kept = [each[:, a.rows] for each, a in zip(reports, own.futures.values(), strict=True)]
        if failed := count_failed(kept):
            said = f"{failed:,} of {len(rows):,} draws have no report, and are left out of scores."
            findings.append(Finding(failed < 0.005 * len(rows), said))
        found = {
            str(i): each.reshape(chains, len(rows) // chains, *each.shape[1:])
            for i, each in enumerate(kept)
        }
        return found | {"checks": np.array(json.dumps([astuple(each) for each in findings]))}

    def result(self, index: int, arrays: Arrays) -> tuple[Forecast, Diagnostics]:
        """Label what `forecast` gave."""
        own = self.origins[index]
        reports = [arrays[str(i)] for i in range(len(own.futures))]
        findings = tuple(Finding(*each) for each in json.loads(str(arrays["checks"])))
        forecast = assemble(own.posterior.model, own.time, own.data, own.futures, reports)
        return forecast, Diagnostics(findings)

    def labelled_truth(self, forecast: Forecast, done: Collection[str]) -> dict[str, Any]:
        """The true values of a forecast's series, but for those that are done."""
        span = slice(self.start, self.end)
        labels = (label for label in forecast if label not in done)
        return {n: forecast._labelled(n, self.truth[n]).sel(time=span) for n in labels}


def _conditioning(
    posterior: Posterior, draws: Draws, key: PRNGKeyArray, rows: np.ndarray
) -> tuple[Conditioning, PyTree] | None:
    """After a filter, what the paths of these draws are conditioned on."""
    engine, data = posterior.likelihood.engine, posterior.data
    if isinstance(engine, Deterministic) and not isinstance(engine, LinearNoise):
        return None
    found = at_draws(posterior, draws.positions, predictive_keys(key)[0], draws.keys)
    kept = found["linearised"] if "linearised" in found else (found["lineage"], found["state"])
    if draws.positions.shape[:2] == (1, 1):  # It may have many paths.
        rows = np.arange(len(rows))
    kept = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]).take(rows, 0, mode="wrap"), kept)
    if isinstance(engine, LinearNoise):
        return Smoothing(engine, data.grid, data, np.ones(())), kept
    return Ancestry(engine, data.grid), kept  # type: ignore[arg-type]
