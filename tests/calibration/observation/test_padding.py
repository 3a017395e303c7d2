"""Padding the data changes no result, and lets similar data share a compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je
from jaxepi._calibration.likelihoods.evaluate import choose_likelihood, score
from jaxepi._calibration.observation.data import align
from jaxepi._calibration.observation.sizes import rounded_up

QUEUE = je.Model(
    ["X"],
    {"rate": 40.0, "share": je.Piecewise([0, 3], [1.0, 0.8])},
    {"X": 30},
    {"in": je.Inflow("X", lambda t, x, p: p.rate), "out": je.Flow("X", None, lambda t, x, p: 0.5)},
)


def counted(mean, p):
    return dist.Poisson(p.share * mean)


def series(days, level):
    return [
        je.Observed("in", days, level + 0 * days, counted, window=2),
        je.Observed("X", [days.max() / 2], [level - 10], counted),
    ]


def test_padding_changes_no_random_number_and_other_data_compile_nothing(compilations):
    seen, method = series(np.array([5, 2, 3, 7]), 70), je.ParticleFilter(je.Diffusion(0.5))
    model, data = align(QUEUE, seen, 0)
    plain = float(score(model, data, choose_likelihood(method, model, data), jax.random.key(3))[0])
    assert je.log_likelihood(QUEUE, seen, method=method, seed=3) == pytest.approx(plain, rel=1e-12)
    compilations.clear()
    for days in (np.array([2, 3]), np.arange(2, 15)):
        assert np.isfinite(je.log_likelihood(QUEUE, series(days, 75), method=method, seed=3))
    assert not compilations


TESTED = np.array([[50, 60], [70, 80], [90, 99]])
TOWNS = je.Model(["X"], {"mix": np.eye(2)}, {"X": 10}, axes={"town": 2})


@pytest.mark.parametrize(
    ("function", "padded"),
    [
        (lambda m, p: dist.NegativeBinomial2(jnp.where(m > 0, m, 1) @ p.mix, 3.0), True),
        (lambda m, p: dist.Multinomial(20, m / m.sum(-1, keepdims=True)), True),
        (lambda m, p: dist.Poisson(m[:, np.array([1, 0])]), True),
        (lambda m, p: dist.Binomial(TESTED, m / 100), False),
        (lambda m, p: dist.Poisson(m / m.sum(0)), False),
        (lambda m, p: dist.Poisson(m.cumsum(0)), False),
        (lambda m, p: dist.Poisson(m[::-1]), False),
        (lambda m, p: dist.Poisson(m / m[-1]), False),
        (lambda m, p: dist.Poisson(jnp.roll(m, 1, 0)), False),
        (lambda m, p: dist.Poisson(m / len(m)), False),
        (lambda m, p: dist.Poisson(m / m.size), False),
        (lambda m, p: dist.Poisson(m).to_event(2), False),
    ],
)
def test_a_series_is_padded_only_if_its_observation_model_cannot_tell(function, padded):
    model, data = align(TOWNS, je.Observed("X", [3, 1, 2], np.full((3, 2), 10), function), 0)
    longer = data.padded(model)
    assert len(longer.series[0].times) == (24 if padded else 3)
    for own, theirs in zip(*map(jax.tree.leaves, (longer.unpadded(), data)), strict=True):
        np.testing.assert_array_equal(own, theirs)


def test_data_can_be_padded_to_the_sizes_of_longer_data():
    (model, short), (_, long) = (align(QUEUE, series(np.arange(2, n), 9), 0) for n in (6, 200))
    both = short.padded(model, like=long), long.padded(model)
    assert len({jax.tree.structure(each) for each in both}) == 1
    assert len({tuple(map(np.shape, jax.tree.leaves(each))) for each in both}) == 1


def test_long_series_grow_by_at_most_a_half():
    counts = np.arange(161, 20_000, 7)
    sizes = np.array([rounded_up(count) for count in counts])
    assert ((counts <= sizes) & (sizes <= 1.5 * counts)).all() and len(set(sizes)) < 16
