"""When a series' values were counted and reported: its windows, delay, weekdays and the like."""

from typing import Any

import numpy as np

from jaxepi._base.errors import InputError, hint
from jaxepi._studies.error_context import within
from jaxepi._studies.families import build_distribution
from jaxepi._studies.schema import Prior, Series
from jaxepi._studies.study import Study

_OPTIONS = ("average", "delay", "max_delay", "weekday", "completeness", "correlation")


def require_known(study: Study, key: str, name: Any) -> None:
    """Refuse a name that is no prior's and no parameter's."""
    known = [*study.document.priors, *study.model.parameters]
    if isinstance(name, str) and name not in known:
        raise InputError(f"{key} is {name!r}, which has no prior or value. {hint(name, known)}")


def reporting_options(study: Study, section: Series) -> dict[str, Any]:
    """Those arguments of `Observed` that the section gives."""
    options = {key: getattr(section, key) for key in section.given(*_OPTIONS)}
    for key, value in options.items():
        require_known(study, key, value)
    if isinstance(section.delay, Prior):
        with within("delay"):
            known = [*study.document.priors, *study.model.parameters]
            options["delay"] = build_distribution(section.delay, known)
    return options


def month_lengths(study: Study, times: np.ndarray, step: int) -> np.ndarray:
    """The length of the calendar month that begins (step 1) or ends (step -1) at each time."""
    import pandas as pd

    if not study.dated:
        raise InputError('window = "month" needs dates. Give start as a date, under [model].')
    dates = pd.DatetimeIndex(study.model.calendar.dates(times))
    shift = pd.offsets.MonthEnd(step) if dates.is_month_end.all() else pd.DateOffset(months=step)
    return step * (study.times((dates + shift).to_numpy()) - times)
