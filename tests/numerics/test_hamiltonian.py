import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxepi._numerics import hamiltonian

SD = 2.0  # of the log variance in Neal's funnel


def potential(x):
    return 0.5 * (x[0] / SD) ** 2 + 0.5 * x[1] ** 2 * jnp.exp(-x[0]) + 0.5 * x[0]


def leapfrog(at, length):
    momentum = at.momentum - length / 2 * at.gradient
    position = at.position + length * momentum
    value, gradient = jax.value_and_grad(potential)(position)
    return hamiltonian.Point(position, momentum - length / 2 * gradient, value, gradient), ()


def chain(position, momenta, seeds):
    def iterate(position, given):
        start = hamiltonian.Point(position, given[0], *jax.value_and_grad(potential)(position))
        tree = hamiltonian.transition(leapfrog, start, (), 0.7, given[1], 1.5, 8, 5)
        return tree.sample.position, None

    return jax.lax.scan(iterate, position, (momenta, seeds))[0]


def test_chains_that_start_in_a_funnel_stay_in_it(chains=10_000, iterations=10):
    """The step is too long for the neck, so this tests the halving and its reversal."""
    rng = np.random.default_rng(0)
    first = rng.normal(size=(chains, 2)) * [SD, 1]
    first[:, 1] *= np.exp(first[:, 0] / 2)
    momenta = rng.normal(size=(chains, iterations, 2))
    seeds = rng.integers(2**32, size=(chains, iterations, 2), dtype=np.uint32)
    last = np.asarray(jax.lax.map(lambda each: chain(*each), (first, momenta, seeds)))

    assert np.corrcoef(first[:, 0], last[:, 0])[0, 1] < 0.3
    edges = np.array([0, 0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999, 1])
    for standard in (last[:, 0] / SD, last[:, 1] * np.exp(-last[:, 0] / 2)):
        counts = np.histogram(stats.norm.cdf(standard), edges)[0]
        assert stats.chisquare(counts, chains * np.diff(edges)).pvalue > 0.001
