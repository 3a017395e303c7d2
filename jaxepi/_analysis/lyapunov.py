"""The Lyapunov equation, in time cubic in the number of states."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi._analysis.scales import precision
from jaxepi._numerics.types import PyTree

Matrix = Float[Array, "n n"]
_DOUBLINGS = 64


def lyapunov(drift: Matrix, noise: Matrix) -> Matrix:
    """The Σ with drift Σ + Σ driftᵀ + noise = 0, or NaN unless `drift` is stable.

    Each derivative is one more equation of the same kind, whether or not eigenvalues repeat.
    """
    known = jax.lax.stop_gradient(drift)
    return jax.lax.custom_linear_solve(
        lambda covariance: -(drift @ covariance + covariance @ drift.T),
        noise,
        lambda _, right: _smith(known, right),
        lambda _, right: _smith(known.T, right),
    )


def _smith(drift: Matrix, noise: Matrix) -> Matrix:
    """A Cayley transform makes Σ a geometric series; each pass doubles the terms summed."""
    eye = jnp.eye(len(drift))
    shift = jnp.exp(jnp.linalg.slogdet(drift)[1] / len(drift))  # the eigenvalues' geometric mean
    inverse = jnp.linalg.inv(shift * eye - drift)

    # What is left of the series is of the order of the ratio's square.
    def more(carry: PyTree) -> Array:
        return (jnp.linalg.norm(carry[0]) > precision(0.5)) & (carry[2] < _DOUBLINGS)

    def double(carry: PyTree) -> PyTree:
        ratio, total, passes = carry
        return ratio @ ratio, total + ratio @ total @ ratio.T, passes + 1

    first = (2 * shift * inverse - eye, 2 * shift * inverse @ noise @ inverse.T, 0)
    ratio, total, _ = jax.lax.while_loop(more, double, first)
    return jnp.where(jnp.linalg.norm(ratio) <= precision(0.5), total, jnp.nan)
