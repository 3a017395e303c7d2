"""A study's [sensitivity]: what drives its results, and what its data can tell."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxepi
from jaxepi._base.errors import InputError
from jaxepi._calibration.posterior import Posterior, prior_positions
from jaxepi._declaration import AbstractModel
from jaxepi._engines.request import as_key
from jaxepi._fitting.run import method_and_likelihood
from jaxepi._sensitivity.entries import Layout
from jaxepi._sensitivity.varying import refilled
from jaxepi._studies.analysis_sections import SensitivitySection
from jaxepi._studies.error_context import within
from jaxepi._studies.fitting import fit_options
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.outcome import Table
from jaxepi._studies.priors import build_priors
from jaxepi._studies.quantities import Quantity, build_quantity
from jaxepi._studies.simulating import study_times
from jaxepi._studies.study import Study


def analyse_sensitivity(study: Study, fit: "jaxepi.Fit | None") -> list[Table]:
    """Each analysis that the section asks for, at the fit's medians or the study's own values."""
    section = study.document.sensitivity
    assert section is not None
    quantities = []
    for number, result in enumerate(section.results, 1):
        with within(f"sensitivity.results[{number}]"):
            quantities.append(build_quantity(study, result))
            if quantities[-1].label in [each.label for each in quantities[:-1]]:
                raise InputError(f"{quantities[-1].label!r} is listed twice. Give it a label.")
    with within("sensitivity"):
        return list(_tables(study, section, quantities, fit))


def _tables(
    study: Study, section: SensitivitySection, quantities: list[Quantity], fit: "jaxepi.Fit | None"
) -> Iterator[Table]:
    def results(model: AbstractModel) -> dict[str, Any]:
        return {each.label: each.of(model) for each in quantities}

    where = "at the study's values" if fit is None else "at the posterior medians"
    if section.indices and fit is None and not study.document.priors:
        raise InputError("indices need uncertain inputs: add [priors], or pass a fit with --fit.")
    if quantities:
        model = study.model if fit is None else fit._extended_for(results).bind()
        found = jaxepi.elasticities(results, model, wrt=section.parameters, time=study.start)
        rows = [row for row in found.rows() if section.parameters or row["elasticity"] != 0]
        values = [f"{label}: {float(value):.6g}." for label, value in found.value.items()]
        yield Table.of("sensitivity", f"Elasticities {where}", rows, values, found.plot)
    if section.through_time:
        yield _through_time(study, section, fit, where)
    if section.indices:
        yield _indices(study, section, quantities, fit)
    if section.identifiability:
        yield _identifiability(study, fit)


def _through_time(
    study: Study, section: SensitivitySection, fit: "jaxepi.Fit | None", where: str
) -> Table:
    times = study_times(study)
    model = study.model if fit is None else fit.extended(times[-1]).bind()
    found = jaxepi.sensitivities(model, times, wrt=section.parameters, record=section.through_time)
    layout, rows = Layout.of(found.params), []
    at = np.nan_to_num(layout.join(found.params), posinf=0, neginf=0)
    for name in found.names:
        effects = layout.join(found[name]).reshape(len(times), -1, layout.size).sum(1) * at / 100
        rows += [
            {"result": name, "parameter": entry, "time": study.shown(times[i]), "change": line[i]}
            for entry, line in zip(layout.names(model.axes), effects.T, strict=True)
            if line.any()
            for i in [abs(line).argmax()]
        ]
    rows.sort(key=lambda row: (found.names.index(row["result"]), -abs(row["change"])))
    title = f"The largest change that a 1% rise makes, and when, {where}"
    return Table.of("sensitivity_through_time", title, rows, figure=found.plot)


def _indices(
    study: Study, section: SensitivitySection, quantities: list[Quantity], fit: "jaxepi.Fit | None"
) -> Table:
    known = {*study.model.parameters, *study.model.compartments}
    # The priors of the errors of observation are no part of the model.
    priors = {n: p for n, p in build_priors(study).items() if n.removeprefix("initial.") in known}
    found = jaxepi.global_sensitivity(
        lambda m: jnp.stack([each.of(m) for each in quantities]),
        priors if fit is None else fit,
        model=study.model if fit is None else None,
        samples=section.samples,
        method=str(section.indices),
        seed=section.seed,
    )
    labels = {f"result[{i}]": each.label for i, each in enumerate(quantities)}
    rows = [
        {key: value for key, value in row.items() if not key.startswith("derivative")}
        | {"result": labels[row["result"]]}
        for row in found.rows()
        if row["parameter"].partition("[")[0] in priors or row["parameter"] in priors
    ]
    title = f"Shares of the variance over the {'priors' if fit is None else 'posterior'}"
    from jaxepi._plots.sensitivity import plot_indices

    figure = partial(plot_indices, rows, None, 12)
    return Table.of("sensitivity_indices", title, rows, found.notes, figure)


def _identifiability(study: Study, fit: "jaxepi.Fit | None") -> Table:
    if not (study.document.observed and study.document.priors):
        raise InputError(
            "identifiability needs [[observed]] series, and [priors] for the unknowns."
        )
    observed = [each.observed() for each in read_measurements(study)]
    notes = []
    if fit is None:
        centre = _prior_medians(study, observed)
        found = jaxepi.identifiability(study.model, observed, centre, start=study.start)
        notes.append("The values are the medians of the priors. Pass --fit for the posterior's.")
    else:
        found = jaxepi.identifiability(fit, observed)
    notes = [*found.findings, found.basis, *notes]
    return Table.of("identifiability", "What the data can tell", found.rows(), notes, found.plot)


def _prior_medians(study: Study, observed: list[jaxepi.Observed]) -> dict[str, Any]:
    """The medians of the priors, but for hyperparameters, which the likelihood does not read."""
    document = study.document
    options = fit_options(study)
    _, likelihood = method_and_likelihood(options["method"], options.get("likelihood"))
    posterior = Posterior.of(study.model, observed, build_priors(study), study.start, likelihood)
    hyper = {name for each in document.priors.values() for name in each.reads()}
    hyper |= {f"{name}_{setting}" for name in document.priors for setting in ("scale", "damping")}
    hyper -= {*study.model.parameters, *(n for each in document.observed for n in each.all_reads())}
    position = np.median(prior_positions(posterior, as_key(0))[0], 0)
    values = posterior.priors.constrain(jnp.asarray(position))[0]
    schedules = {n: each.schedule for n, each in posterior.priors.targets.items() if n not in hyper}
    return refilled(schedules, {name: np.asarray(values[name]) for name in schedules})
