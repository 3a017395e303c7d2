"""Partly centred coordinates for a quantity whose prior depends on others.

Where the data say little, a sampler should move the quantity's distance from its prior's centre,
in prior sds (the non-centred form). Where they say much, it should move the quantity itself (the
centred form). The wrong choice makes a funnel: Papaspiliopoulos, Roberts and Sköld, "A general
framework for the parametrization of hierarchical models". Here the likelihood is approximated by a
normal, and a coordinate is the distance from the resulting conditional mean, in conditional sds.
That is a change of variables, so a poor approximation costs speed and does not alter the posterior.
"""

import contextlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution, biject_to

_LOCATION_SCALE = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic)
_SMALL = 4096  # For a smaller matrix, a library call would split a sampler's one CPU kernel.
_ONE_SD = 0.158655  # The share of a normal that lies more than one sd below its mean.


class Centring(eqx.Module):
    """A normal likelihood exp(pull · x − precision · x² / 2) for unconstrained values x.

    Attributes:
        basis: For the steps of a walk, the directions (time, direction, *strata) in which the
            likelihood's terms are independent. Otherwise None, and each entry has its own term.
    """

    precision: Array | np.ndarray
    pull: Array | np.ndarray
    basis: Array | np.ndarray | None

    @staticmethod
    def none(shape: tuple[int, ...], through_time: bool) -> "Centring":
        """The non-centred form, which assumes no data."""
        basis = np.multiply.outer(np.eye(shape[0]), np.ones(shape[1:])) if through_time else None
        return Centring(np.zeros(shape), np.zeros(shape), basis)

    def rotated(self, values: Array, back: bool = False) -> Array:
        """Values by time as values by direction, or the reverse."""
        if self.basis is None:
            return values
        if self.basis.size == len(values) ** 2:  # One walk.
            matrix = self.basis.reshape(len(values), len(values))
            flat = values.ravel()
            return (_times(matrix, flat) if back else _times(matrix.T, flat)).reshape(values.shape)
        return (self.basis * values[None]).sum(1) if back else (self.basis * values[:, None]).sum(0)

    def conditional(self, centre: Array, spread: Array) -> tuple[Array, Array]:
        """By direction, the mean and sd given the data, in prior sds from the prior's centre."""
        gain = 1 + self.precision * spread**2
        return spread * (self.pull - self.precision * centre) / gain, gain**-0.5

    def standard(self, free: Array, centre: Array, spread: Array) -> tuple[Array, Array]:
        """The distance from the prior's centre in prior sds, and the log Jacobian."""
        mean, sd = self.conditional(centre, spread)
        return self.rotated(mean + sd * self.rotated(free), back=True), jnp.log(sd).sum()

    def free(self, standard: Array, centre: Array, spread: Array) -> Array:
        """Undo `standard`."""
        mean, sd = self.conditional(centre, spread)
        return self.rotated((self.rotated(standard) - mean) / sd, back=True)


class Shear(eqx.Module):
    """Moves other coordinates in step with a quantity's unconstrained values.

    The data may fix a combination, as of a walk's steps and its first value. As the scale changes,
    so do the steps, and the first value must follow. No coordinate that moves is one that the
    quantity depends on, so the Jacobian is 1.
    """

    slopes: Array | np.ndarray
    centre: Array | np.ndarray

    @staticmethod
    def none(coordinates: int, values: int) -> "Shear":
        """One that moves nothing."""
        return Shear(np.zeros((coordinates, values)), np.zeros(values))

    def __call__(self, values: Array) -> Array:
        return _times(self.slopes, values.ravel() - self.centre)


class Standardised:
    """A distribution's values on the unconstrained scale, as distances from its centre.

    Attributes:
        centre: About the median, on that scale. It is 0 if the distribution does not say.
        spread: About the sd, or else 1.
    """

    def __init__(self, prior: Distribution) -> None:
        self._prior, self._transform = prior, biject_to(prior.support)
        self._base = base = _unwrapped(prior)
        self._root = base.scale_tril if isinstance(base, dist.MultivariateNormal) else None
        centre: ArrayLike = 0.0
        spread: ArrayLike = 1.0
        if self._root is not None:
            centre, spread = base.loc, jnp.diagonal(self._root, 0, -2, -1)
        elif isinstance(base, (*_LOCATION_SCALE, dist.LogNormal)):
            centre, spread = base.loc, base.scale
        elif (ends := _central_interval(base)) is not None:
            low, high = map(biject_to(base.support).inv, ends)
            centre, spread = (low + high) / 2, jnp.abs(high - low) / 2
        shape = self._transform.inverse_shape(prior.shape())
        self.centre, self.spread = jnp.broadcast_to(centre, shape), jnp.broadcast_to(spread, shape)

    def constrain(self, standard: Array) -> tuple[Array, Array, Array]:
        """The value, the log density of `standard` without the support's Jacobian, and that."""
        scaled = self.spread * standard if self._root is None else _times(self._root, standard)
        value = self._transform(free := self.centre + scaled)
        log_jacobian = self._transform.log_abs_det_jacobian(free, value).sum()
        # A spread of 0 or less leaves no density, and one near 0 would lose `standard` in rounding.
        if self._root is not None or isinstance(self._base, dist.Normal | dist.LogNormal):
            normal = jnp.where(self.spread >= 0, dist.Normal().log_prob(standard), -jnp.inf)
            return value, normal.sum() - log_jacobian, log_jacobian
        return value, self._prior.log_prob(value).sum() + jnp.log(self.spread).sum(), log_jacobian

    def expansion(self, standard: Array) -> tuple[Array, ...]:
        """A point, the centre and the spread; and there, the log prior's slope and curvature."""
        slope = jax.grad(lambda at: sum(self.constrain(at)[1:]))
        first, second = jax.jvp(slope, (standard,), (jnp.ones_like(standard),))
        return standard, self.centre, self.spread, first, -second

    def standard(self, value: ArrayLike) -> Array:
        """Undo `constrain`."""
        moved = self._transform.inv(value) - self.centre
        if self._root is None:
            return moved / self.spread
        return _times(jnp.linalg.inv(self._root), moved)


def _times(matrix: Any, vector: Array) -> Array:
    if matrix.ndim == 2 and matrix.size > _SMALL:
        return matrix @ vector if vector.ndim == 1 else vector @ matrix.T
    return (matrix * vector[..., None, :]).sum(-1)


def _unwrapped(prior: Distribution) -> Distribution:
    while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        prior = prior.base_dist
    return prior


def _central_interval(prior: Distribution) -> tuple[Array, Array] | None:
    """Two values that lie about one sd to either side of the median, if they are cheap to find."""
    if prior.event_dim:
        return None
    if isinstance(prior, _LOCATION_SCALE):
        return prior.loc - prior.scale, prior.loc + prior.scale
    if isinstance(prior, dist.Gamma | dist.Beta):  # The delta method, on the log or logit scale.
        transform, mean = biject_to(prior.support), prior.mean
        slope = mean * (1 - mean) if isinstance(prior, dist.Beta) else mean
        reach = jnp.minimum(jnp.sqrt(prior.variance) / slope, 3)
        return transform(transform.inv(mean) - reach), transform(transform.inv(mean) + reach)
    if isinstance(prior, dist.TransformedDistribution):
        ends = _central_interval(_unwrapped(prior.base_dist))
        for transform in prior.transforms:
            ends = ends and (transform(ends[0]), transform(ends[1]))
        return ends
    with contextlib.suppress(NotImplementedError, ImportError):
        return prior.icdf(_ONE_SD), prior.icdf(1 - _ONE_SD)
    return None
