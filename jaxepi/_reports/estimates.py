"""The sections on the estimates, on whether to trust them, and on what was assumed."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import xarray as xr

from jaxepi._base.digits import is_share
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.summary import independent_draws, point_estimate, scalars, search_errors
from jaxepi._plots.draws import plot_densities, plot_through_time, plot_traces
from jaxepi._plots.pairs import plot_pairs, strongest_pairs
from jaxepi._reports.brief import Brief
from jaxepi._reports.model import fixed_value, meanings
from jaxepi._reports.parts import (
    MOST_ROWS,
    Block,
    Checks,
    Section,
    Table,
    Text,
    dated,
    estimate,
    number,
)
from jaxepi._reports.pictures import Drawing

_MOST_PAIRS = 6
_MOST_PANELS = 24


def _walks(fit: Fit) -> list[str]:
    return [name for name, place in fit.settings["model"]["targets"].items() if "walk" in place]


def _walks_last(fit: Fit) -> xr.Dataset:
    """The posterior, in an order in which a walk's many steps crowd nothing else out."""
    return dated(fit.posterior[sorted(fit.posterior, key=_walks(fit).__contains__)], fit._calendar)


def _names(fit: Fit) -> list[str]:
    """The summary's rows, with any times as dates."""
    return [name for name, _ in scalars(dated(fit.posterior, fit._calendar))]


def _varying(fit: Fit, steps: list[int]) -> Iterator[tuple[str, np.ndarray]]:
    """The numbers that vary, with only these steps of a walk: the others are alike by design."""
    for name, array in _walks_last(fit).data_vars.items():
        kept = array.isel({array.dims[2]: steps}) if name in _walks(fit) else array
        yield from ((n, values) for n, values in scalars(kept.to_dataset()) if np.ptp(values) > 0)


def _drawn(fit: Fit) -> tuple[dict[str, np.ndarray], str]:
    """The numbers that are plotted, and a remark if some are left out."""
    every = dict(_varying(fit, [0, -1]))
    shown = dict(list(every.items())[:_MOST_PANELS])
    remark = " A random walk is shown at its two ends." * bool(_walks(fit))
    return shown, remark + f" The first {len(shown)} of {len(every):,}." * (len(shown) < len(every))


def walks_section(fit: Fit, brief: Brief) -> Section | None:
    """Each random walk through time."""
    if not (walks := [fit.posterior[name] for name in _walks(fit)][:_MOST_PANELS]):
        return None
    caption = "Each random walk at the start of its periods: the median and credible intervals."
    return Section(
        "Random walks", [Drawing(partial(plot_through_time, walks, fit._calendar), caption)]
    )


def estimates_section(fit: Fit, brief: Brief) -> Section:
    """Each fitted number, beside its prior."""
    prior = dict(scalars(dated(fit.groups.get("prior", xr.Dataset()), fit._calendar)))
    single = point_estimate(fit.posterior, fit.settings)
    header = ["Parameter", single.capitalize() or "Posterior median (95% interval)"]
    header += ["Prior median (95% interval)"] * bool(prior)
    words, worth = meanings(fit, brief), independent_draws(fit.posterior, fit.settings)
    rows: list[list[str]] = []
    errors = dict(
        zip(_names(fit), map(search_errors(fit.settings).get, fit._summary.index), strict=True)
    )
    for key, array in _walks_last(fit).data_vars.items():
        said = words.get(str(key), "")
        share = is_share(said, array.values.min(), array.values.max())
        for name, values in islice(scalars(array.to_dataset()), MOST_ROWS - len(rows)):
            before = [estimate(prior[name], share=share)] if prior else []
            after = estimate(values, share=share, worth=worth, error=errors[name] or 0)
            rows.append([name, after, *before, said])
            said = ""
    blocks: list[Block] = [Table([*header, "Meaning"], rows, range(1, len(header)))]
    if len(rows) < (total := len(fit._summary)):
        blocks.append(Text(f"The first {len(rows)} of {total:,}; the summary has all."))
    shown, remark = _drawn(fit)
    if shown:
        caption = "Priors and posteriors. Where the two are alike, the data say little."
        blocks.append(Drawing(partial(plot_densities, shown, prior), caption + remark))
    return Section("Estimates", [*blocks, *_pairs(fit)])


def _pairs(fit: Fit) -> list[Block]:
    """The most entangled parameters, among which a walk has its first value."""
    draws = dict(islice(_varying(fit, [0]), 2 * MOST_ROWS))
    if len(draws) < 2:
        return []
    stats, shape = fit.groups["sample_stats"], next(iter(draws.values())).shape
    diverged = stats["diverging"].values > 0 if "diverging" in stats else np.zeros(shape, bool)
    caption = (
        "The pairs of parameters that depend most on one another. Where the draws lie along a "
        "line, the data fix a combination of the two better than either."
        + " Crosses mark divergent trajectories."
        * bool(diverged.any())
    )
    return [
        Drawing(partial(plot_pairs, draws, strongest_pairs(draws, _MOST_PAIRS), diverged), caption)
    ]


def diagnostics_section(fit: Fit, brief: Brief) -> Section:
    """The checks in words, the traces, and the statistics behind them."""
    blocks: list[Block] = [Checks([(f.passed, f.text) for f in fit.diagnostics.findings])]
    shown, remark = _drawn(fit)
    if fit.settings["chains"] and shown:
        caption = "Each chain's draws in order. Chains that mix well overlap in one level band."
        summary = fit.summary().set_axis(_names(fit)).sort_values("r_hat", ascending=False)
        rows = [
            [name, f"{s.r_hat:.3f}", number(s.ess_bulk), number(s.ess_tail)]
            for name, s in summary.dropna(subset="r_hat").head(_MOST_PANELS).iterrows()
        ]
        header = ["Parameter", "R-hat", "Effective draws, bulk", "Effective draws, tails"]
        blocks += [Drawing(partial(plot_traces, shown), caption + remark)]
        blocks += [Table(header, rows, (1, 2, 3))]
        if len(summary) > _MOST_PANELS:
            blocks.append(Text(f"The {len(rows)} highest R-hats; the summary has all."))
    if "searches" in fit.settings["notes"]:
        caption = "Each search, pass by pass. Searches that have converged level off together."
        blocks.append(Drawing(fit.plot_searches, caption))
    return Section("Diagnostics", blocks)


def assumptions_section(fit: Fit, brief: Brief) -> Section:
    """The reasons that a study gives for its priors and its fixed values."""
    blocks: list[Block] = []
    if brief.priors:
        blocks.append(Table(["Fitted", "Prior", "Why"], [[n, *v] for n, v in brief.priors.items()]))
    if fit._model is not None:
        model, fitted = fit.model, {t.name for t in fit._targets.values() if not t.initial}
        fixed = {name: v for name, v in model.parameters.items() if name not in fitted}
        fixed = {name: v for name, v in fixed.items() if brief.reasons.get(name)}
        given = [n for n in model.compartments if f"initial.{n}" in brief.reasons]
        fixed |= {f"initial.{name}": fit.bind().initial[name] for name in given}
        rows = [
            [
                name,
                brief.formulas.get(name) or fixed_value(value, model.descriptions.get(name, "")),
                brief.reasons[name],
            ]
            for name, value in list(fixed.items())[:MOST_ROWS]
        ]
        blocks += [Table(["Fixed", "Value", "Why"], rows, (1,))] if rows else []
    return Section("Assumptions", blocks)


def provenance_section(fit: Fit, brief: Brief) -> Section:
    """Where the data come from, and what it takes to repeat the fit."""
    settings = fit.settings
    versions = ", ".join(f"{name} {each}" for name, each in settings["versions"].items())
    rows = [
        *([f"Data of {name}", source] for name, source in brief.sources[:MOST_ROWS]),
        ["Method", settings["method_settings"]],
        ["Seed", str(settings["seed"])],
        ["Software", versions],
    ]
    credit = [Checks([(None, line) for line in brief.credit])] if brief.credit else []
    return Section("Sources and settings", [*credit, Table([], rows)])
