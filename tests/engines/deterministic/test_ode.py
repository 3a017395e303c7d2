"""The ODE engine against closed forms and SciPy."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxepi as je

DECAY = je.Model(
    ["X", "Y"],
    {"k": 0.0},
    {"X": 1000},
    {"loss": je.Flow("X", "Y", lambda t, x, p: p.k)},
)
# Two impulses each move a share of X into Y, at times that are parameters.
JUMPS = DECAY.replace(
    parameters={"share": 0.6, "when": [0.5, 99.0]},
    impulses=[
        je.Impulse(lambda p: p.when, lambda t, x, p: {"X": -p.share * x.X, "Y": p.share * x.X})
    ],
)


def precise(field, times, start, method="DOP853"):
    span = (times[0], times[-1])
    return solve_ivp(field, span, start, method, t_eval=times, rtol=1e-12, atol=1e-20).y


@pytest.mark.parametrize("size", [30, 763, 6e7])
def test_seir_is_accurate_at_any_size(size):
    def field(t, y):
        S, E, I, _ = y
        return [-1.7 * S * I / size, 1.7 * S * I / size - E, E - 0.5 * I, 0.5 * I]

    times = np.arange(0.0, 81, 8)
    out = je.simulate(je.models.seir(), times, initial={"S": size - 1, "I": 1})
    found = np.stack([out[name] for name in "SEIR"])
    np.testing.assert_allclose(
        found, precise(field, times, [size - 1, 0, 1, 0]), rtol=1e-5, atol=je.ODE().atol
    )


def test_a_recorded_flow_counts_since_the_previous_time():
    times = np.array([1.0, 1.0, 2.0, 4.5])
    out = je.simulate(DECAY, times, params={"k": 0.5}, record="loss")
    left = 1000 * np.exp(-0.5 * (times - 1))
    np.testing.assert_allclose(out["loss"], [0, *-np.diff(left)], rtol=1e-6)
    with pytest.raises(KeyError, match="record="):
        out["X"]


def test_strata_and_migration_follow_the_matrix_exponential():
    moves = np.array([[0, 0.3, 0], [0.1, 0, 0.2], [0.5, 0, 0]])
    model = je.Model(
        ["X"],
        initial={"X": [[100, 0, 0], [0, 0, 40]]},
        flows={"travel": je.Migration("X", "patch", moves)},
        axes={"age": ["young", "old"], "patch": ["a", "b", "c"]},
    )
    out = je.simulate(model, [0, 3], record=["X", "travel"])
    expected = model.initial["X"] @ expm(3 * (moves - np.diag(moves.sum(1))))
    np.testing.assert_allclose(out["X"][1], expected, rtol=1e-6)
    labelled = out.to_xarray()
    np.testing.assert_allclose(
        labelled["X"].sel(time=3, age="old", patch="b"), expected[1, 1], 1e-6
    )
    assert labelled["travel"].sel(patch="a", to_patch="c").sum() == 0


def test_the_stiff_solver_on_robertsons_problem():
    model = je.Model(
        ["A", "B", "C"],
        initial={"A": 1},
        flows={
            "slow": je.Flow("A", "B", 0.04),
            "fast": je.Flow("B", "C", lambda t, x, p: 3e7 * x.B),
            "back": je.Flow("B", "A", lambda t, x, p: 1e4 * x.C),
        },
    )

    def field(t, y):
        slow, fast, back = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return [back - slow, slow - fast - back, fast]

    times = [0, 1, 1e4]
    out = je.simulate(model, times, je.ODE("stiff", max_steps=5000))
    found = np.stack([out[name] for name in "ABC"])
    np.testing.assert_allclose(found, precise(field, times, [1, 0, 0], "LSODA"), rtol=1e-5)
    with pytest.raises(je.SimulationError, match=r"ODE\('stiff'\)"):
        je.simulate(model, times, je.ODE(max_steps=5000))


@pytest.mark.edge("A missed jump")
def test_an_impulse_and_a_brief_hazard_are_not_stepped_over():
    def moved(share):
        return je.simulate(JUMPS, [0, 10], params={"share": share})["Y"][-1]

    assert jax.value_and_grad(moved)(0.6) == pytest.approx((600, 1000))
    brief = je.Piecewise([0, 50, 50.01], [0, 5, 0])
    found = je.simulate(DECAY, [0, 100], params={"k": brief})["Y"][-1]
    assert found == pytest.approx(1000 * -np.expm1(-0.05)) == pytest.approx(48.77, abs=0.005)


@pytest.mark.edge("Gradient in a switch time")
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_gradient_in_a_switch_time(derivative):
    def left(T, middle):
        k = je.Piecewise(jnp.array([0, T]), [0.5, 0])
        return je.simulate(DECAY, [0, middle, 5], params={"k": k})["X"][-1]

    slope = jax.jit(derivative(left))
    assert left(2.0, 1.0) == pytest.approx(367.88, abs=0.005)
    assert slope(2.0, 1.0) == pytest.approx(-183.94, abs=0.005)
    assert slope(2.0, 2.0) == pytest.approx(-183.94, abs=0.005)  # on a saved time


@pytest.mark.edge("Awkward jump times")
@pytest.mark.parametrize(
    "when", [(0, 9), (2, 9), (1, 9), (0.5, 0.5), (0.5, 0.5 + 1e-12), (1 + 1e-12, 1), (-1, 3)]
)
def test_awkward_jump_times_give_the_piecewise_solution(when):
    times = np.array([0.0, 1, 2])
    out = je.simulate(JUMPS, times, params={"when": when, "k": 0.3})
    passed = sum((each >= 0) & (each <= times) for each in when)
    np.testing.assert_allclose(out["X"], 1000 * np.exp(-0.3 * times) * 0.4**passed, rtol=1e-6)


def test_an_interpolated_rate_is_integrated_exactly():
    out = je.simulate(DECAY, [0, 1.5, 4], params={"k": je.Interpolated([1, 3], [0.2, 0.6])})
    np.testing.assert_allclose(out["X"], 1000 * np.exp([0, -0.325, -1.6]), rtol=1e-6)


def test_jit_vmap_and_second_derivatives():
    def left(k):
        return je.simulate(DECAY, [0, 2], params={"k": k})["X"][-1]

    rates = jnp.array([0.1, 1.0, 3.0])
    curvature = jax.jit(jax.vmap(jax.hessian(left)))(rates)
    np.testing.assert_allclose(curvature, 4000 * np.exp(-2 * rates), rtol=1e-5)


def test_new_values_never_recompile(compilations):
    je.simulate(je.models.seir(), np.arange(0.0, 81, 8), initial={"S": 10, "I": 1})
    compilations.clear()
    for beta in (2, 2.5, np.float32(3), jax.device_put(np.float64(1))):
        je.simulate(je.models.seir(), range(11), params={"beta": beta}, initial={"S": 5, "I": 2})
    assert not compilations


@pytest.mark.edge("Draining an ODE compartment")
def test_a_flow_that_drains_a_compartment_is_named():
    model = je.Model(["S", "V"], {}, {"S": 100}, {"doses": je.Reaction({"S": -1, "V": 1}, 30)})
    with pytest.raises(je.SimulationError, match=r"'doses'.*3\.33"):
        je.simulate(model, range(11))
    out = je.simulate(model, range(11), throw=False)
    assert not out.ok
    np.testing.assert_allclose(out["V"], [0, 30, 60, 90, *[np.nan] * 7])


@pytest.mark.edge("Bad rates")
@pytest.mark.parametrize("rate", [np.nan, np.inf, -1])
def test_a_bad_rate_names_its_flow_and_time(rate):
    with pytest.raises(je.SimulationError, match=r"'loss'.*t = 50\b"):
        je.simulate(DECAY, [0, 100], params={"k": je.Piecewise([0, 50, 60], [0, rate, 0])})


def test_an_impulse_that_overdraws_is_refused():
    with pytest.raises(je.SimulationError, match=r"[Ii]mpulse.*'X'"):
        je.simulate(JUMPS, [0.0, 1, 2], params={"share": 1.5})


@pytest.mark.edge("Precision")
def test_one_person_in_sixty_million_is_not_lost():
    leaves = je.Impulse(1, lambda t, x, p: {"S": -1})
    model = je.Model(["S"], initial={"S": 60_000_000}, impulses=[leaves])
    assert je.simulate(model, [0, 2])["S"][-1] == 59_999_999
    with jax.enable_x64(False), pytest.raises(je.SimulationError, match="float32"):
        je.simulate(model, [0, 2])


@pytest.mark.edge("Calendars")
def test_dates_are_days_since_the_origin_over_the_unit():
    dates = ["2020-02-01", datetime.date(2020, 3, 1), np.datetime64("2021-02-01")]
    yearly = DECAY.replace(parameters={"k": 1}, time_unit="year")
    earlier = yearly.replace(origin="2020-01-01")
    days = np.array([0, 29, 366])
    own, fixed = je.simulate(yearly, dates), je.simulate(earlier, dates)
    np.testing.assert_allclose(own.times, days / 365.25)
    np.testing.assert_allclose(fixed.times, (days + 31) / 365.25)
    for out in (own, fixed):
        np.testing.assert_allclose(out["X"], 1000 * np.exp(-days / 365.25), rtol=1e-6)
        assert out.to_xarray()["date"].values[1] == np.datetime64("2020-03-01")
