"""A study's priors as numpyro distributions."""

from typing import Any

import numpy as np

import jaxepi
from jaxepi._base.errors import InputError, unknown
from jaxepi._calibration.random_walk import SETTINGS
from jaxepi._declaration.labels import bare
from jaxepi._declaration.values import as_floats
from jaxepi._studies.error_context import within
from jaxepi._studies.families import build_distribution, distribution, expanded, family_of
from jaxepi._studies.fields import spelt_as
from jaxepi._studies.model_source import call
from jaxepi._studies.parameters import fixed_value
from jaxepi._studies.schema import Prior
from jaxepi._studies.study import SCHEDULES, Study
from jaxepi._studies.truncated import median


def build_priors(study: Study) -> dict[str, Any]:
    """The priors by name, as `fit` takes them."""
    priors = {}
    for name, prior in study.document.priors.items():
        with within(f"priors.{name}"):
            priors[name] = _prior(study, prior)
    return priors


def _prior(study: Study, prior: Prior) -> Any:
    """A distribution, a schedule of them, a random walk, or a function of `p` for a hierarchy."""
    if _is_walk(prior):
        return _walk(study, prior)
    known = [*study.document.priors, *study.model.parameters]
    if prior.times is None:
        return build_distribution(prior, known)
    if prior.reads():
        raise InputError("With kind and times its arguments are numbers, and not names.")
    found = distribution(*family_of(prior))
    shape = [len(study.model.axes[axis]) for axis in prior.by] or prior.shape
    found = expanded(found, (len(prior.times), *(shape or found.batch_shape[1:])))
    return SCHEDULES[str(prior.kind)](study.times(prior.times), found)


def _is_walk(prior: Prior) -> bool:
    return spelt_as(prior.family, ["RandomWalk"]) is not None


def _walk(study: Study, prior: Prior) -> "jaxepi.RandomWalk":
    for key in prior.given("kind", "times", "shape"):
        raise InputError(f"A RandomWalk takes no {key}. It steps every so often, in each stratum.")
    settings = dict(prior.model_extra or {})
    for key in ("first", *SETTINGS):
        with within(key):
            settings |= {key: _setting(study, settings[key])} if key in settings else {}
    return call(jaxepi.RandomWalk, settings, "RandomWalk")


def _setting(study: Study, given: Any) -> Any:
    """A walk's setting, in which a table is a family with its arguments, or values by time."""
    if not isinstance(given, dict):
        return given
    if "family" in given or given.keys().isdisjoint({"times", "values"}):
        return _prior(study, inner_prior(given))
    if given.keys() != {"times", "values"} or not all(type(a) is list for a in given.values()):
        raise InputError("To change with time, it takes the lists times and values, and no more.")
    values = [_setting(study, each) for each in given["values"]]
    return jaxepi.Piecewise(study.times(given["times"]), values)


def inner_prior(given: dict[str, Any]) -> Prior:
    """A family with its arguments, written as the value of another key."""
    if not isinstance(given.get("family"), str) or given.keys() & {"by", "kind", "times", "shape"}:
        raise InputError("It must be a number, a name, or a family with only its arguments.")
    return Prior.model_validate(given)


def typical_value(study: Study, name: str) -> Any:
    """The value that a parameter with only a prior has until it is fitted: the prior's median."""
    prior, axes = study.document.priors[name], study.model.axes
    for axis in (axis for axis in prior.by if axis not in axes):
        raise unknown("axis", axis, axes, "by")
    if prior.by != [axis for axis in axes if axis in prior.by]:
        raise InputError(f"by must list its axes once each, in the order {list(axes)}.")
    value = _median(study, prior, (name,))
    value = value.mean(0) if prior.times and value.ndim else value
    shape = tuple(len(axes[axis]) for axis in prior.by) or tuple(prior.shape or value.shape)
    try:
        value = np.broadcast_to(value, shape)
    except ValueError:
        raise InputError(f"Its arguments have shape {value.shape}, not {shape}.") from None
    return jaxepi.By(prior.by, value) if prior.by else value


def _median(study: Study, given: Any, above: tuple[str, ...]) -> np.ndarray:
    """The median of a prior, given those of the priors that it names. `above` led to it."""
    document = study.document
    if isinstance(given, str):
        if given in above:
            raise InputError(f"Priors are defined in a circle: {' -> '.join([*above, given])}.")
        fixed = document.parameters.get(given)
        own = study.model.parameters.get(given) if fixed is None else fixed_value(study, fixed)
        if (found := document.priors.get(given, bare(own))) is None or callable(found):
            raise unknown("prior or constant parameter", given, [*document.priors])
        return np.asarray(_median(study, found, (*above, given)).mean())
    prior = inner_prior(given) if isinstance(given, dict) else given
    if not isinstance(prior, Prior):
        return as_floats(prior, "The value")
    if _is_walk(prior):
        return _median(study, (prior.model_extra or {}).get("first", 1.0), above)
    family, arguments = family_of(prior)
    return median(distribution(family, {k: _median(study, v, above) for k, v in arguments.items()}))
