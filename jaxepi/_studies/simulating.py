"""Running a study's model and its scenarios, at fixed values or over the draws of a fit."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import jaxepi
from jaxepi._base.errors import InputError
from jaxepi._declaration.scenarios import BASELINE, Scenario
from jaxepi._engines.core.method import Method, Stochastic
from jaxepi._engines.request import as_method, as_record, recorded_shapes
from jaxepi._ensembles.design import DEFAULT_RUNS
from jaxepi._studies.destination import Destination, save_figure
from jaxepi._studies.error_context import within
from jaxepi._studies.methods import ENGINES, build_method
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.run_tables import columns, ensemble_tables, path_table
from jaxepi._studies.scenarios import build_scenarios
from jaxepi._studies.study import Study

DEFAULT_SPAN = 100
MOST_NUMBERS = 10**7  # In a table, each of whose cells is a Python object.
_MOST_PLOTTED = 24


def simulate_study(
    study: Study,
    fit: "jaxepi.Fit | None",
    out: Destination | None,
    device: str | None = None,
    paths: Path | None = None,
    overwrite: bool = False,
) -> Outcome:
    """One path if there is neither chance nor a posterior; else the summary of an ensemble."""
    may_replace = out is not None and out.claim(study.tables())
    section, changes, times = study.document.simulate, build_scenarios(study), study_times(study)
    draws, runs, filtered = None, section.runs, fit is not None and "filter" in fit.settings
    if fit is not None and (filtered or fit.posterior.sizes["draw"] > 1):
        draws = replace(fit, groups={**fit.groups, "posterior": fit._thinned(section.draws)})
    elif fit is not None:
        study = replace(study, model=fit.extended(times[-1]).bind())
    with within("simulate"):
        asked = build_method(section.method, ENGINES) if section.method else None
        method = as_method(fit._engine(asked) if fit and filtered else asked, study.model)
        if draws and draws.posterior.sizes["draw"] == 1 and isinstance(method, Stochastic):
            runs = runs or DEFAULT_RUNS
        many = isinstance(method, Stochastic) or draws is not None
        if (section.runs is not None and not isinstance(method, Stochastic)) or (
            paths and not many
        ):
            raise InputError(
                f"{type(method).__name__} gives the same path every time, so it takes no "
                f"{'--paths' if section.runs is None else 'runs'}. Choose a stochastic method, "
                "such as Gillespie or ChainBinomial."
            )
        names = as_record(section.record, study.model)
        each = 4 + len(section.quantiles) if many else 1
        _require_room(study, names, len(times) * (1 + len(changes)) * each)

    if many:
        if out is not None:
            out.begin()
        result = jaxepi.ensemble(
            study.model,
            times,
            method,
            runs=runs,
            seed=section.seed,
            record=names,
            quantiles=section.quantiles,
            draws=draws,
            scenarios=changes,
            paths=paths,
            checkpoint=None if out is None else out.checkpoint,
            overwrite=overwrite,
            device=device,
        )
        outcome = Outcome(ensemble_tables(study, result))
        outcome.facts = {"runs": result.runs, "seed": section.seed}
    else:
        outcome, draw = _one_path_each(study, times, method, names, changes)
    outcome.facts = {"model": study.model.name, "method": type(method).__name__, **outcome.facts}
    outcome.descriptions = study.model.descriptions
    outcome.notes = study.unfitted() if fit is None else []
    if out is not None:
        with out.publishing(may_replace) as draft:
            for table in outcome.tables:
                table.write(draft)
            figure = result.plot(names[:_MOST_PLOTTED]) if many else draw()
            save_figure(figure, draft / "simulation.png")
            if many:
                result.save(draft / "ensemble.nc")
        outcome.folder = out.folder
    return outcome


def study_times(study: Study) -> np.ndarray:
    """The times under [simulate]; by default, to the end of the forecast or of the data."""
    document = study.document
    end = study.start + DEFAULT_SPAN * getattr(study.model, "dt", 1)
    if document.forecast is not None:
        end = study.time(document.forecast.until)
    elif document.observed and not document.simulate.given("times", "until"):
        end = max(each.times.max() for each in read_measurements(study))
    with within("simulate"):
        return study.grid(document.simulate, end)


def _require_room(study: Study, names: tuple[str, ...], each: int) -> None:
    count = each * sum(map(math.prod, recorded_shapes(study.model, names).values()))
    if count > MOST_NUMBERS:
        raise InputError(
            f"The table would hold {count:,} numbers, and the limit is {MOST_NUMBERS:,}. Use a "
            "longer step or record fewer names; or call simulate or ensemble from Python."
        )


def _one_path_each(
    study: Study,
    times: np.ndarray,
    method: Method,
    names: tuple[str, ...],
    changes: Mapping[str, Scenario],
) -> tuple[Outcome, Callable[[], Any]]:
    """The table of the baseline and the scenarios, and a way to draw them."""
    model = study.model
    models = {BASELINE: model, **{name: each.apply(model) for name, each in changes.items()}}
    runs = {
        name: jaxepi.simulate(each, times, method, record=names) for name, each in models.items()
    }

    def draw() -> Any:
        from jaxepi._plots.scenario_paths import plot_scenario_paths

        if not changes:
            return runs[BASELINE].plot(names[:_MOST_PLOTTED])
        found = {scenario: columns(study, dict(run)) for scenario, run in runs.items()}
        flows = {name: runs[BASELINE][name] for name in names if name in model.flows}
        counted = columns(study, flows)[0] if flows else []
        matrices = {scenario: matrix for scenario, (_, matrix) in found.items()}
        return plot_scenario_paths(model.calendar, times, found[BASELINE][0], matrices, counted)

    return Outcome([path_table(study, times, runs)]), draw
