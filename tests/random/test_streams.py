"""The generator, the independence of its streams, and the continuous draws."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxepi import _random as rnd
from jaxepi._numerics import elementary
from jaxepi._random.streams import threefry

KEY = jax.random.key(2024)
LEVEL = 1e-5  # Of each test of fit; there are about a hundred in this folder.


@pytest.mark.parametrize("rolled", [False, True])
def test_threefry_gives_the_published_answer_and_agrees_with_jax(rolled):
    words = np.array([0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3], np.uint32)
    assert [int(x) for x in threefry(*words, rolled=rolled)] == [0xC4923A9C, 0x483DF7A0]
    counters = np.random.default_rng(0).integers(0, 2**32, (2, 100), np.uint32)
    ours = threefry(*words[:2], *counters, rolled=rolled)
    np.testing.assert_array_equal(ours, threefry_2x32(words[:2], counters))


@pytest.mark.parametrize(
    ("sampler", "distribution"),
    [(rnd.uniform, stats.uniform), (rnd.normal, stats.norm)],
)
def test_continuous_draws_fit_in_the_body_and_the_tails(sampler, distribution):
    drawn = np.asarray(jax.jit(lambda: sampler(rnd.stream(KEY), (4_000_000,)))())
    tail = np.array([0, 1e-5, 1e-4, 1e-3])
    edges = np.concatenate([tail, np.linspace(0.01, 0.99, 99), 1 - tail[::-1]])
    seen = np.bincount(np.searchsorted(distribution.ppf(edges), drawn) - 1)
    assert stats.chisquare(seen, len(drawn) * np.diff(edges)).pvalue > LEVEL


def test_runs_steps_elements_and_sites_are_independent():
    def sources(run, step):
        stream = rnd.stream(KEY, run).at(step)
        others = [
            stream,
            stream.site(0),
            stream.site(1),
            stream.site(0).site(1),
            stream.site(1).site(0),
            stream.fold(0),
            stream.fold(1),
            rnd.stream(jax.random.key(2025), run).at(step),
        ]
        return jax.vmap(lambda s: rnd.uniform(s, (4,)))(
            jax.tree.map(lambda *a: jnp.stack(a), *others)
        )

    grid = jax.jit(jax.vmap(jax.vmap(sources, (None, 0)), (0, None)))
    u = np.asarray(grid(jnp.arange(256), jnp.arange(256)))  # run, step, source, element
    assert len(np.unique(u)) == u.size
    pairs = [(u[::2], u[1::2]), (u[:, ::2], u[:, 1::2]), (u[..., ::2], u[..., 1::2])]
    pairs += [(u[::2, 1::2], u[1::2, ::2])]
    pairs += [(u[:, :, a], u[:, :, b]) for a, b in itertools.combinations(range(8), 2)]
    for a, b in pairs:
        cells = 16 * (16 * a).astype(int) + (16 * b).astype(int)
        assert stats.chisquare(np.bincount(cells.ravel())).pvalue > LEVEL


def test_a_run_has_the_same_bits_in_any_batch():
    def draws(run):
        stream = rnd.stream(KEY, run).at(5)
        return jnp.stack([each(stream, (3,)) for each in (rnd.uniform, rnd.normal)])

    many = np.asarray(jax.jit(jax.vmap(draws))(jnp.arange(300)))
    few = np.asarray(jax.jit(jax.vmap(draws))(jnp.arange(7, 14)))
    single = np.array([jax.jit(draws)(i) for i in range(100)])
    for found, expected in ((few, many[7:14]), (single, many[:100])):
        np.testing.assert_array_equal(found[:, 0], expected[:, 0])
        # Only Diffusion draws normals. The compiler may fuse their products and sums differently.
        np.testing.assert_array_max_ulp(found[:, 1], expected[:, 1], 4)


def test_every_word_of_a_key_counts():
    raw, typed = rnd.stream(jax.random.PRNGKey(3), 1), rnd.stream(jax.random.key(3), 1)
    assert raw == typed
    long = [rnd.stream(np.array([0, 3, 0, last], np.uint32), 1) for last in (0, 1)]
    assert len({int(each.key0) for each in (raw, *long)}) == 3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_are_accurate(dtype):
    rng, eps = np.random.default_rng(1), np.finfo(dtype).eps
    x = np.concatenate([np.exp(rng.uniform(-80, 80, 10_000)), rng.uniform(0.5, 2, 10_000)])
    x = x.astype(dtype)
    np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x.astype(float)), rtol=4 * eps)
    x = np.concatenate([-x, x[x < 80], [0, -np.inf, np.inf, np.nan]]).astype(dtype)
    np.testing.assert_allclose(
        jax.jit(elementary.expm1)(x), np.expm1(x.astype(float)), rtol=4 * eps
    )


def test_rounding_is_unbiased_and_keeps_transfers_balanced():
    def rounded(amounts):
        one = lambda run: rnd.round_together(rnd.stream(KEY, run), amounts)  # noqa: E731
        drawn = jax.jit(jax.vmap(one))(jnp.arange(runs))
        for name, each in drawn.items():
            each, amount = np.asarray(each), np.asarray(amounts[name])
            assert ((each == np.floor(amount)) | (each == np.ceil(amount))).all()
            np.testing.assert_allclose(each.mean(0), amount, rtol=0, atol=5 * 0.5 / np.sqrt(runs))
        return sum(np.asarray(each) for each in drawn.values())

    runs, people = 100_000, jnp.array([7.0, 0.0, 1001.0, 60_000_003.0])
    assert (rounded({"S": -0.6 * people, "V": 0.25 * people, "R": 0.35 * people}) == 0).all()
    between = {"S": jnp.array([-2.7, 1.3, 1.4, 0.0]), "I": jnp.array([0.25, -0.5, 0.0, 0.25])}
    assert (rounded(between).sum(1) == 0).all()
    assert set(rounded({"S": jnp.array([0.3, 0.3]), "I": jnp.array([0.9, 0.2])}).sum(1)) == {1, 2}
