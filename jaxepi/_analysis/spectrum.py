"""The leading eigenvalue of a matrix with no negative entry off its diagonal."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi._analysis.scales import precision, size

Matrix = Float[Array, "n n"]


@jax.custom_jvp
def leading(matrix: Matrix) -> Float[Array, ""]:
    """The eigenvalue furthest to the right, which Perron and Frobenius show to be real.

    Its derivative needs no other eigenvalue, so those may repeat. Where the leading one is itself
    tied, the derivative is the mean over the tie.
    """
    sound = jnp.isfinite(matrix).all()
    return jnp.where(sound, jnp.linalg.eigvals(jnp.where(sound, matrix, 0.0)).real.max(), jnp.nan)


@leading.defjvp
def _derivative(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    value = leading(*primals)
    return value, jnp.sum(projector(primals[0], value).T * tangents[0])


def projector(matrix: Matrix, value: Array) -> Matrix:
    """The right leading eigenvector times the left one, with a trace of 1, by inverse iteration."""
    gap = precision(0.4) * jax.lax.stop_gradient(size(jnp.append(jnp.diag(matrix), value)))
    found = gap * jnp.linalg.inv((value + gap) * jnp.eye(len(matrix)) - matrix)
    for _ in range(2):
        found = found @ found
    return found / jnp.trace(found)
