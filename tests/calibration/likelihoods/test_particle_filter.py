"""The particle filter, against forward algorithms that are exact."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import linalg, stats

import jaxepi as je
from jaxepi._calibration.likelihoods.resampling import ancestors

SIR = je.Model(
    ["S", "I"],
    {"beta": 0.15, "gamma": 0.6},
    {"S": 10, "I": 2},
    {
        "infection": je.Infection("S", "I", lambda t, x, p: p.beta * x.I),
        "recovery": je.Flow("I", None, lambda t, x, p: p.gamma),
    },
)
S, I = np.array([(s, i) for s in range(11) for i in range(13 - s)]).T
ILL, CASES = np.array([2, np.nan, 3, 1, 0, 0]), np.array([4.0, 1, 0])
EXACT = je.ParticleFilter(je.Gillespie(), 500)


def found(mean, p):
    return dist.Binomial(mean, 0.7)


def counted(mean, p):
    return dist.Poisson(mean)


def seen(ill=ILL):
    """Prevalence every day, and the cases of two days every other day, given out of order."""
    cases = je.Observed("infection", [6, 2, 4], CASES[[2, 0, 1]], counted, window=2)
    return [je.Observed("I", range(1, 7), ill, found), cases]


def markov_day():
    infections, recoveries = S[:, None] - S, (S + I)[:, None] - (S + I)
    rates = ((infections == 1) & (recoveries == 0)) * (0.15 * S * I)[:, None]
    rates += ((infections == 0) & (recoveries == 1)) * (0.6 * I)[:, None]
    return linalg.expm(rates - np.diag(rates.sum(1)))


def binomial_day():
    step = stats.binom.pmf(S[:, None] - S, S[:, None], -np.expm1(-0.075 * I[:, None]))
    step *= stats.binom.pmf((S + I)[:, None] - (S + I), I[:, None], -np.expm1(-0.3))
    return step @ step


def forward(day):
    """The log-likelihood, and the filtered mean of S. A row is S when the window opened."""
    mass, means = np.outer(np.arange(11) == 10, (S == 10) & (I == 2)).astype(float), [10]
    for t, ill in enumerate(ILL, 1):
        mass = mass @ day * (1 if np.isnan(ill) else stats.binom.pmf(ill, I, 0.7))
        if t % 2 == 0:
            cases = np.maximum(np.arange(11)[:, None] - S, 0)
            mass = (mass * stats.poisson.pmf(CASES[t // 2 - 1], cases)).sum(0)
            mass = (np.arange(11)[:, None] == S) * mass
        means.append(mass.sum(0) @ S / mass.sum())
    return np.log(mass.sum()), np.array(means)


def assert_unbiased(estimates, exact):
    ratios = np.exp(np.array(estimates) - exact)
    error = ratios.std(ddof=1) / np.sqrt(len(ratios))
    assert error < 0.02 and abs(ratios.mean() - 1) < 4 * error


def test_the_likelihood_and_states_of_a_markov_chain():
    exact, means = forward(markov_day())
    runs = [EXACT.run(SIR, seen(), seed=seed) for seed in range(60)]
    assert_unbiased([each.log_likelihood for each in runs], exact)
    filtered = np.array([np.mean(each.states["S"], 0) for each in runs])
    assert (np.abs(filtered.mean(0) - means) <= 4.5 * filtered.std(0) / np.sqrt(60)).all()
    assert runs[0].ok and runs[0].message == ""
    sizes = np.asarray(runs[0].effective_size)
    assert sizes[0] == 500 and (sizes[1:] < 500).all() and (sizes > 20).all()


def test_the_likelihood_of_a_chain_binomial_under_vmap():
    method = je.ParticleFilter(je.ChainBinomial(0.5), 500)
    estimate = jax.vmap(lambda seed: je.log_likelihood(SIR, seen(), method=method, seed=seed))
    assert_unbiased(estimate(jnp.arange(200)), forward(binomial_day())[0])


def test_the_likelihood_of_a_step_model_with_a_history():
    def step(t, x, p, draw):
        return {"X": x.queue[0], "queue": jnp.append(x.queue[1:], draw.poisson(3 + x.X / 2))}

    model = je.StepModel(["X"], {}, {"X": 4}, step, history={"queue": np.zeros(1)})
    values = np.array([0, 6, 2, 7, 4.0])
    data = je.Observed("X", range(1, 6), values, lambda mean, p: dist.Delta(mean))
    method = je.ParticleFilter(je.ChainBinomial(), 5000)
    estimate = jax.jit(lambda seed: je.log_likelihood(model, data, method=method, seed=seed))
    exact = stats.poisson.logpmf(values[1:], 3 + np.r_[4, values[:3]] / 2).sum()
    assert_unbiased([estimate(seed) for seed in range(100)], exact)


def test_a_diffusion_with_strata_an_impulse_a_schedule_and_overlapping_windows():
    model = je.Model(
        ["X"],
        {"rate": je.Piecewise([0, 1.5], [[100, 200], [300, 200]])},
        {"X": 1000},
        {"arrival": je.Inflow("X", lambda t, x, p: p.rate)},
        axes={"town": ["a", "b"]},
        impulses=[je.Impulse(2, lambda t, x, p: {"X": -500})],
    )
    sizes, arrivals = np.array([[1110, np.nan], [790, 915], [1105, 1090]]), np.array([720, 885])

    def law(mean, p):
        return dist.Normal(mean, p.error)

    data = [je.Observed("X", [1, 2, 3], sizes, law)]
    data.append(je.Observed("arrival", [2, 3], arrivals, law, window=2, total=True))
    # Every observation is a sum of the arrivals of a day and a town, which are independent normals.
    daily = np.array([100, 200, 200, 200, 300, 200])
    sums = np.vstack([np.kron(np.tri(3), np.eye(2)), [1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1]])
    excess = np.r_[sizes.ravel(), arrivals] - sums @ daily - np.r_[1000, 1000, [500] * 4, 0, 0]
    sums, excess = sums[~np.isnan(excess)], excess[~np.isnan(excess)]
    exact = stats.multivariate_normal(cov=sums * daily @ sums.T + 400 * np.eye(7)).logpdf(excess)
    method = je.ParticleFilter(je.Diffusion(1), 500)
    estimate = jax.jit(
        lambda seed: je.log_likelihood(model, data, {"error": 20}, method=method, seed=seed)
    )
    assert_unbiased([estimate(seed) for seed in range(100)], exact)


@pytest.mark.edge("Impossible data")
def test_a_collapse_names_its_series_and_time():
    data = seen(np.array([2, np.nan, 13, 1, 0, 0]))
    with pytest.raises(je.SimulationError, match=r"value 13.* of series 'I' at t = 3"):
        EXACT.run(SIR, data)
    filtered = EXACT.run(SIR, data, throw=False)
    assert filtered.log_likelihood == -np.inf and not filtered.ok
    assert np.isfinite(filtered.states["S"][:, :3]).all()
    assert np.isnan(filtered.states["S"][:, 3:]).all()


def test_a_failing_model_is_not_mistaken_for_a_collapse():
    with pytest.raises(je.SimulationError, match="'recovery' has a rate of -1"):
        EXACT.run(SIR, seen(), {"gamma": -1.0})


def test_mistakes_are_refused():
    with pytest.raises(je.InputError, match="needs a stochastic engine"):
        je.ParticleFilter(je.ODE())
    with pytest.raises(je.InputError, match="fewer particles"):
        je.ParticleFilter(je.Gillespie(), 10**12).run(SIR, seen())
    with pytest.raises(je.InputError, match="has no gradient"):
        jax.grad(lambda beta: je.log_likelihood(SIR, seen(), {"beta": beta}, method=EXACT))(0.1)
    with pytest.raises(je.InputError, match="PMMH"):
        je.fit(SIR, seen(), {"beta": dist.LogNormal()}, likelihood=EXACT)


def test_systematic_resampling_is_unbiased_and_within_one_of_the_weights():
    weights = np.random.default_rng(1).exponential(size=300) ** 3 * (np.arange(300) % 3 == 1)
    offsets = np.r_[1e-16, (np.arange(1000) + 0.5) / 1000, 1 - 1e-16]
    chosen = jax.jit(jax.vmap(ancestors, (None, 0)))(weights, offsets)
    counts = np.array([np.bincount(row, minlength=300) for row in np.asarray(chosen)])
    shares = 300 * weights / weights.sum()
    assert (counts[:, weights == 0] == 0).all() and (np.abs(counts - shares) < 1).all()
    np.testing.assert_allclose(counts[1:-1].mean(0), shares, atol=1.1e-3)
