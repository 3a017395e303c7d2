"""The exact engine: the DSMTS cases, rates that move between events, and its limits."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxepi as je
from jaxepi._numerics.intervals import enclose

CASES = ["001-01", "001-04", "001-07", "002-01", "002-04", "002-09"]
CASES += ["003-01", "003-03", "004-01", "004-02"]
RUNS = 10_000


# The suite's cases all fit one model, and so one compilation: each has at most two species, these
# jumps, rates that are linear in 1, X, Y and X squared, and at most one reset.
JUMPS = [(1, 0), (5, 0), (10, 0), (-1, 0), (-1, 1), (-2, 1), (2, -1)]


def reaction(row):
    def rate(t, x, p):
        return p.c[row, 0] + p.c[row, 1] * x.X + p.c[row, 2] * x.Y + p.c[row, 3] * x.X * (x.X - 1)

    return je.Reaction(dict(zip("XY", JUMPS[row], strict=True)), rate)


SUITE = je.Model(
    ["X", "Y"],
    {"c": np.zeros((len(JUMPS), 4)), "when": -1.0, "reset": np.zeros(2)},
    flows={f"jump{row}": reaction(row) for row in range(len(JUMPS))},
    impulses=[
        je.Impulse(lambda p: p.when, lambda t, x, p: {"X": p.reset[0] - x.X, "Y": p.reset[1] - x.Y})
    ],
)


def simulate(case, seed):
    species = [*case["species"], "unused"][:2]

    def pair(values):
        return [values.get(name, 0) for name in species]

    params = {"c": np.zeros((len(JUMPS), 4))}
    for each in case["reactions"]:
        points = [(0, 0), (1, 0), (0, 1), (2, 0), (7, 3)]
        at = [eval(each["propensity"], dict(zip(species, x, strict=True))) for x in points]
        c = [at[0], at[1] - at[0], at[2] - at[0], (at[3] + at[0]) / 2 - at[1]]
        assert np.dot(c, [1, 7, 3, 42]) == pytest.approx(at[4])
        params["c"][JUMPS.index(tuple(pair(each["net_change"])))] += c
    for event in case["events"]:
        params["when"] = float(event["trigger"].removeprefix("t >="))
        params["reset"] = np.array(pair(event["assignments"]), float)
    X, Y = pair({name: float(each["initial"]) for name, each in case["species"].items()})
    given = {"params": params, "initial": {"X": X, "Y": Y}, "runs": RUNS, "seed": seed}
    out = je.simulate(SUITE, range(51), je.Gillespie(), **given)
    return dict(zip(species, (out["X"], out["Y"]), strict=True))


@pytest.mark.parametrize("number", CASES)
def test_the_discrete_stochastic_model_test_suite(shared, number):
    folder = shared / "data" / "dsmts"
    cases = json.loads((folder / "cases.json").read_text())["cases"]
    (case,) = (each for each in cases if each["id"] == f"dsmts-{number}")
    out = simulate(case, seed=int(number[-2:]))
    means, sds = (
        np.genfromtxt(folder / case[name], delimiter=",", names=True)
        for name in ("mean_file", "sd_file")
    )
    for name in case["outputs"]:
        paths, mean, sd = np.asarray(out[name]), means[name], sds[name]
        assert (paths[:, sd == 0] == mean[sd == 0]).all()
        scores = (paths[:, sd > 0] - mean[sd > 0]) / sd[sd > 0]
        z = np.sqrt(RUNS) * scores.mean(0)
        y = np.sqrt(RUNS / 2) * ((scores**2).mean(0) - 1)
        # The suite's ranges, which a correct simulator may leave at one time in a case.
        assert (np.abs(z) > 3).sum() <= 1
        assert (np.abs(y) > 5).sum() <= 1


SHAPES = {
    "ramp": lambda t, xp: 2 * t,
    "season": lambda t, xp: 3 * (1 + xp.sin(2 * xp.pi * t)) ** 2,
    "spike": lambda t, xp: 4000 * xp.exp(-(((t - 6.3) / 0.001) ** 2)),
    "window": lambda t, xp: xp.where((t > 4) & (t < 4.01), 500.0, 0.0),
    "weekdays": lambda t, xp: xp.where(t % 1 < 5 / 7, 2.0, 0.0),
    "table": lambda t, xp: xp.interp(t, xp.array([0, 2, 2.01, 2.02]), xp.array([0, 0, 900, 0.0])),
    "lookup": lambda t, xp: xp.array([1.0, 0, 9, 0, 0, 2])[xp.floor(t / 2).astype(int)],
}


@pytest.mark.edge("Rates that change between events")
def test_arrivals_at_rates_that_move_are_poisson_about_their_integrals():
    flows = {n: je.Inflow("X", lambda t, x, p, f=f: f(t, jnp)) for n, f in SHAPES.items()}
    model = je.Model(["X"], flows=flows)
    out = je.simulate(model, [0, 10], je.Gillespie(), runs=RUNS, seed=1, record=list(SHAPES))
    grid = np.linspace(0, 10, 1_000_001)
    for name, shape in SHAPES.items():
        mean, counts = integrate.trapezoid(shape(grid, np), grid), np.asarray(out[name][:, 1])
        assert counts.mean() == pytest.approx(mean, abs=4 * np.sqrt(mean / RUNS)), name
        error = np.sqrt((mean + 2 * mean**2) / RUNS)
        assert counts.var() == pytest.approx(mean, abs=4 * error), name
    assert np.asarray(out["ramp"][:, 1]).mean() == pytest.approx(100, abs=0.4)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: jnp.cos(3 * t) * jnp.sin(t) - t**2 / (1 + t),
        lambda t: jnp.abs(t - 2) ** 1.5 + jnp.sqrt(t) * jnp.log1p(t),
        lambda t: jax.nn.sigmoid(4 * (t - 2)) * jax.nn.softplus(2 - t) + jnp.sinc(t),
        lambda t: jnp.array([1.0, -2.0]) @ jnp.stack([jnp.cos(t), jnp.tanh(t - 3)]),
        lambda t: jax.lax.cond(t < 2, lambda: t, lambda: 5 - t) + jnp.clip(t, 1, 2) % 0.7,
        lambda t: jax.scipy.stats.norm.pdf(t, 2, 0.05) + jax.scipy.stats.gamma.pdf(t, 3),
        lambda t: jnp.polyval(jnp.array([1.0, -6, 11, -6]), t),
        lambda t: jax.lax.fori_loop(0, 3, lambda _, y: y * (2 - t), 1.0) * t,
        lambda t: jnp.zeros(3).at[1].set(t).at[2].add(jax.lax.lgamma(t)).sum(),
    ],
)
def test_an_enclosure_holds_every_value_of_its_span(function):
    random = np.random.default_rng(1)
    starts = random.uniform(0.01, 4, 200)
    ends = starts + 10 ** random.uniform(-3, 0.5, 200)

    @jax.jit
    @jax.vmap
    def both(start, end):
        return enclose(function, start, end), jax.vmap(function)(jnp.linspace(start, end, 101))

    (low, high), values = both(starts, ends)
    assert not (low[:, None] > values + 1e-12).any()
    assert not (high[:, None] < values - 1e-12).any()
    assert np.isfinite(high).mean() > 0.5


def test_a_rate_that_cannot_be_bounded_is_refused():
    def rate(t, x, p):
        return jax.lax.while_loop(lambda left: left > 1, lambda left: left - 1, t)

    with pytest.raises(je.InputError, match="cannot bound"):
        je.simulate(je.Model(["X"], flows={"in": je.Inflow("X", rate)}), [0, 5], je.Gillespie())


GROWTH = je.Model(
    ["X"], {"power": 1.0}, {"X": 1}, {"birth": je.Inflow("X", lambda t, x, p: x.X**p.power)}
)


def test_a_yule_process_is_geometric():
    sizes = np.asarray(je.simulate(GROWTH, [0, 1], je.Gillespie(), runs=RUNS)["X"][:, 1], int)
    chances = stats.geom(np.exp(-1)).pmf(np.arange(1, 12))
    seen = np.bincount(np.minimum(sizes, 12))[1:]
    assert stats.chisquare(seen, RUNS * np.append(chances, 1 - chances.sum())).pvalue > 1e-3


def test_growth_without_bound_ends_with_its_cause():
    with pytest.raises(je.SimulationError, match="limit of 1000 events"):
        je.simulate(GROWTH, [0, 30], je.Gillespie(max_events=1000))
    with pytest.raises(je.SimulationError, match="explodes near"):
        je.simulate(GROWTH, [0, 30], je.Gillespie(), params={"power": 3.0})


def test_many_strata_are_chosen_in_proportion_to_their_rates():
    rates = np.arange(50.0) % 7
    model = je.Model(["X"], flows={"arrival": je.Inflow("X", rates)}, axes={"patch": 50})
    counts = np.asarray(je.simulate(model, [0, 2], je.Gillespie(), runs=500)["X"][:, 1]).sum(0)
    assert (counts[rates == 0] == 0).all()
    scores = (counts - 1000 * rates)[rates > 0] / np.sqrt(1000 * rates[rates > 0])
    assert stats.chi2(len(scores)).sf((scores**2).sum()) > 1e-3
