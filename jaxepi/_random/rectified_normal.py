"""A normal draw cut off at zero, with a given mean and variance.

Like a gamma draw it is never negative, and is mostly near zero if its variance is large. Unlike
one it needs no rejection, so that for a given seed it can be differentiated in its variance.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array

_CUTS = np.linspace(-8, 7, 3001)


def _log_variances() -> np.ndarray:
    """For each cut, that of max(Z - cut, 0) over its mean."""
    density = np.exp(-(_CUTS**2) / 2) / math.sqrt(2 * math.pi)
    above = np.array([math.erfc(each / math.sqrt(2)) / 2 for each in _CUTS])
    mean = density - _CUTS * above
    return np.log((above - _CUTS * mean) / mean**2 - 1)


_LOG_VARIANCES = _log_variances()


def rectified_normal(z: Array, sd: Array) -> Array:
    """From a standard normal `z`, a draw of mean 1 and this sd."""
    plain = sd < -1 / _CUTS[0]
    cut = jnp.interp(2 * jnp.log(jnp.where(plain, 1, sd)), _LOG_VARIANCES, _CUTS)
    mean = jnp.exp(-(cut**2) / 2) / math.sqrt(2 * math.pi) - cut * erfc(cut / math.sqrt(2)) / 2
    return jnp.where(plain, 1 + sd * z, jnp.maximum(z - cut, 0) / mean)
