"""The `x` and `p` that users' functions receive."""

import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration.alignment import Axes, aligned
from jaxepi._declaration.layout import StateLayout
from jaxepi._declaration.reshaping import among, filled, placed, rearranged
from jaxepi._declaration.values import AS_PARAMETER, Function, as_names

N = TypeVar("N", bound="Names")
_reads: ContextVar[set[str] | None] = ContextVar("parameters_read", default=None)


class UnknownName(InputError, AttributeError):
    """An `AttributeError` too, so that `getattr(p, name, default)` works."""


class NotConstant(InputError):
    """A schedule, or the times of an impulse, cannot be worked out from the constant parameters."""


class VariesByStratum(InputError):
    """A parameter varies over an axis that the function which reads it does not see."""

    axis: str


class Names:
    """Values read as `p.beta` or `p["beta"]`, with a near-name hint when there is no such name.

    A value that is a function of the others (a derived parameter) is worked out when it is read.
    One that is known to lie `along` some axes is given a dimension for each of the model's.
    """

    _time: Any = 0.0
    _slopes: Mapping[str, Any] = MappingProxyType({})  # Of the values that change steadily.

    def __init__(
        self,
        kind: str,
        values: Mapping[str, Any],
        axes: Axes | None = None,
        along: Mapping[str, tuple[str, ...]] | None = None,
    ) -> None:
        self._kind, self._values, self._along = kind, values, along or {}
        self._axes = self._all_axes = axes or {}
        # For each axis that the reader does not see, the stratum that it is in, if any.
        self._hidden: Mapping[str, Any] = {}
        self._pending: list[str] = []

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise UnknownName(*unknown(self._kind, name, self._values).args)
        if self._kind == "parameter" and (reads := _reads.get()) is not None:
            reads.add(name)
        value = self._values[name]
        if not isinstance(value, Function):
            return self._laid_out(name, value, self._all_axes)
        if name in self._pending:
            circle = " -> ".join([*self._pending, name])
            raise InputError(f"Parameters are defined in a circle: {circle}.")
        self._pending.append(name)
        try:
            found = aligned(value(self), self._axes, f"Parameter {name!r}")
        finally:
            self._pending.pop()
        if found.ndim == len(self._axes) and self._hidden.keys().isdisjoint(
            self._along.get(name, ())
        ):
            return found
        seen = among(self._all_axes, [*self._axes, *self._along.get(name, ())])
        return self._laid_out(name, found, seen)

    def _laid_out(self, name: str, value: Any, axes: Axes) -> Any:
        names = self._along.get(name)
        if names is None or len(set(names)) < len(names):  # A matrix keeps its two sides.
            return value
        what, own = (
            f"Parameter {name!r}",
            axes if np.ndim(value) == len(axes) else among(axes, names),
        )
        # One number stands for every stratum of the parameter's own axes.
        array = (placed if np.ndim(value) == len(axes) else filled)(value, own, axes, what)
        array, left = array if isinstance(value, np.ndarray) else jnp.asarray(array), list(own)
        for axis, index in self._hidden.items():
            if axis in left and array.shape[left.index(axis)] > 1:
                if index is None:
                    error = VariesByStratum(
                        f"{what} varies over {axis!r}, but is read where there is no such axis."
                    )
                    error.axis = axis
                    raise error
                array = jnp.take(array, index, left.index(axis))
                left.remove(axis)
        return rearranged(array, left, self._axes)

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


class Compartments(Names):
    """The `x` that users' functions see: each compartment, with a dimension for every axis."""

    def __init__(self, layout: StateLayout, state: Mapping[str, Any]) -> None:
        super().__init__("compartment", state, layout.all_axes)
        self._layout, self._totalled = layout, set[bool]()
        self._barred: dict[str, str] = {}

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        if name in self._barred:
            raise InputError(
                f"the function reads x.{name}, so stratify cannot know whether it means everyone "
                f"or only those of the same {self._barred[name]}. Declare an infection with "
                f"je.Transmission, or write x.total({name!r}) for everyone."
            )
        return self._over(name, self._axes) if name in self._layout.compartments else value

    def __getattr__(self, name: str) -> Any:
        # A compartment may itself be called "total".
        return self._total if name == "total" and name not in self else super().__getattr__(name)

    def _over(self, name: str, axes: Iterable[str]) -> Any:
        return rearranged(self._values[name], self._layout.dimensions(name), axes)

    def _total(self, *names: str, by: str | Sequence[str] = ()) -> Any:
        """Everyone in these compartments, or in all: one number, or one for each group."""
        names = as_names(names or self._layout.compartments, "x.total's compartments")
        groups = as_names([by] if isinstance(by, str) else by or (), "by")
        for name in names:
            if name not in self._layout.compartments:
                raise unknown("compartment", name, self._layout.compartments, "x.total")
            for axis in groups:
                if axis not in self._axes:
                    raise unknown("axis", axis, self._axes, "x.total")
                if axis not in self._layout.axes(name):
                    raise InputError(f"x.total cannot count {name!r} by {axis!r}, which it lacks.")
        self._totalled.add(True)
        first, *others = (self._over(name, groups) for name in names)
        return rearranged(sum(others, first), groups, self._axes if groups else ())

    def _summed_over(self, axis: str, barred: Iterable[str] = ()) -> "Compartments":
        """The same people without one axis. Only `total` may then read the `barred` ones."""
        new = without(self, {axis: None})
        new._barred = {**self._barred, **dict.fromkeys(barred, axis)}
        return new


def overridden(p: Names, values: Mapping[str, Any]) -> Names:
    """The same names, with these values added or replaced."""
    new = _copy(p)
    new._values = {**p._values, **values}
    new._slopes = {name: each for name, each in p._slopes.items() if name not in values}
    return new


def slope(p: Names, name: str) -> Any:
    """A parameter's rate of change, between any jumps. It may be derived from others that vary."""
    slopes = {each: jnp.asarray(value, float) for each, value in p._slopes.items()}
    now = {each: jnp.asarray(p._values[each], float) for each in slopes}
    return jax.jvp(lambda at: jnp.asarray(overridden(p, at)[name], float), (now,), (slopes,))[1]


def without(p: N, strata: Mapping[str, Any]) -> N:
    """The same names for a reader that lacks some axes, and is in these strata of them, or None."""
    new = _copy(p)
    new._hidden = {**p._hidden, **strata}
    new._axes = {axis: labels for axis, labels in p._axes.items() if axis not in strata}
    return new


def _copy(p: N) -> N:
    new = object.__new__(type(p))
    vars(new).update(vars(p), _pending=[])
    return new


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
        elif "'By'" in cause or "jaxepi._declaration.by.By" in str(error):
            cause += ". To compute with a By value, make it a parameter and read it from p"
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
