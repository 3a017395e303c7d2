"""The `draw` that returns each distribution's mean. It defines what every `draw` must do."""

import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike

# Probabilities that should sum to 1 may miss it by rounding.
_SLACK = 1e-6


class Expectation:
    """Draws replaced by their means. Impossible arguments give NaN, which engines report."""

    def binomial(self, n: ArrayLike, probability: ArrayLike) -> Array:
        """Successes among `n` trials; the arguments broadcast."""
        n, probability = jnp.asarray(n, float), jnp.asarray(probability, float)
        valid = (n >= 0) & (probability >= 0) & (probability <= 1)
        return jnp.where(valid, n * probability, jnp.nan)

    def multinomial(self, n: ArrayLike, probabilities: ArrayLike) -> Array:
        """Counts for each outcome along the last axis of `probabilities`.

        The probabilities may sum to less than 1: the rest of the `n` have none of the outcomes.
        """
        n, probabilities = jnp.asarray(n, float)[..., None], jnp.asarray(probabilities, float)
        total = probabilities.sum(-1, keepdims=True)
        valid = (n >= 0) & (probabilities >= 0) & (total <= 1 + _SLACK)
        return jnp.where(valid, n * probabilities, jnp.nan)

    def poisson(self, mean: ArrayLike) -> Array:
        """A count with the given mean."""
        mean = jnp.asarray(mean, float)
        return jnp.where(mean >= 0, mean, jnp.nan)

    def normal(self, mean: ArrayLike, sd: ArrayLike) -> Array:
        """A normal draw; the arguments broadcast."""
        mean, sd = jnp.asarray(mean, float), jnp.asarray(sd, float)
        return jnp.where((sd >= 0) & (sd < jnp.inf), mean, jnp.nan)

    def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> Array:
        """A gamma draw, of mean `shape * scale`; the arguments broadcast."""
        shape, scale = jnp.asarray(shape, float), jnp.asarray(scale, float)
        return jnp.where((shape >= 0) & (scale >= 0), shape * scale, jnp.nan)


class Probe:
    """A `draw` to trace with, which notes its arguments. Its values mean nothing.

    Attributes:
        trials: The `n` of each binomial and multinomial draw.
        moments: The mean and the variance of each normal and gamma draw, whose value is a fraction
            that depends on neither.
    """

    def __init__(self) -> None:
        self.trials: list[Array] = []
        self.moments: list[tuple[Array, Array]] = []
        self._trace = get_opaque_trace_state()

    def binomial(self, n: ArrayLike, probability: ArrayLike) -> Array:
        return self._count(Expectation().binomial(n, probability), n)

    def multinomial(self, n: ArrayLike, probabilities: ArrayLike) -> Array:
        return self._count(Expectation().multinomial(n, probabilities), n)

    def poisson(self, mean: ArrayLike) -> Array:
        return jnp.floor(Expectation().poisson(mean))

    def normal(self, mean: ArrayLike, sd: ArrayLike) -> Array:
        return self._real(jnp.asarray(mean, float), jnp.asarray(sd, float) ** 2)

    def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> Array:
        shape, scale = jnp.asarray(shape, float), jnp.asarray(scale, float)
        return self._real(shape * scale, shape * scale**2)

    def _count(self, mean: Array, n: ArrayLike) -> Array:
        # `MeanField` allows a draw inside `jax.vmap`, whose values may not leave it.
        if get_opaque_trace_state() == self._trace:
            self.trials.append(jnp.asarray(n, float))
        return jnp.floor(mean)

    def _real(self, mean: Array, variance: Array) -> Array:
        if get_opaque_trace_state() != self._trace:
            return mean + 0 * variance
        self.moments.append((mean, variance))
        return jnp.full(jnp.broadcast_shapes(mean.shape, variance.shape), 0.5)
