import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

from jaxepi._certificates import m_matrix


def random_matrix(seed):
    """No positive entry off the diagonal; sparse enough to be reducible about half the time."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 9)
    links = rng.exponential(1, (n, n)) * (rng.random((n, n)) < rng.uniform(0.1, 0.8))
    scales = 10.0 ** rng.uniform(-3, 3, n)
    return (np.diag(rng.uniform(0.5, 5, n)) - links) * scales / scales[:, None], rng


def test_a_witness_exists_exactly_when_the_eigenvalues_are_on_the_right():
    kinds = set()
    for seed in range(400):
        matrix, _ = random_matrix(seed)
        least, witness = np.linalg.eigvals(matrix).real.min(), m_matrix.positive_vector(matrix)
        assert (witness is not None) == (least > 0)
        assert m_matrix.least_eigenvalue(matrix) == pytest.approx(least, abs=1e-8)
        assert bool(m_matrix.responsible(matrix)) == (witness is None)
        assert witness is None or ((witness > 0).all() and (matrix @ witness > 0).all())
        kinds.add((witness is None, len(m_matrix.blocks(matrix)) > 1))
    assert len(kinds) == 4


def test_envelopes_bound_the_exponential():
    for seed in range(150):
        matrix, rng = random_matrix(seed)
        if m_matrix.positive_vector(matrix) is None:
            continue
        envelopes, start = m_matrix.Envelopes.of(matrix), rng.random(len(matrix))
        start *= rng.random(len(matrix)) < 0.7
        phi, root = envelopes.above(start), m_matrix.least_eigenvalue(matrix)
        assert (0.95 if len(envelopes.shapes) > 1 else 1) * root <= envelopes.rate * (1 + 1e-7)
        for t in (0, 0.3, 3, 20):
            shifted = expm((envelopes.rate * np.eye(len(matrix)) - matrix) * t)
            assert (shifted @ start <= phi * (1 + 1e-7) + 1e-12 * phi.max()).all()


def test_a_chain_of_equal_blocks_decays_more_slowly_than_its_root():
    assert m_matrix.Envelopes.of(np.array([[1.0, 0], [-1, 1]])).rate < 1
    assert m_matrix.Envelopes.of(np.array([[1.0, 0], [-1, 2]])).rate == 1


def test_rounding_does_not_pass_a_singular_matrix():
    for seed in range(50):
        rates = np.random.default_rng(seed).random((5, 5))
        assert m_matrix.positive_vector(np.diag(rates.sum(0)) - rates) is None


def test_only_the_failing_block_is_blamed():
    # The first state feeds the others heavily, but cannot sustain itself.
    matrix = np.array([[1.0, 0, 0], [-9, 1, -0.5], [0, -3, 1]])
    assert m_matrix.responsible(matrix) == [1]


def test_least_above_solves_its_linear_programme():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rates = rng.random((5, 5))
        matrix = np.diag(rates.sum(0) + 0.3) - rates
        least, supply = 20 * rng.random(5) ** 3, rng.random(5)
        best = linprog(np.ones(5), -matrix, -supply, bounds=[(each, None) for each in least])
        np.testing.assert_allclose(m_matrix.least_above(matrix, least, supply), best.x, rtol=1e-7)
