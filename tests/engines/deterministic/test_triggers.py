"""Switches and triggers in the deterministic engines."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je
from jaxepi._execution.fingerprint import of_model

CONTROLLED = je.Model(
    ["S", "E", "I"],
    {
        "upper": 3500.0,
        "lower": 500.0,
        "control": je.Switch(lambda t, x, p: x.I - p.upper, lambda t, x, p: p.lower - x.I),
        "b": lambda p: 0.5 - 0.375 * p.control,
    },
    {"S": 1e6 - 100, "I": 100},
    {
        "infection": je.Infection("S", "E", lambda t, x, p: p.b * x.I / 1e6),
        "onset": je.Flow("E", "I", 1 / 4),
        "recovery": je.Flow("I", None, 1 / 5),
    },
)
# Located by an independent solver at a tolerance of 1e-12.
ON = [32.413274, 98.973176, 164.146997, 228.153869, 291.189476, 353.432516]
OFF = [81.040452, 145.594676, 208.946462, 271.286433, 332.787431]

# X grows at the rate r, and a share of it is moved to Y whenever it passes a level.
CULLED = je.Model(
    ["X", "Y"],
    {"r": np.ones(2), "level": np.full(2, 20.0), "share": 0.5, "added": 0.0, "day": 1e3},
    {"X": 10},
    {"growth": je.Inflow("X", lambda t, x, p: p.r * x.X)},
    axes={"patch": 2},
    impulses=[
        je.Trigger(
            lambda t, x, p: x.X - p.level, lambda t, x, p: {"X": -p.share * x.X, "Y": p.share * x.X}
        ),
        je.Impulse(0.1, lambda t, x, p: {"X": p.added}),
        je.Trigger(lambda t, x, p: t - p.day, lambda t, x, p: {"r": -p.r}, parameters=["r"]),
    ],
)
TIMES = np.array([0, 0.1, 0.5, 1, 2.0])


def culled(**params):
    return je.simulate(CULLED, TIMES, params=params, record=["X", "Y", "growth"])


def test_controls_go_on_and_off_at_the_published_times():
    switching = np.sort(ON + OFF)
    times = np.r_[0, np.c_[switching - 1e-5, switching + 1e-5].ravel(), 365]
    out = je.simulate(CONTROLLED, times)
    np.testing.assert_array_equal(out["control"], np.arange(len(times)) // 2 % 2)
    assert 1e6 - out["S"][-1] == pytest.approx(131_270.357, rel=1e-6)
    assert out["I"][-1] == pytest.approx(2650.2740, rel=1e-6)


@pytest.mark.parametrize("inputs", [1, 40], ids=["forward", "reverse"])
def test_the_derivative_follows_the_switching_times(inputs):
    def infected(uppers):
        model = CONTROLLED.replace(parameters={"uppers": uppers, "upper": lambda p: p.uppers.sum()})
        return 1e6 - je.simulate(model, [0, 365])["S"][-1]

    slope = jax.grad(infected)(jnp.full(inputs, 3500 / inputs))
    np.testing.assert_allclose(slope, 27.9603, atol=1e-4)


def test_strata_fire_apart_and_flows_count_through_it():
    out = culled(level=np.array([20.0, 30.0]))
    culls = np.array([2, 2])
    np.testing.assert_allclose(out["X"][-1], 10 * np.exp(2) / 2**culls, rtol=1e-6)
    np.testing.assert_allclose(out["Y"][-1], culls * [10, 15], rtol=1e-6)
    np.testing.assert_allclose(out["growth"].sum(0), out["X"][-1] + out["Y"][-1] - 10, rtol=1e-6)


def test_an_impulse_that_jumps_over_the_level_fires_before_its_time_is_saved():
    np.testing.assert_allclose(culled(added=20.0)["X"][1], (10 * np.exp(0.1) + 20) / 2, rtol=1e-6)


@pytest.mark.parametrize("day", [0.0, 0.5, 0.6])
def test_a_trigger_on_time_alone_sets_a_parameter(day):
    np.testing.assert_allclose(culled(day=day)["X"][-1], 10 * np.exp(day), rtol=1e-6)


def test_strata_that_fire_together_keep_their_own_derivatives_to_second_order():
    def value(z):
        out = culled(level=z[:2], day=z[2])
        return (out["X"][-1] + out["Y"][-1] ** 2) @ jnp.array([1.0, 3.0])

    def exact(z):
        return (10 * jnp.exp(z[2]) / 2 + (z[:2] / 2) ** 2) @ jnp.array([1.0, 3.0])

    z = jnp.array([20.0, 20.0, 0.9])
    found = jax.jacfwd(lambda z: (jax.grad(value)(z),) * 2, has_aux=True)(z)
    np.testing.assert_allclose(found[1], jax.grad(exact)(z), rtol=1e-5)
    np.testing.assert_allclose(found[0], jax.hessian(exact)(z), rtol=1e-4, atol=1e-5)


def test_a_change_that_overdraws_is_named():
    with pytest.raises(je.SimulationError, match=r"Impulse 0 leaves -20.* 'X' .* t = 0.693"):
        culled(share=2.0)


def test_brief_rises_saved_times_and_the_start():
    # B peaks at 100 / e when t = 1.
    conditions = [
        (lambda t, x, p: x.B - (100 / np.e - 1e-4), [0, 1, 1]),
        (lambda t, x, p: x.B - (100 / np.e + 1e-4), [0, 0, 0]),
        (lambda t, x, p: jnp.sin(2 * np.pi * t) - 0.9999, [0, 25, 60]),
        (lambda t, x, p: (t % 7 > 6.999) & (x.B < 1), [0, 3, 8]),
        (lambda t, x, p: t - 25, [0, 1, 1]),
        (lambda t, x, p: t - 60, [0, 0, 1]),
        (lambda t, x, p: x.A - 50, [0, 0, 0]),
        (lambda t, x, p: x.A - 50, [1, 1, 1]),
    ]
    names = [f"N{i}" for i in range(len(conditions))]
    triggers = [
        je.Trigger(when, lambda t, x, p, name=name: {name: 1.0}, at_start=name == names[-1])
        for name, (when, _) in zip(names, conditions, strict=True)
    ]
    flows = {"in": je.Flow("A", "B", 1), "out": je.Flow("B", None, 1)}
    out = je.simulate(
        je.Model(["A", "B", *names], {}, {"A": 100}, flows, impulses=triggers), [0, 25, 60]
    )
    np.testing.assert_allclose([out[n] for n in names], [counts for _, counts in conditions])


def test_a_switch_with_no_gap_fires_without_end_and_a_nan_condition_is_named():
    def model(level):
        switch = je.Switch(lambda t, x, p: x.X - p.level, lambda t, x, p: p.level - x.X)
        flows = {"in": je.Inflow("X", 1), "out": je.Flow("X", None, lambda t, x, p: p.drain)}
        return je.Model(["X"], {"drain": switch, "level": 5.0}, {}, flows).bind({"level": level})

    sliding = model(5.0)
    with pytest.raises(je.SimulationError, match=r"Switch 'drain' .* again and again at t = 5"):
        je.simulate(sliding, [0, 10])
    with pytest.raises(je.SimulationError, match=r"`on` of Switch 'drain' is NaN at t = 0"):
        je.simulate(sliding, [0, 10], params={"level": np.nan})


def test_a_step_model_acts_at_the_end_of_a_step():
    model = je.StepModel(
        ["X"],
        {"k": [1, 2], "down": je.Switch(lambda t, x, p: x.X - 3.5, lambda t, x, p: 1.5 - x.X)},
        {"X": 0},
        lambda t, x, p, draw: {"X": x.X + p.k * (1 - 2 * p.down)},
        axes={"patch": 2},
        impulses=[
            je.Trigger(lambda t, x, p: t - 8, lambda t, x, p: {"X": 5, "k": -p.k}, parameters=["k"])
        ],
    )
    out = je.simulate(model, range(10))
    np.testing.assert_array_equal(out["X"][:, 0], [0, 1, 2, 3, 4, 3, 2, 1, 7, 7])
    np.testing.assert_array_equal(out["down"][:, 1], [0, 0, 1, 1, 0, 0, 1, 1, 1, 1])


def test_what_cannot_follow_them_refuses_by_name():
    with pytest.raises(je.InputError, match=r"LinearNoise.* Switch 'control'.*params="):
        je.simulate(CONTROLLED, [0, 1], je.LinearNoise())
    with pytest.raises(je.InputError, match="Trigger that is impulse 0"):
        seen = je.Observed("X", [1], [[3, 4]], lambda mean, p: dist.Poisson(mean))
        je.log_likelihood(CULLED, seen, method=je.LinearNoise())
    with pytest.raises(je.InputError, match="'control' is a Switch"):
        CONTROLLED.replace(impulses=[je.Impulse(lambda p: p.control, lambda t, x, p: {"I": 1})])
    with pytest.raises(je.InputError, match="A Trigger changes 'r'"):
        CULLED.replace(parameters={"added": je.Piecewise([0], lambda p: p.r[:1])})
    with pytest.raises(je.InputError, match=r"shape \(3,\)"):
        CULLED.replace(impulses=[je.Trigger(lambda t, x, p: jnp.ones(3), lambda t, x, p: {})])


def test_a_checkpoint_tells_apart_what_triggers_do_to_a_parameter():
    def slowed(by):
        trigger = je.Trigger(lambda t, x, p: t - 1, lambda t, x, p: {"r": -by}, parameters=["r"])
        return of_model(CULLED.replace(impulses=[trigger]))

    assert slowed(0.1) == slowed(0.1) != slowed(0.2)
