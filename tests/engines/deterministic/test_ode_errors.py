"""The ODE engine's control of error: in troughs, in empty compartments, and with any solver."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxepi as je

N, YEARS = 1e6, 365.0 * np.arange(9)
BIRTHS = je.Model(
    ["S", "I"],
    {"beta": 15 / 8, "gamma": 1 / 8, "mu": 1 / (50 * 365)},
    {"S": N - 10, "I": 10},
    {
        "infection": je.Infection("S", "I", lambda t, x, p: p.beta * x.I / N),
        "recovery": je.Flow("I", None, lambda t, x, p: p.gamma + p.mu),
        "births": je.Inflow("S", lambda t, x, p: p.mu * N),
        "deaths": je.Flow("S", None, lambda t, x, p: p.mu),
    },
)
SEASONAL = je.Model(
    ["X"], {}, {"X": 100}, {"loss": je.Flow("X", None, lambda t, x, p: (1 + jnp.sin(t)) / 2)}
)


def in_logs(times):
    beta, gamma, mu = (float(BIRTHS.parameters[name]) for name in ("beta", "gamma", "mu"))

    def field(t, y):
        force = beta * np.exp(min(y[1], 20)) / N
        return [mu * N - (force + mu) * y[0], beta * y[0] / N - gamma - mu]

    start, options = [N - 10, np.log(10)], {"rtol": 1e-12, "atol": 1e-12}
    S, log_I = solve_ivp(field, (0, times[-1]), start, "DOP853", times, **options).y
    return S, np.exp(log_I)


@pytest.mark.parametrize("times", [YEARS, np.arange(YEARS[-1] + 1)], ids=["yearly", "daily"])
def test_a_deep_trough_is_followed_whatever_is_saved(times):
    out, (S, I) = je.simulate(BIRTHS, times), in_logs(times)
    assert I.min() < 1e-25
    np.testing.assert_allclose(out["S"], S, rtol=1e-4)
    np.testing.assert_allclose(out["I"], I, rtol=1e-4)
    assert out["S"][times == 7 * 365] == pytest.approx(126_048, abs=1)


def test_a_tiny_count_after_a_huge_one_keeps_its_digits():
    times = np.array([0, 1000, 1000.1, 1000.2, 1001])
    found = je.simulate(BIRTHS, times, params={"beta": 0}, record="recovery")["recovery"]
    left = 10 * np.exp(-(1 / 8 + 1 / (50 * 365)) * times)
    np.testing.assert_allclose(found[1:], -np.diff(left), rtol=1e-5)


def test_a_wave_from_below_floating_point_is_refused():
    flu = {"beta": 2 / 3, "gamma": 1 / 3, "mu": 1 / (70 * 365)}
    assert je.simulate(BIRTHS, 3 * YEARS, params=flu)["I"][-1] < 1e-250
    with pytest.raises(je.SimulationError, match=r"'I' fell too low.*imported"):
        je.simulate(BIRTHS, 25 * YEARS, params=flu)


def test_a_compartment_that_decayed_away_can_be_filled_again():
    pulses = je.Inflow("X", lambda t, x, p: jnp.exp(-(((t - 600) / 5) ** 2)))
    model = je.Model(["X"], {}, {"X": 1}, {"doses": pulses, "clearance": je.Flow("X", None, 4)})
    expected = 5 * np.sqrt(np.pi) * np.exp(100 + stats.norm.logsf(10 * np.sqrt(2)))
    assert je.simulate(model, [0, 600])["X"][-1] == pytest.approx(expected, rel=1e-5)


def test_a_long_chain_of_empty_stages_fills_in_few_steps():
    n, times = 60, np.array([0, 1, 10, 20.0])
    stages = je.Migration("X", "stage", 2 * np.eye(n, k=1))
    model = je.Model(["X"], {}, {"X": N * np.eye(n)[0]}, {"on": stages}, axes={"stage": n})
    found = je.simulate(model, times, je.ODE(max_steps=3000))["X"][:, :-1]
    expected = N * stats.poisson.pmf(np.arange(n - 1), 2 * times[:, None])
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    "solver", [diffrax.Dopri8(), diffrax.KenCarp4(), diffrax.HalfSolver(diffrax.Bosh3())]
)
def test_any_adaptive_solver_serves(solver):
    times = np.linspace(0, 5, 21)
    expected = 100 * np.exp((np.cos(times) - 1 - times) / 2)
    np.testing.assert_allclose(je.simulate(SEASONAL, times, je.ODE(solver))["X"], expected, 1e-5)


def test_the_solver_that_is_given_takes_the_steps():
    class Standing(diffrax.Tsit5):
        def step(self, terms, t0, t1, y0, *rest):
            return y0, *super().step(terms, t0, t1, y0, *rest)[1:]

    assert je.simulate(SEASONAL, [0, 1], je.ODE(Standing()))["X"][-1] == 100


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (diffrax.Euler(), "no estimate of its error"),
        (diffrax.Tsit5, "not its class"),
        (diffrax.HalfSolver(diffrax.SemiImplicitEuler()), "of the first order"),
        ("stif", "'stiff'"),
    ],
)
def test_an_unsuitable_solver_is_refused(solver, words):
    with pytest.raises(je.InputError, match=words):
        je.ODE(solver)


def test_linear_noise_refuses_a_jump_with_the_state_but_not_a_corner():
    def hazard(t, x, p):
        return jnp.where(p.level < x.X, 1, 0.1) + jnp.minimum(x.X, 6000) / 1e9

    model = je.Model(["X"], {"level": 5000}, {"X": 1e4}, {"loss": je.Flow("X", None, hazard)})
    with pytest.raises(je.SimulationError, match=r"jumps as the state .* t = 0\.693"):
        je.simulate(model, [0, 1], je.LinearNoise())
    sd = je.simulate(model, [0, 1], je.LinearNoise(), params={"level": 0}).sd["X"][-1]
    assert sd == pytest.approx(stats.binom(10_000, np.exp(-1)).std(), rel=1e-4)
