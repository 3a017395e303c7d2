"""Pertsev and Leonenko, "Analysis of a stochastic model for the spread of tuberculosis with regard
to reproduction and seasonal immigration of individuals"."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError
from jaxepi._declaration import StepModel
from jaxepi._declaration.values import as_floats
from jaxepi._numerics.tracing import is_traced
from jaxepi.models import _childhood
from jaxepi.models._descriptions import TUBERCULOSIS, described
from jaxepi.models._draws import moves, together
from jaxepi.models._strata import require_experiment

# Uninfected, latent, ill without (D) and with (B) bacterial excretion; 0 marks the detected.
_COHORTS = ("S", "L", "D", "B", "D0", "B0")
_MEAN_GAP = {1: math.inf, 2: 90, 3: 30, 4: 10}

_PAPER = {  # Section 3; chances are for one day
    "rho_S": 0.99995,
    "rho_L": 0.99995,
    "rho_D": 0.999,
    "rho_B": 0.992,
    "rho_D0": 0.9998,
    "rho_B0": 0.9992,
    "r_B": 2,
    "gamma_B0": 0.2,
    "lambda_S": 2e-5,
    "delta_S": 1e-3,
    "lambda_L": 2e-5,
    "delta_L": 1e-4,
    "age_bands": [3000],
    "lambda_j": [1e-6, 1e-5],
    "delta_j": 1e-4,
    "theta_L": 0.00015,
    "p_S_D": 0.05,
    "p_D_L": 0.001,
    "p_D_B": 0.002,
    "p_D_D0": 0.004,
    "p_B_D": 0.005,
    "p_B_B0": 0.009,
    "p_D0_L": 0.012,
    "p_D0_B0": 0.008,
    "p_B0_D0": 0.007,
    "phi_N": 50,
    "sigma": 0.92,
    "f_S": 40,
    "f_L": 5,
    "phi_S": 180,
    "phi_L": 230,
    "phi_D": 15,
    "phi_B": 10,
    "phi_D0": 8,
    "phi_B0": 12,
}


def _step(t: Any, x: Any, p: Any, draw: Any) -> dict[str, Any]:
    # Survivors (1.9), whether a pulse comes, and f_S and f_L, which need not be whole numbers.
    trials = {name: x[name] for name in _COHORTS} | {"pulse": 1}
    chances = {name: p[f"rho_{name}"] for name in _COHORTS} | {"pulse": 1 / p.m_v}
    for name in ("f_S", "f_L"):
        trials[name] = jnp.maximum(jnp.ceil(p[name]), 1)
        chances[name] = p[name] / trials[name]
    alive = together(draw.binomial, trials, chances)
    pulses = alive["pulse"] + (jnp.sum(jnp.ceil(p.pulses - t) == 1) if "pulses" in p else 0)

    # Immigrants, contact places (1.10), and the children who live to come of age (1.20).
    births, cohort = _childhood.born(t, x, p.phi_N)
    means = {name: pulses * p[f"phi_{name}"] for name in _COHORTS}
    means |= {"places": p.r_B * (alive["B"] + p.gamma_B0 * alive["B0"]), "N": p.sigma * cohort}
    new = together(draw.poisson, means)

    history, nu = _childhood.exposed(t, x, p, new["places"])  # (1.21)
    mu_S = -jnp.expm1(new["places"] * jnp.log1p(-p.lambda_S * p.delta_S))  # (1.11)
    reinfected = -jnp.expm1(new["places"] * jnp.log1p(-p.lambda_L * p.delta_L))
    u = moves(
        draw,
        {**alive, "N": new["N"]},
        {
            "S": {"L": mu_S * (1 - p.p_S_D), "D": mu_S * p.p_S_D},  # (1.12), (1.13)
            "L": {"D": p.theta_L + (1 - p.theta_L) * reinfected},  # (1.14)
            "D": {"L": p.p_D_L, "B": p.p_D_B, "D0": p.p_D_D0},  # (1.16)-(1.19)
            "B": {"D": p.p_B_D, "B0": p.p_B_B0},
            "D0": {"B0": p.p_D0_B0, "L": p.p_D0_L},
            "B0": {"D0": p.p_B0_D0},
            "N": {"L": nu},  # (1.22)
        },
    )
    early = x.day < len(x.births) - 2  # Until day tau, those who come of age were born before.
    f_S = jnp.where(early, alive["f_S"], new["N"] - u["N", "L"])
    f_L = jnp.where(early, alive["f_L"], u["N", "L"])

    after = {name: alive[name] + new[name] for name in _COHORTS}  # (1.1)-(1.6)
    after["S"], after["L"] = after["S"] + f_S, after["L"] + f_L
    for (source, target), count in u.items():
        if source != "N":
            after[source], after[target] = after[source] - count, after[target] + count
    return {
        **after,
        **history,
        "births": births,
        "day": x.day + 1,
        "infection": u["S", "L"] + u["S", "D"],
        "infection_L": u["S", "L"],
        "infection_D": u["S", "D"],
        "infection_N": f_L,
        "activation": u["L", "D"],
        "detection": u["D", "D0"] + u["B", "B0"],
        "detection_D": u["D", "D0"],
        "detection_B": u["B", "B0"],
        "immigration": sum(new[name] for name in _COHORTS),
    }


def _well(t: Any, x: Any, p: Any) -> Any:
    return x.S + x.L


def _undetected(t: Any, x: Any, p: Any) -> Any:
    return x.D + x.B


def _detected(t: Any, x: Any, p: Any) -> Any:
    return x.D0 + x.B0


def _population(t: Any, x: Any, p: Any) -> Any:
    return sum(x[name] for name in _COHORTS)


_OUTPUTS = {  # (3.1)
    "well": _well,
    "undetected": _undetected,
    "detected": _detected,
    "population": _population,
}


def tb_immigration(
    experiment: int = 1, *, pulses: Sequence[float] | None = None, tau: int = 5840
) -> StepModel:
    """Tuberculosis with births and pulses of immigration (Pertsev and Leonenko); a step is one day.

    Children are exposed by `lambda_j` and `delta_j`: one value for each band that `age_bands`
    marks off, at constant work a step, or one for each of the `tau + 1` days of age. The outputs
    are `well` (S + L), `undetected` (D + B), `detected` (D0 + B0) and `population`. The flows are
    `infection` (of adults: `infection_L` + `infection_D`), `infection_N` (infected children who
    come of age), `activation`, `detection` (`detection_D` + `detection_B`) and `immigration`.

    Args:
        experiment: 1 has no immigration. In 2, 3 and 4 pulses come at random, with a mean gap
            `m_v` of 90, 30 and 10 days.
        pulses: The days of the pulses, in place of random ones.
        tau: The age, in days, after which children join the adults.

    Example:
        >>> model = je.models.tb_immigration(experiment=2)
        >>> yearly = je.simulate(model, range(0, 3651, 365), record="detection")
    """
    require_experiment(experiment, _MEAN_GAP)
    immigration: dict[str, Any] = {"m_v": _MEAN_GAP[experiment]}
    if pulses is not None:
        days = as_floats(pulses, "pulses")
        if not is_traced(days) and not np.isfinite(days).all():
            raise InputError(f"pulses must be finite times, in days, not {pulses!r:.80}.")
        immigration = {"m_v": math.inf, "pulses": days.ravel()}
    model = StepModel(
        name="Tuberculosis with immigration",
        compartments=_COHORTS,
        infected=_COHORTS[1:],
        parameters={**_PAPER, **immigration},
        initial={"S": 250_000, "L": 350_000, "D": 6800, "B": 650, "D0": 2000, "B0": 2500},
        step=_step,
        history=_childhood.history(whole(tau, "tau") + 1),
        infections={"infection_L": "L", "infection_D": "D", "infection_N": "L"},
        flows=["infection", "activation", "detection", "detection_D", "detection_B", "immigration"],
        outputs=_OUTPUTS,
        time_unit="day",
    )
    return described(model, TUBERCULOSIS)._with(structure="tuberculosis")
