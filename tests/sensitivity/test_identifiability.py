import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._sensitivity.combinations import confounded

TIMES = np.arange(1.0, 9)
MEAN = 1000 * 0.8**TIMES
# The derivatives of log MEAN in log n and log s.
DESIGN = np.stack([np.ones(8), TIMES], 1)
DECAY = je.StepModel(
    ["X"],
    {"n": 1000.0, "s": 0.8},
    lambda p: {"X": p.n},
    lambda t, x, p, draw: {"X": draw.binomial(x.X, p.s)},
)


def seen(observation_model, values=None):
    return je.Observed("X", TIMES, np.round(MEAN) if values is None else values, observation_model)


@pytest.mark.parametrize(
    ("observation_model", "weights", "rtol"),
    [
        (lambda m, p: dist.Poisson(m), MEAN, 1e-9),
        (lambda m, p: dist.Normal(m, 0.1 * m), 100 + 2, 1e-9),
        (lambda m, p: dist.Binomial(50, m / 1000), 50 * MEAN / (1000 - MEAN), 1e-9),
        (lambda m, p: dist.NegativeBinomial2(m, 0.5), MEAN / (1 + 2 * MEAN), 5e-3),
        # Found by simulation: 5000 squared scores that are all equal.
        (lambda m, p: dist.Laplace(m, 20), (MEAN / 20) ** 2, 1e-9),
        # And 5000 with a relative sd of 4% each at eight times.
        (lambda m, p: dist.Exponential(1 / m), 1, 0.08),
    ],
)
def test_information_has_its_closed_form(observation_model, weights, rtol):
    found = je.identifiability(DECAY, seen(observation_model))
    exact = (DESIGN.T * weights) @ DESIGN
    np.testing.assert_allclose(found.information, exact, rtol=rtol)
    np.testing.assert_allclose(
        [found.sd["n"], found.sd["s"]], np.sqrt(np.linalg.inv(exact).diagonal()), rtol=rtol
    )


def test_a_dispersion_and_a_missing_value():
    values = np.where(TIMES == 1, 800, np.nan)
    found = je.identifiability(
        DECAY, seen(lambda m, p: dist.NegativeBinomial2(m, p.k), values), {"k": 30.0}
    )
    counts = np.arange(5000)
    low, at, high = (stats.nbinom(k, k / (k + 800)) for k in 30 * np.exp([-1e-4, 0, 1e-4]))
    exact = at.pmf(counts) @ ((high.logpmf(counts) - low.logpmf(counts)) / 2e-4) ** 2
    assert found.information[0, 0] == pytest.approx(exact, rel=5e-3)
    assert found.findings == ("The data say little about k.",)


def test_a_product_in_an_epidemic_is_named():
    model = je.models.sir().replace(
        parameters={"contacts": 10, "risk": 0.17, "beta": lambda p: p.contacts * p.risk, "idle": 1}
    )
    found = je.identifiability(model, je.Observed("I", TIMES, TIMES, lambda m, p: dist.Poisson(m)))
    assert set(found.findings) == {
        "The data cannot separate contacts and risk: they inform only contacts × risk.",
        "The data say nothing about idle.",
    }
    product = next(group for group in found.confounded if len(group.names) == 2)
    assert product.directions[0] == pytest.approx({"contacts": 1, "risk": -1})
    assert np.isinf(found.sd["risk"]) and found.sd["gamma"] < 0.1
    assert not found.contraction and len(found.plot().axes) == 1


def test_separate_groups_powers_and_sums_are_told_apart():
    informed = np.array([[1, 1, -1, 0, 0, 0, 0], [0, 0, 0, 2, 1, 0, 0], [0, 0, 0, 0, 0, 1, 1.0]])
    flat = np.linalg.svd(np.random.default_rng(0).normal(size=(3, 3)) @ informed)[2][3:]
    groups = confounded(list("abcdefg"), np.arange(7) < 5, np.ones(7), flat, np.full(4, np.inf))
    assert {group.text for group in groups} == {
        "The data cannot separate a, b and c: they inform only a × b / c.",
        "The data cannot separate d and e: they inform only d × e^0.5.",
        "The data cannot separate f and g: they inform only f + g.",
    }


def test_a_fit_contracts_as_the_conjugate_posterior_does(tmp_path):
    # Linear and Gaussian in logarithms. Only n × share is seen, with variance 1/8.
    series = seen(lambda m, p: dist.LogNormal(jnp.log(m * p.share), 1), MEAN)
    priors = {"n": dist.LogNormal(np.log(1000), 1), "share": dist.LogNormal(0, 0.1)}
    fit = je.fit(DECAY, series, priors, seed=1, progress=False)
    found = je.identifiability(fit)
    assert found.confounded[0].determined[0] == pytest.approx({"n": 1, "share": 1})
    # A ratio of variances from about 1000 draws each has a relative sd of 6%.
    for name, variance in {"n": 1, "share": 0.01}.items():
        assert 1 - found.contraction[name] == pytest.approx(1 - variance / 1.135, rel=0.2)
    assert found.findings[1] == "The posterior is nearly as wide as the prior for share."
    assert len(found.plot().axes) == 2

    fit.save(tmp_path)
    loaded = je.load(tmp_path, model=DECAY)
    with pytest.raises(je.InputError, match="loaded from a file"):
        je.identifiability(loaded)
    np.testing.assert_allclose(je.identifiability(loaded, series).information, found.information)

    # A fit is also something to study, and to decide over.
    indices = je.global_sensitivity(lambda m: jnp.log(m.parameters["n"]), fit, method="sobol")
    assert abs(indices.first_order["n"] - 1) < 4 * indices.errors["first_order"]["n"]
    assert indices.total["share"] == 0
    plan = je.optimise(
        lambda u, m: (u["x"] - m.parameters["n"]) ** 2,
        {"x": je.Control(0, 5000)},
        over=fit,
        draws=9,
    )
    assert plan.controls["x"] == pytest.approx(fit.draws(9)["n"].mean(), rel=1e-4)


def test_mistakes_are_named():
    series = seen(lambda m, p: dist.Poisson(m))
    with pytest.raises(je.InputError, match="needs the observed series"):
        je.identifiability(DECAY)
    with pytest.raises(je.InputError, match="Nothing reads 'nn'"):
        je.identifiability(DECAY, series, {"nn": 1})
