"""Rates and outputs that several models share. Unlike lambdas, they can be pickled."""

import functools
from collections.abc import Callable
from typing import Any

from jaxepi.models._shares import share


@functools.cache  # The same function each time, so that two models share compiled code.
def parameter(name: str) -> Callable[..., Any]:
    """The rate that is this parameter."""
    return functools.partial(_parameter, name)


def _parameter(name: str, t: Any, x: Any, p: Any) -> Any:
    return p[name]


def _susceptible(t: Any, x: Any, p: Any) -> Any:
    return x.S.sum()


def _infected(t: Any, x: Any, p: Any) -> Any:
    return x.I.sum()


def _prevalence(t: Any, x: Any, p: Any) -> Any:
    return share(x.I.sum(), x.S.sum() + x.I.sum())


# Of the compartments S and I, over all strata.
TOTALS = {"susceptible": _susceptible, "infected": _infected, "prevalence": _prevalence}
