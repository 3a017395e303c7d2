"""Every function of a model in one form, for the checks that trace them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxepi._declaration.system import AbstractModel

Part = Callable[[Any, Any, Any, Any], Any]  # of (model, t, state, p)


def parts(model: "AbstractModel") -> dict[str, Part]:
    """By the names that messages give them."""
    return {
        "the initial state": lambda model, t, x, p: model.initial_state(p),
        **model.dynamics(),
        "the times of impulses": lambda model, t, x, p: model.impulse_times(),
        **{f"output {name!r}": partial(_output, name) for name in model.outputs},
        **{f"impulse {index}": partial(_jump, index) for index in range(len(model.impulses))},
    }


def exercise(model: "AbstractModel", t: Any) -> None:
    """Call every function at the initial state, so that its mistakes show."""
    p = model.at(t)
    state = model.initial_state(p)
    for part in list(parts(model).values())[1:]:
        part(model, t, state, p)


def _output(name: str, model: "AbstractModel", t: Any, x: Any, p: Any) -> Any:
    return model.output(name, t, x, p)


def _jump(index: int, model: "AbstractModel", t: Any, x: Any, p: Any) -> Any:
    return model.jump(index, t, x, p)
