"""What is known at a forecast's origin: the model, the priors and the data, with nothing later."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxepi._base.errors import InputError, unknown
from jaxepi._calibration.observation.data import align, by_own_strata, distinct_label
from jaxepi._calibration.observation.observed import Observed
from jaxepi._calibration.observation.windows import slack
from jaxepi._calibration.random_walk import SETTINGS, RandomWalk
from jaxepi._declaration import AbstractModel, Impulse, Interpolated
from jaxepi._declaration.calendar import Calendar
from jaxepi._declaration.extrapolated import Extrapolated
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.values import as_mapping
from jaxepi._fitting.future_reports import Future

IMPULSES = "impulses"


@dataclass(frozen=True)
class Cut:
    """Hides what is dated after an origin, and keeps every shape.

    Attributes:
        never: A time long after the forecast ends, to which later changes are put off.
        known: The parameters whose later values are known at the origin, and perhaps "impulses".
    """

    origin: float
    never: float
    known: Collection[str]
    calendar: Calendar

    def _later(self, times: Any) -> np.ndarray:
        return times > self.origin + slack([self.origin, 1])

    def model(self, model: AbstractModel, fitted: Collection[str]) -> AbstractModel:
        """A dated model whose covariates keep their last values, and whose impulses stop."""
        for name in set(self.known) - {IMPULSES, *model.parameters, *fitted}:
            raise unknown("parameter", name, [*model.parameters, IMPULSES], "known")
        parameters = {n: self._schedule(n, v, n in fitted) for n, v in model.parameters.items()}
        return model._with(
            parameters=parameters, impulses=tuple(map(self._impulse, model.impulses))
        )

    def priors(self, priors: Any) -> Mapping[str, Any]:
        """The priors, in which a fitted schedule, or a setting of a walk, stops changing."""
        return {name: self._prior(name, v) for name, v in as_mapping(priors, "priors").items()}

    def _prior(self, name: str, prior: Any) -> Any:
        if not isinstance(prior, RandomWalk):
            return self._schedule(name, prior, True)
        for setting in SETTINGS:
            own = getattr(prior, setting)
            if isinstance(own, Schedule) and self._later(self.calendar.convert(own.times)).any():
                prior = copy.copy(prior)
                setattr(prior, setting, self._schedule(name, own, True))
        return prior

    def _impulse(self, impulse: Any) -> Any:
        if IMPULSES in self.known or not isinstance(impulse, Impulse) or callable(impulse.times):
            return impulse
        times = np.where(self._later(impulse.times), self.never, impulse.times)
        return eqx.tree_at(lambda each: each.times, impulse, times)

    def _schedule(self, name: str, value: Any, fitted: bool) -> Any:
        if name in self.known or not isinstance(value, Schedule) or callable(value.times):
            return value
        later = self._later(times := self.calendar.convert(value.times))
        rows = np.minimum(np.arange(len(later)), max((~later).sum() - 1, 0))
        if isinstance(value, Extrapolated) and not later.all():  # It goes on from its last time.
            return jax.tree.map(lambda each: each[rows], self.calendar.convert(value))
        value = eqx.tree_at(lambda each: each.times, value, np.where(later, self.never, times))
        if not hasattr(value.values, "shape"):
            return value
        if later.all() and isinstance(value, Interpolated) and not fitted:
            raise InputError(
                f"Parameter {name!r} has no value dated at or before the origin. Give it one, or "
                f"say that its later values are known, with known=[{name!r}]."
            )
        return eqx.tree_at(lambda each: each.values, value, value.values[rows])

    def series(self, each: Observed, resizable: bool) -> Observed:
        """The rows up to the origin; or, if it must keep its rows, with later values blanked."""
        if resizable and (kept := each.until(self.origin, self.calendar)) is not None:
            return kept
        times = self.calendar.convert(each.times)
        if resizable:  # It has yet to begin, and one empty row keeps its place.
            each = each._take(rows := times.argmin(keepdims=True), times=times[rows])
            times = times[rows]
        values = np.where(self._later(times), np.nan, each.values.T).T
        return each._with(values=values, cumulative=False)

    def future(
        self, model: AbstractModel, seen: Observed, truth: Observed, end: float, resizable: bool
    ) -> Future:
        """A series as it is known, with a row for each true value after the origin, up to `end`."""
        times = np.unique(self.calendar.convert(truth.times))
        times = times[self._later(times) & (times <= end + slack([end, 1]))]
        if resizable:
            return Future.added(model, seen, times, truth)
        if (found := Future.among(model, seen, times)) is None:
            raise InputError(
                f"The observation model of series {seen.label!r} holds an array with a value for "
                "each of its rows, so it does not extend to the times of the truth. Write it as a "
                "function of (mean, p, t)."
            )
        return found


def complete_rows(model: AbstractModel, truth: Observed, start: float) -> Observed:
    """A series without the values that its `completeness` says are still being reported."""
    if truth.ages is None:
        return truth
    series = align(model, by_own_strata(model, truth), start)[1].series[0]
    short = truth.ages < len(np.atleast_1d(series.option(model, "completeness")))
    values = np.where(short, np.nan, truth.values.T).T
    return truth._with(values=values, completeness=None, ages=None)


def by_label(observed: Any, what: str) -> dict[str, Observed]:
    """One or more series, by their labels, which must differ."""
    listed = [observed] if isinstance(observed, Observed) else observed
    if (
        not isinstance(listed, Sequence)
        or not listed
        or not all(isinstance(a, Observed) for a in listed)
    ):
        raise InputError(f"{what} must be one or more Observed, not {observed!r:.80}.")
    found: dict[str, Observed] = {}
    for each in listed:
        label = distinct_label(each.label, list(found))
        found[label] = each._with(label=label)
    return found
