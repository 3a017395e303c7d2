"""The forms in which a flow takes a number: a constant, a parameter's name, or a function."""

import copy
import functools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from jaxtyping import ArrayLike

from jaxepi._declaration.by import By
from jaxepi._declaration.labels import labels_of
from jaxepi._declaration.values import Function, accepts, as_floats

Rate = Callable[[Any, Any, Any], ArrayLike] | str | By | ArrayLike


def as_rate(rate: Any, what: str) -> Function:
    """A function of `(t, x, p)`, from any of the forms."""
    if isinstance(rate, str):
        rate = parameter(rate)
    elif not callable(rate):
        numbers = as_floats(rate, what)
        rate = partial(_constant, numbers if labels_of(rate) is None else copy.deepcopy(rate))
    return Function(rate, "t, x, p", what)


def as_values(values: Any, axis: str, what: str) -> Function:
    """`as_rate`, for values along an axis, which may also be a dict by label or a function of p."""
    if callable(values) and not accepts(values, 3):
        values = partial(_of_parameters, Function(values, "p", what).function)
    return as_rate(By(axis, values) if isinstance(values, Mapping) else values, what)


@functools.cache  # The same function each time, so that two models share compiled code.
def parameter(name: str) -> Callable[..., Any]:
    """The rate that is this parameter."""
    return partial(_parameter, name)


def parameter_named(rate: Function) -> str | None:
    """The parameter that a rate is, if it was given by name."""
    return _given_to(_parameter, rate)


def constant_of(rate: Function) -> Any:
    """The numbers that a rate is, if it was given as numbers; otherwise None."""
    return _given_to(_constant, rate)


def _given_to(kind: Callable[..., Any], rate: Function) -> Any:
    function: Any = rate.function
    while hasattr(function, "original"):
        function = function.original
    return function.args[0] if getattr(function, "func", None) is kind else None


def _parameter(name: str, t: Any, x: Any, p: Any) -> Any:
    return p[name]


def _constant(value: Any, t: Any, x: Any, p: Any) -> Any:
    return value


def _of_parameters(function: Callable[[Any], Any], t: Any, x: Any, p: Any) -> Any:
    return function(p)
