"""The sections on the estimates, on whether to trust them, and on what was assumed."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.triggers import Switch
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.summary import scalars
from jaxepi._plots.draws import plot_densities, plot_through_time, plot_traces
from jaxepi._reports.brief import Brief
from jaxepi._reports.parts import (
    MOST_ROWS,
    Block,
    Checks,
    Drawing,
    Section,
    Table,
    Text,
    estimate,
    number,
)

_MOST_PANELS = 24


def _walks(fit: Fit) -> list[str]:
    return [name for name, place in fit.settings["model"]["targets"].items() if "walk" in place]


def _walks_last(fit: Fit) -> xr.Dataset:
    """The posterior, in an order in which a walk's many steps crowd nothing else out."""
    return fit.posterior[sorted(fit.posterior, key=_walks(fit).__contains__)]


def _drawn(fit: Fit) -> tuple[dict[str, np.ndarray], str]:
    """The numbers that are plotted, and a remark if some are left out."""
    every = {name: values for name, values in scalars(_walks_last(fit)) if np.ptp(values) > 0}
    shown = dict(list(every.items())[:_MOST_PANELS])
    return shown, f" The first {len(shown)} of {len(every):,}." if len(shown) < len(every) else ""


def estimates_section(fit: Fit, brief: Brief) -> Section:
    """Each fitted number, beside its prior."""
    posterior = dict(scalars(_walks_last(fit)))
    prior = dict(scalars(fit.groups["prior"])) if "prior" in fit.groups else {}
    single = fit.posterior.sizes["draw"] == 1
    header = ["Parameter", "Most probable value" if single else "Posterior median (95% interval)"]
    header += ["Prior median (95% interval)"] * bool(prior)
    rows = [
        [name, estimate(values), *([estimate(prior[name])] if prior else [])]
        for name, values in list(posterior.items())[:MOST_ROWS]
    ]
    numeric, words = range(1, len(header)), fit.summary(descriptions=True)["description"]
    if any(words):
        header, rows = [*header, "Meaning"], [[*row, words[row[0]]] for row in rows]
    blocks: list[Block] = [Table(header, rows, numeric)]
    if len(rows) < len(posterior):
        blocks.append(Text(f"The first {len(rows)} of {len(posterior):,}; the summary has all."))
    shown, remark = _drawn(fit)
    if shown:
        caption = "Priors and posteriors. Where the two are alike, the data say little."
        blocks.append(Drawing(partial(plot_densities, shown, prior), caption + remark))
    if walks := [fit.posterior[name] for name in _walks(fit)][:_MOST_PANELS]:
        caption = "Each random walk at the start of its periods: the median and credible intervals."
        blocks.insert(0, Drawing(partial(plot_through_time, walks, fit._calendar), caption))
    return Section("Estimates", blocks)


def diagnostics_section(fit: Fit, brief: Brief) -> Section:
    """The checks in words, the traces, and the statistics behind them."""
    blocks: list[Block] = [Checks([(f.passed, f.text) for f in fit.diagnostics.findings])]
    shown, remark = _drawn(fit)
    if fit.settings["chains"] and shown:
        caption = "Each chain's draws in order. Chains that mix well overlap in one level band."
        summary = fit.summary().sort_values("r_hat", ascending=False).head(MOST_ROWS)
        rows = [
            [name, f"{s.r_hat:.3f}", number(s.ess_bulk), number(s.ess_tail)]
            for name, s in summary.dropna(subset="r_hat").iterrows()
        ]
        header = ["Parameter", "R-hat", "Effective draws, bulk", "Effective draws, tails"]
        blocks += [Drawing(partial(plot_traces, shown), caption + remark)]
        blocks += [Table(header, rows, (1, 2, 3))]
    return Section("Diagnostics", blocks)


def _described(value: Any) -> str:
    if isinstance(value, Schedule):
        return "varies in time"
    if isinstance(getattr(value, "function", None), Switch):
        return "switched by the state"
    if not hasattr(value, "shape"):
        return "derived"
    flat = np.ravel(value)
    if flat.size > 6:
        return f"{flat.size:,} values, {number(flat.min())} to {number(flat.max())}"
    return ", ".join(f"{each:,.10g}" for each in flat)


def assumptions_section(fit: Fit, brief: Brief) -> Section:
    """The model, its priors and its fixed values, each with its reason."""
    blocks: list[Block] = []
    if brief.priors:
        blocks.append(Table(["Fitted", "Prior", "Why"], [[n, *v] for n, v in brief.priors.items()]))
    if fit._model is not None:
        model, fitted = fit.model, {t.name for t in fit._targets.values() if not t.initial}
        fixed = {name: v for name, v in model.parameters.items() if name not in fitted}
        given = [n for n in model.compartments if f"initial.{n}" in brief.reasons]
        fixed |= {f"initial.{name}": fit.bind().initial[name] for name in given}
        header, rows = ["Fixed", "Value", "Why"], []
        for name, value in list(fixed.items())[:MOST_ROWS]:
            axes = " and ".join(dict.fromkeys(model.parameter_axes.get(name, ())))
            rows.append(
                [name + f", by {axes}" * bool(axes), _described(value), brief.reasons.get(name, "")]
            )
            rows[-1] += [model.descriptions.get(name.removeprefix("initial."), "")] * bool(
                model.descriptions
            )
        header += ["Meaning"] * bool(model.descriptions)
        blocks += [Table(header, rows, (1,))] if rows else []
        blocks.insert(0, Drawing(model.plot, "The model's compartments and flows."))
    return Section("Assumptions", blocks)


def provenance_section(fit: Fit, brief: Brief) -> Section:
    """Where the data come from, and what it takes to repeat the fit."""
    settings = fit.settings
    versions = ", ".join(f"{name} {each}" for name, each in settings["versions"].items())
    rows = [
        ["Method", settings["method_settings"]],
        ["Seed", str(settings["seed"])],
        ["Software", versions],
    ]
    credit = [Checks([(None, line) for line in brief.credit])] if brief.credit else []
    return Section("Sources and settings", [*credit, Table([], rows)])
