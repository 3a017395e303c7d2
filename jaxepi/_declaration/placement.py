"""Giving the values of parameters the shapes that a model's functions expect of them."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi._base.errors import InputError, listing
from jaxepi._declaration.alignment import (
    Axes,
    ForeignLabels,
    Form,
    aligned,
    fitting_axes,
    goes_by_position,
)
from jaxepi._declaration.broadcasting import (
    broadcast,
    can_trace,
    shape_at_a_time,
    warn_ambiguous,
)
from jaxepi._declaration.by_axes import by_axes
from jaxepi._declaration.inputs import as_parameters
from jaxepi._declaration.labels import labels_of
from jaxepi._declaration.names import parameters_read
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.values import as_mapping

if TYPE_CHECKING:
    from jaxepi._declaration.system import AbstractModel

_asking = ContextVar("asking_for_model", default=False)


class _Found(BaseException):
    """Stops a user's function at the first model with axes."""


def note_use(model: "AbstractModel") -> None:
    """Answer `model_used`, if it is asking."""
    if model.axes and _asking.get():
        raise _Found(model)


def has_labels(value: Any) -> bool:
    """Whether a value, or a schedule's values, came from pandas or xarray with labels."""
    return (value.labels if isinstance(value, Schedule) else labels_of(value)) is not None


def arranged(model: "AbstractModel", given: Any, *, declared: bool = False) -> dict[str, Any]:
    """Parameters' values in the order of the axes, with a warning for a bare one that needs it.

    A value that lacks a later axis gets a dimension of length 1 for it, so that it broadcasts
    along its own; unless the functions place it themselves, as `p.gamma[:, None]` does.
    """
    given, found = as_mapping(given, "parameters"), as_parameters(given)
    own = {n: v for n in found if (v := by_axes(model, n, given[n])) is not None}
    if own:
        model, order = model.with_parameters(own), list(found)
        rest = arranged(model, {n: given[n] for n in order if n not in own}, declared=declared)
        return {name: (own | rest)[name] for name in order}
    if not model.axes:
        return {n: v.aligned({}, "") if isinstance(v, Schedule) else v for n, v in found.items()}
    labelled = [
        n for n in found if has_labels(given[n]) and not goes_by_position(given[n], model.axes)
    ]
    wide, foreign = {}, {}
    for name in labelled:
        try:
            found[name] = _aligned(name, given[name], model.axes, "compact")
            wide[name] = _aligned(name, given[name], model.axes, "broadcast")
        except ForeignLabels as error:
            if isinstance(found[name], Schedule):
                raise
            foreign[name] = error
    wide = {n: v for n, v in wide.items() if shape_at_a_time(v) != shape_at_a_time(found[n])}

    def trial(**changes: Any) -> "AbstractModel":
        return model._with(parameters={**model.parameters, **found, **changes})

    if wide and not _answer(can_trace, trial()):
        # Those that cannot stay as they are while the others are widened, or else all.
        others = {n: {m: v for m, v in wide.items() if m != n} for n in wide}
        stuck = [n for n in wide if not _answer(can_trace, trial(**others[n]))]
        found |= {name: wide.pop(name) for name in stuck or list(wide)}
    for name, refusal in foreign.items():
        # Such labels are harmless on a value that any length would suit: it is no axis's.
        longer = np.zeros([n + 1 for n in found[name].shape])
        if name not in _answer(_read, trial(**{name: longer})):
            raise refusal
    bare = [
        name
        for name, value in found.items()
        if name not in (*labelled, *model.parameter_axes)
        and fitting_axes(shape := shape_at_a_time(value), model.axes)
        and (declared or shape != shape_at_a_time(model.parameters.get(name)))
    ]
    if wide or bare:
        loose, read = _answer(_broadcast, trial()), _answer(_read, trial())
        found |= {n: v for n, v in wide.items() if n in loose or n not in read}
        for name in (name for name in bare if name in loose):
            if model.layout.own_axes is not None:  # Each compartment might take it its own way.
                first, *_, last = fitting_axes(loose[name], model.axes)
                raise InputError(
                    f"Parameter {name!r} has shape {loose[name]}, which fits {listing(first)} as "
                    f"well as {listing(last)}. Say which with je.By."
                )
            warn_ambiguous(f"Parameter {name!r}", loose[name], model.axes)
    return found


def form_of(model: "AbstractModel", name: str, value: Any, lead: int = 0) -> Form:
    """The form that `arranged` would give each of the values that lie along `lead` dimensions."""
    what = f"The values of {name!r}"
    compact, wide = (aligned(value, model.axes, what, f, lead) for f in ("compact", "broadcast"))
    if compact.shape == wide.shape:
        return "compact"
    trial = model._with(parameters={**model.parameters, name: np.zeros(compact.shape[lead:])})
    placed = name in _answer(_read, trial) and name not in _answer(_broadcast, trial)
    return "compact" if placed else "broadcast"


def warn_if_ambiguous(model: "AbstractModel", name: str, shape: Any, *, initial: bool) -> None:
    """Warn of bare values of this shape, to be put in place of a parameter or an initial value."""
    axes = model.layout.axes(name) if initial else model.axes
    if not fitting_axes(shape, axes):
        return
    if initial:
        warn_ambiguous(f"The initial value of {name!r}", shape, axes)
    else:
        arranged(model, {name: np.zeros(shape)})


def warn_of_held_arrays(model: "AbstractModel") -> None:
    """Warn of the ambiguous arrays that are constant rates, or are held by functions."""
    sizes = [n for n in model.shape if n > 1]
    if len(set(sizes)) < len(sizes):
        for what, shape in _answer(_broadcast, model).items():
            if what not in model.parameters:
                warn_ambiguous(what, shape, model.axes)


def model_used(call: Callable[[], Any]) -> Any:
    """The first model with axes that a user's function declares or runs, or None."""
    token = _asking.set(True)
    try:
        jax.eval_shape(lambda: (call(), None)[1])
    except _Found as answer:
        return answer.args[0]
    finally:
        _asking.reset(token)
    return None


def _aligned(name: str, value: Any, axes: Axes, form: Form) -> Any:
    what = f"Parameter {name!r}"
    if isinstance(value, Schedule):
        return value.aligned(axes, what, form)
    return aligned(value, axes, what, form)


def _read(model: "AbstractModel") -> set[str]:
    """The parameters that the functions read; none if they cannot be traced."""
    with parameters_read() as read:
        return read if can_trace(model) else set()


def _broadcast(model: "AbstractModel") -> Mapping[str, tuple[int, ...]]:
    with contextlib.suppress(InputError):  # `check`, or the run, reports it.
        return broadcast(model)
    return {}


def _answer(question: Callable[[Any], Any], model: "AbstractModel") -> Any:
    return asked_once(question, model.stamped())


def asked_once(question: Callable[[Any], Any], model: "AbstractModel") -> Any:
    """A question about shapes, asked once for all stamped models that differ only in numbers."""
    leaves, structure = jax.tree.flatten(model)
    return _remembered(question, structure, tuple(map(np.shape, leaves)))


@functools.lru_cache(maxsize=256)
def _remembered(question: Callable[[Any], Any], structure: Any, shapes: Any) -> Any:
    return question(structure.unflatten([np.zeros(shape) for shape in shapes]))
