"""Functions of a pytree, compiled once for all pytrees that differ only in their numbers."""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution

from jaxepi._base.runtime import cores
from jaxepi._numerics.types import PyTree

_BRIEF: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@dataclass(frozen=True)
class Program:
    """A compiled function with its first argument bound. A call costs tens of microseconds."""

    jitted: Any
    leaves: list[Array]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.jitted(self.leaves, *arguments)

    def lower(self, *arguments: PyTree) -> jax.stages.Lowered:
        """The program for arguments like these, ready for the compiler."""
        return self.jitted.lower(self.leaves, *arguments)


def compiled(function: Callable[..., PyTree], tree: PyTree, *, brief: bool = False) -> Program:
    """`function(tree, *arrays)` as a program. One that is `brief` to run is optimised less."""
    description, leaves = flatten(tree)
    jitted = _jitted(function, description, brief and jax.default_backend() == "cpu")
    return Program(jitted, jax.device_put([np.asarray(leaf) for leaf in leaves]))


def side_by_side(programs: Iterable[jax.stages.Lowered]) -> None:
    """Compile each program on another core, while this thread traces the next."""
    with ThreadPoolExecutor(cores()) as pool:
        for job in [pool.submit(each.compile) for each in programs]:
            job.result()


@functools.lru_cache(maxsize=128)
def _jitted(function: Callable[..., PyTree], description: Any, brief: bool) -> Any:
    structure, other_structure, others, back = description

    def program(leaves: list[Array], *arguments: PyTree) -> PyTree:
        arrays = structure.unflatten([leaves[i] for i in back])
        return function(eqx.combine(arrays, other_structure.unflatten(others)), *arguments)

    program.__name__ = function.__name__
    return jax.jit(program, compiler_options=_BRIEF if brief else None)


def flatten(tree: PyTree) -> tuple[Hashable, list[Array]]:
    """A hashable description, and the arrays."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    others, other_structure = jax.tree.flatten(rest)
    # numpyro orders a distribution's arrays differently in each process, which would defeat the
    # persistent compilation cache.
    places = list(_places(arrays))
    order = np.argsort(places) if len(places) == len(leaves) else np.arange(len(leaves))
    back = tuple(np.argsort(order).tolist())
    return (structure, other_structure, tuple(others), back), [leaves[i] for i in order]


def _places(tree: PyTree, within: str = "") -> Iterator[str]:
    """Where each leaf lies, by names alone."""
    for path, leaf in jax.tree.leaves_with_path(tree, lambda x: isinstance(x, Distribution)):
        place = within + jax.tree_util.keystr(path)
        if not isinstance(leaf, Distribution):
            yield place
            continue
        for name in leaf.gather_pytree_data_fields():
            yield from _places(vars(leaf).get(name), f"{place}.{name}")
