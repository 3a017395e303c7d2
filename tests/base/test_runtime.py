import os
import subprocess
import sys

import pytest

CHECK = """
import os, subprocess, sys
before = dict(os.environ)
{imports}
from jax._src import compiler
os.environ["XLA_FLAGS"] = sys.argv[1]
assert (jax.numpy.ones(1) + 1).dtype == "float64" and jax.device_count() == 3
assert os.environ.pop("XLA_FLAGS") == sys.argv[1]
assert all(os.environ.get(name) == before.get(name) for name in ("XLA_FLAGS", "JAX_ENABLE_X64"))
options = compiler.get_compile_options(1, 1).SerializeAsString()
assert (b"small_while_loop" in options) == jax.__version__.startswith(("0.10.", "0.11."))
"""


@pytest.mark.parametrize("imports", ["import jax, jaxepi", "import jaxepi, jax"])
def test_flags_from_a_file_are_kept_and_the_environment_is_unchanged(imports, tmp_path):
    (file := tmp_path / "flags.txt").write_text("--xla_force_host_platform_device_count=3\n")
    clean = {k: v for k, v in os.environ.items() if k not in ("XLA_FLAGS", "JAX_ENABLE_X64")}
    command = [sys.executable, "-c", CHECK.format(imports=imports), str(file)]
    subprocess.run(command, env=clean | {"JAX_PLATFORMS": "cpu"}, check=True)


def test_importing_does_not_load_jax():
    code = "import sys, jaxepi; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
