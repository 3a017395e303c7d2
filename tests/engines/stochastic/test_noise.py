"""Gamma white noise on hazards, against its moments in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je

START, HAZARD, SD, RUNS = np.array([[4000.0, 1000], [3000, 2000]]), 0.8, 0.3, 4000


def decay(sd=SD, **noise):
    flows = {"loss": je.Flow("X", None, HAZARD, noise="sd", **noise)}
    return je.Model(["X"], {"sd": sd}, {"X": START}, flows, axes={"town": 2, "age": 2})


BY_TOWN = decay(noise_by="town")
SAME_TOWN = np.kron(np.eye(2), np.ones((2, 2)))


def close(drawn, mean, covariance):
    drawn, sd = np.reshape(drawn, (RUNS, -1)), np.sqrt(np.diag(covariance))
    assert (abs(drawn.mean(0) - mean) < 4 * sd / np.sqrt(RUNS)).all()
    products = np.einsum("ri,rj->rij", drawn - mean, drawn - mean)
    assert (abs(products.mean(0) - covariance) < 4 * products.std(0) / np.sqrt(RUNS)).all()


def test_chain_binomial_survivors_follow_the_gamma_process_at_any_step():
    def laplace(rate):  # of the noise's integral over a unit of time
        return (1 + rate * SD**2) ** (-1 / SD**2)

    n, once, twice = START.ravel(), laplace(HAZARD), laplace(2 * HAZARD)
    covariance = SAME_TOWN * np.outer(n, n) * (twice - once**2) + np.diag(n * (once - twice))
    out = je.simulate(BY_TOWN, [0, 0.33, 1], je.ChainBinomial(0.1), runs=RUNS, seed=1)
    close(out["X"][:, -1], n * once, covariance)


@pytest.mark.parametrize("engine", [je.TauLeap, je.Diffusion])
def test_one_step_has_the_variance_of_the_noise_and_of_the_counts(engine):
    rates = HAZARD * START.ravel()
    covariance = 0.05 * (SAME_TOWN * np.outer(rates, rates) * SD**2 + np.diag(rates))
    out = je.simulate(BY_TOWN, [0, 0.05], engine(0.05), runs=RUNS, seed=2, record="loss")
    close(out["loss"][:, -1], 0.05 * rates, covariance)


def test_diffusion_into_an_empty_compartment_keeps_its_moments_and_its_derivative():
    flows = {"move": je.Flow("X", "Y", 1e-3, noise="sd")}
    model = je.Model(["X", "Y"], {"sd": 0.5}, {"X": 1e12}, flows)

    def moved(sd):
        out = je.simulate(model, [0, 0.2], je.Diffusion(0.05), params={"sd": sd}, runs=RUNS)
        return out["Y"][:, -1] / 1e9

    drawn, slope = jax.jvp(moved, (0.5,), (1.0,))
    close(drawn, 0.2, np.array([[0.2 * 0.5**2]]))
    terms = 2 * (drawn - 0.2) * slope  # Their mean is the slope of the variance, 0.2 sd².
    assert abs(terms.mean() - 0.2) < 4 * terms.std() / np.sqrt(RUNS)


def test_linear_noise_and_the_stationary_distribution():
    left = START.ravel() * (kept := np.exp(-HAZARD))
    expected = np.outer(left, left) * (HAZARD * SD) ** 2 + np.diag(left * (1 - kept))
    out = je.simulate(decay(), [0, 1], je.LinearNoise())
    np.testing.assert_allclose(out.covariance[-1], expected, rtol=1e-5)
    np.testing.assert_allclose(out["X"][-1].ravel(), left, rtol=1e-6)
    flows = {"in": je.Inflow("X", 80), "out": je.Flow("X", None, HAZARD, noise=SD)}
    found = je.stationary(je.Model(["X"], {}, {"X": 50}, flows))
    assert found.sd["X"] ** 2 == pytest.approx(100 + (80 * SD) ** 2 / (2 * HAZARD))


def test_what_has_no_meaning_is_refused():
    with pytest.raises(je.InputError, match=r"noise on 'loss'.*ChainBinomial"):
        je.simulate(BY_TOWN, [0, 1], je.Gillespie())
    with pytest.raises(je.InputError, match="not negative"):
        decay(-0.1)
    with pytest.raises(je.InputError, match=r"varies over 'age'.*noise_by"):
        decay(je.By("age", [0.1, 0.2]), noise_by="town")
    with pytest.raises(je.InputError, match="Did you mean 'town'"):
        decay(noise_by="towns")
    with pytest.raises(je.InputError, match="is the sd"):
        je.Flow("X", None, HAZARD, noise=True)


def test_a_deterministic_likelihood_refuses_what_sets_only_a_variance():
    def step(t, x, p, draw):
        shock = draw.gamma(p.spread**-2, p.spread**2) * draw.gamma(p.shape)
        return {"X": draw.normal(x.X * shock + p.both, p.sd + p.both + p.error)}

    names = ["sd", "spread", "first", "shape", "both", "error"]
    start = lambda p, draw: {"X": draw.normal(9, p.first)}  # noqa: E731
    model = je.StepModel(["X"], dict.fromkeys(names, 0.5), start, step)
    seen = je.Observed("X", [1], [1.0], lambda mean, p: dist.Normal(mean, p.error))
    je.numpyro_model(model, seen, dict.fromkeys(names[3:], dist.LogNormal()))
    for name in names[:3]:
        with pytest.raises(je.InputError, match=f"Nothing reads '{name}' but the process noise"):
            je.fit(model, seen, {name: dist.LogNormal()})

    seen = je.Observed("loss", [1], [9], lambda mean, p: dist.Poisson(mean), total=True)
    je.numpyro_model(BY_TOWN, seen, {"sd": dist.LogNormal()}, likelihood=je.LinearNoise())
    with pytest.raises(je.InputError, match=r"'sd' but the process noise.*LinearNoise"):
        je.profile(BY_TOWN, seen, {"X": dist.LogNormal()}, "sd", [0.1, 0.2, 0.3])


def test_only_counts_are_rounded_in_a_step_with_continuous_draws():
    def step(t, x, p, draw):
        cases = draw.binomial(x.S, 1 - 0.9**x.real)
        real = x.real * jnp.exp(draw.normal(0, 0.1))
        rest = {"decays": x.decays / 2 + cases, "fixed": x.fixed, "waiting": 0}
        return {"S": x.S - cases + x.waiting, "total": x.total + cases, "real": real, **rest}

    names = ["S", "waiting", "total", "real", "decays", "fixed"]
    dose = je.Impulse([1], lambda t, x, p: {"fixed": 0.25})
    model = je.StepModel(names, {}, dict.fromkeys(names, 2.5), step, impulses=[dose])
    out = je.simulate(model, [0, 1], je.ChainBinomial(), runs=7)
    assert [name for name in names if (out[name][:, 0] == 2.5).all()] == names[3:]
    assert (out["fixed"][:, 1] == 2.75).all() and (out["total"] % 1 == 0).all()


def test_a_step_that_draws_only_counts_warns_of_rounding_a_real_number():
    def step(t, x, p, draw):
        return {"W": 0.9 * x.W + draw.poisson(1), "I": x.I + draw.poisson(x.W)}

    model, engine = je.StepModel(["W", "I"], {}, {"W": 2, "I": 0.5}, step), je.ChainBinomial()
    engine.check(model, np.arange(2.0))
    with pytest.warns(UserWarning, match=r"initial value 0\.5 of 'W' is rounded"):
        engine.check(model.bind(initial={"W": 0.5}), np.arange(2.0))


def test_a_step_draws_normal_and_gamma_variates():
    def step(t, x, p, draw):
        return {"A": draw.normal(50, p.sd), "B": draw.gamma(0.4, np.array(3.0))}

    model = je.StepModel(["A", "B"], {"sd": 2.0}, {}, step)
    out = je.simulate(model, [0, 1], je.ChainBinomial(), runs=RUNS, seed=3)
    close(np.c_[out["A"][:, 1], out["B"][:, 1]], [50, 1.2], np.diag([4, 3.6]))
    assert je.simulate(model, [0, 1])["B"][1] == pytest.approx(1.2)
    with pytest.raises(je.SimulationError, match="normal with impossible"):
        je.simulate(model, [0, 1], je.ChainBinomial(), runs=RUNS, params={"sd": -1})
