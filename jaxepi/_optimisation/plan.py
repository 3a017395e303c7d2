"""The result of `optimise`."""

from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

import numpy as np

from jaxepi._declaration import AbstractModel
from jaxepi._declaration.calendar import Dates
from jaxepi._optimisation.control import Control
from jaxepi._sensitivity.entries import Axes, Row, entry_names


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The best controls found.

    Attributes:
        controls: Their values by name, with periods along the first axis.
        objective: Its value there, averaged over any draws.
        baseline: Its value with every control at its baseline; NaN if the model fails there.
        by_draw: At each draw, the "objective" and "baseline"; and any "constraint" and
            "baseline_constraint".
        cost: What the controls cost.
        constraint: Its values, which are at most 0; None if there is none.
        shadow_price: How much one more unit of budget would improve the objective, or None.
        converged: Whether no better controls could be found nearby.
        evaluations: How many times the objective and its gradient were computed.
    """

    controls: dict[str, np.ndarray]
    objective: float
    baseline: float
    by_draw: dict[str, np.ndarray]
    cost: float
    constraint: np.ndarray | None
    shadow_price: float | None
    converged: bool
    evaluations: int
    _given: dict[str, Control]
    _axes: Axes

    def __repr__(self) -> str:
        return (
            f"Plan({', '.join(self.controls)}; objective {self.objective:.6g} against "
            f"{self.baseline:.6g} at baseline; cost {self.cost:.6g}"
            f"{'' if self.converged else '; not converged'})"
        )

    @property
    def params(self) -> dict[str, Any]:
        """The controls as the objective takes them, ready for `params=`."""
        return {name: self._given[name].parameter(v) for name, v in self.controls.items()}

    def rows(self) -> list[Row]:
        """A table of each entry's value and bounds, with "from" and "until" for each period."""
        rows: list[Row] = []
        for name, control in self._given.items():
            edges = control.times
            if isinstance(edges, Dates):
                edges = np.datetime64(0, "s") + np.round(edges.days * 86400).astype("m8[s]")
            spans: list[Row] = [{}]
            if edges is not None:
                spans = [{"from": a, "until": b} for a, b in pairwise(edges.tolist())]
            columns = {"value": self.controls[name], "lower": control.lower, "upper": control.upper}
            for j, entry in enumerate(entry_names(name, control.baseline.shape, self._axes)):
                rows += [
                    {"control": entry, **span}
                    | {key: float(a.reshape(len(spans), -1)[i, j]) for key, a in columns.items()}
                    for i, span in enumerate(spans)
                ]
        return rows

    def plot(self, model: AbstractModel | None = None) -> Any:
        """A matplotlib figure of each control between its bounds, on `model`'s calendar."""
        rows, own = iter(self.rows()), {}
        for name, values in self.controls.items():
            own[name] = list(islice(rows, values.size))
        from jaxepi._plots.plan import plot_plan

        return plot_plan(own, None if model is None else model.calendar)
