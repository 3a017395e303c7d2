import jax
import numpy as np
import pytest

import jaxepi as je
from tests.models.majorised import assert_majorised

# Large chances, so that the order of survival, movement and infection matters.
SMALL = {
    "rho": np.array([0.9, 0.8, 0.7]),
    "gamma": np.array([0.8, 0.6, 0.9]),
    "p": np.array([[0, 0.3, 0.1], [0.2, 0, 0.2], [0, 0.4, 0]]),
    "q": np.array([[0, 0.1, 0.4], [0.3, 0, 0], [0.2, 0.2, 0]]),
    "r": np.array([[0.03, 0.01, 0], [0, 0.05, 0.02], [0.04, 0, 0.01]]),
}
INFLOW = np.array([[4.0, 0, 1], [0, 9, 2]])


def twin(rng, runs, steps):
    """Equations (1.1)-(1.7), draw by draw."""
    x, y = rng.poisson([30, 20, 10], (runs, 3)), rng.binomial(10, 0.4, (runs, 3))
    p, q = (SMALL[name] + np.diag(1 - SMALL[name].sum(1)) for name in "pq")
    for step in range(steps):
        x, y = rng.binomial(x, SMALL["rho"]), rng.binomial(y, SMALL["gamma"])
        u, v = rng.multinomial(x, p), rng.multinomial(y, q)
        mu = 1 - np.prod((1 - SMALL["r"]) ** y[:, None, :], axis=2)
        w = rng.binomial(np.einsum("rii->ri", u), mu)
        x = u.sum(1) - w + rng.poisson(INFLOW[int(step >= 2)], (runs, 3))
        y = v.sum(1) + w
    return np.c_[x, y, w]


@pytest.mark.parametrize(
    ("experiment", "susceptible", "infected", "error"),
    [
        (1, [790921.9, 814977.2], [12276.85, 342.77], 0.005),
        (2, [352881.6, 427963.0], [175145.4, 119394.3], 0.05),
    ],
)
def test_mean_field_of_the_experiments(experiment, susceptible, infected, error):
    out = je.simulate(je.models.hiv_risk_groups(experiment), [0, 20_000, 40_000])
    np.testing.assert_allclose(out["susceptible"][1:], susceptible, rtol=0, atol=0.05)
    np.testing.assert_allclose(out["infected"][1:], infected, rtol=0, atol=error)


def random_start(p, draw):
    return {"S": draw.poisson(np.array([30, 20, 10])), "I": draw.binomial(np.full(3, 10), 0.4)}


def sample(params):
    model = je.models.hiv_risk_groups(groups=3, parameters=params, initial=random_start)
    times, names = [0, 1, 3, 4, 30], ["S", "I", "infection"]
    return je.simulate(model, times, je.ChainBinomial(), runs=10_000, seed=1, record=names)


def test_majorants_bound_the_means_of_random_systems():
    verdicts = set()
    for seed in range(12):
        rng = np.random.default_rng(seed)
        params = {name: rng.uniform(0.6, 0.9, 3) for name in ("rho", "gamma")}
        params |= {name: rng.uniform(0, 0.3, (3, 3)) * (rng.random((3, 3)) < 0.6) for name in "pq"}
        params["r"] = rng.uniform(0, 0.04, (3, 3)) * (rng.random((3, 3)) < 0.6)
        out = sample(params | {"f": je.Piecewise([0, 5], rng.uniform(0, 6, (2, 3)))})
        proof = je.extinction_certificate(out.model)
        assert_majorised(out, proof)
        assert proof.holds == (proof.survival([3000])[0] < 1e-3)
        verdicts.add(proof.holds)
    assert verdicts == {True, False}


def test_law_matches_the_paper_draw_by_draw():
    out = sample(SMALL | {"f": je.Piecewise([0, 2], INFLOW)})
    ours = np.concatenate([out[name][:, 3] for name in out], axis=1)
    runs = len(ours)
    theirs = twin(np.random.default_rng(1), runs, 4)

    def moments(sample):
        centred = sample - sample.mean(0)
        return np.c_[sample, (centred[:, :, None] * centred[:, None]).reshape(runs, -1)]

    a, b = moments(ours), moments(theirs)
    assert (np.abs(a.mean(0) - b.mean(0)) < 4.5 * np.sqrt((a.var(0) + b.var(0)) / runs)).all()


def test_tiny_contact_chances_keep_their_digits():
    model = je.models.hiv_risk_groups(groups=1)

    def cases(r):
        return je.simulate(model, [0, 1], params={"r": r}, record="infection")["infection"][1, 0]

    slope = 294_640 * 0.999945 * 1000 * 0.999781
    value, gradient = jax.jvp(cases, (1e-18,), (1.0,))
    np.testing.assert_allclose([value, gradient], [1e-18 * slope, slope], rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"experiment": 3}, "experiment must be one of 1, 2"),
        ({"groups": 0}, "one or more labels"),
        ({"parameters": {"rh": 0.9}}, "Did you mean 'rho'"),
        ({"parameters": {"p": [0.1] * 4}}, r"'p' has shape \(4,\)"),
        ({"groups": 3, "parameters": {"f": [1, 2, 3, 4]}}, r"'f' has shape \(4,\)"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(je.InputError, match=message):
        je.models.hiv_risk_groups(**options)


@pytest.mark.parametrize("params", [{"p": np.full((4, 4), 0.4)}, {"rho": np.full(4, 1.1)}])
def test_impossible_chances_fail(params):
    with pytest.raises(je.SimulationError):
        je.simulate(je.models.hiv_risk_groups(), [0, 1, 2], params=params)
