"""Priors: what each one stands for in the model, and the unconstrained space that methods use."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, biject_to

from jaxepi._base.errors import InputError
from jaxepi._calibration.centring import Centring, Shear, Standardised
from jaxepi._calibration.hierarchy import Dependent, Node, Steps, given, in_order, leaves
from jaxepi._calibration.labelled_distributions import is_flat
from jaxepi._calibration.prior_inputs import first_of, interpret
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.targets import Target, place
from jaxepi._declaration.values import Frozen, as_mapping, as_names

Values = dict[str, Array]


class Priors(eqx.Module):
    """The priors of a fit. A position holds the independent ones, and then the dependent ones.

    Args:
        model: What they are for.
        priors: As the user gave them.
        span: The first and last times of a random walk. Without it, all must be independent.

    Attributes:
        names: The fitted quantities: the user's in their order, each walk followed by its settings.
        independent: By name: a distribution, or a tuple of them and of fixed numbers to be stacked.
        nodes: The dependent priors, in an order in which they can be drawn.
        leaves: Those that other coordinates follow, by their `shears`, in this order.
        unread: The fitted parameters that no other prior reads, which the model or the data must.
        mode: Where the coordinates of the dependent priors were chosen; NaN until then.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    independent_names: tuple[str, ...] = eqx.field(static=True)
    nodes: Mapping[str, Node] = eqx.field(static=True)
    leaves: tuple[str, ...] = eqx.field(static=True)
    unread: tuple[str, ...] = eqx.field(static=True)
    independent: dict[str, Any]
    dependent: dict[str, Dependent]
    centrings: dict[str, Centring]
    shears: dict[str, Shear]
    targets: dict[str, Target]
    model: AbstractModel | None
    mode: np.ndarray | None

    def __init__(
        self, model: AbstractModel, priors: Any, span: tuple[float, float] | None = None
    ) -> None:
        if not as_names(as_mapping(priors, "priors"), "priors"):
            raise InputError("priors is empty: give a distribution for each quantity to be fitted.")
        found, targets = interpret(model, priors, span)
        self.names, self.targets = tuple(targets), targets
        self.dependent = {n: each for n, each in found.items() if isinstance(each, Dependent)}
        self.independent_names = tuple(n for n in found if n not in self.dependent)
        self.independent = {n: jax.tree.map(_as_leaf, found[n]) for n in self.independent_names}
        places = [(target.name, target.initial) for target in targets.values()]
        if twice := [name for name, initial in places if places.count((name, initial)) > 1]:
            raise InputError(f"The initial value of {twice[0]!r} has two priors.")
        ordered: dict[str, Node] = {}
        read: set[str] = set()
        if self.dependent:
            shapes = {
                site: jax.ShapeDtypeStruct(each.shape(), float) for site, each in self.sites()
            }
            known = jax.eval_shape(lambda drawn: self.gather(drawn), shapes)
            ordered, read = in_order(model, targets, self.dependent, known)
        self.nodes, self.leaves = Frozen(ordered), leaves(ordered, self.dependent)
        self.centrings = {
            name: Centring.none(node.shape, bool(node.parents) and isinstance(found[name], Steps))
            for name, node in ordered.items()
        }
        self.shears = {n: Shear.none(self.size, math.prod(ordered[n].shape)) for n in self.leaves}
        self.unread = tuple(name for name, initial in places if not initial and name not in read)
        self.model = model if ordered else None
        self.mode = np.full(self.size, np.nan) if ordered else None

    def sites(self) -> Iterator[tuple[str, Distribution]]:
        """Each independent distribution, named as its prior, or "name[i]" if it is in a list."""
        for name in self.independent_names:
            prior = self.independent[name]
            if isinstance(prior, Distribution):
                yield name, prior
            else:
                yield from ((f"{name}[{i}]", a) for i, a in enumerate(prior) if _is_distribution(a))

    def gather(self, drawn: Mapping[str, Array]) -> Values:
        """The values of the independent priors, from values by site."""

        def stack(name: str) -> Array:
            parts = enumerate(self.independent[name])
            listed = [drawn[f"{name}[{i}]"] if _is_distribution(a) else a for i, a in parts]
            return jnp.stack(jnp.broadcast_arrays(*listed))

        return {
            name: drawn[name] if name in drawn else stack(name) for name in self.independent_names
        }

    def _values(
        self, drawn: Mapping[str, Array], draw: Callable[[str, Distribution], Array]
    ) -> Values:
        """Every fitted quantity, from the independent sites and a way to draw the others."""
        values = self.gather(drawn)
        for name in self.nodes:
            assert self.model is not None
            each, p = self.dependent[name], given(self.model, self.targets, values)
            values[name] = each.value(draw(name, each.distribution(self.model, p, name)), p)
        return {name: values[name] for name in self.names}

    def places(self) -> dict[str, np.ndarray]:
        """The indices of each prior's coordinates in a position."""
        found, used = {}, 0
        for name in self.independent_names:
            listed = jax.tree.leaves(self.independent[name], _is_distribution)
            size = sum(math.prod(_free_shape(each)) for each in listed if _is_distribution(each))
            found[name] = np.arange(used, used := used + size)
        for name in self.nodes:
            pull = self.centrings[name].pull
            found[name] = np.arange(used, used := used + pull.size).reshape(pull.shape)
        return found

    @property
    def size(self) -> int:
        """The number of free coordinates."""
        return sum(each.size for each in self.places().values())

    @property
    def proper(self) -> bool:
        """Whether all can be sampled."""
        return not any(is_flat(prior) for _, prior in self.sites())

    def constrain(self, position: Float[Array, " free"]) -> tuple[Values, Array, Array]:
        """The values at an unconstrained position, their log prior, and the log Jacobian.

        The Jacobian of a dependent prior's centring counts as part of the log prior. Without it,
        the density would be highest where a hierarchy's scale is 0.
        """
        return self._constrain(self._sheared(position))[:3]

    def _sheared(self, position: Array) -> Array:
        for name in self.leaves:
            own, standard = self._constrain(position)[3][name]
            position = position + self.shears[name](own.centre + own.spread * standard)
        return position

    def _constrain(self, position: Array) -> tuple[Values, Array, Array, dict[str, Any]]:
        drawn, log_prior, log_jacobian, used = {}, jnp.zeros(()), jnp.zeros(()), 0
        for site, prior in self.sites():
            shape, transform = _free_shape(prior), biject_to(prior.support)
            free = position[used : (used := used + math.prod(shape))].reshape(shape)
            drawn[site] = value = transform(free)
            log_prior += prior.log_prob(value).sum()
            log_jacobian += transform.log_abs_det_jacobian(free, value).sum()
        parts = {}

        def draw(name: str, prior: Distribution) -> Array:
            nonlocal used, log_prior, log_jacobian
            own, centring = Standardised(prior), self.centrings[name]
            free = position[used : (used := used + own.centre.size)].reshape(own.centre.shape)
            standard, stretch = centring.standard(free, own.centre, own.spread)
            value, density, jacobian = own.constrain(standard)
            log_prior, log_jacobian = log_prior + density + stretch, log_jacobian + jacobian
            parts[name] = own, standard
            return value

        return self._values(drawn, draw), log_prior, log_jacobian, parts

    def standardised(self, position: Array) -> tuple[Array, dict[str, tuple[Array, ...]]]:
        """A position after the shears, and there each dependent's `Standardised.expansion`."""
        parts = self._constrain(position := self._sheared(position))[3]
        return position, {name: own.expansion(at) for name, (own, at) in parts.items()}

    def example(self, model: AbstractModel) -> AbstractModel:
        """The model with ones for all that is fitted, so that everything has its final shape."""
        position = jax.ShapeDtypeStruct((self.size,), float)
        shapes = jax.eval_shape(lambda x: self._constrain(x)[0], position)
        return place(model, self.targets, {name: np.ones(s.shape) for name, s in shapes.items()})

    def unconstrain(self, drawn: Mapping[str, Array]) -> Float[Array, " independent"]:
        """The coordinates of values by site; NaN where one is absent or outside its support."""
        parts = [jnp.zeros(0)]
        for site, prior in self.sites():
            value = jnp.broadcast_to(drawn.get(site, jnp.nan), prior.shape())
            parts.append(jnp.ravel(biject_to(prior.support).inv(value)))
        return jnp.concatenate(parts)

    def start(self, own: Mapping[str, Any]) -> Float[Array, " free"]:
        """Where to begin a search, given the model's own values; NaN where they say nothing."""
        usable = {
            site: own[site]
            for site, prior in self.sites()
            if getattr(own.get(site), "shape", None) in ((), prior.shape())
        }
        # A walk begins at its parameter's value, and dependent priors at their centres.
        for name, each in self.dependent.items():
            if isinstance(each, Steps) and getattr(own[name], "shape", None) == each.shape[1:]:
                usable[first_of(name)] = own[name]
        position = self.unconstrain(usable)
        if self.mode is None:
            return position
        position = jnp.pad(position, (0, self.size - len(position)))
        return jnp.where(jnp.isnan(self.mode), position, self.mode)

    def sample(self, key: PRNGKeyArray) -> Float[Array, " free"]:
        """The position of one draw; NaN in the coordinates of an improper prior."""
        sites = [(site, prior) for site, prior in self.sites() if not is_flat(prior)]
        keys = jax.random.split(key, max(len(sites) + len(self.nodes), 1))
        drawn = {site: prior.sample(keys[i]) for i, (site, prior) in enumerate(sites)}
        parts, shifts = [self.unconstrain(drawn)], []

        def draw(name: str, prior: Distribution) -> Array:
            own, value = Standardised(prior), prior.sample(keys[len(sites) + len(parts) - 1])
            standard = own.standard(value)
            parts.append(self.centrings[name].free(standard, own.centre, own.spread).ravel())
            if name in self.shears:
                shifts.append(self.shears[name](jnp.nan_to_num(own.centre + own.spread * standard)))
            return value

        stand_ins = {
            s: biject_to(a.support)(jnp.zeros(_free_shape(a)))
            for s, a in self.sites()
            if is_flat(a)
        }
        self._values(drawn | stand_ins, draw)
        return jnp.concatenate(parts) - sum(shifts)

    def numpyro_values(self) -> Values:
        """The values, drawn at a numpyro site for each prior. A walk's steps are non-centred."""

        def draw(name: str, prior: Any) -> Array:
            if not isinstance(self.dependent[name], Steps):
                return numpyro.sample(name, prior)
            unit = numpyro.distributions.Normal().expand(prior.shape())
            return Standardised(prior).spread * numpyro.sample(f"{name}_steps", unit)

        values = self._values({s: numpyro.sample(s, prior) for s, prior in self.sites()}, draw)
        for name, each in self.dependent.items():
            if isinstance(each, Steps):
                numpyro.deterministic(name, values[name])
        return values


def _is_distribution(value: Any) -> bool:
    return isinstance(value, Distribution)


def _free_shape(prior: Distribution) -> tuple[int, ...]:
    return tuple(biject_to(prior.support).inverse_shape(prior.shape()))


def _as_leaf(leaf: Any) -> Any:
    # As arrays, a prior's numbers can change without a new compilation.
    plain = isinstance(leaf, int | float) and not isinstance(leaf, bool)
    return np.asarray(leaf, float) if plain else leaf
