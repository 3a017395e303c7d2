import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je

PI = np.pi
BOX = {name: dist.Uniform(-PI, PI) for name in "xyz"}
# Ishigami and Homma's function with a = 7, b = 0.1, and its partial variances.
V1, V2, V13 = (1 + 0.1 * PI**4 / 5) ** 2 / 2, 49 / 8, 0.01 * PI**8 * 8 / 225
VARIANCE = V1 + V2 + V13
EXACT = {
    "first_order": np.array([V1, V2, 0]) / VARIANCE,
    "total": np.array([V1 + V13, V2, V13]) / VARIANCE,
    "derivative": np.array([(1 + 0.2 * PI**4 / 5 + 0.01 * PI**8 / 9) / 2, 24.5, 0.08 * PI**6 / 7]),
}
EXACT["scaled_derivative"] = EXACT["derivative"] * PI**2 / 3 / VARIANCE


def ishigami(p):
    return jnp.sin(p["x"]) * (1 + 0.1 * p["z"] ** 4) + 7 * jnp.sin(p["y"]) ** 2


def vectors(found, kind):
    return (np.hstack(list(each.values())) for each in (getattr(found, kind), found.errors[kind]))


def assert_within_error(found, kind, exact, slack=1e-9):
    value, error = vectors(found, kind)
    assert (abs(value - exact) <= 4 * error + slack).all(), (kind, value, error, exact)


def test_ishigami():
    found = je.global_sensitivity(ishigami, BOX, samples=2**15, seed=1)
    for kind, exact in EXACT.items():
        assert_within_error(found, kind, exact)
    assert max(*found.errors["first_order"].values(), *found.errors["total"].values()) < 0.005
    assert found.variance == pytest.approx(VARIANCE, rel=0.01)
    assert [row["parameter"] for row in found.rows()] == ["x", "y", "z"]
    assert len(found.plot("Ishigami").axes) == 1


def test_the_errors_are_the_size_of_the_misses():
    scores = []
    for seed in range(15):
        found = je.global_sensitivity(ishigami, BOX, samples=512, method="sobol", seed=seed)
        for kind in ("first_order", "total"):
            value, error = vectors(found, kind)
            scores += list((value - EXACT[kind]) / error)
    # Student's t on 15 degrees of freedom has sd 1.07, which 90 scores estimate to about 0.1.
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.45


def test_correlated_draws_keep_their_correlation():
    # Kucherenko, Tarantola and Annoni's linear case.
    covariance = np.array([[1, 0, 0], [0, 1, 1.0], [0, 1.0, 4]])
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 200_000)
    found = je.global_sensitivity(lambda p: p["x"].sum(), {"x": x}, samples=4096)
    # The slack is for the finite draws, whose correlations have an sd of 0.002.
    assert_within_error(
        found, "first_order", covariance.sum(0) ** 2 / covariance.diagonal() / 8, 0.01
    )
    assert_within_error(found, "total", 1 / np.linalg.inv(covariance).diagonal() / 8, 0.01)
    assert_within_error(found, "derivative", 1)
    assert not found.notes


def test_a_curved_ridge_is_reported(caplog):
    a, noise = np.random.default_rng(0).normal(size=(2, 2000))
    draws = {"a": a, "b": a**2 + 0.1 * noise, "fixed": np.ones(2000)}
    found = je.global_sensitivity(lambda p: p["b"] - p["a"] ** 2, draws, method="sobol")
    assert "unreliable" in found.notes[0] and "unreliable" in caplog.text
    assert found.total["fixed"] == 0 and not found.derivative


def test_arrays_of_inputs_and_results_and_a_multivariate_prior_as_one_input():
    priors = {
        "x": dist.Normal(0, jnp.array([1.0, 2.0])),
        "v": dist.MultivariateNormal(jnp.zeros(2), jnp.array([[1, 0.5], [0.5, 1]])),
    }
    found = je.global_sensitivity(
        lambda p: jnp.stack([p["x"].sum() + p["v"].sum(), 1e9 + p["x"][0]]), priors, samples=4096
    )
    assert found.total["x"].shape == (2, 2) and found.total["v"].shape == (2,)
    for kind in ("first_order", "total"):
        value, error = getattr(found, kind), found.errors[kind]
        assert (abs(value["x"] - [[1 / 8, 4 / 8], [1, 0]]) <= 4 * error["x"]).all()
        assert (abs(value["v"] - [3 / 8, 0]) <= 4 * error["v"]).all()
    assert found.rows()[0]["result"] == "result[0]" and len(found.plot().axes) == 2


def test_priors_on_a_model_and_its_initial_state():
    decay = je.Model(["X"], {"k": 1.0}, {"X": 1}, {"loss": je.Flow("X", None, lambda t, x, p: p.k)})
    found = je.global_sensitivity(
        lambda model: jnp.log(je.simulate(model, [0, 2])["X"][-1]),
        {"k": dist.Gamma(4, 8), "X": dist.LogNormal(5, 1)},
        model=decay,
        method="sobol",
    )
    assert_within_error(found, "total", np.array([0.25, 1]) / 1.25)
    with pytest.raises(je.SimulationError, match="Flow 'loss' has a rate of -"):
        je.global_sensitivity(
            lambda p: je.simulate(decay, [0, 2], params=p)["X"][-1], {"k": dist.Normal(1, 1)}
        )


def test_an_undefined_result_names_the_draw():
    with pytest.raises(je.SimulationError, match=r"not finite at 512 of 1024 draws.*x = -"):
        je.global_sensitivity(lambda p: jnp.log(p["x"]), BOX)


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({"bta": dist.Normal()}, {"model": je.models.sir()}, "Did you mean 'beta'"),
        ({"x": dist.Poisson(3)}, {}, "continuous"),
        ({"x": dist.Normal(), "y": 2.0}, {}, "prior of 'y'"),
        ({"x": np.ones(99), "y": np.ones(98)}, {}, "one first axis"),
        ({"x": np.arange(5)}, {}, "5 draws"),
        (BOX, {"method": "morris"}, "Unknown method"),
        (BOX, {"samples": 4}, "samples"),
        (BOX, {}, "same at every draw"),
    ],
)
def test_mistakes_are_named(over, options, message):
    with pytest.raises(je.InputError, match=message):
        je.global_sensitivity(lambda p: 1.0, over, **options)
