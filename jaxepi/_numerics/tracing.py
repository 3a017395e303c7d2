"""Telling known values from those that JAX is tracing."""

from typing import Any

import jax


def is_traced(tree: Any) -> bool:
    """Whether any leaf is known only inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
