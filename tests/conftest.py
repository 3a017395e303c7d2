import gc
import os
import sys
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

import jaxepi  # noqa: F401  (sets precision and compiler options before any test starts JAX)
from jaxepi._base.runtime import use_compilation_cache

# Tracing makes many objects, and at the default rate collecting them takes a tenth of the time.
gc.set_threshold(100_000, 20, 20)

# These take minutes each, so they go first and the workers end together.
LONG = ("tests/test_notebooks.py", "tests/inference", "tests/test_manual.py", "tests/ensembles")
# These spend seconds compiling what then runs for milliseconds.
BRIEF = (
    *("tests/analysis", "tests/certificates", "tests/cli", "tests/formats", "tests/reports"),
    *("tests/sensitivity", "tests/studies", "tests/test_cuda.py", "tests/test_manual.py"),
    *("tests/generated", "tests/fitting/test_forecasts.py", "tests/fitting/test_comparison.py"),
    *("tests/calibration/observation", "tests/calibration/likelihoods/test_log_likelihood.py"),
    *("tests/declaration", "tests/test_pickling.py", "tests/engines/deterministic"),
    *("tests/plots", "tests/optimisation"),
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(LONG))


@pytest.fixture(autouse=True, scope="module")
def compiler(request, tmp_path_factory):
    """Spare brief tests LLVM's optimiser, and keep the user's compilation cache out of it."""
    import jax

    brief = request.node.nodeid.startswith(BRIEF)
    jax.config.update("jax_disable_most_optimizations", brief)
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.getbasetemp())
    use_compilation_cache()  # Models that are built anew in several tests are compiled once.
    with pytest.MonkeyPatch.context() as patch:
        if brief:
            use_quicker_options(patch)
        yield


def use_quicker_options(patch):
    """Compile as a direct analysis of a small model does. JAX has no public default for these."""
    from jax._src import compiler

    from jaxepi._analysis.compiling import _known_options

    usual, quicker = compiler.get_compile_options, _known_options()

    def options(*given, env_options_overrides=None, **named):
        overrides = quicker | dict(env_options_overrides or {})
        return usual(*given, env_options_overrides=overrides, **named)

    patch.setattr(compiler, "get_compile_options", options)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party files that sits beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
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
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
