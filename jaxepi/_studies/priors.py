"""A study's priors as numpyro distributions."""

import inspect
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._studies.error_context import within
from jaxepi._studies.fields import check_numbers, spelt_as
from jaxepi._studies.schema import Prior
from jaxepi._studies.study import SCHEDULES, Study
from jaxepi._studies.truncated import truncate

FAMILIES = (
    *("Normal", "LogNormal", "HalfNormal", "TruncatedNormal", "Uniform", "LogUniform", "Beta"),
    *("BetaProportion", "Gamma", "InverseGamma", "Exponential", "Weibull", "Pareto", "StudentT"),
    *("Cauchy", "HalfCauchy", "Laplace", "Logistic", "Dirichlet", "MultivariateNormal"),
)


def build_priors(study: Study) -> dict[str, Any]:
    """The priors by name, as `fit` takes them."""
    priors = {}
    for name, prior in study.document.priors.items():
        with within(f"priors.{name}"):
            found = distribution(prior)
            if prior.times is not None:
                found = _expanded(
                    found, (len(prior.times), *(prior.shape or found.batch_shape[1:]))
                )
                found = SCHEDULES[str(prior.kind)](study.times(prior.times), found)
            elif prior.shape is not None:
                found = _expanded(found, tuple(prior.shape))
            priors[name] = found
    return priors


def _expanded(found: dist.Distribution, shape: tuple[int, ...]) -> dist.Distribution:
    try:
        if all(shape):
            return found.expand(shape)
    except ValueError:
        pass
    raise InputError(f"Its arguments have shape {found.batch_shape}, which does not fit {shape}.")


def distribution(prior: Prior) -> dist.Distribution:
    """The named family; `low` and `high` truncate one that has no arguments of those names."""
    name = spelt_as(prior.family, FAMILIES)
    if name is None:
        raise unknown("family", prior.family, FAMILIES)
    name = "Normal" if name == "TruncatedNormal" else name
    family = getattr(dist, name)
    signature = inspect.signature(family.__init__).parameters
    known = [key for key in signature if key not in ("self", "validate_args")]
    arguments = {}
    for key, value in (prior.model_extra or {}).items():
        if key not in (*known, "low", "high"):
            error = unknown("key", key, [*known, "low", "high", *Prior.model_fields])
            raise InputError(f"{error} The arguments of {name} are {listing(known)}.")
        try:
            arguments[key] = np.asarray(check_numbers(value), float)
        except ValueError as error:
            raise InputError(f"{key} {error}") from None
    # numpyro's defaults, such as a scale of 1, would pass for a choice that nobody made.
    needed = known[:2] if name == "MultivariateNormal" else known
    if lacking := [key for key in needed if key not in arguments]:
        raise InputError(f"{name} needs {listing(lacking)}.")
    try:
        np.broadcast_shapes(*(each.shape for each in arguments.values()))
        if np.any(arguments.get("low", -np.inf) >= arguments.get("high", np.inf)):
            raise InputError("low must be less than high.")
        limits: dict[str, Any] = {
            key: arguments.pop(key) for key in ("low", "high") if key in {*arguments} - {*known}
        }
        for key, constraint in family.arg_constraints.items():
            checkable = key in arguments and not dist.constraints.is_dependent(constraint)
            if checkable and not np.all(constraint(jnp.asarray(arguments[key]))):
                kind = str(constraint).replace("lower_bound=", "").replace("upper_bound=", "")
                raise InputError(f"{key} cannot be {arguments[key]}: {name} needs it to be {kind}.")
        found = family(**{key: jnp.asarray(value) for key, value in arguments.items()})
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} cannot take these arguments: {error}") from None
    return truncate(found, limits) if limits else found
