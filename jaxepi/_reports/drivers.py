"""The sections on what drives transmission, and on what the data can tell apart."""

from functools import partial

import numpy as np

from jaxepi._analysis import r0
from jaxepi._analysis.compiling import jit_once
from jaxepi._analysis.request import dynamics_of, require_infection
from jaxepi._base.errors import InputError, SimulationError
from jaxepi._fitting.filtered_states import has_process_noise
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.r0 import r0_draws
from jaxepi._fitting.rt import rt_draws
from jaxepi._fitting.summary import point_estimate
from jaxepi._plots.draws import plot_rt
from jaxepi._reports.brief import Brief
from jaxepi._reports.parts import (
    MOST_ROWS,
    Block,
    Checks,
    Section,
    Table,
    Text,
    estimate,
    moment,
    number,
    percent,
    worth_of_runs,
)
from jaxepi._reports.pictures import Drawing
from jaxepi._sensitivity import elasticities, identifiability
from jaxepi._sensitivity.elasticity import Elasticities

_R0 = (
    "R0 is the number of people that one case infects where nobody else is infected. It is "
    "worked out from the model's next-generation matrix"
)


def _has_infections(fit: Fit) -> bool:
    if fit._model is None:
        return False
    model = fit.bind()
    try:
        require_infection(dynamics_of(model, None, None, fit.settings["start"]))
    except InputError:
        return False
    return True


def _last_time(fit: Fit) -> float:
    return max(float(each.times[-1]) for each in fit._series)


def _written(fit: Fit, draws: np.ndarray) -> str:
    return estimate(draws, worth=worth_of_runs(fit)) if len(draws) > 1 else number(draws[0])


def rt_section(fit: Fit, brief: Brief) -> Section | None:
    """The effective reproduction number from the start to the end of the data."""
    if not _has_infections(fit) or _last_time(fit) <= fit.settings["start"]:
        return None
    times, draws = rt_draws(fit, _last_time(fit))
    defined = draws[np.isfinite(draws).all(1)]
    if 2 * len(defined) < len(draws):
        raise InputError("Rt is not defined at most of the draws: je.effective_r says why.")
    latest = _written(fit, defined[:, -1])
    headline = f"Rt is {latest} at the end of the data, {moment(fit._calendar, times[-1])}."
    caption = (
        "Rt is the number of people that one case would infect if conditions stayed as they are at "
        "that time. Infections tend to grow while it is above 1."
    )
    if len(defined) > 1:
        caption += f" The median, 50% and 95% intervals of {len(defined):,} draws."
    if lost := len(draws) - len(defined):
        caption += f" It is not defined at {lost:,} others, which are left out."
    figure = Drawing(partial(plot_rt, times, defined, fit._calendar), caption)
    return Section("Rt over time", [figure, Text(headline)], [headline])


def transmission_section(fit: Fit, brief: Brief) -> Section | None:
    """R0 with its interval, and its elasticities. A model that marks no infections has none."""
    if not _has_infections(fit):
        return None
    model, times = fit.bind(), [fit.settings["start"]]
    if model.schedules() and set(model.compartments) == set(model.infected):
        return None  # With nobody susceptible in the model, its changing R0 is the Rt above.
    times += [_last_time(fit)] * bool(model.schedules())
    draws = r0_draws(fit, times)
    if np.allclose(draws[:, 0], draws[:, -1], rtol=1e-9, atol=0, equal_nan=True):
        times = times[:1]
    defined = draws[np.isfinite(draws).all(1)]
    if not len(defined):
        try:
            for time in times:
                r0(model, time=time)  # Raises with the cause.
        except SimulationError as error:
            if "pass state=" not in str(error):
                raise
            # A population that grows, as a country's does, is no fault of the model or the fit.
            return Section("Transmission", [Text(f"R0 is not given: see Rt instead. {error}")])
        raise InputError("R0 is not finite at any of the draws.")
    number_now = partial(r0, time=times[-1], throw=False)
    found = jit_once(partial(elasticities, number_now), model)(model)
    summed = {n: np.sum(v, 0) if n in model.schedules() else v for n, v in found.items()}
    found = Elasticities(summed, found.value, found._axes)  # All of a schedule's values rise.

    varies = len(times) > 1
    whens = [f" with the rates of {moment(fit._calendar, t)}" * varies for t in times]
    values = ", and ".join(_written(fit, defined[:, i]) + when for i, when in enumerate(whens))
    sample = f", at {len(draws):,} draws: the median, and the 95% interval" * (len(draws) > 1)
    headline = f"R0 is {values}."
    blocks: list[Block] = [Text(f"{headline} {_R0}{sample}.")]
    centre = point_estimate(fit.posterior, fit.settings) or "posterior medians"
    at_start = r0(model, time=times[0], state={}, throw=False)
    low, high = np.quantile(defined[:, 0], [0.025, 0.975]) * [0.98, 1.02]
    if at_start < low or at_start > high:
        headline += f" In the population as it was at the start, it is {number(at_start)}."
        blocks.append(
            Text(
                f"That refers to the state in which the population would settle with no infection. "
                f"In the population as it was at the start, one case infects {number(at_start)}, "
                f"at the {centre}; this is the number that drives the early growth."
            )
        )
    if len(defined) < len(draws):
        lost = len(draws) - len(defined)
        blocks.append(Text(f"It is not defined at {lost:,} of them, which are left out."))
    if sum(abs(row["elasticity"]) > 1e-9 for row in found.rows()) > 1:
        caption = (
            f"The percentage change in R0{whens[-1]} when a parameter rises by 1%, at the {centre}."
        )
        blocks.append(Drawing(partial(found.plot, "Elasticities of R0"), caption))
    return Section("Transmission", blocks, [headline])


def identifiability_section(fit: Fit, brief: Brief) -> Section | None:
    """The combinations that the data cannot separate, and how far each prior was narrowed."""
    if fit._problem is None:
        return None
    if fit._problem.priors.nodes:
        words = (
            "This is not worked out for a fit with a hierarchy or a random walk, whose priors are "
            "meant to tell apart what the data alone cannot. Compare the priors and posteriors."
        )
        return Section("What the data can tell apart", [Text(words)])
    if has_process_noise(fit.settings):
        words = (
            "This is not worked out for a fit with process noise: the Fisher information of the "
            "mean path would misjudge what the data tell. "
        )
        single = point_estimate(fit.posterior, fit.settings)
        words += "je.profile gives intervals." if single else "Compare the priors and posteriors."
        return Section("What the data can tell apart", [Text(words)])
    found = identifiability(fit)
    rows = [
        [row["parameter"], row["scale"], _sd(row["data_sd"])]
        + [percent(row["contraction"], 0), number(row["shift"])] * bool(found.contraction)
        for row in found.rows()[:MOST_ROWS]
    ]
    header = ["Parameter", "Scale", "Sd from the data alone"]
    header += ["Contraction", "Shift, in prior sds"] * bool(found.contraction)
    notes = f"{found.basis} On the log scale, an sd of 0.1 is about 10%."
    if any(row["scale"] == "linear" for row in found.rows()):
        notes += " On the linear scale, it is in sds of the prior."
    if found.contraction:
        notes += " Contraction is the share of the prior's variance that the data removed."
    blocks: list[Block] = [
        Checks([(None, line) for line in found.findings]),
        Table(header, rows, range(2, len(header))),
        Text(notes),
    ]
    return Section("What the data can tell apart", blocks)


def _sd(value: float) -> str:
    return "unbounded" if np.isinf(value) else number(value)
