"""A snapshot of every value that some functions can reach: closures, globals and attributes."""

import collections
import contextlib
import contextvars
import datetime
import functools
import marshal
import operator
import sys
import sysconfig
import threading
import types
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxepi._declaration import bytecode, contents
from jaxepi._declaration.labels import is_labelled

# Their functions read no globals that a modeller changes.
_LIBRARIES = {"jax", "jaxlib", "jaxepi", "numpy", "scipy", "pandas", "xarray", "numpyro", "equinox"}
_LIBRARIES |= {"diffrax", "lineax", "optax", "optimistix", "jaxtyping", "matplotlib", "pydantic"}
# Their objects change all the time, and hold no numbers of a model.
_OPAQUE = {"logging", "threading", "_thread", "io", "_io", "queue", "concurrent", "unittest"}
_OPAQUE |= {"multiprocessing", "weakref", "pathlib", "matplotlib", "rich", "tqdm", "_pytest"}
# With any of these, code may read an attribute that it does not name.
_REFLECTION = {"getattr", "vars", "__dict__", "__getattribute__", "asdict", "astuple", "attrgetter"}
_REFLECTION |= {"eval", "globals", "copy", "deepcopy", "replace"}
# JAX keeps its own trace of a function that is given to one of these.
_TRACING = {"scan", "cond", "switch", "while_loop", "fori_loop", "checkpoint", "remat", "jit"}
_TRACING |= {"map", "filter_jit", "custom_jvp", "custom_vjp"}
_PLAIN = (type(None), bool, int, str, bytes)
_PRINTED = (float, complex, np.generic, range, slice, datetime.date, datetime.timedelta)
_STANDARD = sysconfig.get_path("stdlib")
_LONG = 32

Node = tuple[tuple[Any, ...], tuple[int, ...]]  # What an object holds, and the ids of its objects.


class Unwatched:
    """A base for objects whose attributes are bookkeeping."""


class Reach:
    """One walk through what the functions can reach.

    Args:
        functions: Where the walk begins.
        portable: Whether the libraries' classes and functions go by name, as in any process.

    Attributes:
        nodes: By id, the state of each object that can change.
        objects: The same objects, so that their ids stay theirs.
        opaque: Objects that are known by identity alone.
        helpers: The users' functions among them, if JAX may keep traces of any.
    """

    def __init__(self, functions: Iterable[Any], portable: bool = False) -> None:
        self._portable = portable
        self.nodes: dict[int, Node] = {}
        self.objects: dict[int, Any] = {}
        self.opaque: dict[int, Any] = {}
        self._names: set[str] = set()
        self._pending: list[Any] = []
        # The attributes of these are followed only if some code names them.
        self._spaces: dict[int, tuple[Any, Mapping[str, Any], bool]] = {}
        self._functions: list[Any] = []
        self.nodes[0] = self._node(functions)
        named = -1
        while self._pending or named < len(self._names):
            while self._pending:
                each = self._pending.pop()
                self.nodes[id(each)] = self._node(self._parts(each))
            named = len(self._names)
            for place, (each, space, whole) in list(self._spaces.items()):
                self.nodes[place] = self._node(self._attributes(each, space, whole))
        self.helpers = self._functions if self._names & _TRACING else []

    @property
    def self_contained(self) -> bool:
        """Whether the values reached decide what the functions compute, with no file or clock."""
        return bytecode.only_computes(self._names, self.objects.values(), _is_library)

    def canonical(self) -> list[Any]:
        """The same for equal values, whichever objects hold them."""
        order = {place: i for i, place in enumerate(self.nodes)}
        return [(own, [order[place] for place in held]) for own, held in self.nodes.values()]

    def _node(self, parts: Iterable[Any]) -> Node:
        own: list[Any] = []
        held = []
        for each in parts:
            kind = type(each)
            if kind in _PLAIN:
                own.append(repr(each) if kind is bool else (each,))
            elif isinstance(each, _PRINTED):
                own.append(
                    f"{kind.__name__} {each.item() if isinstance(each, np.number) else each!r}"
                )
            elif kind is _Summary:
                own.append(each.value)
            else:
                own.append(None)
                held.append(id(each))
                if id(each) not in self.objects:
                    self.objects[id(each)] = each
                    self._pending.append(each)
        return tuple(own), tuple(held)

    def _identity(self, value: Any) -> "_Summary":
        if self._portable and (name := _library_name(value)):
            return _Summary(name)
        self.opaque[id(value)] = value
        return _Summary(("id", id(value)))

    def _parts(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if kind is types.FunctionType:
            return self._of_function(value)
        if kind in (list, tuple, dict):
            return _of_container(value)
        if kind is types.CellType:
            with contextlib.suppress(ValueError):
                return [value.cell_contents]
            return []
        if isinstance(value, types.ModuleType):
            self._spaces[id(value)] = value, vars(value), False
            return []
        if isinstance(value, np.ndarray):
            if value.dtype == object:
                return [_Summary(value.shape), *value.ravel().tolist()]
            return [_Summary(contents.of_array(value))]
        if isinstance(value, Unwatched):
            return []
        if isinstance(value, jax.core.Tracer):
            return [self._identity(value)]
        if isinstance(value, jax.Array):
            readable = isinstance(value.dtype, np.dtype) and not value.is_deleted()
            return [_Summary(contents.of_jax_array(value)) if readable else self._identity(value)]
        if isinstance(value, type):
            if not _is_library(value.__module__):
                self._spaces[id(value)] = value, vars(value), False
            return [self._identity(value)]
        return self._of_object(value)

    def _of_function(self, function: Any) -> list[Any]:
        parts = [_Summary(bytecode.digest(function.__code__)), *(function.__closure__ or ())]
        parts += [function.__defaults__, function.__kwdefaults__]
        if _is_library(module := function.__globals__.get("__name__")):
            parts.append(module)  # It stands for the globals, which are not looked at.
            if function.__closure__ and module.startswith(("jax.", "equinox.")):
                self._names.add("jit")  # such as the result of `jax.checkpoint`
            return parts
        self._functions.append(function)
        names, loaded, imported = bytecode.names(function.__code__)
        self._names |= names
        space = function.__globals__
        if "globals" in loaded or "eval" in loaded:
            loaded = tuple(name for name in list(space) if not name.startswith("_"))
        parts.append(function.__dict__ or None)
        return parts + [space.get(n) for n in loaded] + [sys.modules.get(n) for n in imported]

    def _of_object(self, value: Any) -> list[Any]:
        kind = type(value)
        package = (kind.__module__ or "").partition(".")[0]
        if isinstance(value, threading.local):
            return [kind, *_of_container(vars(value))]
        if kind is contextvars.ContextVar:
            return [self._identity(value), value.get(None)]
        if kind is weakref.ref:
            return [value()]
        if package in _OPAQUE:
            return [self._identity(value)]
        if is_labelled(value):
            return [_Summary(contents.of_table(value)), value.attrs or None]
        if package == "xarray" and hasattr(value, "data_vars"):
            return [value.attrs or None, *(a for pair in value.variables.items() for a in pair)]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if kind in (types.MethodType, staticmethod, classmethod):
            return [value.__func__, getattr(value, "__self__", None)]
        if kind is property:
            return [value.fget]
        if kind in (types.BuiltinFunctionType, types.MethodWrapperType):  # such as `table.get`
            owner = value.__self__
            return [value.__name__, None if isinstance(owner, types.ModuleType) else owner]
        space = _attributes_of(value)
        if package in ("jax", "jaxlib") and not (
            hasattr(kind, "defjvp") or hasattr(kind, "defvjp")
        ):
            if (wrapped := space.get("__wrapped__")) is not None and _is_users(wrapped):
                self._names.add("jit")
                return [self._identity(value), wrapped]
            return [self._identity(value)]
        if package == "equinox" and callable(value):
            self._names.add("jit")
        parts: list[Any] = [kind]
        if isinstance(value, dict | types.MappingProxyType):
            parts += _of_container(dict(value))
        elif isinstance(value, list | tuple | set | frozenset | collections.deque):
            parts += _of_container(list(value))
        elif package in ("builtins", "array") and hasattr(kind, "append"):  # a buffer
            parts.append(bytes(value))
        elif package == "pandas":  # `table.loc` and the like keep their table as `obj`.
            return [self._identity(value), getattr(value, "obj", None)]
        elif not space:
            return [self._identity(value), kind]
        elif not _is_library(kind.__module__):
            # A library's base class, or JAX through a pytree, may read any attribute.
            whole = any(_is_library(base.__module__) for base in kind.__mro__[1:-1])
            whole = whole or not jax.tree_util.all_leaves([value])
            self._spaces[id(value)] = value, space, whole
            return []
        return parts + [each for name in sorted(space) for each in (name, space[name])]

    def _attributes(self, owner: Any, space: Mapping[str, Any], whole: bool) -> list[Any]:
        if isinstance(owner, types.ModuleType):
            parts: list[Any] = [owner.__name__]
            whole = not _is_library(owner.__name__) and bool(self._names & _REFLECTION)
            names = [n for n in space if n[:2] != "__"] if whole else self._names & space.keys()
            found = [(name, space[name]) for name in sorted(names)]
            if _is_library(owner.__name__):
                found = [(n, v) for n, v in found if not callable(v) and n != "modules"]
            return parts + [each for pair in found for each in pair]
        whole = whole or bool(self._names & _REFLECTION)
        parts = (
            [self._identity(owner), *owner.__bases__] if isinstance(owner, type) else [type(owner)]
        )
        for name, value in list(space.items()):
            special = name.startswith("__") and name.endswith("__")
            method = isinstance(value, types.FunctionType) and name not in ("__init__", "__repr__")
            if name in self._names or (method if special else whole):
                parts += [name, value]
        return parts


class _Summary:
    """Stands in a node as it is."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _of_container(value: Any) -> list[Any]:
    if len(value) > _LONG:
        # Much quicker for plain numbers and text. Version 2 does not depend on reference counts.
        with contextlib.suppress(ValueError):
            return [_Summary(marshal.dumps(value, 2))]
    items = [a for pair in list(value.items()) for a in pair] if type(value) is dict else value
    return [type(value).__name__, *items]


def _attributes_of(value: Any) -> dict[str, Any]:
    found = {}
    with contextlib.suppress(AttributeError):
        found.update(object.__getattribute__(value, "__dict__"))
    for base in type(value).__mro__:
        if "__slots__" in vars(base):
            for name, slot in vars(base).items():
                if isinstance(slot, types.MemberDescriptorType):
                    with contextlib.suppress(AttributeError):
                        found[name] = slot.__get__(value)
    return found


def _library_name(value: Any) -> tuple[Any, ...] | None:
    """What any process calls a library's class or function, or an object that holds nothing."""
    if isinstance(value, np.dtype):
        return (repr(value),)
    module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
    if not isinstance(module, str) or not _is_library(module):
        return None
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    with contextlib.suppress(AttributeError, KeyError):
        if operator.attrgetter(name)(sys.modules[module]) is value:
            return module, name
    stateless = module.startswith(("numpyro.", "jaxepi.", "diffrax.")) and not _attributes_of(value)
    return (module, type(value).__qualname__, "()") if stateless and not name else None


def _is_users(function: Any) -> bool:
    return not _is_library(getattr(function, "__module__", None))


@functools.cache
def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names:
        return (getattr(sys.modules.get(package), "__file__", None) or _STANDARD).startswith(
            _STANDARD
        )
    return package in _LIBRARIES
