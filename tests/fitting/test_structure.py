"""Own axes, `By`, stages, switches and descriptions, in what follows a fit or an ensemble."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxepi as je
from jaxepi._calibration.priors import Priors
from jaxepi._reports.brief import Brief
from jaxepi._reports.estimates import estimates_section
from jaxepi._reports.model import model_section

# Both axes have two labels, so that a value along the wrong one would raise no error.
DECLARED = {
    "compartments": {"A": ["age"], "B": ["age", "form"]},
    "axes": {"age": ["young", "old"], "form": ["mild", "severe"]},
    "parameters": {"k": je.By("age", [0.1, 0.3]), "w": je.By("form", [0.25, 0.75])},
    "initial": {"A": [1000, 2000]},
    "descriptions": {"k": "Rate of onset, a day", "A": "People waiting", "onset": "New cases"},
}
MODEL = je.Model(**DECLARED, flows={"onset": je.Flow("A", "B", "k", stages=2, into={"form": "w"})})
TIMES = np.arange(1.0, 7)


def waiting(t, k=(0.1, 0.3), start=(1000, 2000)):
    return start * stats.gamma(2, scale=1 / (2 * np.array(k))).sf(np.asarray(t)[..., None])


@pytest.fixture(scope="module")
def fit():
    seen = je.Observed("A", TIMES, waiting(TIMES), lambda mean, p: dist.Normal(mean, 0.1))
    priors = {"k": dist.LogNormal(-1, 1), "A": dist.LogNormal(7, 1)}
    return je.fit(MODEL, seen, priors, method=je.MAP(starts=1), progress=False)


def texts(figure):
    return " ".join(each.get_text() for each in figure.findobj(lambda a: hasattr(a, "get_text")))


def test_draws_have_their_own_axes_and_descriptions(fit, tmp_path):
    fit.save(tmp_path)
    loaded = je.load(tmp_path, MODEL)
    table = loaded.summary(descriptions=True)
    assert list(table.index) == ["k[young]", "k[old]", "A[young]", "A[old]"]
    np.testing.assert_allclose(table["mean"], [0.1, 0.3, 1000, 2000], rtol=1e-3)
    assert table["description"]["k[old]"] == "Rate of onset, a day"
    assert loaded.groups["observed_data"]["A"].dims == ("A_time", "age")
    assert "People waiting" in texts(loaded.plot())
    assert "Rate of onset" in str(estimates_section(loaded, Brief()).blocks[0])
    assert "w, by form" in str(model_section(loaded, Brief()).blocks)
    with pytest.raises(je.InputError, match="stages or axes"):
        je.load(
            tmp_path,
            je.Model(**DECLARED, flows={"onset": je.Flow("A", "B", "k", into={"form": "w"})}),
        )


def test_a_prediction_changes_a_parameter_along_its_axis(fit):
    stopped = fit.predict([2, 6], {"k": pd.Series({"old": 0.3, "young": 0.0})}, since=2)
    expected = [waiting(2), [waiting(2)[0], waiting(6)[1]]]
    np.testing.assert_allclose(stopped["A"][0, 0], expected, rtol=1e-3)
    assert stopped["B"].dims == ("chain", "draw", "time", "age", "form")
    assert stopped["A"].attrs["long_name"] == "People waiting"


def test_an_ensemble_varies_values_along_their_own_axes(tmp_path):
    rates = [je.By("age", {"old": 0.2, "young": 0.4}), je.By("age", [0.1, 0.3])]
    found = je.ensemble(
        MODEL,
        [0, 3],
        grid={"k": rates},
        draws={"A": pd.DataFrame({"old": [10.0, 30.0], "young": [100.0, 300.0]})},
        scenarios={"faster": {"k": lambda p: 2 * p.k}, "same": MODEL.replace(name="copy")},
        paths=tmp_path / "paths.nc",
        progress=False,
    )
    found.save(tmp_path / "summary.nc")
    loaded = je.load(tmp_path / "summary.nc")
    for result, factor in [
        (loaded, 1),
        (loaded.scenarios["faster"], 2),
        (loaded.scenarios["same"], 1),
    ]:
        expected = [waiting(3, factor * np.array(k), (200, 20)) for k in ([0.4, 0.2], [0.1, 0.3])]
        np.testing.assert_allclose(result.mean["A"][:, 1], expected, rtol=1e-5)
    assert loaded.to_xarray()["A"].attrs["long_name"] == "People waiting"
    assert "People waiting" in texts(loaded.plot("A"))
    with xr.open_dataset(tmp_path / "paths.nc") as paths:
        assert paths["A"].dims[-2:] == ("time", "age")
        assert paths["A"].attrs["long_name"] == "People waiting"


def test_dependent_priors_lie_along_their_parameters_axes():
    model = MODEL.replace(
        parameters={"guess": je.By("age", [1.0, 2.0]), "sd": je.By("form", [0, 1])}
    )
    priors = {
        "k": lambda p: dist.Normal(p.guess, 1),
        "A": lambda p: dist.Normal(10 * p.k, 1),
        "w": je.RandomWalk(1, je.By("form", {"severe": 7, "mild": 5}), "sd", link="identity"),
    }
    joint = Priors(model, priors, (0.0, 1.0))
    values = joint.constrain(np.ones(joint.size))[0]
    np.testing.assert_allclose(values["A"], [21, 31])
    np.testing.assert_allclose(values["w"], [[5, 7], [5, 8]])
    with pytest.raises(je.InputError, match="has shape"):
        Priors(model, {"w": lambda p: dist.Normal(p.guess, 1)}, (0.0, 1.0))


def test_the_diagram_shows_the_structure():
    flows = {**MODEL.flows, "growing": je.Ageing("age", [10, np.inf])}
    model = je.Model(
        **DECLARED, flows=flows, impulses=[je.Trigger(lambda t, x, p: t - 1, lambda t, x, p: {})]
    )
    said = texts(model.replace(parameters={"alarm": je.Switch(lambda t, x, p: t - 2)}).plot())
    for words in ("2 stages", "age, form", "growing: A, B move", "alarm: switched", "Triggers are"):
        assert words in said
    assert "onset: New cases" in said
