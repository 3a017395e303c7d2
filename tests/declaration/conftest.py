import jax
import pytest


@pytest.fixture(scope="module", autouse=True)
def quick_compiler(compiler):
    """These tests spend seconds compiling what then runs for milliseconds."""
    jax.config.update("jax_disable_most_optimizations", True)
