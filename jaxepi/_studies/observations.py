"""A study's series as `Observed`: their numbers, and the error of observing them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxepi._base.errors import InputError, hint, unknown
from jaxepi._calibration import Observed
from jaxepi._studies.blame import within
from jaxepi._studies.fields import check_numbers
from jaxepi._studies.schema import Series
from jaxepi._studies.study import Study

_LAWS: dict[str, Callable[..., dist.Distribution]] = {
    "Poisson": lambda mean: dist.Poisson(mean),
    "NegativeBinomial": lambda mean, spread: dist.NegativeBinomial2(mean, 1 / spread),
    "Normal": lambda mean, spread: dist.Normal(mean, spread),
    "LogNormal": lambda mean, spread: dist.LogNormal(jnp.log(mean), spread),
    "StudentT": lambda mean, spread, df: dist.StudentT(df, mean, spread),
    "Binomial": lambda mean, trials: dist.Binomial(trials, mean),
    "Exact": lambda mean: dist.Delta(mean),
}
_COUNTS = ("Poisson", "NegativeBinomial", "Binomial")


@dataclass(frozen=True)
class Measurements:
    """One series in the model's units, without its gaps.

    Each of `terms` is a number, an array with an entry for each time, or a name in `p`.
    """

    section: Series
    label: str
    times: np.ndarray
    values: np.ndarray
    terms: dict[str, Any]

    def rows(self, keep: np.ndarray) -> "Measurements":
        """The part of the series where `keep` is true."""
        terms = {n: v[keep] if np.ndim(v) else v for n, v in self.terms.items()}
        return replace(self, times=self.times[keep], values=self.values[keep], terms=terms)

    def observed(self) -> Observed:
        section = self.section

        def law(mean: Any, p: Any) -> dist.Distribution:
            terms = {n: p[v] if isinstance(v, str) else v for n, v in self.terms.items()}
            return _LAWS[section.family](mean * terms.pop("reporting", 1.0), **terms)

        return Observed(
            section.name,
            self.times,
            self.values,
            law,
            section.window or 1.0,
            stratum=section.stratum,
            total=section.total,
            label=self.label,
        )


def read_measurements(study: Study) -> list[Measurements]:
    """Every series of the study."""
    found: list[Measurements] = []
    for number, section in enumerate(study.document.observed, 1):
        with within(f"observed[{number}]"):
            series = _measurements(study, section)
            if series.label in [each.label for each in found]:
                raise InputError(f"Two series are called {series.label!r}. Give each a label.")
            found.append(series)
    return found


def _measurements(study: Study, section: Series) -> Measurements:
    model, label = study.model, _label(section)
    for name in section.name:
        if name not in model.recordable:
            raise unknown("compartment, output or flow", name, model.recordable)
        if section.window is not None and name not in model.flows:
            raise InputError(f"window is for a flow, and {name!r} is not one.")
    if section.table is None:
        times = study.times(section.times or []) + section.offset
        values = np.asarray(section.values, float)
    else:
        times, values = study.column(section, section.value)
    keep = study.kept(section, times) & ~np.isnan(values)
    if not keep.any():
        raise InputError("The series has no values: all are missing, or outside from and until.")
    if study.document.model.start is None and not study.dated and times[keep].min() > 1000:
        raise InputError(
            f"The data begin at {times[keep].min():g}, and the model at 0. Say when the initial "
            "state holds, with start under [model]."
        )

    def require(holds: np.ndarray, fault: str) -> None:
        for i in np.flatnonzero(keep & ~holds):
            when = study.shown(times[i] - section.offset)
            scaled = f" ({values[i]:g} when scaled)" if section.scale != 1 else ""
            where = f" in {section.table}" if section.table else ""
            raise InputError(f"The value {raw[i]:g}{scaled} at {when}{where} {fault}")

    raw, values = values, values * section.scale
    flow = section.name[0] in model.flows
    opens = times - (section.window or 1.0) * flow
    require(
        opens >= study.start - 1e-9 * (1 + abs(study.start)),
        f"{'is counted from' if flow else 'comes'} before the model's start, "
        f"{study.shown(study.start)}. Give an earlier start under [model], or leave the value out "
        "with from.",
    )
    if flow and section.window is None:
        _check_window(label, times)
    if section.family in _COUNTS:
        whole = (values >= 0) & (abs(values - values.round()) <= 1e-9 * (1 + abs(values)))
        require(whole, f"is not a count, as {section.family} needs. Use Normal or LogNormal.")
        values = values.round()
    if section.family == "LogNormal":
        require(values > 0, "is not positive, as LogNormal needs. Use another family.")

    terms = {key: getattr(section, key) for key in section.given("spread", "reporting")}
    terms |= {"df": section.df} if section.family == "StudentT" else {}
    known = [*study.document.priors, *model.parameters]
    for key, name in terms.items():
        if isinstance(name, str) and name not in known and (key, name) != ("spread", "bounds"):
            raise InputError(f"{key} is {name!r}, which has no prior or value. {hint(name, known)}")
    if section.trials is not None:
        trials = _beside(study, section, "trials", len(times))
        require((trials >= values) & (trials % 1 == 0), "needs a whole number of trials, no less.")
        terms["trials"] = trials[keep].astype(int)
    if section.spread == "bounds":
        low, high = (_beside(study, section, key, len(times)) for key in ("lower", "upper"))
        require(~(low > raw) & ~(raw > high), "does not lie between its bounds.")
        reach = _reach(section, low, raw, high)
        require(
            reach > 0,
            "has no bound that differs from it, so its error is unknown. Leave it out with from "
            "or until, or give spread as a number or a prior's name.",
        )
        terms["spread"] = reach[keep] / _quantile(section)
    return Measurements(section, label, times[keep], values[keep], terms)


def _label(section: Series) -> str:
    label = section.label or " + ".join(section.name)
    if section.label is None and section.stratum:
        listed = {
            axis: map(str, at if isinstance(at, list) else [at])
            for axis, at in section.stratum.items()
        }
        label += " (" + ", ".join(f"{axis}={' & '.join(at)}" for axis, at in listed.items()) + ")"
    return label


def _check_window(label: str, times: np.ndarray) -> None:
    """Weekly counts fitted as if each were one day's would be wrong sevenfold, and look fine."""
    gaps = np.diff(np.unique(times))
    if gaps.size and not 0.9 < gaps.min() < 1.1:
        warnings.warn(
            f"The times of {label!r} are {gaps.min():g} or more apart, but each value is taken to "
            f"count 1 unit of time. Give window = {gaps.min():g} if it counts the whole interval, "
            "or window = 1 to agree.",
            stacklevel=2,
        )


def _reach(section: Series, low: np.ndarray, value: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Half the width of each interval; or, if one bound is missing or censored, the other's gap."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = np.array([low, value, high]) * section.scale
        gaps = np.diff(np.log(scaled) if section.family == "LogNormal" else scaled, axis=0)
        known = np.isfinite(gaps)
        return np.where(known, gaps, 0).sum(0) / known.sum(0)


def _quantile(section: Series) -> float:
    """How many spreads a bound lies from the centre."""
    level = (1 + section.level) / 2
    if section.family == "StudentT" and not isinstance(section.df, str):
        from scipy.special import stdtrit

        return float(stdtrit(section.df, level))
    return NormalDist().inv_cdf(level)


def _beside(study: Study, section: Series, key: str, count: int) -> np.ndarray:
    """Numbers that go with the values: given outright, or in a column of the same table."""
    given = getattr(section, key)
    if section.table is not None and given is None:
        return study.column(section, section.value, bound=key)[1]
    if section.table is not None and isinstance(given, str):
        times, numbers = study.column(section, given)
        if np.array_equal(times, study.column(section, section.value)[0]):
            return numbers
        raise InputError(f"{given!r} does not have the same times as the values.")
    try:
        return np.broadcast_to(np.asarray(check_numbers(given), float), count)
    except ValueError:
        raise InputError(f"{key} must be a number, or a list of {count} numbers.") from None
