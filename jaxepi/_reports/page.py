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
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.holdout import Holdout
from jaxepi._numerics.types import Time
from jaxepi._reports.brief import Brief
from jaxepi._reports.drivers import identifiability_section, transmission_section
from jaxepi._reports.estimates import (
    assumptions_section,
    diagnostics_section,
    estimates_section,
    provenance_section,
)
from jaxepi._reports.evidence import fit_section, holdout_section
from jaxepi._reports.forecast import forecast_section
from jaxepi._reports.parts import Checks, Drawing, Section, Text


def _limits_section(fit: Fit, brief: Brief) -> Section:
    lines = [(None, line) for line in brief.limits]
    return Section("Limits", [Checks(lines)] if lines else [])


_SECTIONS: dict[str, Callable[[Fit, Brief], Section | None]] = {
    "Fit to the data": fit_section,
    "Limits": _limits_section,
    "Forecast": forecast_section,
    "A test of forecasting": holdout_section,
    "Transmission": transmission_section,
    "Estimates": estimates_section,
    "What the data can tell apart": identifiability_section,
    "Diagnostics": diagnostics_section,
    "Assumptions": assumptions_section,
    "Sources and settings": provenance_section,
}


def render(fit: Fit, brief: Brief) -> tuple[str, list[str]]:
    """The page, and a sentence for each section that could not be worked out."""
    sections, faults = [], []
    with ThreadPoolExecutor(cores()) as pool:  # Several sections compile programs of their own.
        order = sorted(_SECTIONS.items(), key=lambda each: each[1] is not identifiability_section)
        built = {title: pool.submit(build, fit, brief) for title, build in order}  # slowest first
    for title in _SECTIONS:
        try:
            if (section := built[title].result()) is not None:
                drawn = [b.picture() if isinstance(b, Drawing) else b for b in section.blocks]
                section = replace(section, blocks=drawn)
        except (InputError, SimulationError) as error:
            # The page says so in that section's place: a long fit is not lost to it.
            faults.append(f"The report's section {title!r} could not be worked out. {error}")
            section = Section(title, [Text(f"This could not be worked out. {error}")])
        if section is not None and section.blocks:
            sections.append(section)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxepi._reports", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = templates.get_template("page.html").render(
        title=brief.title or fit.settings["model"]["name"],
        description=brief.description,
        passed=fit.diagnostics.passed,
        sections=sections,
    )
    return page, faults


def write_report(
    fit: Fit,
    path: str | PathLike[str],
    title: str | None,
    until: Time,
    holdout: Holdout | None,
    overwrite: bool,
) -> None:
    """`Fit.report`."""
    require_free(path, overwrite)
    if holdout is not None and not isinstance(holdout, Holdout):
        raise InputError(f"holdout must be a result of fit.holdout(after), not {holdout!r:.60}.")
    if until is not None:
        until = float(fit.model.calendar.convert(as_times(until, "until")))
        if not until > fit.settings["start"]:
            raise InputError(f"until must come after the start, {fit.settings['start']:g}.")
    page, _ = render(fit, Brief(title=title or "", until=until, holdout=holdout))
    write_file(path, page, overwrite=overwrite)
