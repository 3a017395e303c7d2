"""An index is out of range just where NumPy says so."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je
from jaxepi._declaration.checks import check_indices

PEOPLE = np.array([10.0, 20, 30])


def declare(output=None, rate=0.0, **parameters):
    flows, outputs = {"loss": je.Flow("I", None, rate)}, {"y": output} if output else None
    parameters = {"v": PEOPLE, "j": 1, **parameters}
    return je.Model(["I"], parameters, {"I": PEOPLE}, flows, axes={"age": 3}, outputs=outputs)


@pytest.mark.parametrize("index", [2, 3, -3, -4, -7])
@pytest.mark.parametrize(
    "read",
    [
        lambda v, i: v[i],
        lambda v, i: (2 * v)[np.array([0, i])].sum(),
        lambda v, i: (v[:, None] * v)[1, i],
        lambda v, i: (v[:, None] * v)[:, i].sum(),
        lambda v, i: v.take(i),
        lambda v, i: v[jnp.arange(1) + i].sum(),
    ],
)
def test_constant_indices(read, index):
    try:
        right = read(PEOPLE, index)
    except IndexError:
        with pytest.raises(je.InputError, match=r"output 'y'.*(out of range|out of bounds)"):
            declare(lambda t, x, p: read(x.I, index))
    else:
        model = declare(lambda t, x, p: read(x.I, index))
        assert model.output("y", 0.0, model.initial, model.at(0.0)) == right


def test_setting_an_entry_past_the_end():
    with pytest.raises(je.InputError, match=r"flow 'loss': index 3 .* last is 2"):
        declare(rate=lambda t, x, p: p.v.at[3].set(0))


def test_indices_that_parameters_put_out_of_range():
    with pytest.raises(je.InputError, match=r"p\.j\.astype\(int\)"):
        declare(rate=lambda t, x, p: p.v[p.j])
    model = declare(rate=lambda t, x, p: (p.v[p.j.astype(int)] + p.v[1]) / 40)
    assert np.allclose(je.simulate(model, [0, 1])["I"][1], PEOPLE / np.e)
    for params in ({"j": 3}, {"j": 0, "v": [1.0]}):
        with pytest.raises(je.InputError, match="out of range"):
            je.simulate(model, [0, 1], params=params)
    for varied in ({"grid": {"j": [0, 3, 1]}}, {"draws": {"j": [0, -4, 1]}}):
        with pytest.raises(je.InputError, match="out of range"):
            je.ensemble(model, [0, 1], **varied)
    with pytest.raises(je.InputError, match="out of range"):
        je.ensemble(model, [0, 1], grid={"I": [1]}, scenarios={"last": {"j": 3}})


def test_a_table_by_time_must_cover_the_run():
    model = declare(rate=lambda t, x, p: p.v[t.astype(int)]).dated()
    check_indices(model, [0, 3])
    with pytest.raises(je.InputError, match="at t = 4: index 3"):
        je.simulate(model, [0, 4])
    for rate in (
        lambda t, x, p: jnp.where(t < 3, p.v[t.astype(int)], 0),
        lambda t, x, p: p.v[jnp.minimum(t, 2).astype(int)],
        lambda t, x, p: p.v.at[t.astype(int)].get(mode="clip") + jnp.interp(t, p.v, p.v),
    ):
        check_indices(declare(rate=rate).dated(), [0, 99])


def test_an_observation_model():
    seen = je.Observed("I", [1], [5], lambda mean, p: dist.Poisson(mean[:, 3]))
    with pytest.raises(je.InputError, match="series 'I': index 3"):
        je.log_likelihood(declare(), seen)
    seen = je.Observed("I", [1], [5], lambda mean, p: dist.Normal(mean[:, 3], p.sd))
    with pytest.raises(je.InputError, match="series 'I': index 3"):
        je.fit(declare(), seen, {"sd": dist.HalfNormal()})


@pytest.mark.parametrize("schedule", [je.Piecewise, je.Interpolated])
def test_an_index_that_follows_a_schedule(schedule):
    model = declare(rate=lambda t, x, p: p.v[p.j.astype(int)], j=schedule([0, 2, 3], [0, 3, 0]))
    check_indices(model.dated(), [0, 1.9])
    check_indices(model.dated(), [2.5 if schedule is je.Interpolated else 3, 9])
    with pytest.raises(IndexError, match="at t = 2: index 3 is out of range"):
        je.simulate(model, [0, 5])


def test_an_index_that_a_scenario_changes_later():
    model = declare(rate=lambda t, x, p: p.v[p.j.astype(int)])
    later = {"a": {"params": {"j": 3}, "since": 0.5}}
    with pytest.raises(IndexError, match="index 3 is out of range"):
        je.ensemble(model, [0, 1], je.ODE(), grid={"I": [1, 2]}, scenarios=later)
