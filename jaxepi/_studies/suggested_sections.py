"""The section of a study file that reads a table, written out to be pasted."""

import re
import textwrap
import warnings
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._studies.cells import printable
from jaxepi._tables.advice import written
from jaxepi._tables.reading import Found, read
from jaxepi._tables.request import checked_request
from jaxepi._tables.sheets import shown
from jaxepi._tables.survey import Survey, survey
from jaxepi._tables.values import DASHES

_DAYS = {"day": 1, "week": 7, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}
_ORDER = ("sheet", "header", "rows", "time", "weeks", "value", "where", "by")
_RUNNING = r"(?i)\bcum|kumul|\bytd\b|to date"
_LEVELS = r"(?i)preval|percent|%|rate|living|occup|in hospital|in icu|\bpop|coverage|_pct|100.?k"


def _are_counts(result: Survey) -> bool:
    """Whether the values look like counts of events, and so like a flow."""
    values = result.found.data.to_numpy()
    known = values[~np.isnan(values)]
    level = re.search(_LEVELS, f"{result.options.get('value')} {result.options.get('where')}")
    return bool((known == known.round()).all()) and not level


def refined(path: Path, result: Survey) -> Survey:
    """Take differences of counts that never fall, and say what to do with negative ones."""
    from jaxepi._calibration.observation.running_totals import look_cumulative

    data, options, more, doubts = result.found.data, result.options, {}, {}
    if not _are_counts(result) or options.get("duplicates") == "count":
        return result
    if "cumulative" not in options and look_cumulative(data.index, data.to_numpy()):
        more["cumulative"] = data.index.dtype.kind == "M" or "cum" in str(options).lower()
        doubts["cumulative"] = "The values hardly ever fall. Say whether they are running totals."
    elif "cumulative" not in options and re.search(_RUNNING, str(getattr(data, "name", ""))):
        more["cumulative"] = True
        doubts["cumulative"] = "The heading suggests running totals. Say whether they are."
    elif "corrections" not in options and (data.to_numpy() < 0).any():
        more["corrections"] = "earlier"
        doubts["corrections"] = 'Some counts are negative. "missing" or "zero" would also do.'
    if not more:
        return result
    again = survey(path, options | more)
    again.sheets, again.doubts = result.sheets, result.doubts | doubts | again.doubts
    return again if isinstance(again.found, Found) else result


def observed_block(path: Path, result: Survey, name: str | None) -> str:
    """The `[[observed]]` section, with a comment above each line that is a guess."""
    found: Found = result.found
    counts, index = _are_counts(result), found.data.index
    dated = index.dtype.kind == "M"
    lines = ["[[observed]]"]
    if name is None:
        flow = "flow (with a compartment, drop window and offset)"
        lines += _comment(f"Name your model's {flow if counts else 'compartment or output'}.")
    lines += [f"name = {written(name or ('infection' if counts else 'I'))}", *_table(path, result)]
    if "zero" not in result.options and _has_dashes(found):
        lines += _comment('A dash is read as a gap. If it means 0, add zero = ["-"].')
    window = offset = 0.0
    if counts:
        steps = np.diff(index.to_numpy()) / (np.timedelta64(1, "D") if dated else 1)
        usual = float(median_low(steps)) if len(steps) else 1.0
        window = _DAYS.get(found.kind) or (max(round(usual), 1) if dated else usual)
        undecided = found.kind == "date" and window > 1 and found.begins is None
        firsts = dated and len(index) > 1 and window > 27 and bool((index.day == 1).all())
        window = _DAYS["month"] * round(window / _DAYS["month"]) if firsts else window
        mondays = dated and window == 7 and bool((index.day_of_week == 0).all())
        begins = (window > 1 and found.begins) or (undecided and (firsts or mondays))
        begins = begins or (found.kind == "range" and result.options.get("ranges") == "start")
        years = not dated and window == 1 and 1500 < index[0] < 2500
        offset = window if begins or years or found.kind in _DAYS.keys() - {"day"} else 0
        if window != 1:
            lines += [*_comment("In the model's unit of time, taken to be days.") * dated]
        lines += [f"window = {window:.10g}"]
        if undecided:
            lines += _comment(
                "Check: the table does not say whether a date begins or ends the days that it "
                f"counts. Give offset = {window:.10g} if it begins them, or offset = 0 if it is "
                "their end."
            )
        lines += [f"offset = {offset:.10g}"] * bool(offset or undecided)
        lines += ['family = "Poisson"']
    else:
        values = found.data.to_numpy()
        size = 0 if np.isnan(values).all() else float(np.nanmean(abs(values)))
        lines += ['family = "Normal"']
        if _has_bounds(path, result):
            lines += ['spread = "bounds"']
        else:
            lines += _comment("The standard deviation of an error, or the name of its prior.")
            lines += [f"spread = {float(f'{size / 10:.2g}') or 1.0!r}"]
    lead = window - offset
    if dated:
        start = str((index[0] - np.timedelta64(int(np.ceil(lead)), "D")).date())
    else:
        start = f"{index[0] - lead:.10g}"
    needs = f"start = {start} or earlier"
    top = _comment(f"Under [model], this needs {needs}. Paths start from the study's folder.")
    return "\n".join([*top, *lines])


def array_block(path: Path, result: Survey, name: str | None) -> str:
    """The section that makes the table a parameter."""
    name = name or ("contacts" if result.found.ndim == 2 else "population")
    top = _comment("Name your model's parameter; or write [initial.S] for an initial value.")
    return "\n".join([*top, f"[parameters.{_key(name)}]", *_table(path, result)])


def _table(path: Path, result: Survey) -> list[str]:
    lines, options = [f"table = {written(path.as_posix())}"], result.options
    for name in sorted(options, key=lambda each: (*_ORDER, each).index(each)):
        doubt = "Other series are on offer above." if name == "where" else result.doubts.get(name)
        lines += _comment(f"Check: {doubt}") if name in result.doubts else []
        lines += [f"{name} = {_toml(options[name])}"]
    return lines


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    return written(value)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) else written(name)


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(text), 96)]


def _has_dashes(found: Found) -> bool:
    sample, sources = found.layout.columns.sample[:200], found.layout.sources[:200]
    return any(shown(row.at(each.column)) in DASHES for row in sample for each in sources)


def _has_bounds(path: Path, result: Survey) -> bool:
    """Whether every value has bounds from which its error can be had."""
    values, sheet = result.found.data.to_numpy(), result.columns.sheet
    try:
        with warnings.catch_warnings(action="ignore"):
            asked = (checked_request(path, **result.options, bound=b) for b in ("lower", "upper"))
            low, high = (read(each, [sheet]).data.to_numpy() for each in asked)
    except InputError:
        return False
    sound = ~(low > values) & ~(values > high) & ((low < values) | (values < high))
    return bool((sound | np.isnan(values)).all())
