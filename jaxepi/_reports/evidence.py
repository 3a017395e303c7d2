"""The sections on how well the model follows the data."""

from jaxepi._base.errors import listing
from jaxepi._fitting.filtered_states import has_process_noise, lacks_states
from jaxepi._fitting.fit import Fit
from jaxepi._fitting.predictive_checks import by_series
from jaxepi._fitting.residuals import FALSE_ALARMS
from jaxepi._fitting.scores import error_words, score_table
from jaxepi._reports.brief import Brief
from jaxepi._reports.parts import Block, Checks, Section, Table, Text, percent
from jaxepi._reports.pictures import Drawing

_RESIDUALS = (
    "Each observation is ranked among what its error model expects, given the earlier data. If the "
    "model is right, the residuals are independent and standard normal, for counts too. Together, "
    f"the checks warn of a right model {FALSE_ALARMS:.0%} of the time at most. A short series can "
    "pass them with a poor model."
)
_ERROR = (
    "The error is the root mean square of fit / observed − 1, leaving out observations of zero. "
    "Small counts make it large, however good the fit."
)
_COVERAGE = " An interval that is right holds about the share of the values that it names."
_FILTERED = (
    "The model has process noise. The fit follows paths given all the data, so it lies close to "
    "them. The interval for an observation is a forecast, given only the earlier ones."
)
_NO_STATES = (
    "The model has process noise, but the fit was saved without its filtered states, and its "
    "intervals are not forecasts with that noise. Fit it again before relying on their coverage."
)


def fit_section(fit: Fit, brief: Brief) -> Section:
    """The data inside the fit's bands."""
    scores = score_table(fit._series)
    covered = ["coverage_50", "coverage_95"] * bool(scores["coverage_95"].notna().any())
    rows = [
        [
            name,
            f"{s.points:,.0f}",
            percent(s.error),
            *(percent(s[c], 0) for c in covered),
        ]
        for name, s in scores.iterrows()
    ]
    header = ["Series", "Values", "Error", "Inside the 50% interval", "Inside the 95% interval"]
    series = by_series(fit._series)
    errors = "; ".join(f"{name}, {error_words(each) or '–'}" for name, each in series.items())
    blocks: list[Block] = [
        Drawing(fit.plot, "Each series against the fit."),
        Table(header[: 3 + len(covered)], rows, range(1, 5)),
        Text(_ERROR + _COVERAGE * bool(covered)),
    ]
    if has_process_noise(fit.settings):
        blocks.append(Text(_NO_STATES if lacks_states(fit.settings) else _FILTERED))
    return Section("Fit to the data", blocks, [f"The root-mean-square errors are: {errors}."])


def residuals_section(fit: Fit, brief: Brief) -> Section:
    """The residuals through time, and whether they are what the error model says."""
    found = fit.residuals()
    blocks: list[Block] = []
    if found._series:
        caption = "Each observation's quantile residual. Above 0, the data lie above the fit."
        lines = [(each.passed, each.text) for each in found.checks.findings]
        blocks += [Drawing(found.plot, caption), Checks(lines), Text(_RESIDUALS)]
    warnings = [each.text for each in found.checks.findings if not each.passed]
    blocks += map(Text, found._remarks())
    if found.unchecked:
        warnings.append(f"The residuals of {listing(found.unchecked, 5)} could not be checked.")
    return Section("Residuals", blocks, warnings=warnings)
