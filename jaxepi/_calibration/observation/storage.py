"""A series as plain data, so that a saved fit can forecast its reports."""

import functools
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from jaxepi._base.errors import InputError
from jaxepi._calibration.observation import expressions
from jaxepi._calibration.observation.data import arranged
from jaxepi._calibration.observation.observed import OPTIONS, Observed
from jaxepi._calibration.observation.options import Named
from jaxepi._calibration.observation.reporting import OwnWeekdays
from jaxepi._calibration.observation.row_by_row import any_rows, is_row_by_row, outline_of
from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.names import Names
from jaxepi._declaration.values import Function


def describe_series(model: AbstractModel, each: Observed, series: Series) -> dict[str, Any]:
    """All but the names, label and values of a series, for JSON. Unused options are left out.

    Args:
        model: With every parameter that the series reads.
        each: As `by_own_strata` gives it.
        series: What `align` made of it, which may be padded.
    """
    times = np.asarray(model.calendar.convert(each.times))
    order, rowwise = np.argsort(times, kind="stable"), isinstance(each.window, tuple)
    outline = outline_of(model, series)
    found: dict[str, Any] = {
        "window": np.array(each.window)[order].tolist() if rowwise else each.window,
        "stratum": {axis: list(map(str, chosen)) for axis, chosen in each.stratum},
        "total": each.total,
        "distribution": _observation_model(*outline) if is_row_by_row(model, series) else None,
    }
    found |= {name: value for name in ("average", "max_delay") if (value := getattr(each, name))}
    for name in OPTIONS:
        if (option := arranged(model, each, series.strata, name)) is not None:
            found[name] = _option(model, series, option)
    if rowwise or each.ages is not None or each.correlation is not None:
        # Rows without a value are not in a fit's data, but they shape the others' reports.
        seen = ~np.isnan(each.values).reshape(len(times), -1).all(1)
        found["rows"] = {"times": times[order].tolist(), "seen": seen[order].tolist()}
        found["rows"] |= {} if each.ages is None else {"ages": each.ages[order].tolist()}
    return found


def _option(model: AbstractModel, series: Series, option: Any) -> Any:
    if isinstance(option, Named):
        return True if isinstance(option, OwnWeekdays) else option.name
    if isinstance(option, Distribution):
        return {"constant": _expression(lambda p: option, lambda: (None,))}
    if isinstance(option, Function):
        return {"function": _expression(option, lambda: (series.strata.parameters(model, {}),))}
    return np.asarray(option).tolist()


@functools.lru_cache(maxsize=256)
def _observation_model(structure: Any, kinds: tuple) -> Any:
    shapes = any_rows(structure, kinds)
    function, count = shapes[1].observation_model, 2 + shapes[1].takes_times

    def arguments(model: AbstractModel, series: Series, given: Any) -> tuple:
        mean, varying, t = given
        return series.strata.parameters(model, varying, t), mean, t

    return _expression(lambda p, mean, t: function(*(mean, p, t)[:count]), arguments, *shapes)


class _Reading(Names):
    """A `p` that notes the values which a function reads from it."""

    def __init__(self, p: Names) -> None:
        super().__init__("parameter", p._values if p else {})
        self._p, self._read = p, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        return self._read.setdefault(name, self._p[name])


def _expression(function: Callable, arguments: Callable, *shapes: Any) -> Any:
    """That of `function(p, *arrays)`, or None if it has none. `arguments(*shapes)` gives these."""

    def inputs(*given: Any) -> tuple[dict[str, Any], list[Any]]:
        p, *arrays = arguments(*given)
        function(reading := _Reading(p), *arrays)
        return reading._read, arrays

    def call(*values: Any) -> Any:
        return function(
            Names("parameter", dict(zip(read, values, strict=False))), *values[len(read) :]
        )

    try:
        read, arrays = jax.eval_shape(inputs, *shapes)
        found = expressions.write(call, *read.values(), *arrays)
        # Not every distribution can be built again from its attributes.
        rows = arrays[0].shape[0] if arrays else 0
        jax.eval_shape(
            lambda *a: jax.tree.leaves(expressions.evaluate(found, a, rows)),
            *read.values(),
            *arrays,
        )
    except Exception:  # The fit is saved without it, and says so if it is ever needed.
        return None
    return found | {"reads": list(read)}


def restore_series(
    description: Mapping[str, Any], names: Sequence[str], label: str, times: Any, values: Any
) -> Observed:
    """Undo `describe_series`, given the rows that hold a value, in order of time."""
    given = dict(description)
    if rows := given.pop("rows", None):
        times, kept = np.array(rows["times"]), values
        values = np.full((len(times), *np.shape(kept)[1:]), np.nan)
        values[rows["seen"]] = kept
    for name in OPTIONS:
        if isinstance(option := given.get(name), dict):
            function = _restored(_of_parameters, json.dumps(*option.values()), label)
            given[name] = function(None) if option.get("constant") else function
    function = _restored(_of_rows, json.dumps(given.pop("distribution", None)), label)
    found = Observed(names, times, values, function, label=label, cumulative=False, **given)
    return found._with(ages=np.array(rows["ages"])) if rows and "ages" in rows else found


@functools.lru_cache(maxsize=256)
def _restored(function: Callable, text: str, label: str) -> Callable:
    """One function for one expression, so that it is compiled once."""
    return functools.partial(function, text, label)


def _of_parameters(text: str, label: str, p: Names) -> Any:
    return _evaluated(text, label, p)


def _of_rows(text: str, label: str, mean: Any, p: Names, t: Any) -> Any:
    return _evaluated(text, label, p, mean, t)


def _evaluated(text: str, label: str, p: Names, *arrays: Any) -> Any:
    if (expression := json.loads(text)) is None:
        raise InputError(
            f"The saved fit does not hold a function of series {label!r}. Give the series again, "
            "as je.load(path, model, observed=...)."
        )
    inputs = [jnp.asarray(each) for each in (*(p[name] for name in expression["reads"]), *arrays)]
    return expressions.evaluate(expression, inputs, arrays[0].shape[0] if arrays else 0)
