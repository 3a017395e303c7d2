"""Local sensitivity analysis: the derivatives of a trajectory in its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError, unknown
from jaxepi._base.limits import require_memory
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.failure import raise_failure
from jaxepi._engines.core.horizon import require_drawn
from jaxepi._engines.core.method import Deterministic
from jaxepi._engines.core.timeline import check_times
from jaxepi._engines.request import as_record, prepare, recorded_bytes
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Params, PyTree, Times
from jaxepi._sensitivity.entries import Layout, ModelAxes
from jaxepi._sensitivity.varying import relative, require_finite, select_from_model, with_values


class Sensitivities(eqx.Module):
    """Derivatives through time: `found["I"]["beta"]` is dI/dbeta, as (time, *axes, *beta.shape).

    Attributes:
        times: The saved times, as numbers.
        values: The trajectory itself, by name.
        params: The values at which the derivatives were taken.
    """

    times: Float[Array, " time"]
    values: dict[str, Array]
    params: dict[str, Array]
    names: tuple[str, ...] = eqx.field(static=True)
    _slopes: dict[str, dict[str, Array]]
    _model: AbstractModel

    def __getitem__(self, name: str) -> dict[str, Array]:
        if name not in self.names:
            raise unknown("recorded name", name, self.names)
        return self._slopes[name]

    def __repr__(self) -> str:
        return f"Sensitivities({', '.join(self.names)} to {', '.join(self.params)})"

    @property
    def elasticities(self) -> dict[str, dict[str, Array]]:
        """d log y / d log p, by name and then by parameter; NaN where the value is 0."""
        return {
            name: {p: relative(self[name][p], self.values[name], v) for p, v in self.params.items()}
            for name in self.names
        }

    def plot(
        self, names: str | Sequence[str] | None = None, *, relative: bool = False, most: int = 6
    ) -> Any:
        """The effect of a 1% rise in each of the `most` influential parameters, summed over strata.

        Args:
            names: What to plot; by default, all that was recorded.
            relative: Whether to show the effect as a percentage of the value.
            most: How many parameters to show.
        """
        layout, count, curves = Layout.of(self.params), len(self.times), {}
        at = np.nan_to_num(layout.join(self.params), posinf=0, neginf=0)
        influence = np.zeros(layout.size)
        for name in [names] if isinstance(names, str) else names or self.names:
            effect = layout.join(self[name]).reshape(count, -1, layout.size).sum(1) * at
            total = np.reshape(self.values[name], (count, -1)).sum(1, keepdims=True)
            curves[name] = effect / (np.where(total == 0, np.nan, total) if relative else 100)
            reach = abs(np.nan_to_num(curves[name])).max(0)
            influence = np.maximum(influence, reach / (reach.max() or 1))
        order = np.argsort(-influence, kind="stable")[: whole(most, "most")]
        labels = layout.names(ModelAxes(self._model))
        lines = {name: {labels[i]: each[:, i] for i in order} for name, each in curves.items()}
        unit = f"{'% change' if relative else 'Change'} for a 1% rise"
        from jaxepi._plots.sensitivity import plot_through_time

        return plot_through_time(self._model.calendar, self.times, lines, unit)


def sensitivities(
    model: AbstractModel,
    times: Times,
    method: Deterministic | None = None,
    *,
    params: Params | None = None,
    initial: Params | None = None,
    wrt: str | Sequence[str] | None = None,
    record: str | Sequence[str] | None = None,
) -> Sensitivities:
    """Run a model as `simulate` does, with the derivative of every value in every parameter.

    Args:
        model: A `Model` or a `StepModel`.
        times: Times in order, or dates. The first is the start.
        method: A deterministic engine; by default `ODE()`, or `MeanField()` for a `StepModel`.
        params: Parameter values that override the model's.
        initial: Initial values that override the model's.
        wrt: The parameters to vary, and compartments for their initial values; by default, every
            parameter that is not a function of the others.
        record: Compartments, outputs and flows to keep; by default, all but the flows.

    Example:
        >>> found = je.sensitivities(je.models.sir(), range(15), record="I")
        >>> found["I"]["beta"], found.elasticities["I"]["gamma"], found.plot()
    """
    model, times, engine = prepare(model, times, method, params, initial)
    if not isinstance(engine, Deterministic):
        raise InputError(
            f"{type(engine).__name__} samples paths at random, and sensitivities are those of one "
            "deterministic path. Use ODE() or MeanField()."
        )
    times, names = require_drawn(model, times), as_record(record, model)
    at = select_from_model(model, wrt, times[0])
    size = Layout.of(at).size
    require_memory(
        3 * size * len(times) * recorded_bytes(model, names),
        f"Keeping derivatives in {size:,} numbers at {len(times):,} times",
        "Vary fewer parameters with wrt=, or record fewer names or times.",
    )
    slopes, (values, failure) = _differentiate(model, times, engine, names, at)
    slopes = raise_failure(model, failure, slopes)
    if not is_traced(slopes):
        require_finite((p, slopes[name][p]) for p in at for name in names)
    return Sensitivities(jnp.asarray(times), values, dict(at), names, slopes, model)


@eqx.filter_jit
def _differentiate(
    model: AbstractModel, times: Array, method: Deterministic, names: tuple[str, ...], at: Params
) -> PyTree:
    timing = check_times(model, times)

    def path(values: Mapping[str, Array]) -> PyTree:
        found = method.solve(with_values(model, at, values), jnp.where(timing.ok, times, 0), names)
        return found.values, (found.values, timing.then(found.failure))

    return jax.jacfwd(path, has_aux=True)(at)
