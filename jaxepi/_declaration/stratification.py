"""`Model.stratify`: a copy of a model with one more axis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._declaration.alignment import Axes, aligned, shape_of
from jaxepi._declaration.by import By
from jaxepi._declaration.inputs import DerivedInitial, Initial, as_axes
from jaxepi._declaration.layout import State
from jaxepi._declaration.names import Compartments, Names, error_context, without
from jaxepi._declaration.new_axis import NewAxis, wrapped
from jaxepi._declaration.reshaping import along, as_shares, filled, rearranged
from jaxepi._declaration.triggers import refuse_triggers
from jaxepi._declaration.values import Frozen, Function, as_mapping, as_names

if TYPE_CHECKING:
    from jaxepi._declaration.model import Model


def stratified(model: "Model", axis: str, labels: Any, **options: Any) -> "Model":
    """The model with the axis, not yet checked. `options` are those of `Model.stratify`."""
    if axis in model.axes:
        raise InputError(f"The model already has the axis {axis!r}.")
    refuse_triggers(model, "stratify", "stratify first, and add it afterwards with replace")
    added = as_axes({axis: labels})
    new = _new_axis(model, added, **options)
    flows = {}
    for name, flow in model.flows.items():
        with error_context(f"flow {name!r}"):
            flows[name] = flow.stratified(name, new)
    _require_used(new, model)

    def on_totals(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree, lambda leaf: isinstance(leaf, Function))
        return jax.tree.unflatten(
            structure, [new.on_totals(a) if isinstance(a, Function) else a for a in leaves]
        )

    def impulse(each: Any) -> Any:
        change = wrapped(_change, each.change, _Split(new))
        return eqx.tree_at(lambda a: a.change, on_totals(each), change)

    old = model.layout
    own = {c: (*old.axes(c), *[axis] * (c in new.compartments)) for c in old.compartments}
    return model._with(
        layout=replace(old, all_axes=Frozen({**old.all_axes, **added}), own_axes=Frozen(own)),
        flows=Frozen(flows),
        # A derived parameter is worked out for the function that reads it.
        parameters={
            name: value if isinstance(value, Function) else on_totals(value)
            for name, value in model.parameters.items()
        },
        outputs=Frozen(
            {name: wrapped(_output, each, axis) for name, each in model.outputs.items()}
        ),
        impulses=tuple(map(impulse, model.impulses)),
        initial_layers=tuple(_layer(each, new) for each in model.initial_layers),
        structure=None,
    )


def _new_axis(
    model: "Model",
    added: Axes,
    compartments: Sequence[str] | None,
    shares: Any,
    adjust: Mapping[str, Any] | None,
    contacts: Any,
    into: Mapping[str, Any] | None,
) -> NewAxis:
    ((axis, labels),) = added.items()
    names = model.compartments if compartments is None else as_names(compartments, "compartments")
    model.require_compartments(names, "stratify")
    if not names:
        raise InputError("compartments is empty: name those that get the axis, or leave it out.")
    shares = np.full(len(labels), 1 / len(labels)) if shares is None else shares
    shares = By(axis, shares) if isinstance(shares, Mapping) else shares
    shares = as_shares(along(shares, axis, added, added, "shares"), axis, added, "shares")
    by_flow = {"adjust": dict(as_mapping(adjust, "adjust")), "into": dict(as_mapping(into, "into"))}
    for option, given in by_flow.items():
        for name in given:
            if name not in model.flows:
                raise unknown("flow", name, model.flows, option)
    return NewAxis(model.layout, axis, names, shares, by_flow["adjust"], by_flow["into"], contacts)


def _require_used(new: NewAxis, model: "Model") -> None:
    """Refuse an option that no flow has taken."""
    if new.adjust:
        raise InputError(
            f"adjust cannot scale {listing(new.adjust)}, which is ageing or involves no "
            f"compartment with the axis {new.axis!r}."
        )
    if new.into:
        raise InputError(
            f"into names {listing(new.into)}, whose target lacks the axis {new.axis!r}."
        )
    if new.contacts is None:
        return
    infections = [a for a in model.events.values() if a.infection and a.source in new.compartments]
    written = [each.flow for each in infections if each.flow not in new.mixed]
    if written or not new.mixed:
        found = f"{listing(written)} is written by hand" if written else "the model has none"
        raise InputError(
            f"contacts apply to a Transmission whose source has the axis {new.axis!r}, but "
            f"{found}. Declare the infection with je.Transmission."
        )


class _Split:
    """Shares people among the strata of a new axis."""

    def __init__(self, new: NewAxis) -> None:
        self.axis, self.compartments, self.shares = new.axis, new.compartments, new.shares
        self.old = replace(new.old, stages=Frozen({}))

    def filled(self, name: str, people: Any) -> Any:
        """People by the old strata of a compartment."""
        if name not in self.old.compartments:
            raise unknown("compartment", name, self.old.compartments)
        return filled(people, self.old.axes(name), self.old.all_axes, f"The value for {name!r}")

    def __call__(self, name: str, people: Any) -> Any:
        people = self.filled(name, people)
        return people[..., None] * self.shares if name in self.compartments else people


def _layer(layer: Any, new: NewAxis) -> Any:
    """A layer of the initial state, with its people shared among the new strata."""
    split = _Split(new)
    if isinstance(layer, DerivedInitial):
        change = lambda function: wrapped(_change, function, split)  # noqa: E731
        return layer.stratified(partial(_layer, new=new), change)
    if isinstance(layer.given, Function):
        return Initial(wrapped(_initial, layer.given, split, None), layer.random)
    given = {
        name: wrapped(_initial, value, split, name) if callable(value) else split(name, value)
        for name, value in layer.given.items()
    }
    return Initial(given, False)


def _initial(function: Any, split: _Split, name: str | None, p: Names, *draw: Any) -> Any:
    found = function(without(p, {split.axis: None}), *draw)
    if name is not None:
        return split(name, found)
    return {name: split(name, each) for name, each in as_mapping(found, "The result").items()}


def _output(function: Any, axis: str, t: Any, x: Compartments, p: Names) -> Any:
    p = without(p, {axis: None})
    value = aligned(function(t, x._summed_over(axis), p), p._axes, "The value", "compact")
    sizes = zip(value.shape, shape_of(p._axes), strict=False)
    by_stratum = 0 < value.ndim == len(p._axes) and all(n in (1, size) for n, size in sizes)
    return value[..., None] if by_stratum else value


def _change(function: Any, split: _Split, t: Any, x: Compartments, p: Names) -> State:
    """An impulse, applied within each stratum. What it adds whatever the state is shared out."""
    old, axis, shares = split.old, split.axis, jnp.asarray(split.shares)

    def amounts(index: Any, state: State) -> State:
        found = function(t, Compartments(old, state), without(p, {axis: index}))
        named = as_mapping(found, "The change").items()
        return {name: jnp.asarray(split.filled(name, each)) for name, each in named}

    def within(state: State, share: Any, index: Any) -> State:
        fixed = amounts(index, old.zeros())
        return {n: each - (1 - share) * fixed[n] for n, each in amounts(index, state).items()}

    _require_linear(partial(amounts, 0), old.zeros())
    state = {}
    for name in old.compartments:
        people = rearranged(x[name], p._axes, [*old.axes(name), axis])
        state[name] = people if name in split.compartments else people * shares
    found = jax.vmap(within, (-1, 0, 0), -1)(state, shares, jnp.arange(len(shares)))
    return {name: v if name in split.compartments else v.sum(-1) for name, v in found.items()}


def _require_linear(amounts: Callable[[State], State], state: State) -> None:
    found = amounts(state)
    try:
        jax.eval_shape(jax.linear_transpose(amounts, state), found)
    except (NotImplementedError, AssertionError, TypeError, ValueError):
        raise InputError(
            "its change is not in proportion to the compartments, so stratify cannot know how to "
            "share it among strata. Stratify the model without it, and add it afterwards with "
            "replace(impulses=...)."
        ) from None
