"""Profile likelihoods."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxepi._base.errors import InputError, SimulationError, shown, warn
from jaxepi._base.progress import Progress
from jaxepi._calibration import MAP, Observed
from jaxepi._calibration.gradient import Gradient
from jaxepi._calibration.likelihoods.likelihood import require_read
from jaxepi._calibration.likelihoods.noise_parameters import refuse_noise_parameters
from jaxepi._calibration.likelihoods.particle_filter import ParticleFilter
from jaxepi._calibration.methods.iterated_filtering import IF2
from jaxepi._calibration.methods.method import Options
from jaxepi._calibration.methods.mode_finding import descend
from jaxepi._calibration.methods.mode_mixture import centre_and_scale
from jaxepi._calibration.methods.search_results import entries, why_filter_stopped
from jaxepi._calibration.posterior import Posterior, prior_positions
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.targets import Target, place, read_key
from jaxepi._declaration.values import as_floats, as_mapping
from jaxepi._engines.request import as_key, as_model
from jaxepi._execution.programs import Program
from jaxepi._fitting.diagnostics import Diagnostics
from jaxepi._fitting.profile_diagnostics import beyond_values, check_profile
from jaxepi._fitting.profile_intervals import (
    FEWEST_NOISY,
    UNBOUNDED,
    Bounds,
    Curve,
    curve_through,
    refined,
)
from jaxepi._numerics.types import Seed, Time


@dataclass(frozen=True, eq=False)
class Profile:
    """What `profile` returns.

    Attributes:
        name: The quantity that was held fixed.
        values: Its values, in order.
        log_likelihood: At each, the greatest that the other quantities allow.
        errors: The Monte Carlo standard error of each from a particle filter, and otherwise None.
        estimates: A table of the other quantities at each maximum.
        diagnostics: Whether the interval can be trusted, as for a fit.
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    errors: np.ndarray | None
    estimates: pd.DataFrame
    diagnostics: Diagnostics
    _curve: Curve

    @property
    def estimate(self) -> float:
        """The maximum likelihood estimate, from the curve through the points.

        It is NaN, with a warning, if the curve is highest at an end that is no bound of the prior.
        """
        if self._curve.open_sides:
            warn(beyond_values(self.name, self._curve))
        return self._curve.estimate

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval; under `IF2` it is widened for the Monte Carlo error.

        An end that lies beyond the values tried is NaN, with a warning. Both are if the maximum is.
        """
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level!r}.")
        ends = self._curve.interval(level)
        if self._curve.open_sides:
            warn(beyond_values(self.name, self._curve))
        elif sides := [
            side for side, end in zip(("below", "above"), ends, strict=True) if end != end
        ]:
            warn(
                f"The profile of {self.name!r} does not fall far enough {' or '.join(sides)} its "
                "maximum to end the interval. Try a wider range of values; if it stays flat, the "
                "data set no limit there."
            )
        return ends

    def plot(self, level: float = 0.95) -> Any:
        """A matplotlib figure of the points, the curve through them and the interval."""
        from jaxepi._plots.likelihood import plot_profile

        return plot_profile(self, level)

    def __repr__(self) -> str:
        best, (low, high) = self._curve.estimate, self._curve.interval(0.95)
        return f"Profile({self.name} = {best:.4g}, 95% interval {low:.4g} to {high:.4g})"


def profile(
    model: AbstractModel,
    observed: Observed | Sequence[Observed],
    priors: Mapping[str, Any],
    name: str,
    values: ArrayLike | Sequence[float],
    *,
    method: MAP | IF2 | None = None,
    start: Time = 0,
    likelihood: Any = None,
    seed: Seed = 0,
    progress: bool = True,
    checkpoint: str | PathLike[str] | None = None,
    overwrite: bool = False,
) -> Profile:
    """Hold one quantity at each of some values, and maximise the likelihood over the others.

    The priors say what is estimated, and give its bounds and starts. Their densities play no part.
    The arguments not listed are those of `fit`.

    Args:
        name: A parameter or a compartment's initial value, which is one number.
        values: At least 3, or 7 under `IF2`. They should reach past both ends of the interval.
            Under `MAP`, the curve also takes points of its own at the maximum and at those ends.
        method: `MAP()` (the default) for the ODE and Kalman likelihoods, or `IF2(filter)`.

    Example:
        >>> seen = je.Observed("I", [1, 2, 3], [3, 8, 26], lambda mean, p: dist.Poisson(mean))
        >>> priors = {"gamma": dist.Uniform(0.3, 0.7)}
        >>> found = je.profile(je.models.sir(), seen, priors, "beta", [1.1, 1.4, 1.6, 1.8, 2.1])
    """
    method, model, key = MAP() if method is None else method, as_model(model), as_key(seed)
    if not isinstance(method, MAP | IF2):
        raise InputError(
            f"A profile needs a maximum: use MAP() or IF2(filter), not {shown(method)}."
        )
    if isinstance(method, MAP) and isinstance(likelihood, ParticleFilter):
        raise InputError("Profile a particle filter with method=IF2(filter), and no likelihood=.")
    if isinstance(method, IF2):
        if likelihood is not None:
            raise InputError("IF2 has its own likelihood: leave out likelihood=.")
        likelihood = method.filter
    values = _as_values(values, fewest := FEWEST_NOISY if isinstance(method, IF2) else 3)
    target = _target(model, name, as_mapping(priors, "priors"))
    others = {other: prior for other, prior in priors.items() if other != name}
    # Priors may not be empty, so with nothing else to estimate the quantity keeps its own.
    alone = not others

    def posterior_at(value: float) -> Posterior:
        held = place(model, {name: target}, {name: value})
        return Posterior.of(
            held, observed, _point(name, value) if alone else others, start, likelihood
        )

    posteriors = [posterior_at(value) for value in values]
    if not (target.initial or alone):
        first = posteriors[0]
        some = first.priors.example(first.model)
        require_read(some, first.data, [target.name], "profile")
        refuse_noise_parameters(some, first.data, first.likelihood, [target.name])
    if posteriors[0].priors.dependent:
        raise InputError("A profile is of the likelihood, so no prior may depend on another.")
    errors, notes = None, []
    if isinstance(method, IF2):
        options = Options(progress, checkpoint, overwrite)
        found = method.without(name, alone=alone).maximise(posteriors, key, options, values)
        positions, notes = [each.position for each in found], [each.notes for each in found]
        best, errors = (
            np.array([each[field] for each in notes], float)
            for field in ("log_likelihood", "log_likelihood_se")
        )
        best = np.where(np.isnan(best), -np.inf, best)
    else:
        best, positions = _maximised(posteriors, method, key, progress)
    if np.isfinite(best).sum() < fewest:
        worst = int(np.argmin(best))
        why = (
            why_filter_stopped(posteriors[worst], positions[worst], key, found[worst].branch)
            if notes
            else posteriors[worst].explain(jnp.asarray(positions[worst]))
        )
        raise SimulationError(
            f"The likelihood is above zero at only {np.isfinite(best).sum()} of these values of "
            f"{name!r}, and {fewest} are needed. At {values[worst]:g}: {why}"
        )
    columns = {} if alone else entries(posteriors[0], np.array(positions)[None])
    table = pd.DataFrame({n: each[0] for n, each in columns.items()}, pd.Index(values, name=name))
    points, bounds = (values, best), _bounds(priors.get(name))
    if isinstance(method, MAP):

        def heights_at(more: np.ndarray) -> np.ndarray:
            return _maximised(list(map(posterior_at, more)), method, key, False, positions)[0]

        points = refined(values, best, bounds, heights_at)
    curve = curve_through(*points, bounds, noisy=bool(notes))
    checks = Diagnostics(tuple(check_profile(name, *points, curve, notes)))
    for finding in checks.findings:
        if not finding.passed:
            logging.getLogger("jaxepi").warning(finding.text)
    return Profile(name, values, best, errors, table, checks, curve)


def _as_values(values: Any, fewest: int) -> np.ndarray:
    array = as_floats(values, "values")
    if array.ndim != 1 or not np.isfinite(array).all() or len(np.unique(array)) < fewest:
        raise InputError(f"values must list at least {fewest} different finite numbers.")
    return np.unique(array)


def _target(model: AbstractModel, name: str, priors: Mapping[str, Any]) -> Target:
    own, initial = read_key(model, name, "profile")
    if not initial and name not in priors:
        model.require_parameters({own: 0})
    current = model.parameters.get(own, 0.0)
    many = len(model.layout.axes(own)) if initial else np.ndim(getattr(current, "values", current))
    if many or len(getattr(priors.get(name), "batch_shape", ())):
        raise InputError(
            f"{name!r} holds several numbers, and a profile is over one. Make it a function of "
            "parameters that are single numbers, and profile one of those."
        )
    return Target(own, initial)


def _bounds(prior: Any) -> Bounds:
    support = getattr(prior, "support", None)
    sides = zip(("lower_bound", "upper_bound"), UNBOUNDED, strict=True)
    low, high = (np.asarray(getattr(support, side, none), float).item() for side, none in sides)
    return low, high


def _point(name: str, value: float) -> dict[str, Any]:
    """A prior whose bounds leave no room beside the value."""
    room = max(1e-12, 4 * float(jnp.finfo(float).eps)) * (abs(value) + 1e-20)
    return {name: dist.Uniform(value, value + room)}


def _log_prior(posterior: Posterior, position: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda x: posterior.priors.constrain(x)[1])(position)


def _maximised(
    posteriors: Sequence[Posterior],
    method: MAP,
    key: PRNGKeyArray,
    progress: bool,
    known: Sequence[np.ndarray] = (),
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each greatest log-likelihood and its position, from `known`, prior draws and neighbours."""
    drawn, default = prior_positions(posteriors[0], key)
    centre, scale = centre_and_scale(drawn, 1e-12)
    candidates = (
        np.vstack([default, centre, *known, drawn[: 16 * method.starts]]) - centre
    ) / scale
    count = len(posteriors)
    ends = [(np.inf, candidates[0])] * count

    def improve(index: int, starts: Any) -> None:
        program = Gradient(posteriors[index])
        prior = Program(_log_prior, posteriors[index], "least")

        def potential(point: np.ndarray) -> tuple[float, np.ndarray]:
            position = centre + scale * point
            (value,), (gradient,) = program.potential(position[None], 0.0)
            density, slope = map(np.asarray, prior(position))
            sound = np.isfinite(value)
            return (value + density, (gradient + slope) * scale) if sound else (np.inf, 0 * point)

        scored = sorted(((potential(each)[0], i) for i, each in enumerate(starts)))
        for value, i in scored[: method.starts]:
            if np.isfinite(value):
                found = descend(potential, starts[i], method.steps)
                ends[index] = min(ends[index], found, key=lambda end: end[0])

    with Progress("Profiling", count, show=progress) as bar:
        for index in range(count):
            improve(index, candidates)
            bar.advance(1)
    onwards = list(zip(range(1, count), range(count), strict=False))
    for index, neighbour in [*onwards, *(pair[::-1] for pair in reversed(onwards))]:
        improve(index, [ends[neighbour][1]])
    return -np.array([value for value, _ in ends]), [centre + scale * point for _, point in ends]
