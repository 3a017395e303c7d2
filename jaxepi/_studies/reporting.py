"""When a series' values were counted and reported: its windows, delay, weekdays and the like."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution

from jaxepi._base.errors import InputError, hint, warn
from jaxepi._calibration.observation.delay import is_whole_windows, lags_within
from jaxepi._declaration.calendar import DAYS_IN
from jaxepi._declaration.names import Names
from jaxepi._numerics.discretisation import NODES, ended_by, require_waiting_time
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


def reporting_options(study: Study, section: Series, shift: Any) -> dict[str, Any]:
    """Those arguments of `Observed` that the section gives. `shift` was added to its times."""
    options = {key: getattr(section, key) for key in section.given(*_OPTIONS)}
    for key, value in options.items():
        require_known(study, key, value)
    with within("delay"):
        known = [*study.document.priors, *study.model.parameters]
        if isinstance(section.delay, Prior):
            options["delay"] = build_distribution(section.delay, known)
        elif isinstance(section.delay, tuple):
            if section.max_delay is None or isinstance(section.window, str | list):
                raise InputError("Delays in series need max_delay, and one length of window.")
            if not is_whole_windows(section.max_delay, section.window or 1):
                raise InputError("Delays in series need a max_delay of a whole number of windows.")
            parts = [build_distribution(each, known) for each in section.delay]
            options["delay"] = _in_series(parts, section.window or 1, options.pop("max_delay"))
    days = np.rint(np.multiply(shift, DAYS_IN[study.model.calendar.unit or "day"])).astype(int) % 7
    if section.weekday is not False and days.any():
        options["weekday"] = _shifted_weekdays(section.weekday, days)
    return options


def _in_series(parts: list[Any], window: float, longest: float) -> Callable[[Names], Array]:
    """The shares by lag of a sum of delays, each of which is first put on windows."""
    after = window * np.arange(lags_within(longest, window))

    def shares(p: Names) -> Array:
        total = jnp.ones(1)
        for part in parts:
            delay = part if isinstance(part, Distribution) else part(p)
            require_waiting_time(delay, "Each delay")
            if delay.batch_shape:
                raise InputError("Delays in series must be the same in every stratum.")
            below = ended_by(delay, after, np.full(len(after), window), np.inf, NODES)
            total = jnp.convolve(total, jnp.diff(below, prepend=0).clip(0))[: len(after)]
        return total / total.sum()

    return shares


def _shifted_weekdays(weekday: Any, days: np.ndarray) -> Any:
    """Factors by the weekday of a model time, from those by the weekday of the table's date."""
    if np.ptp(days):
        raise InputError("weekday cannot go with begins when the windows differ in length.")
    shift = int(days.flat[0])
    if weekday is True:
        warn(
            "The fitted weekday factors are named by the day on which each window ends, which is "
            f"{shift} after the table's date."
        )
        return True
    if isinstance(weekday, str):
        return lambda p: jnp.roll(p[weekday], shift, 0)
    return np.roll(np.atleast_1d(weekday), shift, 0)


def month_lengths(study: Study, times: np.ndarray, step: int) -> np.ndarray:
    """The length of the calendar month that begins (step 1) or ends (step -1) at each time."""
    import pandas as pd

    if not study.dated:
        raise InputError('window = "month" needs dates. Give start as a date, under [model].')
    dates = pd.DatetimeIndex(study.model.calendar.dates(times))
    shift = pd.offsets.MonthEnd(step) if dates.is_month_end.all() else pd.DateOffset(months=step)
    return step * (study.times((dates + shift).to_numpy()) - times)
