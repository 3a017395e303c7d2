"""What all four stochastic engines of a flow model owe. Few models serve, to share compilations."""

import itertools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg

import jaxepi as je
from jaxepi._engines.simulate import solve

GILLESPIE, LEAP, CHAIN, DIFFUSION = ENGINES = (
    je.Gillespie(),
    je.TauLeap(1),
    je.ChainBinomial(1),
    je.Diffusion(1),
)
RUNS = 10_000


def each_of(*engines):
    return pytest.mark.parametrize("engine", engines, ids=lambda each: type(each).__name__)


def assert_mean(sample, expected, bias=0.0):
    sample = np.asarray(sample)
    error = sample.std(0, ddof=1) / np.sqrt(len(sample))
    assert (np.abs(sample.mean(0) - expected) <= 4.5 * error + bias + 1e-9).all()


def steady(value):
    return je.Piecewise([-3, -2, -1], [value] * 3)


BENCH = je.Model(
    ["X", "A", "B"],
    {
        "first": steady(0.0),
        "second": 0.0,
        "contact": 0.0,
        "doses": 0.0,
        "share": 0.0,
        "when": np.full(3, -1.0),
        "people": 1000.0,
        "seeds": 0.0,
    },
    lambda p: {"X": p.people, "A": p.seeds},
    {
        "first": je.Flow("X", "A", lambda t, x, p: p.first + p.contact * x.A),
        "second": je.Flow("X", "B", lambda t, x, p: p.second),
        "recovery": je.Flow("A", "B", lambda t, x, p: 10 * p.contact),
        "dosing": je.Reaction({"X": -1, "B": 1}, lambda t, x, p: p.doses),
    },
    impulses=[
        je.Impulse(lambda p: p.when, lambda t, x, p: {"X": -p.share * x.X, "B": p.share * x.X})
    ],
)
NAMES = ("X", "A", "B", "first")


def bench(engine, times, runs=RUNS, seed=1, throw=True, **params):
    return je.simulate(
        BENCH, times, engine, params=params, runs=runs, seed=seed, record=NAMES, throw=throw
    )


@pytest.mark.edge("Negative counts")
@each_of(*ENGINES)
def test_fast_exits_leave_no_negative_count_and_conserve_the_total(engine):
    out = bench(engine, range(4), people=3.0, first=steady(5.0), second=5.0)
    X, A, B = (np.asarray(out[name]) for name in "XAB")
    assert min(X.min(), A.min(), B.min()) >= 0
    np.testing.assert_allclose(X + A + B, 3, rtol=1e-14 * engine.differentiable)
    assert_mean(A - B, 0)  # Neither exit is served first.
    assert engine.differentiable or (A % 1 == 0).all()


@pytest.mark.edge("Nothing left to happen")
@pytest.mark.parametrize("people", [5.0, 0.0])
@each_of(*ENGINES)
def test_an_empty_system_is_not_stepped_through(engine, people):
    # A million steps of 10,000 runs would take the better part of an hour.
    out = bench(engine, [0, 1e3, 5e5, 1e6], people=people, second=0.5)
    assert (out["X"][:, 1:] == 0).all()
    np.testing.assert_allclose(out["B"][:, 1:], people, rtol=1e-14)


@pytest.mark.edge("Bad rates")
@pytest.mark.parametrize("rate", [np.nan, np.inf, -1.0])
@each_of(*ENGINES)
def test_a_bad_rate_is_named_with_its_time(engine, rate):
    first = je.Piecewise([0, 2, 9], jnp.array([0.01, rate, 0.01]))
    out = bench(engine, range(4), first=first, throw=False)
    assert not out.ok.any()
    assert f"Flow 'first' has a rate of {rate:g} at t = 2" in out.message
    assert np.isfinite(out["X"][:, :2]).all() and np.isnan(out["X"][:, 3]).all()


@each_of(*ENGINES)
def test_a_reaction_that_drains_a_compartment_is_named(engine):
    with pytest.raises(je.SimulationError, match="'dosing' takes people from 'X' when none"):
        bench(engine, [0, 1, 2, 10], people=100.0, doses=30.0)


@pytest.mark.edge("Precision")
@each_of(GILLESPIE, LEAP, CHAIN)
def test_one_person_in_sixty_million_is_counted(engine):
    out = bench(engine, range(4), people=6e7, second=1 / 6e7)
    assert (out["X"] + out["B"] == 6e7).all()
    assert (out["X"][:, 1] == 59_999_999).mean() == pytest.approx(np.exp(-1), abs=0.02)


@pytest.mark.edge("Precision")
def test_float32_refuses_counts_that_grow_past_two_to_the_24():
    script = """
import jaxepi as je
model = je.Model(["X"], {}, {"X": 2**24 - 50}, {"birth": je.Inflow("X", 10)})
for engine in je.Gillespie(), je.TauLeap(0.5):
    early, late = (je.simulate(model, [0, t], engine, runs=4, throw=False) for t in (1, 20))
    assert early.ok.all() and (early["X"][:, 1] > 2**24 - 50).all()
    assert not late.ok.any() and "2^24" in late.message, late.message
"""
    environment = {**os.environ, "JAX_ENABLE_X64": "0"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@pytest.mark.edge("A missed jump")
@each_of(*ENGINES)
def test_jumps_between_steps_are_not_missed(engine):
    out = bench(engine, [0, 30, 60, 100], share=0.6, when=np.array([0.5, -1, -1]))
    assert (out["B"][:, 1:] == 600).all()
    out = bench(engine, [0, 30, 60, 100], first=je.Piecewise([0, 50, 50.01], [0, 5, 0]))
    # One leap takes 5% where the exact share is 1 - exp(-5%).
    assert_mean(out["A"][:, -1], 50 if engine in (LEAP, DIFFUSION) else 48.77)


@pytest.mark.edge("Awkward jump times")
@pytest.mark.parametrize(
    ("when", "halvings"),
    [
        ([0, 3, 7], [1, 1, 1, 2]),
        ([1, 1, 2], [0, 2, 3, 3]),
        ([1.5, 1.5 + 1e-12, 1], [0, 1, 3, 3]),
        ([1 - 1e-12, 1 + 1e-12, -1e-12], [0, 1, 2, 2]),
    ],
)
@each_of(*ENGINES)
def test_impulses_at_awkward_times(engine, when, halvings):
    out = bench(engine, range(4), share=0.5, when=np.array(when, float))
    assert (out["X"] == 1000 / 2 ** np.array(halvings)).all()


@each_of(GILLESPIE, LEAP, CHAIN)
def test_an_impulse_is_rounded_without_bias_and_stays_balanced(engine):
    out = bench(engine, range(4), people=7.0, share=0.3, when=np.array([0.5, -1, -1]))
    assert set(np.unique(out["B"][:, 1])) == {2, 3} and (out["X"] + out["B"] == 7).all()
    assert_mean(out["B"][:, 1], 2.1)


@each_of(*ENGINES)
def test_saving_more_often_on_the_grid_leaves_the_path_alone(engine):
    sparse, dense = (bench(engine, t, first=steady(0.05)) for t in ([0, 0, 0, 9], [0, 2, 5, 9]))
    np.testing.assert_allclose(sparse["X"][:, -1], dense["X"][:, -1], rtol=1e-12)
    np.testing.assert_allclose(np.cumsum(dense["first"], 1), dense["A"], atol=1e-9)


@each_of(*ENGINES)
def test_a_run_depends_on_the_seed_and_its_index_alone(engine, compilations):
    params = {"contact": 0.002, "seeds": 3.0, "people": 100.0}
    many = bench(engine, [0, 2.5, 7, 20], **params)["A"]
    compilations.clear()
    assert (bench(engine, [0, 2.5, 7, 21], seed=2, **params | {"seeds": 4.0})["A"] != many).any()
    assert "jit(run_blocks)" not in compilations
    # Other neighbours for every run; and for two engines, a batch of another size too.
    chosen = np.random.default_rng(1).permutation(RUNS)[
        : 3 if engine in (GILLESPIE, LEAP) else None
    ]
    times, draws = np.array([0, 2.5, 7, 20]), (jax.random.key(1), chosen)
    few = solve(BENCH.bind(params), times, engine, NAMES, draws, False).values["A"]
    np.testing.assert_allclose(few, many[chosen], rtol=1e-10 * engine.differentiable)


def exact_susceptible(people, seeds, contact, t):
    """The mean of X in the bench's epidemic, from its master equation."""
    states = [(s, i) for s in range(people + 1) for i in range(people + seeds + 1 - s)]
    rates = np.zeros((len(states),) * 2)
    for row, (s, i) in enumerate(states):
        for to, rate in ((s - 1, i + 1), contact * s * i), ((s, i - 1), 10 * contact * i):
            if rate:
                rates[row, states.index(to)] = rate
    probabilities = linalg.expm(t * (rates - np.diag(rates.sum(1))))[states.index((people, seeds))]
    return probabilities @ np.array(states)[:, 0]


@each_of(GILLESPIE, LEAP, CHAIN)
def test_the_error_is_of_first_order_in_the_step(engine):
    # Judged on the susceptible: in the infected, the errors of infection and recovery cancel.
    exact, errors = exact_susceptible(30, 4, 0.06, 0.5), []
    for steps in (4, 8, 16):  # Slower rates over a longer time stand for a shorter step.
        params = {"people": 30.0, "seeds": 4.0, "contact": 0.03 / steps}
        runs = [bench(engine, [0, 0, 0, steps], seed=s, **params)["X"][:, -1] for s in range(60)]
        errors.append(np.mean(runs) - exact)
    noise = np.std(runs) / np.sqrt(np.size(runs))
    if engine is GILLESPIE:
        assert np.abs(errors).max() < 4 * noise
        return
    assert abs(errors[-1]) > 8 * noise
    for coarse, fine in itertools.pairwise(errors):
        # Terms of second order are about an eighth of the error at these steps.
        assert coarse == pytest.approx(2 * fine, abs=4 * np.sqrt(5) * noise + abs(coarse) / 8)


TRAVEL = np.array([[0, 0.4, 0.1], [0, 0, 0.3], [0.5, 0.2, 0]]) / 1000
AGE = np.array([1.0, 2.0])
TOWNS = je.Model(
    ["X", "Y"],
    {
        "onset": je.Interpolated([300, 1500], [0, 1e-3]),
        "births": je.Piecewise([0, 750.5], [0, 0.1]),
    },
    {"X": [[400, 100], [0, 200], [50, 0]], "Y": 100},
    {
        "onset": je.Flow("X", "Y", lambda t, x, p: p.onset * AGE),
        "births": je.Inflow("X", lambda t, x, p: p.births * np.array([1, 0])),
        "travel": je.Migration("X", "town", TRAVEL),
    },
    axes={"town": 3, "age": 2},
    impulses=[je.Impulse(1000.25, lambda t, x, p: {"Y": -0.5 * x.Y, "X": 0.5 * x.Y})],
)


def towns_twin(times):
    """The means of X, Y and the counts of onsets and journeys, which obey linear equations."""

    def slope(t, y):
        X = y[:6].reshape(3, 2)
        onset = np.interp(t, [300, 1500], [0, 1e-3]) * AGE * X
        travel = X[:, :, None] * TRAVEL[:, None, :]
        change = travel.sum(0).T - travel.sum(2) - onset + 0.1 * (t > 750.5) * np.array([1, 0])
        return np.concatenate([each.ravel() for each in (change, onset, onset, travel)])

    y, found = np.r_[400, 100, 0, 200, 50, 0, [100] * 6, np.zeros(24)], {}
    for start, end in itertools.pairwise(sorted({*times, 300, 750.5, 1000.25, 1500})):
        found[start] = y
        y = integrate.solve_ivp(slope, (start, end), y, rtol=1e-9, atol=1e-9).y[:, -1]
        if end == 1000.25:
            y[:12] += np.r_[y[6:12], -y[6:12]] / 2
    X, Y, onset, travel = np.split(np.array([found.get(t, y) for t in times]), [6, 12, 18], 1)
    onset, travel = (np.diff(each, axis=0, prepend=0) for each in (onset, travel))
    return {"X": X, "Y": Y, "onset": onset, "travel": travel}


@each_of(*ENGINES)
def test_strata_schedules_impulses_and_flows_at_times_off_the_grid(engine):
    times = [0, 500.3, 1000.25, 1000.7, 1900.9]
    twin = towns_twin(times)
    # A diffusion is not to be trusted near 0, where its steps are cut back.
    bias = {GILLESPIE: 0, DIFFUSION: 1.5}.get(engine, 0.2)
    out = je.simulate(TOWNS, times, engine, runs=400, seed=1, record=[*twin, "births"])
    for name, expected in twin.items():
        assert_mean(np.reshape(out[name], (400, *expected.shape)), expected, bias)
    people, births = (np.sum(each, (2, 3)) for each in (out["X"] + out["Y"], out["births"]))
    np.testing.assert_allclose(people, 1350 + births.cumsum(1), rtol=1e-11)
    assert births.sum(1).var() == pytest.approx(3 * 115.04, rel=4.5 * np.sqrt(2 / 400))


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@each_of(GILLESPIE, LEAP, CHAIN)
def test_a_path_of_whole_people_refuses_a_gradient(engine, derivative):
    with pytest.raises(je.InputError, match=r"has no gradient.*ODE"):
        derivative(lambda rate: bench(engine, range(4), second=rate)["X"].mean())(0.1)


ARRIVALS = je.Model(["X"], {"rate": 1.0}, flows={"in": je.Inflow("X", lambda t, x, p: p.rate)})


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_diffusion_is_differentiable_for_a_given_seed(derivative):
    def people(rate):
        return je.simulate(ARRIVALS, [0, 5], DIFFUSION, params={"rate": rate})["X"][-1]

    # The path is 5 rate + sqrt(rate) W. With no events, it still depends on the rate at every step.
    noise = float(people(400.0) - 2000) / 20
    slope = jax.jit(derivative(people))
    assert noise != 0 and float(slope(900.0)) == pytest.approx(5 + noise / 60)
    assert float(slope(0.0)) == pytest.approx(5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.TauLeap(0), "dt must be a positive"),
        (lambda: je.Diffusion(np.nan), "dt must be a positive"),
        (lambda: je.Gillespie(max_events=0.5), "max_events must be a whole"),
        (lambda: bench(je.ChainBinomial(), [0, 1]), "needs a step"),
        (lambda: bench(je.TauLeap(1e-12), [0, 1]), "steps"),
        (lambda: je.simulate(je.models.hiv_risk_groups(), [0, 1], LEAP), "ChainBinomial"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(je.InputError, match=message):
        call()
