"""The likelihood against SciPy's densities about closed-form paths."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxepi as je

ARRIVALS = je.Model(["X"], {"rate": 10.0}, flows={"case": je.Inflow("X", lambda t, x, p: p.rate)})


def poisson(mean, p):
    return dist.Poisson(mean)


@pytest.mark.edge("Missing observations")
def test_a_missing_value_is_as_if_left_out():
    seen = je.Observed("X", [1, 2, 3], [3, np.nan, 5], poisson)
    value, slope = jax.value_and_grad(lambda r: je.log_likelihood(ARRIVALS, seen, {"rate": r}))(1.5)
    assert value == pytest.approx(stats.poisson.logpmf([3, 5], [1.5, 4.5]).sum())
    assert slope == pytest.approx(8 / 1.5 - 4)


@pytest.mark.edge("Counts pile up over a gap")
def test_a_flow_is_counted_over_its_window_alone():
    seen = je.Observed("case", [2003, 2000, 2001], [8, 12, 9], poisson)
    found = je.log_likelihood(ARRIVALS, seen, start=1980)
    assert found == pytest.approx(stats.poisson.logpmf([8, 12, 9], 10).sum())


@pytest.mark.edge("Precision")
def test_a_large_poisson_count_keeps_its_precision():
    seen = je.Observed("X", [1], [1e7], poisson)
    assert je.log_likelihood(ARRIVALS, seen, {"rate": 1e7}) == pytest.approx(-8.978, abs=5e-4)


@pytest.mark.edge("Calendars")
def test_observations_on_dates_across_a_leap_day():
    model, seen = ARRIVALS.replace(time_unit="year"), je.Observed("X", ["2020-03-01"], [2], poisson)
    for start, days in [("2020-02-01", 29), ("2019-03-01", 366)]:
        found = je.log_likelihood(model, seen, start=start)
        assert found == pytest.approx(stats.poisson.logpmf(2, 10 * days / 365.25))


@pytest.mark.edge("Impossible data")
def test_impossible_data_are_minus_infinity_and_a_fit_says_where():
    model = je.models.sir().replace(initial={"I": 0})
    seen = je.Observed("infection", [1, 2, 3], [0, 0, 1], poisson, label="cases")
    assert je.log_likelihood(model, seen) == -np.inf
    with pytest.raises(je.SimulationError, match="'cases' at t = 3"):
        je.fit(model, seen, {"beta": dist.LogNormal(0, 1)}, method=je.MAP())


def test_several_series_with_strata_overlapping_windows_and_extra_parameters():
    model = je.Model(
        ["X"],
        {"rate": [1.0, 2.0, 4.0], "reporting": je.Piecewise([0, 3], [1, 0.5])},
        flows={"case": je.Inflow("X", lambda t, x, p: p.rate)},
        axes={"age": ["child", "adult", "old"]},
    )

    def reported(mean, p):
        return dist.Poisson(p.reporting * mean)

    seen = [
        je.Observed("case", [2, 3.5], [11, 4], reported, 2, stratum={"age": ["adult", "old"]}),
        je.Observed("X", [0.3], [2.5], lambda mean, p: dist.Normal(mean, p.error), total=True),
        je.Observed("X", [5], [[4, np.nan, 21]], poisson),
    ]
    expected = (
        stats.poisson.logpmf([11, 4], [12, 6]).sum()
        + stats.norm.logpdf(2.5, 2.1, 0.7)
        + stats.poisson.logpmf([4, 21], [5, 20]).sum()
    )
    assert je.log_likelihood(model, seen, {"error": 0.7}) == pytest.approx(expected)


SEEN = je.Observed("X", [1], [3], poisson)
UNREAD = ARRIVALS.replace(parameters={"spare": 1})


@pytest.mark.edge("A misspelt name")
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: je.fit(ARRIVALS, SEEN, {"rat": dist.Gamma(1, 1)}), "reads 'rat'.*mean 'rate'"),
        (lambda: je.fit(UNREAD, SEEN, {"spare": dist.Gamma(1, 1)}), "Nothing reads 'spare'"),
        (lambda: je.log_likelihood(ARRIVALS, SEEN, {"rat": 1}), "mean 'rate'"),
        (lambda: je.log_likelihood(ARRIVALS, je.Observed("cases", [1], [3], poisson)), "'case'"),
    ],
)
def test_a_name_that_nothing_reads_is_an_error(mistake, message):
    with pytest.raises(je.InputError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: je.Observed("X", [1, 2], [3], poisson), "2 times"),
        (lambda: je.Observed("X", [1], [np.nan], poisson), "all are NaN"),
        (lambda: je.Observed("X", [1], [3], dist.Poisson(1)), "needs a function"),
        (lambda: je.log_likelihood(ARRIVALS, SEEN, start=2), "before the start"),
        (lambda: je.log_likelihood(ARRIVALS, je.Observed("case", [0.5], [3], poisson)), "window"),
        (lambda: je.log_likelihood(ARRIVALS, SEEN, method=je.Gillespie()), "ParticleFilter"),
        (lambda: je.fit(ARRIVALS, SEEN, {"rate": 3}), "numpyro distribution"),
        (lambda: je.fit(ARRIVALS, SEEN, {"rate": dist.Poisson(3)}), "discrete"),
        (lambda: je.fit(ARRIVALS, SEEN, {"rate": dist.Gamma(1, 1)}, method=je.ODE()), "likelihood"),
    ],
)
def test_a_faulty_request_is_refused(mistake, message):
    with pytest.raises(je.InputError, match=message):
        mistake()


def test_a_negative_binomial_has_a_gradient_in_a_deep_trough():
    model = je.Model(["X"], {"k": 0}, {"X": 1}, {"loss": je.Flow("X", None, lambda t, x, p: p.k)})
    seen = je.Observed("X", [1, 1], [0, 1], lambda mean, p: dist.NegativeBinomial2(mean, 5.0))
    found = jax.value_and_grad(lambda k: je.log_likelihood(model, seen, {"k": k}))(450.0)
    assert found == pytest.approx((-450, -1), rel=1e-5)
