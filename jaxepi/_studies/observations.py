"""A study's series as `Observed`: their numbers, and the error of observing them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from jaxepi._base.errors import InputError, hint, unknown
from jaxepi._calibration import Observed
from jaxepi._numerics.types import Params
from jaxepi._studies.error_context import within
from jaxepi._studies.fields import check_numbers
from jaxepi._studies.flow_checks import check_counts, within_window
from jaxepi._studies.schema import Series
from jaxepi._studies.study import Study

_FAMILIES: dict[str, Callable[..., dist.Distribution]] = {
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
    """One series in the model's units, without the times at which it has no value.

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

        def observation_model(mean: Array, p: Params) -> dist.Distribution:
            terms = {n: p[v] if isinstance(v, str) else v for n, v in self.terms.items()}
            return _FAMILIES[section.family](mean * terms.pop("reporting", 1.0), **terms)

        return Observed(
            section.name,
            self.times,
            self.values,
            observation_model,
            section.window or 1.0,
            stratum=section.stratum,
            total=section.total,
            label=self.label,
            cumulative=False,  # The study has been checked, and warned in its own terms.
        )

    def split(self, axes: Mapping[str, Sequence[Any]]) -> Iterator["Measurements"]:
        """A series for each stratum of these axes, so that `total` sums only over the others."""
        for at in np.ndindex(self.values.shape[1:]):
            chosen = {axis: own[i] for (axis, own), i in zip(axes.items(), at, strict=True)}
            section = self.section.model_copy(
                update={"stratum": (self.section.stratum or {}) | chosen}
            )
            label = f"{self.label} ({', '.join(f'{axis}={own}' for axis, own in chosen.items())})"
            terms = {n: v[:, *at] if np.ndim(v) else v for n, v in self.terms.items()}
            part = Measurements(section, label, self.times, self.values[:, *at], terms)
            if not np.isnan(part.values).all():
                yield part.rows(~np.isnan(part.values))


def read_measurements(study: Study) -> list[Measurements]:
    """Every series of the study."""
    found: list[Measurements] = []
    for number, section in enumerate(study.document.observed, 1):
        with within(f"observed[{number}]"):
            whole, axes = _measurements(study, section)
            own = {axis: study.model.axes[axis] for axis in axes}
            for series in whole.split(own) if axes and section.total else [whole]:
                if series.label in [each.label for each in found]:
                    raise InputError(f"Two series are called {series.label!r}. Give each a label.")
                found.append(series)
    return found


def _measurements(study: Study, section: Series) -> tuple[Measurements, list[str]]:
    """A series, and the axes that its values run over."""
    model, label = study.model, _label(section)
    for name in section.name:
        if name not in model.recordable:
            raise unknown("compartment, output or flow", name, model.recordable)
        if section.window is not None and name not in model.flows:
            raise InputError(f"window is for a flow, and {name!r} is not one.")
    flow = section.name[0] in model.flows
    axes: list[str] = []
    if section.table is None:
        (times, values), kind = _listed(study, section), "number"
    else:
        times, values, axes = study.column(section, section.value)
        found = study.read(section, section.value)
        kind = "period" if found.kind == "date" and found.begins else found.kind
        if flow and found.previous is not None:
            spans = times - section.offset - study.times(found.previous.to_numpy())
            values = np.where(within_window(section, label, spans), values.T, np.nan).T
    present = ~np.isnan(values)
    keep = study.kept(section, times) & present.reshape(len(times), -1).any(1)
    if not keep.any():
        raise InputError("The series has no values: all are missing, or outside from and until.")
    if study.document.model.start is None and not study.dated and times[keep].min() > 1000:
        raise InputError(
            f"The data begin at {times[keep].min():g}, and the model at 0. Say when the initial "
            "state holds, with start under [model]."
        )

    def require(holds: np.ndarray, fault: str) -> None:
        for at in map(tuple, np.argwhere((keep & present.T & ~holds.T).T)):
            when = study.shown(times[at[0]] - section.offset)
            scaled = f" ({values[at]:g} when scaled)" if section.scale != 1 else ""
            where = "".join(f" for {model.axes[a][i]!r}" for a, i in zip(axes, at[1:], strict=True))
            where += f" in {section.table}" if section.table else ""
            raise InputError(f"The value {raw[at]:g}{scaled} at {when}{where} {fault}")

    raw, values = values, values * section.scale
    opens = times - (section.window or 1.0) * flow
    require(
        opens >= study.start - 1e-9 * (1 + abs(study.start)),
        f"{'is counted from' if flow else 'comes'} before the model's start, "
        f"{study.shown(study.start)}. Give an earlier start under [model], or leave the value out "
        "with from.",
    )
    if flow:
        check_counts(section, label, times, values, kind)
    if section.family in (*_COUNTS, "LogNormal"):
        codes = ", ".join(f"{each:.15g}" for each in dict.fromkeys(raw[raw < 0]))
        as_written = section.table and not (section.cumulative or section.duplicates)
        require(
            values >= 0,
            f"is negative, which {section.family} cannot be. If it corrects earlier counts, give "
            'corrections = "earlier" to take it from them, or "missing" to skip it.'
            + (f" If it marks a gap, give missing = [{codes}]." if as_written else ""),
        )
    if section.family in _COUNTS:
        whole = abs(values - values.round()) <= 1e-9 * (1 + abs(values))
        other = "Normal or LogNormal" if (values[present] > 0).all() else "Normal"
        require(whole, f"is not a count, as {section.family} needs. Use {other}.")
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
        trials = _beside(study, section, "trials", values.shape)
        require((trials >= values) & (trials % 1 == 0), "needs a whole number of trials, no less.")
        terms["trials"] = np.where(present, trials, values[present].max())[keep].astype(int)
    if section.spread == "bounds":
        low, high = (_beside(study, section, key, values.shape) for key in ("lower", "upper"))
        require(~(low > raw) & ~(raw > high), "does not lie between its bounds.")
        half_width = _half_width(section, low, raw, high)
        require(
            half_width > 0,
            "has no bound that differs from it, so its error is unknown. Leave it out with from "
            "or until, or give spread as a number or a prior's name.",
        )
        terms["spread"] = np.where(present, half_width, 1.0)[keep] / _quantile(section)
    return Measurements(section, label, times[keep], values[keep], terms), axes


def _listed(study: Study, section: Series) -> tuple[np.ndarray, np.ndarray]:
    """The times and values that are written in the study itself."""
    times = study.times(section.times or []) + section.offset
    values = np.asarray(section.values, float)
    if section.cumulative or section.corrections:
        import pandas as pd

        from jaxepi._tables.counts import corrected, differences

        order = np.argsort(times)
        frame = pd.DataFrame(values[order], times[order])
        frame = differences(frame, "values", False) if section.cumulative else frame
        frame = corrected(frame, section.corrections, bool(section.cumulative), "values")
        values[order] = frame[0].reindex(times[order]) if section.cumulative else frame[0]
    return times, values


def _label(section: Series) -> str:
    label = section.label or " + ".join(section.name)
    if section.label is None and section.stratum:
        listed = {
            axis: map(str, at if isinstance(at, list) else [at])
            for axis, at in section.stratum.items()
        }
        label += " (" + ", ".join(f"{axis}={' & '.join(at)}" for axis, at in listed.items()) + ")"
    return label


def _half_width(
    section: Series, low: np.ndarray, value: np.ndarray, high: np.ndarray
) -> np.ndarray:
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


def _beside(study: Study, section: Series, key: str, shape: tuple[int, ...]) -> np.ndarray:
    """Numbers that go with the values: given outright, or in columns of the same table."""
    given = getattr(section, key)
    if section.table is not None and given is None:
        return study.column(section, section.value, bound=key)[1]
    if isinstance(given, list) and given and all(isinstance(each, str) for each in given):
        data: Any = study.read(section, section.value).data if section.table else None
        labels = (
            list(dict.fromkeys(data.columns.get_level_values(-1))) if np.ndim(data) == 2 else []
        )
        if not isinstance(section.value, list | dict) or len(labels) != len(given):
            raise InputError(f"{key} lists columns, so value must list as many.")
        given = dict(zip(labels, given, strict=True))
    if section.table is not None and isinstance(given, str | dict):
        times, numbers, _ = study.column(section, given)
        if numbers.shape == shape and (times == study.column(section, section.value)[0]).all():
            return numbers
        raise InputError(f"{given!r} does not have the same times and strata as the values.")
    try:
        numbers = np.asarray(check_numbers(given), float)
        return np.broadcast_to(numbers.T, shape[::-1]).T  # A list runs over the times.
    except ValueError:
        raise InputError(f"{key} must be a number, or a list of {shape[0]} numbers.") from None
