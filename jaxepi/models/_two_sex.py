"""Sani, Kroese and Pollett, "Stochastic models for the spread of HIV in a mobile heterosexual
population". The equation numbers are those of the paper's transition rates."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError, unknown
from jaxepi._base.limits import require_memory
from jaxepi._declaration import Flow, Infection, Inflow, Migration, Model
from jaxepi._declaration.alignment import Positions
from jaxepi._declaration.inputs import as_axes
from jaxepi._numerics.elementary import share
from jaxepi._numerics.tracing import is_traced
from jaxepi.models._descriptions import TWO_SEX, described

# Susceptible and infected females, then males.
_COMPARTMENTS = ("SF", "IF", "SM", "IM")


def _active(t: Any, x: Any, p: Any) -> Any:
    return x.SF + x.IF + x.SM + x.IM


def _aids(t: Any, x: Any, p: Any) -> Any:
    return p.N - _active(t, x, p)


def _replacements(t: Any, x: Any, p: Any) -> Any:
    # Arrivals are not paired with deaths, so A can dip below 0.
    return jnp.maximum(p.mu * p.N + p.delta * _aids(t, x, p), 0)


def _across(beta: Any, prevalence: Any) -> Any:
    if jnp.shape(beta) != 2 * prevalence.shape:
        raise InputError(
            f"beta must be a matrix of shape {2 * prevalence.shape}, where row r holds the rates "
            f"at which each patch infects patch r, not of shape {jnp.shape(beta)}."
        )
    return beta @ prevalence


def _within(beta: Any, prevalence: Any) -> Any:
    return jnp.multiply(beta, prevalence)


def _on_females(force: Any, t: Any, x: Any, p: Any) -> Any:  # (1)
    return force(p.beta_F, share(x.IM, x.SM + x.IM))


def _on_males(force: Any, t: Any, x: Any, p: Any) -> Any:
    return force(p.beta_M, share(x.IF, x.SF + x.IF))


def _infections(force: Any) -> dict[str, Any]:
    return {
        "infection_F": Infection("SF", "IF", partial(_on_females, force)),
        "infection_M": Infection("SM", "IM", partial(_on_males, force)),
    }


def _new_females(t: Any, x: Any, p: Any) -> Any:
    return p.alpha * _replacements(t, x, p)


def _new_males(t: Any, x: Any, p: Any) -> Any:
    return (1 - p.alpha) * _replacements(t, x, p)


def _prevalence(t: Any, x: Any, p: Any) -> Any:
    return share(x.IF + x.IM, _active(t, x, p))


def _travel(t: Any, x: Any, p: Any) -> Any:  # (6)
    return p.rho * share(p.U, _active(t, x, p))[:, None]


# Made once, so that every call returns a model that shares the same compiled code.
_WITHIN, _ACROSS = _infections(_within), _infections(_across)
_RECRUITMENT = {
    "closed": {  # (2), (4)
        "recruitment_F": Inflow("SF", _new_females),
        "recruitment_M": Inflow("SM", _new_males),
    },
    "open": {  # (3), (5)
        "recruitment_F": Inflow("SF", "B"),
        "recruitment_M": Inflow("SM", "B"),
    },
}
_LOSSES = {
    **{f"death_{name}": Flow(name, None, "mu") for name in _COMPARTMENTS},
    "aids_F": Flow("IF", None, "gamma"),
    "aids_M": Flow("IM", None, "gamma"),
}
_TRAVEL = {f"travel_{name}": Migration(name, "patch", _travel) for name in _COMPARTMENTS}
_OUTPUTS = {"prevalence": _prevalence}


def _beta(p: Any) -> Any:
    return p.beta


def _open_start(p: Any) -> dict[str, Any]:
    return {"SF": 50_000, "SM": 50_000, "IM": p.seeded}


def _closed_start(p: Any) -> dict[str, Any]:
    seeded = jnp.minimum(p.seeded, p.N)
    return {"SF": (p.N - seeded) / 2, "SM": (p.N - seeded) / 2, "IM": seeded}


def _build(name: str, population: str, flows: Any, axes: Any, **parameters: Any) -> Model:
    if population not in ("closed", "open"):
        raise unknown("population", population, ["closed", "open"])
    closed = population == "closed"
    seeded = 100 * (np.arange(len(axes["patch"])) == 0) if axes else 100
    recruitment = {"N": 100_000 + seeded, "alpha": 0.5, "delta": 0.05} if closed else {"B": 1000}
    model = Model(
        name=f"{name}, {population} population",
        compartments=_COMPARTMENTS,
        infected=["IF", "IM"],
        axes=axes,
        parameters={
            **parameters,
            "beta_F": _beta,
            "beta_M": _beta,
            "mu": 0.02,
            "gamma": 0.08,
            **recruitment,
            "seeded": seeded,
        },
        initial=_closed_start if closed else _open_start,
        flows={**_RECRUITMENT[population], **flows, **_LOSSES},
        outputs={"A": _aids, **_OUTPUTS} if closed else _OUTPUTS,
        time_unit="year",
    )
    return described(model, TWO_SEX)


def _patches(patches: Any) -> tuple[Any, int]:
    counted = isinstance(patches, Integral)
    axes = as_axes({"patch": range(1, int(patches) + 1) if counted else patches})
    axes = as_axes({"patch": Positions(axes["patch"])}) if counted else axes
    count = len(axes["patch"])
    require_memory(24 * count**2, f"Coupling {count:,} patches", "Use fewer patches.")
    return axes, count


def hiv_two_sex(population: str = "closed") -> Model:
    """Heterosexual HIV in one population (Sani, Kroese and Pollett); time in years.

    `beta` is the rate of transmission. To make it differ by sex, set `beta_F` (males infect
    females) or `beta_M`; each follows `beta` otherwise. `mu` is the rate of leaving the active
    population, `gamma` that of progression to AIDS, and `seeded` the infected males at the start.

    Args:
        population: "closed": `N` people, of whom the output `A` have AIDS and die of it at rate
            `delta`; all who leave are replaced, a share `alpha` by females. Or "open": `B` of
            each sex arrive a year.

    Example:
        >>> out = je.simulate(je.models.hiv_two_sex("open"), range(100), params={"beta_F": 0.8})
    """
    return _build("Two-sex HIV", population, _WITHIN, None, beta=0.5)


def hiv_patches(population: str = "closed", patches: int | Sequence[Any] = 10) -> Model:
    """`hiv_two_sex` in patches that infect one another, while nobody moves; time in years.

    `beta[r, j]` is the rate at which patch j infects patch r: 0.5 within a patch and from the
    first patch, where the epidemic starts, and 0.01 otherwise. This is the transpose of the matrix
    in the paper's text, and the one that gives its tables. Other parameters may differ by patch.

    Args:
        population: "closed" or "open", as for `hiv_two_sex`.
        patches: Their labels, or their number, for labels from 1.

    Example:
        >>> out = je.simulate(je.models.hiv_patches("open", patches=3), range(100))
    """
    axes, count = _patches(patches)
    beta = np.where(np.eye(count, dtype=bool) | (np.arange(count) == 0), 0.5, 0.01)
    return _build("Two-sex HIV in patches", population, _ACROSS, axes, beta=beta)


def hiv_mobility(patches: int | Sequence[Any] = 10) -> Model:
    """The open `hiv_two_sex` in patches between which people move; time in years.

    `U` people leave each patch a year, and a share `rho[r, j]` of those from patch r go to patch
    j; by default the others share them equally. `beta` acts within a patch, and may vary by patch.

    Args:
        patches: Their labels, or their number, for labels from 1.

    Example:
        >>> out = je.simulate(je.models.hiv_mobility(patches=3), range(100), params={"U": 500})
    """
    axes, count = _patches(patches)
    rho = (1 - np.eye(count)) / max(count - 1, 1)
    flows = {**_WITHIN, **_TRAVEL}
    return _build("Two-sex HIV with mobility", "open", flows, axes, beta=0.5, U=10, rho=rho)


def partnership_beta(duration: ArrayLike, contacts: ArrayLike, risk: ArrayLike) -> Array:
    """The transmission rate that partnership figures imply (Sani, Kroese and Pollett, Remark 2.1).

    It is `(1 - (1 - risk) ** (contacts * duration)) / duration`.

    Args:
        duration: The length of a partnership, T, in the model's unit of time.
        contacts: Sexual contacts per unit of time within a partnership, c.
        risk: The chance that one contact with an infected partner transmits, h.

    Example:
        >>> beta = je.models.partnership_beta(duration=0.5, contacts=100, risk=0.005)
        >>> out = je.simulate(je.models.hiv_two_sex(), range(100), params={"beta": beta})
    """
    T, c, h = (jnp.asarray(each, float) for each in (duration, contacts, risk))
    valid = (T > 0) & (c >= 0) & (h >= 0) & (h <= 1)
    if not is_traced(valid) and not valid.all():
        raise InputError(
            "A partnership needs a positive duration, contacts that are not negative and a risk "
            f"from 0 to 1, not {duration}, {contacts} and {risk}."
        )
    certain = h == 1
    escape = c * T * jnp.log1p(-jnp.where(certain, 0, h))
    return jnp.where(valid, jnp.where(certain, c > 0, -jnp.expm1(escape)) / T, jnp.nan)
