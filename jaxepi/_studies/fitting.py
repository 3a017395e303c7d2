"""Fitting a study, and writing its results."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxepi
from jaxepi._base.errors import InputError, SimulationError, unknown
from jaxepi._base.progress import Progress
from jaxepi._calibration.observation.data import align
from jaxepi._fitting.holdout import check_holdout
from jaxepi._fitting.scores import score_table
from jaxepi._fitting.summary import independent_draws, search_errors
from jaxepi._reports.brief import Brief
from jaxepi._reports.page import render
from jaxepi._reports.parts import Section, Text
from jaxepi._studies.assumptions import data_sources, formulas, scenario_changes
from jaxepi._studies.destination import Destination, save_figure
from jaxepi._studies.error_context import within
from jaxepi._studies.methods import FIT_METHODS, LIKELIHOODS, build_method, known_name
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.outcome import Outcome, Table
from jaxepi._studies.priors import build_priors
from jaxepi._studies.scenarios import build_scenarios
from jaxepi._studies.schema import Named, Prior
from jaxepi._studies.study import Study
from jaxepi._studies.totals import compare_totals, totals_span
from jaxepi._studies.validation import validate

_SPREADS = {
    "NegativeBinomial": "Overdispersion of {}",
    "Normal": "Standard deviation of the errors of {}",
    "LogNormal": "Standard deviation of the errors of {}, on the log scale",
}


def fit_study(study: Study, out: Destination, device: str | None) -> Outcome:
    """Check all that the study asks for, then fit it, and write the results when all are ready."""
    document = study.document
    may_replace = out.claim(study.tables())
    require_data_and_priors(study)
    series, priors, brief = read_measurements(study), build_priors(study), _brief(study)
    cut = None if document.holdout is None else study.time(document.holdout.after)
    if cut is not None:
        with within("holdout"):
            check_holdout(np.concatenate([each.times for each in series]), cut)
    others = [each.observed() for each in read_measurements(study, "validation")]
    if others:
        with within("validation"):
            align(study.model, others, study.start)
    span = totals_span(study, brief.scenarios, max(each.times.max() for each in series))
    options = fit_options(study)
    options["device"] = device

    out.begin()
    observed = [each.observed() for each in series]
    result = jaxepi.fit(study.model, observed, priors, checkpoint=out.checkpoint / "all", **options)
    errors = score_table(result._series)
    draws = independent_draws(result.posterior, result.settings)
    summary = frame_table(study, "summary", document.title, result.summary())
    tables = [
        replace(summary, draws=draws, errors=search_errors(result.settings)),
        frame_table(study, "errors", "Relative errors, and the share inside each interval", errors),
    ]
    notes = str(result.diagnostics).splitlines()
    if cut is not None:
        held = result.holdout(cut, checkpoint=out.checkpoint / "holdout", device=device)
        tables.append(
            frame_table(study, "holdout", f"Held out after {study.shown(cut)}", held.table())
        )
        failed = (each.text for each in held.diagnostics.findings if not each.passed)
        notes += [f"In the hold-out refit: {text}" for text in failed]
        brief = replace(brief, holdout=held)
    with Progress("Writing the report"):
        extras, sections, faults = _comparisons(study, result, brief, span, others)
        page, warnings = render(result, replace(brief, sections=sections))
    tables, warnings = tables + extras, warnings + faults
    with out.publishing(may_replace) as draft:
        result.save(draft)
        for table in (tables[0], *extras):
            table.write(draft)
            if table.figure is not None:
                save_figure(table.figure(), draft / f"{table.name}.png")
        save_figure(result.plot(), draft / "fit.png")
        if isinstance(options["method"], jaxepi.IF2):
            save_figure(result.plot_searches(), draft / "searches.png")
        (draft / "report.html").write_bytes(page.encode())
    passed = result.diagnostics.passed
    facts = {"passed": passed, "warnings": warnings}
    outcome = Outcome(tables, notes + warnings, facts, passed=passed, folder=out.folder)
    return replace(outcome, descriptions=study.model.descriptions)


def _comparisons(
    study: Study,
    fit: "jaxepi.Fit",
    brief: Brief,
    span: tuple[float, float] | None,
    others: Sequence["jaxepi.Observed"],
) -> tuple[list[Table], list[Section], list[str]]:
    """The totals and the validation, as tables and as sections; and what could not be had."""
    jobs: dict[str, Callable[[], tuple[Table, Section]]] = {}
    if span is not None:
        jobs["Totals"] = partial(compare_totals, study, fit, brief.scenarios, span)
    if others:
        jobs["Validation"] = partial(validate, fit, others)
    tables, sections, faults = [], [], []
    for title, job in jobs.items():
        try:
            table, section = job()
            tables.append(table)
        except (InputError, SimulationError) as error:  # A long fit is not lost to it.
            faults.append(f"The report's section {title!r} could not be worked out. {error}")
            section = Section(title, [Text(f"This could not be worked out. {error}")])
        sections.append(section)
    return tables, sections, faults


def require_data_and_priors(study: Study) -> None:
    if not study.document.observed:
        raise InputError("There is nothing to fit to. Add an [[observed]] series.")
    if not study.document.priors:
        raise InputError("There is nothing to fit. Add [priors] for the unknown parameters.")


def frame_table(study: Study, name: str, title: str, frame: pd.DataFrame) -> Table:
    """A frame as a table, with any dates as the study would write them."""
    frame = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()
    for column in frame.select_dtypes("datetime"):
        shown = {date: study.shown(study.time(date)) for date in frame[column].unique()}
        frame = frame.assign(**{column: frame[column].map(shown)})
    return Table(name, title, list(frame), frame.values.tolist())


def _brief(study: Study) -> Brief:
    document, until = study.document, None
    record = document.forecast.record if document.forecast else []
    with within("forecast"):
        if document.forecast and (until := study.time(document.forecast.until)) <= study.start:
            raise InputError(f"until must come after the start, {study.shown(study.start)}.")
        for name in set(record) - set(study.model.recordable):
            raise unknown("compartment, output or flow", name, study.model.recordable)
    reasons = {name: each.reason for name, each in document.parameters.items()}
    reasons |= {f"initial.{name}": each.reason for name, each in document.initial.items()}
    return Brief(
        title=document.title,
        description=document.description,
        limits=document.limits,
        credit=document.credit,
        priors={name: (_in_words(each), each.reason) for name, each in document.priors.items()},
        reasons=reasons,
        meanings=_error_meanings(study),
        formulas=formulas(study),
        sources=list(data_sources(study)),
        until=until,
        record=record,
        scenarios=build_scenarios(study),
        changes=scenario_changes(study),
    )


def _error_meanings(study: Study) -> dict[str, str]:
    """Words for the parameters of the series' errors."""
    users: dict[tuple[str, str], list[str]] = {}
    for each in study.document.observed:
        spread = _SPREADS.get(each.family, "Spread of the errors of {}")
        keys = {"spread": spread, "extra_spread": "Further spread of the errors of {}"}
        for key, words in (
            keys | {"reporting": "Reporting rate of {}", "bias": "Bias of {}"}
        ).items():
            if isinstance(name := getattr(each, key), str):
                users.setdefault((name, words), []).append(str(each.label or each.name))
    return {name: words.format(", ".join(labels)) for (name, words), labels in users.items()}


def _in_words(prior: Prior) -> str:
    def shown(value: Any) -> str:
        if not isinstance(value, dict):
            return str(value)
        if "family" in value:
            return _in_words(Prior.model_validate(value))
        pairs = zip(value["values"], value["times"], strict=True)
        return " and ".join(f"{shown(each)} from {time}" for each, time in pairs)

    arguments = ", ".join(f"{k} = {shown(v)}" for k, v in (prior.model_extra or {}).items())
    timing = f", at each of {len(prior.times)} times" if prior.times else ""
    strata = f", for each {' and '.join(prior.by)}" if prior.by else ""
    return f"{prior.family} ({arguments}){timing}{strata}"


def fit_options(study: Study, method: Named | None = None, place: str = "fit") -> dict[str, Any]:
    """The settings of `fit`, perhaps with the method that is named in another `place`."""
    section = study.document.fit
    options: dict[str, Any] = {"start": study.start, "seed": section.seed}
    with within("fit.likelihood"):
        likelihood = section.likelihood and build_method(section.likelihood, LIKELIHOODS)
    with within(f"{place if method else 'fit'}.method"):
        method = method or section.method
        if (name := known_name(method.name, FIT_METHODS)) not in ("PMMH", "IF2"):
            return options | {"method": build_method(method, FIT_METHODS), "likelihood": likelihood}
        if not isinstance(likelihood, jaxepi.ParticleFilter):
            raise InputError(
                f"{name} needs a filter: "
                'likelihood = { name = "ParticleFilter", engine = "Gillespie" }.'
            )
        return options | {"method": build_method(method, FIT_METHODS, filter=likelihood)}
