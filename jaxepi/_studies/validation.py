"""External validation: series that are compared with a fit, and play no part in it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxepi
from jaxepi._calibration.observation.data import align
from jaxepi._fitting.fitted_model import pooled
from jaxepi._fitting.predictive_checks import FittedSeries, split
from jaxepi._fitting.scores import error_note, score_table
from jaxepi._plots.fit import plot_fit
from jaxepi._reports import parts
from jaxepi._reports.pictures import Drawing
from jaxepi._results.labelled import labelled_series
from jaxepi._studies.outcome import Table

_DRAWS = 1000
_TITLE = "Series that were not fitted"


def validate(fit: "jaxepi.Fit", listed: Sequence["jaxepi.Observed"]) -> tuple[Table, parts.Section]:
    """The model's own values beside these series: for the terminal, and for the report."""
    compared = _compared(fit, listed)
    scores = score_table(compared)

    def figure() -> Any:  # There is no error of observing, and so no outer band.
        bare = [replace(each, replicated=each.fitted[:1]) for each in compared]
        return plot_fit(bare, fit._calendar, error_note, False)

    rows = [
        [
            *(str(name), f"{s.points:,.0f}", parts.percent(s.error)),
            *(parts.percent(s[each], 0) for each in ("coverage_50", "coverage_95")),
        ]
        for name, s in scores.iterrows()
    ]
    header = ["Series", "Values", "Error", "Inside the 50% interval", "Inside the 95% interval"]
    caption = "Each series against the model's own value, with no error of observing it."
    errors = "; ".join(f"{row[0]}, {row[2]}" for row in rows)
    section = parts.Section(
        _TITLE,
        [Drawing(figure, caption), parts.Table(header, rows, range(1, 5))],
        [f"Against series that were not fitted, the root-mean-square errors are: {errors}."],
    )
    frame = scores.reset_index()
    return Table("validation", _TITLE, list(frame), frame.values.tolist(), figure=figure), section


def _compared(fit: "jaxepi.Fit", listed: Sequence["jaxepi.Observed"]) -> list[FittedSeries]:
    model, data = align(fit.bind(), listed, fit.settings["start"])
    paths = pooled(fit.predict(data.grid, record=data.record, draws=_DRAWS))
    found: list[FittedSeries] = []
    for series in data.series:
        values = np.asarray(jax.jit(jax.vmap(partial(series.expected, model=model)))(paths))
        seen = labelled_series(model, series, series.values, {"time": np.asarray(series.times)})
        found += split(seen, values, values)
    return found
