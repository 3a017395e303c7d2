"""Pertsev, "Study of solutions of a continuous-discrete model of HIV infection spread"."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi._declaration import Flow, Impulse, Infection, Inflow, Migration, Model
from jaxepi.models._descriptions import REGIONS, described
from jaxepi.models._rates import TOTALS
from jaxepi.models._strata import fitted, labels


def _force(t: Any, x: Any, p: Any) -> Any:
    # There are no contacts between regions (H3).
    beta = fitted(p, "beta", (*x.I.shape, x.I.shape[1]), matrix=True)
    return (beta * x.I[:, None, :]).sum(-1)


_FLOWS = {  # (2.1), (2.2)
    "inflow": Inflow("S", "inflow"),
    "infection": Infection("S", "I", _force),
    "change_S": Migration("S", "group", "change_S"),
    "change_I": Migration("I", "group", "change_I"),
    "migration_S": Migration("S", "region", "migration_S"),
    "migration_I": Migration("I", "region", "migration_I"),
    "death_S": Flow("S", None, "mortality_S"),
    "death_I": Flow("I", None, "mortality_I"),
}


def _illustration(regions: int, groups: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Made-up values, under which movement alone keeps every group at its size."""
    population = 1_200_000 / np.arange(1, regions + 1)
    risk = np.linspace(0, 1, groups)
    shares = 64.0**-risk / (64.0**-risk).sum()
    sizes = np.outer(population, shares)
    activity = 1 + 3 * risk
    change = 0.1 * (np.eye(groups, k=-1) + np.eye(groups, k=1) * shares / shares[:, None])
    migration = 0.02 * (1 - np.eye(regions)) * population / population.sum()
    parameters = {
        "inflow": 0.02 * sizes,
        "beta": 0.025 * np.outer(activity, activity) / population[:, None, None],
        "change_S": change,
        "change_I": change,
        "migration_S": migration,
        "migration_I": migration,
        "mortality_S": 0.02,
        "mortality_I": 0.1,
    }
    infected = np.round(0.002 * activity**2 * sizes)
    return parameters, {"S": np.floor(sizes - infected), "I": infected}


def hiv_regions(
    regions: int | Sequence[str] = ("north", "centre", "south"),
    groups: int | Sequence[str] = ("adapted", "high_risk", "alcohol", "drugs"),
    *,
    parameters: Mapping[str, Any] | None = None,
    initial: Any = None,
    impulses: Sequence[Impulse] = (),
) -> Model:
    """HIV in regions by risk groups, with migration and impulses (Pertsev); time in years.

    The paper has no numbers, so the defaults are illustrative. `S` and `I` have the shape (region,
    group), as `inflow`, `mortality_S` and `mortality_I` may. `beta[region, i, j]` is the rate at
    which one infected person of group j infects one susceptible of group i. People change group
    at the rates `change_S` and `change_I`, shaped (group, group) or (region, group, group), and
    migrate at `migration_S` and `migration_I`, shaped (region, region) or (group, region, region),
    all from row to column. The outputs `susceptible`, `infected` and `prevalence` cover everyone.

    Args:
        regions: Their labels, or their number.
        groups: The risk groups' labels, or their number.
        parameters: Values that replace the defaults; any may vary with time.
        initial: Values that replace the defaults.
        impulses: Sudden changes, such as seasonal migration.

    Example:
        >>> cases = je.Impulse([5, 10], lambda t, x, p: {"S": -0.001 * x.S, "I": 0.001 * x.S})
        >>> out = je.simulate(je.models.hiv_regions(impulses=[cases]), range(21))
    """
    axes = {"region": labels("region", regions), "group": labels("group", groups)}
    values, start = _illustration(*map(len, axes.values()))
    model = Model(
        name="HIV in regions",
        compartments=["S", "I"],
        infected=["I"],
        axes=axes,
        parameters=values,
        initial=start,
        flows=_FLOWS,
        outputs=TOTALS,
        impulses=impulses,
        time_unit="year",
    )
    model = described(model, REGIONS)
    if parameters is None and initial is None:
        return model
    return model.bind(parameters, initial).replace()
