"""Putting the sections together."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from os import PathLike

import jinja2

from jaxepi._base.errors import InputError, SimulationError
from jaxepi._base.files import require_free, write_file
from jaxepi._base.runtime import cores
from jaxepi._declaration.calendar import as_times
from jaxepi._fitting.backtest import Backtest
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.holdout import Holdout
from jaxepi._numerics.types import Time
from jaxepi._reports.brief import Brief
from jaxepi._reports.drivers import identifiability_section, rt_section, transmission_section
from jaxepi._reports.estimates import (
    assumptions_section,
    diagnostics_section,
    estimates_section,
    provenance_section,
    walks_section,
)
from jaxepi._reports.evidence import fit_section, residuals_section
from jaxepi._reports.forecast import forecast_section
from jaxepi._reports.model import model_section
from jaxepi._reports.parts import Checks, Section, Text
from jaxepi._reports.pictures import Drawing
from jaxepi._reports.skill import backtest_section, holdout_section, scores_section


def _limits_section(fit: Fit, brief: Brief) -> Section:
    lines = [(None, line) for line in brief.limits]
    return Section("Limits", [Checks(lines)] if lines else [])


_SECTIONS: dict[str, Callable[[Fit, Brief], Section | None]] = {
    "The model": model_section,
    "Fit to the data": fit_section,
    "Residuals": residuals_section,
    "Limits": _limits_section,
    "Forecast": forecast_section,
    "A test of forecasting": holdout_section,
    "Backtest": backtest_section,
    "Rt over time": rt_section,
    "Random walks": walks_section,
    "Transmission": transmission_section,
    "Estimates": estimates_section,
    "What the data can tell apart": identifiability_section,
    "Diagnostics": diagnostics_section,
    "Assumptions": assumptions_section,
    "Sources and settings": provenance_section,
}


# If one of these cannot be worked out, the model has not been checked.
_CHECKS = ("Residuals", "A test of forecasting", "Backtest")


def _cause(error: Exception) -> str:
    if isinstance(error, InputError | SimulationError):
        return str(error)
    return f"This may be a fault in jaxepi: {type(error).__name__}: {error!s:.500}"


def _drawn(section: Section, faults: list[str]) -> Section:
    blocks = []
    for block in section.blocks:
        try:
            blocks.append(block.picture() if isinstance(block, Drawing) else block)
        except Exception as error:
            cause = _cause(error)
            faults.append(f"A figure in the report's section {section.title!r} is missing. {cause}")
            blocks.append(Text(f"The figure could not be drawn. {cause}"))
    return replace(section, blocks=blocks)


def render(fit: Fit, brief: Brief) -> tuple[str, list[str]]:
    """The page; and its warnings, with a sentence for each part that could not be worked out."""
    sections, faults = [], list[str]()
    with ThreadPoolExecutor(cores()) as pool:  # Several sections compile programs of their own.
        order = sorted(_SECTIONS.items(), key=lambda each: each[1] is not identifiability_section)
        built = {title: pool.submit(build, fit, brief) for title, build in order}  # slowest first
    for title in _SECTIONS:
        try:
            section = built[title].result()
        except Exception as error:
            # The page says so in that section's place: a long fit is not lost to it.
            faults.append(
                f"The report's section {title!r} could not be worked out. {_cause(error)}"
            )
            unchecked = [f"The section {title!r} could not be worked out."] * (title in _CHECKS)
            section = Section(
                title, [Text(f"This could not be worked out. {_cause(error)}")], (), unchecked
            )
        following = brief.sections if title == "Forecast" else ()
        sections += [_drawn(each, faults) for each in (section, *following) if each and each.blocks]
    title = brief.title or fit.settings["model"]["name"]
    return _page(title, brief.description, bool(fit.diagnostics.passed), sections, faults)


def render_backtest(test: Backtest, title: str, description: str) -> tuple[str, list[str]]:
    """As `render`, for a backtest alone."""
    faults: list[str] = []
    sections = [_drawn(scores_section(test), faults)]
    return _page(title, description, None, sections, faults)


def _page(
    title: str, description: str, passed: bool | None, sections: list[Section], faults: list[str]
) -> tuple[str, list[str]]:
    """`passed` is the verdict of the fit's diagnostics, if the page is about one fit."""
    warnings = [line for section in sections for line in section.warnings]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxepi._reports", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = templates.get_template("page.html").render(
        title=title,
        description=description,
        passed=passed,
        warned=bool(warnings),
        sections=sections,
    )
    return page, [*(f"Warning: {line}" for line in warnings), *faults]


def write_report(
    fit: Fit,
    path: str | PathLike[str],
    title: str | None,
    until: Time,
    holdout: Holdout | None,
    backtest: Backtest | None,
    overwrite: bool,
) -> None:
    """`Fit.report`."""
    require_free(path, overwrite)
    if holdout is not None and not isinstance(holdout, Holdout):
        raise InputError(f"holdout must be a result of fit.holdout(after), not {holdout!r:.60}.")
    if backtest is not None and not isinstance(backtest, Backtest):
        raise InputError(f"backtest must be a result of je.backtest, not {backtest!r:.60}.")
    if until is not None:
        until = float(fit.model.calendar.convert(as_times(until, "until")))
        if not until > fit.settings["start"]:
            raise InputError(f"until must come after the start, {fit.settings['start']:g}.")
    page, _ = render(fit, Brief(title=title or "", until=until, holdout=holdout, backtest=backtest))
    write_file(path, page, overwrite=overwrite)
