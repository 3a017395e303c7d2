"""Functions of a pytree, compiled once for all pytrees that differ only in their numbers."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution

from jaxepi._base.runtime import cores
from jaxepi._execution import stored_programs
from jaxepi._numerics.types import PyTree

Effort = Literal["full", "moderate", "least"]
# How hard the CPU compiler works. A loop over small arrays gains nothing from the full effort.
_OPTIONS: dict[Effort, dict[str, Any]] = {
    "full": {},
    "moderate": {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True},
    "least": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
}


class _Shared:
    """What all programs of one function and one structure share."""

    def __init__(self, function: Callable[..., PyTree], description: Any, effort: Effort) -> None:
        self._function, self._description, self._effort = function, description, effort
        # By the arrays' shapes and JAX's settings, the programs compiled ahead or found on disk.
        self.ready: dict[Hashable, jax.stages.Compiled] = {}

    @functools.cached_property
    def jitted(self) -> Any:
        structure, other_structure, others, back = self._description

        def program(leaves: list[Array], *arguments: PyTree) -> PyTree:
            arrays = structure.unflatten([leaves[i] for i in back])
            tree = eqx.combine(arrays, other_structure.unflatten(others))
            return self._function(tree, *arguments)

        program.__name__ = self._function.__name__
        options = {n: v for n, v in _OPTIONS[self._effort].items() if _is_known(n, v)}
        return jax.jit(program, compiler_options=options)


_shared = functools.lru_cache(maxsize=128)(_Shared)


class Program:
    """`function(tree, *arrays)` as a call that costs tens of microseconds."""

    def __init__(
        self, function: Callable[..., PyTree], tree: PyTree, effort: Effort = "full"
    ) -> None:
        description, leaves = flatten(tree)
        self._given, on_cpu = (function, tree), jax.default_backend() == "cpu"
        self._shared = _shared(function, description, effort if on_cpu else "full")
        self._leaves = jax.device_put([np.asarray(leaf) for leaf in leaves])
        self._kind = (*map(jax.typeof, self._leaves), stored_programs.settings())
        self._ready = self._shared.ready.get(self._kind)

    def __call__(self, *arguments: PyTree) -> PyTree:
        if self._ready and jax.config.jax_default_device is None:  # type: ignore[attr-defined]
            with contextlib.suppress(TypeError):  # Such as for another kind of random key.
                return self._ready(self._leaves, *arguments)
        return self._shared.jitted(self._leaves, *arguments)

    def prepare(self, arguments: Callable[[], tuple[PyTree, ...]]) -> Callable[[], None]:
        """Trace the program if need be, and give the job of compiling it, for another thread.

        The shapes of the `arguments` must follow from the tree's.
        """
        ready, kind = self._shared.ready, self._kind
        if kind in ready or jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
            return lambda: None
        name = stored_programs.name_of(*self._given) if jax.default_backend() == "cpu" else None
        if name and (found := stored_programs.load(name)):
            return lambda: ready.update({kind: found})
        lowered = self._shared.jitted.lower(self._leaves, *arguments())
        return lambda: ready.update({kind: stored_programs.compile_and_save(name, lowered)})


def side_by_side(jobs: Iterable[Callable[[], None]]) -> None:
    """Run each job on another core, while this thread prepares the next."""
    with ThreadPoolExecutor(cores()) as pool:
        for future in [pool.submit(job) for job in jobs]:
            future.result()


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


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
