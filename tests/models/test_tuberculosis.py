from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxepi as je
from tests.models.majorised import assert_majorised

COHORTS = ["S", "L", "D", "B", "D0", "B0"]
MOVES = {"D": ["L", "B", "D0"], "B": ["D", "B0"], "D0": ["B0", "L"], "B0": ["D0"]}
TAU = 4
# Large chances and a short childhood, so that every term shows within a few days.
SMALL = {
    **{f"rho_{name}": 0.97 - 0.02 * i for i, name in enumerate(COHORTS)},
    **{f"phi_{name}": 3.0 - 0.4 * i for i, name in enumerate(COHORTS)},
    **{f"p_{a}_{b}": 0.1 + 0.06 * i for a, row in MOVES.items() for i, b in enumerate(row)},
    **{"lambda_S": 0.02, "delta_S": 0.3, "lambda_L": 0.02, "delta_L": 0.1, "delta_j": 0.2},
    **{"theta_L": 0.05, "p_S_D": 0.3, "phi_N": 12.0, "sigma": 0.8, "f_S": 6, "f_L": 2, "m_v": 4},
    **{"age_bands": [2], "lambda_j": [0.01, 0.05], "r_B": 2, "gamma_B0": 0.2},
}
START = {"S": 80, "L": 30, "D": 10, "B": 6, "D0": 4, "B0": 5}


class Means:
    def binomial(self, n, p):
        return n * p

    def poisson(self, mean):
        return mean

    def multinomial(self, n, p):
        return np.multiply.outer(n, p)


def twin(rng, runs, steps, lambda_j, births=lambda t: 12.0, pulse=lambda t: 1 / 4):
    """Equations (1.1)-(1.22), with the whole product of (1.21); t counts steps from 1."""
    p, ones = SimpleNamespace(**SMALL), np.ones(runs, int)
    x, places = {name: value * ones for name, value in START.items()}, {}
    for t in range(1, steps + 1):
        h = {name: rng.binomial(x[name], SMALL[f"rho_{name}"]) for name in COHORTS}
        places[t] = xi = rng.poisson(p.r_B * h["B"]) + rng.poisson(p.gamma_B0 * p.r_B * h["B0"])
        infected = rng.binomial(h["S"], 1 - (1 - p.lambda_S * p.delta_S) ** xi)
        u = {("S", "D"): rng.binomial(infected, p.p_S_D)}
        u["S", "L"] = infected - u["S", "D"]
        spared = (1 - p.theta_L) * (1 - p.lambda_L * p.delta_L) ** xi
        u["L", "D"] = rng.binomial(h["L"], 1 - spared)
        for a, row in MOVES.items():
            chances = [SMALL[f"p_{a}_{b}"] for b in row]
            counts = rng.multinomial(h[a], [*chances, 1 - sum(chances)])
            u |= {(a, b): counts[:, i] for i, b in enumerate(row)}
        f_S, f_L = p.f_S, p.f_L
        if t > TAU:
            grown = rng.binomial(rng.poisson(births(t - TAU) * ones), p.sigma)
            days = enumerate(range(t - TAU, t + 1))
            spared = np.prod([(1 - lambda_j(s)[j] * p.delta_j) ** places[s] for j, s in days], 0)
            f_L = rng.binomial(grown, 1 - spared)
            f_S = grown - f_L
        came = rng.binomial(ones, pulse(t))
        x = {name: h[name] + rng.poisson(came * SMALL[f"phi_{name}"]) for name in COHORTS}
        x["S"], x["L"] = x["S"] + f_S, x["L"] + f_L
        for (a, b), count in u.items():
            x[a], x[b] = x[a] - count, x[b] + count
    return np.stack([*x.values(), infected, u["D", "D0"] + u["B", "B0"]], axis=1)


def last_step(model, steps, params, start=0, **options):
    names = [*COHORTS, "infection", "detection"]
    times = start + np.array([0, steps - 1, steps])
    out = je.simulate(model, times, params=SMALL | params, initial=START, record=names, **options)
    return np.stack([out[name][..., -1] for name in names], axis=-1)


def bands(t):
    return [0.01, 0.01, 0.05, 0.05, 0.05]


MEAN_FIELDS = {
    1: [604352, 6512.5, 5047.4, 627284, 5245.9, 4069.2, 653687, 4480.9, 3468.5],
    2: [626662, 6922.0, 5409.8, 662781, 5987.1, 4688.3, 695918, 5518.5, 4316.8],
    3: [671227, 7751.8, 6142.4, 733465, 7504.6, 5952.9, 779678, 7642.4, 6050.8],
    4: [804480, 10327.3, 8401.8, 943061, 12329.1, 9951.0, 1025767, 14344.8, 11509.6],
}


@pytest.mark.parametrize("experiment", MEAN_FIELDS)
def test_mean_field_of_the_experiments(experiment):
    out = je.simulate(je.models.tb_immigration(experiment), 5840 * np.arange(4))
    found = np.stack([out[name][1:] for name in ("well", "undetected", "detected")], axis=1)
    assert (np.abs(found - np.reshape(MEAN_FIELDS[experiment], (3, 3))) <= [0.5, 0.05, 0.05]).all()


@pytest.mark.parametrize("start", [0, -13, 1000.5])
def test_age_bands_give_the_whole_product_from_any_start(start):
    found = last_step(je.models.tb_immigration(tau=TAU), 17, {}, start)
    np.testing.assert_allclose(found, twin(Means(), 1, 17, bands)[0], rtol=1e-12)


def test_each_child_meets_the_risks_and_births_of_its_own_days():
    risks = np.random.default_rng(0).uniform(0, 0.1, (2, TAU + 1))
    params = {"lambda_j": je.Piecewise([0, 9], risks), "phi_N": je.Piecewise([0, 6], [12, 30])}
    found = last_step(je.models.tb_immigration(tau=TAU), 13, params)
    expected = twin(Means(), 1, 13, lambda t: risks[int(t > 9)], lambda t: 30 if t > 6 else 12)
    np.testing.assert_allclose(found, expected[0], rtol=1e-12)


def test_a_risk_for_each_of_the_5841_days_equals_the_bands():
    model, times = je.models.tb_immigration(), 5840 * np.array([0, 1, 1.01, 1.02])
    daily = je.simulate(model, times, params={"lambda_j": np.repeat([1e-6, 1e-5], [3000, 2841])})
    np.testing.assert_allclose(daily["L"], je.simulate(model, times)["L"], rtol=1e-11)


def test_pulses_on_given_days():
    model = je.models.tb_immigration(2, pulses=[3, 3, 7.5, 99], tau=TAU)
    expected = twin(Means(), 1, 9, bands, pulse=lambda t: {3: 2, 8: 1}.get(t, 0))
    np.testing.assert_allclose(last_step(model, 9, {"m_v": np.inf}), expected[0], rtol=1e-12)


def sample(params):
    model = je.models.tb_immigration(tau=TAU).replace(parameters=params, initial=START)
    times, names = [0, 1, 8, 9, 30], [*COHORTS, "infection", "detection"]
    return je.simulate(model, times, je.ChainBinomial(), runs=10_000, seed=1, record=names)


def test_majorants_bound_the_means_of_random_systems():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        params = {name: rng.uniform(0.02, 0.25) for name in SMALL if name[:2] in ("p_", "th")}
        params |= {f"rho_{name}": rng.uniform(0.7, 0.95) for name in COHORTS}
        params |= {f"phi_{name}": rng.uniform(0, 2) for name in (*COHORTS, "N")}
        params |= {f"delta_{who}": rng.uniform(0, 0.2) for who in "SLj"}
        params |= {"lambda_S": 0.05, "lambda_L": 0.05, "lambda_j": [0.2, 0.05], "age_bands": [2]}
        out = sample(params | {"f_S": 2, "f_L": 0.5, "m_v": rng.choice([3, np.inf])})
        assert_majorised(out, je.extinction_certificate(out.model))


def test_law_matches_the_paper_draw_by_draw():
    out = sample(SMALL)
    ours = np.stack([out[name][:, 3] for name in out], axis=1)
    runs = len(ours)
    theirs = twin(np.random.default_rng(1), runs, 9, bands)
    a, b = (np.c_[each, (each - each.mean(0)) ** 2] for each in (ours, theirs))
    assert (np.abs(a.mean(0) - b.mean(0)) < 4.5 * np.sqrt((a.var(0) + b.var(0)) / runs)).all()


def test_gradient_passes_through_the_history():
    model = je.models.tb_immigration(tau=TAU)

    def latent(risk):
        return je.simulate(model, [0, 12], params=SMALL | {"delta_j": risk}, initial=START)["L"][1]

    difference = (latent(0.2 + 1e-6) - latent(0.2 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacfwd(latent)(0.2), difference, rtol=1e-6)


def test_mistakes():
    with pytest.raises(je.InputError, match="experiment must be one of"):
        je.models.tb_immigration(5)
    with pytest.raises(je.InputError, match="pulses must be finite"):
        je.models.tb_immigration(pulses=[np.nan])
    with pytest.raises(je.InputError, match="each of the 5841 days"):
        je.models.tb_immigration().replace(parameters={"lambda_j": np.zeros(5840)})
    for bad in ({"m_v": 0.5}, {"f_L": -1}, {"age_bands": [-1]}, {"phi_N": -1}):
        with pytest.raises(je.SimulationError):
            last_step(je.models.tb_immigration(tau=TAU), 17, bad)
