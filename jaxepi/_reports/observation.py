"""The table of how each series is tied to the model."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi._fitting.fit import Fit
from jaxepi._reports.parts import Table, percent, span


def observation_table(fit: Fit) -> list[Table]:
    """What each series measures, its errors and its reporting. Early formats do not say."""
    described = zip(fit.settings["series"].items(), fit.settings.get("observed", ()), strict=False)
    rows = [
        [
            label,
            _measured(fit, names, given),
            _family(given["distribution"]) or "Your own function",
            "; ".join(_reporting(given)),
        ]
        for (label, names), given in described
    ]
    header = ["Series", "Measures", "Distribution", "Allows for"]
    kept = 3 + any(row[3] for row in rows)
    return [Table(header[:kept], [row[:kept] for row in rows], (), "Observations")] * bool(rows)


def _measured(fit: Fit, names: Sequence[str], given: Mapping[str, Any]) -> str:
    parts = [" + ".join(names)]
    parts += [f"in {axis} {' + '.join(labels)}" for axis, labels in given["stratum"].items()]
    parts += ["summed over strata"] * given["total"]
    window = given["window"]
    if isinstance(window, str):
        over = f"each {window}"
    else:
        over = "each row's window" if np.ndim(window) else span(fit._calendar, window)
    if given.get("average"):
        parts.append(f"averaged over {over}")
    elif fit._model is not None and names[0] in fit.model.flows:
        parts.append(f"counted over {over}")
    return ", ".join(parts)


def _family(expression: Mapping[str, Any] | None) -> str:
    outline = (expression or {}).get("outline")
    return outline.get("family", "") if isinstance(outline, Mapping) else ""


def _reporting(given: Mapping[str, Any]) -> Iterator[str]:
    if (delay := given.get("delay")) is not None:
        family = _family(next(iter(delay.values()))) if isinstance(delay, Mapping) else ""
        yield "a delay" + f" ({family})" * bool(family)
    if "weekday" in given:
        yield "the day of the week"
    if (shares := given.get("completeness")) is not None:
        listed = isinstance(shares, list) and np.ndim(shares) == 1
        said = f" ({', '.join(percent(each, 0) for each in shares)} reported)" if listed else ""
        yield f"incomplete latest values{said}"
    if "correlation" in given:
        yield "correlated errors"
