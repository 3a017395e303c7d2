"""Which strata a series sums and which it keeps, and the parameters as it sees them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.errors import InputError, unknown
from jaxepi._calibration.observation.observed import Observed
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.alignment import Axes, axes_named, shape_of
from jaxepi._declaration.names import Names, parameters_read, without
from jaxepi._declaration.values import Frozen
from jaxepi._engines.request import recorded_shapes

Picks = tuple[tuple[int, ...] | None, ...]
"""For each axis, the strata to sum, or None to keep it."""


@dataclass(frozen=True)
class Strata:
    """How a series is made from the arrays that a model records.

    Attributes:
        picks: By recorded name, along its own axes.
        total: Whether all that is left is summed too.
        axes: Those of one observation.
        hidden: Each other axis of the model, with the one stratum that is observed, if it is one.
    """

    picks: Mapping[str, Picks]
    total: bool
    axes: Axes
    hidden: tuple[tuple[str, int | None], ...]

    @staticmethod
    def of(model: AbstractModel, each: Observed) -> "Strata":
        """Check a series' `stratum`. Names with unlike axes are added over those they share."""
        chosen = {axis: _indices(model, axis, labels) for axis, labels in each.stratum}
        own = _axes_by_name(model, each)
        for name, axes in own.items():
            if lacking := [axis for axis in chosen if axis not in axes]:
                raise InputError(
                    f"stratum= needs a quantity that has the axis {lacking[0]!r}, and {name!r} "
                    "does not."
                )
        shared = {} if each.total else _shared(own)
        kept = {axis: labels for axis, labels in shared.items() if axis not in chosen}

        def pick(axis: str, labels: tuple) -> tuple[int, ...] | None:
            whole = None if each.total or axis in kept else tuple(range(len(labels)))
            return chosen.get(axis, whole)

        picks = {name: tuple(pick(*pair) for pair in axes.items()) for name, axes in own.items()}
        only = {axis: indices[0] for axis, indices in chosen.items() if len(indices) == 1}
        hidden = tuple((axis, only.get(axis)) for axis in model.axes if axis not in kept)
        return Strata(Frozen(picks), each.total, Frozen(kept), hidden)

    def reduce(self, recorded: Mapping[str, Array]) -> Array:
        """The series' quantity from what is recorded at one time. It is linear."""
        parts = []
        for name, picks in self.picks.items():
            value = jnp.asarray(recorded[name])
            for axis, chosen in reversed(list(enumerate(picks))):
                if chosen is not None:
                    value = jnp.take(value, np.array(chosen), axis).sum(axis)
            parts.append(value.sum() if self.total else value)
        return sum(parts[1:], parts[0])

    def parameters(
        self, model: AbstractModel, varying: Mapping[str, Array], t: Array | None = None
    ) -> Names:
        """The `p` of an observation model: a parameter with axes lies along those of the series."""
        p = model.given(varying)
        if not model.parameter_axes:
            return p
        p = without(p, dict(self.hidden))
        return _ByRow(p, model, t) if varying and t is not None else p


class _ByRow(Names):
    """Parameters with axes that vary in time, each laid out at every row's time when it is read."""

    def __init__(self, p: Names, model: AbstractModel, t: Array) -> None:
        vars(self).update(vars(p))
        self._model, self._rows = model, t.reshape(t.shape[0])

    def __getitem__(self, name: str) -> Any:
        def at(t: Any) -> Any:
            return without(self._model.at(t), self._hidden)[name]

        if name not in self._along:
            return super().__getitem__(name)
        with parameters_read() as read:
            at(0.0)
        return jax.vmap(at)(self._rows) if read & self._model.schedules().keys() else at(0.0)


def by_own_strata(model: AbstractModel, each: Observed) -> Observed:
    """A total whose values are labelled by some axes, as a sum over all strata of the others."""
    if not each.total or each.values.ndim < 2 or each.labels is None:
        return each
    if any(name not in model.recordable for name in each.names):  # `align` names the mistake.
        return each
    shared = _shared(_axes_by_name(model, each))
    free = {a: own for a, own in shared.items() if a in model.axes and a not in dict(each.stratum)}
    if not (kept := axes_named(each.labels, free)):
        return each
    summed = tuple((axis, tuple(own)) for axis, own in free.items() if axis not in kept)
    return each._with(stratum=each.stratum + summed, total=False)


def _axes_by_name(model: AbstractModel, each: Observed) -> dict[str, Axes]:
    """The axes of each name. An output that is no array over strata has none."""
    found = {name: model.axes_of(name) for name in each.names}
    if len(found) == 1 and not each.stratum and not model.parameter_axes:
        return found  # An output may read a parameter that a prior has yet to add.
    shapes = recorded_shapes(model, each.names)
    found = {n: a if shapes[n][: len(a)] == shape_of(a) else {} for n, a in found.items()}
    if model.layout.own_axes is None:
        left = set(shapes.values())
    else:
        left = {shapes[name][len(axes) :] for name, axes in found.items()}
    if len(left) > 1:
        raise InputError(f"the names to be added have different shapes: {set(shapes.values())}.")
    return found


def _shared(own: Mapping[str, Axes]) -> Axes:
    first, *others = own.values()
    return {axis: labels for axis, labels in first.items() if all(axis in a for a in others)}


def _indices(model: AbstractModel, axis: str, chosen: tuple) -> tuple[int, ...]:
    if axis not in model.axes:
        raise unknown("axis", axis, model.axes)
    labels = [str(label) for label in model.axes[axis]]
    for label in chosen:
        if str(label) not in labels:
            raise unknown(f"label of axis {axis!r},", label, labels)
    return tuple(labels.index(str(label)) for label in chosen)
