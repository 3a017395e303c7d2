"""Sparing the compiler's time on the analysis of a small model, and run time on a large one."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jaxtyping import Array

from jaxepi._declaration import AbstractModel
from jaxepi._numerics.tracing import is_eager

F = TypeVar("F", bound=Callable[..., Any])
SMALL = 64  # states
_UNOPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
}


def compiled(function: F) -> F:
    """`eqx.filter_jit` for a function whose first argument has a `model`.

    A direct call on a small model skips the CPU compiler's optimisation, which would take seconds
    to save microseconds. Inside a caller's `jit`, `vmap` or `grad` nothing is skipped.
    """
    usual = eqx.filter_jit(function)

    @functools.cache
    def unoptimised() -> Any:
        return eqx.filter_jit(function, compiler_options=_known_options())  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(first: Any, *arguments: Any) -> Any:
        return (unoptimised() if _is_brief(first.model) else usual)(first, *arguments)

    return cast(F, call)


def jit_once(function: Callable[..., Any], model: AbstractModel) -> Callable[..., Any]:
    """`eqx.filter_jit` for an analysis of this model that will be called only once."""
    options: dict[str, Any] = {"compiler_options": _known_options()} if _is_brief(model) else {}
    return eqx.filter_jit(function, **options)


def is_small(model: AbstractModel) -> bool:
    """Whether an analysis of the model runs in about a millisecond, and not a second."""
    return model.size <= SMALL and not getattr(model, "history", None)


def unless_needless(
    needless: Callable[[], Array], work: Callable[[], Array], result: Array
) -> Array:
    """`work()`, which equals `result` if `needless()`. Only a large array is worth the branch."""
    return work() if len(result) <= SMALL else jax.lax.cond(needless(), lambda: result, work)


def _is_brief(model: AbstractModel) -> bool:
    return is_small(model) and jax.default_backend() == "cpu" and is_eager()


@functools.cache
def _known_options() -> dict[str, Any]:
    known = {}
    for name, value in _UNOPTIMISED.items():
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:  # This version of the compiler has no such option.
            continue
        known[name] = value
    return known
