"""What `cluster` needs of JAX's private state."""

import re

import jax
import pytest
from jax._src import distributed

import jaxepi as je
from jaxepi._execution import cluster


def test_a_jax_that_has_moved_its_coordinator_is_named(monkeypatch):
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(distributed, "global_state", object())
    with pytest.raises(je.SimulationError, match=re.escape(f"JAX {jax.__version__}")):
        cluster.size()
