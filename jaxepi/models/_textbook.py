"""The textbook models, at the scale of the 1978 influenza outbreak in a boarding school."""

from typing import Any

from jaxepi._declaration import Flow, Infection, Model
from jaxepi.models._rates import parameter
from jaxepi.models._shares import share


def _prevalence(t: Any, x: Any, p: Any) -> Any:
    return share(x.I, sum(x[name] for name in x))


def _force(t: Any, x: Any, p: Any) -> Any:
    return p.beta * _prevalence(t, x, p)


# Made once, so that every call returns a model that shares the same compiled code.
_RECOVERY = Flow("I", "R", parameter("gamma"))
_ONSET = Flow("E", "I", parameter("sigma"))


def sir() -> Model:
    """Susceptible, infectious and recovered, in a closed population; time in days.

    `beta` is the rate of transmission and `gamma` the rate of recovery.

    Example:
        >>> out = je.simulate(je.models.sir(), range(15))
    """
    return Model(
        name="SIR",
        compartments=["S", "I", "R"],
        infected=["I"],
        parameters={"beta": 1.7, "gamma": 0.5},
        initial={"S": 762, "I": 1},
        flows={"infection": Infection("S", "I", _force), "recovery": _RECOVERY},
        outputs={"prevalence": _prevalence},
        time_unit="day",
    )


def seir() -> Model:
    """SIR with an exposed stage before the infectious one; time in days.

    `sigma` is the rate at which the exposed become infectious.

    Example:
        >>> out = je.simulate(je.models.seir(), range(30), params={"sigma": 0.5})
    """
    return Model(
        name="SEIR",
        compartments=["S", "E", "I", "R"],
        infected=["E", "I"],
        parameters={"beta": 1.7, "sigma": 1.0, "gamma": 0.5},
        initial={"S": 762, "I": 1},
        flows={"infection": Infection("S", "E", _force), "onset": _ONSET, "recovery": _RECOVERY},
        outputs={"prevalence": _prevalence},
        time_unit="day",
    )
