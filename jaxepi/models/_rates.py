"""Rates and outputs that several models share. Unlike lambdas, they can be pickled."""

from typing import Any

from jaxepi._numerics.elementary import share


def _susceptible(t: Any, x: Any, p: Any) -> Any:
    return x.S.sum()


def _infected(t: Any, x: Any, p: Any) -> Any:
    return x.I.sum()


def _prevalence(t: Any, x: Any, p: Any) -> Any:
    return share(x.I.sum(), x.S.sum() + x.I.sum())


# Of the compartments S and I, over all strata.
TOTALS = {"susceptible": _susceptible, "infected": _infected, "prevalence": _prevalence}
