"""The textbook models, at the scale of the 1978 influenza outbreak in a boarding school."""

from typing import Any

from jaxepi._declaration import Flow, Model, Transmission
from jaxepi._numerics.elementary import share
from jaxepi.models._descriptions import TEXTBOOK, described


def _prevalence(t: Any, x: Any, p: Any) -> Any:
    return share(x.I, sum(x[name] for name in x))


def sir() -> Model:
    """Susceptible, infectious and recovered, in a closed population; time in days.

    `beta` is the rate of transmission and `gamma` the rate of recovery.

    Example:
        >>> out = je.simulate(je.models.sir(), range(15))
    """
    model = Model(
        name="SIR",
        compartments=["S", "I", "R"],
        infected=["I"],
        parameters={"beta": 1.7, "gamma": 0.5},
        initial={"S": 762, "I": 1},
        flows={
            "infection": Transmission("S", "I", "beta", infectious=["I"]),
            "recovery": Flow("I", "R", "gamma"),
        },
        outputs={"prevalence": _prevalence},
        time_unit="day",
    )
    return described(model, TEXTBOOK)


def seir() -> Model:
    """SIR with an exposed stage before the infectious one; time in days.

    `sigma` is the rate at which the exposed become infectious.

    Example:
        >>> out = je.simulate(je.models.seir(), range(30), params={"sigma": 0.5})
    """
    model = Model(
        name="SEIR",
        compartments=["S", "E", "I", "R"],
        infected=["E", "I"],
        parameters={"beta": 1.7, "sigma": 1.0, "gamma": 0.5},
        initial={"S": 762, "I": 1},
        flows={
            "infection": Transmission("S", "E", "beta", infectious=["I"]),
            "onset": Flow("E", "I", "sigma"),
            "recovery": Flow("I", "R", "gamma"),
        },
        outputs={"prevalence": _prevalence},
        time_unit="day",
    )
    return described(model, TEXTBOOK)
