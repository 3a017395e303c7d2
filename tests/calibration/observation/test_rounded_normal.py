"""The rounded normal, against SciPy's normal distribution."""

import itertools

import jax
import numpy as np
from scipy import special, stats

import jaxepi as je

LOC, SCALE = np.array(list(itertools.product([-3, 0, 0.7, 12, 400], [0.05, 1, 3.9, 4.1, 60]))).T


def log_chances(counts, shift=0):
    high, low = ((counts + half - LOC - shift) / SCALE for half in (0.5, -0.5))
    low = np.where(counts == 0, -np.inf, low)
    high, low = np.where(low > 0, [-low, -high], [high, low])
    return special.log_ndtr(high) + np.log1p(
        -np.exp(special.log_ndtr(low) - special.log_ndtr(high))
    )


def test_probabilities_hold_far_into_both_tails():
    counts = np.array([0, 1, 2, 13, 380, 5000.0])[:, None]
    found = jax.jit(lambda: je.RoundedNormal(LOC, SCALE).log_prob(counts))()
    np.testing.assert_allclose(found, log_chances(counts), rtol=1e-10, atol=1e-14)
    certain = je.RoundedNormal(np.array([0, 0, 2.6]), 0).log_prob(np.array([0, 1, 3]))
    assert certain.tolist() == [0, -np.inf, 0]


def test_moments_and_draws_are_those_of_the_probabilities():
    counts = np.arange(1000.0)[:, None]
    chances, own = np.exp(log_chances(counts)), je.RoundedNormal(LOC, SCALE)
    mean = (counts * chances).sum(0)
    found = jax.jit(lambda: (own.mean, own.variance, own.cdf(12)))()
    expected = mean, ((counts - mean) ** 2 * chances).sum(0), chances[:13].sum(0)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
    drawn = je.RoundedNormal(0.7, 1).sample(jax.random.key(0), (5000,))
    shares = np.diff([0, *stats.norm(0.7).cdf([0.5, 1.5, 2.5]), 1])
    assert (
        stats.chisquare(np.bincount(np.minimum(drawn, 3).astype(int)), 5000 * shares).pvalue > 1e-3
    )


def test_slopes_are_finite_differences_of_scipys_values():
    counts = np.array([0, 1, 12, 380.0])[:, None]
    slope = jax.jit(
        lambda: jax.jvp(lambda at: je.RoundedNormal(LOC + at, SCALE).log_prob(counts), [0.0], [1.0])
    )()[1]
    expected = (log_chances(counts, 1e-5) - log_chances(counts, -1e-5)) / 2e-5
    np.testing.assert_allclose(slope, expected, rtol=1e-6, atol=1e-6)
