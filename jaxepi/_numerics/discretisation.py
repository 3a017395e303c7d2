"""Putting a continuous waiting time on windows, when the moment that it began is unknown.

The wait is taken to begin at any moment of its window alike: double interval censoring.
"""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.errors import InputError

NODES, NODES_IF_KNOWN = 32, 256  # A known distribution is worked out only once.


def require_waiting_time(distribution: Any, what: str) -> None:
    """Refuse a numpyro distribution that is not of one continuous time, at or above 0."""
    support = distribution.support
    if support.is_discrete or distribution.event_shape:
        raise InputError(
            f"{what} must be a continuous distribution of one time. For a discrete one, give its "
            "probabilities as a list."
        )
    least = getattr(support, "lower_bound", -np.inf)
    if not isinstance(least, jax.core.Tracer) and np.any(np.asarray(least) < 0):
        raise InputError(f"{what} can be negative. Use a distribution such as LogNormal or Gamma.")


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature on (0, 1), dense near 0, where a short wait or a singular density lies."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2) ** 2, weights * (nodes + 1) / 2


@partial(jax.jit, static_argnames="nodes")
def ended_by(distribution: Any, after: Array, length: Array, most: Array, nodes: int) -> Array:
    """Of the waits that begin in a window, the share that end by some time `after` it closes.

    Only waits of at `most` this long count. Any batch axes of the distribution come last.
    """
    points, weights = _rule(nodes)
    waits = jnp.minimum(after[..., None] + length[..., None] * points, most)
    waits = waits.reshape(*waits.shape, *[1] * len(distribution.batch_shape))
    try:
        below = distribution.cdf(jnp.where(waits > 0, waits, 1.0))
    except NotImplementedError:
        name = type(distribution).__name__
        raise InputError(f"{name} has no cdf. Give the shares by lag as a list.") from None
    below = jnp.where(waits > 0, jnp.clip(below, 0, 1), 0.0)
    found = jnp.tensordot(weights, below, (0, after.ndim))
    return jnp.where(distribution.support.lower_bound < 0, jnp.nan, found)
