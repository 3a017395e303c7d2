"""HIV at ages 15-49 by CD4 count, with treatment that follows its coverage, after UNAIDS' EPP."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._declaration import Ageing, By, Flow, Inflow, Model, Transmission
from jaxepi._declaration.events import Events
from jaxepi._declaration.layout import StateLayout
from jaxepi._declaration.names import slope
from jaxepi._numerics.elementary import floor, share
from jaxepi._numerics.jaxpr import guard
from jaxepi.models._descriptions import STAGES, described

_CD4 = (">500", "350-500", "200-350", "<200")


@guard
def _share_or_nan(value: Any) -> Any:
    """A coverage outside 0 to 1, beyond rounding, spoils the rates and so stops the run."""
    return jnp.where(jnp.abs(value - 0.5) <= 0.5 + 1e-6, value, jnp.nan)


def _require_share(p: Any) -> None:
    if (np.abs(p.coverage - 0.5) > 0.5 + 1e-6).any():
        raise InputError(f"coverage must be from 0 to 1, not {p.coverage}. Write 0.6 for 60%.")


class _Treatment(Flow):
    """A flow that refuses a known coverage outside 0 to 1 before any run."""

    def events(self, name: str, layout: StateLayout) -> dict[str, Events]:
        events = super().events(name, layout)[name]
        return {name: replace(events, checks={"coverage": _require_share})}


def _net_starts(x: Any, p: Any) -> Any:
    """G: people a year who start treatment, less those who stop."""
    with_hiv = x.total("I", "T")
    shortfall = _share_or_nan(p.coverage) * with_hiv - x.total("T")
    return p.catch_up * shortfall + slope(p, "coverage") * with_hiv


def _starting(t: Any, x: Any, p: Any) -> Any:
    weighted = (p.priority * x.total("I", by="cd4")).sum()
    wanted = p.priority * share(floor(_net_starts(x, p)), weighted)
    return wanted / (1 + wanted / p.fastest_start)


def _stopping(t: Any, x: Any, p: Any) -> Any:
    return share(floor(-_net_starts(x, p)), x.total("T"))


def _stays(p: Any) -> Any:
    return jnp.append(1 / (p.pace * p.progression_rate), jnp.inf)


def _entering(t: Any, x: Any, p: Any) -> Any:
    return p.entry_rate * x.total()


def _exit_with_hiv(t: Any, x: Any, p: Any) -> Any:
    return p.exit_factor * p.exit_rate


def _dying_untreated(t: Any, x: Any, p: Any) -> Any:
    return p.pace * p.hiv_mortality


def _incidence(t: Any, x: Any, p: Any) -> Any:
    infectious = x.total("I") + p.treated_infectiousness * x.total("T")
    return p.transmission_rate * share(infectious, x.total())


def _prevalence(t: Any, x: Any, p: Any) -> Any:
    return share(x.total("I", "T"), x.total())


def _on_treatment(t: Any, x: Any, p: Any) -> Any:
    return share(x.total("T"), x.total("I", "T"))


def _new_infections(t: Any, x: Any, p: Any) -> Any:
    return p.population * _incidence(t, x, p) * share(x.total("S"), x.total())


def _hiv_deaths(t: Any, x: Any, p: Any) -> Any:
    untreated = (_dying_untreated(t, x, p) * x.total("I", by="cd4")).sum()
    return p.population * share(untreated + p.treated_mortality * x.total("T"), x.total())


def _start(p: Any) -> dict[str, Any]:
    with_hiv = p.population * p.start_prevalence
    stages = p.start_stages * jnp.exp(p.start_tilt * jnp.arange(len(_CD4)))
    return {
        "S": p.population - with_hiv,
        "I": with_hiv * (1 - p.coverage) * stages / stages.sum(),
        "T": with_hiv * p.coverage,
    }


_FLOWS = {
    "entry": Inflow("S", _entering),
    "infection": Transmission(
        "S",
        "I",
        "transmission_rate",
        infectious={"I": 1, "T": "treated_infectiousness"},
        into={"cd4": "stage_at_infection"},
    ),
    "progression": Ageing("cd4", "stay"),
    "treatment": _Treatment("I", "T", _starting),
    "interruption": Flow("T", "I", _stopping, into={"cd4": "200-350"}),
    "hiv_death_I": Flow("I", None, _dying_untreated),
    "hiv_death_T": Flow("T", None, "treated_mortality"),
    "exit_S": Flow("S", None, "exit_rate"),
    **{f"exit_{name}": Flow(name, None, _exit_with_hiv) for name in "IT"},
    **{f"death_{name}": Flow(name, None, "mortality") for name in "SIT"},
}

_OUTPUTS = {
    "prevalence": _prevalence,
    "incidence": _incidence,
    "on_treatment": _on_treatment,
    "new_infections": _new_infections,
    "hiv_deaths": _hiv_deaths,
}


def hiv_stages() -> Model:
    """HIV at ages 15-49, with four CD4 stages and treatment that follows coverage; time in years.

    Natural history is that of UNAIDS' Spectrum at ages 25-34. Transmission, coverage and
    demography describe no real place: give or fit them. The outputs are `prevalence`, `incidence`
    (the rate among the uninfected) and `on_treatment`; and `new_infections` and `hiv_deaths`, which
    are people a year in a population of the size `population`.

    Example:
        >>> coverage = je.Interpolated([15, 35], [0, 0.8])
        >>> out = je.simulate(je.models.hiv_stages(), range(41), params={"coverage": coverage})
    """
    model = Model(
        name="HIV by CD4 stage, with treatment",
        compartments={"S": [], "I": ["cd4"], "T": []},
        axes={"cd4": _CD4},
        infected=["I", "T"],
        parameters={
            "transmission_rate": 0.2,
            "treated_infectiousness": 0.2,
            "stage_at_infection": By("cd4", [0.607, 0.393, 0, 0]),
            "progression_rate": [0.137, 0.213, 0.220],
            "hiv_mortality": By("cd4", [0.004, 0.010, 0.040, 0.414]),
            "pace": 1.0,
            "stay": By("cd4", _stays),
            "coverage": 0.0,
            "priority": By("cd4", [1, 2, 10, 100]),
            "catch_up": 4.0,
            "fastest_start": 6.0,
            "treated_mortality": 0.005,
            "entry_rate": 0.045,
            "exit_rate": 0.012,
            "exit_factor": 1.0,
            "mortality": 0.004,
            "population": 1e6,
            "start_prevalence": 0.01,
            "start_stages": By("cd4", [0.4, 0.35, 0.18, 0.07]),
            "start_tilt": 0.0,
        },
        initial=_start,
        flows=_FLOWS,
        outputs=_OUTPUTS,
        time_unit="year",
    )
    return described(model, STAGES)
