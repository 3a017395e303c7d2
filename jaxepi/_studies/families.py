"""The families of distribution that a study may name, and their arguments."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxepi._base.errors import InputError, hint, listing, unknown
from jaxepi._declaration.names import Names
from jaxepi._studies.fields import check_numbers, spelt_as
from jaxepi._studies.functions import value_of
from jaxepi._studies.schema import Prior
from jaxepi._studies.truncated import truncate

FAMILIES = (
    *("Normal", "LogNormal", "HalfNormal", "TruncatedNormal", "Uniform", "LogUniform", "Beta"),
    *("BetaProportion", "Gamma", "InverseGamma", "Exponential", "Weibull", "Pareto", "StudentT"),
    *("Cauchy", "HalfCauchy", "Laplace", "Logistic", "Dirichlet", "MultivariateNormal"),
)


def build_distribution(prior: Prior, known: Sequence[str]) -> Any:
    """A family with its arguments; or a function of `p` for it, if some are `known` names."""
    family, arguments = family_of(prior)
    shape = None if prior.shape is None else tuple(prior.shape)
    named = {key: value for key, value in arguments.items() if isinstance(value, str)}
    for key, name in (each for each in named.items() if each[1] not in known):
        raise InputError(
            f"{key} must be a finite number, or the name of a prior or a parameter, not "
            f"{name!r}. {hint(name, known)}"
        )
    if not named:
        found = distribution(family, arguments)
        return found if shape is None else expanded(found, shape)
    if _limits(family, arguments) and family is not dist.Normal:
        raise InputError("With a name among its arguments, only Normal can be truncated.")
    return partial(_conditional, family, arguments, shape)


def _argument_names(family: Any) -> list[str]:
    signature = inspect.signature(family.__init__).parameters
    return [key for key in signature if key not in ("self", "validate_args")]


def _limits(family: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """`low` and `high` truncate a family that has no arguments of those names."""
    return {key: value for key, value in arguments.items() if key not in _argument_names(family)}


def family_of(prior: Prior) -> tuple[Any, dict[str, Any]]:
    """The numpyro class that is named, and its arguments as arrays or names."""
    if (name := spelt_as(prior.family, FAMILIES)) is None:
        raise unknown("family", prior.family, [*FAMILIES, "RandomWalk"])
    name = "Normal" if name == "TruncatedNormal" else name
    family = getattr(dist, name)
    known = _argument_names(family)
    arguments: dict[str, Any] = {}
    for key, value in (prior.model_extra or {}).items():
        if key not in (*known, "low", "high"):
            error = unknown("key", key, [*known, "low", "high", *Prior.model_fields])
            raise InputError(f"{error} The arguments of {name} are {listing(known)}.")
        if isinstance(value, str):
            arguments[key] = value
            continue
        try:
            arguments[key] = np.asarray(check_numbers(value), float)
        except ValueError as error:
            raise InputError(f"{key} {error}") from None
        _require_support(family, key, arguments[key])
    # numpyro's defaults, such as a scale of 1, would pass for a choice that nobody made.
    needed = known[:2] if name == "MultivariateNormal" else known
    if lacking := [key for key in needed if key not in arguments]:
        raise InputError(f"{name} needs {listing(lacking)}.")
    return family, arguments


def _require_support(family: Any, key: str, value: np.ndarray) -> None:
    constraint = family.arg_constraints.get(key)
    if constraint is None or dist.constraints.is_dependent(constraint):
        return
    if value.ndim < constraint.event_dim or not np.all(constraint(jnp.asarray(value))):
        kind = str(constraint).replace("lower_bound=", "").replace("upper_bound=", "")
        raise InputError(f"{key} cannot be {value}: {family.__name__} needs it to be {kind}.")


def distribution(family: Any, arguments: dict[str, np.ndarray]) -> dist.Distribution:
    limits = _limits(family, arguments)
    try:
        np.broadcast_shapes(*(each.shape for each in arguments.values()))
        if np.any(arguments.get("low", -np.inf) >= arguments.get("high", np.inf)):
            raise InputError("low must be less than high.")
        found = family(**{k: jnp.asarray(v) for k, v in arguments.items() if k not in limits})
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"{family.__name__} cannot take these arguments: {error}") from None
    return truncate(found, limits) if limits else found


def _conditional(
    family: type, arguments: dict[str, Any], shape: tuple[int, ...] | None, p: Names
) -> dist.Distribution:
    """A prior whose arguments are other quantities."""
    make = dist.TruncatedNormal if _limits(family, arguments) else family
    found = make(**{key: value_of(value, p) for key, value in arguments.items()})
    return found if shape is None else expanded(found, shape)


def expanded(found: dist.Distribution, shape: tuple[int, ...]) -> dist.Distribution:
    try:
        if all(shape):
            return found.expand(shape)
    except ValueError:
        pass
    raise InputError(f"Its arguments have shape {found.batch_shape}, which does not fit {shape}.")
