"""Reading the priors that users give: what each stands for in the model, and with what shape."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np
from numpyro.distributions import Distribution

from jaxepi._base.errors import InputError
from jaxepi._calibration.hierarchy import Conditional, Shape, Steps
from jaxepi._calibration.labelled_distributions import (
    aligned_distribution,
    is_labelled_distribution,
    spread_over,
)
from jaxepi._calibration.random_walk import SETTINGS, RandomWalk, Walk
from jaxepi._calibration.walk_settings import Changing, Fixed, Named, Setting, values_of
from jaxepi._declaration import AbstractModel, Piecewise
from jaxepi._declaration.alignment import shape_of
from jaxepi._declaration.extrapolated import Extrapolated
from jaxepi._declaration.placement import warn_if_ambiguous
from jaxepi._declaration.schedules import Schedule, Undrawn
from jaxepi._declaration.targets import Target, aligned_for, axes_for, read_key, shape_in_functions
from jaxepi._declaration.values import Function, as_floats


def interpret(
    model: AbstractModel, priors: Mapping[str, Any], span: tuple[float, float] | None
) -> tuple[dict[str, Any], dict[str, Target]]:
    """The priors by name, and the places of the fitted quantities. A walk adds its own priors."""
    found: dict[str, Any] = {}
    targets: dict[str, Target] = {}
    for key, prior in priors.items():
        if not isinstance(prior, RandomWalk):
            found[key], targets[key] = _interpret(model, key, prior)
        elif span is not None:
            own, places = _walk(model, key, prior, span)
            if taken := [n for n in own if n != key and (n in priors or n in model.parameters)]:
                raise InputError(
                    f"The random walk of {key!r} reports a setting as {taken[0]!r}, and that name "
                    f"is taken. Give the setting as {taken[0]!r}, and its prior under that name."
                )
            found, targets = found | own, targets | places
        if span is None and (key not in found or isinstance(found[key], Conditional)):
            raise InputError(
                f"The prior of {key!r} is a random walk or depends on others, and independent "
                "priors are needed here. Give a fit, or a dict of draws."
            )
    return found, targets


def first_of(key: str) -> str:
    """The name of the prior of a walk's first value."""
    return f"{key}[0]"


def _walk(
    model: AbstractModel, key: str, given: RandomWalk, span: tuple[float, float]
) -> tuple[dict[str, Any], dict[str, Target]]:
    name, initial = read_key(model, key, "priors")
    if initial:
        raise InputError(
            f"A RandomWalk is the prior of a parameter, and {key!r} is an initial value."
        )
    current = model.parameters.get(name)
    shape = getattr(current, "shape", ())
    if isinstance(current, Schedule):
        shape = getattr(current.values, "shape", ())[1:]
    if (own := model.axes_of_parameter(name)) is not None:
        shape = shape_of(own)
    found: dict[str, Any] = {}

    def setting(label: str, value: Any, over: Shape) -> Named | Fixed:
        if isinstance(value, str):
            return Named(value)
        if not callable(value):
            return Fixed(aligned_for(model, Target(name, False), value, f"{label!r}"))
        found[label] = _prior(model, label, Target(name, False), value, over)
        return Named(label)

    start = span[0] if given.start is None else float(model.calendar.convert(given.start))

    def changing(label: str, value: Any) -> Setting | None:
        if not isinstance(value, Schedule):
            return None if value is None else setting(label, value, ())
        steps = np.ceil((model.calendar.convert(value.times) - start) / given.every - 1e-9)
        if isinstance(values := values_of(value), np.ndarray):
            return Changing(steps, Fixed(values))
        found[label] = _prior(model, label, Target(label, False), values, steps.shape)
        return Changing(steps, Named(label))

    first = setting(first_of(key), given.first, shape)
    settings: Any = {n: changing(f"{key}_{n}", getattr(given, n)) for n in SETTINGS}
    walk = Walk(np.array(given.every), given.link, **settings)
    times = walk.times(start, span[1])
    targets = {key: Target(name, False, Piecewise(times, np.zeros(len(times))), walk)}
    targets |= {label: Target(label, False) for label in found if label != first_of(key)}
    return found | {
        key: Steps(walk, first, (len(times), *shape), shape_in_functions(model, targets[key]))
    }, targets


def _is_distribution(value: object) -> bool:
    return isinstance(value, Distribution)


def _interpret(model: AbstractModel, key: str, prior: Any) -> tuple[Any, Target]:
    """A prior's distributions, spread over what they stand for, and its place in the model."""
    name, initial = read_key(model, key, "priors")
    current = None if initial else model.parameters.get(name)
    if isinstance(current, Extrapolated) and not isinstance(prior, Schedule):
        raise InputError(f"{key!r} is Extrapolated, so it takes no prior. Fit a factor on it.")
    schedule = prior if isinstance(prior, Schedule) else current
    schedule = model.calendar.convert(schedule) if isinstance(schedule, Schedule) else None
    if isinstance(prior, Schedule):
        if initial or not isinstance(prior.values, Undrawn | Function):
            raise InputError(
                f"The prior of {key!r} must be a parameter's, with distributions in it."
            )
        prior = prior.values.prior if isinstance(prior.values, Undrawn) else prior.values
        schedule = eqx.tree_at(lambda s: s.values, schedule, np.zeros(()))
    own = axes_for(model, Target(name, initial))
    shape = getattr(current, "shape", ()) if own is None else shape_of(own)
    if schedule is not None:
        # Any other prior says for itself whether the strata share their values.
        by_stratum = own is not None and (not _is_distribution(prior) or not prior.shape())
        times = getattr(schedule.times, "shape", ())
        strata = shape if by_stratum and times and not isinstance(prior, list | tuple) else ()
        shape = getattr(schedule.values, "shape", ()) or (*times, *strata)
    target = Target(name, initial, schedule)
    return _prior(model, key, target, prior, shape), target


def _prior(model: AbstractModel, key: str, target: Target, prior: Any, shape: Shape) -> Any:
    name, initial, schedule = target.name, target.initial, target.schedule
    what = f"The prior of {key!r}"
    if callable(prior) and not _is_distribution(prior):
        if isinstance(prior, type):
            raise InputError(f"{what} needs its arguments, as in {prior.__name__}(...).")
        return Conditional(Function(prior, "p", what), target, shape)

    def arranged(each: Any, listed: bool) -> Any:
        own = Target(name, initial) if listed else target
        align = partial(aligned_for, model, own, what=what)
        if not _is_distribution(each):
            return align(each) if listed else each
        if not is_labelled_distribution(each) and not listed and schedule is None:
            warn_if_ambiguous(model, name, each.shape(), initial=initial)
        return aligned_distribution(each, align, what)

    if isinstance(prior, list | tuple) and any(map(_is_distribution, prior)):
        prior = [arranged(each, True) for each in prior]
        if shape and shape[0] != len(prior):
            raise InputError(f"The prior of {key!r} lists {len(prior)} values, not {shape[0]}.")
        return tuple(
            spread_over(key, each, shape[1:]) if _is_distribution(each) else as_floats(each, key)
            for each in prior
        )
    return spread_over(key, arranged(prior, False), shape, along_first=schedule is not None)
