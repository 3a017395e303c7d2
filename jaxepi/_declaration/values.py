"""How a declaration holds what users give it: numbers as leaves, the rest as static structure."""

import inspect
import keyword
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._declaration.labels import bare, is_labelled
from jaxepi._declaration.watch import Stamp, Watched
from jaxepi._numerics.tracing import is_traced

V = TypeVar("V")
AS_PARAMETER = (
    "To compute with a pandas or xarray value, make it a parameter, which aligns it by label, and "
    "read it from p"
)


def as_floats(value: Any, what: str) -> Any:
    """Numbers as a float array of one type, so that new values never cause a new compilation.

    Known values stay in NumPy, because a model may be declared before JAX's backend may start.
    """
    value = bare(value)
    try:
        if is_traced(value):
            return jnp.asarray(value, dtype=float)
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError):
        if is_labelled(value) and hasattr(value, "dims") and is_traced(value.data):
            raise InputError(
                f"{what} mixes a DataArray with JAX's arrays. {AS_PARAMETER}."
            ) from None
        hint = " For a value by label, use je.By(axis, {...})." * isinstance(value, Mapping)
        raise InputError(
            f"{what} must be a number or a regular array of numbers, not {value!r:.80}.{hint}"
        ) from None


def as_names(names: Iterable[str], what: str, *, attributes: bool = False) -> tuple[str, ...]:
    """Distinct names; `attributes` ones must also be readable as `x.name`."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"{what} must be a list of names, such as [{names!r}].")
    names = tuple(names)
    for index, name in enumerate(names):
        if not isinstance(name, str) or not name:
            raise InputError(f"{what} must be named by text, not by {name!r}.")
        if attributes and (not name.isidentifier() or name[0] == "_" or keyword.iskeyword(name)):
            raise InputError(
                f"{what}: {name!r} cannot be read as an attribute. Use letters, digits and "
                "underscores, starting with a letter, and no Python keyword."
            )
        if name in names[:index]:
            raise InputError(f"{what}: {name!r} is listed twice.")
    return names


def as_mapping(value: Any, what: str) -> Mapping[str, Any]:
    """A mapping by name, with None standing for an empty one."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a dict keyed by name, not {value!r:.80}.")
    return value


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether a function can be called with so many positional arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # No signature to inspect: let the call decide.
        pass
    return True


@jax.tree_util.register_pytree_node_class
class Function:
    """A user's function, kept in a pytree's structure with a stamp of the values that it reads.

    Two are equal if they had the same code and read equal values when they were made. So a lambda
    that is written again needs no new compilation.

    Attributes:
        stamp: Set for the length of one run, to save looking again each time it is flattened.
    """

    stamp: Stamp | None = None

    def __init__(self, function: Any, arguments: str, what: str) -> None:
        function = function.function if isinstance(function, Function) else function
        if not callable(function) or not accepts(function, arguments.count(",") + 1):
            raise InputError(f"{what} must be a function of ({arguments}), not {function!r:.80}.")
        self.function: Callable[..., Any] = function
        self._watched = Watched([function])
        self._written = self.current()

    def __call__(self, *args: Any) -> Any:
        with self._watched.watch.calling():
            return self.function(*args)

    def current(self) -> Stamp:
        """The stamp of what the function reads now."""
        return self._watched.watch.stamp()

    def with_stamp(self, stamp: Stamp) -> "Function":
        """A copy for one run, with a stamp that covers this function."""
        new = object.__new__(type(self))
        vars(new).update(vars(self), stamp=stamp)
        return new

    def tree_flatten(self) -> tuple[tuple[()], Any]:
        return (), (self, self.stamp or self.current(), self.stamp is None)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Function":
        return static[0]

    def __hash__(self) -> int:
        return hash(getattr(getattr(self.function, "__code__", None), "co_code", None))

    def __eq__(self, other: object) -> bool:
        if type(other) is not Function:
            return other is self
        ours, theirs = self._written, other._written  # Pickling leaves None.
        return other.function is self.function or bool(
            ours and theirs and ours.digest == theirs.digest
        )

    def __repr__(self) -> str:
        return f"<function {getattr(self.function, '__name__', '?')}>"


def floats_or_function(value: Any, what: str) -> Any:
    """Numbers, or a function of the parameters that gives them."""
    return Function(value, "p", what) if callable(value) else as_floats(value, what)


def evaluate(value: Any, p: Any) -> Any:
    """Undo `floats_or_function`, now that the parameters are known."""
    return value(p) if isinstance(value, Function) else value


class Frozen(Mapping[str, V]):
    """An ordered, hashable mapping. A dict in a pytree would come back with its keys sorted."""

    def __init__(self, items: Mapping[str, V]) -> None:
        self._items = dict(items)

    def __getitem__(self, name: str) -> V:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(tuple(self._items))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and list(self.items()) == list(other.items())

    def __repr__(self) -> str:
        return repr(self._items)
