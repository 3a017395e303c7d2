"""Lists the public calls. `python -m tests.interface` writes them to interface.txt."""

import ast
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import jaxepi

# Results are made by the library, so their constructors are no part of the interface.
RESULTS = (
    *("Backtest", "Bifurcation", "Certificate", "Diagnostics", "Elasticities", "Ensemble"),
    *("Equilibrium", "Filtered", "Fit", "Forecast", "GlobalSensitivity", "Holdout"),
    *(
        "Identifiability",
        "NextGeneration",
        "Plan",
        "Profile",
        "Residuals",
        "Sensitivities",
        "Stationary",
        "Trajectory",
    ),
)


def signature(function: Any) -> str:
    """The arguments as written in the source, without types."""
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    arguments = node.args
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    arguments.args = [each for each in arguments.args if each.arg != "self"]
    return f"({ast.unparse(arguments)})"


def constructor(kind: type) -> str:
    """The arguments of a class."""
    try:
        return signature(kind.__init__)
    except (OSError, TypeError):  # A dataclass writes its own, and an error has none.
        if issubclass(kind, Exception):
            return ""
        listed = inspect.signature(kind).parameters.values()
        return f"({', '.join(str(each.replace(annotation=each.empty)) for each in listed)})"


def members(kind: type) -> list[str]:
    """The methods and properties that users call."""
    if kind.__name__ in RESULTS:
        own = [each for each in kind.__mro__ if each.__module__.startswith("jaxepi")]
        names = (name for each in own for name in (*inspect.get_annotations(each), *vars(each)))
        return [name for name in dict.fromkeys(names) if not name.startswith(("_", "tree_"))]
    own = {
        "Model": ["replace", "stratify", "plot"],
        "StepModel": ["replace", "plot"],
        "ParticleFilter": ["run"],
    }
    return own.get(kind.__name__, [])


def entries() -> list[tuple[str, str, Any]]:
    """Every public name, with its arguments and its object."""
    named = [(name, getattr(jaxepi, name)) for name in jaxepi.__all__ if name != "models"]
    named.sort(key=lambda pair: pair[0].lower())
    named += [(f"models.{name}", getattr(jaxepi.models, name)) for name in jaxepi.models.__all__]
    found = []
    for name, thing in named:
        if not inspect.isclass(thing):
            found.append((name, signature(thing), thing))
            continue
        found.append((name, "" if name in RESULTS else constructor(thing), thing))
        for member in members(thing):
            part = inspect.getattr_static(thing, member, None)
            part = getattr(part, "__wrapped__", part)
            if inspect.isfunction(part):
                found.append((f"{name}.{member}", signature(part), part))
            elif hasattr(part, "__get__") and inspect.getdoc(part):
                found.append((f"{name}.{member}", "", part))
            elif re.search(rf"^ +{member}:", inspect.getdoc(thing) or "", re.MULTILINE):
                found.append((f"{name}.{member}", "", None))  # The class's docstring describes it.
    return found


if __name__ == "__main__":
    lines = (f"{name}{arguments}\n" for name, arguments, _ in entries())
    Path(__file__).with_name("interface.txt").write_text("".join(lines))
