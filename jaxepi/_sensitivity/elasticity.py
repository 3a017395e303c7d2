"""Elasticities of any differentiable result."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError, SimulationError, unknown
from jaxepi._declaration import AbstractModel, By
from jaxepi._declaration.inputs import as_parameters
from jaxepi._declaration.placement import has_labels, model_used
from jaxepi._declaration.values import Frozen, as_floats
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Params, PyTree
from jaxepi._sensitivity.entries import Axes, Layout, ModelAxes, Row, entry_names
from jaxepi._sensitivity.varying import (
    refilled,
    relative,
    require_finite,
    select_from_model,
    select_values,
    with_values,
)

_MODES: dict[str, Any] = {"forward": jax.jacfwd, "reverse": jax.jacrev}


@jax.tree_util.register_pytree_node_class
class Elasticities(dict[str, Any]):
    """A dict of d log f / d log p by parameter, each shaped (*f.shape, *p.shape).

    If the result is itself a dict, so is each entry: `found["beta"]["I"]`.

    Attributes:
        value: The result itself.
    """

    def __init__(self, items: Any, value: PyTree = None, axes: Axes | None = None) -> None:
        super().__init__(items)
        self.value, self._axes = value, axes or Frozen({})

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        return (list(self.values()), self.value), (tuple(self), self._axes)

    @classmethod
    def tree_unflatten(cls, static: PyTree, children: PyTree) -> "Elasticities":
        return cls(zip(static[0], children[0], strict=True), children[1], static[1])

    def rows(self) -> list[Row]:
        """A table, largest first. It has a "result" column unless the result is one number."""
        named = isinstance(self.value, Mapping)
        rows = []
        for key, value in self.value.items() if named else [("result", self.value)]:
            arrays = {name: each[key] if named else each for name, each in self.items()}
            layout = Layout.of(arrays, np.ndim(value))
            names, table = layout.names(self._axes), layout.join(arrays).reshape(np.size(value), -1)
            results = entry_names(key, np.shape(value), self._axes)
            for result, line in zip(results, table, strict=True):
                lead = {"result": result} if named or np.ndim(value) else {}
                rows += [
                    {**lead, "parameter": names[i], "elasticity": float(line[i]) + 0.0}
                    for i in np.argsort(-abs(line), kind="stable")
                ]
        return rows

    def plot(self, title: str | None = None, *, most: int = 15) -> Any:
        """A tornado chart of the `most` largest that are not 0."""
        from jaxepi._plots.sensitivity import plot_elasticities

        return plot_elasticities(self.rows(), title, most)


def elasticities(
    function: Callable[[Any], Any],
    params: Params | AbstractModel,
    *,
    wrt: str | Sequence[str] | None = None,
    time: float = 0.0,
    mode: str | None = None,
) -> Elasticities:
    """The percentage change in a result for a 1% change in each parameter: d log f / d log p.

    An array, or a time-varying parameter, has an elasticity for each of its values. The elasticity
    is 0 for a parameter that is 0, and NaN for an entry of the result that is 0. It works under
    `jit` and `vmap`.

    Args:
        function: Takes something like `params`, and gives a number, an array or a dict of them.
        params: Values by name, or a model.
        wrt: The names to vary; by default, all that are not functions of the others. With a model,
            a compartment stands for its initial value.
        time: With such a compartment, the time at which `function` starts the model.
        mode: "forward" or "reverse" differentiation; by default, the one with fewer passes.

    Raises:
        InputError: If a name is wrong, or the whole result is 0.
        SimulationError: If the result or a derivative is not finite.

    Example:
        >>> sir = je.models.sir()
        >>> je.elasticities(lambda p: je.r0(sir, p), {"beta": 1.7, "gamma": 0.5})
        >>> je.elasticities(je.r0, sir).plot("R0")
    """
    if not callable(function):
        raise InputError(
            "elasticities needs a function first, such as lambda p: je.r0(model, p), "
            f"not {function!r:.60}."
        )
    if mode is not None and mode not in _MODES:
        raise unknown("mode", mode, _MODES)
    rebuild: Callable[[Any], Any]
    axes: Axes
    if isinstance(params, AbstractModel):
        at = select_from_model(params, wrt, time)
        rebuild, axes = partial(with_values, params, at), ModelAxes(params)
    else:
        given, axes = as_parameters(params), Frozen({})
        given |= {name: value for name, value in params.items() if isinstance(value, By)}
        if any(map(has_labels, params.values())) and (used := model_used(lambda: function(given))):
            labelled = used.arranged({n: v for n, v in params.items() if has_labels(v)})
            given, axes = given | labelled, ModelAxes(used.with_parameters(labelled))
        at = select_values(given, wrt)
        rebuild = partial(refilled, given)

    def result(values: Params) -> PyTree:
        return _as_result(function(rebuild(values)))

    point = {name: jnp.asarray(each) for name, each in at.items()}
    value = result(point)
    if mode is None:
        few = sum(map(np.size, jax.tree.leaves(value))) < Layout.of(at).size
        mode = "reverse" if few else "forward"
    # Under `jit`, the value that comes with the derivatives spares compiling the one above.
    slopes, again = _MODES[mode](lambda values: (result(values),) * 2, has_aux=True)(point)
    value = again if is_traced(value) else value
    found = _scaled(slopes, value, point)
    ordered = Elasticities({name: found[name] for name in at}, value, axes)
    if not is_traced(ordered):
        _check(ordered)
    return ordered


def _as_result(found: Any) -> PyTree:
    if hasattr(found, "keys"):
        return {n: jnp.asarray(as_floats(found[n], f"Result {n!r}")) for n in list(found.keys())}
    return jnp.asarray(as_floats(found, "The function's result"))


@jax.jit
def _scaled(slopes: PyTree, value: PyTree, point: dict[str, Any]) -> dict[str, Any]:
    return {
        name: jax.tree.map(lambda f, s, n=name: relative(s[n], f, point[n]), value, slopes)
        for name in point
    }


def _check(found: Elasticities) -> None:
    values = [np.asarray(each) for each in jax.tree.leaves(found.value)]
    if not all(np.isfinite(each).all() for each in values):
        raise SimulationError("The result is not finite at these parameters: it has no elasticity.")
    if not any(each.any() for each in values):
        raise InputError(
            "The result is 0 at these parameters, so it has no relative change. "
            "Use jax.grad for its derivatives."
        )
    require_finite(
        (name, np.asarray(each)[value != 0])
        for name, entry in found.items()
        for value, each in zip(values, jax.tree.leaves(entry), strict=True)
    )
