import atexit
import gc
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Idle BLAS threads spin, on cores that other workers need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Source lines in compiled programs serve only profilers, and are slow to write.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
if "PYTEST_XDIST_WORKER" not in os.environ:
    # Workers, subprocesses and notebooks share one cache of compiled programs, for this run only.
    os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="jaxepi-tests-")
    atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{os.environ['XDG_CACHE_HOME']}/jaxepi")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jaxepi  # noqa: F401  (sets precision and compiler options before any test starts JAX)

# Tracing makes many objects, and at the default rate collecting them takes a tenth of the time.
gc.set_threshold(100_000, 20, 20)

HERE = Path(__file__).resolve().parent
QUICK = tuple(line for line in (HERE / "quick.txt").read_text().splitlines() if line[0] != "#")
# These take the longest, so they start first and the workers end together.
LONG = ("inference/", "calibration/methods/", "generated/", "fitting/", "ensembles/", "reproduce/")
# These share nothing within their file, so any worker may take any of them.
INDEPENDENT = ("test_notebooks.py", "test_manual.py")
# These run for longer than they compile, or test the arithmetic that users get.
OPTIMISED = (
    *("random/", "reproduce/", "calibration/methods/test_pmmh.py"),
    "inference/test_studies.py::test_the_boarding_school",
    *("models/test_two_sex.py", "models/test_risk_groups.py", "models/test_tuberculosis.py"),
    "engines/stochastic/test_step_sampling.py::test_ensemble_means",
    "engines/stochastic/test_gillespie.py::test_the_discrete",
    "fitting/test_fit.py",
)


def name_of(item):
    return item.nodeid.removeprefix("tests/")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        name = name_of(item)
        if not name.startswith(QUICK):
            item.add_marker("slow")
        if name.startswith(OPTIMISED):
            item.add_marker("optimised")
        # A file's tests go to one worker, since they share fixtures and traced models.
        if not name.startswith(INDEPENDENT) and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(name.partition("::")[0]))
    ranks = (*LONG, *INDEPENDENT, "")
    items.sort(key=lambda item: [name_of(item).startswith(each) for each in ranks].index(True))


def pytest_collection_finish():
    gc.freeze()  # Modules and tests last until the end, so the collector need not visit them.


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    from tests import compiler

    optimised = item.get_closest_marker("optimised")
    compiler.use(compiler.AS_RELEASED if optimised else compiler.QUICKEST)


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Each compiled program maps some memory, and Linux allows a process 65,530 maps by default."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party files that sits beside the checkout."""
    folder = HERE.parents[1] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs third-party data in ../shared, which is not part of the repository")
    return folder


@pytest.fixture
def compilations():
    """A list that gains an entry each time JAX compiles a program."""
    import jax

    seen = []

    def listen(event, seconds, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0).lower()
    assert seen, "JAX has renamed the event that it records for each compilation."
    seen.clear()
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
