"""Finding the model that a study names: a built-in one, or one in a Python or SBML file."""

import inspect
import sys
import types
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jaxepi
from jaxepi import models
from jaxepi._base.errors import InputError, hint, listing, unknown
from jaxepi._declaration import AbstractModel
from jaxepi._studies.error_context import MODULE, line_of
from jaxepi._studies.fields import SBML, spelt_as
from jaxepi._tables.decoding import MIB, decode_as, read_bytes, unicode_encoding


def built_in_models() -> list[str]:
    """The functions of `jaxepi.models` that give a model."""
    gives = {name: getattr(models, name).__annotations__.get("return") for name in models.__all__}  # type: ignore[attr-defined]
    return [
        n for n, kind in gives.items() if inspect.isclass(kind) and issubclass(kind, AbstractModel)
    ]


def build_model(name: str, options: Mapping[str, Any], folder: Path) -> AbstractModel:
    """The model called `name`, or in an SBML file or `file.py:name` that is found from `folder`."""
    if name.lower().endswith(SBML):
        return call(partial(jaxepi.read_sbml, relative(folder, name)), options, "An SBML file")
    file, colon, attribute = name.rpartition(":")
    if not colon or name.lower().endswith(".py"):
        if known := spelt_as(name, built_in_models()):
            return call(getattr(models, known), options, known)
        if name.lower().endswith(".py"):
            raise InputError(f"Say which model in the file is meant, as in '{name}:model'.")
        raise InputError(
            f"There is no built-in model {name!r}. {hint(name, built_in_models())} "
            "A model of your own is named as 'file.py:name', or 'file.xml' for SBML."
        )
    path = relative(folder, file)
    try:
        names = vars(_run(path))
        if attribute not in names:
            likely = [key for key, each in names.items() if _may_give_a_model(each)]
            raise unknown("name", attribute, likely, str(path))
        model = names[attribute]
        if callable(model):
            model = call(model, options, attribute)
        elif options:
            raise InputError(f"{name} is not a function, so it takes no options.")
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        cause = getattr(error, "msg", None) or (str(error).splitlines() or [""])[0]
        line = f", line {error.lineno}" if isinstance(error, SyntaxError) else ""
        raise InputError(f"{path}{line} failed with {type(error).__name__}: {cause}.") from error
    if not isinstance(model, AbstractModel):
        raise InputError(f"{name} must give a Model or a StepModel, not {model!r:.60}.")
    return model


def relative(folder: Path, name: str) -> Path:
    """A path in a study, which may have been written on Windows."""
    if "://" in name or "\0" in name:
        raise InputError(f"{name!r} is not the path of a file. Download it, and give its path.")
    return folder / name.replace("\\", "/")


def _may_give_a_model(value: Any) -> bool:
    own = inspect.isfunction(value) and value.__module__ == MODULE
    return own or isinstance(value, AbstractModel)


def _run(path: Path) -> types.ModuleType:
    """Run a file from its source, as a cached copy could be stale, beside its own imports."""
    source = read_bytes(path, 16 * MIB, "Keep data in tables.")
    encoding = unicode_encoding(source)
    if encoding != "utf-8-sig":
        source = decode_as(path, source, encoding, "Save the file as UTF-8.").encode()
    module = sys.modules[MODULE] = types.ModuleType(MODULE)
    module.__file__ = str(path.resolve())
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    return module


def call(function: Callable[..., Any], options: Mapping[str, Any], name: str) -> Any:
    """Call a function with options from a study, naming any that are unknown or missing."""
    # An equinox class takes anything, and hands it to its __init__.
    target = function.__init__ if inspect.isclass(function) else function
    arguments = list(inspect.signature(target).parameters.values())[inspect.isclass(function) :]
    named = [each for each in arguments if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
    known = [each.name for each in named]
    if not any(each.kind is each.VAR_KEYWORD for each in arguments):
        for key in options:
            if key not in known:
                raise unknown("option", key, known, name)
    needed = [each.name for each in named if each.default is each.empty]
    if lacking := [key for key in needed if key not in options]:
        raise InputError(f"{name} needs {listing(lacking)}.")
    try:
        return function(**options)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError) or not options or line_of(error):
            raise
        raise InputError(f"{name} cannot take the options {dict(options)}: {error}.") from error
