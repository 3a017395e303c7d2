"""Delays, weekdays, completeness, correlated errors and windows, against NumPy twins.

Arrivals at a known rate make every observation a weighted sum of independent counts. So the path
likelihood is a product of normals, and the filters' is one multivariate normal.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxepi as je
from jaxepi._calibration.likelihoods.bootstrap_filter import filter_pass
from jaxepi._calibration.likelihoods.kalman_smoother import Smoother
from jaxepi._calibration.observation.data import align
from jaxepi._calibration.posterior import Posterior

ARRIVALS = je.Model(
    ["X"],
    {"rate": 400.0, "growth": 0.05},
    flows={"case": je.Inflow("X", lambda t, x, p: p.rate * jnp.exp(p.growth * t))},
    time_unit="day",
    origin="2024-01-03",  # A Wednesday
)


def arrived(t, growth=0.05):
    return 400 * np.expm1(growth * np.maximum(t, 0)) / growth


def noisy(mean, p):
    return dist.Normal(mean, 25.0)


def aligned(seen, model=ARRIVALS, **params):
    model, data = align(model.bind(params, extra=True), seen, 0)
    return model, data.padded(model)


def expected(seen, total=arrived, **params):
    """A flow's expected reports, with its counts on the grid taken from a closed form."""
    model, data = aligned(seen, **params)
    path = {"case": np.diff(total(data.grid), prepend=0)}
    return np.asarray(jax.jit(lambda: data.series[0].expected(path, model))())[: len(seen.values)]


def observed(times, **options):
    return je.Observed("case", times, np.ones(len(times)), noisy, **options)


def test_a_log_normal_delay_on_days_is_that_of_epinow2():
    published = [0.020666, 0.332132, 0.397101, 0.168255, 0.055171, 0.017633, 0.005842, 0.002039]
    published += [0.000751, 0.000291, 0.000118, 0]
    for delay in (dist.LogNormal(0.581575, 0.472381), lambda p: dist.LogNormal(p.m, 0.472381)):
        seen = observed(range(1, 13), delay=delay, max_delay=10)
        found = expected(seen, lambda t: 1.0 * (t >= 1), m=0.581575)
        np.testing.assert_allclose(found, published, atol=1e-6)


def reported(edges, cdf):
    """The reports in each window, from the counts of every window, spread evenly within it."""
    counts, found = np.diff(arrived(edges)), np.zeros(len(edges) - 1)
    for j, count in enumerate(counts):
        a, b = edges[j : j + 2]
        by = integrate.quad_vec(lambda s: cdf(edges - s), a, b, epsabs=1e-11)[0] / (b - a)
        found += count * np.diff(by)
    return found


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize("kind", ["weeks", "rows", "months"])
def test_a_continuous_delay_over_longer_and_uneven_windows(kind, fitted):
    edges, window = {
        "weeks": (7.0 * np.arange(7), 7),
        "rows": (np.array([0, 3, 4, 9, 11.5, 20]), [8.5, 2.5, 5, 1]),
        "months": (np.array([-2.0, 29, 58, 89, 119]), "month"),  # The firsts of January to May
    }[kind]
    gamma = dist.Gamma(0.8, 0.2)
    seen = observed(edges[:1:-1], window=window, delay=(lambda p: gamma) if fitted else gamma)
    if kind == "rows":  # Before the first row, windows are as long as it is.
        edges = np.r_[0, 1, 2, edges[1:]]
    twin = reported(edges, stats.gamma(0.8, scale=5).cdf)[::-1][: len(seen.values)]
    np.testing.assert_allclose(expected(seen), twin, rtol=1e-5)


@pytest.mark.parametrize("window", [7, [7] * 4 + [7.0001]], ids=["even", "uneven"])
def test_a_delay_is_cut_within_a_window(window):
    edges, law = 7.0 * np.arange(6), stats.gamma(0.8, scale=5)
    seen = observed(edges[1:], window=window, delay=dist.Gamma(0.8, 0.2), max_delay=10)
    twin = reported(edges, lambda x: law.cdf(np.minimum(x, 10)) / law.cdf(10))
    np.testing.assert_allclose(expected(seen), twin, rtol=1e-4)


def test_values_by_lag_follow_their_index():
    given = {"delay": [0.2, 0.5, 0.3], "weekday": FACTORS, "completeness": [0.5, 0.8, 0.9]}
    for name, values in given.items():
        shuffled = pd.Series(values).iloc[np.roll(np.arange(len(values)), 1)]
        for each in (shuffled, shuffled.to_xarray()):
            np.testing.assert_array_equal(getattr(observed([1], **{name: each}), name), values)


def test_months_that_are_dated_by_their_last_days():
    seen = observed(["2024-02-29", "2024-04-30"], window="month", delay=[0.7, 0.3])
    january, february, march, april = np.diff(arrived(np.array([-3, 28, 57, 88, 118])))
    twin = [0.7 * february + 0.3 * january, 0.7 * april + 0.3 * march]
    np.testing.assert_allclose(expected(seen), twin)


DAYS = np.array([9, 1, 2, 3, 4, 6, 7, 8, 10.0])
SHARES, FACTORS, SO_FAR = [0.2, 0.5, 0.3], np.array([1.1, 1.2, 1.1, 1, 1, 0.7, 0.9]), [0.6, 0.9]
CASES = np.array([560, 75, 215, np.nan, 400, 570, 560, 530, 270])
LEVELS = np.array([850, 3050.0])
EVERYTHING = [
    je.Observed(
        "case",
        DAYS,
        CASES,
        lambda mean, p, t: dist.Normal(mean, 20 + t),
        delay=lambda p: p.shares,
        weekday=True,
        completeness=SO_FAR,
        correlation="rho",
    ),
    je.Observed("X", [4, 8], LEVELS, lambda m, p: dist.Normal(m, 40), [4, 3], average=True),
]
PARAMS = {"shares": SHARES, "case_weekday": 2 * FACTORS}


def joint(rho):
    """The observations' mean, the covariance of their errors, and that of the process."""
    edges = np.linspace(0, 10, 4001)
    middle, counts = (edges[1:] + edges[:-1]) / 2, np.diff(arrived(edges))
    lags = DAYS[:, None] - np.ceil(middle)
    weights = sum(share * (lags == lag) for lag, share in enumerate(SHARES))
    factors = FACTORS[(DAYS.astype(int) + 2) % 7] * np.select([DAYS == 10, DAYS == 9], SO_FAR, 1)
    present = np.clip((np.array([[4], [8]]) - middle) / [[4], [3]], 0, 1)
    rows = np.vstack([factors[:, None] * weights, present])
    errors = np.diag(np.r_[0 * DAYS, 1600, 1600])
    errors[:9, :9] = np.outer(20 + DAYS, 20 + DAYS) * rho ** abs(DAYS - DAYS[:, None])
    return rows @ counts, errors, rows * counts @ rows.T


def twin(rho, process_noise):
    mean, errors, process = joint(rho)
    values = np.r_[CASES, LEVELS]
    seen = ~np.isnan(values)
    covariance = (errors + process_noise * process)[seen][:, seen]
    return stats.multivariate_normal(mean[seen], covariance).logpdf(values[seen])


def score(rho, method=None):
    return je.log_likelihood(ARRIVALS, EVERYTHING, PARAMS | {"rho": rho}, method=method)


def test_every_piece_under_the_path_likelihood():
    for rho in (0.6, -0.4, 0.0):
        value, slope = jax.value_and_grad(score)(rho)
        assert value == pytest.approx(twin(rho, False), abs=1e-4)
        assert slope == pytest.approx((twin(rho + 1e-5, 0) - twin(rho - 1e-5, 0)) / 2e-5, rel=1e-3)
    assert jax.value_and_grad(score)(1.2)[0] == -np.inf


def test_every_piece_under_the_kalman_filter():
    # Quadrature misses a little of the variance of a rough path's average.
    for rho in (0.6, -0.4):
        assert score(rho, je.LinearNoise()) == pytest.approx(twin(rho, True), abs=0.01)


def assert_normal(draws, row, until, report):
    """Draws of a row's model value, or of its report, are as given the data up to a time."""
    (mean, errors, process), values = joint(0.6), np.r_[CASES, LEVELS]
    known, own = ~np.isnan(values) & (np.r_[DAYS, 4, 8] <= until), process + report * errors
    gain = np.linalg.solve((errors + process)[known][:, known], own[row, known])
    sd = np.sqrt(own[row, row] - gain @ own[row, known])
    z = (np.asarray(draws) - mean[row] - gain @ (values - mean)[known]) / sd
    assert abs(z.mean()) < 4 / np.sqrt(len(z)) and abs(z.std() - 1) < 4 / np.sqrt(2 * len(z))


def test_smoothed_paths_are_given_all_the_data_and_replicates_the_earlier():
    model, data = aligned(EVERYTHING, **PARAMS, rho=0.6)

    def draw(key):
        smoother, (key, other) = Smoother(je.LinearNoise(), model, data), jax.random.split(key)
        found = smoother.sample(key, 1.0)
        replicate = data.series[0].replicate(model, smoother.ahead(found)[0], other)
        return smoother.expected(found.path, found.noise)[1][1], replicate[0]

    averages, replicates = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 200))
    assert_normal(averages, 10, 10, report=False)
    assert_normal(replicates, 0, 8, report=True)


def test_every_piece_under_the_particle_filter():
    model, data = aligned(EVERYTHING, **PARAMS, rho=0.6)

    @jax.jit
    def run(key):
        picks = np.tile(np.arange(0, 500, 20), (len(data.grid), 1))
        found = filter_pass(model, data, je.Diffusion(0.02), 500, key, picks=picks)
        replicate = jax.vmap(lambda *given: data.series[0].replicate(model, *given), (1, 0))
        return found.evaluation.total, replicate(found.ahead[0], jax.random.split(key, 25))[:, 0]

    totals, replicates = map(
        np.array, zip(*(run(jax.random.key(i)) for i in range(8)), strict=True)
    )
    error = totals.std(ddof=1) / np.sqrt(len(totals))
    assert error < 0.1 and abs(totals.mean() - twin(0.6, True)) < 4 * error
    assert_normal(replicates.ravel(), 0, 8, report=True)


def test_the_information_of_correlated_errors_and_weekdays():
    def exact(step):
        rate, rho = np.exp(step) * [1, 0.6]
        mean, covariance, _ = joint(rho)
        seen = ~np.isnan(np.r_[CASES, LEVELS])
        return rate * mean[seen], covariance[seen][:, seen]

    steps, precision = 1e-5 * np.eye(2), np.linalg.inv(exact(np.zeros(2))[1])
    slope, change = (exact(steps[i])[i] / 2e-5 - exact(-steps[i])[i] / 2e-5 for i in (0, 1))
    twin = np.diag(
        [slope @ precision @ slope, np.trace((precision @ change) @ (precision @ change)) / 2]
    )
    model = ARRIVALS.replace(parameters=PARAMS)
    found = je.identifiability(model, EVERYTHING, {"rate": 400.0, "rho": 0.6})
    np.testing.assert_allclose(found.information, twin, rtol=1e-4, atol=1e-6)
    days = np.arange(1, 22)
    seen = je.Observed("case", days, 1 + days % 2, noisy, weekday=True)
    assert not je.identifiability(
        ARRIVALS, seen, {"rate": 400.0, "case_weekday": FACTORS}
    ).confounded


def test_log_normal_errors_are_correlated_on_the_log_scale_in_each_stratum():
    model = je.Model(["X"], {}, {"X": [50, 80]}, axes={"town": 2})
    times, rho = np.array([0.5, 1, 2.5, 3]), np.array([0.8, 0.3])
    values = np.array([[40, 70], [np.nan, 95], [61, np.nan], [58, 77]])
    seen = je.Observed(
        "X", times, values, lambda m, p: dist.LogNormal(jnp.log(m), 0.2), correlation=rho
    )
    exact = 0
    for level, own, r in zip([50, 80], values.T, rho, strict=True):
        logs, t = np.log(own[~np.isnan(own)]), times[~np.isnan(own)]
        normal = stats.multivariate_normal(np.log(level) + 0 * t, 0.04 * r ** abs(t - t[:, None]))
        exact += normal.logpdf(logs) - logs.sum()
    for method in (None, je.LinearNoise()):
        assert je.log_likelihood(model, seen, method=method) == pytest.approx(exact)


def test_a_forecast_goes_on_from_the_last_error_and_a_replicate_does_not():
    later = EVERYTHING[0].until(9, ARRIVALS.calendar).extended([10, 12], ARRIVALS.calendar)
    model, data = aligned(later, **PARAMS, rho=0.6)
    series, keys = data.series[0], jax.random.split(jax.random.key(1), 4000)

    @jax.jit
    @jax.vmap
    def draws(key):
        mean = series.expected({"case": np.diff(arrived(data.grid), prepend=0)}, model)
        return series.forecast(model, mean, key)[8:10], series.replicate(model, mean, key)[8:10]

    forecasts, replicates = map(np.asarray, draws(keys))
    counts = np.convolve(np.diff(arrived(np.arange(-1, 13))), SHARES)
    mean, sd = counts[[10, 12]] * FACTORS[[5, 0]], np.array([30, 32])
    last, phi = (CASES[0] - joint(0.6)[0][0]) / 29, 0.6 ** np.array([1, 3])
    for found, centre, spread in [
        (forecasts, mean + sd * phi * last, sd * np.sqrt(1 - phi**2)),
        (replicates, mean, sd),
    ]:
        assert (abs(found.mean(0) - centre) < 4 * spread / np.sqrt(4000)).all()
        np.testing.assert_allclose(found.std(0), spread, rtol=4 / np.sqrt(8000))
    assert np.corrcoef(replicates.T)[0, 1] == pytest.approx(0.36, abs=4 / np.sqrt(4000))


@pytest.mark.parametrize("size", [None, 4.0])
def test_a_nowcast_is_given_the_count_so_far(size):
    def counts(mean, p):
        return dist.NegativeBinomial2(mean, size) if size else dist.Poisson(mean)

    seen = je.Observed("case", [1, 2, 3], [np.nan, 25, 3], counts, completeness=[0.4, 0.9])
    model, data = aligned(seen.extended([2, 3, 4], ARRIVALS.calendar))
    series, keys = data.series[0], jax.random.split(jax.random.key(1), 4000)
    draw = jax.vmap(lambda key: series.forecast(model, jnp.full(len(series.times), 20.0), key))
    final = np.arange(300)
    prior = stats.nbinom(size, size / (size + 20)) if size else stats.poisson(20)
    rows = zip(np.asarray(jax.jit(draw)(keys)).T[3:6], [25, 3, 0], [0.9, 0.4, 0], strict=True)
    for found, so_far, share in rows:
        chances = prior.pmf(final) * stats.binom.pmf(so_far, final, share)
        gaps = (found[:, None] <= final).mean(0) - chances.cumsum() / chances.sum()
        assert found.min() >= so_far and abs(gaps).max() < 2 / np.sqrt(len(found))


def test_an_average_is_the_integral_across_an_impulse_and_the_mean_of_steps():
    def average(model, path, name):
        model, data = aligned(je.Observed(name, [30], [1], noisy, 26, average=True), model)
        return float(data.series[0].expected({name: path(data.grid)}, model)[0])

    def path(t):
        return np.exp(-t / 3) + (t >= 11.3)

    jumping = je.Model(["X"], impulses=[je.Impulse(11.3, lambda t, x, p: {"X": 1})])
    exact = (3 * (np.exp(-4 / 3) - np.exp(-10)) + 18.7) / 26
    assert average(jumping, path, "X") == pytest.approx(exact, rel=1e-10)
    steps = je.StepModel(["X"], {}, {}, lambda t, x, p, draw: {"X": x.X}, dt=2)
    assert average(steps, path, "X") == pytest.approx(path(np.arange(6, 31, 2)).mean())


def test_an_average_across_a_jump_at_an_unknown_time_is_refused():
    def jump(t, x, p):
        return {"X": p.size}

    def late(t, x, p):
        return t - 3

    seen = je.Observed("X", [7], [1], lambda mean, p: dist.Normal(mean, 1), 7, average=True)
    model = je.Model(["X"], {"at": 3, "size": 1}, impulses=[je.Impulse(lambda p: p.at, jump)])

    def traced(name, model=model, seen=seen):
        return jax.eval_shape(lambda value: je.log_likelihood(model, seen, {name: value}), 2.0)

    assert traced("size").shape == ()
    assert Posterior.of(model, seen, {"size": dist.Uniform(1, 5)}, 0, None).priors.size == 1
    with pytest.raises(je.InputError, match="impulse whose time is fitted"):
        je.fit(model, seen, {"at": dist.Uniform(1, 5)})
    with pytest.raises(je.InputError, match="impulse whose time is fitted"):
        traced("at")
    with pytest.raises(je.InputError, match="can jump at `when` of the Trigger"):
        traced("size", model.replace(impulses=[je.Trigger(late, jump)]))
    switched = je.Model(["X"], {"closed": je.Switch(late), "size": 1})
    assert align(switched, seen, 0)[1].series
    with pytest.raises(je.InputError, match="can jump at `on` of Switch 'closed'"):
        align(switched, je.Observed("closed", [7], [1], noisy, 7, average=True), 0)


def test_rows_of_their_own_lengths_are_extended_as_they_adjoin():
    calendar, whole = ARRIVALS.calendar, observed([2, 5, 6, 10], window=[2, 3, 1, 4])
    assert whole.until(1, calendar) is None
    assert whole.until(5, calendar).extended([10, 7], calendar, whole).window == (2, 3, 4, 2)
    with pytest.raises(je.InputError, match="window at t = 9 is unknown"):
        observed([2, 7], window=[2, 3]).extended([9], calendar)


def poisson(mean, p):
    return dist.Poisson(mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": [2, 5, 3]}, "Divide weights by their sum"),
        ({"delay": pd.Series([0.5, 0.5], [0, 7])}, "a row for each lag from 0"),
        ({"delay": pd.Series([0.5, 0.5], pd.to_timedelta([1, 0], "D"))}, "each lag from 0"),
        ({"times": pd.period_range("2024-02", periods=3, freq="M")}, "end of its window"),
        ({"delay": 2}, r"\[0, 0, 1\]"),
        ({"delay": stats.gamma(2)}, "numpyro distribution"),
        ({"completeness": True}, "name a parameter"),
        ({"correlation": dist.Beta(1, 1)}, "name a parameter"),
        ({"delay": dist.Poisson(2)}, "continuous"),
        ({"delay": dist.Normal(5, 1)}, "can be negative"),
        ({"delay": dist.Uniform(-1, 3)}, "can be negative"),
        ({"delay": [0.5, 0.5], "max_delay": 3}, "nothing to cut"),
        ({"delay": lambda p: p.wait}, "'wait'"),
        ({"delay": np.full((2, 3), 0.5)}, "strata of shape"),
        ({"name": "X", "delay": [1]}, "Observe the flow"),
        ({"name": "X", "window": "month"}, "average=True"),
        ({"average": True}, "leave out average"),
        ({"window": [1, 2]}, "there are 3 times"),
        ({"window": "week"}, '"month"'),
        ({"window": 7, "weekday": True}, "windows of a day or less"),
        ({"name": "X", "times": [7, 14, 21], "weekday": True}, "one weekday"),
        ({"weekday": [1, 1, 1]}, "seven factors"),
        ({"completeness": [0.9, 0.5]}, "Reverse them"),
        ({"completeness": [50, 90]}, "not percentages"),
        ({"correlation": 1}, "between -1 and 1"),
        ({"correlation": 0.5, "distribution": poisson}, "Normal or LogNormal"),
        ({"correlation": 0.5, "times": [7, 8, 8]}, "a time is repeated"),
        ({"correlation": -0.5, "times": [7, 8, 9.5]}, "whole units"),
    ],
)
def test_a_piece_is_refused_where_it_has_no_meaning(options, message):
    given = {"name": "case", "times": [7, 8, 9], "values": [3, 1, 2], "distribution": noisy}
    with pytest.raises(je.InputError, match=message):
        je.log_likelihood(ARRIVALS, je.Observed(**given | options))
