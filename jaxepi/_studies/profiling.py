"""A study's [profile]: the profile likelihood of one quantity."""

import jaxepi
from jaxepi._studies.error_context import within
from jaxepi._studies.fields import spelt_as
from jaxepi._studies.fitting import fit_options, require_data_and_priors
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.outcome import Table
from jaxepi._studies.priors import build_priors
from jaxepi._studies.schema import Named
from jaxepi._studies.study import Study


def analyse_profile(study: Study, fit: "jaxepi.Fit | None") -> list[Table]:
    """The greatest log-likelihood at each value, and the confidence interval that follows."""
    section, own = study.document.profile, study.document.fit.method
    assert section is not None
    require_data_and_priors(study)
    usual = Named(name="IF2" if spelt_as(own.name, ["PMMH"]) else "MAP")
    method = section.method or (own if spelt_as(own.name, ["MAP", "IF2"]) else usual)
    seen, priors = [each.observed() for each in read_measurements(study)], build_priors(study)
    options = fit_options(study, method, "profile")
    with within("profile"):
        found = jaxepi.profile(study.model, seen, priors, section.name, section.values, **options)
    columns = {"value": found.values, "log_likelihood": found.log_likelihood}
    columns |= {} if found.errors is None else {"error": found.errors}
    columns |= {f"estimate.{name}": each.to_numpy() for name, each in found.estimates.items()}
    best, (low, high) = found.estimate, found.interval()
    note = f"The estimate is {best:.4g}; its 95% interval is {low:.4g} to {high:.4g}."
    facts = {"profile_estimate": best, "profile_interval": [low, high]}
    facts["profile_passed"] = found.diagnostics.passed
    notes = [note, *str(found.diagnostics).splitlines()]
    title, rows = f"The profile likelihood of {section.name}", zip(*columns.values(), strict=True)
    return [Table("profile", title, list(columns), rows, notes, found.plot, facts)]
