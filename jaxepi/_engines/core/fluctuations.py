"""The covariances of the linear noise approximation, built without a stoichiometry matrix."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxepi._declaration import AbstractModel, Model
from jaxepi._declaration.expectation import Expectation
from jaxepi._engines.core import events

_WORK = 2**22  # Numbers held at once while the columns of a matrix are computed.


def map_columns(model: AbstractModel, linear: Callable[[Array], Array], matrix: Array) -> Array:
    """A linear function of the model, applied to so many columns at a time as fit in memory."""
    cost = events.count(model)
    if cost * matrix.shape[1] <= _WORK:
        return jax.vmap(linear, 1, 1)(matrix)
    return jax.lax.map(linear, matrix.T, batch_size=max(1, _WORK // cost)).T


def diffusion_matrix(
    model: Model,
    effect: Callable[[dict[str, Array]], Array],
    rates: Mapping[str, Array],
    sds: Mapping[str, Array] | None = None,
) -> Float[Array, "state state"]:
    """The covariance gained in a unit of time: each event's rate times the square of its jump.

    Args:
        model: The model.
        effect: The change in a vector that counts of events make. It must be linear.
        rates: Events per unit of time, by flow.
        sds: Those of the noise on hazards, which moves all the events that share it together.
    """
    change, jumps = jax.vjp(effect, dict(rates))

    def column(v: Array) -> Array:
        counts = {name: rates[name] * each for name, each in jumps(v)[0].items()}
        for name, sd in (sds or {}).items():
            noise, own = model.noises[name], counts[name]
            counts[name] += rates[name] * noise.by_event(sd**2 * noise.summed(own), own.shape)
        return effect(counts)

    return map_columns(model, column, jnp.eye(change.size))


def safe_sqrt(variance: Array) -> Array:
    """The square root, as 0 with a finite derivative where rounding leaves nothing or less."""
    none = variance <= 0
    return jnp.where(none, 0.0, jnp.sqrt(jnp.where(none, 1.0, variance)))


def delta_method_sd(function: Callable[[Array], Array], x: Array, covariance: Array) -> Array:
    """The sd of each entry of `function(x)`, to first order (the delta method)."""
    slopes = jax.jacrev(function)(x)
    return safe_sqrt(((slopes @ covariance) * slopes).sum(-1))


class _LinearisedDraws(Expectation):
    """Draws as their means plus standard deviations times `shocks`, which are used in turn."""

    def __init__(self, shocks: Array | None = None) -> None:
        self.shocks, self.used = shocks, 0

    def _shock(self, variance: Array) -> Array:
        first, self.used = self.used, self.used + variance.size
        if self.shocks is None:
            return jnp.zeros_like(variance)
        return safe_sqrt(variance) * self.shocks[first : self.used].reshape(variance.shape)

    def binomial(self, n: ArrayLike, probability: ArrayLike) -> Array:
        mean = super().binomial(n, probability)
        return mean + self._shock(mean * (1 - jnp.asarray(probability)))

    def multinomial(self, n: ArrayLike, probabilities: ArrayLike) -> Array:
        mean = super().multinomial(n, probabilities)
        # Independent Poisson counts, "none of these" included, less their share of any excess.
        own, other = self._shock(mean), self._shock(jnp.asarray(n) - mean.sum(-1))
        return mean + own - jnp.asarray(probabilities) * (own.sum(-1) + other)[..., None]

    def poisson(self, mean: ArrayLike) -> Array:
        mean = super().poisson(mean)
        return mean + self._shock(mean)

    def normal(self, mean: ArrayLike, sd: ArrayLike) -> Array:
        mean = super().normal(mean, sd)
        return mean + self._shock(jnp.zeros_like(mean) + jnp.asarray(sd) ** 2)

    def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> Array:
        mean = super().gamma(shape, scale)
        return mean + self._shock(mean * jnp.asarray(scale))


def initial_covariance(model: AbstractModel, t: Array) -> Float[Array, "state state"]:
    """The covariance of a random initial state; 0 for a fixed one."""

    def start(draw: _LinearisedDraws) -> Array:
        return model.pack(model.initial_state(model.at(t), draw))

    counter = _LinearisedDraws()
    jax.eval_shape(lambda: start(counter))
    if not counter.used:
        return jnp.zeros((model.size, model.size))
    slopes = jax.jacfwd(lambda shocks: start(_LinearisedDraws(shocks)))(jnp.zeros(counter.used))
    return slopes @ slopes.T
