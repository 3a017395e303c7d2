"""A function that reads a value from outside sees it as it is now."""

import contextvars
import dataclasses
import functools
import logging
import threading
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxepi as je

RATE = 0.1


def decay(rate, **more):
    return je.Model(["I"], {"k": 1.0}, {"I": 100}, {"loss": je.Flow("I", None, rate)}, **more)


@eqx.filter_jit
def compiled_rate(model):
    return model.intensities(0.0, model.initial, model.at(0.0))["loss"]


def read_global():
    return RATE


def read_in_a_loop(total, _):
    return total + RATE, None


@dataclasses.dataclass(slots=True)
class Slotted:
    rate: float = 0.1


def cases():
    """A way to read 0.1, and a way to make it 0.3."""

    class Settings:
        shared = 0.1

        def __init__(self):
            self.own = 0.1

        def __call__(self):
            return self.doubled / 2

        @property
        def doubled(self):
            return 2 * self.own

        def method(self):
            return self.shared

    def item(holder, key):
        return (lambda: holder[key]), lambda: holder.__setitem__(key, 0.3)

    def attribute(holder):
        return (lambda: holder.rate), lambda: setattr(holder, "rate", 0.3)

    def set_global():
        globals()["RATE"] = 0.3

    def set_cell():
        nonlocal cell
        cell = 0.3

    def redefine():
        nonlocal helper

        def helper():
            return 0.3

    def helper():
        return 0.1

    cell, one, two, module = 0.1, Settings(), Settings(), types.ModuleType("settings")
    module.rate, entry, default, jitted = 0.1, {"a": 0.1}, [0.1], jax.jit(lambda: RATE)
    frame = pd.DataFrame({"name": ["a"] * 999, "rate": 0.1})
    array, third = xr.DataArray([0.1], {"age": ["a"]}), Settings()
    filtered, kept = eqx.filter_jit(lambda: jnp.asarray(RATE)), jax.checkpoint(lambda: RATE)
    local, variable = threading.local(), contextvars.ContextVar("rate", default=0.1)
    local.rate, noted = 0.1, xr.DataArray([1.0], attrs={"rate": 0.1})
    return {
        "filtered helper": (lambda: filtered(), set_global),
        "checkpointed helper": (lambda: kept(), set_global),
        "thread's own": attribute(local),
        "context": (variable.get, lambda: variable.set(0.3)),
        "attrs": (lambda: noted.attrs["rate"], lambda: noted.attrs.update(rate=0.3)),
        "indexer": item(pd.Series({"a": 0.1}).loc, "a"),
        "global": (read_global, set_global),
        "jitted helper": (lambda: jitted(), set_global),
        "loop body": (lambda: jax.lax.scan(read_in_a_loop, 0.0, length=1)[0], set_global),
        "cell": (lambda: cell, set_cell),
        "helper": (lambda: helper(), redefine),
        "default": (lambda held=default: held[0], lambda: default.insert(0, 0.3)),
        "dict": item({"a": 0.1}, "a"),
        "long list": item([0.1] * 99, 50),
        "array": item(np.full(3, 0.1), 1),
        "large array": item(np.full((300, 300), 0.1).T, (7, 8)),
        "series": item(pd.Series({"a": 0.1}), "a"),
        "frame": (lambda: frame.rate[5], lambda: frame.loc.__setitem__((5, "rate"), 0.3)),
        "data array": (lambda: array.sel(age="a").item(), lambda: array.values.fill(0.3)),
        "namespace": attribute(types.SimpleNamespace(rate=0.1)),
        "slots": attribute(Slotted()),
        "module": attribute(module),
        "callable": (one, lambda: setattr(one, "own", 0.3)),
        "class": (two.method, lambda: setattr(Settings, "shared", 0.3)),
        "getattr": (lambda n="own": getattr(third, n), lambda: setattr(third, "own", 0.3)),
        "partial": (functools.partial(entry.get, "a"), lambda: entry.update(a=0.3)),
    }


@pytest.fixture(autouse=True)
def restore():
    yield
    globals()["RATE"] = 0.1


@pytest.mark.parametrize("kind", cases())
def test_a_change_is_seen(kind, compilations):
    read, change = cases()[kind]
    model = decay(lambda t, x, p: read())
    assert compiled_rate(model) == pytest.approx(0.1)
    compilations.clear()
    compiled_rate(model)
    assert not compilations
    change()
    assert compiled_rate(model) == pytest.approx(0.3)


def test_a_model_built_anew_from_the_same_flows():
    """The final sizes solve log(S / 999) = -R0 (1000 - S) / 1000."""
    flows = {
        "infection": je.Infection("S", "I", lambda t, x, p: (1 - coverage) * 0.5 * x.I / 1000),
        "recovery": je.Flow("I", "R", 0.25),
    }
    for coverage, size in [(0.0, 797.154), (0.4, 317.529)]:
        model = je.Model(["S", "I", "R"], {}, {"S": 999, "I": 1}, flows, infected=["I"])
        assert je.simulate(model, [0, 900])["R"][-1] == pytest.approx(size, abs=0.01)
        assert je.r0(model) == pytest.approx(2 * (1 - coverage), rel=2e-3)


def test_every_kind_of_function():
    held = dict.fromkeys(["start", "derived", "schedule", "jump", "step", "output", "law"], 1.0)

    def reader(name):
        cell = [1.0]
        held[name] = cell
        return lambda *_: cell[0]

    start, derived, schedule, jump, step, output, law = map(reader, list(held))
    model = je.StepModel(
        ["I"],
        {"a": derived, "b": je.Piecewise([0], lambda p: [schedule()])},
        {"I": start},
        lambda t, x, p, draw: {"I": x.I + p.a + p.b + step()},
        outputs={"y": lambda t, x, p: x.I + output()},
        impulses=[je.Impulse(1, lambda t, x, p: {"I": jump()})],
    )
    seen = je.Observed("y", [1], [0], lambda mean, p: dist.Normal(mean + law()))
    for total, cell in enumerate([[1.0], *held.values()], 7):
        cell[0] += 1
        assert je.log_likelihood(model, seen) == pytest.approx(stats.norm.logpdf(total))


def test_a_checkpoint_holds_the_results_of_its_own_value(tmp_path):
    global RATE
    model = decay(lambda t, x, p: p.k * RATE)
    asked = {"grid": {"k": [1.0]}, "quantiles": None, "checkpoint": tmp_path}
    je.ensemble(model, [0, 10], **asked)
    RATE = 0.3
    with pytest.raises(je.InputError, match="the model changed"):
        je.ensemble(model, [0, 10], **asked)
    for overwrite in (True, False):
        found = je.ensemble(model, [0, 10], overwrite=overwrite, **asked)
        assert found.mean["I"][0, -1] == pytest.approx(100 * np.exp(-3), rel=1e-4)


def test_side_effects_are_no_change(compilations):
    calls, shared = [], {"count": 0, "rate": 0.1}

    class Study:
        def __init__(self):
            self.results = []

        def rate(self, t, x, p):
            calls.append(t)
            shared["count"] += 1
            logging.getLogger(__name__).debug("called")
            return jnp.asarray(shared["rate"])

    study = Study()
    model = decay(study.rate, outputs={"y": lambda t, x, p: shared["rate"]})
    je.simulate(model, [0, 1])
    compilations.clear()
    calls.clear()
    for _ in range(2):
        study.results.append(je.simulate(model, [0, 1]))
    assert not compilations and not calls
    shared["rate"] = 0.3
    assert compiled_rate(study.results[0].model.stamped()) == pytest.approx(0.3)


def test_a_fit_refuses_only_what_a_change_has_made_wrong(tmp_path):
    held, noise = {"rate": 0.1, "note": ""}, [1.0]
    model = decay(lambda t, x, p: p.k * held["rate"])
    seen = je.Observed("I", [1, 2], [90, 82], lambda mean, p: dist.Normal(mean, noise[0]))
    fit = je.fit(model, seen, {"k": dist.LogNormal()}, method=je.MAP(starts=1), progress=False)
    fit.save(tmp_path)
    held.update(rate=0.3, note="fitted")
    with pytest.raises(je.InputError, match="it computes other values for"):
        je.load(tmp_path, model=model)
    for later in (
        lambda: fit.predict([10]),
        lambda: fit.holdout(1),
        fit.bind,
        lambda: je.ensemble(model, [0, 10], draws=fit),
    ):
        with pytest.raises(je.InputError, match="The model is no longer the one that was fitted"):
            later()
    held["rate"], noise[0] = 0.1, 2.0
    for later in (lambda: fit.holdout(1), lambda: je.identifiability(fit)):
        with pytest.raises(je.InputError, match="The observation model is no longer"):
            later()
    right = 100 * np.exp(-fit.posterior["k"].item())
    assert je.load(tmp_path, model=model).predict([10])["I"].item() == pytest.approx(right, 1e-4)
    assert fit.predict([10])["I"].item() == pytest.approx(right, rel=1e-4)
