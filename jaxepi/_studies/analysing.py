"""Choosing the analyses that a study asks for, running them, and writing their results."""

from dataclasses import replace

import jaxepi
from jaxepi._base.errors import InputError, SimulationError, unknown
from jaxepi._studies.analyses import Analyses
from jaxepi._studies.destination import Destination, save_figure
from jaxepi._studies.error_context import within
from jaxepi._studies.intervention import analyse_intervention
from jaxepi._studies.outcome import Outcome, Table, say
from jaxepi._studies.profiling import analyse_profile
from jaxepi._studies.scenarios import build_scenarios
from jaxepi._studies.sensitivity import analyse_sensitivity
from jaxepi._studies.study import Study

_USUAL = ("r0", "equilibria", "stationary", "certificate", "elasticities")
_WITH_SECTIONS = {
    "sensitivity": analyse_sensitivity,
    "intervention": analyse_intervention,
    "profile": analyse_profile,
}


def analyse_study(study: Study, fit: "jaxepi.Fit | None", out: Destination | None) -> Outcome:
    """Every analysis that applies. One that does not is a note, unless it was asked for."""
    may_replace = out is not None and out.claim(study.tables())
    section = study.document.analyse
    with within("analyse"):
        names, asked = _chosen(study)
        time = study.start if section.time is None else study.time(section.time)
    later = None if fit is None else fit.extended(time)
    central = study if later is None else replace(study, model=later.bind())
    analyses = Analyses(central, time, build_scenarios(study), later)

    tables: list[Table] = []
    refusals: dict[str, Exception] = {}
    for name in names:
        say(f"Working out: {name}")
        try:
            if name in _WITH_SECTIONS:
                tables += _WITH_SECTIONS[name](study, fit)
            else:
                tables += list(getattr(analyses, name)())
        except (InputError, SimulationError) as error:
            if name in asked:
                raise
            refusals[name] = error
    if refusals and not any(table.rows for table in tables):
        raise next(iter(refusals.values()))

    outcome = Outcome(tables, facts={"model": study.model.name})
    outcome.descriptions = study.model.descriptions
    for table in tables:
        outcome.facts |= table.facts
    outcome.facts["skipped"] = {name: str(error) for name, error in refusals.items()}
    outcome.notes = [f"Skipped {name}: {error}" for name, error in refusals.items()]
    if set(names) - {"certificate", *_WITH_SECTIONS}:
        outcome.notes += analyses.caveats()
        fitted = "Fitted quantities are at their posterior medians."
        outcome.notes += study.unfitted() if fit is None else [fitted]
    on_path = fit is None or fit.settings["likelihood"].startswith("PathLikelihood")
    if not on_path and set(names) & {"sensitivity", "intervention"}:
        outcome.notes.append(
            "Sensitivities and controls are those of the deterministic model, run from its initial "
            "state. For paths that follow the data, use scenarios with jaxepi simulate --fit."
        )
    if out is not None:
        outcome.folder = out.folder
        with out.publishing(may_replace) as draft:
            (draft / "analysis.json").write_bytes(outcome.json().encode())
            for table in tables:
                if table.rows:
                    table.write(draft)
                if table.figure is not None:
                    save_figure(table.figure(), draft / f"{table.name}.png")
    return outcome


def _chosen(study: Study) -> tuple[list[str], set[str]]:
    """The analyses to run, and those among them that the study asks for by name."""
    document, sweep = study.document, study.document.analyse.sweep
    if sweep is not None and sweep.parameter not in study.model.parameters:
        raise unknown("parameter", sweep.parameter, study.model.parameters, "the sweep")
    described = {"sweep": sweep, **{name: getattr(document, name) for name in _WITH_SECTIONS}}
    present = [name for name, section in described.items() if section is not None]
    if not document.analyse.only:
        return [*_USUAL, *present], set(present)
    for name in set(document.analyse.only) & set(described) - set(present):
        way = "--sweep NAME=FROM:UNTIL" if name == "sweep" else f"a study with a [{name}] section"
        raise InputError(f"{name} needs {way}.")
    return list(dict.fromkeys(document.analyse.only)), set(document.analyse.only)
