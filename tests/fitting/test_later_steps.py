"""What a fit carries past its data, random walks and correlated errors, against closed forms."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je
from jaxepi._sensitivity.uncertainty import plain_failures

DRAWS, SCALE = 2000, 0.5
MODEL = je.Model(["X"], {"rate": 100.0}, flows={"case": je.Inflow("X", "rate")})
# The walk has its last fitted step at time 2. Four more steps add 4 + 3 + 2 + 1 drifts by time 7.
WALK = {"rate": je.RandomWalk(1, dist.Normal(100, 1), SCALE, link="identity", drift=2)}
LATER_MEAN, LATER_SD = 2 * 10, SCALE * np.sqrt(16 + 9 + 4 + 1)


def normal(mean, p):
    return dist.Normal(mean, 1)


@pytest.fixture(scope="module")
def fit():
    seen = je.Observed("X", [1, 2], [100, 202], normal)
    return je.fit(MODEL, seen, WALK, method=je.Laplace(draws=DRAWS, starts=1), progress=False)


def surplus(model, times=(0, 3, 7)):
    """Cases from time 3 to 7, beyond those that the rate of time 2 would give."""
    cases = je.simulate(model, times, record="case")["case"][-1]
    return cases - 4 * model.parameters["rate"].at(2.0)


def assert_moments(draws, mean, sd):
    assert np.mean(draws) == pytest.approx(mean, abs=4.5 * sd / np.sqrt(np.size(draws)))
    assert np.std(draws) == pytest.approx(sd, abs=4.5 * sd / np.sqrt(2 * np.size(draws)))


def test_apply_draws_the_steps_that_its_function_needs(fit):
    def both(model):
        return jnp.stack([je.simulate(model, [0, 4])["X"][-1], surplus(model)])

    assert_moments(fit.apply(both).values[..., 1], LATER_MEAN, LATER_SD)


def test_optimise_averages_over_the_later_steps(fit):
    def loss(u, model):
        return (u["guess"] - surplus(model)) ** 2

    plan = je.optimise(loss, {"guess": je.Control(0, 50)}, over=fit, draws=400, progress=False)
    assert plan.controls["guess"] == pytest.approx(LATER_MEAN, abs=4.5 * LATER_SD / 20)
    assert plan.objective == pytest.approx(LATER_SD**2, rel=4.5 * np.sqrt(2 / 400))


@pytest.mark.parametrize(
    "run",
    [
        lambda model: je.simulate(model, [0, 7]),
        lambda model: je.ensemble(model, [0, 7], grid={"initial.X": [0, 1]}),
        lambda model: je.sensitivities(model, [0, 7]),
        lambda model: je.equilibrium(model, time=7),
    ],
)
def test_a_bound_model_is_not_run_past_its_steps(fit, run):
    with pytest.raises(je.InputError, match=r"'rate' only as far as t = 3.*fit.extended\(7\)"):
        run(fit.bind())


def test_times_that_are_traced_are_checked_in_the_run(fit):
    with pytest.raises(je.SimulationError, match=r"fit.extended\(7\)"), plain_failures():
        fit.apply(lambda model: surplus(model, jnp.arange(8.0)), draws=1)


def test_an_extended_fit_keeps_its_draws_and_can_be_saved(fit, tmp_path):
    fit.extended(7).save(tmp_path)
    longer = je.load(tmp_path, MODEL)
    rates = longer.draws()["rate"]
    np.testing.assert_array_equal(rates[:, :3], fit.draws()["rate"])
    assert_moments(rates[:, 7] - rates[:, 2], 5 * 2, SCALE * np.sqrt(5))
    assert surplus(longer.bind({"rate": rates[0]})) == pytest.approx(
        rates[0, 3:7].sum() - 4 * rates[0, 2]
    )


def test_an_extrapolated_covariate_is_drawn_like_a_walk():
    trend = je.Extrapolated([0, 1, 2], [10, 11, 12], SCALE)
    model = MODEL.replace(
        parameters={"trend": trend, "base": 90, "rate": lambda p: p.base + p.trend}
    )
    seen, method = je.Observed("X", [2], [202], normal), je.Laplace(draws=DRAWS, starts=1)
    fit = je.fit(model, seen, {"base": dist.Normal(90, 1e-3)}, method=method, progress=False)
    # Each step is spread over a period, so those after time 2 add 2.5, 1.5 and 0.5 by time 5.
    mean, sd = 5 * (90 + 12.5), SCALE * np.hypot(np.hypot(2.5, 1.5), 0.5)
    assert_moments(
        fit.extended(3).apply(lambda m: je.simulate(m, [0, 5])["X"][-1]).values, mean, sd
    )
    with pytest.raises(je.InputError, match="'trend' only as far as t = 2,"):
        je.simulate(fit.bind(), [0, 5])


def test_a_holdout_carries_the_last_error_forward():
    seen = je.Observed("X", [1, 2, 3, 4], [100, 203, 300, 400], normal, correlation=0.8)
    pinned, method = {"rate": dist.Normal(100, 1e-4)}, je.Laplace(draws=DRAWS, starts=1)
    fit = je.fit(MODEL, seen, pinned, method=method, progress=False)
    (series,) = fit.holdout(2, progress=False)._series
    for row, phi in [(2, 0.8), (3, 0.64)]:
        mean = 100 * (row + 1) + 3 * phi
        assert series.centre[row] == pytest.approx(mean, abs=0.01)
        assert_moments(series.replicated[:, row], mean, np.sqrt(1 - phi**2))
