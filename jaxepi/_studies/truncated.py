"""Truncation for any family with a distribution function; numpyro's needs a symmetric one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints


class Truncated(dist.Distribution):
    """`base` restricted to the interval from `low` to `high`, one of which may be infinite."""

    pytree_data_fields = ("base", "below", "mass", "_support")

    def __init__(self, base: dist.Distribution, low: np.ndarray, high: np.ndarray) -> None:
        self.base = base
        self._support: Any = constraints.interval(low, high)
        if np.isinf(high).all():
            self._support = constraints.greater_than(low)
        elif np.isinf(low).all():
            self._support = constraints.less_than(high)
        self.below = jnp.where(
            low > getattr(base.support, "lower_bound", -np.inf), base.cdf(low), 0
        )
        top = jnp.where(high < getattr(base.support, "upper_bound", np.inf), base.cdf(high), 1)
        self.mass = top - self.below
        super().__init__(self.mass.shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return self._support

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        inside = self._support(value)
        safe = jnp.where(inside, value, self._support.feasible_like(value))
        return jnp.where(inside, self.base.log_prob(safe) - jnp.log(self.mass), -jnp.inf)

    def cdf(self, value: Any) -> Array:
        return jnp.clip((self.base.cdf(value) - self.below) / self.mass, 0, 1)

    def icdf(self, q: Any) -> Array:
        """By bisection, on the real line that is mapped onto the support."""
        onto = dist.biject_to(self._support)

        def halve(step: Array, at: Array) -> Array:
            return at + jnp.where(self.cdf(onto(at)) < q, 1, -1) * 32 * 0.5**step

        shape = jnp.broadcast_shapes(jnp.shape(q), self.batch_shape)
        return onto(jax.lax.fori_loop(0, 58, halve, jnp.zeros(shape)))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.icdf(jax.random.uniform(key, sample_shape + self.batch_shape))
