"""Priors that depend on other quantities: functions of `p`, and the steps of random walks."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import Distribution

from jaxepi._base.errors import InputError, listing
from jaxepi._calibration.labelled_distributions import aligned_distribution, is_flat, spread_over
from jaxepi._calibration.random_walk import SETTINGS, Walk
from jaxepi._calibration.walk_settings import broadcast, by_step
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.names import Names, error_context, overridden, parameters_read
from jaxepi._declaration.targets import Target, aligned_for, place, shape_in_functions
from jaxepi._declaration.values import Function

Shape = tuple[int, ...]


class Conditional(eqx.Module):
    """A prior that is a function of `p`, for a quantity of some shape."""

    function: Function
    target: Target
    shape: Shape = eqx.field(static=True)

    def distribution(self, model: AbstractModel, p: Names, key: str) -> Distribution:
        """What is drawn, given the quantities above it."""
        with error_context(f"the prior of {key!r}"):
            found = self.function(p)
            if not isinstance(found, Distribution) or is_flat(found):
                raise InputError(
                    f"the function must return a proper numpyro distribution, not {found!r:.60}. "
                    "A value that follows from the others is a parameter of the model."
                )
        what = f"The prior of {key!r}"
        found = aligned_distribution(
            found, partial(aligned_for, model, self.target, what=what), what
        )
        shape, timed = self.shape, self.target.schedule is not None
        # The function sees a dimension for each of the model's axes, and may give the same.
        if (wide := shape_in_functions(model, self.target)) and len(found.shape()) == len(wide):
            shape = (*shape[:timed], *wide)
        return spread_over(key, found, shape, timed)

    def value(self, drawn: Array, p: Names) -> Array:
        """The quantity itself."""
        return (
            drawn.reshape(self.shape)
            if drawn.size == math.prod(self.shape) and self.shape
            else drawn
        )


class Steps(eqx.Module):
    """The steps of a random walk.

    Attributes:
        shape: The number of periods, then the shape that the model gives the parameter.
        wide: The parameter's `shape_in_functions`.
    """

    walk: Walk
    first: Callable[[Names], Array]
    shape: Shape = eqx.field(static=True)
    wide: Shape | None = eqx.field(static=True)

    def distribution(self, model: AbstractModel, p: Names, key: str) -> Distribution:
        """That of the new part of each step."""
        with error_context(f"the random walk of {key!r}"):
            walk, steps = self.walk, np.arange(1, self.shape[0])
            with parameters_read():  # The first value and the trend only shift the steps.
                settings = (self.first, *(getattr(walk, name) for name in SETTINGS))
                given = [each(p) for each in settings if callable(each)]
                shape = self.shape[1:] or np.broadcast_shapes(*map(np.shape, given))
                for each in given:
                    broadcast(each, shape, self.wide)
            scale, _ = (by_step(a, p, steps, shape, self.wide) for a in (walk.scale, walk.damping))
        return dist.Normal(0.0, scale, validate_args=False)

    def value(self, drawn: Array, p: Names) -> Array:
        """The parameter in each period."""
        return self.walk.values(self.first(p), drawn, p, self.wide)


Dependent = Conditional | Steps


class Node(NamedTuple):
    """A dependent prior's place in the hierarchy.

    Attributes:
        parents: The fitted quantities that its distribution reads.
        others: Those that turn a draw into its value, as the first value of a walk does.
        shape: That of its unconstrained values.
    """

    parents: tuple[str, ...]
    others: tuple[str, ...]
    shape: Shape


def ancestors(nodes: Mapping[str, Node]) -> dict[str, set[str]]:
    """For each dependent prior, all the fitted quantities that its distribution depends on."""
    found: dict[str, set[str]] = {}
    behind: dict[str, set[str]] = {}
    for name, node in nodes.items():
        found[name], others = (set(a).union(*(behind.get(n, ()) for n in a)) for a in node[:2])
        behind[name] = found[name] | others
    return found


def leaves(nodes: Mapping[str, Node], dependents: Mapping[str, Dependent]) -> tuple[str, ...]:
    """The priors that have parents and no children: walks first, and the smaller first."""
    above = set[str]().union(*ancestors(nodes).values())
    sizes = {n: math.prod(a.shape) for n, a in nodes.items() if a.parents and n not in above}
    found = filter(sizes.get, sizes)
    return tuple(sorted(found, key=lambda n: (not isinstance(dependents[n], Steps), sizes[n])))


class _Waiting(Exception):
    """A prior has read a quantity whose own prior is not yet in order."""


def _wait(p: Names) -> None:
    raise _Waiting


def given(model: AbstractModel, targets: Mapping[str, Target], values: Mapping[str, Any]) -> Names:
    """The `p` of a prior: the constant parameters, and the fitted quantities by their names."""
    constant = {
        key: values[key]
        for key, target in targets.items()
        if key in values and not target.initial and target.schedule is None
    }
    others = {key: value for key, value in values.items() if key not in constant}
    p = overridden(place(model, targets, constant).constants(), others)
    p._along = {name: axes for name, axes in p._along.items() if name not in others}
    return p


def in_order(
    model: AbstractModel,
    targets: Mapping[str, Target],
    dependents: Mapping[str, Dependent],
    known: Mapping[str, jax.ShapeDtypeStruct],
) -> tuple[dict[str, Node], set[str]]:
    """Put each dependent prior after those that it reads, given the shapes of the other values.

    Returns:
        Each one's place in the hierarchy, and every name that is read at all.
    """
    known, ordered, read = dict(known), {}, set[str]()

    def trace(key: str, values: Mapping[str, Array]) -> Array:
        waiting = {n: Function(_wait, "p", n) for n in dependents if n not in known}
        p = overridden(given(model, targets, values), waiting)
        with parameters_read() as parents:
            prior = dependents[key].distribution(model, p, key)
        with parameters_read() as others:
            value = dependents[key].value(jnp.ones(prior.shape()), p)
        free = tuple(dist.biject_to(prior.support).inverse_shape(prior.shape()))
        above, beside = (tuple(n for n in known if n in each) for each in (parents, others))
        ordered[key] = Node(above, beside, free)
        read.update(parents, others)
        return value

    while pending := [key for key in dependents if key not in known]:
        for key in pending:
            try:
                known[key] = jax.eval_shape(partial(trace, key), dict(known))
                break
            except _Waiting:
                continue
        else:
            raise InputError(f"The priors of {listing(pending)} depend on themselves, in a circle.")
    return ordered, read
