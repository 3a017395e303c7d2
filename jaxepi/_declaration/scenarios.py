"""Scenarios: changes to a model's parameters or initial state, from the start or a given time."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._declaration.calendar import as_times, numbers
from jaxepi._declaration.inputs import as_initial
from jaxepi._declaration.labels import bare
from jaxepi._declaration.names import Names, overridden
from jaxepi._declaration.schedules import Piecewise
from jaxepi._declaration.system import AbstractModel
from jaxepi._declaration.triggers import changed_parameters
from jaxepi._declaration.values import Function, as_mapping
from jaxepi._numerics.types import Params, Time

BASELINE = "Baseline"  # What results call the model without a change.
M = TypeVar("M", bound=AbstractModel)
_KEYS = ("params", "initial", "since")
_ONE_TIME = "since must be one time or date, from which 'params' hold."


class Scenario(eqx.Module):
    """Changes to a model. With none, it is the baseline.

    Attributes:
        params: New values by name. A function of `p` sees the old values: `lambda p: p.beta / 2`.
        since: The time from which `params` hold; None for the start.
        initial: New initial values.
    """

    params: Params | None = None
    since: Time = None
    initial: Any = None
    description: str = eqx.field(static=True, default="")

    @staticmethod
    def of(given: Any, model: AbstractModel) -> "Scenario":
        """A scenario written as new parameter values, or as `params`, `initial` and `since`."""
        if isinstance(given, Scenario):
            return given.checked(model)
        given = as_mapping(given, "A scenario")
        if not any(key in given and key not in model.parameters for key in _KEYS):
            given = {"params": given}
        for key in given:
            if key not in _KEYS:
                raise InputError(
                    f"Beside 'params', 'initial' or 'since', the key {key!r} has no meaning. Write "
                    "{'params': {'beta': 0.2}, 'since': 30}."
                )
        if given.get("since") is not None and not given.get("params"):
            raise InputError(_ONE_TIME)
        return Scenario(**given).checked(model)

    def checked(self, model: AbstractModel) -> "Scenario":
        """The scenario in arrays and model times, ready to pass through `jit`."""
        model.require_parameters(self.params)
        since, initial = None if self.since is None else as_times(self.since, "since"), self.initial
        if since is not None and (numbers(since).shape or not np.isfinite(numbers(since))):
            raise InputError(_ONE_TIME)
        params, since = model.calendar.convert((model.arranged(self.params), since))
        layer = None if initial is None else as_initial(initial, model.layout)
        return Scenario(params, jax.tree.map(np.asarray, since), layer)

    def apply(self, model: M) -> M:
        """The model under this scenario."""
        model = changed(model, self.params, self.since) if self.params else model
        return model if self.initial is None else model.bind(None, self.initial)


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


def changed(model: M, params: Params, since: Time = None) -> M:
    """The model with parameters changed, at all times or from `since` on."""
    model.require_parameters(params)
    new = model.arranged(params)
    tag = f"change {sum(name.startswith('(since ') for name in model.parameters) + 1}"
    timed = since is not None
    for name in new.keys() & changed_parameters(model) if timed else ():
        raise InputError(
            f"A Trigger changes {name!r}, so a scenario from a given time could mean its declared "
            "value or the one then in force. Multiply it by a new parameter, and change that."
        )
    relative = tuple(name for name in new if timed or isinstance(bare(new[name]), Function))
    if not relative:
        return model.with_parameters(new)
    when = as_times(since if timed else 0.0, "since")
    switch = Piecewise(jax.tree.map(lambda t: t * np.ones(2), when), [0, 1])
    parameters = {**new, f"(since {tag})": switch if timed else np.ones(())}
    along: dict[str, tuple[str, ...]] = {}
    for name in relative:
        before, after = f"{name} (before {tag})", f"{name} (after {tag})"
        parameters |= {before: model.parameters[name], after: new[name]}
        parameters[name] = _Changed(name, tag, relative, timed)
        if name in model.parameter_axes:
            along |= dict.fromkeys((before, after), model.parameter_axes[name])
    return model.with_parameters(parameters, along)
