"""The compiled programs on disk: bounded, never stale, and harmless when they fail."""

import os
import subprocess
import sys

import pytest

from jaxepi._base import cache

SCRIPT = """
import sys, jaxepi, jax, numpy as np
from jaxepi._declaration.values import Function
from jaxepi._execution.programs import Program

def apply(tree):
    return tree[0](tree[1])

def listen(*_, fun_name=None, **__):
    traced.append(fun_name)

jax.monitoring.register_event_duration_secs_listener(listen)
table = np.array([2.0])
for scale in map(float, sys.argv[1:]):
    table[0] = scale
    tree = Function(lambda x: abs(table[0]) * x, "x", "The function"), np.array(3.0)
    traced = []
    Program(apply, tree).prepare(tuple)()
    print(Program(apply, tree)(), "apply" in traced)
assert jax.config.jax_compilation_cache_dir is None
"""


def test_the_longest_unused_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "LIMIT", 3500)
    store = cache.Cache(tmp_path)
    for age, key in enumerate("abc"):
        store.put(key, key.encode() * 1000)
        os.utime(store._file(key), (age, age))
    assert store.get("a") == b"a" * 1000
    store.put("d", b"d" * 1000)
    assert [key for key in "abcd" if store.get(key)] == ["a", "c", "d"]
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 3500


def test_a_damaged_file_or_an_unwritable_folder_is_a_miss(tmp_path):
    store = cache.Cache(tmp_path)
    store.put("a", b"program")
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-1])
    assert store.get("a") is None
    store.put("a", b"program")
    assert store.get("a") == b"program"
    blocked = cache.Cache(file / "folder")
    blocked.put("a", b"program")
    assert blocked.get("a") is None


@pytest.mark.parametrize(
    ("chosen", "mode", "used"), [("", 0o700, 1), ("", 0o777, 0), ("off", 0o700, 0)]
)
def test_it_can_be_turned_off_and_avoids_a_public_folder(chosen, mode, used, tmp_path, monkeypatch):
    import jax

    monkeypatch.setattr(type(jax.config), "jax_compilation_cache_dir", None)
    monkeypatch.setenv("JAXEPI_CACHE", chosen or str(tmp_path))
    tmp_path.chmod(mode)
    assert bool(cache.current()) == used


def test_another_process_does_not_trace_again_unless_a_value_has_changed(tmp_path):
    clean = {name: value for name, value in os.environ.items() if "CACHE" not in name}

    def run(*scales):
        environment = clean | {"JAXEPI_CACHE": str(tmp_path), "PYTHONHASHSEED": str(len(scales))}
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        command = [sys.executable, "-W", "error", "-c", SCRIPT, *scales]
        return subprocess.check_output(command, env=environment, text=True).splitlines()

    assert run("2") == ["6.0 True"]
    # The last is traced to the code of the first, so JAX loads it and does not compile it.
    assert run("2", "5", "-2") == ["6.0 False", "15.0 True", "6.0 True"]
    assert run("-2")[0].startswith("6.0")
