"""Binomial, Poisson and multinomial draws against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxepi import InputError
from jaxepi import _random as rnd

KEY = jax.random.key(7)
LEVEL = 1e-5  # Of each test of fit; there are about a hundred in this folder.
RUNS, EACH = 1000, 2000


def batched(sampler):
    """Two million draws, over runs and elements."""

    def one(case, run, *arguments):
        arguments = [jnp.broadcast_to(a, (EACH, *jnp.shape(a))) for a in arguments]
        return sampler(rnd.stream(KEY, run).at(case), *arguments)

    @jax.jit
    def many(case, *arguments):
        return jax.vmap(lambda run: one(case, run, *arguments), out_axes=1)(jnp.arange(RUNS))

    return many


binomials, poissons, multinomials = map(batched, (rnd.binomial, rnd.poisson, rnd.multinomial))


def assert_fits(drawn, distribution):
    """A chi-squared test whose bins reach into both tails, and a test of the mean."""
    drawn = np.asarray(drawn, float).ravel()
    assert (drawn == np.floor(drawn)).all()
    tail = np.array([1e-5, 1e-4, 1e-3, 3e-3])
    z = stats.norm.ppf(np.concatenate([tail, np.linspace(0.01, 0.99, 99), 1 - tail]))
    edges = np.unique(
        [
            *np.floor(distribution.mean() + distribution.std() * z),
            *range(30),
            *distribution.support()[1] - np.arange(30),
        ]
    )
    edges = edges[(distribution.cdf(edges) > 5e-6) & (distribution.sf(edges) > 5e-6)]
    chances = np.diff(distribution.cdf(edges), prepend=0, append=1)
    seen = np.bincount(np.searchsorted(edges, drawn), minlength=len(chances))
    assert stats.chisquare(seen, len(drawn) * chances).pvalue > LEVEL
    assert abs(drawn.mean() - distribution.mean()) < 4.5 * distribution.std() / np.sqrt(len(drawn))


BINOMIALS = [
    *[(1, 0.3), (3, 0.5), (19, 0.3), (20, 0.34), (1000, 1e-3), (1e10, 1e-14), (1e10, 3e-10)],
    *[(14, 0.4999), (14, 0.5), (14, 0.5001), (1e6, 6.999e-6), (1e6, 7.001e-6)],  # The seams.
    *[(40, 0.25), (4e5, 4.1e-4), (65_000, 0.5), (66_000, 0.5), (6e7, 0.3)],
    *[(1e10, 1e-6), (1e10, 0.5), (50, 0.97), (3e5, 0.999945), (1e10, 1 - 1e-10)],
]


@pytest.mark.parametrize(("case", "distribution"), list(enumerate(BINOMIALS)), ids=str)
def test_binomial_fits(case, distribution):
    assert_fits(
        binomials(case, *map(float, distribution)),
        stats.binom(int(distribution[0]), distribution[1]),
    )


@pytest.mark.parametrize(
    ("case", "mean"),
    list(enumerate([1e-4, 0.5, 3.0, 6.999, 7.0, 12.5, 165.0, 16_384.5, 1e7, 1e10])),
)
def test_poisson_fits(case, mean):
    assert_fits(poissons(case, mean), stats.poisson(mean))


def test_a_chance_of_1e_minus_15_is_kept():
    total = sum(float(binomials(case, 1e10, 1e-15).sum()) for case in range(100, 120))
    expected = 20 * RUNS * EACH * 1e-5
    assert abs(total - expected) < 4.5 * np.sqrt(expected)


@pytest.mark.parametrize("p", [(0.2, 0.0, 0.5, 0.1), (0.1, 0.6, 0.3, 0.0)])
def test_multinomial_has_the_joint_law(p):
    drawn = np.asarray(multinomials(0, 4.0, np.array(p))).reshape(-1, 4).astype(int)
    seen = np.bincount(np.ravel_multi_index(drawn.T, (5,) * 4), minlength=5**4)
    cells = np.indices((5,) * 4).reshape(4, -1).T
    cells = np.column_stack([cells, 4 - cells.sum(1)])
    chances, fit = np.zeros(len(cells)), cells[:, -1] >= 0
    chances[fit] = stats.multinomial.pmf(cells[fit], 4, [*p, round(1 - sum(p), 9)])
    possible = chances > 1e-12
    assert not seen[~possible].any()
    assert stats.chisquare(seen[possible], len(drawn) * chances[possible]).pvalue > LEVEL


def test_multinomial_keeps_rare_outcomes_after_a_nearly_certain_one():
    p = np.array([1 - 4.1e-10, 1e-10, 3e-10, 1e-11])
    drawn = np.asarray(multinomials(1, 1e10, p))
    assert (drawn.sum(-1) == 1e10).all()
    for outcome in (1, 2, 3):
        assert_fits(drawn[..., outcome], stats.binom(10**10, p[outcome]))


def test_counts_are_independent_between_runs_elements_and_steps():
    first, second = (np.asarray(binomials(case, 5.0, 0.4)).astype(int) for case in (200, 201))
    chances = stats.binom.pmf(range(6), 5, 0.4)
    for a, b in [(first, second), (first[::2], first[1::2]), (first[:, ::2], first[:, 1::2])]:
        seen = np.bincount((6 * a + b).ravel())
        assert stats.chisquare(seen, a.size * np.outer(chances, chances).ravel()).pvalue > LEVEL


def test_counts_rise_with_the_chance_on_one_stream():
    drawn = [np.asarray(binomials(0, 30.0, p)) for p in (0.1, 0.233, 0.234, 0.5, 0.501, 0.9)]
    assert (np.diff(drawn, axis=0) >= 0).all()


@jax.jit
@jax.vmap
def lanes(run, n, p):
    return rnd.binomial(rnd.stream(KEY, run), n, p)


@pytest.mark.edge("Edges of a sampler")
def test_binomial_is_exact_at_the_edges_and_nan_past_them():
    n, p = (a.ravel() for a in np.meshgrid([0, 3, 1e6, 1e10], [0, 1e-12, 0.5, 1]))
    drawn = np.asarray(lanes(np.arange(16), n, p))
    certain = (n == 0) | (p == 0) | (p == 1)
    np.testing.assert_array_equal(drawn[certain], (n * p)[certain])
    assert (np.abs(drawn - n * p) <= 5 * np.sqrt(n * p * (1 - p))).all()
    assert not np.signbit(drawn).any()

    bad_n, bad_p = [-1, 2.5, np.nan, np.inf, 1e300], [-0.1, 1.1, np.nan, np.inf, -np.inf]
    n = np.array([*bad_n, *[10] * 5, 0, -1, np.nan, 9, 9, 1e15])
    p = np.array([*[0.5] * 5, *bad_p, np.nan, 0, 1, -0.0, 1, 0.5])
    drawn = np.asarray(lanes(np.arange(16), n, p))
    assert np.isnan(drawn[:13]).all()
    assert drawn[13:15].tolist() == [0, 9]
    assert abs(drawn[15] - 5e14) < 5 * np.sqrt(2.5e14)


@pytest.mark.edge("Edges of a sampler")
def test_poisson_and_multinomial_at_the_edges():
    stream = rnd.stream(KEY)
    drawn = rnd.poisson(stream, [0, 1e-300, -1, np.nan, np.inf, 1e300])
    np.testing.assert_array_equal(drawn, [0, 0, np.nan, np.nan, np.nan, np.nan])
    p = [[0, 1], [0, 0], [0.5, 0.5], [0.7, 0.7], [0.5, -0.1], [0, np.nan], [0, 0], [0, 0]]
    drawn = np.asarray(rnd.multinomial(stream, [1e10, 5, 0, 5, 5, 5, -1, 0.5], p))
    assert drawn[:3].tolist() == [[0, 1e10], [0, 0], [0, 0]]
    assert np.isnan(drawn[3:]).all()
    assert rnd.poisson(stream, np.zeros((0, 3))).shape == (0, 3)
    assert rnd.multinomial(stream, [1, 2], np.zeros((2, 0))).shape == (2, 0)


def test_a_run_is_the_same_in_any_batch_and_beside_any_other():
    rng = np.random.default_rng(0)
    n = np.floor(10 ** rng.uniform(0, 10, (140, 3)))
    p = rng.dirichlet(np.ones(3), (140, 3))[..., :2] * 10 ** rng.uniform(-6, 0, (140, 3, 1))

    def one(run, n, p):
        return rnd.multinomial(rnd.stream(KEY, run), n, p)

    arguments = np.arange(140), n, p
    together = np.asarray(jax.jit(jax.vmap(one))(*arguments))
    alone = jax.jit(one)
    np.testing.assert_array_equal([alone(*row) for row in zip(*arguments, strict=True)], together)
    nested = jax.jit(jax.vmap(jax.vmap(one)))(*(a.reshape(2, 70, *a.shape[1:]) for a in arguments))
    np.testing.assert_array_equal(nested.reshape(together.shape), together)


def test_float32_counts_fit_up_to_2_to_the_24():
    with jax.enable_x64(False):
        for case, (n, p) in enumerate([(10, 0.25), (2**24, 2**-30), (100, 0.875), (2**24, 0.375)]):
            drawn = binomials(case, float(n), p)
            assert drawn.dtype == np.float32
            assert_fits(drawn, stats.binom(n, p))
        assert np.isnan(binomials(0, 2.0**24 + 2, 0.5)).all()
        assert_fits(poissons(0, 1.6e7), stats.poisson(1.6e7))
        assert np.isnan(poissons(0, 2.0**24 - 100)).all()  # Half of these counts would be rounded.
        u = np.asarray(rnd.uniform(rnd.stream(KEY), (100_000,)))
        assert u.dtype == np.float32 and u.min() > 0 and u.max() < 1
        assert stats.kstest(u, "uniform").pvalue > LEVEL


def test_samplers_lower_for_cuda_without_callbacks():
    def one(run):
        s = rnd.stream(KEY, run)
        return rnd.binomial(s, 9, 0.1), rnd.poisson(s, 3.0), rnd.multinomial(s, 9, [0.1, 0.2])

    lowered = jax.jit(jax.vmap(one)).trace(jnp.arange(8)).lower(lowering_platforms=("cuda",))
    assert "custom_call" not in lowered.as_text()


def test_a_gradient_is_refused():
    with pytest.raises(InputError, match="no gradient"):
        jax.grad(lambda p: rnd.binomial(rnd.stream(KEY), 10, p))(0.3)
