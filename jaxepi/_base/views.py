"""The one way up: a result's `.plot()` or `.to_xarray()` finds its code when it is called."""

import importlib
from collections.abc import Callable
from typing import Any


def view(module: str, function: str) -> Callable[..., Any]:
    """A function of the presentation layers, such as `view("_plots.paths", "plot_paths")`.

    Numerical code never depends on the answer, and pandas, xarray and matplotlib stay unloaded
    until a user asks for a table or a picture.
    """
    return getattr(importlib.import_module(f"jaxepi.{module}"), function)
