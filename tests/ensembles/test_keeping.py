"""Checkpoints, paths and saved results: nothing is lost, mixed up or overwritten."""

import contextlib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import jaxepi as je
from jaxepi._calibration.methods.chains import run_chains
from jaxepi._calibration.methods.method import Options
from jaxepi._calibration.posterior import Posterior
from jaxepi._engines.request import as_key
from jaxepi._ensembles.batches import BatchRunner
from jaxepi._execution import checkpoint
from tests.base.test_files import room_for
from tests.ensembles import jobs


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def with_power(power):
    def step(t, x, p, draw):
        cases = draw.binomial(x.S, 1 - (1 - p.risk) ** (power * x.I))
        return {"S": x.S - cases, "I": cases, "cases": cases}

    return jobs.reed_frost(step)


def test_only_the_same_ensemble_resumes(model, tmp_path, monkeypatch):
    first = jobs.run(model, runs=7, checkpoint=tmp_path)
    before = contents(tmp_path)
    changes = [
        ("model", {"model": with_power(1.1)}),
        ("model", {"params": {"risk": 0.002 + 1e-12}}),
        ("model", {"initial": {"I": 3}}),
        ("times", {"times": jobs.TIMES + 1}),
        ("seed", {"seed": 4}),
        ("number of runs", {"runs": 8}),
        ("quantiles", {"quantiles": [0.5]}),
        ("recorded names", {"record": "I"}),
        ("scenarios", {"scenarios": {"a": {"risk": 0.1}}}),
        ("paths file", {"paths": tmp_path / "paths.nc"}),
    ]
    for part, change in changes:
        with pytest.raises(je.InputError, match=f"the {part} changed.*overwrite=True"):
            jobs.run(**{"model": model, "runs": 7, "checkpoint": tmp_path} | change)
    assert contents(tmp_path) == before
    with monkeypatch.context() as patch:
        patch.delattr(BatchRunner, "work")
        again = jobs.run(runs=7, checkpoint=tmp_path)
    np.testing.assert_array_equal(again.mean["S"], first.mean["S"])
    other = jobs.run(model, runs=7, seed=4, checkpoint=tmp_path, overwrite=True)
    np.testing.assert_array_equal(other.mean["S"], jobs.run(model, runs=7, seed=4).mean["S"])


def test_functions_are_told_apart_by_what_they_compute():
    from jaxepi._execution.fingerprint import of_model

    def weighted(weights):
        flows = {"loss": je.Flow("X", None, lambda t, x, p: weights * t)}
        return je.Model(["X"], flows=flows, axes={"age": 5000})

    def arrivals(draw_them):
        return je.StepModel(["X"], {}, {}, lambda t, x, p, draw: {"X": draw_them(draw)})

    weights = np.arange(5000.0)
    assert of_model(weighted(weights)) == of_model(weighted(weights.copy()))
    assert of_model(weighted(weights)) != of_model(weighted(weights + (weights == 2500)))
    draws = [lambda d: d.poisson(2.0), lambda d: d.binomial(4, 0.5), lambda d: d.binomial(8, 0.25)]
    assert len({of_model(arrivals(draw)) for draw in draws}) == 3


def test_a_damaged_checkpoint_is_refused(model, tmp_path):
    jobs.run(model, runs=7, checkpoint=tmp_path)
    file = tmp_path / "ensemble.npz"
    file.write_bytes(file.read_bytes()[:-200])
    with pytest.raises(je.InputError, match="is damaged"):
        jobs.run(model, runs=7, checkpoint=tmp_path)


def count(folder, model=None, values=(70, 50), scale=3.0, prior=2.0, seed=0, fail=None, **method):
    """Chains that only count, on a real posterior."""
    seen = je.Observed("X", [1, 2], values, lambda mean, p: dist.Normal(mean, scale))
    posterior = Posterior.of(model or jobs.survival(), seen, {"k": dist.Beta(prior, 2)}, 0, None)

    def advance(chain, state):
        if fail is not None and state["done"] == 2:
            raise fail
        return {"done": state["done"] + 1, "filler": np.zeros(2000)}

    given = (je.NUTS(**method), posterior, as_key(seed), Options(checkpoint=folder), 2, 3)
    return run_chains(*given, lambda chain: {"done": np.array(0)}, advance)


def test_only_the_same_fit_resumes(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        count(tmp_path, fail=KeyboardInterrupt())
    before = contents(tmp_path)
    changes = [
        ("model", {"model": jobs.survival(power=2)}),
        ("data", {"values": (70, 51)}),
        ("observation model", {"scale": 3.5}),
        ("priors", {"prior": 2.5}),
        ("settings", {"target_accept": 0.95}),
        ("seed", {"seed": 1}),
    ]
    for part, change in changes:
        with pytest.raises(je.InputError, match=f"different fit: the {part} changed"):
            count(tmp_path, **change)
    assert contents(tmp_path) == before
    assert [state["done"] for state in count(tmp_path)] == [3, 3]


def test_a_full_disk_stops_a_fit_and_keeps_its_checkpoint(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        count(tmp_path, fail=KeyboardInterrupt())
    before = contents(tmp_path)
    with room_for(10_000), pytest.raises(je.InputError, match="disk is full"):
        count(tmp_path)
    assert contents(tmp_path) == before


def test_a_full_disk_leaves_earlier_results_whole(model, tmp_path):
    result = jobs.run(model, paths=tmp_path / "paths.nc")
    result.save(tmp_path)
    before = contents(tmp_path)
    for room in (100, 10_000, 10**6):
        with room_for(room), pytest.raises(je.InputError, match=r"disk is full.*are whole"):
            jobs.run(model, seed=4, paths=tmp_path / "paths.nc", overwrite=True)
    with room_for(1000), pytest.raises(je.InputError, match="disk is full"):
        result.save(tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_an_ensemble_goes_on_once_there_is_room_again(model, simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS", 0.0)
    monkeypatch.setattr(checkpoint, "_SHARE", np.inf)
    places = {"paths": tmp_path / "paths.nc", "checkpoint": tmp_path / "saved"}
    save = checkpoint.Checkpoint.save
    with contextlib.ExitStack() as stack, monkeypatch.context() as patch:

        def fill(self, state):
            save(self, state)
            stack.enter_context(room_for(1000))

        patch.setattr(checkpoint.Checkpoint, "save", fill)
        with pytest.raises(je.InputError, match="disk is full"):
            jobs.run(model, **places)
    assert not places["paths"].exists()
    for _ in range(2):  # The second call finds it finished.
        np.testing.assert_allclose(jobs.run(model, **places).mean["S"], simulated["S"].mean(0))
        np.testing.assert_array_equal(xr.load_dataset(places["paths"])["S"], simulated["S"])


def test_files_are_replaced_only_on_request(model, tmp_path):
    result = jobs.run(model, runs=7, paths=tmp_path / "paths.nc")
    result.save(tmp_path / "result.nc")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        jobs.run(model, runs=7, paths=tmp_path / "paths.nc")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.save(tmp_path / "result.nc")
    with pytest.raises(je.SimulationError):
        jobs.run(model, runs=7, params={"risk": 3}, paths=tmp_path / "paths.nc", overwrite=True)
    with pytest.raises(je.InputError, match=r"would take [\d,.]+ TiB"):
        jobs.run(model, np.arange(3000), runs=4e9, quantiles=(), paths=tmp_path / "huge.nc")
    assert contents(tmp_path) == before


def test_the_first_format_still_opens(tmp_path):
    """The file holds 200 runs in which each of 40 and 60 people leaves with chance k a day."""
    old = je.load(Path(__file__).parents[1] / "formats/ensemble-1.nc")
    assert (old.runs, old.names, old.levels) == (200, ("X", "lost"), (0.1, 0.5, 0.9))
    assert old.settings["seed"] == 1 and old.grid["k"].tolist() == [0.2, 0.6]
    for each, k in ((old, old.grid["k"]), (old.scenarios["halved"], old.grid["k"] / 2)):
        staying = (1 - k[:, None, None]) ** old.times[:, None]
        error = np.sqrt([40, 60] * staying * (1 - staying) / 200)
        assert (np.abs(each.mean["X"] - [40, 60] * staying) <= 4 * error).all()
    gain = old.scenarios["halved"].mean["X"] - old.mean["X"]
    np.testing.assert_allclose(old.differences["halved"].mean["X"], gain)
    assert old.to_xarray()["town"].values.tolist() == ["north", "south"]

    old.save(tmp_path / "new.nc")
    new = je.load(tmp_path / "new.nc")
    for a, b in ((old, new), (old.differences["halved"], new.differences["halved"])):
        xr.testing.assert_identical(a.to_xarray(), b.to_xarray())
        np.testing.assert_array_equal(a.extinction_interval(), b.extinction_interval())
    figure = new.plot("X")
    np.testing.assert_array_equal(
        figure.axes[1].lines[0].get_ydata(), old.quantiles["X"][1, 0, :, 1]
    )
    assert len(figure.axes[1].collections) == 4
    plt.close(figure)
