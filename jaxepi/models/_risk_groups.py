"""Pertsev and Leonenko, "Discrete stochastic model of HIV infection spread within a heterogeneous
population"."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi._declaration import StepModel
from jaxepi.models._descriptions import RISK_GROUPS, described
from jaxepi.models._rates import TOTALS
from jaxepi.models._strata import fitted, labels, require_experiment

_GROUPS = ("adapted", "high_risk", "alcohol", "drugs")

_PAPER = {  # Section 4; chances are for one day
    "rho": [0.999945, 0.999932, 0.999863, 0.999849],
    "gamma": [0.999781, 0.999781, 0.999753, 0.9995891],
    "f": [24.11, 34.25, 0, 0],
    "p": [
        [0, 2.7394e-4, 0, 0],
        [1.6437e-4, 0, 0.548e-4, 0.274e-4],
        [0, 2.7394e-4, 0, 0],
        [0, 3.2871e-4, 0, 0],
    ],
    "q": [[0, 0, 0, 0], [1.6437e-4, 0, 0, 0], [0, 3.8349e-4, 0, 0], [0, 4.1087e-4, 0, 0]],
    "r": [
        [5.4795e-11, 5.48e-11, 0, 0],
        [5.4795e-11, 5.48e-11, 2.74e-11, 2.74e-11],
        [0, 5.48e-11, 8.22e-11, 0],
        [0, 8.22e-11, 0, 1.37e-10],
    ],
}
_SUSCEPTIBLE = [294_640, 442_614, 59_015, 25_292]
# For each experiment, the multiple of r and the infected at the start.
_EXPERIMENTS = {1: (1, [0, 0, 200_000, 400_000]), 2: (10, [0, 0, 50_000, 100_000])}


def _step(t: Any, x: Any, p: Any, draw: Any) -> dict[str, Any]:
    n = len(x.S)
    people = jnp.stack([x.S, x.I])
    survival = jnp.stack([fitted(p, name, (n,)) for name in ("rho", "gamma")])[..., None]
    movement = jnp.stack([fitted(p, name, (n, n), matrix=True) for name in ("p", "q")])

    # Survival (1.1) and then movement (1.3) make one multinomial, with the deaths on its diagonal.
    own = np.eye(n, dtype=bool)
    fates = draw.multinomial(people, jnp.where(own, 1 - survival, survival * movement))
    deaths = jnp.where(own, fates, 0).sum(-1)
    arrivals = jnp.where(own, 0, fates).sum(-2)
    staying = people - fates.sum(-1)

    # The infected who survive transmit from the group in which they began the day.
    escape = (jnp.log1p(-fitted(p, "r", (n, n), matrix=True)) * (x.I - deaths[1])).sum(-1)
    infection = draw.binomial(staying[0], -jnp.expm1(escape))  # (1.5), (1.6)
    inflow = draw.poisson(fitted(p, "f", (n,)))
    return {  # (1.7)
        "S": staying[0] + arrivals[0] - infection + inflow,
        "I": staying[1] + arrivals[1] + infection,
        "infection": infection,
        "inflow": inflow,
        "death_S": deaths[0],
        "death_I": deaths[1],
    }


def hiv_risk_groups(
    experiment: int = 1,
    *,
    groups: int | Sequence[str] = _GROUPS,
    parameters: Mapping[str, Any] | None = None,
    initial: Any = None,
) -> StepModel:
    """HIV among groups at different risk (Pertsev and Leonenko); a step is one day.

    Each day people survive (`rho` for `S`, `gamma` for `I`), then move from row to column (`p` for
    `S`, `q` for `I`; the diagonals are ignored). Then the susceptible who stayed in group i are
    infected with chance `r[i, j]` by each infected person of group j, and a Poisson number of mean
    `f` join. The outputs `susceptible`, `infected` and `prevalence` cover all groups. The flows
    are `infection`, `inflow`, `death_S` and `death_I`.

    Args:
        experiment: 1, in which the infection dies out, or 2, with ten times the contacts.
        groups: Their labels, or their number. Unless there are four, each has by default the values
            of the paper's first group and 1000 infected, and nobody moves.
        parameters: Values that replace the defaults; any may vary with time.
        initial: Values that replace the defaults, or a function of `(p, draw)` for a random start.

    Example:
        >>> model = je.models.hiv_risk_groups(experiment=2)
        >>> out = je.simulate(model, [0, 365], je.ChainBinomial(), runs=10, seed=1)
    """
    require_experiment(experiment, _EXPERIMENTS)
    multiple, infected = _EXPERIMENTS[experiment]
    n = len(groups := labels("group", groups))
    values = {name: np.array(value) for name, value in _PAPER.items()}
    values["r"] = multiple * values["r"]
    start: dict[str, Any] = {"S": _SUSCEPTIBLE, "I": infected}
    if n != len(_GROUPS):
        values = {name: np.full((n,) * each.ndim, each.flat[0]) for name, each in values.items()}
        start = {"S": _SUSCEPTIBLE[0], "I": 1000}
    model = StepModel(
        name="HIV in risk groups",
        compartments=["S", "I"],
        infected=["I"],
        axes={"group": groups},
        parameters=values,
        initial=start,
        step=_step,
        infections={"infection": "I"},
        flows=["infection", "inflow", "death_S", "death_I"],
        outputs=TOTALS,
        time_unit="day",
    )
    if parameters is not None or initial is not None:
        model = model.bind(parameters, initial).replace()
    return described(model, RISK_GROUPS)._with(structure="risk groups")
