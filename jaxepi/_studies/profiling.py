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
    method = section.method or (own if spelt_as(own.name, ["MAP", "IF2"]) else Named(name="MAP"))
    seen, priors = [each.observed() for each in read_measurements(study)], build_priors(study)
    options = fit_options(study, method, "profile")
    with within("profile"):
        found = jaxepi.profile(study.model, seen, priors, section.name, section.values, **options)
    columns = {"value": found.values, "log_likelihood": found.log_likelihood}
    columns |= {} if found.errors is None else {"error": found.errors}
    low, high = found.interval()
    note = f"The estimate is {found.estimate:.4g}; its 95% interval is {low:.4g} to {high:.4g}."
    facts = {"profile_estimate": found.estimate, "profile_interval": [low, high]}
    title, rows = f"The profile likelihood of {section.name}", zip(*columns.values(), strict=True)
    return [Table("profile", title, list(columns), rows, [note], found.plot, facts)]
