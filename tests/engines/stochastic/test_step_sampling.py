"""Step models sampled by ChainBinomial()."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._engines.simulate import solve
from jaxepi._numerics.batching import runs_last

SAMPLE = je.ChainBinomial()


def assert_mean(sample, expected):
    sample = np.asarray(sample)
    error = sample.std(0, ddof=1) / np.sqrt(len(sample))
    assert (np.abs(sample.mean(0) - expected) <= 4.5 * error).all()


def _ward(t, x, p, draw):
    leaving = draw.multinomial(x.A, jnp.stack([p.move, p.die], -1))
    arriving = draw.poisson(p.arrive)
    return {
        "A": x.A - leaving.sum(-1) + x.queue[0] - p.leak,
        "B": x.B + leaving[0],
        "queue": jnp.append(x.queue[1:], arriving),
        "deaths": leaving[1],
    }


WARD = je.StepModel(
    ["A", "B"],
    {
        "move": 0.1,
        "die": je.Piecewise([0, 0.2], [0.0, 0.3]),
        "arrive": 0.0,
        "leak": 0.0,
        "share": 0.0,
        "seeded": 1.0,
    },
    lambda p, draw: {"A": draw.binomial(20, p.seeded)},
    _ward,
    dt=0.1,
    history={"queue": np.zeros(2)},
    flows=["deaths"],
    impulses=[je.Impulse(0.35, lambda t, x, p: {"A": -p.share * x.A, "B": p.share * x.A})],
)
TIMES, RUNS = [0, 0.05, 0.1, 0.3, 0.35, 0.5], 20_000


def ward(throw=True, **params):
    names = ["A", "B", "deaths"]
    return je.simulate(WARD, TIMES, SAMPLE, params=params, runs=RUNS, record=names, throw=throw)


def test_times_off_the_grid_show_the_earlier_step_and_flows_add_up():
    out = ward()
    A, B, deaths = (np.asarray(out[name]) for name in ("A", "B", "deaths"))
    assert (A[:, :2] == 20).all() and (A[:, 3] == A[:, 4]).all()
    assert (A + B + deaths.cumsum(1) == 20).all()
    assert not deaths[:, :3].any()
    # Two steps before deaths begin, then three with them.
    exact = stats.binom(20, 0.9**2 * 0.6**3)
    seen = np.bincount(np.minimum(A[:, -1], 9).astype(int))
    assert stats.chisquare(seen, RUNS * np.append(exact.pmf(range(9)), exact.sf(8))).pvalue > 1e-5


def test_a_random_start_and_a_history():
    A = np.asarray(ward(seeded=0.25, move=0.0, arrive=4.0)["A"])
    assert_mean(A[:, :4], [5, 5, 5, 5 * 0.7 + 4])
    assert_mean((A[:, 0] - 5) ** 2, 20 * 0.25 * 0.75)


def test_an_impulse_is_rounded_without_bias_and_stays_balanced():
    out = ward(share=0.37)
    A, B = np.asarray(out["A"]), np.asarray(out["B"])
    assert not (A % 1).any() and ((A + B)[:, 3] == (A + B)[:, 4]).all()
    assert_mean(A[:, 4] - 0.63 * A[:, 3], 0)


@pytest.mark.edge("Bad rates")
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"move": 0.8}, r"Draw 1 .* t = 0\.3 is a multinomial"),
        ({"move": np.nan}, r"Draw 1 .* t = 0\.1 is a multinomial"),
        ({"arrive": -1.0}, r"Draw 2 .* t = 0\.1 is a Poisson"),
        ({"arrive": np.inf}, r"Draw 2 .* t = 0\.1 is a Poisson"),
        ({"seeded": 1.5}, r"Draw 1 .* t = 0 is a binomial"),
        ({"leak": 0.5}, r"Draw 1 .* t = 0\.2 .* whole number"),
        ({"leak": 21.0}, r"'A' became -\d+ in the step that ends at t = 0\.1"),
    ],
)
def test_a_bad_draw_or_state_is_named(params, message):
    with pytest.raises(je.SimulationError, match=message):
        ward(**params)


def test_failed_runs_are_marked_and_leave_the_others_alone():
    out = ward(throw=False, leak=1.0)
    ok, A = np.asarray(out.ok), np.asarray(out["A"])
    assert 0 < ok.sum() < RUNS
    assert np.isnan(A[~ok, -1]).all() and (A[ok] >= 0).all() and (A[:, 0] == 20).all()


def test_new_values_do_not_recompile(compilations):
    ward()
    compilations.clear()
    ward(move=0.2)
    assert not compilations


@pytest.mark.edge("Runs that do not divide")
def test_a_run_depends_on_the_seed_and_its_index_alone_also_under_vmap():
    def seven(move):
        return je.simulate(WARD, TIMES, SAMPLE, params={"move": move}, runs=7, throw=False)["A"]

    mapped = jax.vmap(seven)(jnp.array([0.1, 0.3]))
    np.testing.assert_array_equal(mapped, [ward(move=move)["A"][:7] for move in (0.1, 0.3)])


def test_it_lowers_for_cuda_and_memory_does_not_follow_the_steps():
    def sample(times):
        return solve(WARD, times, SAMPLE, ("A",), (jax.random.key(0), jnp.arange(8)))

    # The span is a traced value, so no buffer's size can depend on it.
    text = jax.jit(sample).trace(jnp.zeros(2)).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))])
@pytest.mark.parametrize("name", ["move", "leak"])  # Only the first reaches a draw directly.
def test_a_gradient_is_refused_and_the_mean_field_offered(derivative, name):
    with pytest.raises(je.InputError, match=r"no gradient.*MeanField"):
        derivative(lambda value: ward(throw=False, **{name: value})["A"].sum())(0.0)


def test_a_draw_that_would_repeat_its_numbers_is_refused():
    def step(t, x, p, draw):
        return {"A": jax.vmap(lambda n: draw.binomial(n, 0.5))(x.A)}

    model = je.StepModel(["A"], {}, {"A": 9}, step, axes={"place": 2})
    with pytest.raises(je.InputError, match=r"inside jax\.vmap"):
        je.simulate(model, [0, 1], SAMPLE)


@pytest.mark.parametrize("runs", [1, 5, 40])
def test_runs_last_changes_no_value(runs):
    matrix = np.arange(12.0).reshape(3, 4)

    def work(x, y):
        grid = jnp.where(matrix > 3, x[:, None] * matrix, y).reshape(2, 6)
        pieces = jnp.concatenate([grid.T.sum(1), jnp.ones(2), jnp.expm1(x / 9) @ matrix])
        looped = jax.lax.fori_loop(0, 2, lambda i, a: a.at[i].add(y), jax.nn.relu(x - 2))
        return {
            "stacked": jnp.stack([pieces[::2], jnp.arange(6.0)], -1).max(0),
            "long": (jnp.linspace(0, 1, 30) * y).sum() + jnp.cumsum(x)[jnp.argmax(x)],
            "parts": (*jnp.split(looped, 3), jnp.clip(x, 1, 3) ** 2, (x > y).any(), *x),
            "shared": matrix.sum(),
        }

    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 5, (runs, 3)), rng.uniform(0, 5, runs)
    fast = jax.jit(jax.vmap(lambda x, y: runs_last(lambda: work(x, y))))(x, y)
    plain = jax.jit(jax.vmap(work))(x, y)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-14), fast, plain)


# The mean fields of the papers' equations, from a separate NumPy calculation.
RISK_GROUPS = {
    1: [(790921.9, 12276.85), (814977.2, 342.77)],
    2: [(352881.6, 175145.4), (427963.0, 119394.3)],
}
TUBERCULOSIS = {
    1: [(604352, 6512.5, 5047.4), (627284, 5245.9, 4069.2), (653687, 4480.9, 3468.5)],
    2: [(626662, 6922.0, 5409.8), (662781, 5987.1, 4688.3), (695918, 5518.5, 4316.8)],
    3: [(671227, 7751.8, 6142.4), (733465, 7504.6, 5952.9), (779678, 7642.4, 6050.8)],
    4: [(804480, 10327.3, 8401.8), (943061, 12329.1, 9951.0), (1025767, 14344.8, 11509.6)],
}


def assert_ensemble(model, times, names, expected):
    model = model.replace(name="any experiment")  # One name, so one compilation.
    out = je.simulate(model, times, SAMPLE, runs=112, seed=1, record=names)
    assert_mean(np.stack([out[name][:, 1:] for name in names], -1), expected)


@pytest.mark.parametrize("experiment", RISK_GROUPS)
def test_ensemble_means_of_the_risk_group_model(experiment):
    model, names = je.models.hiv_risk_groups(experiment), ["susceptible", "infected"]
    assert_ensemble(model, [0, 20_000, 40_000], names, RISK_GROUPS[experiment])


@pytest.mark.parametrize("experiment", TUBERCULOSIS)
def test_ensemble_means_of_the_tuberculosis_model(experiment):
    model, names = je.models.tb_immigration(experiment), ["well", "undetected", "detected"]
    assert_ensemble(model, 365 * np.array([0, 16, 32, 48]), names, TUBERCULOSIS[experiment])
