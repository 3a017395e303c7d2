"""Musa, Willie and Parumasur, "Behavior change a virus-resistant HIV-1 mathematical model"."""

import functools
from typing import Any

from jaxepi._base.errors import unknown
from jaxepi._declaration import Flow, Infection, Inflow, Model
from jaxepi._numerics.elementary import share
from jaxepi.models._descriptions import BEHAVIOUR, described

# Slow (1), non- (2) and fast (3) progressors; b marks changed behaviour; A is AIDS.
_INFECTED = ("I1", "I1b", "I2", "I2b", "I3", "I3b", "A")
_ALL = ("S", "Sb", *_INFECTED)


def _population(t: Any, x: Any, p: Any) -> Any:
    return sum(x[name] for name in _ALL)


def _with_hiv(t: Any, x: Any, p: Any) -> Any:
    return sum(x[name] for name in _INFECTED)


def _force(t: Any, x: Any, p: Any) -> Any:  # (2.1)
    fast = x.I3 + p.sigma1 * x.I3b
    resistant = p.sigma2 * x.I2 + p.sigma3 * x.I2b
    slow = p.sigma4 * x.I1 + p.sigma5 * x.I1b
    return p.beta * share(fast + resistant + slow, _population(t, x, p))


def _force_into(fraction: str, t: Any, x: Any, p: Any) -> Any:
    return p[fraction] * _force(t, x, p)


def _prevalence(t: Any, x: Any, p: Any) -> Any:
    return share(_with_hiv(t, x, p), _population(t, x, p))


def _incidence(t: Any, x: Any, p: Any) -> Any:
    return (p.alpha1 + p.alpha2 + p.alpha3) * _force(t, x, p) * x.S


_FLOWS = {  # (2.3)-(2.11)
    "recruitment": Inflow("S", "B"),
    "infection_I1": Infection("S", "I1", functools.partial(_force_into, "alpha1")),
    "infection_I2": Infection("S", "I2", functools.partial(_force_into, "alpha2")),
    "infection_I3": Infection("S", "I3", functools.partial(_force_into, "alpha3")),
    "change_S": Flow("S", "Sb", "gamma1"),
    "relapse_S": Flow("Sb", "S", "gamma2"),
    "change_I1": Flow("I1", "I1b", "gamma3"),
    "relapse_I1": Flow("I1b", "I1", "gamma4"),
    "change_I2": Flow("I2", "I2b", "gamma5"),
    "relapse_I2": Flow("I2b", "I2", "gamma6"),
    "change_I3": Flow("I3", "I3b", "gamma7"),
    "relapse_I3": Flow("I3b", "I3", "gamma8"),
    "progression_I1": Flow("I1", "A", "rho1"),
    "progression_I3": Flow("I3", "A", "rho2"),
    "aids_death": Flow("A", None, "tau"),
    **{f"death_{name}": Flow(name, None, "mu") for name in _ALL},
}

_OUTPUTS = {
    "population": _population,
    "with_hiv": _with_hiv,
    "prevalence": _prevalence,
    "incidence": _incidence,
}


def hiv_behaviour(abstinence: str = "partial") -> Model:
    """HIV with resistance and behaviour change (Musa, Willie and Parumasur); time in years.

    The paper gives no values for `gamma1` to `gamma8`: the odd ones, of changing behaviour, are
    0.3 here, and the even ones, of relapse, 0.1. The outputs are `population`, `with_hiv`,
    `prevalence` (a share) and `incidence` (new infections a year, at that moment).

    Args:
        abstinence: "partial", or "total": nobody relapses, and the changed do not transmit.

    Example:
        >>> out = je.simulate(je.models.hiv_behaviour(), range(11), params={"gamma1": 0.5})
    """
    if abstinence not in ("partial", "total"):
        raise unknown("abstinence", abstinence, ["partial", "total"])
    partial = abstinence == "partial"
    model = Model(
        name=f"HIV with behaviour change, {abstinence} abstinence",
        compartments=_ALL,
        infected=_INFECTED,
        parameters={
            "B": 1_039_749,
            "mu": 0.0155,
            "tau": 0.234,
            "rho1": 0.045,
            "rho2": 0.084,
            "beta": 2.0,
            "alpha1": 0.34,
            "alpha2": 0.01,
            "alpha3": 0.65,
            "sigma1": 0.12 * partial,
            "sigma2": 0.20,
            "sigma3": 0.20 * partial,
            "sigma4": 0.15,
            "sigma5": 0.16 * partial,
            **{f"gamma{i}": 0.3 if i % 2 else 0.1 * partial for i in range(1, 9)},
        },
        initial={"S": 31_842_922, "I1": 350_000, "I2": 519_879, "I3": 650_000},
        flows=_FLOWS,
        outputs=_OUTPUTS,
        time_unit="year",
    )
    return described(model, BEHAVIOUR)
