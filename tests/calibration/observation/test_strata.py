"""Series of a model whose compartments have their own axes and stages."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._calibration.observation.data import align

MODEL = je.Model(
    {"E": ["age"], "I": ["age", "form"]},
    {
        "found": je.By("form", {"mild": 0.2, "severe": 0.9}),
        "tested": je.By("age", je.Piecewise([0, 2], [[1, 1], [0.5, 0.25]])),
        "missed": je.By("age", lambda p: 1 - p.tested / 2),
    },
    {"E": 400},
    {"onset": je.Flow("E", "I", 0.5, stages=2, into={"form": [0.7, 0.3]})},
    axes={"age": ["young", "old"], "form": ["mild", "severe"]},
)
PATH = {"E": np.array([[10.0, 20]] * 3), "I": np.array([[[1.0, 2], [3, 4]]] * 3)}


def fitted(name, shape, scale=lambda p: 1, **options):
    def function(mean, p):
        return dist.Normal(scale(p) * mean, 1)

    values = options.pop("values", np.ones((2, *shape)))
    model, data = align(MODEL, je.Observed(name, [1, 3], values, function, **options), 0)
    series = data.padded(model).series[0]
    assert series.size == 2
    return jax.jit(lambda: series.fitted(model, series.expected(PATH, model)))()[:2]


def test_strata_are_picked_along_each_names_own_axes():
    np.testing.assert_allclose(fitted("E", (), stratum={"age": "old"}), 20)
    np.testing.assert_allclose(fitted(["E", "I"], (2,)), [[13, 27]] * 2)
    np.testing.assert_allclose(fitted(["I", "E"], (), total=True), 40)
    by_form = pd.DataFrame({"severe": [1, 1], "mild": [1, 1]})
    np.testing.assert_allclose(fitted("I", (), total=True, values=by_form), [[4, 6]] * 2)
    with pytest.raises(je.InputError, match="axis 'form', and 'E' does not"):
        fitted(["E", "I"], (2,), stratum={"form": "mild"})


def test_a_parameter_with_axes_lies_along_those_of_the_series():
    young, severe = {"age": "young"}, {"form": "severe"}
    np.testing.assert_allclose(fitted("I", (2,), lambda p: p.found, stratum=young)[0], [0.2, 1.8])
    np.testing.assert_allclose(fitted("I", (2,), lambda p: p.found, stratum=severe)[0], [1.8, 3.6])
    np.testing.assert_allclose(fitted("E", (2,), lambda p: p.tested), [[10, 20], [5, 5]])
    np.testing.assert_allclose(fitted("E", (), lambda p: p.missed, stratum=young), [5, 7.5])
    np.testing.assert_allclose(fitted("I", (2, 2), lambda p: p.tested)[1], [[0.5, 1], [0.75, 1]])
    with pytest.raises(je.InputError, match="'found' varies over 'form'"):
        je.log_likelihood(
            MODEL, je.Observed("E", [1], [[1, 1]], lambda m, p: dist.Poisson(p.found))
        )


def test_the_kalman_filter_sees_the_total_over_stages():
    waiting = stats.gamma(2, scale=1).sf(2)
    seen = je.Observed("E", [2], [170], lambda m, p: dist.Normal(m, 6), stratum={"age": "young"})
    exact = stats.norm.logpdf(170, 400 * waiting, np.sqrt(36 + 400 * waiting * (1 - waiting)))
    assert je.log_likelihood(MODEL, seen, method=je.LinearNoise()) == pytest.approx(exact)
