"""What Python code names and does, whichever line or file it was written in."""

import dis
import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Callable, Iterable

# Libraries that only compute, unless one of the names below is used.
_NUMERICAL = {"jax", "jaxlib", "jaxepi", "numpy", "scipy", "numpyro", "equinox", "diffrax"}
_NUMERICAL |= {"math", "functools", "operator", "itertools", "collections", "dataclasses", "typing"}
_NUMERICAL |= {"builtins", "types", "abc", "enum", "jaxtyping"}
_TABLES = {"pandas", "xarray"}  # Their objects hold values, while their functions may read files.
_INPUT = {"open", "input", "next", "eval", "exec", "__import__", "id", "hash", "print", "io"}
_INPUT |= {"random", "rvs", "default_rng", "memmap", "fromfile", "genfromtxt", "fromregex"}


@functools.lru_cache(maxsize=4096)
def names(code: types.CodeType) -> tuple[frozenset[str], tuple[str, ...], tuple[str, ...]]:
    """Every name in some code and the code inside it; the globals; and the modules imported."""
    found, loaded, imported = set(code.co_names), [], []
    for each in dis.get_instructions(code):
        if each.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            loaded.append(each.argval)
        elif each.opname == "IMPORT_NAME":
            imported += [each.argval, each.argval.partition(".")[0]]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner = names(constant)
            found, loaded, imported = found | inner[0], [*loaded, *inner[1]], [*imported, *inner[2]]
    return frozenset(found), tuple(dict.fromkeys(loaded)), tuple(dict.fromkeys(imported))


@functools.lru_cache(maxsize=4096)
def digest(code: types.CodeType) -> bytes:
    """A checksum of the instructions, constants and names."""
    constants = [digest(c) if isinstance(c, types.CodeType) else c for c in code.co_consts]
    counts = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount)
    variables = (code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars)
    flags = code.co_flags & ~inspect.CO_NESTED
    parts = (code.co_code, code.co_exceptiontable, constants, counts, variables, flags)
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).digest()


def only_computes(
    named: set[str], objects: Iterable[object], is_library: Callable[[str], bool]
) -> bool:
    """Whether code with these names and objects reads no file, clock or random state."""
    used = set(named)
    for each in objects:
        if isinstance(each, types.ModuleType):
            module, allowed = each.__name__, _NUMERICAL
        elif isinstance(each, types.FunctionType | types.BuiltinFunctionType | type):
            module, allowed = each.__module__ or "builtins", _NUMERICAL
            used.add(each.__name__ if is_library(module) else "")
        else:
            module, allowed = type(each).__module__, _NUMERICAL | _TABLES
        package, *inner = module.split(".")
        installed = "-packages" in str(getattr(sys.modules.get(package), "__file__", ""))
        if (installed or is_library(module)) and (package not in allowed or _INPUT & {*inner}):
            return False
    return not any(name in _INPUT or name.startswith(("read", "load")) for name in used)
