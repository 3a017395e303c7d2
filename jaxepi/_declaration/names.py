"""The `x` and `p` that users' functions receive."""

import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration.alignment import Axes, aligned
from jaxepi._declaration.values import AS_PARAMETER, Function

_reads: ContextVar[set[str] | None] = ContextVar("parameters_read", default=None)


class UnknownName(InputError, AttributeError):
    """An `AttributeError` too, so that `getattr(p, name, default)` works."""


class NotConstant(InputError):
    """A schedule, or the times of an impulse, cannot be worked out from the constant parameters."""


class Names:
    """Values read as `x.S` or `x["S"]`, with a near-name hint when there is no such name.

    A value that is a function of the others (a derived parameter) is worked out when it is read.
    """

    def __init__(self, kind: str, values: Mapping[str, Any], axes: Axes | None = None) -> None:
        self._kind, self._values, self._axes = kind, values, axes or {}
        self._pending: list[str] = []

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise UnknownName(*unknown(self._kind, name, self._values).args)
        if self._kind == "parameter" and (reads := _reads.get()) is not None:
            reads.add(name)
        value = self._values[name]
        if not isinstance(value, Function):
            return value
        if name in self._pending:
            circle = " -> ".join([*self._pending, name])
            raise InputError(f"Parameters are defined in a circle: {circle}.")
        self._pending.append(name)
        try:
            return aligned(value(self), self._axes, f"Parameter {name!r}")
        finally:
            self._pending.pop()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __repr__(self) -> str:
        return f"<{self._kind}s {', '.join(self._values)}>"


def overridden(p: Names, values: Mapping[str, Any]) -> Names:
    """The same names, with these values added or replaced."""
    return Names(p._kind, {**p._values, **values}, p._axes)


@contextmanager
def parameters_read() -> Iterator[set[str]]:
    """Collect the names of the parameters that users' functions read within the block."""
    token = _reads.set(reads := set[str]())
    try:
        yield reads
    finally:
        _reads.reset(token)


@contextmanager
def error_context(what: str, kind: type[InputError] = InputError) -> Iterator[None]:
    """Say which part of the declaration an error came from."""
    try:
        yield
    except InputError as error:
        if what.lower() in str(error).lower():
            raise
        kind = NotConstant if isinstance(error, NotConstant) else kind
        raise kind(f"In {what}: {error}") from error
    except (TypeError, ValueError, IndexError, KeyError, AttributeError, NameError) as error:
        cause = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
        if "indexer must have integer" in cause.lower():
            cause = (
                "An index must be an integer, and the values in p, x and t are floats. Convert it, "
                "as in p.v[p.j.astype(int)]"
            )
        elif _involves_labels(error):
            cause += f". {AS_PARAMETER}"
        elif type(error).__name__.startswith(("Tracer", "Concretization")):
            cause += (
                ". A model's functions are traced by JAX: use jax.numpy in place of math or "
                "numpy, and jnp.where in place of if, min and max"
            )
        raise InputError(f"In {what}: {cause.replace('..', '.').rstrip('.')}.") from error


def _involves_labels(error: Exception) -> bool:
    modules = [f.f_globals.get("__name__", "") for f, _ in traceback.walk_tb(error.__traceback__)]
    said = any(f"<class '{name}." in str(error) for name in ("pandas", "xarray"))
    inside = any(name.startswith(("pandas.", "xarray.")) for name in modules)
    return said or (inside and isinstance(error, TypeError))
