"""The gamma sampler, against SciPy's distribution function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxepi import _random as rnd

SHAPES = np.array([1e-3, 0.02, 0.355, 0.999, 1, 1.5, 12, 3e3, 1e12])


@jax.jit
def sample(runs, shapes):
    return jax.vmap(lambda run: rnd.gamma(rnd.stream(jax.random.key(4), run), shapes))(runs)


@pytest.mark.optimised
def test_draws_have_the_gamma_distribution_at_every_shape():
    draws, least = np.asarray(sample(jnp.arange(100_000), SHAPES)), 1e-300
    for shape, drawn in zip(SHAPES, draws.T, strict=True):
        # Below the least float, only the number of draws can be compared.
        lost, kept = special.gammainc(shape, least), drawn[drawn > least]
        assert stats.binomtest(len(drawn) - len(kept), len(drawn), lost).pvalue > 1e-4
        ranks = (special.gammainc(shape, kept) - lost) / (1 - lost)
        assert stats.kstest(ranks, "uniform").pvalue > 1e-4, shape
    np.testing.assert_allclose(sample(jnp.array([77, 3]), SHAPES), draws[[77, 3]], rtol=1e-9)


def test_impossible_shapes_give_nan():
    found = sample(jnp.array([77, 3]), np.resize([0, -1, np.nan, np.inf], len(SHAPES)))
    np.testing.assert_array_equal(found[0, :4], [0, np.nan, np.nan, np.nan])
