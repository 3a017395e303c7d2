"""Events that the state sets off: a `Switch` of a parameter, and a `Trigger` of a sudden change.

What they remember lies in the state beside the compartments, under names in brackets: each
switch's value, what triggers have added to parameters, and whether each condition was above zero.
"""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError
from jaxepi._declaration.alignment import aligned
from jaxepi._declaration.calendar import undated
from jaxepi._declaration.layout import State
from jaxepi._declaration.names import Names, error_context, overridden
from jaxepi._declaration.reshaping import placed, rearranged
from jaxepi._declaration.values import Frozen, Function, as_names
from jaxepi._numerics.jaxpr import guard

if TYPE_CHECKING:
    from jaxepi._declaration.system import AbstractModel


@dataclass(frozen=True)
class Switch:
    """A parameter that is 0, then 1 from when `on` rises through zero, until `off` does.

    It stands in for any parameter, in a model or in `params=`, and is recorded under its name.

    Args:
        on: A function of `(t, x, p)`, such as `x.I - 3500`. An array switches strata apart.
        off: Another; without it the switch stays on.
        at_start: Whether the switch starts on if `on` is above zero at the start.

    Example:
        >>> lockdown = je.Switch(lambda t, x, p: x.I - 3500, lambda t, x, p: 500 - x.I)
    """

    on: Callable[..., ArrayLike]
    off: Callable[..., ArrayLike] | None = None
    _: KW_ONLY
    at_start: bool = False

    def __post_init__(self) -> None:
        Function(self.on, "t, x, p", "A Switch's on")
        if self.off is not None:
            Function(self.off, "t, x, p", "A Switch's off")

    def __call__(self, p: Names) -> Array:
        """A model holds a switch as a function of `p`, and calls it only where it has no state."""
        name = _public(p._pending[-1])
        raise InputError(
            f"{name!r} is a Switch, whose value depends on the path so far, and here there is no "
            f"path. Give it a value, as in params={{{name!r}: 0}}, or do not read it here."
        )


class Trigger(eqx.Module):
    """A sudden change whenever `when` rises through zero. List it in a model's `impulses`.

    Args:
        when: A function of `(t, x, p)`, such as `x.I - 100`. An array acts in each stratum apart.
        change: A function of `(t, x, p)` that returns `{compartment: amount}` to add.
        at_start: Whether it also acts at the start, if `when` is above zero there.
        parameters: The parameters that `change` may add to, as it does to compartments.

    Example:
        >>> cull = je.Trigger(lambda t, x, p: x.I - 100, lambda t, x, p: {"I": -0.9 * x.I})
    """

    when: Function
    change: Function
    at_start: bool = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        when: Callable[..., ArrayLike],
        change: Callable[..., Mapping[str, ArrayLike]],
        *,
        at_start: bool = False,
        parameters: Sequence[str] = (),
    ) -> None:
        self.when = Function(when, "t, x, p", "A Trigger's when")
        self.change = Function(change, "t, x, p", "A Trigger's change")
        self.at_start, self.parameters = bool(at_start), as_names(parameters, "parameters")

    @property
    def times(self) -> np.ndarray:
        """Unlike an `Impulse`, it has no times that are known before the run."""
        return np.zeros(0)


class Condition(NamedTuple):
    """A function that sets `switch` to `value`, or else fires an `impulse`, as it passes zero."""

    label: str
    function: Callable[..., ArrayLike]
    at_start: bool
    impulse: int = -1
    switch: str | None = None
    value: float = 1.0

    @property
    def flag(self) -> str:
        """The name in the state of whether it was above zero when last looked at."""
        return f"({self.label} is above zero)"


def switches(model: "AbstractModel") -> dict[str, Switch]:
    """The model's switches, in the order of their names."""
    held = {n: v.function for n, v in model.parameters.items() if isinstance(v, Function)}
    return {name: each for name, each in sorted(held.items()) if isinstance(each, Switch)}


def conditions(model: "AbstractModel") -> list[Condition]:
    """In the order in which they act at one time: the switches', then the triggers'."""
    found = []
    for name, each in switches(model).items():
        found.append(
            Condition(f"`on` of Switch {_lasting(name)!r}", each.on, each.at_start, switch=name)
        )
        if each.off is not None:
            found.append(
                Condition(f"`off` of Switch {_lasting(name)!r}", each.off, False, -1, name, 0.0)
            )
    for index, trigger in enumerate(model.impulses):
        if isinstance(trigger, Trigger):
            label = f"`when` of the Trigger that is impulse {index}"
            found.append(Condition(label, trigger.when, trigger.at_start, index))
    return found


def refuse_triggers(model: "AbstractModel", what: str, remedy: str = "") -> None:
    """Refuse a model with a `Switch` or a `Trigger`, for a calculation that cannot follow one."""
    for each in conditions(model):
        if each.switch is None:
            named = f"the Trigger that is impulse {each.impulse}"
            fix = "Leave it out with model.replace(impulses=...)"
        else:
            named = f"the Switch {_public(each.switch)!r}"
            fix = f"Hold it off or on, as in params={{{_public(each.switch)!r}: 0}}"
        raise InputError(f"{what} cannot follow {named}. {fix}{remedy and ', or ' + remedy}.")


def switched_off(model: "AbstractModel") -> Any:
    """The model before anything has fired: with each switch at 0, and without its triggers."""
    if not conditions(model):
        return model
    shapes = jax.eval_shape(lambda: model.carried(undated(model).at(0.0)))
    zeros = {name: np.zeros(shapes[_value(name)].shape) for name in switches(model)}
    impulses = tuple(each for each in model.impulses if not isinstance(each, Trigger))
    return model._with(parameters=model.parameters | zeros, impulses=impulses)


def with_switch_outputs(model: "AbstractModel") -> Mapping[str, Function]:
    """The model's outputs, and one for each switch whose name is free."""
    names = [name for name in map(_public, switches(model)) if name not in model.recordable]
    return Frozen({**model.outputs, **{n: _reader(n) for n in names}}) if names else model.outputs


def in_force(model: "AbstractModel", state: Mapping[str, Array], p: Names) -> Names:
    """`p` with the switches' values, and the triggers' changes, that a state holds."""
    values: dict[str, Any] = {n: state[_value(n)] for n in switches(model) if _value(n) in state}
    for name in changed_parameters(model):
        if _added(name) in state:
            values[_declared(name)] = p._values.get(_declared(name), p._values[name])
            values[name] = _Shifted(name, state[_added(name)])
    if not values:
        return p
    p = overridden(p, values)
    p._along = {**p._along, **{_declared(name): axes for name, axes in p._along.items()}}
    return p


def before_start(model: "AbstractModel", p: Names) -> Names:
    """The `p` that the initial state sees, in which every switch is off."""
    return in_force(model, {_value(name): jnp.zeros(()) for name in switches(model)}, p)


def initial_memory(model: "AbstractModel", history: State, p: Names) -> State:
    """What the switches and triggers keep in the state, all at zero."""
    if not (listed := conditions(model)):
        return {}
    model.require_parameters(dict.fromkeys(changed_parameters(model)))
    shapes = {
        _added(name): jnp.shape(before_start(model, p)[name]) for name in changed_parameters(model)
    }
    shapes |= {_value(name): () for name in switches(model)}

    def evaluated() -> list[Array]:
        state = model.layout.zeros() | history | {k: jnp.zeros(v) for k, v in shapes.items()}
        return [_evaluate(model, each, jnp.zeros(()), state, p) for each in listed]

    # A condition may read a switch, whose shape comes from other conditions.
    known = None
    while known != shapes:
        known = dict(shapes)
        for each, found in zip(listed, jax.eval_shape(functools.partial(evaluated)), strict=True):
            shapes[each.flag] = found.shape
            if each.switch is not None:
                name = _value(each.switch)
                shapes[name] = np.broadcast_shapes(shapes[name], found.shape)
    return {name: jnp.zeros(shape) for name, shape in shapes.items()}


def is_memory(name: str) -> bool:
    """Whether an entry of the state belongs to the switches and triggers."""
    return name.startswith("(")


def is_binary(name: str) -> bool:
    """Whether such an entry is always 0 or 1."""
    return not name.startswith("(added to ")


def begin(model: "AbstractModel", t: ArrayLike, state: State, p: Names) -> State:
    """An initial state in which a condition that is above zero counts as having risen already."""
    passed = [each for each in conditions(model) if not each.at_start]
    return state | {c.flag: (_evaluate(model, c, t, state, p) > 0).astype(float) for c in passed}


def levels(model: "AbstractModel", t: ArrayLike, state: State, p: Names) -> list[Array]:
    """The conditions' values an instant after `t`, so that `t - 25` is above zero at 25."""
    t = jnp.asarray(t, float)
    limits = jnp.finfo(t.dtype)
    later = t + jax.lax.stop_gradient(_instant(t, 8 * limits.eps) + limits.eps**3)
    return [_evaluate(model, each, later, state, p) for each in conditions(model)]


def look(model: "AbstractModel", t: ArrayLike, state: State, p: Names) -> tuple[State, list[Array]]:
    """The state with its flags brought up to date, and where each condition has just risen.

    Call `fire` for each condition in turn and then look again, until none has risen.
    """
    pairs = zip(conditions(model), levels(model, t, state, p), strict=True)
    above = {each.flag: level > 0 for each, level in pairs}
    risen = [now & (state[flag] == 0) for flag, now in above.items()]
    return state | {flag: now.astype(float) for flag, now in above.items()}, risen


def fire(
    model: "AbstractModel", condition: Condition, t: ArrayLike, state: State, p: Names, risen: Array
) -> tuple[State, State]:
    """The state with its new switches and parameters, and what is yet to add to compartments."""
    if condition.switch is not None:
        name = _value(condition.switch)
        return state | {name: jnp.where(risen, condition.value, state[name])}, {}
    amounts, layout = model.jump(condition.impulse, t, state, p), model.layout
    for name, amount in amounts.items():
        what = f"The {condition.label}, which changes {name!r},"
        where = placed(risen, layout.axes(name), model.axes, what) > 0
        where = rearranged(where, layout.axes(name), layout.dimensions(name))
        amounts[name] = jnp.where(where, amount, 0.0)
    trigger: Any = model.impulses[condition.impulse]
    if not trigger.parameters:
        return state, amounts
    p, changed = in_force(model, state, p), {}
    with error_context(f"impulse {condition.impulse}"):
        given = trigger.change(t, model.view(state), p)
        for name in (name for name in trigger.parameters if name in given):
            old, amount = state[_added(name)], aligned(given[name], model.axes, repr(name))
            # In this order, a change that takes a parameter to 0 leaves exactly 0.
            new = jax.lax.optimization_barrier(p[name] + amount) - p[_declared(name)]
            changed[_added(name)] = new = jnp.where(risen, new, old)
            if new.shape != old.shape:
                raise InputError(
                    f"Parameter {name!r} has shape {old.shape}, but its change has shape "
                    f"{new.shape}. Give the parameter a value for each stratum."
                )
    return state | changed, amounts


def all_fired(model: "AbstractModel", t: ArrayLike, state: State, p: Names) -> State:
    """The state with every switch on, and every parameter changed, for a checksum to see them."""
    for each in conditions(model):
        if each.value:
            state = fire(model, each, t, state, p, state[each.flag] == 0)[0]
    return state


def exercise_condition(index: int, model: "AbstractModel", t: Any, state: State, p: Names) -> Any:
    """Evaluate a condition and fire it, so that its mistakes show."""
    condition = conditions(model)[index]
    level = _evaluate(model, condition, t, state, p)
    return level, fire(model, condition, t, state, p, level > 0)


def _evaluate(
    model: "AbstractModel", condition: Condition, t: ArrayLike, state: State, p: Names
) -> Array:
    with error_context(condition.label):
        given = condition.function(t, model.view(state), in_force(model, state, p))
        value = jnp.asarray(aligned(given, model.axes, "The value"), float)
        sizes = zip(value.shape[::-1], model.shape[::-1], strict=False)
        if value.ndim > len(model.shape) or any(own not in (1, size) for own, size in sizes):
            raise InputError(
                f"The value has shape {value.shape}, but must be one number, or an array over the "
                f"strata, of shape {model.shape}."
            )
        return value


@guard
def _instant(t: Array, share: Array) -> Array:
    return share * jnp.abs(t)


class _Shifted(Function):
    """A parameter's declared value, plus what triggers have added."""

    def __init__(self, name: str, added: Array) -> None:
        self.name, self.added = name, added

    def __call__(self, *args: Any) -> Array:
        return args[0][_declared(self.name)] + self.added


def changed_parameters(model: "AbstractModel") -> list[str]:
    """The parameters that triggers may add to."""
    named = (name for each in model.impulses for name in getattr(each, "parameters", ()))
    return list(dict.fromkeys(named))


@functools.cache
def _reader(name: str) -> Function:
    return Function(functools.partial(_read, name), "t, x, p", name)


def _read(name: str, t: Array, x: Names, p: Names) -> Array:
    return p[name]


def _public(name: str) -> str:
    """A scenario keeps a parameter's old value as, for example, "beta (before change 1)"."""
    return name.split(" (")[0]


def _lasting(name: str) -> str:
    """The name from before any scenario, so that one can go on from a fitted model's state."""
    return re.sub(r" \(before change \d+\)", "", name)


def _value(name: str) -> str:
    return f"(value of {_lasting(name)})"


def _added(name: str) -> str:
    return f"(added to {name})"


def _declared(name: str) -> str:
    return f"{name} (as declared)"
