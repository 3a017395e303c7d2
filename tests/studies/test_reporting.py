"""Windows, delays, hierarchies and walks in a study file, against densities written by hand."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._calibration.priors import Priors
from jaxepi._studies.observations import read_measurements
from jaxepi._studies.priors import build_priors

# Cases arrive at 10 a day from Monday 1 January 2024, so C is 10 times the time.
STEADY = """
[model]
compartments = ["C"]
flows.case = { kind = "Inflow", target = "C", rate = "rate" }
time_unit = "day"
start = 2024-01-01
[parameters]
rate = 10
"""
CASES = '[[observed]]\nname = "case"\nfamily = "Poisson"\n'


def log_likelihood(opened):
    seen = [each.observed() for each in read_measurements(opened)]
    return je.log_likelihood(opened.model, seen, start=opened.start)


def test_delay_weekday_and_completeness_multiply_the_mean(study):
    series = """
        times = [1, 2, 3]
        values = [4, 9, 7]
        delay = "lags"
        weekday = [1, 2, 0.5, 1, 1, 1, 0.5]
        completeness = [0.6, 0.9]
    """
    opened = study(STEADY + "lags = [0.25, 0.75]\n" + CASES + series)
    mean = np.array([2.5, 10, 10]) * [2, 0.5, 1] * [1, 0.9, 0.6]
    assert log_likelihood(opened) == pytest.approx(stats.poisson.logpmf([4, 9, 7], mean).sum())


def test_a_delays_family_may_name_a_parameter(study):
    series = 'times = [1, 2]\nvalues = [4, 9]\ndelay = { family = "Exponential", rate = "speed" }'
    opened = study(STEADY + "speed = 0.5\n" + CASES + series)
    reported = 10 * (np.arange(3) - 2 * -np.expm1(-0.5 * np.arange(3)))
    expected = stats.poisson.logpmf([4, 9], np.diff(reported)).sum()
    assert log_likelihood(opened) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("month,n\nJan 2024,300\nFeb 2024,280\n", 'window = "month"'),
        ("date,n\n2024-02-01,300\n2024-03-01,280\n", 'window = "month"'),
        ("date,n,days\n2024-01-01,300,31\n2024-02-01,280,29\n", 'window = "days"\nbegins = true'),
        ("date,n\n2024-02-01,300\n2024-03-01,280\n", "window = [31, 29]"),
    ],
)
def test_months_are_counted_whole_however_they_are_written(study, table, keys):
    opened = study(f'{STEADY}{CASES}table = "t.csv"\nvalue = "n"\n{keys}', t_csv=table)
    expected = stats.poisson.logpmf([300, 280], [310, 290]).sum()
    assert log_likelihood(opened) == pytest.approx(expected)


def test_an_average_with_correlated_errors_from_bounds(study):
    series = """
        [[observed]]
        name = "C"
        times = [4, 2]
        values = [33, 8]
        window = 2
        average = true
        family = "Normal"
        spread = "bounds"
        lower = [29, 6]
        upper = [37, 10]
        correlation = 0.5
    """
    sd = np.array([4, 2]) / stats.norm.ppf(0.975)
    covariance = np.outer(sd, sd) * [[1, 0.25], [0.25, 1]]
    expected = stats.multivariate_normal([30, 10], covariance).logpdf([33, 8])
    assert log_likelihood(study(STEADY + series)) == pytest.approx(expected)


HIERARCHY = """
[model]
axes.region = ["north", "south", "east"]
compartments = ["C"]
flows.case = { kind = "Inflow", target = "C", rate = "rate" }
[priors]
typical = { family = "Normal", loc = 2, scale = 0.3 }
rate = { family = "LogNormal", loc = "typical", scale = 0.4, by = "region" }
"""


def test_a_hierarchy_shares_its_parent(study):
    opened = study(HIERARCHY)
    np.testing.assert_allclose(opened.model.parameters["rate"], np.exp([2, 2, 2]))
    priors = Priors(opened.model, build_priors(opened), (0.0, 1.0))
    draw = jax.jit(jax.vmap(lambda key: priors.constrain(priors.sample(key))[0]["rate"]))
    logs = np.log(draw(jax.random.split(jax.random.key(1), 10_000)))
    # The sd of a sample covariance is at most 0.25 sqrt(2 / 10,000).
    np.testing.assert_allclose(np.cov(logs.T), 0.09 + 0.16 * np.eye(3), atol=0.015)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HIERARCHY.replace('"typical"', '"typicl"'), "Did you mean 'typical'"),
        (HIERARCHY.replace("0.4,", "0.4, high = 9,"), "only Normal can be truncated"),
        (HIERARCHY + 'w = { family = "RandomWalk", every = 7, first = 1 }', "needs 'scale'"),
        (
            HIERARCHY + 'w = { family = "RandomWalk", every = 7, first = 1, scale = { loc = 1 } }',
            "priors.w: scale: It must be a number, a name, or a family",
        ),
        (STEADY + CASES + 'times = [1]\nvalues = [1]\ndelay = "lag"', "'lag', which has no prior"),
        (STEADY + CASES + "times = [1]\nvalues = [1]\nbegins = true", "needs a window"),
        (STEADY + CASES + "times = [1, 2]\nvalues = [1, 2]\nwindow = [1, 0]", "more than 0"),
    ],
)
def test_a_mistake_is_named(study, text, message):
    with pytest.raises(je.InputError, match=message):
        opened = study(text)
        build_priors(opened), read_measurements(opened)


def test_weekdays_are_those_of_the_tables_dates(study):
    series = "times = [0, 1]\nvalues = [4, 9]\noffset = 1\nweekday = [0.5, 2, 1, 1, 1, 1, 0.5]"
    expected = stats.poisson.logpmf([4, 9], [5, 20]).sum()
    assert log_likelihood(study(STEADY + CASES + series)) == pytest.approx(expected)


def test_a_rounded_normal_has_the_variance_of_under_reporting(study):
    series = "times = [1]\nvalues = [4]\nreporting = 0.5\nspread = 0.2"
    opened = study(STEADY + CASES.replace("Poisson", "rounded normal") + series)
    below = stats.norm(5, np.sqrt(5 * (0.5 + 0.04 * 5))).cdf
    assert log_likelihood(opened) == pytest.approx(np.log(below(4.5) - below(3.5)))


def test_delays_in_series_are_convolved(study):
    one = '{ family = "Uniform", low = 0, high = 1 }'  # Half are reported on the next day.
    series = f"times = [1, 2, 3]\nvalues = [4, 9, 7]\ndelay = [{one}, {one}]\nmax_delay = 2"
    expected = stats.poisson.logpmf([4, 9, 7], [2.5, 7.5, 10]).sum()
    assert log_likelihood(study(STEADY + CASES + series)) == pytest.approx(expected)
    with pytest.raises(je.InputError, match="whole number of windows"):
        log_likelihood(study(STEADY + CASES + series + ".5"))
