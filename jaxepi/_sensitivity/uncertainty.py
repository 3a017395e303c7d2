"""The uncertain values that a result is studied over: priors, a dict of draws, or a fit."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, ExpandedDistribution

from jaxepi._base.errors import InputError, SimulationError, unknown
from jaxepi._calibration.labelled_distributions import (
    aligned_distribution,
    is_labelled_distribution,
)
from jaxepi._calibration.priors import Priors
from jaxepi._calibration.random_walk import RandomWalk
from jaxepi._declaration.labels import labels_of
from jaxepi._declaration.placement import model_used
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.targets import Target, aligned_for, place, read_key
from jaxepi._declaration.values import as_floats, as_names
from jaxepi._engines.request import as_model
from jaxepi._numerics.types import Params
from jaxepi._sensitivity.entries import Axes, Layout, ModelAxes
from jaxepi._sensitivity.varying import as_targets

Wrap = Callable[[Params], Any]


@dataclass(frozen=True)
class Uncertainty:
    """Priors or draws of named values, which are the columns of a matrix.

    Attributes:
        priors: Independent priors by name, or else nothing.
        draws: Or else draws, shaped (draw, entry).
        wrap: Turns values by name into what the user's function takes.
    """

    layout: Layout
    priors: Mapping[str, Distribution]
    draws: np.ndarray | None
    wrap: Wrap
    axes: Axes

    def argument(self, row: Array | np.ndarray) -> Any:
        """What the user's function takes at one row."""
        return self.wrap(self.layout.split(row))

    def from_priors(self, uniforms: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        """Rows at these quantiles; random ones for a prior that has no quantile function."""
        found, levels = {}, self.layout.split(uniforms)
        for index, (name, prior) in enumerate(self.priors.items()):
            found[name] = _quantiles(prior, levels[name])
            if found[name] is None:
                try:
                    found[name] = prior.sample(jax.random.fold_in(key, index), uniforms.shape[:-1])
                except NotImplementedError:
                    raise InputError(
                        f"The prior of {name!r} is improper: it has no draws."
                    ) from None
        return self.layout.join(found)

    def spaced(self, count: int) -> np.ndarray:
        """At most `count` of the draws, evenly spaced."""
        assert self.draws is not None
        total = len(self.draws)
        return self.draws[np.linspace(0, total - 1, min(count, total)).astype(int)]


def _quantiles(prior: Distribution, levels: np.ndarray) -> Any:
    prior = prior.base_dist if isinstance(prior, ExpandedDistribution) else prior
    try:
        return None if prior.event_dim else prior.icdf(levels)
    except (NotImplementedError, ImportError):
        return None


def uncertainty(over: Any, model: Any, function: Callable[[Any], Any]) -> Uncertainty:
    """Check `over`. With a model or a fit, the user's function takes a model; if not, a dict.

    Labelled values in a dict are put in the order of the model that `function` runs.
    """
    if hasattr(over, "groups"):
        over = over._extended_for(function)
    source = _source(over, model)
    if model is not None or hasattr(over, "groups"):
        return source
    labelled = [
        n for n, v in over.items() if labels_of(v) is not None or is_labelled_distribution(v)
    ]
    row = np.ones(source.layout.size)
    if not labelled or (used := model_used(lambda: function(source.argument(row)))) is None:
        return source
    ordered = dict(over)
    for name in labelled:
        align = partial(aligned_for, used, Target(*read_key(used, name, "over")), what=repr(name))
        given = over[name]
        is_prior = isinstance(given, Distribution)
        ordered[name] = (
            aligned_distribution(given, align, name) if is_prior else align(given, lead=1)
        )
    return replace(_source(ordered, None), axes=ModelAxes(used))


def _source(over: Any, model: Any) -> Uncertainty:
    if hasattr(over, "groups"):
        if model is not None:
            raise InputError("A fit has its own model: leave out model=.")
        return _of_draws(over.draws(), over.bind, ModelAxes(over.model))
    if not isinstance(over, Mapping) or not over:
        raise InputError(f"over must be a fit, or a dict of priors or of draws, not {over!r:.60}.")
    names, axes = as_names(over, "over"), {} if model is None else ModelAxes(as_model(model))
    for name, each in over.items():
        if not isinstance(each, Distribution) and (callable(each) or isinstance(each, RandomWalk)):
            raise InputError(
                f"The prior of {name!r} is a hierarchy or a RandomWalk. over= takes independent "
                "priors. Give a dict of draws from it, or a fit."
            )
    for name in () if model is None else names:
        known = [*model.parameters, *model.compartments]
        if name.removeprefix("initial.") not in known:
            raise unknown("parameter or compartment", name, known, "over")
    if not any(isinstance(each, Distribution | Schedule) for each in _flattened(over)):
        draws = {name: as_floats(over[name], f"The draws of {name!r}") for name in names}
        if model is None:
            # Draws lie along the first dimension, wherever a label puts it.
            return _of_draws({n: _draws_first(over[n], draws[n]) for n in names}, dict, axes)
        targets = as_targets(model, {name: model.parameters.get(name) for name in names})
        draws = {
            n: aligned_for(model, targets[n], over[n], f"The draws of {n!r}", 1) for n in names
        }
        return _of_draws(draws, lambda values: place(model, targets, values), axes)
    if model is not None:
        joint = Priors(model, over)
        return _of_priors(
            dict(joint.sites()), lambda v: place(model, joint.targets, joint.gather(v)), axes
        )
    for name, prior in over.items():
        if not isinstance(prior, Distribution) or prior.support.is_discrete:
            raise InputError(
                f"The prior of {name!r} must be one continuous numpyro distribution, not "
                f"{prior!r:.60}. Fix values inside the function; time-varying priors need model=."
            )
    priors = {name: aligned_distribution(prior, np.asarray, name) for name, prior in over.items()}
    return _of_priors(priors, dict, axes)


def _draws_first(given: Any, array: np.ndarray) -> np.ndarray:
    dims = list(getattr(given, "dims", ()))
    return np.moveaxis(array, dims.index("draw"), 0) if "draw" in dims else array


def _flattened(over: Params) -> Iterator[Any]:
    for value in over.values():
        yield from value if isinstance(value, list | tuple) else [value]


def _of_priors(priors: Mapping[str, Distribution], wrap: Wrap, axes: Axes) -> Uncertainty:
    layout = Layout(tuple((name, prior.shape()) for name, prior in priors.items()))
    return Uncertainty(layout, priors, None, wrap, axes)


def _of_draws(draws: Mapping[str, np.ndarray], wrap: Wrap, axes: Axes) -> Uncertainty:
    counts = {each.shape[:1] for each in draws.values()}
    if len(counts) > 1 or counts & {(), (0,)}:
        shapes = {name: each.shape for name, each in draws.items()}
        raise InputError(f"Draws must be arrays with one first axis, but the shapes are {shapes}.")
    for name, each in draws.items():
        if not np.isfinite(each).all():
            raise InputError(f"The draws of {name!r} must all be finite.")
    layout = Layout.of(draws, 1)
    return Uncertainty(layout, {}, layout.join(draws), wrap, axes)


@contextmanager
def plain_failures() -> Iterator[None]:
    """Raise a run's failure inside compiled code as the `SimulationError` that it was."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        found = re.findall(r"SimulationError: (.*)", str(error))
        if not found:
            raise
        raise SimulationError(found[-1]) from None
