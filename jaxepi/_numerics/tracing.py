"""Telling known values from those that JAX is tracing."""

from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state


def is_traced(tree: Any) -> bool:
    """Whether any leaf is known only inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager() -> bool:
    """Whether the caller is outside `jit`, `vmap` and `grad`."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current == get_opaque_trace_state())
