"""`LinearNoise()` against exact moments, and as a likelihood against a plain Kalman filter."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm, poisson

import jaxepi as je
from tests.analysis.examples import FIXED_PERIOD, slope


def test_pure_death_with_an_impulse_a_break_and_a_random_start():
    def initial(p, draw):
        return {"X": draw.multinomial(1000, np.array([0.5, 0.3]))}

    model = je.Model(
        ["X"],
        {"k": je.Piecewise([0, 1.5], [0.5, 0.2])},
        initial,
        {"death": je.Flow("X", None, lambda t, x, p: p.k)},
        axes={"patch": 2},
        outputs={"all": lambda t, x, p: x.X.sum()},
        impulses=[je.Impulse(3, lambda t, x, p: {"X": -0.6 * x.X})],
    )
    out = je.simulate(model, range(4), je.LinearNoise(), record=["X", "all", "death"])
    alive = np.outer(np.exp(-np.array([0, 0.5, 0.85, 1.05])), [0.5, 0.3])
    kept = np.array([1, 1, 1, 0.4])
    for i, q in enumerate(alive):
        expected = kept[i] ** 2 * 1000 * (np.diag(q) - np.outer(q, q))
        np.testing.assert_allclose(out.covariance[i], expected, rtol=1e-6)
        assert out.sd["all"][i] == pytest.approx(expected.sum() ** 0.5, rel=1e-6)
    died = -np.diff(alive, axis=0, prepend=alive[:1])
    np.testing.assert_allclose(out["X"], 1000 * kept[:, None] * alive, rtol=1e-6)
    np.testing.assert_allclose(out["death"], 1000 * died, rtol=1e-6)
    np.testing.assert_allclose(out.sd["death"] ** 2, 1000 * died * (1 - died), rtol=1e-6)


def test_the_two_sex_model_reaches_its_stationary_distribution():
    out = je.simulate(je.models.hiv_two_sex(), [0, 500], je.LinearNoise())
    expected = [-0.00960963, 0.17922317, -0.01661760, -0.02293807]
    np.testing.assert_allclose(out.covariance[-1, 1] / 100_100, expected, atol=2e-8)


CHAIN = je.Model(
    ["A", "B"],
    {"arrivals": 50.0, "onset": 0.4, "loss": 0.25},
    {"A": 200, "B": 30},
    {
        "arrival": je.Inflow("A", lambda t, x, p: p.arrivals),
        "onset": je.Flow("A", "B", lambda t, x, p: p.onset),
        "loss": je.Flow("B", None, lambda t, x, p: p.loss),
    },
)
LEVELS = {2.0: 141.0, 0.5: 70.0, 3.0: np.nan, 4.5: 188.0}
ERRORS = np.array([5.0, 3.0, 1.0, 8.0])
CASES = {2.0: 75.0, 3.0: 58.0, 4.0: 66.0, 7.0: 49.0}  # half of those in the last two days
SEEN = [
    je.Observed("B", list(LEVELS), list(LEVELS.values()), lambda m, p: dist.Normal(m, ERRORS)),
    je.Observed("onset", list(CASES), list(CASES.values()), lambda m, p: dist.Poisson(m / 2), 2),
]


def plain_kalman(onset):
    """The state is A, B and one count for each window."""
    mean, covariance, total = np.array([200.0, 30, 0, 0, 0, 0]), np.zeros((6, 6)), 0.0
    for t in np.arange(0, 7, 0.5):
        counting = [end - 2 <= t < end for end in CASES]
        jumps = np.array([[1, 0, 0, 0, 0, 0], [-1, 1, *counting], [0, -1, 0, 0, 0, 0]]).T
        hazards = np.zeros((3, 6))
        hazards[1, 0], hazards[2, 1] = onset, 0.25

        def field(_, y, jumps=jumps, hazards=hazards):
            rates, pulled = hazards @ y[:6] + [50, 0, 0], jumps @ hazards @ y[6:].reshape(6, 6)
            return np.append(jumps @ rates, pulled + pulled.T + (jumps * rates) @ jumps.T)

        y = solve_ivp(field, (0, 0.5), np.append(mean, covariance), rtol=1e-11, atol=1e-11).y[:, -1]
        mean, covariance = y[:6], y[6:].reshape(6, 6)
        for series in (LEVELS, CASES):
            if np.isnan(value := series.get(t + 0.5, np.nan)):
                continue
            i = list(series).index(t + 0.5)
            h = np.eye(6)[1] if series is LEVELS else np.eye(6)[2 + i] / 2
            variance = h @ covariance @ h + (ERRORS[i] ** 2 if series is LEVELS else h @ mean)
            total += norm.logpdf(value, h @ mean, variance**0.5)
            gain = covariance @ h / variance
            mean = mean + gain * (value - h @ mean)
            covariance = covariance - np.outer(gain, gain) * variance
    return total


def test_the_likelihood_and_its_gradient_are_a_plain_kalman_filters():
    def score(onset):
        return je.log_likelihood(CHAIN, SEEN, {"onset": onset}, method=je.LinearNoise())

    value, gradient = jax.value_and_grad(score)(0.45)
    assert value == pytest.approx(plain_kalman(0.45), abs=1e-6)
    assert gradient == pytest.approx(slope(plain_kalman, 0.45), rel=1e-5)


@pytest.mark.edge("Impossible data")
def test_strata_missing_values_and_impossible_data():
    flows = {"arrival": je.Inflow("X", lambda t, x, p: p.rate)}
    model = je.Model(["X"], {"rate": [100.0, 0.0]}, None, flows, axes={"patch": 2})

    def score(values, rate=(100.0, 0.0)):
        seen = je.Observed("X", [1], [values], counted)
        return je.log_likelihood(model, seen, {"rate": rate}, method=je.LinearNoise())

    def counted(mean, p):
        return dist.Poisson(mean)

    assert score([90, 0]) == pytest.approx(norm.logpdf(90, 100, 200**0.5))
    assert score([np.nan, 40], (100.0, 50.0)) == pytest.approx(norm.logpdf(40, 50, 10))
    assert score([90, 1]) == poisson.logpmf(1, 0) == -np.inf
    assert -1e-3 < score([np.nan, 0], (100.0, 1e-4)) <= 0


def test_mistakes():
    with pytest.raises(je.InputError, match="LinearNoise runs a Model"):
        je.simulate(FIXED_PERIOD, [0, 1], je.LinearNoise())
    with pytest.raises(je.InputError, match="covariance of 1,000,000 states"):
        je.simulate(je.Model(["X"], axes={"patch": 10**6}), [0, 1], je.LinearNoise())
    seen = je.Observed("B", [1, 2], [3, 4], lambda m, p: dist.MultivariateNormal(m, np.eye(2)))
    with pytest.raises(je.InputError, match="MultivariateNormal does not give"):
        je.log_likelihood(CHAIN, seen, method=je.LinearNoise())
