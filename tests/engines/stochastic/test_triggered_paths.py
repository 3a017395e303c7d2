"""Switches and triggers in sampled paths, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import jaxepi as je
from jaxepi._calibration.likelihoods.bootstrap_filter import filter_pass
from jaxepi._calibration.likelihoods.particle_smoother import Lineage, Replay, trace_back
from jaxepi._calibration.observation.data import align

RUNS, TIMES = 1000, np.array([0, 2, 2.5, 4, 9])


def counters(rate):
    """N is a Poisson process. The other compartments count what it and the clock set off."""
    return je.Model(
        ["N", "Heap", "Cleared", "Pulses", "Late", "Lowered"],
        {
            "open": je.Switch(lambda t, x, p: x.N + t - 3.25),
            "window": je.Switch(lambda t, x, p: t - 2.5, lambda t, x, p: t - 4),
            "level": je.Piecewise([0, 4], [1e3, -1]),
            "take": 3.0,
        },
        {},
        {
            "arrival": je.Reaction({"N": 1, "Heap": 1}, rate),
            "late": je.Inflow("Late", lambda t, x, p: 5 * p.open),
        },
        impulses=[
            je.Trigger(lambda t, x, p: x.Heap - 2, lambda t, x, p: {"Heap": -p.take, "Cleared": 1}),
            # Above zero for 0.03 in every 2 pi.
            je.Trigger(lambda t, x, p: jnp.sin(t) - 0.9999, lambda t, x, p: {"Pulses": 1}),
            je.Trigger(lambda t, x, p: x.N - p.level, lambda t, x, p: {"Lowered": 1}),
        ],
    )


STEADY, RISING = counters(1.0), counters(lambda t, x, p: t / 2)


def assert_mean(drawn, mean):
    assert abs(np.mean(drawn) - mean) < 4 * np.std(drawn) / np.sqrt(len(drawn))


@pytest.mark.parametrize(
    ("model", "arrived"), [(STEADY, lambda t: t), (RISING, lambda t: t * t / 4)]
)
def test_gillespie_is_exact_with_conditions_on_the_state_and_on_time(model, arrived):
    out = jax.tree.map(np.asarray, dict(je.simulate(model, TIMES, je.Gillespie(), runs=RUNS)))
    assert (out["Heap"] == out["N"] % 3).all() and (out["Cleared"] == out["N"] // 3).all()
    assert (out["Pulses"] == [0, 1, 1, 1, 2]).all()
    assert (out["window"] == [0, 0, 1, 0, 0]).all()
    assert (out["Lowered"] == [0, 0, 0, 1, 1]).all()
    assert (out["open"] == (out["N"] + TIMES > 3.25)).all()
    assert_mean(out["N"][:, -1], arrived(9))
    time_open, _ = integrate.quad(
        lambda t: stats.poisson.sf(3.25 - t, arrived(t)), 0, 4, points=np.arange(0.25, 4)
    )
    assert_mean(out["Late"][:, 3], 5 * time_open)


def test_a_trigger_that_overdraws_is_named():
    with pytest.raises(je.SimulationError, match=r"Impulse 0 leaves -1 in 'Heap'"):
        je.simulate(STEADY, TIMES, je.Gillespie(), runs=RUNS, params={"take": 4.0})


@pytest.mark.parametrize("method", [je.TauLeap(0.5), je.Diffusion(0.5)], ids=["leap", "diffusion"])
def test_fixed_steps_act_at_the_end_of_a_step(method):
    times = np.arange(0, 5, 0.5)
    out = je.simulate(STEADY, times, method, runs=30, params={"take": 2.0})
    out = jax.tree.map(np.asarray, dict(out))
    np.testing.assert_allclose(out["Heap"] + 2 * out["Cleared"], out["N"], atol=1e-12)
    assert out["Cleared"].any()
    assert (out["open"] == np.maximum.accumulate(out["N"] + times > 3.25, 1)).all()
    assert not np.diff(out["Late"])[out["open"][:, :-1] == 0].any() and out["Late"].any()
    assert (out["window"] == ((times >= 2.5) & (times < 4))).all()
    assert (out["Lowered"] == (times >= 4)).all()


def test_a_diffusion_with_a_switch_refuses_a_gradient():
    def late(take):
        return je.simulate(STEADY, [0, 1], je.Diffusion(0.5), params={"take": take})["Late"][-1]

    with pytest.raises(je.InputError, match="Switch or a Trigger has no gradient"):
        jax.eval_shape(jax.grad(late), 3.0)


def test_a_step_model_acts_after_its_step_and_endless_firing_is_an_error():
    def step(t, x, p, draw):
        return {"X": x.X + 1, "Y": x.Y + p.on}

    # With `back` at 1, each of the two triggers sets off the other.
    up = je.Trigger(lambda t, x, p: x.X - 3.5, lambda t, x, p: {"X": -2})
    down = je.Trigger(lambda t, x, p: p.back * (2.5 - x.X), lambda t, x, p: {"X": 2})
    parameters = {"on": je.Switch(lambda t, x, p: x.X - 1.5), "back": 0.0}
    model = je.StepModel(["X", "Y"], parameters, {}, step, impulses=[up, down])
    out = je.simulate(model, range(7), je.ChainBinomial())
    assert out["X"].tolist() == [0, 1, 2, 3, 2, 3, 2] and out["Y"].tolist() == [0, 0, 0, 1, 2, 3, 4]
    with pytest.raises(je.SimulationError, match="again and again at t = 4"):
        je.simulate(model, range(7), je.ChainBinomial(), params={"back": 1.0})


def test_the_filter_carries_a_switch_and_its_smoother_retraces_it():
    seen = je.Observed("Late", [2, 4], [0, 5], lambda mean, p: dist.Poisson(mean + 1))
    model, data = align(STEADY, seen, 0)
    key, names, engine = jax.random.key(1), ("N", "Late", "open", "Heap"), je.Gillespie()
    found = jax.jit(lambda: filter_pass(model, data, engine, RUNS, key, names))()

    # Given the first three arrivals, the switch's time is known and Late is a Poisson process.
    arrivals = np.random.default_rng(1).exponential(size=(200_000, 3)).cumsum(1)
    opened = np.minimum(np.maximum(arrivals, [2.25, 1.25, 0.25]).min(1), 3.25)
    late = np.random.default_rng(2).poisson(5 * np.diff(np.maximum([0, 2, 4], opened[:, None])))
    exact = stats.poisson.pmf([0, 5], late.cumsum(1) + 1).prod(1)
    error = exact.std() / exact.mean() / np.sqrt(RUNS)
    assert abs(found.evaluation.total - np.log(exact.mean())) < 5 * error

    def retraced(last):
        places = trace_back(found.ancestors, last)
        replay = Replay(
            engine, model, jnp.asarray(data.grid), Lineage(jax.random.key_data(key), places)
        )
        return replay.run(model, replay.begin(model, names), jnp.asarray(TIMES[:-1], float), names)[
            0
        ]

    paths = jax.jit(jax.vmap(retraced))(jnp.arange(0, RUNS, 100))
    for name in names:
        np.testing.assert_array_equal(paths[name][:, -1], found.kept[name][-1, ::100])
    assert (paths["open"] == (paths["N"] + TIMES[:-1] > 3.25)).all()
