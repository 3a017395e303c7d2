"""The Ornstein–Uhlenbeck distribution against closed forms, published values and SciPy."""

import jax
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import jaxepi as je
from jaxepi._analysis.lyapunov import lyapunov
from tests.analysis.examples import PATCHES, SIZES, VACCINE, slope

SINGLE = {
    "closed": (
        (100_100, 20916.418, 133.941),
        (0.05256277, -0.00960963, 0.00840186, -0.01661760),
        (-0.00960963, 0.17922317, -0.01661760, -0.02293807),
    ),
    "open": (
        (100_000, 9523.810, 97.972),
        (0.02491109, -0.00080549, 0.00478333, -0.00399960),
        (-0.00080549, 0.09598437, -0.00399960, 0.00384286),
    ),
}


@pytest.mark.parametrize("population", SINGLE)
def test_one_population(population):
    (size, mean, sd), *rows = SINGLE[population]
    normal = je.stationary(je.models.hiv_two_sex(population))
    assert normal.names == ["SF", "IF", "SM", "IM"]
    np.testing.assert_allclose([normal.mean["IF"], normal.sd["IF"]], [mean, sd], atol=5e-4, rtol=0)
    np.testing.assert_allclose(normal.covariance[:2] / size, rows, atol=5e-9, rtol=0)


@pytest.mark.parametrize(
    ("build", "first", "others"),
    [
        (lambda: je.models.hiv_patches("closed"), (21354.37, 134.77), (22230.41, 136.78)),
        (lambda: je.models.hiv_patches("open"), (9613.67, 98.21), (9791.80, 98.97)),
        (je.models.hiv_mobility, (9523.81, 98.09), (9523.81, 98.09)),
    ],
)
def test_ten_patches(build, first, others):
    normal = je.stationary(build())
    for name in ("IF", "IM"):
        found = np.transpose([normal.mean[name], normal.sd[name]])
        np.testing.assert_allclose(found, [first, *[others] * 9], atol=0.005, rtol=0)


def test_conserved_totals_outputs_and_cumulative_compartments():
    # Infected from outside alone, people circle independently, so the distribution is multinomial.
    params = {"beta": np.zeros((3, 3)), "imports": 0.05, "waning": 0.2}
    normal, shares = je.stationary(PATCHES, params), np.array([20, 10, 5, 0]) / 35
    expected = np.kron(np.diag(shares) - np.outer(shares, shares), np.diag(SIZES))
    np.testing.assert_allclose(normal.covariance, expected, atol=1e-9)
    assert normal.sd["infected"] == pytest.approx((SIZES.sum() * 10 * 25) ** 0.5 / 35)

    normal = je.stationary(PATCHES, params | {"births": 3.0, "mu": 0.01})
    np.testing.assert_allclose(normal.sd["R"] ** 2, normal.mean["R"], rtol=1e-10)  # Poisson
    assert np.isinf(normal.sd["D"]).all() and np.isfinite(normal.sd["infected"])

    with pytest.raises(je.SimulationError, match="constant only on average"):
        je.stationary(PATCHES, {"fertility": 0.01, "mu": 0.01})
    assert np.isnan(je.stationary(PATCHES, throw=False).sd["I"]).all()


def test_the_gradient_of_an_sd():
    def sd(beta):
        return je.stationary(VACCINE, {"beta": beta, "uptake": 0.0}).sd["I"]

    # Without vaccination this is SIS, whose variance is N / R0.
    assert sd(2.5) == pytest.approx(20, rel=1e-10)
    assert jax.grad(sd)(2.5) == pytest.approx(slope(sd, 2.5), rel=1e-7)


def test_the_lyapunov_solve_at_400_states():
    rng = np.random.default_rng(4)
    drift = rng.normal(size=(400, 400)) / 25 - np.diag(np.geomspace(1, 1e4, 400))
    noise = np.cov(rng.normal(size=(400, 500)))
    expected = solve_continuous_lyapunov(drift, -noise)
    found, tangent = jax.jvp(jax.jit(lyapunov), (drift, noise), (drift, 0 * noise))
    np.testing.assert_allclose(found, expected, atol=1e-11)
    np.testing.assert_allclose(tangent, -expected, atol=1e-10)


def test_a_large_closed_model_with_a_count():
    """Past 64 states the search takes short cuts. Separate SIS patches have closed forms."""
    sizes, beta = np.linspace(500, 3000, 24), np.geomspace(0.1001, 30, 24)
    model = je.Model(
        ["S", "I", "C"],
        {"beta": beta},
        {"S": sizes - 1, "I": 1},
        {
            "infection": je.Infection("S", "I", lambda t, x, p: p.beta * x.I / (x.S + x.I)),
            "recovery": je.Flow("I", "S", 0.1),
            "count": je.Inflow("C", lambda t, x, p: x.I),
        },
        axes={"patch": 24},
        infected=["I"],
    )
    normal, slope = jax.jvp(lambda b: je.stationary(model, {"beta": b}).sd, (beta,), (beta,))
    np.testing.assert_allclose(normal["I"] ** 2, sizes * 0.1 / beta, rtol=1e-9)
    np.testing.assert_allclose(slope["I"], -normal["I"] / 2, rtol=1e-7)
    assert np.isinf(normal["C"]).all()
