"""Hierarchies and random walks, against posteriors that are known exactly."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._calibration.methods.reparameterisation import reparameterised
from jaxepi._calibration.posterior import Posterior
from jaxepi._calibration.priors import Priors


def arrivals(**axes):
    """A model whose count in a unit of time is `level`, in one step."""

    def step(t, x, p, draw):
        return {"X": x.X + p.level, "case": p.level + 0 * x.X}

    level = np.full(tuple(map(len, axes.values())), 100.0)
    return je.StepModel(
        ["X"], {"level": level, "sd": 1.0}, {"X": 0}, step, flows=["case"], axes=axes
    )


def normal(mean, p):
    return dist.Normal(mean, p.sd)


def counts(values):
    return je.Observed("case", np.arange(len(values)) + 1, values, normal, cumulative=False)


def assert_mean(draws, mean, sd):
    """Within 4.5 Monte Carlo errors, of draws that are worth 400 independent ones or more."""
    np.testing.assert_array_less(abs(draws.values.mean((0, 1)) - mean), 4.5 * sd / 20)
    np.testing.assert_allclose(draws.values.std((0, 1)), sd, rtol=0.2)


def mixed(weights, means, variances):
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


def weights_of(log_density):
    weights = np.exp(log_density - log_density.max())
    return weights / weights.sum()


# Rubin's eight schools.
SCHOOLS = je.StepModel(
    ["X"],
    {"level": np.full(8, 100.0), "sd": 1.0},
    {"X": 0},
    lambda t, x, p, draw: {"X": x.X},
    axes={"school": list("ABCDEFGH")},
)
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]) + 100
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
MEASURED = je.Observed("X", [1], EFFECTS[None], lambda x, p: dist.Normal(x + p.level, p.sd))
POOLED = {
    "level": lambda p: dist.Normal(p.typical, p.between),
    "typical": dist.Normal(100, 10),
    "between": dist.HalfNormal(10),
}


@pytest.mark.parametrize("share", [1, 0.002], ids=["weak data", "strong data"])
def test_a_funnel_is_sampled_without_divergences(share):
    model = SCHOOLS.replace(parameters={"sd": share * ERRORS})
    fit = je.fit(model, MEASURED, POOLED, progress=False)
    assert fit.diagnostics.passed
    assert not fit.groups["sample_stats"]["diverging"].any()
    assert list(fit.posterior) == list(POOLED)
    assert fit.posterior["level"].dims == ("chain", "draw", "school")

    scales, noise = np.arange(0.025, 60, 0.05), np.diag((share * ERRORS) ** 2)
    prior = 100 + scales[:, None, None] ** 2 * np.eye(8)
    density = [stats.multivariate_normal(np.full(8, 100), a + noise).logpdf(EFFECTS) for a in prior]
    weights = weights_of(density + stats.halfnorm(scale=10).logpdf(scales))
    gain = prior @ np.linalg.inv(prior + noise)
    variances = np.diagonal(prior - gain @ prior, 0, 1, 2)
    assert_mean(fit.posterior["between"], *mixed(weights, scales, 0))
    assert_mean(fit.posterior["level"], *mixed(weights, 100 + gain @ (EFFECTS - 100), variances))
    spread = fit.groups["prior"]["level"].values.std()
    assert spread == pytest.approx(np.hypot(10, 10), rel=0.1)


def kalman(values, sd, scales):
    """The local level model's log-likelihood and smoothed moments, for each scale."""
    mean, variance, total, kept = np.full(len(scales), 100.0), 25.0 + 0 * scales, 0, []
    for value in values:
        total += stats.norm.logpdf(value, mean, np.sqrt(variance + sd**2))
        gain = variance / (variance + sd**2)
        kept.append((mean := mean + gain * (value - mean), (1 - gain) * variance))
        variance = kept[-1][1] + scales**2
    smoothed = [(mean, variance)]
    for mean, variance in reversed(kept):
        gain, (later, spread) = variance / (variance + scales**2), smoothed[-1]
        smoothed.append(
            (mean + gain * (later - mean), variance + gain**2 * (spread - variance - scales**2))
        )
    return total, *np.moveaxis(smoothed[::-1], 0, -1)


LEVEL = arrivals()
WALK = {"level": je.RandomWalk(1, dist.Normal(100, 5), dist.HalfNormal(1), link="identity")}
SCALES = np.arange(0.002, 4, 0.004)


def local_level(sd, steps=22):
    rng = np.random.default_rng(0)
    values = 100 + np.cumsum(0.5 * rng.standard_normal(steps)) + sd * rng.standard_normal(steps)
    return LEVEL.replace(parameters={"sd": sd}), counts(values)


@pytest.mark.parametrize("sd", [0.02, 8.0], ids=["strong data", "weak data"])
def test_a_walk_agrees_with_a_kalman_filter(sd):
    model, seen = local_level(sd)
    fit = je.fit(model, seen, WALK, method=je.NUTS(chains=2, warmup=200, starts=1), progress=False)
    assert not fit.groups["sample_stats"]["diverging"].any()
    total, means, variances = kalman(seen.values, sd, SCALES)
    weights = weights_of(total + stats.halfnorm.logpdf(SCALES))
    assert_mean(fit.posterior["level_scale"], *mixed(weights, SCALES, 0))
    assert_mean(fit.posterior["level"], *mixed(weights, means, variances))
    np.testing.assert_array_equal(fit.posterior["level_time"], np.arange(23))


def test_the_most_probable_scale_is_that_of_its_marginal_posterior():
    model, seen = local_level(1.0)
    fit = je.fit(model, seen, WALK, method=je.MAP(starts=1), progress=False)
    marginal = kalman(seen.values, 1.0, SCALES)[0] + stats.halfnorm.logpdf(SCALES)
    assert fit.posterior["level_scale"].item() == pytest.approx(SCALES[marginal.argmax()], abs=0.01)


TOWNS = arrivals(town=["a", "b"])


def prior_draws(priors, model=TOWNS, count=4000):
    joint = Priors(model, priors, (0.0, 6.0))
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(jax.vmap(lambda key: joint.constrain(joint.sample(key))[0]))(keys)


def test_damped_steps_are_autoregressive_in_each_stratum():
    walk = je.RandomWalk(2, [0.2, 0.5], "sd", link="logit", damping=0.6)
    drawn = prior_draws({"level": walk}, TOWNS.replace(parameters={"sd": [0.1, 0.3]}))["level"]
    np.testing.assert_allclose(drawn[:, 0], np.tile([0.2, 0.5], (4000, 1)))
    steps = np.diff(np.log(drawn / (1 - drawn)), axis=1).reshape(4000, 6)
    weights = np.kron([[1, 0, 0], [0.6, 1, 0], [0.36, 0.6, 1]], np.diag([0.1, 0.3]))
    innovations = np.linalg.solve(weights, steps.T)
    np.testing.assert_allclose(np.cov(innovations), np.eye(6), atol=4.5 * (2 / 4000) ** 0.5)


FAMILIES = {
    "gamma": lambda p: dist.Gamma(p.a, 2.0),
    "beta": lambda p: dist.Beta(p.a, p.gamma),
    "half": lambda p: dist.HalfCauchy(p.a),
    "cut": lambda p: dist.TruncatedNormal(p.a, p.half, low=0),
    "t": lambda p: dist.StudentT(3, p.gamma, p.a),
    "log": lambda p: dist.LogNormal(p.t, p.a),
    "below": lambda p: dist.Uniform(0, p.a),
    "pair": lambda p: dist.MultivariateNormal(
        p.t * np.ones(2), p.a * np.array([[1, 0.5], [0.5, 1]])
    ),
    "shares": lambda p: dist.Dirichlet(p.a * np.ones(3)),
}


def test_the_density_of_a_position_is_that_of_its_values_times_the_jacobian():
    joint = Priors(LEVEL, {**FAMILIES, "a": dist.Exponential(1.0)}, (0.0, 1.0))
    rng = np.random.default_rng(1)
    centrings = jax.tree.map(lambda leaf: rng.uniform(size=leaf.shape), joint.centrings)
    object.__setattr__(joint, "centrings", centrings)
    first, second = (joint.places()[name].ravel() for name in joint.leaves[:2])
    joint.shears[joint.leaves[0]].slopes[second] = rng.normal(size=(len(second), len(first)))

    def free_values(position):
        values = joint.constrain(position)[0]
        values["shares"] = values["shares"][:2]
        return jax.flatten_util.ravel_pytree(values)[0]

    @jax.jit
    def both(position):
        values, log_prior, log_jacobian = joint.constrain(position)
        p = LEVEL.bind(values, extra=True).constants()
        density = -values["a"] + sum(f(p).log_prob(values[n]) for n, f in FAMILIES.items())
        return log_prior + log_jacobian, density, jax.jacfwd(free_values)(position)

    found, density, jacobian = both(rng.normal(size=joint.size) / 2)
    np.testing.assert_allclose(found, density + np.linalg.slogdet(jacobian)[1], atol=1e-8)


def test_a_numpyro_model_has_the_hierarchy_and_the_walk():
    priors = {"sd": lambda p: dist.HalfNormal(p.level_scale), **WALK}
    model = je.numpyro_model(LEVEL, counts([99.0, 101.0]), priors)
    sites = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    first, scale, steps = (sites[n]["value"] for n in ("level[0]", "level_scale", "level_steps"))
    np.testing.assert_allclose(sites["level"]["value"], first + scale * np.r_[0, steps].cumsum())
    assert sites["sd"]["fn"].scale == scale


def test_plain_priors_keep_their_coordinates():
    posterior = Posterior.of(LEVEL, counts([1.0]), {"level": dist.Normal()}, 0, None)
    assert reparameterised(posterior, jax.random.key(0)) is posterior


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        (
            lambda: {"level": lambda p: dist.Normal(p.sd), "sd": lambda p: dist.Normal(p.level)},
            "circle",
        ),
        (
            lambda: {"level": lambda p: dist.Normal(p.typicl), "typical": dist.Normal()},
            "mean 'typical'",
        ),
        (lambda: {"level": lambda p: 2 * p.sd}, "proper numpyro distribution"),
        (lambda: {"level": lambda p: dist.Poisson(p.sd)}, "discrete"),
        (lambda: {"level": lambda p: dist.Normal(np.ones(3))}, r"shape \(3,\)"),
        (lambda: {"level": dist.Normal}, "needs its arguments"),
        (lambda: {"level": lambda p: dist.Normal(), "idle": dist.Normal()}, "Nothing reads 'idle'"),
        (lambda: {"X": je.RandomWalk(1, 1, 1)}, "initial value"),
        (lambda: {"level": je.RandomWalk(1, 1, "sb")}, "Unknown parameter 'sb'"),
        (lambda: {"level": je.RandomWalk(1, 1, [1, 2, 3])}, r"shape \(3,\)"),
        (lambda: {"level": je.RandomWalk(0, 1, 1)}, "every must be a positive"),
        (lambda: {"level": je.RandomWalk(1, dist.Normal(), 1)}, "first, with link='log'"),
        (lambda: {"level": je.RandomWalk(1, 1, dist.Normal())}, "scale must lie"),
        (lambda: {"level": je.RandomWalk(1, 1, 1, damping=1.5)}, "damping must lie"),
        (lambda: {"level": je.RandomWalk(1, 1, 1, link="probit")}, "Unknown link"),
        (lambda: {**WALK, "level_scale": dist.HalfNormal()}, "is taken"),
    ],
)
def test_a_faulty_prior_is_refused_with_its_cause(priors, words):
    with pytest.raises(je.InputError, match=words):
        je.numpyro_model(TOWNS, counts(np.ones((2, 2))), priors())
