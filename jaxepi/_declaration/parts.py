"""Every function of a model in one form, to be traced by checks or watched for changes."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax

from jaxepi._declaration.triggers import conditions, exercise_condition
from jaxepi._declaration.values import Function
from jaxepi._declaration.watch import Watched

if TYPE_CHECKING:
    from jaxepi._declaration.system import AbstractModel

_HOLD_FUNCTIONS = ("parameters", "impulses", "initial_layers", "step", "history")
Part = Callable[[Any, Any, Any, Any], Any]  # of (model, t, state, p)


def parts(model: "AbstractModel") -> dict[str, Part]:
    """By the names that messages give them."""
    return {
        "the initial state": lambda model, t, x, p: model.initial_state(p),
        **model.dynamics(),
        "the times of impulses": lambda model, t, x, p: model.impulse_times(),
        **{f"output {name!r}": partial(_output, name) for name in model.outputs},
        **{f"impulse {index}": partial(_jump, index) for index in range(len(model.impulses))},
        **{c.label: partial(exercise_condition, i) for i, c in enumerate(conditions(model))},
    }


def exercise(model: "AbstractModel", t: Any) -> None:
    """Call every function at the initial state, so that its mistakes show."""
    p = model.at(t)
    with jax.named_scope("the initial state"):
        # The barrier keeps a check from taking the initial state for the state at `t`.
        state = jax.lax.optimization_barrier(model.initial_state(p))
    for where, part in list(parts(model).items())[1:]:
        with jax.named_scope(where):
            part(model, t, state, p)


def static_functions(model: "AbstractModel") -> list[Any]:
    """The functions that lie in static fields, where flattening does not find them."""
    return [each.function for each in (*model.rate_functions(), *model.outputs.values())]


def stamped_fields(model: "AbstractModel") -> dict[str, Any]:
    """The fields that hold functions, with one stamp of all that the functions now reach."""
    fields = {name: value for name, value in vars(model).items() if name in _HOLD_FUNCTIONS}
    leaves, structure = jax.tree.flatten(fields, lambda leaf: isinstance(leaf, Function))
    held = [leaf.function for leaf in leaves if isinstance(leaf, Function)]
    watched = Watched([*static_functions(model), *held])
    watched.stamp = stamp = watched.watch.stamp()
    if not held:
        return {"watched": watched}
    leaves = [each.with_stamp(stamp) if isinstance(each, Function) else each for each in leaves]
    new = jax.tree.unflatten(structure, leaves)
    for field in {"parameters", "history"} & fields.keys():  # Flattening sorts a dict.
        new[field] = {name: new[field][name] for name in fields[field]}
    return {"watched": watched, **new}


def _output(name: str, model: "AbstractModel", t: Any, x: Any, p: Any) -> Any:
    return model.output(name, t, x, p)


def _jump(index: int, model: "AbstractModel", t: Any, x: Any, p: Any) -> Any:
    return model.jump(index, t, x, p)
