"""Models and results survive pickle, also into a new process."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je

BUILT_IN = [name for name in je.models.__all__ if name != "partnership_beta"]


def poisson(mean, p):
    return dist.Poisson(mean)


def first_parameter(values):
    return (values["a"] - 0.3) ** 2


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_models(name):
    model = getattr(je.models, name)()
    copy = pickle.loads(pickle.dumps(model))
    copy.check()
    assert copy.recordable == model.recordable
    assert all(map(np.array_equal, jax.tree.leaves(copy), jax.tree.leaves(model)))


def test_results_in_a_new_process(tmp_path):
    sir = je.models.sir()
    decay = je.Model(["X"], {}, {"X": 100}, {"loss": je.Flow("X", None, 0.1)})
    seen = je.Observed("X", [1, 2], [88, 83], poisson)
    fit = je.fit(decay, seen, {"X": dist.LogNormal(4, 1)}, method=je.MAP(starts=1), progress=False)
    results = {
        "decay": decay,
        "path": je.simulate(sir, range(5)),
        "ensemble": je.ensemble(decay, [0, 1], grid={"X": [10.0]}, quantiles=None),
        "equilibrium": je.equilibrium(sir, kind="disease_free"),
        "elasticities": je.elasticities(first_parameter, {"a": 0.6}),
        "plan": je.optimise(first_parameter, {"a": je.Control(0, 1)}),
        "certificate": je.extinction_certificate(je.models.hiv_regions()),
        "fit": fit,
        "failed": je.simulate(decay, [0, 9], je.Gillespie(max_events=2), throw=False),
    }
    (file := tmp_path / "results").write_bytes(pickle.dumps(results))
    code = f"""
import pickle, jax, numpy as np
jax.config.update("jax_disable_most_optimizations", True)
found = pickle.load(open({str(file)!r}, "rb"))
import jaxepi as je
assert found["path"]["I"].dtype == float and abs(found["path"]["I"][-1] - 92.042176) < 1e-3
assert np.isclose(je.simulate(found["decay"], [0, 10])["X"][-1], 100 / np.e)
assert np.isclose(found["ensemble"].mean["X"][0, -1], 10 * np.exp(-0.1))
assert np.isclose(found["elasticities"]["a"], 4) and np.isclose(found["plan"].controls["a"], 0.3)
assert str(found["certificate"]) == {str(results["certificate"])!r}
assert found["failed"].message == {results["failed"].message!r} != ""
start = found["fit"].posterior["X"].item()
assert np.isclose(found["fit"].predict([10])["X"].item(), start / np.e)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
