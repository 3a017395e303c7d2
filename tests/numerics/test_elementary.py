"""The vectorised power, against the C library's."""

import jax
import numpy as np

from jaxepi._numerics.batching import runs_last


@jax.jit
@jax.vmap
def power(x, y):
    return runs_last(lambda: x**y)


def test_a_power_over_runs_is_the_librarys():
    edges = [0, 1, 16, -2, np.inf, -np.inf, np.nan]
    x = np.r_[edges, np.geomspace(1e-12, 1e12, 200)]
    for exponents in ([0.976], [-1.3], [0.976, 0.5, 0, 3, np.inf, np.nan]):
        y = np.resize(exponents, len(x))
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(power(x, y), x**y, rtol=2e-14)
    squares = np.arange(len(x)) ** 2.0
    np.testing.assert_array_equal(power(squares, np.full(len(x), 0.5)), np.arange(len(x)))
