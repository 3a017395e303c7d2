"""Projections: the model's own values of each series, at the baseline and under scenarios."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._base.runtime import cores
from jaxepi._calibration.observation.data import align
from jaxepi._calibration.observation.observed import Observed
from jaxepi._calibration.observation.windows import edges
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.scenarios import BASELINE, Scenario
from jaxepi._fitting.filtered_states import LACKING, lacks_states
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.fitted_model import pooled
from jaxepi._fitting.predictive_checks import FittedSeries, quantiles, split
from jaxepi._results.labelled import labelled_series

_DRAWS = 1000
_POINTS = 100  # of a compartment or an output; a flow has one for each window


@dataclass(frozen=True)
class Projection:
    """One series, or one stratum of it, through time.

    Attributes:
        draws: By scenario, shaped (draw, time).
        window: The span over which a flow is counted; None if it is no flow.
        last_seen: When the fit's data end.
        observed: Its data, if they measure this very quantity.
    """

    title: str
    times: np.ndarray
    draws: Mapping[str, np.ndarray]
    window: Any
    last_seen: float
    observed: FittedSeries | None
    description: str


def project(
    fit: Fit, until: float | None, record: Sequence[str], scenarios: Mapping[str, Scenario]
) -> list[Projection]:
    """Each series and stratum, and each name in `record`, up to `until` or the end of the data."""
    if lacks_states(fit.settings):
        raise InputError(LACKING)
    if not fit._observed:
        raise InputError("A saved fit does not say how its series were observed: use predict.")
    model, start = fit.bind(), fit.settings["start"]
    seen = {each.title: each for each in fit._series}
    last = max(float(each.times[-1]) for each in seen.values())
    until = last if until is None else until
    every = dict(zip(fit.settings["series"], fit._observed, strict=True))
    direct = [a._with(label=n) for n, a in every.items() if a.delay is None and _is_direct(fit, n)]
    # What is projected is the model's value, which must not go by the label of a share of it.
    others: dict[tuple, Observed] = {}
    for each in [*every.values(), *(Observed(n, [until], [0], lambda m, p: m) for n in record)]:
        if _quantity(each) not in map(_quantity, direct):
            others.setdefault(_quantity(each), each._with(label=_own_name(each)))
    wanted = [_regular(model, each, start, until) for each in (*direct, *others.values())]
    _, data = align(model, wanted, start)

    def run(scenario: Scenario) -> list[np.ndarray]:
        paths = fit.predict(
            data.grid, scenario.params, since=scenario.since, record=data.record, draws=_DRAWS
        )
        return [
            np.asarray(jax.vmap(partial(series.expected, model=model))(pooled(paths)))
            for series in data.series
        ]

    cases = {BASELINE: Scenario(), **scenarios}
    with ThreadPoolExecutor(cores()) as pool:  # Each scenario compiles a program of its own.
        runs = dict(zip(cases, pool.map(run, cases.values()), strict=True))

    found = []
    for index, (series, each) in enumerate(zip(data.series, wanted, strict=True)):
        window = each.window if each.names[0] in model.flows else None
        shape = runs[BASELINE][index].shape[1:]
        frame = labelled_series(model, series, np.zeros(shape), {"time": series.times})
        parts = {name: list(split(frame, v[index], v[index])) for name, v in runs.items()}
        for k, part in enumerate(parts[BASELINE]):
            draws = {name: strata[k].fitted for name, strata in parts.items()}
            observed = seen.get(part.title) if index < len(direct) else None
            found.append(
                Projection(part.title, part.times, draws, window, last, observed, part.description)
            )
    return found


def _quantity(each: Observed) -> tuple:
    return each.names, each.stratum, each.total


def _own_name(each: Observed) -> str:
    """The model's name for what a series observes."""
    strata = [" + ".join(map(str, labels)) for _, labels in each.stratum] + ["total"] * each.total
    return " + ".join(each.names) + f" ({', '.join(strata)})" * bool(strata)


def _regular(model: AbstractModel, each: Observed, start: float, until: float) -> Observed:
    """The model's own value of a series, before any delay or average, at regular times.

    A flow's windows abut, and are in step with the last one observed and as long as the usual one.
    """
    window = 1.0
    if each.names[0] in model.flows:
        own = model.calendar.convert(each.times)
        window = float(np.median(-np.diff(edges(each.window, own, model.calendar))))
        window = each.window if isinstance(each.window, float) else window
        anchor = float(np.max(own))
        first = np.ceil((start - anchor) / window - 1e-9) + 1
        final = max(first, np.floor((until - anchor) / window + 1e-9))
        times = anchor + window * np.arange(first, final + 1)
    else:
        step = getattr(model, "dt", 0.0)
        times = np.linspace(start, until, _POINTS + 1)
        times = np.unique(start + step * np.floor((times - start) / step + 1e-9)) if step else times
    kept: dict[str, Any] = {"stratum": dict(each.stratum), "total": each.total, "label": each.label}
    blank = np.zeros(len(times))
    return Observed(each.names, times, blank, lambda m, p: m, window, cumulative=False, **kept)


def _is_direct(fit: Fit, label: str) -> bool:
    """Whether the data measure the model's value itself, and not some share of it."""
    if label not in fit.groups["fitted"]:
        return False
    fitted, expected = (
        quantiles(a.values.reshape(-1, *a.shape[2:]), 0.5).sum()
        for a in (fit.groups["fitted"][label], fit.groups["expected"][label])
    )
    return bool(abs(fitted - expected) <= 0.1 * abs(expected))
