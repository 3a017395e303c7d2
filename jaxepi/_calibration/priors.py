"""Priors: what each one stands for in the model, and the unconstrained space that methods use."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, ImproperUniform, biject_to

from jaxepi._base.errors import InputError
from jaxepi._calibration.labelled_distributions import (
    aligned_distribution,
    is_labelled_distribution,
)
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.alignment import shape_of
from jaxepi._declaration.placement import warn_if_ambiguous
from jaxepi._declaration.schedules import Schedule, Undrawn
from jaxepi._declaration.targets import Target, aligned_for, place, read_key
from jaxepi._declaration.values import as_floats, as_mapping, as_names

Values = dict[str, Array]


class Priors(eqx.Module):
    """The priors of a fit.

    Attributes:
        names: As the user gave them, in order.
        laws: By name: a distribution, or a tuple of them and of fixed numbers, to be stacked.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    laws: dict[str, Any]
    targets: dict[str, Target]

    def __init__(self, model: AbstractModel, priors: Any) -> None:
        self.names = as_names(as_mapping(priors, "priors"), "priors")
        if not self.names:
            raise InputError("priors is empty: give a distribution for each quantity to be fitted.")
        found = {name: _interpret(model, name, priors[name]) for name in self.names}
        self.laws = {name: jax.tree.map(_as_leaf, prior) for name, (prior, _) in found.items()}
        self.targets = {name: target for name, (_, target) in found.items()}
        places = [(target.name, target.initial) for target in self.targets.values()]
        if twice := [name for name, initial in places if places.count((name, initial)) > 1]:
            raise InputError(f"The initial value of {twice[0]!r} has two priors.")

    def sites(self) -> Iterator[tuple[str, Distribution]]:
        """Each distribution, named as its prior, or "name[i]" if it is one of a list."""
        for name in self.names:
            prior = self.laws[name]
            if isinstance(prior, Distribution):
                yield name, prior
            else:
                yield from ((f"{name}[{i}]", a) for i, a in enumerate(prior) if _is_distribution(a))

    def gather(self, drawn: Mapping[str, Array]) -> Values:
        """Values by prior, from values by site."""

        def stack(name: str) -> Array:
            parts = enumerate(self.laws[name])
            listed = [drawn[f"{name}[{i}]"] if _is_distribution(a) else a for i, a in parts]
            return jnp.stack(jnp.broadcast_arrays(*listed))

        return {name: drawn[name] if name in drawn else stack(name) for name in self.names}

    @property
    def size(self) -> int:
        """The number of free coordinates."""
        return sum(math.prod(_free_shape(prior)) for _, prior in self.sites())

    @property
    def proper(self) -> bool:
        """Whether all can be sampled."""
        return not any(_is_flat(prior) for _, prior in self.sites())

    def constrain(self, position: Float[Array, " free"]) -> tuple[Values, Array, Array]:
        """The values at an unconstrained position, their log prior, and the log Jacobian."""
        drawn, log_prior, log_jacobian, used = {}, jnp.zeros(()), jnp.zeros(()), 0
        for site, prior in self.sites():
            shape, transform = _free_shape(prior), biject_to(prior.support)
            free = position[used : (used := used + math.prod(shape))].reshape(shape)
            drawn[site] = value = transform(free)
            log_prior += prior.log_prob(value).sum()
            log_jacobian += transform.log_abs_det_jacobian(free, value).sum()
        return self.gather(drawn), log_prior, log_jacobian

    def example(self, model: AbstractModel) -> AbstractModel:
        """The model with ones for all that is fitted, so that everything has its final shape."""
        shapes = jax.eval_shape(self.constrain, jax.ShapeDtypeStruct((self.size,), float))[0]
        return place(model, self.targets, {name: np.ones(s.shape) for name, s in shapes.items()})

    def unconstrain(self, drawn: Mapping[str, Array]) -> Float[Array, " free"]:
        """The position of values by site; NaN where one is absent or outside its support."""
        parts = []
        for site, prior in self.sites():
            value = jnp.broadcast_to(drawn.get(site, jnp.nan), prior.shape())
            parts.append(jnp.ravel(biject_to(prior.support).inv(value)))
        return jnp.concatenate(parts)

    def sample(self, key: PRNGKeyArray) -> Float[Array, " free"]:
        """The position of one draw; NaN in the coordinates of an improper prior."""
        sites = [(site, prior) for site, prior in self.sites() if not _is_flat(prior)]
        keys = jax.random.split(key, max(len(sites), 1))
        return self.unconstrain(
            {site: prior.sample(keys[i]) for i, (site, prior) in enumerate(sites)}
        )


def _is_distribution(value: Any) -> bool:
    return isinstance(value, Distribution)


def _is_flat(prior: Any) -> bool:
    return isinstance(prior, ImproperUniform) or (
        hasattr(prior, "base_dist") and _is_flat(prior.base_dist)
    )


def _free_shape(prior: Distribution) -> tuple[int, ...]:
    return tuple(biject_to(prior.support).inverse_shape(prior.shape()))


def _as_leaf(leaf: Any) -> Any:
    # As arrays, a prior's numbers can change without a new compilation.
    plain = isinstance(leaf, int | float) and not isinstance(leaf, bool)
    return np.asarray(leaf, float) if plain else leaf


def _interpret(model: AbstractModel, key: str, prior: Any) -> tuple[Any, Target]:
    """A prior's distributions, spread over what they stand for, and its place in the model."""
    name, initial = read_key(model, key, "priors")
    current = None if initial else model.parameters.get(name)
    schedule = prior if isinstance(prior, Schedule) else current
    schedule = model.calendar.convert(schedule) if isinstance(schedule, Schedule) else None
    if isinstance(prior, Schedule):
        if initial or not isinstance(prior.values, Undrawn):
            raise InputError(
                f"The prior of {key!r} must be a parameter's, with distributions in it."
            )
        prior = prior.values.prior
        schedule = eqx.tree_at(lambda s: s.values, schedule, np.zeros(()))
    shape = shape_of(model.layout.axes(name)) if initial else getattr(current, "shape", ())
    if schedule is not None:
        shape = getattr(schedule.values, "shape", ()) or getattr(schedule.times, "shape", ())

    target, what = Target(name, initial, schedule), f"The prior of {key!r}"

    def in_order(each: Any, listed: bool) -> Any:
        own = Target(name, initial) if listed else target
        align = partial(aligned_for, model, own, what=what)
        if not _is_distribution(each):
            return align(each) if listed else each
        if not is_labelled_distribution(each) and not listed and schedule is None:
            warn_if_ambiguous(model, name, each.shape(), initial=initial)
        return aligned_distribution(each, align, what)

    if isinstance(prior, list | tuple) and any(map(_is_distribution, prior)):
        prior = [in_order(each, True) for each in prior]
        if shape and shape[0] != len(prior):
            raise InputError(f"The prior of {key!r} lists {len(prior)} values, not {shape[0]}.")
        spread: Any = tuple(
            _spread(key, each, shape[1:]) if _is_distribution(each) else as_floats(each, key)
            for each in prior
        )
    else:
        spread = _spread(key, in_order(prior, False), shape, along_first=schedule is not None)
    return spread, target


def _spread(
    key: str, prior: Any, shape: tuple[int, ...], along_first: bool = False
) -> Distribution:
    """One independent draw for each entry of an array."""
    if not _is_distribution(prior):
        raise InputError(
            f"The prior of {key!r} must be a numpyro distribution, not {prior!r:.60}. To fix a "
            "value, use model.replace(parameters=...)."
        )
    if prior.support.is_discrete:
        raise InputError(f"The prior of {key!r} is discrete; fit methods need continuous ones.")
    if not shape or prior.shape() == shape or (along_first and prior.shape()[:1] == shape):
        return prior
    try:
        spread = prior.expand(shape[: len(shape) - prior.event_dim])
        if spread.shape() == shape:
            return spread
    except ValueError:
        pass
    raise InputError(f"The prior of {key!r} has shape {prior.shape()}, but {key!r} has {shape}.")
