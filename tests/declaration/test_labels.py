"""Labelled values give what bare ones in the axes' order give."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxepi as je
from jaxepi._calibration.priors import Priors

AGES, STRAINS = ["0-4", "5-14", "15+"], ["A", "B"]
AXES = {"age": AGES, "strain": STRAINS}
RATES = np.array([0.1, 0.2, 0.7])
TABLE = np.arange(1.0, 7).reshape(3, 2)
MATRIX = np.arange(1.0, 10).reshape(3, 3)


def by_age(values):
    return pd.Series(values, AGES).iloc[[2, 0, 1]]


def decay(rate=lambda t, x, p: p.k, k=1.0, axes=None, initial=1.0, **more):
    flows = {"loss": je.Flow("I", None, rate)}
    return je.Model(["I"], {"k": k}, {"I": initial}, flows, axes=axes or {"age": AGES}, **more)


def hazard(model, t=0.0):
    return np.asarray(model.intensities(t, model.initial, model.at(t))["loss"])


FRAME = pd.DataFrame(TABLE, AGES, STRAINS).iloc[[1, 2, 0], ::-1]
NAMED = FRAME.rename_axis(index="age", columns="strain")


@pytest.mark.parametrize("value", [FRAME, FRAME.T, xr.DataArray(NAMED).T, NAMED.T.stack()])
def test_tables_are_aligned_wherever_they_enter(value):
    assert np.array_equal(decay(axes=AXES, initial=value).initial["I"], TABLE)
    plain = decay(axes=AXES)
    assert np.array_equal(plain.bind(None, lambda p: {"I": value}).initial["I"], TABLE)
    for k in (value, lambda p: value, je.Piecewise([0, 1], [value, 2 * value])):
        assert np.array_equal(hazard(plain.bind({"k": k})), TABLE)
    for rate in (value, lambda t, x, p: value):
        assert np.array_equal(hazard(decay(rate, axes=AXES)), TABLE)
    pulsed = plain.replace(impulses=[je.Impulse(1, lambda t, x, p: {"I": value})])
    assert np.array_equal(pulsed.jump(0, 1.0, plain.initial, plain.at(1.0))["I"], TABLE)


@pytest.mark.parametrize("strains", [2, 3])
@pytest.mark.parametrize("rate", [lambda t, x, p: p.k * x.I, lambda t, x, p: p.k[:, None] * x.I])
def test_a_vector_goes_along_its_own_axis(rate, strains):
    model = decay(rate, by_age(RATES), {"age": AGES, "strain": strains})
    assert np.array_equal(hazard(model), np.tile(RATES[:, None], strains))
    assert np.array_equal(hazard(model.bind({"k": by_age(2 * RATES)})), 2 * hazard(model))


def test_matrices_are_aligned_in_rows_and_columns():
    frame = pd.DataFrame(MATRIX, AGES, AGES).iloc[[2, 0, 1], [1, 0, 2]]
    named = xr.DataArray(frame, dims=["age", "age_contact"])
    for value in (frame, named, named.T):
        model = decay(lambda t, x, p: p.k @ x.I, value, initial=RATES)
        assert np.allclose(hazard(model), MATRIX @ RATES)
    for value in (frame, xr.DataArray(frame, dims=["from", "to"]).T):
        model = je.Model(["I"], {}, {"I": 1}, {"loss": je.Migration("I", "age", value)}, axes=AXES)
        assert np.array_equal(hazard(model)[:, 0], MATRIX * (1 - np.eye(3)))


@pytest.mark.parametrize(
    "labels", [["0-4", "5-14", "15-"], ["0-4", "5-14"], [*AGES, "0-4"], ["a", "b", "c"]]
)
def test_other_labels_are_refused(labels):
    for place in ("k", "initial", "rate"):
        with pytest.raises(je.InputError, match="axis 'age'"):
            decay(**{place: pd.Series(1.0, labels)})


def test_labels_that_are_no_axis_are_left_alone():
    assert np.array_equal(hazard(decay(k=pd.Series(RATES))), RATES)
    assert np.array_equal(hazard(decay(k=pd.Series(RATES, [7, 3, 5]))), RATES)
    for index in (pd.date_range("2020-01-01", periods=3), ["a", "b", "c"]):
        assert np.allclose(hazard(decay(lambda t, x, p: p.k[1], pd.Series(RATES, index))), 0.2)


def test_an_axis_without_labels_takes_any_in_their_own_order():
    for index in (AGES, pd.Index(AGES, name="age"), [1, 2, 3]):
        model = decay(k=pd.Series(RATES, index), initial=pd.Series(RATES, index), axes={"age": 3})
        assert np.array_equal(hazard(model), RATES) and np.array_equal(model.initial["I"], RATES)
    model = decay(lambda t, x, p: p.k @ x.I, pd.DataFrame(MATRIX, AGES, AGES), {"age": 3})
    assert np.array_equal(hazard(model), MATRIX.sum(1))
    table = pd.DataFrame(TABLE, AGES, STRAINS).T[::-1]
    assert np.array_equal(hazard(decay(k=table, axes={"age": 3, "strain": STRAINS})), TABLE)
    assert np.array_equal(hazard(decay(k=pd.Series(RATES)[::-1], axes={"age": 3})), RATES)
    with pytest.raises(je.InputError, match="axis 'age'"):
        model.bind({"k": pd.DataFrame(MATRIX, AGES, AGES[::-1])})
    for index, axis in (([3, 1, 2], 3), ([1, 2, 3], [0, 1, 2])):
        with pytest.raises(je.InputError, match="axis 'age'"):
            decay(k=pd.Series(RATES, index), axes={"age": axis})


def test_arithmetic_on_labelled_values_is_refused_with_a_remedy():
    for value in (by_age(RATES), xr.DataArray(by_age(RATES), dims="age")):
        with pytest.raises(je.InputError, match="make it a parameter"):
            decay(lambda t, x, p, value=value: value * x.I)


SHUFFLED = by_age(RATES)
CONTACTS = pd.DataFrame(MATRIX, AGES, AGES).iloc[[2, 0, 1], [2, 0, 1]]
CENSUS = pd.DataFrame({"rate": SHUFFLED, "note": "text"})


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, x, p: SHUFFLED.values,
        lambda t, x, p: p.k * (1 - jnp.asarray(SHUFFLED)),
        lambda t, x, p: CENSUS["rate"].to_numpy() @ x.I,
        lambda t, x, p: 0.5 * CONTACTS.values @ (x.I / x.I.sum()),
        lambda t, x, p: jnp.asarray(CONTACTS.T) @ x.I,
    ],
)
def test_labels_that_a_function_drops_are_refused_if_out_of_order(rate):
    with pytest.raises(je.InputError, match=r"flow 'loss'.*without its labels"):
        decay(rate)


def test_labels_that_an_override_drops_are_refused():
    with pytest.raises(je.InputError, match="without its labels"):
        je.simulate(decay(), [0, 1], params={"k": lambda p: jnp.asarray(SHUFFLED)})


@pytest.mark.parametrize(
    ("rate", "right"),
    [
        (lambda t, x, p: SHUFFLED.loc[AGES].values * x.I, RATES),
        (lambda t, x, p: jnp.asarray(SHUFFLED)[np.array([1, 2, 0])] * x.I, RATES),
        (lambda t, x, p: jnp.asarray(SHUFFLED) @ x.I[np.array([2, 0, 1])], 1),
        (lambda t, x, p: (jnp.asarray(SHUFFLED) * x.I.sum()).sum() * x.I, 3),
    ],
)
def test_a_function_may_order_or_sum_a_table_itself(rate, right):
    assert np.allclose(hazard(decay(rate)), right)


def test_draws_in_a_step():
    def step(t, x, p, draw):
        return {"I": draw.binomial(x.I, by_age(RATES))}

    model = je.StepModel(["I"], {}, {"I": 10}, step, axes={"age": AGES})
    assert np.allclose(je.simulate(model, [0, 1])["I"][1], 10 * RATES)


def test_observations_by_time_and_stratum():
    times, model = [1, 2, 4], decay(k=RATES, initial=20)
    right = stats.poisson.logpmf(MATRIX, 20 * np.exp(-np.outer(times, RATES)))
    frame = pd.DataFrame(MATRIX, times, AGES).iloc[[2, 0, 1], [1, 2, 0]]
    array = xr.DataArray(frame, dims=["time", "age"])

    def law(mean, p):
        return dist.Poisson(mean)

    for values in (frame, array.T, array.to_series()):
        found = je.log_likelihood(model, je.Observed("I", times, values, law))
        assert found == pytest.approx(right.sum(), rel=1e-5)
    assert np.array_equal(je.Observed("I", times, frame["15+"], law).values, MATRIX[:, 2])
    table = pd.DataFrame({"day": [2, 0, 1], "n": [30, 10, 20]}).sort_values("day")
    assert np.array_equal(je.Observed("I", table.day, table.n, law).values, [10, 20, 30])
    with pytest.raises(je.InputError, match="other times"):
        je.Observed("I", [1, 2, 3], array, law)


@pytest.mark.parametrize("axes", [{"age": AGES}, AXES])
def test_priors(axes):
    for law in (
        dist.LogNormal(np.log(by_age(RATES)), 1e-9),
        dist.TruncatedNormal(by_age(RATES), 1e-9, low=0.0),
        dist.Uniform(by_age(RATES), by_age(RATES)[::-1] + 1e-9),
    ):
        priors = Priors(decay(axes=axes), {"k": law})
        drawn = priors.constrain(priors.sample(jax.random.key(0)))[0]["k"]
        assert drawn.shape == (3, 1)[: len(axes)] and np.allclose(drawn.ravel(), RATES)


def test_ensembles():
    rows = pd.DataFrame([RATES, RATES], columns=AGES)[AGES[::-1]]
    scenarios = {"twice": {"k": by_age(2 * RATES)}}
    found = je.ensemble(decay(), [0, 1], draws={"k": rows.T}, scenarios=scenarios, quantiles=None)
    assert np.allclose(found.mean["I"][-1], np.exp(-RATES), rtol=1e-5)
    assert np.allclose(found.scenarios["twice"].mean["I"][-1], np.exp(-2 * RATES), rtol=1e-5)


def test_sensitivity_and_controls_follow_the_model_that_the_function_runs():
    model = decay()

    def total(p):
        return model.bind(p).at(0.0).k @ np.array([1.0, 10, 100])

    found = je.elasticities(total, {"k": by_age(RATES)})
    assert np.allclose(found["k"], np.array([0.1, 2, 70]) / 72.1)
    assert found.rows()[0]["parameter"] == "k[15+]"
    prior = {"k": dist.Normal(by_age(RATES), 1e-6)}
    assert np.isclose(je.global_sensitivity(total, prior, samples=64, method="sobol").mean, 72.1)
    control = je.Control(by_age(RATES), by_age(RATES)[::-1] + 0.01)
    assert np.allclose(je.optimise(total, {"k": control}).controls["k"], RATES)


SQUARE = {"age": ["young", "old"], "strain": STRAINS}
PAIR = np.array([0.1, 0.3])


@pytest.mark.parametrize(
    "given",
    [
        {"k": PAIR},
        {"k": PAIR, "rate": lambda t, x, p: 2 * p.k * x.I},
        {"k": je.Piecewise([0], [PAIR])},
        {"initial": PAIR},
        {"rate": PAIR},
        {"rate": lambda t, x, p: PAIR * x.I},
    ],
)
def test_a_bare_array_that_fits_two_axes_gets_a_warning(given):
    with pytest.warns(UserWarning, match=r"reshape it to \(2, 1\) for 'age'") as caught:
        model = decay(axes=SQUARE, **given)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert hazard(model).shape == (2, 2)


def test_an_override_gets_the_warning_too():
    with pytest.warns(UserWarning, match="Parameter 'k'"):
        decay(axes=SQUARE).bind({"k": PAIR})
    with pytest.warns(UserWarning, match="Parameter 'k'"):
        decay(axes={"age": 2, "strain": 2}).bind({"k": pd.Series(PAIR, STRAINS)})


@pytest.mark.parametrize(
    ("k", "rate", "right"),
    [
        (PAIR[:, None], lambda t, x, p: p.k, PAIR[:, None]),
        (pd.Series(PAIR, STRAINS), lambda t, x, p: p.k, PAIR),
        (PAIR, lambda t, x, p: p.k[:, None] * x.I, PAIR[:, None]),
        (PAIR, lambda t, x, p: p.k[None, :] * x.I, PAIR),
        (PAIR, lambda t, x, p: p.k[0] + p.k.sum(), 0.5),
        (PAIR, lambda t, x, p: (p.k * x.I.sum(1)).sum(), 0.8),
        (PAIR, lambda t, x, p: x.I / x.I.sum(0), 0.5),
    ],
)
def test_no_warning_where_the_axis_is_clear(k, rate, right):
    assert np.allclose(hazard(decay(rate, k, SQUARE)), right)


def test_a_product_of_labelled_values_that_fits_two_axes():
    ages = ["young", "old"]
    parameters = {"k": pd.Series([1.0, 2], ages), "c": pd.DataFrame([[1.0, 2], [3, 4]], ages, ages)}

    def declare(rate):
        flows, axes = {"loss": je.Flow("I", None, rate)}, {"age": ages, "region": ["n", "s"]}
        return je.Model(["I"], parameters, {"I": 1.0}, flows, axes=axes)

    with pytest.warns(UserWarning, match="fits 'age' as well as 'region'"):
        declare(lambda t, x, p: p.c @ p.k)
    model = declare(lambda t, x, p: (p.c @ p.k)[:, None])
    assert model.rates(0.0, model.initial, model.at(0.0))["loss"].tolist() == [[5, 5], [11, 11]]


@pytest.mark.parametrize("form", [lambda v: 1 / v, lambda v: 1 - v])
def test_reciprocals_and_complements_of_a_table_in_another_order(form):
    table, ages = pd.Series({"old": 0.2, "young": 0.7}), ["young", "old"]

    def declare(rate):
        return je.Model(
            ["I"], {}, {"I": 1.0}, {"loss": je.Flow("I", None, rate)}, axes={"age": ages}
        )

    declare(lambda t, x, p: form(table.loc[ages].values))
    with pytest.raises(je.InputError, match="used without its labels"):
        declare(lambda t, x, p: form(table.values))
