"""The quantile of a binomial or Poisson count as a series in 1/sd, with a bound on its error.

The plan of inverting by such a series, and checking only the draws that fall near a whole number,
is that of Giles, "Algorithm 955: approximation of the inverse Poisson cumulative distribution
function". The series here is Cornish and Fisher's, from the binomial cumulants with Sheppard's
corrections. A Poisson count is the case p = 0.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.elementary import polynomial

# Term j multiplies sd^-j: a denominator, then one row for each second power of the normal quantile
# z and one column for each second power of q - p. Even terms carry a factor q - p, odd terms z.
_TERMS = (
    (6, ((-1,), (1,))),
    (144, ((3, -7), (-3, 1))),
    (6480, ((-144, 16), (63, -7), (27, -3))),
    (622080, ((4887, 6282, -433), (-324, -2124, 256), (-351, -486, 9))),
    (6531840, ((8640, -14208, 1472), (-66555, -15546, -923), (5805, 5238, -243), (2700, 936, 12))),
    (
        9405849600,
        (
            (-5480865, 12811527, 9971109, 289717),
            (14100885, 64863747, 5478939, 289517),
            (-519615, -5859783, -1573641, -4353),
            (-353565, -1827603, -242271, -3753),
        ),
    ),
)

SMALLEST_MEAN = 7.0
"""The error bound holds from this mean upwards."""


def offset(z: Array, variance: Array, p: Array) -> tuple[Array, Array]:
    """How far above the mean the quantile lies, before it is rounded down, and an error bound.

    Args:
        z: The standard normal quantile of the same probability.
        variance: The count's variance.
        p: The chance of a success, at most a half.
    """
    sd, skew = jnp.sqrt(variance), 1 - 2 * p
    small, z2, skew2 = 1 / variance, z * z, skew * skew
    terms = [
        polynomial(z2, [polynomial(skew2, [each / below for each in row]) for row in rows])
        for below, rows in _TERMS
    ]
    even = skew * polynomial(small, terms[0::2])
    odd = z * sd * (1 + small * polynomial(small, terms[1::2]))
    # At least twice the largest error at any step of the distribution function.
    z4 = z2 * z2
    bound = (0.005 + 0.04 * z2 + 0.0012 * z4 * z4) * (small * small * small)
    return odd + (even + 0.5), bound


def is_clear(x: Array, margin: Array) -> Array:
    """Whether an error of up to `margin` leaves `floor(x)` as it is. False for NaN."""
    return (jnp.abs(x - jnp.floor(x) - 0.5) < 0.5 - margin) & (margin < 0.1)
