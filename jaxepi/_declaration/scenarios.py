"""What-if changes to a model's parameters, from the start or from a given time."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._declaration.calendar import as_times
from jaxepi._declaration.names import Names, overridden
from jaxepi._declaration.schedules import Piecewise
from jaxepi._declaration.system import AbstractModel
from jaxepi._declaration.values import Function

BASELINE = "Baseline"  # What results call the model without a change.
M = TypeVar("M", bound=AbstractModel)


@jax.tree_util.register_static
class _Changed(Function):
    """A parameter that is its old value until a switch is on, and then its new one."""

    def __init__(self, name: str, tag: str, changed: tuple[str, ...], timed: bool) -> None:
        self.key = (name, tag, changed, timed)
        self.function = _Changed._value  # It reads nothing from outside.

    def __call__(self, *args: Any) -> Any:
        return self._value(*args)

    def with_stamp(self, stamp: Any) -> Function:
        return self

    def _value(self, p: Names) -> Any:
        name, tag, changed, timed = self.key
        # The new value may be a function of p, in which every changed parameter is as it was.
        restored = {
            n: p._values[f"{n} (before {tag})"] for n in changed if f"{n} (before {tag})" in p
        }
        before = overridden(p, restored)
        new = before[f"{name} (after {tag})"]
        return (
            jnp.where(p[f"(since {tag})"] > 0, new, p[f"{name} (before {tag})"]) if timed else new
        )

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Changed) and other.key == self.key


def changed(model: M, params: Mapping[str, Any] | None, since: Any = None) -> M:
    """The model with parameters changed, at all times or from `since` on.

    A new value may be a function of `p`, which sees the old values: `lambda p: 0.5 * p.beta`.
    """
    model.require_parameters(params)
    new = model.arranged(params)
    tag = f"change {sum(name.startswith('(since ') for name in model.parameters) + 1}"
    timed = since is not None
    relative = tuple(name for name in new if timed or isinstance(new[name], Function))
    if not relative:
        return model._with(parameters={**model.parameters, **new})
    when = as_times(since if timed else 0.0, "since")
    switch = Piecewise(jax.tree.map(lambda t: t * np.ones(2), when), [0, 1])
    parameters = {**model.parameters, **new, f"(since {tag})": switch if timed else np.ones(())}
    for name in relative:
        parameters[f"{name} (before {tag})"] = model.parameters[name]
        parameters[f"{name} (after {tag})"] = new[name]
        parameters[name] = _Changed(name, tag, relative, timed)
    return model._with(parameters=parameters)
