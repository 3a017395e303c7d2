"""A series that is stored as plain data gives the reports that it gave before."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je
from jaxepi._calibration.observation.data import align
from jaxepi._calibration.observation.storage import describe_series, restore_series

MODEL = je.Model(
    ["X"],
    {"share": je.Piecewise([0, 4], [0.5, 0.8]), "k": [3.0, 5.0], "wait": 0.7},
    flows={"case": je.Inflow("X", 10.0)},
    axes={"town": 2},
)
TIMES, VALUES = np.array([7, 2, 3, 5.0]), np.array([[9, 4], [np.nan] * 2, [3, np.nan], [8, 6]])
WEEK = np.linspace(0.7, 1.3, 7)


def stored(each):
    model, data = align(MODEL, each, 0)
    text = json.dumps(describe_series(model, each, data.series[0]), allow_nan=False)
    return restore_series(json.loads(text), ["case"], "case", TIMES[[2, 3, 0]], VALUES[[2, 3, 0]])


def total(each):
    model, data = align(MODEL, each, 0)
    series, path = data.series[0], {"case": np.diff(data.grid**1.5, prepend=0)[:, None] * [2, 3]}
    return float(jax.jit(lambda: series.log_density(model, series.expected(path, model)).sum())())


def seasonal(mean, p, t):
    scale = jnp.asarray(WEEK)[t.astype(int) % 7] * jnp.where(t > 4, 1, jax.nn.sigmoid(p.k[0]))
    return dist.ZeroInflatedDistribution(dist.NegativeBinomial2(scale * mean, p.k), gate=0.1)


def geometric(p):
    weights = p.wait ** jnp.arange(3)
    return weights / weights.sum()


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (seasonal, {"delay": geometric, "completeness": [[0.5, 0.6], [0.7, 0.9]]}),
        (
            lambda m, p: dist.LogNormal(jnp.log(p.share * m), 0.3),
            {"delay": dist.Gamma(2, 1), "max_delay": 4, "correlation": "wait", "weekday": WEEK},
        ),
        (
            lambda m, p: dist.TruncatedNormal(m, m**0.5, low=0),
            {"window": [2, 2, 1, 2], "delay": lambda p: dist.LogNormal(p.wait, 0.5)},
        ),
    ],
)
def test_a_stored_series_has_the_same_density(function, options):
    each = je.Observed("case", TIMES, VALUES, function, **options)
    assert total(stored(each)) == pytest.approx(total(each), rel=1e-12)


def test_a_function_that_cannot_be_stored_or_extended_says_so():
    tested = np.full((4, 2), 50)
    each = je.Observed("case", TIMES, VALUES, lambda m, p: dist.Binomial(tested, m / 100))
    with pytest.raises(je.InputError, match=r"observed="):
        total(stored(each))
    with pytest.raises(je.InputError, match=r"\(mean, p, t\)"):
        total(each.extended([8], MODEL.calendar))
