"""Reading a study's series, and checking them against their model and families."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxepi._base.errors import InputError, unknown
from jaxepi._studies.error_context import within
from jaxepi._studies.fields import check_numbers
from jaxepi._studies.flow_checks import check_counts, within_window
from jaxepi._studies.measurements import Measurements
from jaxepi._studies.published_errors import from_bounds, from_standard_errors
from jaxepi._studies.reporting import month_lengths, reporting_options, require_known
from jaxepi._studies.schema import Series
from jaxepi._studies.study import Study

_COUNTS = ("Poisson", "NegativeBinomial", "Binomial", "RoundedNormal")


def read_measurements(study: Study, key: str = "observed") -> list[Measurements]:
    """Every series of the study that is "observed", or else kept for "validation"."""
    found: list[Measurements] = []
    for number, section in enumerate(getattr(study.document, key), 1):
        with within(f"{key}[{number}]"):
            whole, axes = _measurements(study, section)
            own = {axis: study.model.axes[axis] for axis in axes}
            for series in whole.split(own) if axes and section.total else [whole]:
                if series.label in [each.label for each in found]:
                    raise InputError(f"Two series are called {series.label!r}. Give each a label.")
                found.append(series)
    return found


def _measurements(study: Study, section: Series) -> tuple[Measurements, list[str]]:
    """A series, and the axes that its values run over."""
    model, label = study.model, _label(section)
    for name in section.name:
        if name not in model.recordable:
            raise unknown("compartment, output or flow", name, model.recordable)
        if section.window is not None and name not in model.flows and not section.average:
            raise InputError(
                f"window is for a flow, and {name!r} is not one. For its mean over the window, "
                "give average = true."
            )
    flow = section.name[0] in model.flows
    axes: list[str] = []
    previous = None
    # At a past origin, later corrections had yet to be made.
    origin = study.as_of if section.corrections == "earlier" and not section.as_of else None
    section = section if origin is None else section.model_copy(update={"corrections": "keep"})
    if section.table is None:
        (times, values), kind = _listed(study, section), "number"
    else:
        times, values, axes = study.column(section, section.value)
        found = study.read(section, section.value)
        kind = "period" if found.kind == "date" and found.begins else found.kind
        previous = found.previous
    window, monthly = _window(study, section, values.shape), section.window == "month"
    begins = section.begins
    if begins is None:  # The reader labels a month by its first day.
        begins = monthly and kind == "month" and not section.given("offset")
    lengths = month_lengths(study, times, 1 if begins else -1) if monthly else window
    if origin is not None:
        from jaxepi._studies.vintages import corrected_apart

        values = corrected_apart(values, times + lengths * begins, origin)
    if flow and previous is not None:
        spans = times - section.offset - study.times(previous.to_numpy())
        usual = None if section.window is None else lengths
        values = np.where(within_window(usual, label, spans), values.T, np.nan).T
    present = ~np.isnan(values)
    keep = study.kept(section, times) & present.reshape(len(times), -1).any(1)
    if not keep.any():
        raise InputError("The series has no values: all are missing, or outside from and until.")
    if study.document.model.start is None and not study.dated and times[keep].min() > 1000:
        raise InputError(
            f"The data begin at {times[keep].min():g}, and the model at 0. Say when the initial "
            "state holds, with start under [model]."
        )

    def require(holds: np.ndarray, fault: str) -> None:
        for at in map(tuple, np.argwhere((keep & present.T & ~holds.T).T)):
            when = study.shown(times[at[0]] - section.offset)
            scaled = f" ({values[at]:g} when scaled)" if section.scale != 1 else ""
            where = "".join(f" for {model.axes[a][i]!r}" for a, i in zip(axes, at[1:], strict=True))
            where += f" in {section.table}" if section.table else ""
            raise InputError(f"The value {raw[at]:g}{scaled} at {when}{where} {fault}")

    raw, values = values, values * section.scale
    if np.ndim(window):
        sound = np.broadcast_to(window > 0, values.T.shape).T
        require(sound, "needs a window that is more than 0.")
    ends = times + lengths * begins
    opens = ends - lengths * bool(flow or section.average)
    require(
        opens >= study.start - 1e-9 * (1 + abs(study.start)),
        f"{'is counted from' if flow else 'comes'} before the model's start, "
        f"{study.shown(study.start)}. Give an earlier start under [model], or leave the value out "
        "with from.",
    )
    if flow:
        check_counts(
            section, label, times, values, "date" if begins else kind, float(np.nanmedian(lengths))
        )
    if section.family in (*_COUNTS, "LogNormal"):
        codes = ", ".join(f"{each:.15g}" for each in dict.fromkeys(raw[raw < 0]))
        as_written = section.table and not (section.cumulative or section.duplicates)
        require(
            values >= 0,
            f"is negative, which {section.family} cannot be. If it corrects earlier counts, give "
            'corrections = "earlier" to take it from them, or "missing" to skip it.'
            + (f" If it marks a gap, give missing = [{codes}]." if as_written else ""),
        )
    if section.family in _COUNTS:
        whole = abs(values - values.round()) <= 1e-9 * (1 + abs(values))
        other = "Normal or LogNormal" if (values[present] > 0).all() else "Normal"
        require(whole, f"is not a count, as {section.family} needs. Use {other}.")
        values = values.round()
    if section.family == "LogNormal":
        require(values > 0, "is not positive, as LogNormal needs. Use another family.")
    if section.family in ("ProbitNormal", "LogitNormal"):
        require(
            (values > 0) & (values < 1),
            f"is not a share between 0 and 1, as {section.family} needs. For percentages, give "
            "scale = 0.01; for a sample with no positives, or no negatives, use Binomial.",
        )

    named = section.given("spread", "reporting", "bias", "extra_spread")
    terms = {key: getattr(section, key) for key in named}
    terms |= {"df": section.df} if section.family == "StudentT" else {}
    for key, name in terms.items():
        if (key, name) != ("spread", "bounds"):
            require_known(study, key, name)
    if section.trials is not None:
        trials = _beside(study, section, "trials", values.shape)
        require((trials >= values) & (trials % 1 == 0), "needs a whole number of trials, no less.")
        terms["trials"] = np.where(present, trials, values[present].max())[keep].astype(int)
    if section.spread == "bounds" or section.standard_error is not None:
        terms["spread"] = np.where(present, _own_spreads(study, section, raw, require), 1.0)[keep]
    if section.rounding is not None:
        terms["rounding"] = section.rounding * section.scale
    window = window[keep] if np.ndim(window) else window
    options = reporting_options(study, section, (ends - times)[keep] + section.offset)
    return Measurements(section, label, ends[keep], values[keep], terms, window, options), axes


def _own_spreads(
    study: Study, section: Series, raw: np.ndarray, require: Callable[[np.ndarray, str], None]
) -> np.ndarray:
    """The spread of each value, from its bounds or its standard error."""
    if section.standard_error is None:
        low, high = (_beside(study, section, key, raw.shape) for key in ("lower", "upper"))
        require(~(low > raw) & ~(raw > high), "does not lie between its bounds.")
        spreads, lacks = from_bounds(section, low, raw, high), "bound that differs from it"
    else:
        errors = _beside(study, section, "standard_error", raw.shape)
        require(~(errors < 0), "has a negative standard error.")
        spreads, lacks = from_standard_errors(section, errors, raw), "standard error above 0"
    if section.default_spread is not None:
        spreads = np.where(spreads > 0, spreads, section.default_spread)
    require(
        spreads > 0,
        f"has no {lacks}, so its error is unknown. Give default_spread for such values, leave it "
        "out with from or until, or give spread as a number or a prior's name.",
    )
    return spreads


def _window(study: Study, section: Series, shape: tuple[int, ...]) -> Any:
    """One length, "month", or a length for each row: from a list, or from a column."""
    if section.window == "month" or not isinstance(section.window, str | list):
        return section.window or 1.0
    if isinstance(section.window, list):
        return _beside(study, section, "window", shape[:1])
    if section.table is None:
        raise InputError('window must be a number, a list or "month", since there is no table.')
    lengths = _beside(study, section, "window", shape).reshape(shape[0], -1)
    longest = np.fmax.reduce(lengths, 1)
    if (np.fmin.reduce(lengths, 1) < longest).any():
        raise InputError(f"{section.window!r} differs between the strata of one time.")
    return longest


def _listed(study: Study, section: Series) -> tuple[np.ndarray, np.ndarray]:
    """The times and values that are written in the study itself."""
    times = study.times(section.times or []) + section.offset
    values = np.asarray(section.values, float)
    if section.cumulative or section.corrections:
        import pandas as pd

        from jaxepi._tables.counts import corrected, differences

        order = np.argsort(times)
        frame = pd.DataFrame(values[order], times[order])
        frame = differences(frame, "values", False) if section.cumulative else frame
        frame = corrected(frame, section.corrections, bool(section.cumulative), "values")
        values[order] = frame[0].reindex(times[order]) if section.cumulative else frame[0]
    return times, values


def _label(section: Series) -> str:
    label = section.label or " + ".join(section.name)
    if section.label is None and section.stratum:
        listed = {
            axis: map(str, at if isinstance(at, list) else [at])
            for axis, at in section.stratum.items()
        }
        label += " (" + ", ".join(f"{axis}={' & '.join(at)}" for axis, at in listed.items()) + ")"
    return label


def _beside(study: Study, section: Series, key: str, shape: tuple[int, ...]) -> np.ndarray:
    """Numbers that go with the values: given outright, or in columns of the same table."""
    given = getattr(section, key)
    if section.table is not None and given is None:
        return study.column(section, section.value, bound=key)[1]
    if isinstance(given, list) and given and all(isinstance(each, str) for each in given):
        data: Any = study.read(section, section.value).data if section.table else None
        labels = (
            list(dict.fromkeys(data.columns.get_level_values(-1))) if np.ndim(data) == 2 else []
        )
        if not isinstance(section.value, list | dict) or len(labels) != len(given):
            raise InputError(f"{key} lists columns, so value must list as many.")
        given = dict(zip(labels, given, strict=True))
    if section.table is not None and isinstance(given, str | dict):
        times, numbers, _ = study.column(section, given)
        if numbers.shape == shape and (times == study.column(section, section.value)[0]).all():
            return numbers
        raise InputError(f"{given!r} does not have the same times and strata as the values.")
    try:
        # A list may mark a value that has no bound or error by nan.
        listed = [0 if x != x else x for x in given] if isinstance(given, list) else given
        check_numbers(listed)
        numbers = np.asarray(given, float)
        return np.broadcast_to(numbers.T, shape[::-1]).T  # A list runs over the times.
    except ValueError:
        raise InputError(f"{key} must be a number, or a list of {shape[0]} numbers.") from None
