"""Derivatives through the ODE engine where they are hardest, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi._engines.deterministic import ode
from jaxepi._numerics.ode.solvers import Solver

N, GAMMA = 1000.0, 0.1
SIS = je.Model(
    ["S", "I"],
    {"beta": 0.3},
    flows={
        "infection": je.Infection("S", "I", lambda t, x, p: p.beta * x.I / N),
        "recovery": je.Flow("I", "S", GAMMA),
    },
)


def logistic(point, times):
    beta, first = point
    rate = beta - GAMMA
    return first / (jnp.exp(-rate * times) - first * beta / (N * rate) * jnp.expm1(-rate * times))


def infected(point, times, method=None):
    initial = {"S": N - point[1], "I": point[1]}
    return je.simulate(SIS, times, method, params={"beta": point[0]}, initial=initial)["I"]


def decay(hazard, **parameters):
    return je.Model(["X"], parameters, {"X": 100}, {"loss": je.Flow("X", None, hazard)})


@pytest.fixture
def engine(monkeypatch):
    """An ODE that takes derivatives as it does in `inputs`: "few", or "many"."""

    def make(inputs, solver="explicit"):
        if inputs == "few":
            return je.ODE(solver)
        monkeypatch.setattr(ode, "few_inputs", lambda states, results: 0)
        return je.ODE(solver, max_steps=999_999)  # It must share no trace with the usual one.

    return make


@pytest.mark.parametrize(
    ("inputs", "solver"), [("few", "explicit"), ("few", "stiff"), ("many", diffrax.Dopri5())]
)
def test_the_gradient_at_rest_after_a_burn_in_and_with_nobody_infected(engine, inputs, solver):
    method = engine(inputs, solver)
    gradient = jax.jit(jax.grad(lambda point, times: infected(point, times, method)[1]))
    for first, end in [(2000 / 3, 100), (2000 / 3, 5000), (1, 5000), (0, 100)]:
        point, times = jnp.array([0.3, first]), jnp.array([0.0, end, end + 1])
        expected = jax.grad(logistic)(point, times[1])
        np.testing.assert_allclose(gradient(point, times), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("inputs", ["few", "many"])
def test_second_derivatives_at_rest(engine, inputs):
    point, times, method = jnp.array([0.3, 2000 / 3]), jnp.array([0.0, 10, 100]), engine(inputs)
    found = jax.jit(jax.jacrev(jax.grad(lambda point: infected(point, times, method).sum())))(point)
    expected = jax.hessian(lambda point: logistic(point, times).sum())(point)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_power_of_an_empty_compartment_and_a_guard_against_0_over_0():
    def force(t, x, p):
        people = x.S + x.E + x.I + x.R
        return p.beta * jnp.where(people > 0, x.I**0.95 / people, 0)

    model = je.Model(
        ["S", "E", "I", "R"],
        {"beta": 0.6},
        {"S": [9990, 0]},
        {
            "infection": je.Infection("S", "E", force),
            "onset": je.Flow("E", "I", 0.3),
            "recovery": je.Flow("I", "R", 0.25),
        },
        axes={"place": ["town", "desert"]},
        impulses=[je.Impulse(5, lambda t, x, p: {"E": jnp.array([10, 0])})],
    )

    def last(beta):
        return je.simulate(model, [0, 35], params={"beta": beta})["I"][-1].sum()

    # By SciPy's DOP853, and its central differences.
    assert jax.value_and_grad(last)(0.6) == pytest.approx((122.505, 920.486), abs=1e-3)


def test_a_jump_at_a_threshold_to_second_order():
    model = decay(lambda t, x, p: jnp.where(p.level < x.X, p.fast, 0.5), level=50, fast=1)

    def left(point):
        return je.simulate(model, [0, 1, 2], params={"level": point[0], "fast": point[1]})["X"][-1]

    def exact(point):
        return point[0] * jnp.exp(-0.5 * (2 - jnp.log(100 / point[0]) / point[1]))

    def both(function):
        return jax.jacfwd(lambda point: (jax.grad(function)(point),) * 2, has_aux=True)

    point = jnp.array([50.0, 1])
    for found, expected in zip(jax.jit(both(left))(point), both(exact)(point), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_strata_that_run_out_at_one_time_each_keep_their_own_derivative():
    doses = je.Reaction({"S": -1, "V": 1}, lambda t, x, p: jnp.where(x.S > 0, p.doses, 0))
    model = je.Model(["S", "V"], {"doses": [30, 30]}, {"S": 100}, {"given": doses}, axes={"age": 2})
    found = jax.jacfwd(lambda d: je.simulate(model, range(6), params={"doses": d})["V"])(
        jnp.array([30.0, 30.0])
    )
    expected = np.array([0, 1, 2, 3, 0, 0])[:, None, None] * np.eye(2)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_jumps_in_time_are_found_and_differentiated(engine):
    def hazard(t, x, p):
        brief = jnp.where((t > 20) & (t < 20 + p.length), 5, 0)
        weekdays = jnp.where(t % p.week < 5, 0.1, 0)
        return brief + weekdays + jnp.array([0, 0.2])[jnp.searchsorted(p.start[None], t)]

    point = {"length": 0.01, "week": 7.0, "start": 25.0}
    model = decay(hazard, **point)
    method = engine("many")
    left = jax.value_and_grad(
        lambda p: jnp.log(je.simulate(model, [0, 30], method, params=p)["X"][-1])
    )
    value, gradient = left(point)
    assert value == pytest.approx(np.log(100) - 0.05 - 2.2 - 1)
    assert gradient == pytest.approx({"length": -5, "week": 0.4, "start": 0.2})


def test_a_long_run_is_swept_back_from_checkpoints_under_vmap(engine):
    model = decay(lambda t, x, p: p.k * (1 + jnp.cos(t)), k=1)
    times, rates = np.linspace(0, 600, 7), jnp.array([1e-3, 0.1, 0.5])

    def total(k):
        return jnp.log(je.simulate(model, times, engine("many"), params={"k": k})["X"]).sum()

    found = jax.jit(jax.vmap(jax.grad(total)))(rates)
    np.testing.assert_allclose(found, -(times + np.sin(times)).sum(), rtol=1e-5)


def test_the_derivative_in_a_saved_time_is_the_slope_there(engine):
    model = decay(0.5)
    found = jax.jacfwd(lambda times: je.simulate(model, times, engine("many"))["X"])(
        jnp.array([1.0, 2, 4])
    )
    slopes = -50 * np.exp([-0.5, -1.5])
    expected = [[0, 0, 0], [-slopes[0], slopes[0], 0], [-slopes[1], 0, slopes[1]]]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_a_band_of_states_is_not_stepped_over_and_a_sliding_mode_has_no_derivative():
    flows = {
        "arrivals": je.Inflow("A", 1),
        "band": je.Inflow("B", lambda t, x, p: jnp.where((x.A > 500) & (x.A < 502), 10, 0)),
        "control": je.Reaction({"A": -1}, lambda t, x, p: jnp.where(p.level < x.A, 2, 0)),
    }
    model = je.Model(["A", "B"], {"level": 0}, {"A": 1}, flows)

    def last(level):
        return je.simulate(model, [0, 1000], params={"level": level})

    out = last(990.0)
    assert (out["A"][-1], out["B"][-1]) == pytest.approx((990, 20), rel=1e-5)
    with pytest.raises(je.SimulationError, match=r"again and again .* t = 989"):
        jax.grad(lambda level: last(level)["A"][-1])(990.0)


def test_a_compartment_clipped_at_zero_keeps_its_whole_slope():
    model = je.Model(["I"], flows={"new": je.Inflow("I", lambda t, x, p: jnp.clip(x.I, 0, 5))})
    slope = jax.grad(lambda first: je.simulate(model, [0, 2], initial={"I": first})["I"][-1])(0.0)
    assert slope == pytest.approx(np.exp(2))


def test_a_step_and_its_interpolant_are_those_of_diffrax():
    def field(t, y, _=None):
        return jnp.cos(t) * y**2

    y, own, peer = jnp.array([0.3, 0.5]), Solver("explicit", 1e-7), diffrax.Tsit5()

    @jax.jit
    def both():
        step = own.step(field, jnp.zeros(()), jnp.ones(()), y, None)
        given = (diffrax.ODETerm(field), 0.0, 1.0, y, None)
        after, error, dense, *_ = peer.step(*given, peer.init(*given), False)
        between = peer.interpolation_cls(t0=0.0, t1=1.0, **dense).evaluate(0.37)
        return (step.y, step.error, own.interpolate(step, 0.37)), (after, error, between)

    np.testing.assert_allclose(*both(), rtol=0, atol=1e-13)


def test_a_large_model_has_the_derivatives_of_its_closed_form():
    """A long state is joined, searched for its worst error and recorded in ways of its own."""
    rates = np.r_[np.linspace(0.1, 0.5, 400), 6.0]  # The last stratum alone sets the steps.
    flows = {"onset": je.Flow("E", "I", "rate", stages=2)}
    model = je.Model(["E", "I"], {"rate": rates}, {"E": 1.0}, flows, axes={"place": len(rates)})
    times = np.arange(4.0)

    def solved(rate):
        return jnp.log(je.simulate(model, times, params={"rate": rate}, throw=False)["E"]).sum()

    def exact(rate):
        return (jnp.log1p(2 * rate * times[:, None]) - 2 * rate * times[:, None]).sum()

    found, expected = (jax.value_and_grad(each)(rates) for each in (solved, exact))
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-7)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-5)
    both = jax.vmap(solved)(np.stack([rates, rates / 2]))
    np.testing.assert_allclose(both, [exact(rates), exact(rates / 2)], rtol=1e-7)
