"""Each count is the exact quantile of its uniform draw, even beside a step of the distribution.

This finds errors far too small for any test of fit.
"""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxepi import _random as rnd
from jaxepi._random import fast_inversion
from jaxepi._random.exact_inversion import exact_quantile
from jaxepi._random.expansion import SMALLEST_MEAN, offset
from jaxepi._random.inversion import Lanes, invert


def binomials(count, low, high, seed):
    """Binomial distributions with means between the two given, from nearly Poisson to symmetric."""
    rng = np.random.default_rng(seed)
    p = np.where(rng.random(count) < 0.3, 10 ** rng.uniform(-9, -1, count), rng.random(count) / 2)
    p[::17] = 0.5
    mean = np.exp(rng.uniform(np.log(low), np.log(high), count))
    p = np.maximum(p, mean / 1e10)
    return np.ceil(mean / p), p, rng


def steps(n, p, rng, reach):
    sd = np.maximum(np.sqrt(n * p * (1 - p)), 1)
    return np.clip(np.floor(n * p + rng.uniform(-reach, reach, len(n)) * sd), 0, n - 1)


def test_the_series_keeps_within_its_bound_at_every_step():
    n, p, rng = binomials(200_000, SMALLEST_MEAN, 300, 0)
    k = steps(n, p, rng, 12)
    below, above = stats.binom.cdf(k, n, p), stats.binom.sf(k, n, p)
    z = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    beyond, bound = map(np.asarray, jax.jit(offset)(z, n * p * (1 - p), p))
    # SciPy's own error is larger than the bound when n is in the millions.
    used = (np.abs(z) < 9.2) & (n < 1e5)
    assert (np.abs(n * p + beyond - (k + 1)) < bound / 2)[used].all()


@jax.jit
def fast_pass(word, mean, p, fraction):
    given, rare = (word, mean, p, fast_inversion.chance_of_none(mean, p)), fast_inversion.RARE
    small = jnp.where(
        mean < rare, fast_inversion.search(*given, rare), fast_inversion.search(*given)
    )
    return small, fast_inversion.expand(word, mean, p, fraction)


@pytest.mark.parametrize(("low", "high"), [(1e-3, 7), (3, 30), (30, 1e8)])
def test_the_fast_pass_is_never_wrong_beside_a_step(low, high):
    n, p, rng = binomials(100_000, low, high, 1)
    k, mean = steps(n, p, rng, 5.5), n * p
    previous, step, following = (2**32 * stats.binom.cdf(k + j, n, p) for j in (-1, 0, 1))
    narrow = [each.astype(np.float32) for each in (mean, p, mean % 1)]
    answered = 0
    for distance in np.outer([-1, 1], 2.0 ** np.arange(24)).ravel():
        word = np.clip(np.floor(step + distance), 0, 2**32 - 1)
        small, large = map(np.asarray, fast_pass(word.astype(np.uint32), *narrow))
        count = np.where(narrow[0] < SMALLEST_MEAN, small, np.floor(mean) + large)
        assert not ((word + 1 > step) & (count <= k) | (word < step) & (count > k)).any()
        assert not ((word > previous) & (count < k) | (word < following) & (count > k + 1)).any()
        answered += np.isfinite(count).sum()
    assert answered > 48 * len(n) / 10


def precise_tails(n, mean):
    """Counts k, P(X <= k) and P(X > k), summed in 50 digits. n is infinite for a Poisson."""
    with localcontext(prec=50):
        last = int(min(n, mean + 12 * mean**0.5 + 40))
        mean = Decimal(mean)
        p = Decimal(0) if np.isinf(n) else mean / int(n)
        masses = [(-mean).exp() if np.isinf(n) else (1 - p) ** int(n)]
        for k in range(last):
            masses.append(masses[-1] * (mean - k * p) / ((k + 1) * (1 - p)))
        below = np.cumsum(masses)
        return np.arange(last + 1), below.astype(float), (1 - below).astype(float)


def wide_tails(n, mean):
    """Counts and their two tails, where decimals would be too slow. SciPy's are wrong out here."""
    q = 1 - mean / n
    k = np.floor(mean) + np.arange(-(reach := int(12 * (mean * q) ** 0.5)), reach)
    rises = np.log1p((mean - k[:-1] - q) / ((k[:-1] + 1) * q))
    below, above = -np.cumsum(rises[reach - 1 :: -1])[::-1], np.cumsum(rises[reach:])
    masses = np.exp(np.concatenate([below, [0], above]))
    masses /= masses.sum()
    tails = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[-2::-1]
    return [each[:: reach // 500] for each in (k[:-1], *tails)]


def test_the_exact_pass_places_every_step_to_eleven_digits_far_into_both_tails():
    cases = [(1, 1e-15), (1e10, 1e-5), (3, 1.5), (14, 7), (np.inf, 0.3), (np.inf, 7), (1e10, 25)]
    cases += [(200, 100), (4e5, 165), (66_000, 33_000), (np.inf, 16_385.5), (2e9, 37.3)]
    cases += [(6e7, 1.8e7), (1e10, 5e9), (1e10, 1e7 + 0.3), (np.inf, 7e6), (np.inf, 4.4e9 + 0.75)]
    rows = []
    for n, mean in cases:
        counts, *both = (precise_tails if mean < 1e5 else wide_tails)(n, mean)
        for upper, tails in enumerate(both):
            # Neighbouring steps must lie some values of the uniform draw apart.
            used = (tails > 2.0**-56 * max(1, mean**0.5 / 200)) & (tails < 0.499)
            for k, tail in zip(counts[used], tails[used], strict=True):
                step = int(tail * 2**64)
                gap = 1 + int(1e-11 * step)
                for side in (-1, 1):
                    bits = step + side * gap
                    bits = 2**64 - 1 - bits if upper else bits
                    rows.append((bits >> 32, bits % 2**32, n, mean, k + ((side > 0) != upper)))
    high, low, n, mean, expected = np.array(rows).T
    words = high.astype(np.uint32), low.astype(np.uint32)
    np.testing.assert_array_equal(
        jax.jit(jax.vmap(exact_quantile))(*words, n, mean, mean / n), expected
    )


@pytest.mark.parametrize("serial", [True, False])
def test_both_passes_together_invert_the_uniform_draw(serial):
    n, p, _ = binomials(100_003, 1e-2, 1e9, 2)
    stream = jax.tree.map(lambda leaf: leaf[None], rnd.stream(jax.random.key(1)))
    lanes = Lanes(stream, jnp.arange(len(n), dtype=np.uint32), n, p)
    u = np.asarray(rnd.uniform(stream, n.shape))
    for chance in (p, np.minimum(p, 0.49 / n)):  # Rare events alone take a shorter search.
        counts = np.asarray(
            jax.jit(invert, static_argnums=1)(lanes._replace(chance=chance), serial)
        )
        below, reached = (stats.binom.cdf(counts - step, n, chance) for step in (1, 0))
        assert ((below < u) & (u <= reached)).all()
