"""Real processes: on two devices, joined over loopback, and killed."""

import signal
import socket

import numpy as np
import pytest
import xarray as xr

import jaxepi as je
from jaxepi._execution import cluster
from tests.ensembles import jobs


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("compiled")


@pytest.fixture(scope="module")
def alone(tmp_path_factory, cache):
    folder = tmp_path_factory.mktemp("alone")
    steps = ("ensemble", "seven", "fit", "searches")
    jobs.finish(jobs.launch(folder, *steps, cache=cache, JAX_NUM_CPU_DEVICES=1))
    return folder


@pytest.fixture(scope="module")
def two_devices(tmp_path_factory, cache):
    folder = tmp_path_factory.mktemp("devices")
    jobs.finish(jobs.launch(folder, "ensemble", "seven", cache=cache, JAX_NUM_CPU_DEVICES=2))
    assert read(folder, "seven")["_devices"] == 2
    return folder


@pytest.fixture(scope="module")
def two_processes(tmp_path_factory, cache, alone):
    folder = tmp_path_factory.mktemp("processes")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    shared = {"cache": cache, "JAXEPI_COORDINATOR": address, "JAXEPI_PROCESSES": 2}
    steps = ("ensemble", "seven", "errors", "fit", "searches")
    # Their sets are in different orders, as those of users' processes are.
    own = [{"JAXEPI_PROCESS": i, "PYTHONHASHSEED": i} for i in range(2)]
    jobs.finish(*(jobs.launch(folder, *steps, **shared, **each) for each in own))
    return folder


def read(folder, step, process=0):
    with np.load(folder / f"{step}-{process}.npz") as stored:
        return dict(stored)


def assert_same(found, expected):
    names = [name for name in expected if not name.startswith("_")]
    assert names
    for name in names:
        np.testing.assert_array_equal(found[name], expected[name], name)


def assert_paths(file, simulated, runs):
    paths = xr.load_dataset(file)
    assert paths["ok"].all()
    for name, values in simulated.items():
        np.testing.assert_array_equal(paths[name], values[:runs])


@pytest.mark.parametrize("hardware", ["alone", "two_devices", "two_processes"])
def test_paths_and_summaries_do_not_depend_on_the_hardware(request, hardware, alone, simulated):
    folder = request.getfixturevalue(hardware)
    assert_paths(folder / "paths.nc", simulated, jobs.MANY)
    assert_same(read(folder, "ensemble"), read(alone, "ensemble"))


@pytest.mark.edge("Runs that do not divide")
@pytest.mark.parametrize("hardware", ["two_devices", "two_processes"])
def test_seven_runs_shared_by_two(request, hardware, alone, simulated):
    folder = request.getfixturevalue(hardware)
    assert_paths(folder / "seven.nc", simulated, 7)
    assert_same(read(folder, "seven"), read(alone, "seven"))
    np.testing.assert_allclose(read(folder, "seven")["mean S"], simulated["S"][:7].mean(0))


def test_processes_share_the_work_and_all_get_the_result(two_processes, alone):
    first, second = (read(two_processes, "ensemble", i) for i in range(2))
    assert first["_batches"] > 0 and second["_batches"] > 0
    assert_same(second, first)
    for process in range(2):
        assert_same(read(two_processes, "fit", process), read(alone, "fit"))
        assert_same(read(two_processes, "searches", process), read(alone, "searches"))


@pytest.mark.parametrize("process", range(2))
def test_an_error_in_one_process_reaches_all(two_processes, process):
    found = {name: str(text) for name, text in read(two_processes, "errors", process).items()}
    assert "InputError: Process 1 was given a different ensemble" in found["seeds"]
    assert "differs in its seed" in found["seeds"]
    assert "exists already" in found["taken"]
    assert "SimulationError: Run 0 (risk = 2.0) failed" in found["failed"]


def test_a_killed_ensemble_resumes_to_the_same_result(tmp_path, cache, alone, simulated):
    for moment in ("saving 2", "working 0.85", "publishing"):
        process = jobs.launch(tmp_path, "ensemble", cache=cache, KILL=moment)
        jobs.finish(process, code=-signal.SIGKILL)
        assert not (tmp_path / "paths.nc").exists()
        with np.load(tmp_path / "saved/ensemble.npz") as saved:
            assert (0 < saved["state/done"] < jobs.MANY) == (moment != "publishing")
    found = jobs.numbers(jobs.run(paths=tmp_path / "paths.nc", checkpoint=tmp_path / "saved"))
    assert_same(found, read(alone, "ensemble"))
    assert_paths(tmp_path / "paths.nc", simulated, jobs.MANY)
    assert not list(tmp_path.rglob(".partial*"))


def test_a_killed_fit_resumes_to_the_same_draws(tmp_path, cache, alone):
    done = [0]
    # The first falls in the warm-up, and the last after it.
    for moment in ("working 0.2", "saving 2", "working 0.8"):
        jobs.finish(jobs.launch(tmp_path, "fit", cache=cache, KILL=moment), code=-signal.SIGKILL)
        with np.load(tmp_path / "saved/fit.npz") as saved:
            done.append(sum(int(saved[name]) for name in saved if name.endswith("/done")))
    assert 0 < done[1] < done[2] <= done[3] < 1200
    jobs.finish(jobs.launch(tmp_path, "fit", cache=cache))
    assert read(tmp_path, "fit")["_resumed"] == done[3]
    assert_same(read(tmp_path, "fit"), read(alone, "fit"))


def test_joining_needs_a_launcher_or_an_address(monkeypatch):
    for name in (*cluster._SETTINGS, *cluster._LAUNCHERS):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(je.InputError, match="srun or mpirun"):
        cluster.start()
    monkeypatch.setenv("JAXEPI_PROCESSES", "2")
    with pytest.raises(je.InputError, match="JAXEPI_COORDINATOR"):
        cluster.start()
