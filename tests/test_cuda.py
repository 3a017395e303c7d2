"""Without a GPU: every engine lowers for CUDA, and none of its loops waits for the host."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh

import jaxepi as je
from jaxepi._calibration.posterior import Posterior
from jaxepi._engines.core.method import Method, Stochastic
from jaxepi._engines.stochastic.stepper import in_blocks
from jaxepi._ensembles import kernels
from jaxepi._execution.devices import choose
from tests.ensembles import jobs

TIMES = np.arange(3.0)
FLOWS = je.Model(
    ["X"],
    {"k": je.Interpolated([0, 2], [0.5, 0.2]), "arrivals": 3.0},
    {"X": 50},
    {
        "gain": je.Inflow("X", lambda t, x, p: p.arrivals),
        "loss": je.Flow("X", None, lambda t, x, p: p.k),
    },
    axes={"patch": 2},
    impulses=[je.Impulse(0.5, lambda t, x, p: {"X": 0.5 * x.X})],
)
STEPS = jobs.reed_frost().replace(name="lowered")
ENGINES = {
    "ODE": (FLOWS, je.ODE()),
    "stiff ODE": (FLOWS, je.ODE("stiff")),
    "LinearNoise": (FLOWS, je.LinearNoise()),
    "Gillespie": (FLOWS, je.Gillespie()),
    "TauLeap": (FLOWS, je.TauLeap(0.5)),
    "ChainBinomial": (FLOWS, je.ChainBinomial(0.5)),
    "Diffusion": (FLOWS, je.Diffusion(0.5)),
    "sampled steps": (STEPS, je.ChainBinomial()),
    "MeanField": (STEPS, je.MeanField()),
}


@pytest.fixture(autouse=True, scope="module")
def as_on_a_gpu():
    """Take the branches meant for other devices. No other test shares these models' traces."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield


def primitives(jaxpr, looping=False):
    """Each operation's name, and whether it is inside a loop."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield name, looping
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner, looping or name in ("while", "scan"))


def callbacks_in_loops(traced):
    found = primitives(traced.jaxpr.jaxpr)
    return [name for name, looping in found if looping and ("callback" in name or "debug" in name)]


def assert_stays_on_device(function, *args):
    traced = jax.jit(function).trace(*args)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not callbacks_in_loops(traced)
    assert "callback" not in text and "lapack" not in text


def test_the_check_sees_a_callback_in_a_loop():
    def checked(x):
        return jax.lax.fori_loop(0, 3, lambda i, x: eqx.error_if(x, x < 0, "negative"), x)

    assert callbacks_in_loops(jax.jit(checked).trace(1.0))


def test_no_engine_is_left_out():
    exported = [getattr(je, name) for name in je.__all__]
    engines = {each for each in exported if isinstance(each, type) and issubclass(each, Method)}
    assert engines == {type(method) for _, method in ENGINES.values()}


@pytest.mark.parametrize("name", ENGINES)
def test_an_engine_lowers(name):
    model, method = ENGINES[name]
    runs = 5 if isinstance(method, Stochastic) else None

    def run(model, throw=False):
        return dict(je.simulate(model, TIMES, method, runs=runs, throw=throw))

    assert_stays_on_device(run, model)
    # A failure is raised by a callback, but only after the loops.
    assert not callbacks_in_loops(jax.jit(lambda model: run(model, True)).trace(model))


@pytest.mark.parametrize("name", ["ODE", "LinearNoise", "MeanField", "particles"])
def test_the_gradient_of_a_fit_lowers(name):
    model, likelihood = ENGINES.get(name, (STEPS, je.ParticleFilter(je.ChainBinomial(), 8)))
    observed, fitted = ("loss", "arrivals") if model is FLOWS else ("cases", "risk")
    seen = je.Observed(observed, [1, 2], [3, 4], lambda m, p: dist.Normal(m, 2), total=True)
    posterior = Posterior.of(model, seen, {fitted: dist.LogNormal(-3, 1)}, 0, likelihood)
    # A filter has no gradient, and is fitted by its estimate alone.
    density = posterior.log_density if name == "particles" else posterior.potential
    assert_stays_on_device(lambda position: density(position), jnp.zeros(1))


def test_the_summaries_of_an_ensemble_lower(monkeypatch):
    monkeypatch.setattr(kernels, "_on_cpu", lambda mesh: False)
    mesh = Mesh(np.array(jax.devices()[:1]), (kernels.AXIS,))
    inputs = (np.zeros((3, 8)), None, np.ones(8, bool), np.zeros(3), np.zeros((3, 255)))
    traced = jax.jit(lambda *args: kernels.count(mesh, *args)).trace(*inputs)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.scatter" in text and "stablehlo.while" not in text


def test_runs_are_split_for_the_cache_on_a_cpu_only(monkeypatch):
    def loops():
        traced = jax.make_jaxpr(lambda x: in_blocks(jnp.sin, x, 16))(jnp.zeros(64))
        return ("scan", False) in primitives(traced.jaxpr)

    assert not loops()
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert loops()


def test_a_missing_gpu_is_a_clear_error():
    if jax.devices()[0].platform == "gpu":
        pytest.skip("there is a GPU")
    assert choose("cpu") == choose(None) == jax.local_devices()
    seen = je.Observed("I", [1], [3], lambda mean, p: dist.Poisson(mean))
    with pytest.raises(je.InputError, match=r"no GPU.*\[cuda\]"):
        je.ensemble(STEPS, TIMES, je.ChainBinomial(), device="gpu")
    with pytest.raises(je.InputError, match=r"no GPU.*\[cuda\]"):
        je.fit(STEPS, seen, {"risk": dist.Beta(1, 99)}, method=je.MAP(), device="gpu")
