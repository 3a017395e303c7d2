"""The model that iterated filtering filters: each particle's parameters take a random walk."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._calibration.likelihoods.bootstrap_filter import filter_pass
from jaxepi._calibration.likelihoods.perturbation import Perturbation
from jaxepi._calibration.methods.mode_mixture import centre_and_scale
from jaxepi._calibration.methods.population_monte_carlo import filter_key
from jaxepi._calibration.observation.data import unit_means
from jaxepi._calibration.posterior import Posterior, prior_positions
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.names import parameters_read
from jaxepi._declaration.parts import parts
from jaxepi._declaration.targets import place

COOLED = 50  # Passes after which the steps have shrunk by the cooling fraction, as in pomp.
_UNNAMED = 0.02  # The scale of what a dict of scales leaves out.


def step_sds(
    posterior: Posterior, scale: float | Mapping[str, float], cooling: float
) -> np.ndarray:
    """The first pass's steps: before the start, and after each row of the grid."""
    priors, data = posterior.priors, posterior.data
    named = scale if isinstance(scale, Mapping) else {}
    for name in named:
        if name not in priors.names:
            raise unknown("prior", name, priors.names, "scale")
    seen = np.zeros(len(data.grid), bool)
    for series in data.series:
        known = ~np.isnan(series.values).reshape(len(series.times), -1).all(1)
        seen[np.asarray(series.last)[known]] = True
    count, initial = max(seen.sum(), 1), _initial_only(posterior)
    # A step comes before each observation, and so none after the last.
    passed = np.r_[0, np.cumsum(seen)]
    steps = (np.r_[True, seen] & (passed < count)) * cooling ** ((passed + 1) / count / COOLED)
    sds = np.zeros((len(steps), priors.size))
    usual = _UNNAMED if isinstance(scale, Mapping) else scale
    for name, own in priors.places().items():
        if name in initial:
            sds[0, own] = steps[0] * named.get(name, usual * min(math.sqrt(count), 10))
        else:
            sds[:, own] = steps[:, None] * named.get(name, usual)
    return sds


def restart_sds(posterior: Posterior, sds: np.ndarray, key: PRNGKeyArray) -> list[np.ndarray]:
    """Those of a few passes that cool quickly, from a walk at least as wide as the priors."""
    walked = np.linalg.norm(sds, axis=0)
    spread = centre_and_scale(prior_positions(posterior, key)[0], 0)[1]
    return [share * np.maximum(spread / walked, 1) * sds for share in np.geomspace(1, 0.05, 8)]


class _Walk(Perturbation):
    posterior: Posterior

    def constrained(self, position: Array) -> dict[str, Array]:
        return self.posterior.priors.constrain(position)[0]

    def model(self, values: dict[str, Array]) -> AbstractModel:
        return place(self.posterior.model, self.posterior.priors.targets, values)


def perturbed_pass(
    posterior: Posterior, particles: Array, sds: Array, key: PRNGKeyArray, branch: Array
) -> tuple[Array | None, Array]:
    """The particles' next positions; and the log-likelihood and the observations passed over."""
    method: Any = posterior.likelihood
    found = filter_pass(
        posterior.model_at(particles.mean(0)),
        posterior.data,
        method.engine,
        method.particles,
        filter_key(key, branch),
        lenient=True,
        perturbation=_Walk(particles, sds, posterior),
    )
    terms = jnp.concatenate(found.evaluation.terms)
    total = jnp.where(
        found.evaluation.failed, -jnp.inf, jnp.where(terms > -jnp.inf, terms, 0).sum()
    )
    return found.positions, jnp.stack([total, jnp.isneginf(terms).sum()])


def _initial_only(posterior: Posterior) -> set[str]:
    """The fitted quantities that nothing reads but the initial state."""
    model, data = posterior.priors.example(posterior.model), posterior.data

    def others(t: Array, state: Any, _: Any) -> None:
        means = unit_means(model, data)
        with parameters_read() as own:  # The state, with any history, is made outside this.
            p = model.at(t)
            for part in list(parts(model).values())[1:]:
                part(model, t, state, p)
            for series, mean in zip(data.series, means, strict=True):
                series.distribution(model, mean)
        read.update(own)

    read: set[str] = set()
    model.abstractly(others)
    targets = posterior.priors.targets.items()
    return {name for name, target in targets if target.initial or target.name not in read}


def require_simple(posterior: Posterior) -> None:
    """Refuse what particles with their own parameters cannot share."""
    priors, model = posterior.priors, posterior.model
    if priors.dependent:
        raise InputError(
            f"IF2 maximises the likelihood, so it cannot fit {listing(priors.dependent)}, whose "
            "prior is a hierarchy or a random walk. Use PMMH, or give it a plain prior."
        )
    for series in posterior.data.series:
        if series.delay is not None or series.correlation is not None:
            raise InputError(
                f"IF2 cannot follow the fitted delay or the correlated errors of series "
                f"{series.label!r}. Fix the delay and leave out correlation=, or use PMMH."
            )

    def stops(position: Array) -> list[Any]:
        own = place(model, priors.targets, priors.constrain(position)[0])
        return [*(jnp.asarray(a.times) for a in own.schedules().values()), *own.impulse_times()]

    try:
        jax.eval_shape(jax.vmap(stops, out_axes=None), jnp.zeros((2, priors.size)))
    except ValueError:
        raise InputError(
            "IF2 cannot fit the time of a break point or of an impulse, since all particles stop "
            "at the same times. Use profile to estimate it, or write the change into a rate."
        ) from None
