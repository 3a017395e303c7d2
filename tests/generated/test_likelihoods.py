"""What must hold under every likelihood, on generated parameters, times, gaps and data.

Each family has one structure, so that all its examples share the compiled programs.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxepi as je

PARTICLES = 2000
METHODS = {
    "ODE": None,
    "Kalman": je.LinearNoise(),
    "particles": je.ParticleFilter(je.Diffusion(0.05), PARTICLES),
}
EPIDEMIC = je.Model(
    ["S", "I"],
    {"imports": je.Piecewise([0, 1], [0, 0]), "beta": 0, "gamma": 0, "when": 1, "added": 0},
    {"S": 50_000, "I": 1000},
    {
        "imported": je.Inflow("I", lambda t, x, p: p.imports),
        "infection": je.Flow("S", "I", lambda t, x, p: p.beta * x.I / 50_000),
        "recovery": je.Flow("I", None, lambda t, x, p: p.gamma),
    },
    impulses=[je.Impulse(lambda p: p.when, lambda t, x, p: {"I": p.added})],
)


def examples(count):
    options = {"derandomize": True, "deadline": None, "database": None}
    return settings(max_examples=count, phases=[Phase.generate], **options)


def reported(mean, p):
    """A share that depends on the position in the series, as a weekday effect does."""
    return dist.Normal(jnp.resize(p.shares, mean.shape) * mean, p.sd)


@st.composite
def surveys(draw):
    """Five times in any order, two of them gaps, and a break and an impulse that may meet them."""
    moments = st.integers(1, 12).map(lambda n: n / 4)
    rates = [draw(st.floats(50, 400)) for _ in range(2)]
    return {
        "times": np.array(draw(st.lists(moments, min_size=5, max_size=5, unique=True))),
        "seen": np.array(draw(st.permutations([True] * 3 + [False] * 2))),
        "shares": np.array(draw(st.permutations([0.4, 0.5, 0.7, 0.9, 1.0]))),
        "errors": np.array([draw(st.floats(-1, 1)) for _ in range(5)]),
        "params": {
            "imports": je.Piecewise([0, draw(moments)], rates),
            "when": draw(moments),
            "added": float(draw(st.integers(0, 500))),
        },
    }


def score(name, survey, values, params, removed=False):
    rows = survey["seen"] | (not removed)
    values = np.where(survey["seen"], values, np.nan)
    seen = je.Observed("I", survey["times"][rows], values[rows], reported)
    params = {**survey["params"], **params, "shares": survey["shares"][rows]}
    return float(je.log_likelihood(EPIDEMIC, seen, params, method=METHODS[name]))


def imported(survey, times):
    (_, change), (first, then) = (
        getattr(survey["params"]["imports"], n) for n in ("times", "values")
    )
    return first * np.minimum(times, change) + then * np.maximum(times - change, 0)


def without_flows(survey):
    return 1000 + survey["params"]["added"] * (survey["times"] >= survey["params"]["when"])


@pytest.mark.parametrize("name", METHODS)
@examples(12)
@given(surveys())
def test_a_missing_observation_is_a_removed_one(name, survey):
    """With imports alone, the values are jointly normal under both filters."""
    times, seen, shares = survey["times"], survey["seen"], survey["shares"]
    mean = shares * (without_flows(survey) + imported(survey, times))
    process = np.outer(shares, shares) * imported(survey, np.minimum.outer(times, times))
    covariance = 30**2 * np.eye(5) + process * (name != "ODE")
    values = mean + 30 * survey["errors"]
    exact = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
    # Each of three observations leaves weights whose squared coefficient of variation is below 1.
    error = 4 * np.sqrt(3 / PARTICLES) if name == "particles" else 1e-5
    for removed in (False, True):
        found = score(name, survey, values, {"sd": 30.0}, removed)
        assert found == pytest.approx(exact.logpdf(values[seen]), abs=error)


@examples(12)
@given(surveys())
def test_all_agree_where_nothing_is_left_to_chance(survey):
    mean = survey["shares"] * without_flows(survey)
    exact = stats.norm.logpdf(30 * survey["errors"], 0, 30)[survey["seen"]].sum()
    params = {"sd": 30.0, "imports": je.Piecewise([0, 1], [0.0, 0.0])}
    for name in METHODS:
        found = score(name, survey, mean + 30 * survey["errors"], params)
        assert found == pytest.approx(exact, abs=1e-8)


@examples(8)
@given(surveys(), st.floats(0.1, 0.4), st.floats(0.1, 0.4))
def test_all_agree_on_a_large_epidemic(survey, beta, gamma):
    rates, order = {"beta": beta, "gamma": gamma}, np.argsort(survey["times"])
    path = je.simulate(EPIDEMIC, [0, *survey["times"][order]], params=survey["params"] | rates)
    mean = survey["shares"] * np.asarray(path["I"])[1:][np.argsort(order)]

    def scores(sd):
        values = mean + sd * survey["errors"]
        return [score(name, survey, values, {**rates, "sd": sd}) for name in METHODS]

    # The process has an sd below 150. Errors like that leave the two filters alike...
    _, kalman, particles = scores(100.0)
    assert particles == pytest.approx(kalman, abs=4 * np.sqrt(3 / PARTICLES))
    # ...and far larger ones hide it: the gap is of the order of the ratio of the variances.
    ode, *filters = scores(1e5)
    assert filters == pytest.approx([ode, ode], abs=1e-3)


# People arrive, and each day a share 1 - exp(-2) leaves. Successive values are nearly
# independent, so one long series tests an interval many times.
QUEUE = je.Model(
    ["X"],
    {"rate": 400.0},
    {"X": 400},
    {"in": je.Inflow("X", lambda t, x, p: p.rate), "out": je.Flow("X", None, lambda t, x, p: 2.0)},
)
DAYS, ERROR, STAYING = np.arange(1, 81), 12.0, np.exp(-2)
FITS = {
    "ODE": {"method": je.SVI(steps=1, draws=300, starts=1)},
    "Kalman": {"method": je.SVI(steps=1, draws=300, starts=1), "likelihood": je.LinearNoise()},
    "particles": {
        "method": je.PMMH(
            je.ParticleFilter(je.ChainBinomial(1.0), 200), chains=1, warmup=50, draws=300
        )
    },
}


def measured(mean, p):
    return dist.Normal(mean, ERROR)


def queue(name, rate, random):
    """A path drawn by NumPy. In a chain binomial, nobody leaves in the step of their arrival."""
    if name == "ODE":
        return rate / 2 + (400 - rate / 2) * STAYING**DAYS
    arriving, x = rate * (1 if name == "particles" else (1 - STAYING) / 2), 400
    path = [x := random.binomial(x, STAYING) + random.poisson(arriving) for _ in DAYS]
    return np.array(path)


def assert_covers(draws, truth):
    """The 50% and 95% intervals each hold a count of the values that a binomial would give."""
    draws = np.reshape(np.asarray(draws), (-1, len(truth)))
    for level in (0.5, 0.95):
        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        # An end that is a whole number may be the truth itself.
        surely, perhaps = ((low < truth) & (truth < high)), ((low <= truth) & (truth <= high))
        least, most = stats.binom.interval(1 - 1e-4, len(truth), level)
        assert perhaps.sum() >= least and surely.sum() <= most, (level, perhaps.mean())


@pytest.mark.parametrize("name", FITS)
@examples(2)
@given(st.integers(0, 2**31))
def test_intervals_and_forecasts_cover_data_drawn_from_the_model(name, seed):
    random, prior = np.random.default_rng(seed), dist.LogNormal(6, 0.05)
    rate = random.lognormal(6, 0.05)
    truth, half = queue(name, rate, random), len(DAYS) // 2
    values = random.normal(truth, ERROR)[:half]
    seen = je.Observed("X", DAYS[:half], values, measured)
    fit = je.fit(QUEUE, seen, {"rate": prior}, seed=seed, progress=False, **FITS[name])

    rates = fit.draws()["rate"]
    assert abs(rates.mean() - rate) < 4 * rates.std()
    assert_covers(fit.groups["posterior_predictive"]["X"], values)
    paths = fit.predict(DAYS)["X"].values[0]
    assert paths[:, :half].std(0).mean() < 1.1 * ERROR, "A path that has seen the data is near them"
    if name == "ODE":  # One number decides the whole path.
        assert (abs(paths.mean(0) - truth) < 4 * paths.std(0)).all()
    else:
        assert_covers(paths[:, :half], truth[:half])
        assert_covers(paths[:, half:], truth[half:])
